"""A tandem line without buffers, in which flexible servers move between stations.

Yarmand and Down, "Maximizing Throughput in Zero-Buffer Tandem Lines with Constrained Flexible
Servers". Names count stations from 1, as the paper does.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import MAX_SERVERS, MAX_STATES, TooLargeError
from qgym.base.settings import Count, Natural, Need, Positive, per_item
from qgym.engine.baselines import baseline
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction, Variable
from qgym.engine.tally import measures_of
from qgym.systems.scheduling.tandem_line import (
    BLOCKED,
    BUSY,
    NOWHERE,
    Line,
    LineTally,
    Stations,
    first_in_order,
    fits,
    is_moving,
    may_start,
    settle,
    start,
)

# The work of one step grows with the square of the stations.
_MOST_STATIONS = 1000
ServerCount = Annotated[
    int, Need(f"between 0 and {MAX_SERVERS:,}", lambda n: 0 <= n <= MAX_SERVERS)
]
Zone = Annotated[
    tuple[Count, ...], Need("a first and a last station", lambda z: len(z) == 2 and z[0] <= z[1])
]


class Tandem(MarkovSystem):
    """Jobs pass through every station, and one that cannot move on blocks its server."""

    cost_name: ClassVar[str] = "minus throughput"
    fallback: ClassVar[str] = "clear_blocking"

    service_rates: tuple[Positive, ...] = (1.0, 1.0, 1.0)
    dedicated: tuple[ServerCount, ...] = (1,)
    flexibility: Literal["none", "adjacent", "zoned", "full"] = "adjacent"
    # "adjacent": for each pair of neighbours. "full": in all. By default, one for each pair.
    flexible: tuple[ServerCount, ...] | None = None
    # "zoned": each flexible server's first and last station.
    zones: tuple[Zone, ...] | None = None

    def check(self) -> None:
        if len(self.service_rates) < 2:
            raise ValueError("service_rates needs a rate for each of two or more stations")
        if len(self.service_rates) > _MOST_STATIONS:
            raise ValueError(f"service_rates lists more than {_MOST_STATIONS:,} stations")
        if (self.zones is not None) != (self.flexibility == "zoned"):
            raise ValueError("zones and flexibility='zoned' must be given together")
        if self.flexible is not None and self.flexibility in ("none", "zoned"):
            raise ValueError(f"flexible does not apply to flexibility='{self.flexibility}'")
        for i in np.flatnonzero(self._most_jobs == 0)[:1]:
            raise ValueError(f"station {i + 1} has no server, dedicated or flexible")

    def _zones(self) -> np.ndarray:
        """Each flexible server's first and last station, counted from 0."""
        pairs = len(self.service_rates) - 1
        if self.flexibility == "adjacent":
            kinds = [(i, i + 1) for i in range(pairs)]
            counts = per_item("flexible", self.flexible or (1,), pairs)
        elif self.flexibility == "full":
            kinds, counts = [(0, pairs)], self.flexible or (pairs,)
            if len(counts) > 1:
                raise ValueError(f"flexible is one number under flexibility='full', got {counts}")
        else:
            kinds = [(first - 1, last - 1) for first, last in self.zones or ()]
            counts = (1,) * len(kinds)
            if any(last > pairs for _, last in kinds):
                raise ValueError(f"zones must lie within stations 1 to {pairs + 1}")
        if sum(counts) > MAX_SERVERS:
            raise ValueError(f"there are more than {MAX_SERVERS:,} flexible servers")
        return np.repeat(np.array(kinds, np.int64).reshape(-1, 2), np.array(counts, int), axis=0)

    @cached_property
    def constants(self) -> Constants:
        stations, zones = np.arange(len(self.service_rates)), self._zones()
        # Servers that go everywhere are only counted: they take whatever the others cannot.
        roaming = zones[:, 1] - zones[:, 0] == stations[-1]
        zones = zones[~roaming]
        zones = zones[np.lexsort(zones.T)]
        begun = np.searchsorted(np.sort(zones[:, 0]), stations, "right")
        ended = np.searchsorted(zones[:, 1], stations)
        return pack(
            service_rates=self.service_rates,
            dedicated=per_item("dedicated", self.dedicated, len(stations)),
            counts=2 * len(stations) - 1,
            flexible=len(roaming),
            roaming=roaming.sum(),
            zones=zones,
            nested=(np.diff(zones[:, 0]) < 0).any(),
            begun=begun,
            ended=ended,
            reach=begun - ended + roaming.sum(),
        )

    @property
    def _most_jobs(self) -> np.ndarray:
        return self.constants.dedicated + self.constants.reach

    @property
    def _servers(self) -> int:
        return int(self.constants.dedicated.sum() + self.constants.flexible)

    @cached_property
    def _counts(self) -> list[Variable]:
        counts = [
            Variable(f"{kind}_{i}", most)
            for i, most in enumerate(self._most_jobs.tolist(), 1)
            for kind in ("busy", "blocked")
        ]
        return counts[: self.constants.counts]

    @property
    def variables(self) -> Sequence[Variable]:
        first, *others = self._counts
        working = first._replace(start=max(int(self.constants.dedicated[0]), 1))
        return [working, *others, Variable("deciding", 1)]

    @property
    def events(self) -> Sequence[str]:
        return [f"completion_{i + 1}" for i in range(len(self.service_rates))]

    @property
    def actions(self) -> Sequence[str]:
        return [f"start_{i + 1}" for i in range(len(self.service_rates))] + ["wait"]

    @cached_property
    def measures(self) -> Sequence[str]:
        return measures_of(LineTally, mean=[v.name for v in self._counts])

    @property
    def rate_bounds(self) -> Sequence[float]:
        # Count an even share of the flexible servers. The true bound would make most events idle.
        p = self.constants
        return (p.service_rates * (p.dedicated + p.flexible / len(p.dedicated))).tolist()

    @property
    def job_rate(self) -> float:
        """An upper bound: the throughput if no server were ever blocked or starved."""
        rates = self.constants.service_rates
        return float(min(self._servers / (1 / rates).sum(), (self._most_jobs * rates).min()))

    @property
    def _is_too_large(self) -> bool:
        """Whether the dedicated servers alone have more states than any solver may hold."""
        first, *middle, last = self.constants.dedicated.tolist()
        # A station behind a blocked job is full; any other may have idle servers.
        clear, blocked = 1, first
        for d in middle:
            with_blocking = clear * d * (d + 1) // 2 + blocked * d
            clear, blocked = clear * (d + 1) + blocked, with_blocking
        return clear * (last + 1) + blocked > MAX_STATES

    @property
    def accuracy(self) -> dict[str, Any]:
        return {"max_states": 1000} if self._is_too_large else {}

    def optimum(self, **options: Any) -> Optimum | None:
        if self._is_too_large:
            raise TooLargeError(f"this line has more than {MAX_STATES:,} states")
        return None

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = Stations(state, p)
        for i in range(len(p.service_rates)):
            out[i] = p.service_rates[i] * s.jobs[i, BUSY]

    @staticmethod
    @compiled
    def fire(state: np.ndarray, station: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = Stations(state, p), LineTally(sums, p)
        s.jobs[station, BUSY] -= 1
        leaves = station + 1 == len(p.service_rates)
        if leaves:
            tally.cost -= 1.0
            tally.throughput += 1.0
        else:
            s.jobs[station, BLOCKED] += 1
        due = settle(state, p, sums)
        if leaves and p.flexible == 0:
            # Such a line has no choice to make, and its environment still has to take steps.
            Line(state, p).deciding = due = True
        return due

    @staticmethod
    @compiled
    def act(state: np.ndarray, action: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = Stations(state, p), LineTally(sums, p)
        if action == len(p.service_rates):
            Line(state, p).deciding = False
            return False
        start(s, action, tally)
        return settle(state, p, sums)

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        tally = LineTally(sums, p)
        counts = Line(state, p).counts
        for i in range(len(counts)):
            tally.mean[i] += dt * counts[i]

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = Stations(state, p)
        return is_moving(s, p) if action == len(p.service_rates) else may_start(s, action, p)

    def check_state(self, state: np.ndarray) -> None:
        p = self.constants
        if not fits(state, NOWHERE, p):
            raise ValueError("state: the servers cannot hold that many jobs")
        settled = state.copy()
        settle(settled, p, LineTally.zeros(p).flat)
        if (Line(settled, p).counts != Line(state, p).counts).any():
            raise ValueError("state: a dedicated server is free while a job waits for it")

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        counts = [means[f"mean_{v.name}"] for v in self._counts]
        busy = [x for name, x in means.items() if name.startswith("mean_busy_")]
        return {
            "throughput": means["throughput"],
            "mean_sojourn": sum(counts) / means["throughput"] if means["throughput"] else np.inf,
            "mean_jobs": sum(counts),
            "utilisation": sum(busy) / self._servers,
            **means,
        }

    def theory(self) -> list[Prediction]:
        p = self.constants
        if p.roaming == self._servers:
            value, source = self.job_rate, "each server follows its job down the line"
        elif len(p.dedicated) == 2 and p.flexible == 0:
            # The jobs that are through station 1 and still in the line are born and die.
            (first, second), levels = p.dedicated, np.arange(p.dedicated.sum())
            births = p.service_rates[0] * np.minimum(first, first + second - levels)
            deaths = p.service_rates[1] * np.minimum(levels + 1, second)
            logs = np.cumsum(np.log(np.append(1, births / deaths)))
            weights = np.exp(logs - logs.max())
            value, source = weights[1:] @ deaths / weights.sum(), "birth-death chain"
        else:
            return []
        return [Prediction("throughput", value, source, "clear_blocking")]

    def _in_order(self, downstream_first: bool, lookback: int = 0) -> Rule:
        order = np.arange(len(self.service_rates))[:: -1 if downstream_first else 1]
        q = pack(order=order, lookback=min(lookback, len(order)))
        return Rule(self, first_in_order, q, stable=True)

    @baseline()
    def clear_blocking(self) -> Rule:
        """Clear blocking from the end of the line to its beginning, then admit new jobs."""
        return self._in_order(True)

    @baseline()
    def avoid_starving(self, lookback: Natural | None = None) -> Rule:
        """Clear blocking unless that starves one of the `lookback` stations before (Policy I)."""
        usual = 2 * len(self.service_rates) // 3
        return self._in_order(True, usual if lookback is None else lookback)

    @baseline()
    def admit_first(self) -> Rule:
        """Send each flexible server as far upstream as it finds work."""
        return self._in_order(False)

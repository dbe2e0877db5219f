"""The standard test networks of queueing control.

The parameters are those of Dai and Gluzman, "Queueing Network Controls via Deep Reinforcement
Learning". Names count classes and servers from 1, as the literature does.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.base.settings import Load, Natural, Need, Positive, per_item, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.optimum import Optimum
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction
from qgym.systems.scheduling.networks.indices import (
    index_terms,
    last_buffer_ranks,
    safety_stock_terms,
)
from qgym.systems.scheduling.networks.model import Matrices, tail_cut
from qgym.systems.scheduling.networks.presets import (
    REENTRANT_ARRIVALS,
    REENTRANT_RATES,
    reentrant_line,
)
from qgym.systems.scheduling.networks.stations import StationNetwork

# The N-model's arrival rates at load 1, and its default load.
_N_MIX, _N_LOAD = np.array([1.3, 0.4]), 0.9


class CrissCross(StationNetwork):
    """Classes 1 and 3 share server 1, and class 1 goes on to server 2 as class 2."""

    cost_name: ClassVar[str] = "mean jobs"
    fallback: ClassVar[str] = "threshold"

    arrival_rate: Positive = 0.6
    downstream_rate: Positive = 1.0
    service_rates: tuple[Positive, ...] = (2.0, 2.0)
    holding_costs: tuple[Positive, ...] = (1.0,)
    idling: bool = True

    @cached_property
    def matrices(self) -> Matrices:
        first, third = per_item("service_rates", self.service_rates, 2)
        return self._matrices(
            arrival_rates=[self.arrival_rate, 0, self.arrival_rate],
            service_rates=[[first, 0, third], [0, self.downstream_rate, 0]],
            routing=[[0, 1, 0], [0, 0, 0], [0, 0, 0]],
        )

    @property
    def cuts(self) -> Sequence[int]:
        shared, downstream = self.loads
        # Server 1 sends bursts downstream. Its own backlog can sit in either class, and the
        # solver puts it where the cut is nearer, so class 1 starts as long as class 3 will end.
        tails = [(shared, 0.02), (max(downstream, (shared + downstream) / 2), 20), (shared, 2)]
        return [tail_cut(ratio, factor * self.accuracy["tolerance"]) for ratio, factor in tails]

    @property
    def accuracy(self) -> dict[str, Any]:
        return {"tolerance": 1e-5 if self.loads.max() < 0.75 else 1e-4, "max_states": 4_000_000}

    # Jobs never return to a server, so every policy that does not idle is stable.
    def _stable_under(self, ranks: np.ndarray) -> bool:
        return True

    def _greedy_is_stable(self, pressure: bool) -> bool:
        return True

    def theory(self) -> list[Prediction]:
        first, third = self.arrival_rate / self.constants.rate[:2]
        second = self.loads[1]
        residual = (first**2 + third**2) / self.arrival_rate

        def behind(ahead: float, own: float) -> float:
            return (own + self.arrival_rate * residual / (1 - first - third)) / (1 - ahead)

        # With class 1 first, its departures are Poisson (Burke), so class 2 is M/M/1 too.
        jobs = first / (1 - first), second / (1 - second), behind(first, third)
        known = [
            ("cost", self.constants.holding @ jobs, 1),
            *((f"mean_jobs_{k}", value, 1) for k, value in enumerate(jobs, 1)),
            ("mean_jobs_1", behind(third, first), 3),
            ("mean_jobs_3", third / (1 - third), 3),
        ]
        return super().theory() + [
            Prediction(metric, value, "preemptive priority M/M/1", "priority", {"order": [top]})
            for metric, value, top in known
        ]

    @baseline(threshold=range(13))
    def threshold(self, threshold: Natural = 2) -> Rule:
        """Class 3 first, but class 1 first while server 2 has fewer than `threshold` jobs."""
        return self._index_rule(safety_stock_terms(self.matrices, threshold), True)


class NModel(StationNetwork):
    """Server 1 serves class 1; server 2 serves class 2, or helps with class 1."""

    fallback: ClassVar[str] = "max_weight"

    load: Load | None = None
    arrival_rates: tuple[Positive, ...] | None = None
    # Server 1 on class 1, server 2 on class 1, and server 2 on class 2.
    service_rates: tuple[Positive, ...] = (1.0, 0.5, 1.0)
    holding_costs: tuple[Positive, ...] = (3.0, 1.0)
    collaboration: bool = False

    @cached_property
    def matrices(self) -> Matrices:
        own, helping, second = per_item("service_rates", self.service_rates, 3)
        if self.arrival_rates is None:
            arrivals = _N_MIX * (self.load or _N_LOAD) / self._balanced(*_N_MIX).max()
        else:
            arrivals = np.array(per_item("arrival_rates", self.arrival_rates, 2))
        return self._matrices(arrivals, [[own, 0], [helping, second]], np.zeros((2, 2)))

    @property
    def _reserved(self) -> Sequence[int]:
        return 0, int(not self.collaboration), 0

    def _balanced(self, first: float, second: float) -> np.ndarray:
        """The loads when server 2 takes the share of class 1 that evens them out best."""
        own, helping, last = per_item("service_rates", self.service_rates, 3)
        even = (first + helping * second / last) / (own + helping)
        return np.array([min(even, first / own), max(even, second / last)])

    @property
    def loads(self) -> np.ndarray:
        return self._balanced(*self.constants.source_rates)

    def check(self) -> None:
        if self.load is not None and self.arrival_rates is not None:
            raise ValueError("give load or arrival_rates, not both")
        require_stable("the load under the best split of class 1 < 1", self.loads.max())

    @property
    def cuts(self) -> Sequence[int]:
        # Good policies keep class 1 short. It still needs room for the whole backlog, or the
        # solver would move a long class 2 there and lose it at the cut.
        return [tail_cut(self.loads.max(), mass) for mass in (5e-6, 3e-8)]

    @property
    def accuracy(self) -> dict[str, Any]:
        return {"tolerance": 1e-4}

    def _first_class(self, threshold: int) -> tuple[float, float]:
        """Class 1 if server 2 helps exactly above `threshold` jobs: a birth-death chain.

        Returns the share of time that server 2 helps, and the ratio of the geometric tail.
        """
        p = self.constants
        arrivals, (helping, _, own) = p.source_rates[0], p.rate
        ratio, unaided = arrivals / (own + helping), max(threshold, int(p.reserved[0]))
        # The levels up to `unaided`, relative to that one, make a geometric sum.
        step = math.log(own / arrivals)
        below = math.expm1(min(step * (unaided + 1), 700)) / math.expm1(step) if step else 0.0
        above = ratio / (1 - ratio)
        return above / (above + (below or unaided + 1)), ratio

    def _stable_above(self, threshold: int) -> bool:
        """Whether class 2, when it is long, gets enough of server 2."""
        p = self.constants
        return bool(p.source_rates[1] < p.rate[1] * (1 - self._first_class(threshold)[0]))

    def _stable_under(self, ranks: np.ndarray) -> bool:
        return self._stable_above(0) if ranks[1] > ranks[2] else True

    def _greedy_is_stable(self, pressure: bool) -> bool:
        return True

    def theory(self) -> list[Prediction]:
        p = self.constants
        load = p.source_rates[1] / p.rate[1]
        second = {"order": [2]}
        known = [
            Prediction("throughput", self.job_rate, "flow balance", self.fallback),
            Prediction("mean_jobs_2", load / (1 - load), "M/M/1", "priority", second),
        ]
        if self._stable_above(0):
            helped, ratio = self._first_class(0)
            # Without collaboration the tail starts at two jobs, and one job is a level of its own.
            lone = p.reserved[0] * helped * (1 - ratio) / ratio
            jobs = lone + helped * (p.reserved[0] + 1 / (1 - ratio))
            first = {"order": [1]}
            known.append(Prediction("mean_jobs_1", jobs, "birth-death chain", "priority", first))
        return known

    @baseline(threshold=range(41))
    def threshold(self, threshold: Natural = 8) -> Rule:
        """Server 2 puts class 2 first, unless class 1 has more than `threshold` jobs."""
        watch = [[0, 0], [-1, 0], [0, 0]]
        terms = index_terms([0, 0, 1], bonus=[0, 2, 0], watch=watch, threshold=-threshold)
        return self._index_rule(terms, self._stable_above(threshold))


class Reentrant(StationNetwork):
    """A line of stations with three classes each. One route crosses it twice, the other once."""

    cost_name: ClassVar[str] = "mean jobs"
    fallback: ClassVar[str] = "lbfs"

    # There are 4^stations actions.
    stations: Annotated[int, Need("between 2 and 7", lambda n: 2 <= n <= 7)] = 2
    arrival_rate: Positive = REENTRANT_ARRIVALS
    # Three for each station. A shorter list repeats along the line.
    service_rates: tuple[Positive, ...] = REENTRANT_RATES
    holding_costs: tuple[Positive, ...] = (1.0,)
    idling: bool = False

    @cached_property
    def matrices(self) -> Matrices:
        classes, rates = 3 * self.stations, self.service_rates
        if len(rates) % 3 or len(rates) > classes:
            raise ValueError(
                f"service_rates needs three values for each of up to {self.stations} stations, "
                f"got {len(rates)}"
            )
        return self._matrices(**reentrant_line(self.stations, 1, self.arrival_rate, rates))

    @property
    def cuts(self) -> Sequence[int]:
        return [12] * 3 * self.stations

    @property
    def accuracy(self) -> dict[str, Any]:
        # No cut that is long enough fits in memory, so the search should give up early.
        return {"max_states": 1000}

    def optimum(self, **options: Any) -> Optimum | None:
        if "cut" not in options:
            raise TooLargeError(f"{3 * self.stations} unbounded queues are too many to solve")
        return None

    def _stable_under(self, ranks: np.ndarray) -> bool | None:
        # Last buffer first: the short route goes ahead, and leaves a re-entrant line behind it.
        return True if (np.diff(ranks.reshape(-1, 3)) > 0).all() else None

    def _greedy_is_stable(self, pressure: bool) -> bool | None:
        return (pressure and self.idling) or None

    def theory(self) -> list[Prediction]:
        loads = self.arrival_rate / self.constants.rate[2::3]
        return super().theory() + [
            Prediction(f"mean_jobs_{3 * i}", load / (1 - load), "M/M/1 queues in tandem", "lbfs")
            for i, load in enumerate(loads, 1)
        ]

    @baseline()
    def lbfs(self) -> Rule:
        """Last buffer first: each station serves its class of the highest number."""
        return self._by_rank(last_buffer_ranks(self.matrices))

    @baseline(threshold=range(7))
    def threshold(self, threshold: Natural = 1) -> Rule:
        """Last buffer first, but feed a station that has fewer than `threshold` jobs."""
        terms = safety_stock_terms(self.matrices, threshold)
        return self._index_rule(terms, True if threshold == 0 else None)

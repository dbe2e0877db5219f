"""Routing to parallel exponential servers on the numbers of jobs alone.

Samúelsson and Hyytiä, "Applying Reinforcement Learning to Basic Routing Problem".
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import MAX_SERVERS
from qgym.base.settings import Load, NonNegative, Positive, per_item, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.information import NOTHING, QUEUE_LENGTHS
from qgym.engine.layout import Layout, array
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import MIXED, TIES, Rule, Turn, lowest
from qgym.engine.policy_class import Pool
from qgym.engine.system import LARGE_POOL, Prediction, Variable
from qgym.engine.time_scales import TimeScales
from qgym.systems.dispatching.round_robin import RoundRobinMemory, next_in_turn

Ties = Literal["first", "last", "random"]
_DEFAULT_LOAD = 0.9
_MOST_ENTRIES = 10_000_000
# The solver's first cut lies this many jobs beyond the last fall in admission costs.
_CUT_MARGIN = 4


class _Tally(Layout):
    cost: float
    jobs: float
    busy: np.ndarray = array("service_rates")


class _Events(Layout):
    departures: np.ndarray = array("service_rates")
    arrival: float


class Routing(MarkovSystem):
    """Poisson arrivals, each sent at once to one of K exponential servers."""

    fallback: ClassVar[str] = "sed"
    reveals: ClassVar[str] = QUEUE_LENGTHS

    service_rates: tuple[Positive, ...] = (3.0, 1.0)
    load: Load | None = None
    arrival_rate: Positive | None = None
    holding_costs: tuple[Positive, ...] = (1.0,)
    running_costs: tuple[NonNegative, ...] = (0.0,)
    # For each server, the cost of joining 0, 1, ... jobs; its last value holds from there on.
    admission_costs: tuple[tuple[NonNegative, ...], ...] = ((0.0,),)

    def check(self) -> None:
        if len(self.service_rates) > MAX_SERVERS:
            raise ValueError(f"service_rates lists more than {MAX_SERVERS:,} servers")
        per_item("admission_costs", self.admission_costs, len(self.service_rates))
        if len(self.service_rates) * max(map(len, self.admission_costs)) > _MOST_ENTRIES:
            raise ValueError(f"servers * levels of admission_costs exceeds {_MOST_ENTRIES:,}")
        if self.load is not None and self.arrival_rate is not None:
            raise ValueError("give load or arrival_rate, not both")
        require_stable("load = arrival_rate / sum(service_rates) < 1", self._load)

    @property
    def _load(self) -> float:
        return self.constants.arrival_rate / sum(self.service_rates)

    @cached_property
    def constants(self) -> Constants:
        count = len(self.service_rates)
        levels = max(map(len, self.admission_costs))
        admission = tuple(row + row[-1:] * (levels - len(row)) for row in self.admission_costs)
        load = self.load or _DEFAULT_LOAD
        return pack(
            arrival_rate=self.arrival_rate or load * sum(self.service_rates),
            service_rates=self.service_rates,
            holding=per_item("holding_costs", self.holding_costs, count),
            running=per_item("running_costs", self.running_costs, count),
            admission=per_item("admission_costs", admission, count),
        )

    @cached_property
    def variables(self) -> Sequence[Variable]:
        # A long queue can pay where joining it is cheaper, so the solver must see every such level.
        admission = self.constants.admission
        falls = np.diff(admission, axis=1) < 0
        last_falls = (falls * np.arange(1, admission.shape[1])).max(axis=1, initial=0)
        cuts = np.maximum(last_falls + _CUT_MARGIN, Variable("jobs").cut).tolist()
        return [Variable(f"jobs_{i}", cut=cut) for i, cut in enumerate(cuts)]

    @property
    def events(self) -> Sequence[str]:
        return [f"departure_{i}" for i in range(len(self.service_rates))] + ["arrival"]

    @property
    def actions(self) -> Sequence[str]:
        return [f"server_{i}" for i in range(len(self.service_rates))]

    @property
    def measures(self) -> Sequence[str]:
        return ["mean_jobs"] + [f"utilisation_{i}" for i in range(len(self.service_rates))]

    @property
    def rate_bounds(self) -> Sequence[float]:
        return [*self.service_rates, self.constants.arrival_rate]

    @property
    def fixed_decision_rate(self) -> bool:
        return True

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        return TimeScales(10 * len(self.service_rates))

    @property
    def operating_point(self) -> np.ndarray | None:
        count = len(self.service_rates)
        busy = np.diff(np.floor(self._load * np.arange(count + 1)))
        return busy if count >= LARGE_POOL else None

    @staticmethod
    @compiled
    def rates(s: np.ndarray, p: Constants, out: np.ndarray) -> None:
        events = _Events(out, p)
        for i in range(len(p.service_rates)):
            events.departures[i] = p.service_rates[i] * (s[i] > 0)
        events.arrival = p.arrival_rate

    @staticmethod
    @compiled
    def fire(s: np.ndarray, event: int, p: Constants, tally: np.ndarray) -> bool:
        if event == len(p.service_rates):
            return True
        s[event] -= 1
        return False

    @staticmethod
    @compiled
    def act(s: np.ndarray, server: int, p: Constants, tally: np.ndarray) -> bool:
        sums = _Tally(tally, p)
        sums.cost += p.admission[server, min(s[server], p.admission.shape[1] - 1)]
        s[server] += 1
        return False

    @staticmethod
    @compiled
    def accrue(s: np.ndarray, p: Constants, dt: float, tally: np.ndarray) -> None:
        sums, cost, jobs = _Tally(tally, p), 0.0, 0
        for i in range(len(p.service_rates)):
            busy = s[i] > 0
            cost += p.holding[i] * s[i] + p.running[i] * busy
            jobs += s[i]
            sums.busy[i] += dt * busy
        sums.cost += dt * cost
        sums.jobs += dt * jobs

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        return {"mean_sojourn": means["mean_jobs"] / self.constants.arrival_rate, **means}

    @property
    def interchangeable(self) -> np.ndarray | None:
        p = self.constants
        traits = np.column_stack([p.service_rates, p.holding, p.running, p.admission])
        return np.arange(len(traits))[:, None] if (traits == traits[0]).all() else None

    @property
    def pool(self) -> Pool:
        speeds = self.constants.service_rates
        return Pool(np.arange(len(speeds))[:, None], np.zeros(0, int), speeds)

    def _shares(self, split: Sequence[float] | None) -> np.ndarray:
        weights = np.array(self.service_rates if split is None else split)
        if len(weights) != len(self.service_rates) or not weights.any():
            raise ValueError(f"split needs {len(self.service_rates)} weights, not all zero")
        return weights / weights.sum()

    def _admission_values(self, shares: np.ndarray) -> Constants:
        """What it costs in the long run to add a job to each M/M/1 queue of a random split.

        At n jobs that is slope * (n + 1) + table[min(n, last)], the admission cost included.
        """
        p = self.constants
        arrivals, levels = shares * p.arrival_rate, p.admission.shape[1]
        loads = arrivals / p.service_rates
        require_stable("every server's load under the split < 1", loads.max())
        # v(n + 1) - v(n) is the sum over k > n of rho^(k - n - 1) (r(k) - mean r) / mu.
        excess = arrivals[:, None] * (p.admission - self._mean_admission(loads)[:, None])
        steps = np.empty_like(excess)
        steps[:, -1] = excess[:, -1] / (1 - loads)
        for n in range(levels - 2, -1, -1):
            steps[:, n] = excess[:, n + 1] + loads * steps[:, n + 1]
        table = p.admission + (steps + p.running[:, None]) / p.service_rates[:, None]
        return pack(slope=p.holding / (p.service_rates - arrivals), table=table)

    def _mean_admission(self, loads: np.ndarray) -> np.ndarray:
        admission = self.constants.admission
        found = loads[:, None] ** np.arange(admission.shape[1])
        found[:, :-1] *= 1 - loads[:, None]
        return (found * admission).sum(axis=1)

    def potential(self, obs: np.ndarray) -> np.ndarray:
        slope = self._admission_values(self._shares(None)).slope
        return (slope * obs * (obs + 1) / 2).sum(axis=1)

    def theory(self) -> list[Prediction]:
        return self.theory_of("random", {})[:2]

    def theory_of(self, policy: str, options: Mapping[str, Any]) -> list[Prediction]:
        if policy != "random":
            return []
        p = self.constants
        arrivals = self._shares(options.get("split")) * p.arrival_rate
        loads = arrivals / p.service_rates
        jobs = loads / (1 - loads)
        values = {
            "cost": jobs @ p.holding + loads @ p.running + arrivals @ self._mean_admission(loads),
            "mean_sojourn": jobs.sum() / p.arrival_rate,
            "mean_jobs": jobs.sum(),
            **{f"utilisation_{index}": load for index, load in enumerate(loads)},
        }
        return [Prediction(*x, "independent M/M/1 queues", policy, options) for x in values.items()]

    @baseline(needs=NOTHING)
    def random(self, split: tuple[NonNegative, ...] | None = None) -> Rule:
        """A random split, by default in proportion to the service rates."""
        shares = self._shares(split)
        stable = bool((shares * self.constants.arrival_rate < self.service_rates).all())
        return Rule(self, _split, pack(shares=shares), stable=stable)

    @baseline(needs=NOTHING)
    def rr(self) -> Rule:
        """Round-robin."""
        each = self.constants.arrival_rate / len(self.service_rates)
        stable = each < min(self.service_rates) and not math.isclose(each, min(self.service_rates))
        return Rule(self, _rotate, memory=RoundRobinMemory.length(), stable=stable)

    def _cheapest(self, slope: np.ndarray, table: np.ndarray | None, ties: Ties) -> Rule:
        table = np.zeros((len(slope), 1)) if table is None else table
        return Rule(self, _cheapest, pack(slope=slope, table=table, ties=TIES[ties]), stable=True)

    @baseline(needs=QUEUE_LENGTHS)
    def jsq(self, ties: Ties = "first") -> Rule:
        """Join the shortest queue."""
        return self._cheapest(np.ones(len(self.service_rates)), None, ties)

    @baseline(needs=QUEUE_LENGTHS, ties=["first", "last"])
    def sed(self, ties: Ties = "first") -> Rule:
        """Shortest expected delay: the least (n + 1) / rate."""
        return self._cheapest(1 / self.constants.service_rates, None, ties)

    @baseline(needs=QUEUE_LENGTHS, ties=["first", "last"])
    def fpi(self, split: tuple[NonNegative, ...] | None = None, ties: Ties = "first") -> Rule:
        """One step of policy iteration from the random split."""
        values = self._admission_values(self._shares(split))
        return self._cheapest(values.slope, values.table, ties)


@compiled
def _split(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    for i in range(len(obs)):
        turn.weights[i] = q.shares[i]
    return MIXED


@compiled
def _rotate(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return next_in_turn(turn.memory, len(obs))


@compiled
def _cheapest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    last = q.table.shape[1] - 1
    for i in range(len(obs)):
        turn.weights[i] = q.slope[i] * (obs[i] + 1) + q.table[i, min(obs[i], last)]
    return lowest(turn.weights, q.ties)

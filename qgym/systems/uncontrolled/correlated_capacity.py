"""A slotted queue whose server does a random, correlated amount of work in each slot.

De Muynck, Bruneel and Wittevrongel, "Delay Analysis of a Queue with General Service Demands and
Correlated Service Capacities".
"""

import math
from functools import cached_property
from typing import Annotated

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import TooLargeError
from qgym.base.progress import say
from qgym.base.settings import Load, Natural, Need, Positive, Probability, require_stable
from qgym.base.streams import ARRIVALS, EVENTS, SIZES, weighted
from qgym.engine.layout import Layout, array
from qgym.engine.statistics import Estimate
from qgym.engine.system import Model, Prediction
from qgym.systems.uncontrolled.modulation import Background
from qgym.systems.uncontrolled.replications import (
    EVENTS_PER_CALL,
    FEW,
    JobTotals,
    Weights,
    above,
    count_above,
    get_min_jobs,
    replicate,
    shares,
)
from qgym.systems.uncontrolled.slotted_delay import SlottedDelay

_DEFAULT_LOAD = 0.75
_ARRIVAL_RATES = 1e-6, 1000
# Infinite supports end where the probabilities fall below this.
_NEGLIGIBLE = 1e-22
_MOMENTS = ("mean_sojourn", "sojourn_moment_2", "sojourn_moment_3")


class _State(Layout):
    background: int
    # The server's slot less the arrival slot of the job at hand.
    age: int
    # The capacity left in the server's slot, and the work that the job still needs.
    capacity: int
    demand: int
    # The jobs that came in the same slot and are still to be served.
    batch: int


class _Totals(JobTotals):
    # The sums of the delay's first powers.
    powers: np.ndarray = array(len(_MOMENTS))
    slots: float
    offered: float
    used: float
    above: np.ndarray = array("thresholds")


class CorrelatedCapacity(Model):
    """FCFS, with no service in a job's arrival slot. The defaults are the paper's first example."""

    load: Load | None = None
    arrival_rate: Positive | None = None
    # The weights of 0, 1, ... arrivals in a slot, in place of Poisson arrivals.
    batches: Annotated[Weights, FEW] | None = None
    # The weights of 1, 2, ... work units; each further weight is `demand_tail` times the last.
    demands: Annotated[Weights, FEW] = (0.0, 0.0, 1.0)
    demand_tail: Annotated[float, Need("between 0 and 0.999", lambda x: 0 <= x <= 0.999)] = 0.0
    transitions: tuple[tuple[Probability, ...], ...] = (
        (0.9, 0.1, 0.0, 0.0, 0.0),
        (0.1, 0.8, 0.1, 0.0, 0.0),
        (0.0, 0.1, 0.8, 0.1, 0.0),
        (0.0, 0.0, 0.1, 0.8, 0.1),
        (0.0, 0.0, 0.0, 0.1, 0.9),
    )
    # The weights of 0, 1, ... work units, for each state or for each pair (state, next state).
    capacities: tuple[Annotated[Weights, FEW], ...] = tuple((0.0,) * n + (1.0,) for n in range(5))
    thresholds: Annotated[tuple[Natural, ...], FEW] = (1, 10, 30, 100)

    def check(self) -> None:
        if sum(x is not None for x in (self.load, self.arrival_rate, self.batches)) > 1:
            raise ValueError("give only one of load, arrival_rate and batches")
        states = len(self._background.stationary)
        for i, row in enumerate(self.transitions):
            if not math.isclose(sum(row), 1, abs_tol=1e-9):
                raise ValueError(f"transitions[{i}] must sum to 1, not {sum(row):.12g}")
        if len(self.capacities) not in (1, states, states**2):
            raise ValueError(
                f"capacities needs one row, one for each of the {states} states or one for each "
                f"pair of them, got {len(self.capacities)}"
            )
        if not self._mean_capacity > 0:
            raise ValueError("capacities must let the server do some work")
        # Rounding must not let a load of exactly 1 pass.
        require_stable(
            "load = arrival_rate * mean demand / mean capacity < 1", round(self._load, 12)
        )
        low, high = _ARRIVAL_RATES
        if not low <= self._arrival_rate <= high:
            raise ValueError(
                f"arrivals per slot must be between {low:g} and {high}, got {self._arrival_rate:g}"
            )

    @cached_property
    def _background(self) -> Background:
        return Background("transitions", self.transitions)

    @cached_property
    def _capacity(self) -> np.ndarray:
        """[n, i, j] is the chance, in state i, of a capacity of n and then state j."""
        states, width = len(self.transitions), max(map(len, self.capacities))
        rows = np.array([np.pad(shares(row), (0, width - len(row))) for row in self.capacities])
        given = rows.T.reshape(width, min(len(rows), states), -1)
        return given * np.array([shares(row) for row in self.transitions])

    def _capacity_by_state(self, order: int) -> np.ndarray:
        return np.arange(len(self._capacity)) ** order @ self._capacity.sum(axis=2)

    @property
    def _mean_capacity(self) -> float:
        return float(self._background.stationary @ self._capacity_by_state(1))

    @cached_property
    def _demands(self) -> np.ndarray:
        ratio = self.demand_tail
        further = math.ceil(math.log(_NEGLIGIBLE) / math.log(ratio)) if ratio else 0
        tail = self.demands[-1] * ratio ** np.arange(1, further + 1)
        return shares(np.trim_zeros(np.concatenate([[0.0], self.demands, tail]), "b"))

    @property
    def _arrival_rate(self) -> float:
        if self.batches is not None:
            return _moment(shares(self.batches), 1)
        most = self._mean_capacity / _moment(self._demands, 1)
        return self.arrival_rate or (self.load or _DEFAULT_LOAD) * most

    @property
    def _load(self) -> float:
        return self._arrival_rate * _moment(self._demands, 1) / self._mean_capacity

    @cached_property
    def _arrivals(self) -> np.ndarray:
        if self.batches is not None:
            return shares(self.batches)
        rate = self._arrival_rate
        counts = range(int(rate + 12 * math.sqrt(rate)) + 30)
        chances = np.exp([n * math.log(rate) - rate - math.lgamma(n + 1) for n in counts])
        return shares(chances[: np.flatnonzero(chances > _NEGLIGIBLE * rate)[-1] + 1])

    @cached_property
    def constants(self) -> Constants:
        return pack(
            arrivals=self._arrivals,
            demands=self._demands,
            transitions=self._capacity.sum(axis=0),
            capacities=self._capacity.transpose(1, 2, 0),
            thresholds=np.array(self.thresholds, float),
        )

    def theory(self) -> list[Prediction]:
        flows = [
            Prediction("mean_capacity", self._mean_capacity, "the background chain"),
            Prediction("utilisation", self._load, "flow conservation"),
            Prediction("throughput", self._arrival_rate, "flow conservation"),
        ]
        spare = self._mean_capacity * (1 - self._load)
        try:
            delay = SlottedDelay(self._arrivals, self._demands, self._capacity, spare)
        except TooLargeError as error:
            say(f"The delay is only simulated: {error}.")
            return flows
        values = [*delay.moments(), *delay.tail(self.thresholds)]
        pairs = zip(self._delay_metrics, values, strict=True)
        return [Prediction(name, value, "the delay's pgf") for name, value in pairs] + flows

    @property
    def _delay_metrics(self) -> list[str]:
        return [*_MOMENTS, *above("sojourn", self.thresholds)]

    def _metrics(self, sums: np.ndarray) -> dict[str, float]:
        totals = _Totals(sums, self.constants)
        per_job = np.concatenate([totals.powers, totals.above]) / totals.jobs
        return {
            **dict(zip(self._delay_metrics, per_job, strict=True)),
            "mean_capacity": totals.offered / totals.slots,
            "utilisation": totals.used / totals.offered,
            "throughput": totals.jobs / totals.slots,
        }

    @property
    def _relaxation(self) -> float:
        """In jobs: the backlog's variance per slot over the square of its drift."""
        rate, chain, means = self._arrival_rate, self._background, self._capacity_by_state(1)
        demand = _moment(self._demands, 1)
        variance = (
            rate * _moment(self._demands, 2)
            + (_moment(self._arrivals, 2) - rate**2 - rate) * demand**2
            + chain.stationary @ (self._capacity_by_state(2) - means**2)
            + chain.variance_rate(means)
        )
        return rate * variance / (self._mean_capacity - rate * demand) ** 2

    def _start(self, rng: np.ndarray) -> np.ndarray:
        s = _State.zeros(dtype=np.int64)
        s.background = self._background.draw(rng)
        return s.flat

    @property
    def min_jobs(self) -> float:
        return get_min_jobs(self._relaxation)

    def simulate(self, jobs: int, seed: int) -> dict[str, Estimate]:
        return replicate(
            _advance,
            self._start,
            self.constants,
            self._metrics,
            totals_layout=_Totals,
            jobs=jobs,
            seed=seed,
            relaxation=self._relaxation,
        )


def _moment(chances: np.ndarray, order: int) -> float:
    return float(np.arange(len(chances)) ** order @ chances)


@compiled
def _advance(
    flat: np.ndarray, p: Constants, rng: np.ndarray, sums: np.ndarray, jobs: float
) -> None:
    """Serve the jobs in order, drawing each only when its turn comes, so that none is stored."""
    s, totals = _State(flat), _Totals(sums, p)
    state, age, capacity, demand, batch = s.background, s.age, s.capacity, s.demand, s.batch
    for _ in range(EVENTS_PER_CALL):
        if totals.jobs >= jobs:
            break
        if demand == 0 and batch > 0:
            batch -= 1
            demand = weighted(rng, SIZES, p.demands)
        elif demand == 0 and age >= 0:
            age -= 1
            batch = weighted(rng, ARRIVALS, p.arrivals)
        elif age <= 0 or capacity == 0:
            following = weighted(rng, EVENTS, p.transitions[state])
            capacity = weighted(rng, EVENTS, p.capacities[state, following])
            state = following
            age += 1
            totals.slots += 1
            totals.offered += capacity
        else:
            done = min(capacity, demand)
            capacity -= done
            demand -= done
            totals.used += done
            if demand == 0:
                delay = float(age)
                totals.jobs += 1
                totals.powers[0] += delay
                totals.powers[1] += delay * delay
                totals.powers[2] += delay * delay * delay
                count_above(delay, p.thresholds, totals.above)
    s.background, s.age, s.capacity, s.demand, s.batch = state, age, capacity, demand, batch

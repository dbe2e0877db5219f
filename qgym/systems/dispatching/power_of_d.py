"""The power of d choices among FIFO servers of several speeds.

Van Spilbeeck and Van Houdt, "On the Impact of Job Size Variability on Heterogeneity-Aware Load
Balancing".

Under FIFO a job's departure time is settled when it joins, and a queue's length matters only when
it is sampled. So there is no event list: each server keeps a linked list of departure times, and
drops the past ones when it is looked at. The work per job does not depend on the number of servers.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import RunawayError
from qgym.base.settings import Load, NonNegative, Positive, Servers, per_item
from qgym.base.streams import ARRIVALS, EVENTS, SIZES, below, exponential
from qgym.engine.baselines import baseline
from qgym.engine.information import QUEUE_LENGTHS
from qgym.engine.layout import Layout, array
from qgym.engine.policy import MIXED, Rule, Turn
from qgym.engine.system import (
    CROWDED,
    DECIDE,
    NO_ACTION,
    Dynamics,
    Prediction,
    System,
    Totals,
    Variable,
)
from qgym.engine.time_scales import TimeScales
from qgym.theory.mean_field import MeanField
from qgym.workload import Distribution, Exponential, PhaseType
from qgym.workload.sampling import draw

_MOST_ENTRIES = 2**26
_MOST_STARTING_JOBS = 1_000_000


class _Record(Layout):
    """One server: its number of jobs, and the addresses of the first and the last of them."""

    count: float
    first: float
    last: float


class _Job(Layout):
    departure: float
    next: float


_COUNT, _FIRST, _LAST = map(_Record.offset, ("count", "first", "last"))
_DEPARTURE, _NEXT = map(_Job.offset, ("departure", "next"))
_RECORD, _JOB = _Record.length(), _Job.length()


class _Observation(Layout):
    """For each class: the shortest sampled queue, and a moving average of the sampled ones."""

    shortest: np.ndarray = array("counts")
    average: np.ndarray = array("counts")


class _Afterstate(_Observation):
    joined: np.ndarray = array("counts")


class _State(_Observation):
    """The address of a record or a job is its index in the flat state. Zero ends a list."""

    # The record of each class's best sampled server.
    best: np.ndarray = array("counts")
    clock: float
    due: bool
    # The first place in the pool that can be used again, and the first that has never been used.
    free_job: float
    unused_job: float
    # Sampling shuffles the records within each class, so a server has no fixed place.
    records: np.ndarray = array("servers", _RECORD)
    pool: np.ndarray = array(...)


class _Totals(Totals):
    # The jobs in the system, summed over the arrivals.
    jobs: float
    arrivals: np.ndarray = array("counts")
    busy: np.ndarray = array("counts")


def _has_mean_field(system: "PowerOfD") -> bool:
    return system.choices == 1 or isinstance(system.sizes, PhaseType)


class PowerOfD(System):
    """Each job samples d servers of every class, and joins the shortest queue of one class."""

    cost_name: ClassVar[str] = "mean sojourn"
    reveals: ClassVar[str] = QUEUE_LENGTHS
    fallback: ClassVar[str] = "sed"
    totals_layout: ClassVar[type[Layout]] = _Totals

    servers: Servers = 40
    speeds: tuple[Positive, ...] = (2.0, 1.0)
    fractions: tuple[Positive, ...] = (1.0,)
    choices: Servers = 2
    load: Load = 0.8
    sizes: Distribution = Exponential()

    def check(self) -> None:
        # Below this, rounding spoils the formulas of the splits.
        if self.load < 1e-9:
            raise ValueError(f"load must be at least 1e-9, got {self.load:g}")
        if self._counts.min() < self.choices:
            raise ValueError(
                f"every class needs at least choices = {self.choices} servers, "
                f"but one gets {self._counts.min()} of the {self.servers}"
            )
        if not math.isfinite(self.sizes.moment(2)):
            raise ValueError("sizes must have a finite variance, or the mean wait may be infinite")

    @cached_property
    def _counts(self) -> np.ndarray:
        """The servers in each class; those left over go to the largest remainders."""
        fractions = np.array(per_item("fractions", self.fractions, len(self.speeds)))
        exact = self.servers * (fractions / fractions.sum())
        counts = exact.astype(np.int64)
        counts[np.argsort(counts - exact, kind="stable")[: self.servers - counts.sum()]] += 1
        return counts

    @cached_property
    def _mean_field(self) -> MeanField:
        return MeanField(
            load=self.load,
            speeds=self.speeds,
            fractions=tuple(self._counts),
            choices=self.choices,
            sizes=self.sizes,
        )

    @cached_property
    def constants(self) -> Constants:
        counts, mean_size = self._counts, self.sizes.moment(1)
        records = _State.offset("records", pack(counts=counts))
        return pack(
            servers=self.servers,
            counts=counts,
            choices=self.choices,
            # The address of each class's first record.
            records=records + _RECORD * (counts.cumsum() - counts),
            unit_times=(counts @ self.speeds) / self.servers / np.array(self.speeds),
            mean_size=mean_size,
            mean_gap=mean_size / (self.load * self.servers),
            sizes=self.sizes.code,
            smoothing=1 / self.servers,
        )

    @property
    def observed(self) -> Sequence[Variable]:
        classes = range(len(self.speeds))
        return [Variable(f"{name}_{k}") for name in ("shortest", "average") for k in classes]

    @property
    def actions(self) -> Sequence[str]:
        return [f"class_{k}" for k in range(len(self.speeds))]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(_step, after=_after)

    @property
    def afterstate_size(self) -> int:
        return _Afterstate.length(self.constants)

    @property
    def fixed_decision_rate(self) -> bool:
        return True

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        # Filling up takes about as long at any size, so it takes more jobs with more servers.
        p, slack = self.constants, 1 - self.load
        residual = p.mean_size * (1 + self.sizes.variability()) / 2 * p.unit_times.max()
        settling = 12 / slack if self.choices > 1 else 16 / slack**2
        return TimeScales(settling * residual / p.mean_gap)

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = _Totals(totals, self.constants)
        shares, loads = sums.arrivals / sums.span, sums.busy / sums.time / self._counts
        return {
            "mean_sojourn": sums.cost / sums.span,
            "mean_jobs": sums.jobs / sums.span,
            **{f"share_{k}": share for k, share in enumerate(shares)},
            **{f"utilisation_{k}": load for k, load in enumerate(loads)},
        }

    def congestion(self, obs: np.ndarray) -> np.ndarray:
        return _Observation(obs, self.constants).average.sum(axis=1)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        """From `values`, every server of a class has the shortest queue: jobs of the mean size."""
        p, classes = self.constants, len(self.speeds)
        lengths = np.zeros(classes) if values is None else _Observation(values, p).shortest
        if (lengths % 1).any() or lengths @ p.counts > _MOST_STARTING_JOBS:
            raise ValueError(
                f"state: the shortest queues must be whole, with {_MOST_STARTING_JOBS:,} jobs "
                f"in the system at the most; got {lengths.tolist()}"
            )
        unused = _State.length(p)
        # Every state's length is one that `enlarge` reaches from the empty state's.
        size = unused + _JOB * (4 * self.servers + 64)
        while size < unused + _JOB * (lengths @ p.counts + 1):
            size *= 2
        state = np.zeros(size)
        s = _State(state, p)
        for k, length in enumerate(lengths.astype(int)):
            if length:
                jobs = unused + _JOB * np.arange(p.counts[k] * length).reshape(-1, length)
                state[jobs + _DEPARTURE] = np.arange(1, length + 1) * p.mean_size * p.unit_times[k]
                state[jobs[:, :-1] + _NEXT] = jobs[:, 1:]
                records = state[p.records[k] :][: _RECORD * p.counts[k]].reshape(-1, _RECORD)
                records[:, _COUNT], records[:, [_FIRST, _LAST]] = length, jobs[:, [0, -1]]
                unused += _JOB * jobs.size
        s.unused_job = unused
        if values is not None:
            state[: len(values)], s.best, s.due = values, p.records, True
        return state

    def enlarge(self, states: np.ndarray) -> np.ndarray:
        if 2 * states.shape[1] > _MOST_ENTRIES:
            raise RunawayError("the queues have outgrown the simulator")
        return np.pad(states, ((0, 0), (0, states.shape[1])))

    def theory(self) -> list[Prediction]:
        field, found = self._mean_field, []
        source = "independent M/G/1 queues" if self.choices == 1 else "mean field: many servers"
        for name, split in self._splits():
            if _has_mean_field(self):
                sojourn, limit = field.mean_sojourn(split), self.choices > 1
                found.append(Prediction("mean_sojourn", sojourn, source, name, approximate=limit))
            found.append(Prediction("utilisation_0", field.loads(split)[0], "flow balance", name))
        return found

    def _splits(self) -> list[tuple[str, np.ndarray]]:
        field = self._mean_field
        splits = [
            ("proportional", field.proportional_split()),
            ("random_within", field.random_within_split()),
            ("exponential_split", field.exponential_split()),
        ]
        if _has_mean_field(self):
            splits.append(("optimal_split", field.optimal_split()))
        return splits

    @baseline(needs=QUEUE_LENGTHS, shown=False)
    def split(self, shares: tuple[NonNegative, ...] | None = None) -> Rule:
        """A class at random, with these weights; by default in proportion to capacity."""
        field = self._mean_field
        weights = field.proportional_split() if shares is None else np.array(shares)
        stable = bool(field.loads(weights).max() < 1 - 1e-12)
        return Rule(self, _split, pack(shares=weights / weights.sum()), stable=stable)

    @baseline(needs=QUEUE_LENGTHS)
    def proportional(self) -> Rule:
        """The split that gives every class the same load."""
        return self.split()

    @baseline(needs=QUEUE_LENGTHS)
    def random_within(self) -> Rule:
        """The split that would be best with one choice and exponential sizes."""
        return self.split(tuple(self._mean_field.random_within_split()))

    @baseline(needs=QUEUE_LENGTHS)
    def exponential_split(self) -> Rule:
        """The split that is best in the mean field with exponential sizes."""
        return self.split(tuple(self._mean_field.exponential_split()))

    @baseline(needs=QUEUE_LENGTHS, shown=_has_mean_field)
    def optimal_split(self) -> Rule:
        """The split that is best in the mean field with the true sizes."""
        return self.split(tuple(self._mean_field.optimal_split()))

    def _cheapest(self, slopes: np.ndarray, offset: float) -> Rule:
        fastest_first = np.argsort(self.constants.unit_times, kind="stable")
        constants = pack(slopes=slopes, offset=offset, order=fastest_first)
        return Rule(self, _cheapest, constants, stable=True)

    @baseline(needs=QUEUE_LENGTHS)
    def jsq(self) -> Rule:
        """The shortest of all the sampled queues; ties go to the faster class."""
        return self._cheapest(np.ones(len(self.speeds)), 0.0)

    @baseline(needs=QUEUE_LENGTHS)
    def sed(self) -> Rule:
        """Shortest expected delay: the least (n + 1) / speed among the sampled queues."""
        return self.weighted(1.0)

    @baseline(needs=QUEUE_LENGTHS, offset=[0.0, 0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0])
    def weighted(self, offset: NonNegative = 0.5) -> Rule:
        """The least (n + offset) / speed among the sampled queues."""
        return self._cheapest(self.constants.unit_times, offset)


@compiled
def _split(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    for k in range(len(q.shares)):
        turn.weights[k] = q.shares[k]
    return MIXED


@compiled
def _cheapest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    shortest, chosen, least = _Observation(obs, p).shortest, 0, np.inf
    for k in q.order:
        score = (shortest[k] + q.offset) * q.slopes[k]
        # Rounding must not take a tie away from the faster class.
        if score < least * (1 - 1e-12):
            chosen, least = k, score
    return chosen


@compiled
def _join(state: np.ndarray, k: int, p: Constants, rng: np.ndarray, totals: np.ndarray) -> None:
    s, sums = _State(state, p), _Totals(totals, p)
    server = int(s.best[k])
    job = int(s.free_job)
    if job:
        s.free_job = state[job + _NEXT]
    else:
        job = int(s.unused_job)
        s.unused_job += _JOB
    now = begin = s.clock
    if state[server + _COUNT]:
        ahead = int(state[server + _LAST])
        begin, state[ahead + _NEXT] = state[ahead + _DEPARTURE], job
    else:
        state[server + _FIRST] = job
    service = draw(p.sizes, rng, SIZES) * p.unit_times[k]
    state[job + _DEPARTURE], state[server + _LAST] = begin + service, job
    state[server + _COUNT] += 1
    sums.span += 1
    sums.cost += begin - now + service
    sums.arrivals[k] += 1
    sums.busy[k] += service


@compiled
def _length(s: _State, server: int) -> float:
    """A server's jobs, once those that have left are back in the pool."""
    state = s.flat
    count, job = state[server + _COUNT], int(state[server + _FIRST])
    while count > 0 and state[job + _DEPARTURE] <= s.clock:
        following = int(state[job + _NEXT])
        state[job + _NEXT], s.free_job = s.free_job, job
        count, job = count - 1, following
    state[server + _COUNT], state[server + _FIRST] = count, job
    return count


@compiled
def _step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray) -> int:
    s, sums = _State(state, p), _Totals(totals, p)
    if action != NO_ACTION:
        _join(state, action, p, rng, totals)
    elif s.due:
        return DECIDE
    gap = p.mean_gap * exponential(rng, ARRIVALS)
    s.clock += gap
    s.due = True
    sums.time += gap
    for k in range(len(p.counts)):
        shortest, best, seen = np.inf, 0, 0.0
        # The first steps of a shuffle draw distinct servers, in an order that breaks ties fairly.
        for i in range(p.choices):
            server = p.records[k] + _RECORD * i
            other = server + _RECORD * below(rng, EVENTS, p.counts[k] - i)
            for entry in range(_RECORD):
                state[server + entry], state[other + entry] = (
                    state[other + entry],
                    state[server + entry],
                )
            length = _length(s, server)
            best = server if length < shortest else best
            shortest, seen = min(shortest, length), seen + length
        seen /= p.choices
        s.shortest[k], s.best[k] = shortest, best
        s.average[k] += p.smoothing * (seen - s.average[k])
        # Poisson arrivals see time averages, and the sample is unbiased.
        sums.jobs += seen * p.counts[k]
    return CROWDED if s.unused_job + _JOB > len(state) else DECIDE


@compiled
def _after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    """The observation with the job added, and a flag for the class that it joined."""
    shown, after = _Observation(obs, p), _Afterstate(out, p)
    for k in range(len(p.counts)):
        after.shortest[k], after.average[k] = shown.shortest[k] + (k == action), shown.average[k]
        after.joined[k] = k == action
    return (shown.shortest[action] + 1) * p.mean_size * p.unit_times[action]

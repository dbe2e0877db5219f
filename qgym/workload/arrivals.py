"""Arrival processes. Each gives the pattern of arrivals; the system sets their mean rate."""

import math
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np

from qgym.base.compiler import compiled
from qgym.base.settings import Count, Need, NonNegative, Positive
from qgym.base.streams import ARRIVALS, below, exponential, uniform, weighted
from qgym.workload.distributions import Distribution
from qgym.workload.named import Named
from qgym.workload.phase_type import Exponential
from qgym.workload.sampling import draw

_POISSON, _RENEWAL, _FIXED_BATCH, _GEOMETRIC_BATCH, _MODULATED, _PERIODIC = range(6)
# Asks a modulated process to draw its phase from the stationary distribution.
_UNKNOWN_PHASE = -1
# A periodic process packs its state into one phase, which a float must hold exactly: the time in
# ticks, the day's level, the phase of the process within, and a bit that says it has begun.
_TICK_BITS, _LEVEL_BITS, _INNER_BITS = 39, 6, 7
MOST_LEVELS, _MOST_INNER, _MOST_SLOTS = 1 << _LEVEL_BITS, 1 << _INNER_BITS, 100_000
# The head of its code. The slots' jobs per tick, the levels and the inner code follow.
_SLOTS, _DAY_SLOTS, _SLOT_BITS, _LEVELS, _TICK, _ORIGIN, _HEAD = range(1, 8)
# Fewer jobs in a cycle would take long to find, and more would come closer together than ticks.
_FEWEST_PER_CYCLE, _MOST_PER_CYCLE = 0.01, 1e10
# A few very busy days can hold most of the cost, and an interval needs to have seen some.
_LEAST_DAYS, _WANTED_DAYS = 7, 28


class Cycle(NamedTuple):
    """The mean jobs in a cycle, and the cycles that a replication needs or should have."""

    jobs: float
    warmup: int
    least: int
    wanted: int


class Arrivals(Named):
    """The base of all arrival processes.

    A process gives only the pattern of arrivals. The system's load sets their mean rate.

    Examples:
        >>> from qgym.workload import Arrivals
        >>> Arrivals.parse({"name": "batch", "size": 3}, "arrivals")
        BatchArrivals(size=3.0, geometric=False)
    """

    # The phase to pass to the first call of `next_gap`.
    initial_phase: ClassVar[int] = 0

    def code(self, rate: float) -> np.ndarray:
        """The array that `next_gap` samples from, for `rate` jobs per unit time."""
        raise NotImplementedError

    def cycle(self, rate: float, load: float) -> Cycle | None:
        """The cycle that the rate follows, if it follows one."""
        return None

    @property
    def recurrence(self) -> float:
        """The mean number of jobs between two visits to the rarest phase; 0 without phases."""
        return 0.0

    @classmethod
    def _unnamed(cls, values: dict[str, Any]) -> Self:
        return cls.parse(Renewal(gaps=Distribution.parse(values, "gaps")), "arrivals")


class Poisson(Arrivals):
    """Independent exponential gaps.

    Examples:
        >>> from qgym.workload import Poisson
        >>> system = qgym.make_system("dispatch", load=0.5, arrivals=Poisson())
        >>> system.arrivals.name
        'poisson'
    """

    name: ClassVar[str] = "poisson"

    def code(self, rate: float) -> np.ndarray:
        return np.array([_POISSON, 1 / rate])


class Renewal(Arrivals):
    """Independent gaps from any distribution.

    Args:
        gaps: The distribution of the gaps. Only its shape counts, and its scale is ignored.

    Examples:
        >>> from qgym.workload import Deterministic, Renewal
        >>> Renewal(gaps=Deterministic()).spec()
        {'name': 'renewal', 'gaps': {'name': 'deterministic', 'mean': 1.0}}
    """

    name: ClassVar[str] = "renewal"
    gaps: Distribution = Exponential()

    def code(self, rate: float) -> np.ndarray:
        gaps = self.gaps.scaled(1 / (rate * self.gaps.moment(1)))
        return np.concatenate([[_RENEWAL], gaps.code])


class BatchArrivals(Arrivals):
    """Batches of jobs that arrive in a Poisson stream.

    Args:
        size: The number of jobs in a batch.
        geometric: Make that number geometric, with `size` as its mean.

    Examples:
        >>> from qgym.workload import BatchArrivals
        >>> system = qgym.make_system("dispatch", load=0.5, arrivals=BatchArrivals(size=4))
        >>> system.arrivals.name
        'batch'
    """

    name: ClassVar[str] = "batch"
    size: Positive = 2.0
    geometric: bool = False

    def check(self) -> None:
        if self.size < 1 or not (self.geometric or self.size.is_integer()):
            raise ValueError(f"size must be 1 or more, and whole unless geometric: {self.size}")

    def code(self, rate: float) -> np.ndarray:
        kind = _GEOMETRIC_BATCH if self.geometric else _FIXED_BATCH
        return np.array([kind, self.size / rate, self.size])


class MarkovModulated(Arrivals):
    """Poisson arrivals whose rate follows a Markov chain, which starts in its stationary law.

    Args:
        rates: The phases' relative arrival rates.
        switching: `switching[i][j]` is the rate from phase i to phase j, per mean gap between
            arrivals. The diagonal is ignored.

    Examples:
        >>> from qgym.workload import MarkovModulated
        >>> bursts = MarkovModulated(rates=(1, 10), switching=((0, 0.01), (0.1, 0)))
        >>> qgym.make_system("dispatch", arrivals=bursts).arrivals.rates
        (1.0, 10.0)
    """

    name: ClassVar[str] = "markov_modulated"
    initial_phase: ClassVar[int] = _UNKNOWN_PHASE
    rates: tuple[NonNegative, ...] = (0.2, 5.0)
    switching: tuple[tuple[float, ...], ...] = ((0.0, 0.01), (0.05, 0.0))

    def check(self) -> None:
        count = len(self.rates)
        if len(self.switching) != count or any(len(row) != count for row in self.switching):
            raise ValueError(f"switching must be {count} by {count}, one row for each rate")
        if (self._between < 0).any() or (self._between > 1000).any():
            raise ValueError("switching rates must be between 0 and 1,000 per mean gap")
        if not np.linalg.matrix_power((self._between > 0) | np.eye(count, dtype=bool), count).all():
            raise ValueError("switching must let every phase reach every other")
        if not any(self.rates):
            raise ValueError("rates must not all be zero")

    @property
    def _between(self) -> np.ndarray:
        return np.array(self.switching) * (1 - np.eye(len(self.rates)))

    @property
    def _stationary(self) -> np.ndarray:
        balance = self._between - np.diag(self._between.sum(axis=1))
        balance[:, 0] = 1
        return np.linalg.solve(balance.T, np.eye(len(self.rates))[0])

    @property
    def recurrence(self) -> float:
        visit_rates = self._stationary * self._between.sum(axis=1)
        return float(1 / max(visit_rates.min(), 1e-300)) if len(set(self.rates)) > 1 else 0.0

    def code(self, rate: float) -> np.ndarray:
        shares = self._stationary
        # A row lists what can happen in a phase; the diagonal stands for an arrival.
        rows = rate * (self._between + np.diag(self.rates) / (shares @ self.rates))
        return np.concatenate([[_MODULATED, len(rows)], 1 / rows.sum(axis=1), rows.ravel(), shares])


class Periodic(Arrivals):
    """Arrivals whose rate follows a profile that repeats, with busier and quieter days.

    A run begins at a point of the cycle that is drawn in proportion to the rate.

    Args:
        profile: The relative rates in slots of equal length, which make up one period.
        period: The length of the cycle, in the system's unit of time. By default a day in seconds.
        days: The number of days in a cycle. Each day's rates are multiplied by its own level.
        day_start: The time in the cycle at which a day begins. It is rounded to a slot.
        variation: The levels' standard deviation over their mean.
        levels: In place of `variation`, the relative levels from which each day draws one.
        within: The pattern of arrivals at a steady rate. Its clock runs in step with the rate.

    Example:
        >>> from qgym.workload import Periodic
        >>> Periodic(profile=[1, 3], period=100).cycle(rate=2.0, load=0.5).jobs
        200.0
    """

    name: ClassVar[str] = "periodic"
    profile: tuple[NonNegative, ...] = (1.0, 3.0, 4.0, 2.0)
    period: Positive = 86_400.0
    days: Count = 1
    day_start: NonNegative = 0.0
    variation: Annotated[float, Need("between 0 and 2", lambda x: 0 <= x <= 2)] = 0.0
    levels: tuple[NonNegative, ...] | None = None
    within: Arrivals = Poisson()

    def check(self) -> None:
        for name, most in (("profile", _MOST_SLOTS), ("levels", MOST_LEVELS)):
            values = getattr(self, name) or (1.0,)
            if len(values) > most or not any(values):
                raise ValueError(f"{name} must have at most {most:,} values, and not only zeros")
        if len(self.profile) % self.days:
            raise ValueError(f"profile must have as many slots for each of the {self.days} days")
        if self.variation and self.levels:
            raise ValueError("give variation or levels, not both")
        inner = self.within
        if isinstance(inner, Periodic):
            raise ValueError("within must not be periodic; write both cycles into one profile")
        fixed = isinstance(inner, BatchArrivals) and not inner.geometric
        if max(getattr(inner, "size", 0) * fixed, len(getattr(inner, "rates", ()))) > _MOST_INNER:
            raise ValueError(f"within may have {_MOST_INNER} phases, or jobs in a fixed batch")

    @property
    def recurrence(self) -> float:
        return self.within.recurrence

    @property
    def _levels(self) -> np.ndarray:
        """Equally likely levels with a mean of 1."""
        levels = np.array(self.levels or [1.0])
        if self.variation:
            from scipy.optimize import brentq
            from scipy.special import ndtri

            # Quantiles of a lognormal distribution, spread so that the variation is exact.
            z = ndtri((np.arange(MOST_LEVELS) + 0.5) / MOST_LEVELS)
            spread = brentq(lambda s: _variation(np.exp(s * z)) - self.variation, 0.0, 10.0)
            levels = np.exp(spread * z)
        return _relative(levels)

    def cycle(self, rate: float, load: float) -> Cycle:
        if not _FEWEST_PER_CYCLE <= (jobs := rate * self.period) <= _MOST_PER_CYCLE:
            raise ValueError(
                f"arrivals: a period must hold {_FEWEST_PER_CYCLE} to {_MOST_PER_CYCLE:.0e} jobs, "
                f"but the arrival rate times the period is {jobs:.3g}"
            )
        if not (spread := float(self._levels.var())):
            return Cycle(jobs, 1, 1, 1)
        # Days take the place of jobs in the time that a queue needs to forget its start.
        memory = 2 * spread * (load / max(1 - load, 0.02)) ** 2
        days = 2 + memory, max(_LEAST_DAYS, 5 * memory), max(_WANTED_DAYS, 20 * memory)
        return Cycle(jobs, *(math.ceil(count / self.days) for count in days))

    def code(self, rate: float) -> np.ndarray:
        slots, levels, jobs = len(self.profile), self._levels, self.cycle(rate, 0.0).jobs
        bits = _TICK_BITS - (slots - 1).bit_length()
        first, ticks = round(self.day_start % self.period / self.period * slots), slots << bits
        head = [_PERIODIC, slots, slots // self.days, bits, len(levels), self.period / ticks]
        rates = np.roll(_relative(np.array(self.profile)), -first) * jobs / ticks
        return np.concatenate([head, [first << bits], rates, levels, self.within.code(1.0)])


def _relative(values: np.ndarray) -> np.ndarray:
    return values / values.max() / (values / values.max()).mean()


def _variation(values: np.ndarray) -> float:
    return float(values.std() / values.mean())


@compiled
def _next_steady(code: np.ndarray, phase: int, rng: np.ndarray) -> tuple[float, int]:
    kind = code[0]
    if kind == _POISSON:
        return code[1] * exponential(rng, ARRIVALS), phase
    if kind == _RENEWAL:
        return draw(code[1:], rng, ARRIVALS), phase
    if kind == _FIXED_BATCH:
        if phase > 0:
            return 0.0, phase - 1
        return code[1] * exponential(rng, ARRIVALS), int(code[2]) - 1
    if kind == _GEOMETRIC_BATCH:
        if uniform(rng, ARRIVALS) * code[2] > 1.0:
            return 0.0, phase
        return code[1] * exponential(rng, ARRIVALS), phase
    count = int(code[1])
    gap, shares = 0.0, 2 + count * (1 + count)
    if phase == _UNKNOWN_PHASE:
        phase = weighted(rng, ARRIVALS, code[shares : shares + count])
    while True:
        gap += code[2 + phase] * exponential(rng, ARRIVALS)
        row = 2 + count * (1 + phase)
        outcome = weighted(rng, ARRIVALS, code[row : row + count])
        if outcome == phase:
            return gap, phase
        phase = outcome


@compiled
def _next_periodic(code: np.ndarray, phase: int, rng: np.ndarray) -> tuple[float, int]:
    """Draw a gap at rate 1, and go on through the slots until that many jobs were expected."""
    slots, bits, count = int(code[_SLOTS]), int(code[_SLOT_BITS]), int(code[_LEVELS])
    rates, levels = code[_HEAD : _HEAD + slots], code[_HEAD + slots : _HEAD + slots + count]
    tick, level = phase & ((1 << _TICK_BITS) - 1), (phase >> _TICK_BITS) & (MOST_LEVELS - 1)
    inner = (phase >> (_TICK_BITS + _LEVEL_BITS)) & (_MOST_INNER - 1)
    if phase == 0:
        # Begin where a typical job arrives, so that every later job is a typical one too.
        tick = (weighted(rng, ARRIVALS, rates) << bits) + below(rng, ARRIVALS, 1 << bits)
        level, inner = weighted(rng, ARRIVALS, levels), _UNKNOWN_PHASE
    need, inner = _next_steady(code[_HEAD + slots + count :], inner, rng)
    slot, passed = tick >> bits, 0.0
    while True:
        rate, left = rates[slot] * levels[level], ((slot + 1) << bits) - tick
        if need < rate * left:
            break
        need, passed, slot = need - rate * left, passed + left, (slot + 1) % slots
        tick = slot << bits
        if slot % int(code[_DAY_SLOTS]) == 0:
            level = below(rng, ARRIVALS, count)
    last = min(int(need / rate + 0.5), left - 1)
    packed = ((_MOST_INNER + max(inner, 0)) << _LEVEL_BITS) + level
    return (passed + last) * code[_TICK], (packed << _TICK_BITS) + tick + last


@compiled
def time_in_cycle(code: np.ndarray, phase: int) -> float:
    """The time of day, or of the week, of the job that `next_gap` returned with this phase.

    It is 0 for a process without a cycle.
    """
    if code[0] != _PERIODIC:
        return 0.0
    tick = (phase & ((1 << _TICK_BITS) - 1)) + int(code[_ORIGIN])
    return tick % (int(code[_SLOTS]) << int(code[_SLOT_BITS])) * code[_TICK]


@compiled(inline=False)
def _next_general(code: np.ndarray, phase: int, rng: np.ndarray) -> tuple[float, int]:
    if code[0] == _PERIODIC:
        return _next_periodic(code, phase, rng)
    return _next_steady(code, phase, rng)


@compiled
def next_gap(code: np.ndarray, phase: int, rng: np.ndarray) -> tuple[float, int]:
    """The time to the next job, and the `phase` to pass next time. See `initial_phase`."""
    if code[0] == _POISSON:
        return code[1] * exponential(rng, ARRIVALS), phase
    return _next_general(code, phase, rng)

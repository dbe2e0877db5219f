"""A FCFS queue whose server varies on two time scales: a Markov chain, and Brownian noise.

Gribaudo, Horváth, Manini and Telek, "Modelling Large Timescale and Small Timescale Service
Variability". The clock is a Brownian motion in the work done, whose drift and variance change
when it first reaches the chain's next switch.
"""

import math
from functools import cached_property
from typing import Annotated

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Load, Need, NonNegative, per_item, require_stable
from qgym.base.streams import (
    ARRIVALS,
    CLOCKS,
    EVENTS,
    SIZES,
    exponential,
    normal,
    uniform,
    weighted,
)
from qgym.engine.layout import Layout, array
from qgym.engine.statistics import Estimate
from qgym.engine.system import Model, Prediction
from qgym.solvers.qbd import solve_qbd
from qgym.systems.uncontrolled.modulation import Background
from qgym.systems.uncontrolled.replications import (
    EVENTS_PER_CALL,
    FEW,
    JobTotals,
    above,
    count_above,
    get_min_jobs,
    replicate,
)
from qgym.workload import Deterministic, Distribution, Empirical, PhaseType
from qgym.workload.sampling import draw

# Products of a few such numbers stay within the range of a float.
Scale = Annotated[float, Need("between 1e-30 and 1e30", lambda x: 1e-30 <= x <= 1e30)]
ScaleOrZero = Annotated[
    float, Need("zero, or between 1e-30 and 1e30", lambda x: x == 0 or 1e-30 <= x <= 1e30)
]
_DEFAULT_ARRIVAL_RATE = 1 / 350
_MAX_PHASES = 400
# The relative error that negative service times may cause in the Pollaczek-Khinchine formula.
_NEGLIGIBLE = 1e-5


class _State(Layout):
    background: int
    # The time until the background's next switch.
    until: float
    # How long the job at hand has waited. A negative wait is the time until it arrives.
    wait: float
    # The work that it has left, or -1 between jobs.
    work: float
    # Its time in service so far.
    service: float


class _Totals(JobTotals):
    sojourn: float
    service: float
    squares: float
    negative: float
    time: float
    work: float
    service_above: np.ndarray = array("thresholds")
    sojourn_above: np.ndarray = array("thresholds")


class VariableSpeed(Model):
    """Poisson arrivals at one server. The defaults are the paper's, in milliseconds."""

    load: Load | None = None
    arrival_rate: Scale | None = None
    sizes: Distribution = Deterministic(mean=100.0)
    # In state i, work x takes a normal time with mean x * time_per_work[i] and standard deviation
    # sqrt(x) * volatility[i].
    time_per_work: tuple[Scale, ...] = (2.0, 4.0)
    volatility: tuple[ScaleOrZero, ...] = (0.4, 1.5)
    switch_rates: tuple[tuple[ScaleOrZero, ...], ...] = ((0.0, 0.0008), (0.00125, 0.0))
    thresholds: Annotated[tuple[NonNegative, ...], FEW] = (250.0, 400.0, 1000.0)

    def check(self) -> None:
        if self.load is not None and self.arrival_rate is not None:
            raise ValueError("give load or arrival_rate, not both")
        if any(row[i : i + 1] > (0.0,) for i, row in enumerate(self.switch_rates)):
            raise ValueError("switch_rates must have zeros on its diagonal")
        if not 1e-30 <= self.sizes.moment(1) <= 1e30:
            raise ValueError("sizes must have a mean between 1e-30 and 1e30")
        require_stable("load = arrival_rate * mean size / mean speed < 1", round(self._load, 12))

    @cached_property
    def _background(self) -> Background:
        return Background("switch_rates", self.switch_rates)

    @cached_property
    def constants(self) -> Constants:
        chain = self._background
        pace = np.array(per_item("time_per_work", self.time_per_work, len(chain.moves)))
        speed = chain.stationary @ (1 / pace)
        by_load = self.load * speed / self.sizes.moment(1) if self.load else _DEFAULT_ARRIVAL_RATE
        return pack(
            arrival_rate=self.arrival_rate or by_load,
            mean_speed=speed,
            sizes=self.sizes.code,
            pace=pace,
            volatility=per_item("volatility", self.volatility, len(pace)),
            moves=chain.moves,
            leaving=chain.moves.sum(axis=1),
            thresholds=self.thresholds,
        )

    @property
    def _work_rate(self) -> float:
        return self.constants.arrival_rate * self.sizes.moment(1)

    @property
    def _load(self) -> float:
        return self._work_rate / self.constants.mean_speed

    @property
    def _states_alike(self) -> bool:
        return len(set(self.time_per_work)) == len(set(self.volatility)) == 1

    def theory(self) -> list[Prediction]:
        p, found = self.constants, []
        if not math.isfinite(self.sizes.moment(2)):
            found = [Prediction("mean_sojourn", math.inf, "sizes of infinite variance")]
        if self._states_alike:
            found += self._unmodulated(p.pace[0], p.volatility[0])
        elif not p.volatility.any() and isinstance(self.sizes, PhaseType):
            found += self._noiseless(*self.sizes.representation())
        return [*found, Prediction("work_rate", self._work_rate, "flow conservation")]

    def _unmodulated(self, pace: float, volatility: float) -> list[Prediction]:
        mean = pace * self.sizes.moment(1)
        square = pace**2 * self.sizes.moment(2) + volatility**2 * self.sizes.moment(1)
        tail = [_service_tail(self.sizes, pace, volatility, t) for t in self.thresholds]
        names = ["mean_service", "service_moment_2", *above("service", self.thresholds)]
        pairs = zip(names, [mean, square, *tail], strict=True)
        found = [Prediction(name, value, "a mixture of normals") for name, value in pairs]
        found.append(Prediction("utilisation", self._load, "flow conservation"))
        per_square = self.constants.arrival_rate / (2 * (1 - self._load))
        sojourn = mean + per_square * square
        # The formula is too high by per_square * E[min(sojourn, 0)^2], and a Brownian motion's
        # lowest point is exponential with mean volatility^2 / (2 pace).
        excess = per_square * volatility**4 / (2 * pace**2)
        if excess <= _NEGLIGIBLE * sojourn < math.inf:
            found.insert(0, Prediction("mean_sojourn", sojourn, "Pollaczek-Khinchine"))
        return found

    def _noiseless(self, start: np.ndarray, generator: np.ndarray) -> list[Prediction]:
        """The level counts jobs; the phase is the chain's state and the phase of the size."""
        p = self.constants
        states, phases = len(p.pace), len(start)
        if states * phases > _MAX_PHASES:
            return []
        speeds, exits = np.diag(1 / p.pace), np.maximum(-generator.sum(axis=1), 0)[:, None]
        local = np.kron(p.moves, np.eye(phases)) + np.kron(speeds, generator)

        def blocks(level: int) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
            if level == 0:
                return None, p.moves, p.arrival_rate * np.kron(np.eye(states), start)
            down = np.kron(speeds, exits if level == 1 else exits * start)
            return down, local, p.arrival_rate * np.eye(len(local))

        solution = solve_qbd(blocks, 2)
        busy, source = solution.mean(lambda level: level > 0), "a quasi-birth-death process"
        return [
            Prediction("mean_sojourn", solution.mean_level / p.arrival_rate, source),
            Prediction("mean_service", busy / p.arrival_rate, source),
            Prediction("utilisation", busy, source),
        ]

    def _metrics(self, sums: np.ndarray) -> dict[str, float]:
        totals = _Totals(sums, self.constants)
        per_job = _Totals(sums / totals.jobs, self.constants)
        tails = above("service", self.thresholds) + above("sojourn", self.thresholds)
        return {
            "mean_sojourn": per_job.sojourn,
            "mean_service": per_job.service,
            "service_moment_2": per_job.squares,
            **dict(zip(tails, [*per_job.service_above, *per_job.sojourn_above], strict=True)),
            "negative_service": per_job.negative,
            "utilisation": totals.service / totals.time,
            "work_rate": totals.work / totals.time,
        }

    @property
    def _relaxation(self) -> float:
        """In jobs: the backlog's variance per unit time over the square of its drift."""
        p, chain = self.constants, self._background
        square = self.sizes.moment(2)
        if not math.isfinite(square):
            square = self.sizes.partial_moment(2, self.sizes.quantile(0.999))
        variance = (
            p.arrival_rate * square
            + chain.stationary @ (p.volatility**2 / p.pace**3)
            + chain.variance_rate(1 / p.pace)
        )
        return p.arrival_rate * variance / (p.mean_speed - self._work_rate) ** 2

    def _start(self, rng: np.ndarray) -> np.ndarray:
        s = _State.zeros()
        s.background, s.work = self._background.draw(rng), -1.0
        rate = self.constants.leaving[s.background]
        s.until = exponential(rng, EVENTS) / rate if rate else math.inf
        return s.flat

    @property
    def min_jobs(self) -> float:
        return get_min_jobs(self._relaxation)

    def simulate(self, jobs: int, seed: int) -> dict[str, Estimate]:
        found = replicate(
            _advance,
            self._start,
            self.constants,
            self._metrics,
            totals_layout=_Totals,
            jobs=jobs,
            seed=seed,
            relaxation=self._relaxation,
        )
        # Without the moments that the central limit theorem needs, there is no interval.
        unsure = [] if math.isfinite(self.sizes.moment(4)) else ["mean_sojourn", "service_moment_2"]
        if not math.isfinite(self.sizes.moment(2)):
            del found["mean_sojourn"], found["service_moment_2"]
            independent = above("service", self.thresholds) if self._states_alike else []
            unsure = [name for name in found if name not in independent]
        return found | {name: Estimate(found[name].value, math.inf) for name in unsure}


def _service_tail(sizes: Distribution, pace: float, volatility: float, time: float) -> float:
    """P(pace W + volatility sqrt(W) Z > time), for a size W and a standard normal Z."""
    from scipy.integrate import quad
    from scipy.special import ndtr

    if volatility == 0:
        return float(1 - sizes.cdf(time / pace))
    if isinstance(sizes, Deterministic | Empirical):
        atoms = np.asarray(sizes.samples if isinstance(sizes, Empirical) else [sizes.mean])
        work = atoms[atoms > 0]
        return float(ndtr((pace * work - time) / (volatility * np.sqrt(work))).sum() / len(atoms))

    def given(z: float) -> float:
        root = (math.sqrt((volatility * z) ** 2 + 4 * pace * time) - volatility * z) / (2 * pace)
        return (1 - sizes.cdf(root * root)) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    return quad(given, -9, 9, points=[0], epsabs=1e-10, limit=200)[0]


@compiled
def _share_until(level: float, end: float, variance: float, rng: np.ndarray) -> float:
    """The share of its length at which a Brownian bridge from 0 to `end` first reaches `level`.

    Given that it does, the share is Y / (1 + Y) for an inverse Gaussian Y, which is drawn here as
    1 / Y by Michael, Schucany and Haas's transformation.
    """
    if level <= 0.0:
        return 0.0
    ratio = abs(level - end) / level
    spread = variance * normal(rng, CLOCKS) ** 2 / (2.0 * level * level)
    inverse = ratio + spread + math.sqrt(spread * (spread + 2.0 * ratio))
    if uniform(rng, CLOCKS) * (inverse + ratio) > inverse:
        inverse = ratio * ratio / inverse
    return 1.0 / (1.0 + inverse)


@compiled
def _advance(
    flat: np.ndarray, p: Constants, rng: np.ndarray, sums: np.ndarray, jobs: float
) -> None:
    """Lindley's recursion, one stretch between switches at a time."""
    s, totals = _State(flat), _Totals(sums, p)
    state, until, wait, work, service = s.background, s.until, s.wait, s.work, s.service
    for _ in range(EVENTS_PER_CALL):
        if totals.jobs >= jobs:
            break
        if work < 0.0:
            gap = exponential(rng, ARRIVALS) / p.arrival_rate
            totals.time += gap
            wait += service - gap
            work, service = max(draw(p.sizes, rng, SIZES), 0.0), 0.0
        if wait < 0.0 and until > -wait:
            until += wait
            wait = 0.0
        if wait < 0.0:
            wait += until
        else:
            pace, variance = p.pace[state], p.volatility[state] ** 2 * work
            end = pace * work + math.sqrt(variance) * normal(rng, CLOCKS)
            # A path that ends below the switch may still have touched it on the way.
            if end < until and 2.0 * until * (until - end) >= variance * exponential(rng, CLOCKS):
                until -= end
                service += end
                work = -1.0
                totals.jobs += 1
                totals.work += end / pace
                totals.sojourn += wait + service
                totals.service += service
                totals.squares += service * service
                totals.negative += service < 0.0
                count_above(service, p.thresholds, totals.service_above)
                count_above(wait + service, p.thresholds, totals.sojourn_above)
                continue
            work *= 1.0 - _share_until(until, end, variance, rng)
            service += until
            totals.work += until / pace
        # A lone state has no switch, so only an overflow could bring it here.
        state = max(weighted(rng, EVENTS, p.moves[state]), 0)
        until = exponential(rng, EVENTS) / p.leaving[state]
    s.background, s.until, s.wait, s.work, s.service = state, until, wait, work, service

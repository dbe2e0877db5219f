"""The arrival process of a trace: a cycle, the trace's own shape, or a steady rate."""

import math
from typing import Literal, NamedTuple

import numpy as np

from qgym.workload.arrivals import MOST_LEVELS, Arrivals, BatchArrivals, Periodic, Renewal
from qgym.workload.fitting.cycles import SLOTS, Grid, drifts, find_cycle, grid_for
from qgym.workload.fitting.sizes import cell_means, rounded
from qgym.workload.fitting.steady import fit_steady
from qgym.workload.traces import Trace

_SHAPE_SLOTS = [2**k for k in range(1, 12)]
_JOBS_PER_SLOT, _SLOTS_OF_ANY_TRACE = 5, 64
# The penalty for each mean size that is fitted. Akaike's 2 would too often follow noise.
_SIZE_PENALTY = 3.0
_FEWEST_DAYS = 3


class Fitted(NamedTuple):
    """`pattern` is "cycle", "shape" or "steady". `failure` says how a numerical fit has failed."""

    arrivals: Arrivals
    rate: float
    pattern: str
    failure: str | None


def fit_arrivals(trace: Trace, period: float | Literal["auto", "trace", "none"]) -> Fitted:
    """The counts and the sizes alone decide. No queue is simulated."""
    # Drawn sizes say nothing of the log.
    sizes = np.ones(len(trace.times)) if trace.drawn_from else trace.sizes / trace.mean_size
    work, spread = np.append(0.0, sizes.cumsum()), float(sizes.var())
    if not isinstance(period, str):
        return _cycle(trace, grid_for(trace, period), work, spread)
    if period == "auto" and (grid := find_cycle(trace)):
        return _cycle(trace, grid, work, spread)
    if period == "trace" or (period == "auto" and drifts(trace.times, work)):
        return _shape(trace, work, spread)
    arrivals, failure = fit_steady(trace.times)
    if failure and period == "auto" and not (shape := _shape(trace, work, spread)).failure:
        return shape
    return Fitted(arrivals, trace.rate, "steady", failure)


def _real_share(variance: float, chance: float) -> float:
    """By what to scale deviations, so that chance, which the model adds, is not counted twice."""
    return math.sqrt(1 - chance / variance) if variance > chance else 0.0


def _less_chance(counts: np.ndarray, noise: float) -> np.ndarray:
    """Halve the trace again and again, and scale the differences between the halves at each step.

    The model's counts then vary as much as the trace's at every scale. A job adds `noise` to the
    variance of a count.
    """
    rates = counts.sum(keepdims=True).astype(float)
    while len(rates) < len(counts):
        first, second = counts.reshape(len(rates), 2, -1).sum(axis=2).T
        share = _real_share(((first - second) ** 2).sum(), noise * counts.sum())
        tilt = share * (first - second) / np.maximum(first + second, 1)
        rates = (rates * [1 + tilt, 1 - tilt] / 2).T.ravel()
    return rates


def _folded(trace: Trace, grid: Grid, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The jobs and the work in each slot, summed over the cycles."""
    places = np.searchsorted(trace.times, grid.edges(trace))
    jobs, done = (np.diff(x).reshape(-1, grid.slots).sum(axis=0) for x in (places, work[places]))
    return jobs, done


def _with_sizes(
    trace: Trace, grid: Grid, rates: np.ndarray, choices: list[int], work: np.ndarray, spread: float
) -> np.ndarray:
    """The rates times the mean size at each time, so that the model has the peaks of the work."""
    best, means = 0.0, np.ones(1)
    for slots in choices if spread > 1e-12 else ():
        jobs, done = _folded(trace, grid._replace(slots=slots), work)
        ratios = np.where(jobs > 0, done / np.maximum(jobs, 1), 1.0)
        seen, chance = jobs @ (ratios - 1) ** 2 / spread, int(np.count_nonzero(jobs))
        if (gain := seen - _SIZE_PENALTY * chance) > best:
            best, means = gain, 1 + (ratios - 1) * _real_share(seen, chance)
    slots = max(len(rates), len(means))
    return rates.repeat(slots // len(rates)) * means.repeat(slots // len(means))


def _noise_of(within: Arrivals) -> float:
    """The variance of a count over its mean, apart from any bursts."""
    if isinstance(within, BatchArrivals):
        return 2 * within.size - 1
    return within.gaps.variability() if isinstance(within, Renewal) else 1.0


def _shape(trace: Trace, work: np.ndarray, spread: float) -> Fitted:
    """The whole trace as one period, in the slots that Shimazaki and Shinomoto's rule picks."""
    times, gaps = trace.times, np.diff(trace.times)
    # A log is cut at an arbitrary time, which falls into a gap in proportion to its length.
    period = float(f"{times[-1] * (1 + 1e-7) + gaps @ gaps / times[-1]:.8g}")
    # Jobs that arrive together make the counts noisier than Poisson's.
    batches = np.diff(np.flatnonzero(np.append(True, gaps > 0)), append=len(times))
    noise = batches @ batches / len(times)
    most = max(len(times) / _JOBS_PER_SLOT, _SLOTS_OF_ANY_TRACE)
    choices = [slots for slots in _SHAPE_SLOTS if slots <= most]
    counts = min(
        (_folded(trace, Grid(period, slots), work)[0] for slots in choices),
        key=lambda jobs: (2 * noise * jobs.mean() - jobs.var()) * len(jobs) ** 2,
    )
    grid = Grid(period, len(counts))
    within, failure = fit_steady(np.interp(times, grid.edges(trace), np.append(0, counts.cumsum())))
    rates = _less_chance(counts, _noise_of(within))
    profile = _with_sizes(trace, grid, rates, choices, work, spread)
    arrivals = Periodic(period=period, profile=rounded(profile / profile.mean()), within=within)
    return Fitted(arrivals, len(times) / period, "shape", failure)


def _cycle(trace: Trace, grid: Grid, work: np.ndarray, spread: float) -> Fitted:
    counts = grid.counts(trace)
    if not (np.isfinite(counts).any(axis=0).all() and np.nansum(counts)):
        raise ValueError("the trace has too few jobs for this period; try period=trace")
    rates = np.nanmean(counts, axis=0)
    start = grid.quietest(rates)
    profile = _with_sizes(trace, grid, rates, [n * grid.days for n in SLOTS], work, spread)
    profile *= rates.sum() / profile.sum()

    def expected(means: np.ndarray, times: np.ndarray) -> np.ndarray:
        edges = grid._replace(slots=len(means)).edges(trace)
        return np.interp(times, edges, np.append(0.0, np.resize(means, len(edges) - 1).cumsum()))

    day, span = grid.period / grid.days, trace.times[-1]
    cuts = np.arange(grid.origin + start, span, day)
    cuts = np.concatenate([[0.0], cuts[cuts > 0], [span]])
    places = np.append(np.searchsorted(trace.times, cuts[:-1]), len(trace.times))
    # What is left for `within` is what neither the profile nor a day's own total explains.
    within, failure = fit_steady(
        np.interp(expected(rates, trace.times), expected(rates, cuts), places)
    )
    whole = np.diff(cuts) > day / 2
    due, done = np.diff(expected(profile, cuts))[whole], np.diff(work[places])[whole]
    levels = _levels(done[due > 0], due[due > 0], spread + _noise_of(within))
    arrivals = Periodic(
        period=grid.period,
        profile=rounded(profile / profile.mean()),
        days=grid.days,
        day_start=start if levels else 0.0,
        levels=levels,
        within=within,
    )
    return Fitted(arrivals, float(rates.sum() / grid.period), "cycle", failure)


def _levels(done: np.ndarray, due: np.ndarray, noise: float) -> tuple[float, ...] | None:
    """Each day's work over its expected work, less the spread that chance gives the model anyway.

    `noise` is the variance that one job adds to a day's work.
    """
    if len(due) < _FEWEST_DAYS:
        return None
    levels = done / due * (due.sum() / done.sum())
    variance, chance = np.average((levels - 1) ** 2, weights=due), noise * len(due) / due.sum()
    if variance <= chance * (1 + 3 * math.sqrt(2 / len(due))):
        return None
    return rounded(cell_means(1 + (levels - 1) * _real_share(variance, chance), MOST_LEVELS, due))

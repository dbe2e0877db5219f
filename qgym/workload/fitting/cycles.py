"""Whether a trace's rate follows a cycle, or drifts."""

import math
from typing import NamedTuple

import numpy as np

from qgym.workload.traces import Trace

HOUR, DAY, WEEK = 3600.0, 86_400.0, 604_800.0
# The first Monday of 1970.
_MONDAY = 4 * DAY
# The slots in a day, or in another cycle. Each number divides the next.
SLOTS = (6, 12, 24, 48, 96, 288)
LEAST_CYCLES, _LEAST_FREE_CYCLES = 1.5, 4
_FEWEST_JOBS, _MOST_CELLS = 20, 2_000_000
# A period that the periodogram picked is the best of thousands, so it must pass a harder test.
_FALSE_CYCLES, _FALSE_FREE_CYCLES, _FALSE_DRIFTS = 1e-3, 1e-9, 1e-4
# Neighbouring slots may move together, so no more than these count as independent.
_INDEPENDENT_SLOTS = 8
_LONGER_MUST_GAIN = 1.05
_BINS, _PADDING = 2**15, 32
# Bursts alone make long windows vary a little more than short ones.
_DRIFT_MARGIN = 1.3


class Grid(NamedTuple):
    """Cycles cut into slots. One of the cycles begins at `origin`, on the trace's clock."""

    period: float
    slots: int
    origin: float = 0.0

    @property
    def days(self) -> int:
        return round(self.period / DAY) if self.period % DAY == 0 else 1

    def edges(self, trace: Trace) -> np.ndarray:
        cycles = math.floor((trace.times[-1] - self.origin) / self.period) + 1
        return self.origin + np.arange(cycles * self.slots + 1) * (self.period / self.slots)

    def counts(self, trace: Trace) -> np.ndarray:
        """The jobs in each cycle and slot. NaN marks a slot that the trace covers only in part."""
        edges = self.edges(trace)
        first, last = trace.intervals.edges[[0, -1]] if trace.intervals else trace.times[[0, -1]]
        slack = 0.01 * self.period / self.slots
        covered = (edges[:-1] >= first - slack) & (edges[1:] <= last + slack)
        counts = np.where(covered, np.diff(np.searchsorted(trace.times, edges)), np.nan)
        return counts.reshape(-1, self.slots)

    def quietest(self, profile: np.ndarray) -> float:
        """The time of day around which the fewest jobs arrive."""
        day = profile.reshape(self.days, -1).sum(axis=0)
        reach = max(len(day) // 8, 1)
        around = sum(np.roll(day, shift) for shift in range(1 - reach, reach + 1))
        return int(np.argmin(around)) * self.period / self.slots


class _Score(NamedTuple):
    """`gain` is the share of the squared mean rate by which a profile predicts a new cycle better
    than a constant does. `chance` is that of such a profile without any cycle."""

    grid: Grid
    gain: float
    chance: float


def _score(trace: Trace, grid: Grid) -> _Score:
    from scipy.special import fdtrc

    counts = grid.counts(trace)
    seen = np.isfinite(counts).sum(axis=0)
    if not seen.all() or (seen == 1).all() or not np.nansum(counts):
        return _Score(grid, -math.inf, 1.0)
    means = np.nanmean(counts, axis=0)
    noise = np.nansum((counts - means) ** 2) / (seen - 1).sum() * np.mean(1 / seen)
    free = min(grid.slots, _INDEPENDENT_SLOTS) - 1
    chance = fdtrc(free, free * (seen.mean() - 1), means.var(ddof=1) / max(noise, 1e-300))
    return _Score(grid, float((means.var() - 2 * noise) / means.mean() ** 2), float(chance))


def _scored(trace: Trace, period: float) -> _Score:
    """The slots that predict best, and the least chance at any number of slots."""
    origin = 0.0
    if trace.start is not None and (period % DAY == 0 or DAY % period == 0):
        origin = -((trace.start - _MONDAY) % period)
    days, cycles = Grid(period, 1).days, trace.times[-1] / period
    sizes = [n * days for n in SLOTS if n == SLOTS[0] or n * days * cycles <= _MOST_CELLS]
    scores = [_score(trace, Grid(period, slots, origin)) for slots in sizes]
    best = max(scores, key=lambda score: score.gain)
    return best._replace(chance=min(score.chance for score in scores))


def grid_for(trace: Trace, period: float) -> Grid:
    """The slots for a period that the user has chosen."""
    cycles = trace.times[-1] / period
    if not LEAST_CYCLES <= cycles <= _MOST_CELLS / SLOTS[0]:
        raise ValueError(
            f"the trace must span {LEAST_CYCLES} to {_MOST_CELLS // SLOTS[0]:,} periods, and it "
            f"spans {cycles:.3g}; period=trace keeps the shape of the whole trace"
        )
    return _scored(trace, period).grid


def _strongest_period(trace: Trace) -> float:
    """The periodogram's peak."""
    span = float(trace.times[-1])
    counts = np.diff(np.searchsorted(trace.times, np.linspace(0, span, _BINS + 1)))
    power = np.abs(np.fft.rfft(counts - counts.mean(), _BINS * _PADDING))
    lowest = _LEAST_FREE_CYCLES * _PADDING
    return span * _PADDING / (lowest + int(power[lowest:].argmax()))


def find_cycle(trace: Trace) -> Grid | None:
    """The shortest cycle that no longer one improves on, if the trace shows any."""
    span = float(trace.times[-1])
    shortest = _FEWEST_JOBS * span / int(np.count_nonzero(np.diff(trace.times)))
    shortest = max(shortest, span * SLOTS[0] / _MOST_CELLS)
    calendar = [p for p in (HOUR, DAY, WEEK) if p * LEAST_CYCLES <= span]
    periods = dict.fromkeys(calendar, _FALSE_CYCLES)
    # The peak may be an overtone of the cycle.
    for period in _strongest_period(trace) * np.arange(1, 9):
        known = any(abs(period / p - 1) < 0.25 * p / span + 1e-3 for p in calendar)
        if period * _LEAST_FREE_CYCLES <= span and not known:
            periods[float(f"{period:.8g}")] = _FALSE_FREE_CYCLES
    best = None
    for period in sorted(p for p in periods if p >= shortest):
        score = _scored(trace, period)
        least = _LONGER_MUST_GAIN * best.gain if best else 0.0
        if score.chance < periods[period] and score.gain > least:
            best = score
    return best.grid if best else None


def drifts(times: np.ndarray, work: np.ndarray) -> bool:
    """Whether jobs or work vary more over long windows than their short windows explain.

    `work` is the running total of the sizes, from 0.
    """
    from scipy.special import fdtri

    parts = 10
    for blocks in (10, 20, 40) if len(times) >= _FEWEST_JOBS else ():
        starts = np.searchsorted(times, np.linspace(0, times[-1], blocks * parts, endpoint=False))
        places = np.append(starts, len(times))
        critical = _DRIFT_MARGIN * fdtri(blocks - 1, blocks * (parts - 1), 1 - _FALSE_DRIFTS)
        for running in (places, work[places]):
            cells = np.diff(running).reshape(blocks, parts)
            between, within = parts * cells.mean(axis=1).var(ddof=1), cells.var(axis=1, ddof=1)
            if between > critical * within.mean() + 1e-12 * cells.mean() ** 2:
                return True
    return False

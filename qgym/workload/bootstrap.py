"""The block bootstrap: other traces that the same source might have logged."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qgym.base.settings import Natural
from qgym.workload.distributions import Distribution
from qgym.workload.fitting.cycles import find_cycle
from qgym.workload.traces import Trace, TraceFile

_BLOCKS, _FEWEST_BLOCKS, _MOST_BLOCKS = 20, 4, 100_000
_FEWEST_CYCLES = 3
_DAY = 86_400


class Blocks(NamedTuple):
    """Where a trace is cut. With a `period`, a block is replaced by its like in another cycle."""

    edges: np.ndarray
    length: float
    period: float | None

    @property
    def choices(self) -> float:
        """How many different stretches can take a block's place."""
        return float(self.edges[-1] / (self.period or self.length))


@lru_cache(maxsize=1)
def blocks_of(file: TraceFile, sizes: Distribution | None) -> Blocks:
    """Days, or other cycles, cut where they are quietest; without a cycle, twenty equal blocks."""
    trace = file.load(sizes)
    span, grid = float(trace.times[-1]), find_cycle(trace)
    period, length, first = None, span / _BLOCKS, 0.0
    if grid is not None:
        day = grid.period / grid.days
        # With few weeks, any day may stand in for another. That errs towards a wide interval.
        period = next((p for p in (grid.period, day) if span >= _FEWEST_CYCLES * p), None)
        if period:
            length = day * math.ceil(span / day / _MOST_BLOCKS)
            first = grid.origin + grid.quietest(np.nanmean(grid.counts(trace), axis=0))
    if file.bootstrap is not True:
        length = float(file.bootstrap)
        if not span / _MOST_BLOCKS <= length <= span / _FEWEST_BLOCKS:
            raise ValueError(
                f"trace.bootstrap must be true, or a block's length in seconds: between "
                f"{span / _MOST_BLOCKS:.3g} and {span / _FEWEST_BLOCKS:.3g} for this trace"
            )
        period = period if period and span - length >= (_FEWEST_CYCLES - 1) * period else None
    cuts = np.arange(first % length, span * (1 - 1e-9), length)
    return Blocks(np.concatenate([[0.0], cuts[cuts > 0], [span]]), length, period)


@dataclass(frozen=True, eq=False)
class _Resample(Trace):
    """It claims its source's rate and mean size, so that a given load stretches both alike."""

    source_rate: float = field(kw_only=True)
    source_size: float = field(kw_only=True)
    # When its first job arrives, on the source's clock.
    offset: float = field(kw_only=True)

    @property
    def rate(self) -> float:
        return self.source_rate

    @property
    def mean_size(self) -> float:  # type: ignore[override]
        return self.source_size


def resample(trace: Trace, blocks: Blocks, draws: np.random.Generator) -> _Resample:
    """Each block is replaced by a stretch of the same length, with its jobs' sizes and groups."""
    starts, ends, span = blocks.edges[:-1], blocks.edges[1:], blocks.edges[-1]
    if period := blocks.period:
        lowest, highest = -(starts // period).astype(int), ((span - ends) // period).astype(int)

        def has_jobs(shifts: Any) -> np.ndarray:
            return (
                np.diff(np.searchsorted(trace.times, [starts + shifts, ends + shifts]).T)[:, 0] > 0
            )

        # A closed day stays closed and an open one open, since a roster depends on that.
        shifts, pending = np.zeros(len(starts)), np.ones(len(starts), bool)
        while pending.any():
            shifts[pending] = period * draws.integers(lowest[pending], highest[pending] + 1)
            pending = (has_jobs(shifts) != has_jobs(0.0)) & (blocks.length >= _DAY)
    else:
        # The trace is read as a circle, so that its two ends are drawn as often as the rest.
        shifts = draws.random(len(starts)) * span - starts
    rows, times = [], []
    for start, end, shift in zip(starts, ends, shifts, strict=True):
        for moved in (shift,) if period else (shift, shift - span):
            first, last = np.searchsorted(trace.times, [start + moved, end + moved])
            rows.append(np.arange(first, last))
            times.append(trace.times[first:last] - moved)
    taken = np.concatenate(rows)
    if len(taken) < 2:
        return resample(trace, blocks, draws)
    # Rounding must not put a block's first job before the last one of the block before.
    arrivals = np.maximum.accumulate(np.concatenate(times))
    values = {each.name: getattr(trace, each.name) for each in fields(Trace)}
    values |= trace.select_job_fields(taken)
    values |= {"times": arrivals - arrivals[0], "start": None, "intervals": None}
    values["reading"] = replace(trace.reading, drawn=False)
    source: dict[str, Any] = {"source_rate": trace.rate, "source_size": trace.mean_size}
    return _Resample(**values, **source, offset=float(arrivals[0]))


class ResampledFile(TraceFile):
    """A trace file that loads as one of its resamples."""

    draw: Natural = 0

    # A dataclass would put its own in their place, which miss an edit of the file.
    __eq__, __hash__ = TraceFile.__eq__, TraceFile.__hash__

    def load(self, sizes: Distribution | None = None) -> Trace:
        return _drawn(self, sizes)[0]

    def source(self, sizes: Distribution | None) -> tuple[TraceFile, float]:
        """The file that was resampled, and when the resample begins on that file's clock."""
        trace, file = _drawn(self, sizes)
        return file, trace.offset


@lru_cache(maxsize=1)
def _drawn(file: ResampledFile, sizes: Distribution | None) -> tuple[_Resample, TraceFile]:
    source = TraceFile(**{key: value for key, value in file.values().items() if key != "draw"})
    drawn = source.replace(seed=file.draw) if source.load(sizes).reading.drawn else source
    draws = np.random.default_rng([file.draw, 1])
    return resample(drawn.load(sizes), blocks_of(source, sizes), draws), drawn

"""Counts that are too many to hold as jobs. A simulation draws each arrival when it is due."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qgym.base import limits
from qgym.base.compiler import compiled
from qgym.base.streams import ARRIVALS, exponential
from qgym.workload.arrivals import Arrivals, next_gap
from qgym.workload.traces.trace import Intervals, Trace

# Above this many jobs, counts are streamed. Held in memory, they would take about 1 GB.
MAX_EXPANDED_JOBS = 20_000_000
MAX_STREAMED_JOBS = 10**10
# The kind of an arrival code that holds counts. The kinds of `Arrivals.code` are not negative.
_COUNTS = -1
# The code's header. Each interval's first job index follows, and then the edges in ticks.
_EDGE_COUNT, _TICK, _HEADER = range(1, 4)
# A phase is stored in a float, which holds whole numbers exactly up to 2^53.
_TICKS_PER_TRACE = 2.0**52


@compiled(inline=False)
def _draw_counted_gap(
    code: np.ndarray, job: int, previous: int, rng: np.ndarray
) -> tuple[float, int]:
    """The next order statistic of an interval's uniform arrivals, after the tick `previous`."""
    edge_count = int(code[_EDGE_COUNT])
    low, high = _HEADER, _HEADER + edge_count - 1
    if job >= code[high]:
        return np.inf, previous
    while high - low > 1:
        middle = (low + high) >> 1
        if code[middle] <= job:
            low = middle
        else:
            high = middle
    start, end = max(float(previous), code[low + edge_count]), code[high + edge_count]
    # The minimum of n uniforms is 1 - U^(1/n).
    share = -math.expm1(-exponential(rng, ARRIVALS) / (code[high] - job))
    tick = int(start + (end - start) * share + 0.5)
    return (tick - previous) * code[_TICK], tick


@compiled
def draw_arrival_gap(code: np.ndarray, job: int, phase: int, rng: np.ndarray) -> tuple[float, int]:
    """`next_gap`, also for the code of a `StreamedTrace`. `job` counts the earlier arrivals."""
    if code[0] == _COUNTS:
        return _draw_counted_gap(code, job, phase, rng)
    return next_gap(code, phase, rng)


@dataclass(frozen=True, eq=False)
class StreamedTrace(Trace):
    """A trace that holds only its intervals. Time 0 is the start of the first one with jobs.

    Reading `times` or `sizes` calls `expand`, and is refused above `MAX_TRACE_ROWS` jobs.
    """

    times: np.ndarray = field(init=False, repr=False)
    sizes: np.ndarray = field(init=False, repr=False)
    intervals: Intervals = field(kw_only=True)
    expand: Callable[[], Trace] = field(kw_only=True)
    is_streamed = True

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ("times", "sizes"):
            raise AttributeError(name)
        if self.job_count > limits.MAX_TRACE_ROWS:
            raise limits.TooLargeError(
                f"this needs every job in memory, which is limited to {limits.MAX_TRACE_ROWS:,} "
                f"jobs, and the counts add up to {self.job_count:,}; keep fewer with trace.where"
            )
        return getattr(self._expanded, name)

    @cached_property
    def _expanded(self) -> Trace:
        return self.expand()

    @cached_property
    def _first_jobs(self) -> np.ndarray:
        """The number of jobs before each edge."""
        return np.append(0, self.intervals.counts.cumsum())

    @property
    def job_count(self) -> int:
        return int(self._first_jobs[-1])

    @property
    def span(self) -> float:
        return float(self.intervals.edges[np.flatnonzero(self.intervals.counts)[-1] + 1])

    def count_jobs_before(self, times: Any) -> Any:
        return np.interp(times, self.intervals.edges, self._first_jobs)

    def get_arrival_time(self, job: Any) -> Any:
        return np.interp(job, self._first_jobs, self.intervals.edges)

    def build_arrival_code(self, stretch: float) -> np.ndarray:
        """The code for `draw_arrival_gap`, with times multiplied by `stretch`."""
        edges = self.intervals.edges
        tick = edges[-1] / _TICKS_PER_TRACE
        header = [_COUNTS, len(edges), tick * stretch]
        return np.concatenate([header, self._first_jobs, np.rint(edges / tick)])

    def sample_jobs(self, stride: int, count: int) -> Trace:
        """Every `stride`-th job at about its expected time, with the work of `stride` mean jobs."""
        times = self.get_arrival_time(np.arange(count) * stride + 0.5)
        return Trace(times, np.full(count, stride * self.mean_size), start=self.start)

    def part(self, kept: slice) -> Self:
        """An interval in which the part begins or ends is cut in proportion to its jobs."""
        first, last, _ = kept.indices(self.job_count)
        counts = np.diff(self._first_jobs.clip(first, last))
        low, high = np.flatnonzero(counts)[[0, -1]]
        start, end = self.get_arrival_time([first, last])
        edges = self.intervals.edges[low : high + 2].clip(start, end) - start
        return replace(
            self,
            intervals=Intervals(
                edges, counts[low : high + 1], self.intervals.observed[low : high + 1]
            ),
            start=None if self.start is None else self.start + float(start),
            expand=lambda: self.expand().part(kept),
        )


def pack_job_source(
    trace: Trace | None, arrivals: Arrivals, rate: float, size_code: np.ndarray
) -> dict[str, np.ndarray]:
    """The constants from which a kernel gets its jobs, at `rate` jobs per unit time.

    A kernel replays `trace_times` and `trace_sizes`. If they are empty, it draws from `arrivals`
    with `draw_arrival_gap`, and from `sizes`.
    """
    arrival_code, times, sizes = arrivals.code(rate), np.zeros(0), np.zeros(0)
    if isinstance(trace, StreamedTrace):
        arrival_code = trace.build_arrival_code(trace.rate / rate)
        size_code = trace.size_distribution.code
    elif trace is not None:
        times, sizes = trace.times, trace.sizes
    codes = {"arrivals": arrival_code.astype(float), "sizes": size_code.astype(float)}
    return codes | {"trace_times": times, "trace_sizes": sizes}

"""Where the windows of a trace or of a cycle of arrivals lie, and the runs that cover them."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple, Protocol

import numpy as np

from qgym.api.breakdown import choose_step, make_edges
from qgym.engine.policy import Policy
from qgym.engine.simulate import simulated_policy
from qgym.engine.system import System
from qgym.engine.windows import Segments, get_start_phase
from qgym.workload import Periodic
from qgym.workload.rounding import JitteredFile
from qgym.workload.traces import Replay, Trace, replay_of

# Each window has its own totals, which take 45 kB where they hold a histogram.
MAX_WINDOWS = 12_000
# Traffic that lasts under a day is cut into at most this many windows by default.
_DEFAULT_WINDOW_COUNT = 24
# A run on periodic arrivals scores about this many jobs or more, in whole cycles.
_MIN_SCORED_JOBS, _WARMUP_SHARE, _MAX_SEGMENTS = 60_000, 0.2, 1_000_000
_DAY = 86_400


class WindowRun(NamedTuple):
    """The input of one run. On a trace in memory, `first_jobs` has each edge's job index."""

    system: System
    segments: Segments
    first_jobs: np.ndarray | None = None


class WindowGrid(Protocol):
    """`edges` are in seconds since the first job or the start of the cycle.

    `job_count` is the length of one run, and `is_random` says whether the traffic depends on the
    run's seed.
    """

    edges: np.ndarray
    job_count: float
    is_random: bool

    def make_run(self, seed: int) -> WindowRun: ...

    def describe_window(self, index: int) -> str: ...


def make_grid(policy: Policy, window: float, replication_jobs: float, jitter: bool) -> WindowGrid:
    """The windows of the policy's traffic.

    A run on periodic arrivals scores at least `replication_jobs`. With `jitter`, each run on a
    trace draws the arrivals within the rounding of their timestamps.
    """
    system = simulated_policy(policy).system
    if (replay := replay_of(system)) is None:
        return _CycleGrid(policy, window, replication_jobs)
    return _TraceGrid(system, replay, window, jitter)


def get_traffic_duration(system: System) -> float | None:
    """The seconds that the trace or one cycle lasts; None for traffic that has neither."""
    if (replay := replay_of(system)) is not None:
        return _get_span(system, replay.trace) or 1.0
    if isinstance(arrivals := getattr(system, "arrivals", None), Periodic):
        return None if system.finite else arrivals.period / _get_second(system)
    # A network's schedule repeats if its last period ends.
    period = float(getattr(system.constants, "period_ends", [math.inf])[-1])
    return period if period < math.inf else None


def choose_default_window(duration: float) -> float:
    """An hour for a day to 45 days, and otherwise a round length."""
    return choose_step(duration, _DEFAULT_WINDOW_COUNT)


def _get_second(system: System) -> float:
    return float(getattr(system, "second", 1.0))


def _count_jobs(system: System, trace: Trace) -> int:
    return int(min(trace.job_count, getattr(system, "episode_jobs", None) or math.inf))


def _get_span(system: System, trace: Trace) -> float:
    job_count = _count_jobs(system, trace)
    is_whole = job_count == trace.job_count
    return trace.span if is_whole else float(trace.get_arrival_time(job_count - 1))


def _get_origin(trace: Trace) -> float:
    """The time of the first job, on a clock that is the same for every draw of the trace."""
    if trace.start is not None:
        return trace.start
    return -float(trace.intervals.edges[0]) if trace.intervals else 0.0


class _TraceGrid:
    """Windows follow the log's own clock, as the steps of `over_time` do."""

    def __init__(self, system: System, replay: Replay, window: float, jitter: bool) -> None:
        trace = replay.trace
        self._system, self._origin, self._jitter = system, _get_origin(trace), jitter
        self.edges = make_edges(_get_span(system, trace), window, self._origin)
        self.job_count: float = _count_jobs(system, trace)
        self.is_random = trace.reading.drawn
        self._is_dated = trace.start is not None and abs(trace.start) + self.edges[-1] < 1e10

    def make_run(self, seed: int) -> WindowRun:
        system = self._system
        if self.is_random or self._jitter:
            file = system.values()["trace"]
            draw = int(np.random.SeedSequence([file.seed, seed]).generate_state(1)[0])
            if self._jitter:
                system = system.replace(trace=JitteredFile(**{**file.values(), "draw": draw}))
            else:
                system = system.replace(trace=file.replace(seed=draw))
        replay = replay_of(system)
        assert replay is not None
        trace = replay.trace
        inner_edges = np.maximum(self.edges[1:-1] + (self._origin - _get_origin(trace)), 0.0)
        ends = np.append(inner_edges * replay.stretch, np.inf)
        segments = Segments(ends, np.arange(len(ends)))
        if trace.is_streamed or not hasattr(system.constants, "job_log"):
            return WindowRun(system, segments)
        job_count = _count_jobs(system, trace)
        first_jobs = np.concatenate([[0], trace.count_jobs_before(inner_edges), [job_count]])
        return WindowRun(system, segments, np.minimum(first_jobs, job_count))

    def describe_window(self, index: int) -> str:
        start = float(self.edges[index])
        if not self._is_dated:
            return f"from {start:.6g} s after the first job"
        date = datetime(1970, 1, 1) + timedelta(seconds=round(self._origin + start))
        return f"from {date:%Y-%m-%d %H:%M:%S}"


class _CycleGrid:
    """Windows divide the cycle. A run adds each cycle's totals to the same windows."""

    is_random = True

    def __init__(self, policy: Policy, window: float, replication_jobs: float) -> None:
        system, scales = simulated_policy(policy).system, policy.time_scales
        duration, cycle = get_traffic_duration(system), scales.cycle
        assert duration is not None and cycle is not None
        self._system, self.edges = system, make_edges(duration, window, 0.0)
        scored_jobs = max(replication_jobs, _MIN_SCORED_JOBS)
        warmup_jobs = max(_WARMUP_SHARE * scored_jobs, scales.min_warmup)
        self._warmup_cycles = max(cycle.warmup, math.ceil(warmup_jobs / cycle.jobs))
        preferred = min(round(scored_jobs / cycle.jobs), _MAX_SEGMENTS // len(self.edges))
        self._scored_cycles = max(cycle.least, preferred)
        self.job_count: float = (self._warmup_cycles + self._scored_cycles) * cycle.jobs

    def make_run(self, seed: int) -> WindowRun:
        edges = self.edges * _get_second(self._system)
        window_count, period = len(edges) - 1, edges[-1]
        # The first edge after the warm-up, and then every edge of the scored cycles.
        phase = get_start_phase(self._system, seed) % period
        numbers = np.searchsorted(edges, phase) + np.arange(self._scored_cycles * window_count + 1)
        cycles, indices = np.divmod(numbers, window_count)
        ends = (self._warmup_cycles + cycles) * period + edges[indices] - phase
        # The warm-up is counted in one extra window.
        return WindowRun(self._system, Segments(ends, np.append(window_count, indices[:-1])))

    def describe_window(self, index: int) -> str:
        start = float(self.edges[index])
        if self.edges[-1] % _DAY:
            return f"from {start:.6g} s into the cycle"
        days, seconds = divmod(round(start), _DAY)
        day = f" on day {days + 1}" if self.edges[-1] > _DAY else ""
        return f"from {datetime.min + timedelta(seconds=seconds):%H:%M:%S}{day}"

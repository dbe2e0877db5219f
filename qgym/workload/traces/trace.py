"""The jobs of a log, once it has been read."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from qgym.workload.distributions import Distribution, Empirical
from qgym.workload.service_times.model import ServiceModel

# The fields of a `Trace` that have one entry for each job, besides `times`.
PER_JOB_FIELDS = ("sizes", "estimates", "groups", "server_codes", "waits", "response_times")


@dataclass
class Reading:
    """How a log was read. The readers fill it in as they go.

    Attributes:
        files: The files, in the order of reading.
        format: The program or the standard that they follow.
        columns: The names of the columns in each role.
        guessed: The roles whose columns the user did not name.
        units: The unit that each role's column was written in, where it has one.
        skipped: The jobs that could not be used, by reason.
        excluded: The rows that are no jobs, or not requested, by reason.
        remarks: What was assumed.
        warnings: What may be wrong, each with its remedy.
        tick: The step of the log's clock, in seconds.
        tied: The share of jobs that have the same time as the one before, unless spread.
        drawn: Whether times or sizes are drawn, so that another seed gives other jobs.
        spread: Whether jobs with one time have been spread over the clock's tick.
    """

    files: list[str] = field(default_factory=list)
    format: str = "table"
    columns: dict[str, list[str]] = field(default_factory=dict)
    guessed: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)
    excluded: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tick: float = 0.0
    tied: float = 0.0
    drawn: bool = False
    spread: bool = False

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    @property
    def left_out(self) -> str:
        """The rows that were skipped or excluded, in words."""
        tallies = {"skipped": +self.skipped, "left out": +self.excluded}
        return "; ".join(
            f"{verb} {tally.total():,} row{'s' * (tally.total() > 1)} "
            f"({', '.join(f'{reason}: {n:,}' for reason, n in tally.items())})"
            for verb, tally in tallies.items()
            if tally
        )


@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals of a log of counts, in order and without holes.

    Attributes:
        edges: One more than there are intervals, on the clock of `Trace.times`. The first job
            arrives at 0, so the first edge is not positive.
        counts: The jobs that arrive in each interval.
        observed: False where the log has no count, as on a night without rows.
    """

    edges: np.ndarray
    counts: np.ndarray
    observed: np.ndarray

    def part(self, times: np.ndarray) -> Self:
        """The intervals that hold these consecutive jobs, with the first job at time 0."""
        indices = np.searchsorted(self.edges[1:-1], times, side="right")
        first, last = indices[0], indices[-1]
        return replace(
            self,
            edges=self.edges[first : last + 2] - times[0],
            counts=np.bincount(indices - first),
            observed=self.observed[first : last + 1],
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """Jobs in order of arrival.

    Attributes:
        times: Seconds since the first job.
        sizes: The work that each job brings.
        skipped: The jobs that could not be used, such as those without a time or a size.
        estimates: Each job's predicted size, in the unit of `sizes`, from `trace.estimate`.
        groups: Each job's index in `labels`, from `trace.group`.
        labels: The values of the group column, sorted.
        start: When the first job arrived, in seconds since 1970 on the log's own clock, so that
            `(start + times) % 86400` is the local time of day. None if the log has no dates.
        intervals: For a log of counts, its intervals. The times within them are drawn.
        drawn_from: The distribution that the sizes were drawn from, if the log has none.
        reading: How the log was read.
        size_kind: "response" if `sizes` include queueing, as logged latencies do.
        server_codes: Each job's back end as an index into `server_labels`, or -1 if unknown.
        server_labels: The back ends' names, sorted.
        waits: Each job's logged queueing time in the unit of `sizes`, or NaN if unknown.
        response_times: The logged response times, once `sizes` hold service times in their place.
        clock_resolution: The step of the log's timestamps, in seconds.
        size_resolution: The step of the logged sizes, in their unit. It is 0 for drawn sizes.
        stamp: The event of a job that the log's timestamps record.
        service_model: How `sizes` were derived from `response_times`.
    """

    times: np.ndarray
    sizes: np.ndarray
    skipped: int = 0
    estimates: np.ndarray | None = None
    groups: np.ndarray | None = None
    labels: tuple[str, ...] = ()
    start: float | None = None
    intervals: Intervals | None = None
    drawn_from: Distribution | None = None
    reading: Reading = field(default_factory=Reading)
    size_kind: Literal["service", "response"] = "service"
    server_codes: np.ndarray | None = None
    server_labels: tuple[str, ...] = ()
    waits: np.ndarray | None = None
    response_times: np.ndarray | None = None
    clock_resolution: float = 0.0
    size_resolution: float = 0.0
    stamp: Literal["start", "end"] = "start"
    service_model: ServiceModel | None = None

    # Whether a simulation draws the jobs as it runs. `times` and `sizes` are then costly to read.
    is_streamed: ClassVar[bool] = False

    @property
    def job_count(self) -> int:
        return len(self.times)

    @property
    def span(self) -> float:
        """The time of the last arrival."""
        return float(self.times[-1])

    def count_jobs_before(self, times: Any) -> Any:
        return np.searchsorted(self.times, times)

    def get_arrival_time(self, job: Any) -> Any:
        return self.times[job]

    def select_job_fields(self, rows: Any) -> dict[str, Any]:
        """The `PER_JOB_FIELDS` that the trace has, each indexed by `rows`."""
        arrays = {name: getattr(self, name) for name in PER_JOB_FIELDS}
        return {name: array[rows] for name, array in arrays.items() if array is not None}

    @property
    def rate(self) -> float:
        """Arrivals per unit time."""
        if self.intervals:
            return self.job_count / float(np.ptp(self.intervals.edges))
        return (self.job_count - 1) / self.span

    @cached_property
    def mean_size(self) -> float:
        """For drawn sizes, their distribution's mean, which is the same in every draw."""
        return self.drawn_from.moment(1) if self.drawn_from else float(self.sizes.mean())

    @cached_property
    def size_distribution(self) -> Distribution:
        return self.drawn_from or Empirical(samples=self.sizes)

    def spread_arrivals(self, seed: int, keep_order: bool = False) -> Self:
        """The jobs with each arrival drawn within the step of the clock that follows it."""
        offsets = np.random.default_rng([seed, 1]).random(self.job_count)
        times = self.times + self.clock_resolution * offsets
        order = np.argsort(times, kind="stable")
        first, fields = times[order[0]], {} if keep_order else self.select_job_fields(order)
        start = None if self.start is None else self.start + float(first)
        return replace(self, times=times[order] - first, start=start, **fields)

    def part(self, kept: slice) -> Self:
        """Some consecutive jobs, the first of them at time 0."""
        times = self.times[kept]
        return replace(
            self,
            times=times - times[:1],
            **self.select_job_fields(kept),
            start=None if self.start is None else self.start + float(times[:1].sum()),
            intervals=self.intervals.part(times) if self.intervals and len(times) else None,
        )

"""From rows of counts, rates or counters to the whole jobs in each interval."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qgym.base import limits
from qgym.workload.traces.jobs import Log
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.streaming import MAX_STREAMED_JOBS
from qgym.workload.traces.summary import span_text
from qgym.workload.traces.trace import Intervals

# Stamps further apart than this many intervals have a hole between them.
_HOLE = 1.5
_MAX_INTERVALS = 20_000_000
# Prometheus' conventions for the names of counters, and of recorded rates.
_COUNTER_NAME, _RATE_NAME = re.compile("_(total|count|bucket|sum)$"), re.compile(":.*rate")
# The roles that a job inherits from its row of counts.
_JOB_ROLES = ("size", "estimate", "group", "server", "wait")


class Counts(NamedTuple):
    """Numbers of jobs, each with its row of the log and the index of its interval."""

    jobs: np.ndarray
    rows: np.ndarray
    indices: np.ndarray
    edges: np.ndarray
    observed: np.ndarray

    @property
    def intervals(self) -> Intervals:
        totals = np.bincount(self.indices, self.jobs, len(self.observed))
        return Intervals(self.edges, totals.astype(self.jobs.dtype), self.observed)


def infer_count_type(log: Log) -> str | None:
    """What the names of a log's metrics say about their values."""
    for pattern, count_type in ((_COUNTER_NAME, "cumulative"), (_RATE_NAME, "rate")):
        if (names := log.list_metrics()) and all(map(pattern.search, names)):
            return count_type
    return None


def convert_counts(log: Log, options: TraceOptions, count_type: str | None) -> Counts:
    """The jobs of each row, which may be fractional."""
    if count_type is None and log.reading.format == "Prometheus":
        raise ValueError(
            "the result does not say what its values are; set trace.count_type=rate for rate(), "
            "trace.count_type=cumulative for a counter, or trace.count_type=interval for "
            "increase() over one step"
        )
    if count_type == "cumulative":
        return _difference_counters(log)
    stamps, stamp_indices = np.unique(log.times, return_inverse=True)
    if "length" in log.values:
        edges = np.union1d(stamps, log.times + log.values["length"])
        indices = np.searchsorted(edges, log.times)
        if (edges[indices + 1] != log.times + log.values["length"]).any():
            raise ValueError("its intervals overlap; keep those of one length with trace.where")
        observed = np.bincount(indices, minlength=len(edges) - 1) > 0
    else:
        width = options.interval or _find_usual_step(np.diff(stamps))
        ends = options.stamp == "end"
        edges, observed = _build_intervals(-stamps[::-1] if ends else stamps, width)
        edges, observed = (-edges[::-1], observed[::-1]) if ends else (edges, observed)
        indices = np.flatnonzero(observed)[stamp_indices]
    jobs = log.values["count"] * (np.diff(edges)[indices] if count_type == "rate" else 1)
    return Counts(jobs, np.arange(len(jobs)), indices, edges, observed)


def _difference_counters(log: Log) -> Counts:
    """Each series' gain between two samples, spread evenly over the intervals between them."""
    edges, stamp_indices = np.unique(log.times, return_inverse=True)
    series = log.identify_series()
    order = np.argsort(series, kind="stable")
    is_pair = np.diff(series[order]) == 0
    earlier, later = order[:-1][is_pair], order[1:][is_pair]
    pieces = stamp_indices[later] - stamp_indices[earlier]
    if not (len(pieces) and pieces.all()):
        raise ValueError(
            "a cumulative count needs two or more times, with one row each; choose one series "
            "with trace.where, or set trace.group to the column that tells them apart"
        )
    if pieces.sum() > limits.MAX_TRACE_ROWS:
        raise ValueError("its series are sampled at too many different times; export their sum")
    totals = log.values["count"]
    # A counter that falls has been reset.
    gains = totals[later] - np.where(totals[later] < totals[earlier], 0, totals[earlier])
    indices = stamp_indices[earlier].repeat(pieces) + _number_repeats(pieces)
    shares = np.diff(edges)[indices] / (log.times[later] - log.times[earlier]).repeat(pieces)
    observed = np.bincount(indices, minlength=len(edges) - 1) > 0
    return Counts(gains.repeat(pieces) * shares, earlier.repeat(pieces), indices, edges, observed)


def read_counts(log: Log, options: TraceOptions) -> tuple[Log, Counts]:
    """The whole jobs of each row, and the log with only the values that they inherit."""
    log.reading.tied = 0.0
    filters = {"name", "id", "label"} & {k.strip("_").lower() for k in options.where or ()}
    if len(names := log.list_metrics()) > 1 and not (filters or options.group):
        raise ValueError(
            f"it holds several metrics, {names[:8]}; name the ones to add up, as in "
            f"trace.where={{{log.reading.columns['metric'][0]}:{names[0]}}}"
        )
    count_type = options.count_type or infer_count_type(log)
    jobs, rows, indices, edges, observed = counts = convert_counts(log, options, count_type)
    _describe_counts(log, options, counts, count_type)
    lengths = np.diff(edges)
    if options.unobserved == "drop" and not observed.all():
        lengths, indices = lengths[observed], (observed.cumsum() - 1)[indices]
        edges, observed = np.append(0.0, lengths.cumsum()), observed[observed]
        # Times no longer follow the wall clock.
        log = replace(log, start=None)
    elif options.unobserved == "interpolate":
        holes, middles = np.flatnonzero(~observed), edges[:-1] + lengths / 2
        rates = counts.intervals.counts / lengths
        filled = np.interp(middles[holes], middles[observed], rates[observed]) * lengths[holes]
        rows = np.append(rows, np.searchsorted(log.times, middles[holes]) - 1)
        jobs, indices = np.append(jobs, filled), np.append(indices, holes)
    log = replace(log, values={role: v for role, v in log.values.items() if role in _JOB_ROLES})
    # Jobs that inherit values from their row, such as a group, cannot be streamed.
    limit = limits.MAX_TRACE_ROWS if log.values else MAX_STREAMED_JOBS
    if (total := jobs.sum()) > limit or total < 1.5:
        raise ValueError(
            f"its counts add up to {total:,.0f} jobs, and a trace"
            f"{' with a size or group column' * bool(log.values)} holds 2 to {limit:,}; "
            "check trace.count and trace.count_type, or keep some rows with trace.where"
        )
    # Rounding the running total loses no fraction of a job.
    jobs = np.diff(np.rint(jobs.cumsum()), prepend=0.0).astype(np.int64)
    return log, Counts(jobs, rows, indices, edges, observed)


def _find_usual_step(steps: np.ndarray) -> float:
    """The step between stamps, whatever their jitter and however many rows are missing."""
    if not len(steps):
        raise ValueError("one time does not show how long an interval is; set trace.interval")
    short = np.quantile(steps, 0.1, method="lower")
    return float(np.median(steps[steps < _HOLE * short]))


def _number_repeats(repeats: np.ndarray) -> np.ndarray:
    """0, 1, ..., n - 1 for each n of `repeats`."""
    return np.arange(repeats.sum()) - (repeats.cumsum() - repeats).repeat(repeats)


def _build_intervals(starts: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges of intervals that begin at `starts` or fill the holes, and which are the former."""
    steps = np.diff(starts, append=starts[-1] + width)
    pieces = np.where(steps < _HOLE * width, 1, np.rint(steps / width))
    if pieces.sum() > _MAX_INTERVALS:
        raise ValueError(
            f"it spans over {_MAX_INTERVALS:,} intervals of {span_text(width)}; set trace.interval"
        )
    pieces = pieces.astype(np.int64)
    within = _number_repeats(pieces)
    return np.append(starts.repeat(pieces) + within * width, starts[-1] + width), within == 0


def _describe_counts(
    log: Log, options: TraceOptions, counts: Counts, count_type: str | None
) -> None:
    reading, observed, lengths = log.reading, counts.observed, np.diff(counts.edges)
    side = "end" if options.stamp == "end" or count_type == "cumulative" else "start"
    stamped = "" if "length" in log.values else f" and are stamped at their {side}"
    reading.remarks.append(
        f"{observed.sum():,} intervals of {span_text(np.median(lengths[observed]))} have a count"
        f"{stamped}; arrivals are drawn at random within each, so shorter bursts are lost"
    )
    if count_type in ("rate", "cumulative"):
        meaning = "rates" if count_type == "rate" else "a running total, which may be reset"
        reading.remarks.append(f"the values are read as {meaning}")
    if observed.sum() < len(counts.jobs):
        reading.remarks.append("rows with the same time are added up")
    if (counts.jobs != np.rint(counts.jobs)).any():
        reading.remarks.append("fractions of a job are carried over to the next interval")
        if count_type is None:
            reading.warn(
                "some counts are not whole; set trace.count_type=rate if they are per second, "
                "or trace.count_type=interval to confirm"
            )
    if options.sized:
        reading.remarks.append("all jobs of a row have its size, which understates their variety")
    rises = np.diff(log.values["count"])
    if count_type is None and (rises > 0).sum() >= 5 and (rises < 0).mean() < 0.05:
        reading.warn(
            "the counts hardly ever fall; set trace.count_type=cumulative if they are a running "
            "total, or trace.count_type=interval to confirm"
        )
    if hole_count := int((~observed).sum()):
        treatment = {
            "zero": "are taken to have no arrivals, which lowers the mean load; "
            "trace.unobserved=drop cuts them out, and trace.unobserved=interpolate fills them in",
            "drop": "are cut out, so a queue carries over from before them",
            "interpolate": "are filled in along a straight line between their neighbours",
        }[options.unobserved]
        share = lengths[~observed].sum() / lengths.sum()
        reading.remarks.append(
            f"{hole_count:,} intervals ({share:.1%}) have no count and {treatment}"
        )

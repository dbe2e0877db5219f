"""From a log's rows to jobs: counts become arrivals, ties are spread, and sizes are drawn."""

from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from qgym.workload.distributions import Distribution
from qgym.workload.phase_type import Exponential
from qgym.workload.traces import streaming
from qgym.workload.traces.counts import Counts, read_counts
from qgym.workload.traces.jobs import Log
from qgym.workload.traces.latency import build_latency_distribution, select_request_rows
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.summary import span_text
from qgym.workload.traces.trace import Intervals, Trace


def jobs_of(log: Log, options: TraceOptions, sizes: Distribution | None) -> Trace:
    """The jobs, with whatever the log leaves open drawn from `options.seed`."""
    log, counts = replace(log, reading=deepcopy(log.reading)), None
    reading, options = log.reading, options.replace(**log.defaults)
    if options.count is not None:
        if sizes is None and options.size is None:
            sizes = build_latency_distribution(log, options)
            if sizes is None and options.size_unit and "size_unit" not in log.defaults:
                raise ValueError("trace.size_unit needs a column of sizes, or latency percentiles")
        log, counts = read_counts(select_request_rows(log), options)
    elif options.count_type or options.unobserved != "zero":
        raise ValueError("count_type and unobserved need trace.count, the column of counts")
    if "size" not in log.values:
        if sizes is None:
            reading.warn(
                "the log gives no sizes, so they are exponential with mean 1, the default; "
                "env.sizes={mean:0.2,scv:1}, or sizes= in fit, gives another distribution"
            )
        sizes = sizes or Exponential()
    reading.spread = options.ties != "keep"
    reading.drawn = bool(counts or sizes) or options.ties == "random"
    expand = partial(_expand_jobs, log, counts, options, sizes)
    if counts is None or log.values or counts.jobs.sum() <= streaming.MAX_EXPANDED_JOBS:
        return expand()
    intervals = counts.intervals
    first = float(intervals.edges[np.flatnonzero(intervals.counts)[0]])
    return streaming.StreamedTrace(
        skipped=reading.skipped.total(),
        start=None if log.start is None else log.start + first,
        intervals=replace(intervals, edges=intervals.edges - first),
        drawn_from=sizes,
        reading=reading,
        expand=expand,
    )


def _expand_jobs(
    log: Log, counts: Counts | None, options: TraceOptions, sizes: Distribution | None
) -> Trace:
    rng, intervals = np.random.default_rng(options.seed), None
    if counts:
        log, intervals = _draw_arrivals(log, counts, rng)
    elif options.ties != "keep":
        log = _spread_ties(log, options, rng)
    if "lag" in log.values:
        log = log.at(log.times - log.values["lag"])
    return Trace(
        log.times,
        sizes.sample(len(log.times), int(rng.integers(2**62))) if sizes else log.values["size"],
        log.reading.skipped.total(),
        log.values.get("estimate"),
        log.values.get("group"),
        log.labels,
        log.start,
        intervals,
        sizes,
        log.reading,
        server_codes=log.values.get("server"),
        waits=log.values.get("wait"),
        stamp="end" if "lag" in log.values else "start",
        **log.metadata,
    )


def _spread_ties(log: Log, options: TraceOptions, rng: np.random.Generator) -> Log:
    """Each job somewhere within the tick of the clock that begins at its stamp."""
    times, reading = log.times, log.reading
    if not (tick := options.interval or reading.tick):
        raise ValueError("all jobs have one time; set trace.interval to the seconds they span")
    if options.ties == "even":
        firsts = np.flatnonzero(np.diff(times, prepend=-1.0))
        counts = np.diff(firsts, append=len(times))
        shares = (np.arange(len(times)) - firsts.repeat(counts)) / counts.repeat(counts)
    else:
        shares = rng.random(len(times))
    how = "evenly" if options.ties == "even" else "at random"
    reading.remarks.append(
        f"jobs with one time are spread {how} over the {span_text(tick)} that follow it; "
        "trace.interval sets another length"
    )
    reading.tied = 0.0
    return log.at(times + tick * shares)


def _draw_arrivals(log: Log, counts: Counts, rng: np.random.Generator) -> tuple[Log, Intervals]:
    """Given its count, the arrivals of a Poisson process are uniform over an interval."""
    jobs, rows, indices, edges, _ = counts
    times = rng.random(jobs.sum())
    times *= np.diff(edges)[indices].repeat(jobs)
    times += edges[indices].repeat(jobs)
    first = times.min()
    log = log.at(times, rows.repeat(jobs)) if log.values else log.at(np.sort(times))
    return log, replace(counts.intervals, edges=edges - first)

"""The latency histogram or percentiles that monitoring data holds beside its request counts."""

import re
from contextlib import suppress

import numpy as np

from qgym.workload.distributions import Distribution, Empirical
from qgym.workload.summaries import Histogram, mix_quantiles
from qgym.workload.traces.counts import convert_counts, infer_count_type
from qgym.workload.traces.jobs import Log
from qgym.workload.traces.options import PER_SECOND, TraceOptions

_UNIT_NAMES = {"ms": "_(milliseconds|ms)(_|$)", "us": "_microseconds(_|$)"}


def _get_label(log: Log, role: str) -> np.ndarray:
    return log.values.get(role, np.full(len(log.times), np.nan))


def _find_sum_rows(log: Log) -> np.ndarray:
    """The rows of a histogram's or a summary's `_sum` series."""
    codes = [code for code, name in enumerate(log.metric_names) if name.endswith("_sum")]
    return np.isin(_get_label(log, "metric"), codes)


def select_request_rows(log: Log) -> Log:
    """The rows that count requests. Without others, those of a histogram's last bucket do."""
    bounds, is_quantile = _get_label(log, "le"), ~np.isnan(_get_label(log, "quantile"))
    is_count = np.isnan(bounds) & ~is_quantile & ~_find_sum_rows(log)
    for rows in (is_count, bounds == np.inf):
        if rows.any():
            return log.select_rows(rows)
    raise ValueError(
        "it has latencies, but neither request counts nor the bucket le=+Inf; "
        "list the export of the counts in trace.path too"
    )


def build_latency_distribution(log: Log, options: TraceOptions) -> Distribution | None:
    """In seconds, over the whole log. None if the log has no histogram and no percentiles."""
    if (is_bucket := ~np.isnan(_get_label(log, "le"))).any():
        sizes, source = _build_histogram(log, log.select_rows(is_bucket), options), "histogram"
    elif (points := _get_quantiles(log, options)) is not None:
        sizes, source = Empirical(samples=mix_quantiles(*points)), "percentiles"
    else:
        return None
    log.reading.warn(
        f"the sizes are drawn from the latency {source}, with a mean of {sizes.moment(1):.3g} s; "
        "a latency includes queueing, so they overstate the work of a congested service; "
        "export a quiet period, or give env.sizes"
    )
    return sizes


def _get_per_second(log: Log, options: TraceOptions) -> float:
    """By `trace.size_unit`, or else by the metric's name. Prometheus' convention is seconds."""
    names = " ".join(log.list_metrics())
    named = next((unit for unit, pattern in _UNIT_NAMES.items() if re.search(pattern, names)), "s")
    return PER_SECOND[options.size_unit or named]


def _build_histogram(log: Log, buckets: Log, options: TraceOptions) -> Distribution:
    if len(names := buckets.list_metrics()) > 1:
        raise ValueError(f"it holds several histograms, {names[:8]}; keep one with trace.where")
    counts = convert_counts(buckets, options, infer_count_type(buckets) or options.count_type)
    bounds, indices = np.unique(buckets.values["le"], return_inverse=True)
    totals = np.bincount(indices[counts.rows], counts.jobs, len(bounds))
    if (np.diff(totals) < -0.01 * totals.max()).any() or np.isinf(bounds).all():
        raise ValueError(
            "its buckets are not cumulative counts over one set of bounds `le`; "
            "keep one histogram with trace.where"
        )
    per_second = _get_per_second(buckets, options)
    # Buckets that were scraped a moment apart may be slightly out of order.
    histogram = Histogram(
        bounds=tuple(bounds[np.isfinite(bounds)] / per_second),
        counts=tuple(np.maximum.accumulate(totals)),
        cumulative=True,
    )
    if (is_sum := _find_sum_rows(log)).any():
        total = convert_counts(log.select_rows(is_sum), options, "cumulative").jobs.sum()
        # A sum that the buckets contradict belongs to other series, and is not used.
        with suppress(ValueError):
            with_mean = histogram.replace(mean=total / totals[-1] / per_second)
            with_mean.moment(1)
            return with_mean
    return histogram


def _get_quantiles(
    log: Log, options: TraceOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The probabilities, a row of quantiles for each interval, and the intervals' weights."""
    labels = _get_label(log, "quantile")
    if "percentiles" in log.values:
        probabilities, sizes = np.array(log.percentiles), log.values["percentiles"]
        counts = convert_counts(log, options, options.count_type)
        weights = np.bincount(counts.rows, counts.jobs, len(sizes))
    elif (is_quantile := (labels > 0) & (labels < 1)).any():
        rows, requests = log.select_rows(is_quantile), select_request_rows(log)
        probabilities, columns = np.unique(rows.values["quantile"], return_inverse=True)
        # Each query of histogram_quantile() or of CloudWatch is a series of its own, so the
        # series of one time are averaged.
        times, indices = np.unique(rows.times, return_inverse=True)
        cells, shape = indices * len(probabilities) + columns, (len(times), len(probabilities))
        sums, numbers = (
            np.bincount(cells, w, np.prod(shape)) for w in (rows.values["count"], None)
        )
        sizes = (sums / np.maximum(numbers, 1)).reshape(shape) / _get_per_second(rows, options)
        count_type = options.count_type or infer_count_type(requests)
        intervals = convert_counts(requests, options, count_type).intervals
        side = "left" if options.stamp == "end" else "right"
        weights = intervals.counts[np.searchsorted(intervals.edges[1:-1], times, side)]  # type: ignore[call-overload]
    else:
        return None
    usable = (sizes > 0).all(axis=1) & (weights > 0)
    if len(probabilities) < 2 or len(set(probabilities)) < len(probabilities) or not usable.any():
        log.reading.warn("its percentiles give no sizes, which takes two or more of one latency")
        return None
    return np.sort(probabilities), np.sort(sizes[usable], axis=1), weights[usable]

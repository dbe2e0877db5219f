"""From a trace of response times to a trace of service times, by the best method available."""

import math
from bisect import bisect_left
from dataclasses import replace
from typing import Any

import numpy as np

from qgym.base.settings import given, unknown
from qgym.workload.service_times.inference import (
    MIN_TESTED_JOBS,
    BackEndInference,
    find_stable_rows,
    infer_policy,
)
from qgym.workload.service_times.model import LoggedPool, ServiceModel
from qgym.workload.service_times.queueing import MATERIAL_SHARE, QueueingEstimate, estimate_queueing
from qgym.workload.service_times.recovery import BackEndLog, PoolLog, recover_work
from qgym.workload.service_times.simulation import simulate_durations
from qgym.workload.service_times.size_fit import fit_size_distribution
from qgym.workload.traces.options import LoggedConfig
from qgym.workload.traces.summary import span_text
from qgym.workload.traces.trace import Trace

_POLICIES = (
    *("rr", "random", "least_conn", "jsq", "least_request", "central_queue"),
    *("peak_ewma", "power_of_d", "jiq"),
)
_ALIASES = {"round_robin": "rr", "leastconn": "least_conn", "central": "central_queue"}
# Inference and fitting use this many consecutive requests.
_SAMPLE_SIZE = 50_000
# The clock is fine if the mean service time spans this many of its steps.
_MIN_STEPS_PER_SERVICE = 4
_MAX_BACK_ENDS = 10_000
# A longer log averages out the draw of arrival times, so one draw is enough.
_MAX_REDRAWN_JOBS = 1_000_000
# Queueing below this share of the response time shows only a lower bound on the slots.
_VISIBLE_SHARE = 0.02
# A column without a unit may be in milliseconds if its median is at least this.
_MILLISECOND_MEDIAN = 10
_ESCAPE = "trace.size_kind=service replays the logged times as work"


def select_busiest_rows(durations: np.ndarray, count: int) -> slice:
    """The `count` consecutive rows with the greatest total duration."""
    if len(durations) <= count:
        return slice(0, len(durations))
    totals = durations.cumsum()
    start = int((totals[count:] - totals[:-count]).argmax()) + 1
    return slice(start, start + count)


def _validate_logged(logged: LoggedConfig | None) -> dict[str, Any]:
    values = given(**logged.values()) if logged else {}
    if "policy" in values:
        values["policy"] = _ALIASES.get(values["policy"], values["policy"])
        if values["policy"] not in _POLICIES:
            raise unknown("trace.logged.policy", values["policy"], _POLICIES)
    if values.get("discipline", "fifo") not in ("fifo", "ps"):
        raise unknown("trace.logged.discipline", values["discipline"], ("fifo", "ps"))
    return values


def _get_resolution(trace: Trace) -> float:
    return max(trace.clock_resolution, trace.size_resolution, 1e-9)


def _include_waits(trace: Trace) -> Trace:
    """HAProxy's timer Tr starts after the wait Tw, which every other response time includes."""
    if trace.waits is None or trace.reading.columns.get("size") != ["Tr"]:
        return trace
    return replace(trace, sizes=trace.sizes + np.nan_to_num(trace.waits))


def _get_back_end_times(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """Each request's arrival and duration without the wait that the log itself records."""
    if trace.waits is None:
        return trace.times, trace.sizes
    waits = np.clip(np.nan_to_num(trace.waits), 0.0, trace.sizes)
    return trace.times + waits, trace.sizes - waits


def _get_server_codes(trace: Trace, server_count: int | None) -> np.ndarray | None:
    if trace.server_codes is not None and len(trace.server_labels) <= _MAX_BACK_ENDS:
        return trace.server_codes
    return np.zeros(len(trace.times), np.int16) if server_count == 1 else None


def infer_service_model(trace: Trace, logged: LoggedConfig | None) -> ServiceModel:
    """Choose the method and estimate its parameters. Raises ValueError if there is none."""
    config = _validate_logged(logged)
    if trace.is_streamed:
        raise ValueError(
            f"service times cannot be derived for {trace.job_count:,} counted jobs; "
            f"keep fewer with trace.where; {_ESCAPE}"
        )
    trace = _include_waits(trace)
    # Arrivals within the intervals of counts are already drawn.
    trace = replace(trace, clock_resolution=0.0) if trace.intervals else trace
    arrivals, durations = _get_back_end_times(trace)
    rows = select_busiest_rows(trace.sizes, _SAMPLE_SIZE)
    stamps = trace.times[rows] + trace.sizes[rows] * (trace.stamp == "end")
    testable = len(durations) >= MIN_TESTED_JOBS and durations[rows].any()

    def estimate_at_scale(scale: float) -> QueueingEstimate:
        if not testable:
            return QueueingEstimate(0.0, 0.0)
        if trace.drawn_from:
            # Drawn response times are independent of the arrivals, whatever the real ones were.
            return QueueingEstimate(0.0, math.inf)
        scaled = scale * durations[rows]
        return estimate_queueing(arrivals[rows], scaled, stamps, trace.clock_resolution)

    has_unit = "size" in trace.reading.units or trace.drawn_from is not None
    if not has_unit and np.median(trace.sizes[rows]) >= _MILLISECOND_MEDIAN:
        if config or "present" in (estimate_at_scale(1.0).verdict, estimate_at_scale(1e-3).verdict):
            raise ValueError(
                f"the response times in {trace.reading.columns['size'][-1]!r} have no unit, which "
                "is needed to remove the queueing from them; set trace.size_unit to ms or s; "
                + _ESCAPE
            )
        return ServiceModel("unchanged")
    has_waits = durations.sum() < (1 - _VISIBLE_SHARE) * trace.sizes.sum()
    codes = _get_server_codes(trace, config.get("servers"))
    if codes is not None and (model := _infer_from_back_ends(trace, codes, config, has_waits)):
        return model
    pool = None
    if config:
        servers = config.get("servers") or len(trace.server_labels)
        if not servers or (servers > 1 and "policy" not in config):
            raise ValueError(
                "trace.logged.servers and trace.logged.policy are both needed, since this log "
                f"does not show them; got {config}"
            )
        pool = LoggedPool(**{"servers": servers, "policy": "rr", **config})
    if has_waits:
        return ServiceModel("wait_subtracted", pool)
    queueing = estimate_at_scale(1.0)
    if pool and testable and (queueing.verdict != "absent" or _can_queue(trace, pool)):
        return _fit_service_model(trace, rows, pool, queueing)
    if queueing.verdict != "absent":
        raise _describe_refusal(trace, queueing, codes is not None)
    if pool is None and testable and codes is not None and codes[rows].max() >= 0:
        return _infer_idle_pool(trace, codes, rows)
    return ServiceModel("unchanged", pool)


def _infer_idle_pool(trace: Trace, codes: np.ndarray, rows: slice) -> ServiceModel:
    """For a coarse log without queueing: the fewest slots with which a replay has none either."""
    sample = replace(trace, server_codes=codes).part(rows).spread_arrivals(0)
    assert sample.server_codes is not None
    log = PoolLog(sample.times, sample.sizes, sample.server_codes)
    policy = infer_policy(log, _get_resolution(trace), has_central_waits=False)

    def avoids_queueing(slots: int) -> bool:
        pool = LoggedPool(len(log.back_ends), policy, slots)
        durations = simulate_durations(sample.times, sample.sizes, pool)
        return bool(sample.sizes.mean() >= (1 - MATERIAL_SHARE) * durations.mean())

    peak = int(log.gather(BackEndLog.count_found).max()) + 1
    slots = bisect_left(range(peak), True, lo=1, key=avoids_queueing)
    return ServiceModel(
        "unchanged",
        LoggedPool(len(log.back_ends), policy, slots),
        inferred=("servers", "policy", "slots"),
        backtest_rows=(rows.start, rows.stop),
    )


def _fit_service_model(
    trace: Trace, rows: slice, pool: LoggedPool, observed: QueueingEstimate
) -> ServiceModel:
    """A fit can match the latencies under a wrong `pool`, so its queueing is compared as well."""
    step, sample = trace.clock_resolution, (trace.times[rows], trace.sizes[rows])
    distribution, arrivals, durations = fit_size_distribution(*sample, step, pool)
    lags = durations * (trace.stamp == "end")
    stamps = np.floor((arrivals + lags) / step) * step if step else arrivals + lags
    simulated = estimate_queueing(stamps - lags, durations, stamps, step)
    violation = (
        f"the response times depend {'more' if observed.share > simulated.share else 'less'} on "
        f"the concurrency than they would under {pool}"
    )
    violations = (violation,) * observed.differs_from(simulated)
    return ServiceModel("fitted", pool, distribution=distribution, violations=violations)


def _can_queue(trace: Trace, pool: LoggedPool) -> bool:
    """Whether the pool is loaded enough for queueing that a coarse clock may hide.

    Above a load of 1 the pool cannot have served the log without visible queueing. It is then
    misconfigured, which the back-test shows and a fit would conceal.
    """
    load = len(trace.times) * trace.sizes.mean() / max(trace.times[-1], 1e-9)
    return bool(0.1 < load / (pool.servers * pool.slots) < 1)


def _infer_from_back_ends(
    trace: Trace, codes: np.ndarray, config: dict[str, Any], has_waits: bool
) -> ServiceModel | None:
    """The model for recovering each request's work, or None if the clock is too coarse."""
    arrivals, durations = _get_back_end_times(trace)
    resolution = _get_resolution(trace)
    rows = select_busiest_rows(trace.sizes * (codes >= 0), _SAMPLE_SIZE)
    log = PoolLog(arrivals[rows], durations[rows], codes[rows])
    if not log.back_ends or log.durations.mean() < _MIN_STEPS_PER_SERVICE * resolution:
        return None
    inference = BackEndInference(log, resolution)
    hypothesis = inference.select_hypothesis(config.get("discipline"), config.get("slots"))
    work = log.gather(lambda each: each.recover_work(*hypothesis))
    if work.mean() < _MIN_STEPS_PER_SERVICE * resolution:
        return None
    start, stop = find_stable_rows(codes)
    server_count = int(np.count_nonzero(np.bincount(codes[start:stop] + 1)[1:]))
    values: dict[str, Any] = {"servers": max(server_count, 1)}
    if "policy" not in config:
        rows = slice(start, min(stop, start + _SAMPLE_SIZE))
        assignments = PoolLog(trace.times[rows], trace.sizes[rows], codes[rows])
        known = assignments.back_ends
        values["policy"] = infer_policy(assignments, resolution, has_waits) if known else "rr"
    values |= hypothesis._asdict()
    return ServiceModel(
        "recovered",
        LoggedPool(**values | config),
        inferred=tuple(name for name in values if name not in config),
        backtest_rows=None if stop - start == len(codes) else (start, stop),
        violations=tuple(
            inference.find_violations(hypothesis, config.keys() >= {"slots", "discipline"})
        ),
    )


def _describe_refusal(trace: Trace, queueing: QueueingEstimate, has_servers: bool) -> ValueError:
    finding = "the log cannot rule out that the response times include queueing"
    if queueing.verdict == "present":
        finding = "the response times include queueing, since they rise with the concurrency"
    cause = "no column names the back end (trace.server)"
    if has_servers:
        cause = f"the clock's step of {span_text(_get_resolution(trace))} is too coarse"
    example = f"trace.logged.servers={len(trace.server_labels) or 4} trace.logged.policy=rr"
    return ValueError(
        f"{finding}, and service times cannot be recovered because {cause}; set trace.logged to "
        f"the configuration that wrote the log, as in {example}, with trace.logged.slots if a "
        f"back end runs several requests at once; {_ESCAPE}"
    )


def apply_service_model(trace: Trace, model: ServiceModel, seed: int) -> Trace:
    """The trace with service times as its sizes. What was done is added to its `reading`."""
    trace = _include_waits(trace)
    reading, pool, count = trace.reading, model.pool, len(trace.times)
    arrivals, work = _get_back_end_times(trace)
    if model.method == "recovered":
        codes = _get_server_codes(trace, 1)
        assert pool is not None
        assert codes is not None
        work = recover_work(arrivals, work, codes, pool.discipline, pool.slots)
        if unassigned := int((codes < 0).sum()):
            reading.remarks.append(
                f"{unassigned:,} requests name no back end, and keep their response time as work; "
                "trace.where can leave them out"
            )
    elif model.distribution is not None:
        work, reading.drawn = model.distribution.sample(count, seed), True
    reading.remarks.append(_describe_method(model, trace.sizes.mean(), work.mean(), count))
    trace = replace(
        trace,
        sizes=work,
        response_times=trace.sizes,
        size_kind="service",
        drawn_from=model.distribution or trace.drawn_from,
        service_model=model,
    )
    is_coarse = trace.clock_resolution > trace.mean_size and count >= MIN_TESTED_JOBS
    if is_coarse and not (reading.spread or trace.intervals):
        reading.remarks.append(
            f"each arrival is drawn within the clock's step of {span_text(trace.clock_resolution)}"
        )
        reading.spread, reading.tied = True, 0.0
        reading.drawn |= count <= _MAX_REDRAWN_JOBS
        trace = trace.spread_arrivals(seed)
    return trace


def _describe_method(model: ServiceModel, response: float, work: float, count: int) -> str:
    if model.method == "unchanged":
        finding = "show no queueing" if count >= MIN_TESTED_JOBS else "are too few to show queueing"
        slots = "" if model.pool else "; env.slots says how many of them a server runs at once"
        slots += "; the logged slots are a lower bound" * ("slots" in model.inferred)
        return f"the response times {finding}, so they are taken as service times{slots}"
    if model.distribution is not None:
        sizes = model.distribution
        return (
            f"response times include queueing, so service times are drawn from a {sizes.name} "
            f"distribution (mean {span_text(sizes.moment(1))}, scv {sizes.variability():.3g}) "
            f"fitted under {model.pool}"
        )
    means = f"mean {span_text(work)}, of a mean response time of {span_text(response)}"
    if model.method == "wait_subtracted":
        return f"service times are the response times less the logged waits ({means})"
    words = f"service times were recovered from each back end's completions ({means})"
    if "slots" in model.inferred and work > (1 - _VISIBLE_SHARE) * response:
        words += "; hardly any request waited, so the log gives only a lower bound on the slots"
    if "discipline" in model.inferred and count < MIN_TESTED_JOBS and work < response:
        words += "; the log is too short to test for processor sharing (trace.logged.discipline)"
    return words

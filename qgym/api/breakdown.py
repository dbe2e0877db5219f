"""A replay's results over time, and for each group of jobs."""

import itertools
import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from qgym.api.results import Result
from qgym.engine.histogram import PERCENTILES
from qgym.engine.job_log import with_logs
from qgym.engine.simulate import replay_once, simulated_policy
from qgym.workload.traces import Replay, Trace, replay_of
from qgym.workload.traces.streaming import StreamedTrace

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_STEPS = [
    *(m * 10.0**k for k in range(-9, 0) for m in (1, 2, 5)),
    *(1, 2, 5, 10, 30),
    *(m * _MINUTE for m in (1, 2, 5, 10, 30)),
    *(m * _HOUR for m in (1, 2, 3, 6, 12)),
    *(m * _DAY for m in (1, 7)),
]
# Traces of this many hours go by the hour. Shorter ones get up to `_USUAL_STEPS`.
_FEWEST_HOURS, _MOST_HOURS, _USUAL_STEPS, _MOST_STEPS = 23, 1100, 100, 100_000
# A streamed trace is broken down from a sample of its jobs.
_MAX_SAMPLED_JOBS = 4_000_000


def add_breakdown(result: Result, seed: int) -> None:
    """Fill in `over_time` and `groups`, if the row is of a trace on a system that logs its jobs."""
    if result.controller is None or not math.isfinite(result.cost):
        return
    system = simulated_policy(result.controller).system
    replay = replay_of(system)
    if replay is None or not hasattr(system.constants, "job_log"):
        return
    jobs = int(min(replay.trace.job_count, getattr(system, "episode_jobs", None) or math.inf))
    step, edges = _steps(replay.trace, jobs, system.values()["trace"].step)
    stride = 1
    if isinstance(trace := replay.trace, StreamedTrace):
        # With a common factor, round-robin would send the whole sample to some of the servers.
        strides = itertools.count(math.ceil(jobs / _MAX_SAMPLED_JOBS))
        stride = next(k for k in strides if math.gcd(k, replay.servers or 1) == 1)
        jobs = math.ceil(jobs / stride)
        replay = replay._replace(trace=trace.sample_jobs(stride, jobs))
    logs = {"job_log": np.zeros(jobs + (replay.servers or 1))}
    logs["job_log"][-1] = -stride if stride > 1 else 0
    if replay.resized:
        logs |= {"pool_times": edges * replay.stretch, "pool_log": np.zeros(len(edges))}
    totals = replay_once(result.controller, with_logs(system, **logs), seed)
    sojourns = logs["job_log"][:jobs]
    # A bound may charge delays that belong to no job.
    if len(served := _served(sojourns)):
        mean = system.metrics(totals).get("mean_sojourn", math.nan)
        if not math.isclose(served.mean(), mean, rel_tol=1e-6 if stride == 1 else 0.5):
            return
    result.over_time = _over_time(replay, sojourns, step, edges)
    if replay.resized:
        replicas = np.diff(logs["pool_log"]) / np.diff(logs["pool_times"])
        lost = np.histogram(replay.trace.times[np.signbit(sojourns)], edges)[0]
        result.over_time |= {"replicas": replicas.tolist(), "abandoned": lost.tolist()}
    for name in result.over_time.keys() & {"jobs", "mean_jobs", "abandoned"}:
        result.over_time[name] = [value * stride for value in result.over_time[name]]
    if replay.trace.groups is not None:
        result.groups = _by_group(replay.trace, sojourns)


def _served(sojourns: np.ndarray) -> np.ndarray:
    return sojourns[~np.signbit(sojourns)]


def choose_step(span: float, max_short_count: int = _USUAL_STEPS) -> float:
    """A round step. A `span` of under a day is cut into at most `max_short_count` of them."""
    if span < _FEWEST_HOURS * _HOUR:
        return next(step for step in [*_STEPS, span] if step * max_short_count >= span)
    fitting = (step for step in _STEPS if step >= _HOUR and step * _MOST_HOURS >= span)
    return next(fitting, span / _MOST_HOURS)


def summarise_sojourns(sojourns: np.ndarray) -> dict[str, Any]:
    """A percentile is the least sojourn that so large a share of the jobs do not exceed."""
    jobs, sojourns = len(sojourns), _served(sojourns)
    if not (count := len(sojourns)):
        return {"jobs": jobs, **dict.fromkeys(["mean_sojourn", *PERCENTILES])}
    places = [math.ceil(share * count - 1e-9) - 1 for share in PERCENTILES.values()]
    tails = np.sort(sojourns)[places].tolist()
    named = zip(PERCENTILES, tails, strict=True)
    return {"jobs": jobs, "mean_sojourn": float(sojourns.mean()), **dict(named)}


def _steps(trace: Trace, jobs: int, step: float | None) -> tuple[float, np.ndarray]:
    """The length of a step and the steps' edges, on the log's own clock."""
    span = float(trace.get_arrival_time(jobs - 1))
    step = float(step or choose_step(span or 1.0))
    if span > _MOST_STEPS * step:
        raise ValueError(f"trace.step must be at least {span / _MOST_STEPS:.3g} for this trace")
    return step, make_edges(span, step, trace.start or 0.0)


def make_edges(span: float, step: float, start: float) -> np.ndarray:
    """Edges from 0 to `span`, at the multiples of `step` on a clock that shows `start` at 0."""
    # A first or last step of under a quarter of `step` joins its neighbour.
    inner = np.arange(step - start % step, span - step / 4, step)
    return np.concatenate([[0.0], inner[inner > step / 4], [span or step]])


def _over_time(
    replay: Replay, sojourns: np.ndarray, step: float, edges: np.ndarray
) -> dict[str, Any]:
    """A job counts in the step in which it arrives. A pool's load is in replicas."""
    trace, times = replay.trace, replay.trace.times[: len(sojourns)]
    capacity = replay.speed if replay.resized else replay.capacity
    places = np.append(np.searchsorted(times, edges[:-1]), len(times))
    rows = [summarise_sojourns(sojourns[a:b]) for a, b in pairwise(places)]
    work = np.array([trace.sizes[a:b].sum() for a, b in pairwise(places)])
    departures = np.sort(times + np.abs(sojourns) / replay.stretch)
    present = np.diff(_time_since(times, edges) - _time_since(departures, edges))
    dated = trace.start is not None and abs(trace.start) + times[-1] < 1e10
    return {
        "step": step,
        "start": trace.start if dated else None,
        "edges": edges.tolist(),
        "load": (work / (np.diff(edges) * replay.stretch * capacity)).tolist(),
        "mean_jobs": np.maximum(present / np.diff(edges), 0.0).tolist(),
        **{name: [row[name] for row in rows] for name in rows[0]},
    }


def _time_since(events: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each edge, the integral up to it of the number of sorted events so far."""
    places = np.searchsorted(events, edges)
    parts = zip(pairwise(places), edges[1:], strict=True)
    fresh = [(edge - events[a:b]).sum() for (a, b), edge in parts]
    return np.append(0.0, np.cumsum(places[:-1] * np.diff(edges) + fresh))


def _by_group(trace: Trace, sojourns: np.ndarray) -> dict[str, dict[str, float]]:
    order, places = _members(trace, len(sojourns))
    found = {}
    for group in np.flatnonzero(np.diff(places)):
        members = order[places[group] : places[group + 1]]
        size = float(trace.sizes[members].mean())
        found[trace.labels[group]] = {**summarise_sojourns(sojourns[members]), "mean_size": size}
    return found


@lru_cache(maxsize=1)
def _members(trace: Trace, jobs: int) -> tuple[np.ndarray, np.ndarray]:
    """The jobs in order of group, and where each group begins. Every policy needs the same."""
    assert trace.groups is not None
    groups = trace.groups[:jobs]
    counts = np.bincount(groups, minlength=len(trace.labels))
    return np.argsort(groups, kind="stable"), np.append(0, counts.cumsum())

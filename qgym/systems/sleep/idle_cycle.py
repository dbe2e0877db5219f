"""The compiled dynamics of `idle_timeout`: one step is an idle period and the busy one after it."""

from typing import Any

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import SIZES
from qgym.engine.job_log import log_sojourn
from qgym.engine.layout import Layout, array
from qgym.engine.system import DECIDE, ENDED, NO_ACTION, WAITING
from qgym.engine.tally import totals_with
from qgym.systems.sleep.costs import SleepTally, hold, occupy, spend, wake
from qgym.workload.arrivals import next_gap
from qgym.workload.sampling import draw


class Observation(Layout):
    last_jobs: float
    since_arrival: float
    # The last idle periods, from the latest to the oldest.
    idle: np.ndarray = array("history")


class State(Observation):
    clock: float
    served: int
    # The phase of the arrival process.
    phase: int
    backlog: float
    # The idle period that is about to begin. It is negative until it has been drawn.
    coming_idle: float
    # What the last step returned.
    status: int


class Afterstate(Observation):
    # The timeout as a share: 0 for sleeping at once, 1 for never.
    timer: float


CycleTotals = totals_with(SleepTally)
_JOBS_PER_STEP = 10_000


@compiled
def _pass_time(s: State, totals: Any, time: float) -> None:
    s.clock += time
    totals.span += time
    totals.time += time


@compiled
def _gap(s: State, p: Constants, rng: np.ndarray) -> float:
    if len(p.trace_gaps):
        return p.trace_gaps[s.served]
    gap, s.phase = next_gap(p.arrivals, s.phase, rng)
    return gap


@compiled
def _size(s: State, p: Constants, rng: np.ndarray) -> float:
    if len(p.trace_sizes):
        return p.trace_sizes[s.served]
    return draw(p.sizes, rng, SIZES)


@compiled
def _rest(s: State, timeout: float, p: Constants, totals: Any) -> None:
    """Stay idle until the next job comes."""
    idle = s.coming_idle
    asleep = max(idle - timeout, 0.0)
    waking = p.wake_delay if asleep > 0.0 else 0.0
    if asleep > 0.0:
        wake(p, totals)
    spend(
        p, totals, (idle - asleep) * p.idle_power + asleep * p.sleep_power + waking * p.busy_power
    )
    occupy(totals, asleep, 0.0)
    _pass_time(s, totals, idle + waking)
    for i in range(len(s.idle) - 1, 0, -1):
        s.idle[i] = s.idle[i - 1]
    s.idle[0], s.last_jobs, s.backlog = idle, 0.0, waking


@compiled
def _work(s: State, p: Constants, rng: np.ndarray, totals: Any) -> int:
    """Serve jobs, from one that has just come until the server runs dry."""
    backlog, status = s.backlog, WAITING
    work, sojourns, jobs = 0.0, 0.0, 0
    for _ in range(_JOBS_PER_STEP):
        size = _size(s, p, rng)
        backlog += size
        work += size
        sojourns += backlog
        log_sojourn(p.job_log, s.served, backlog)
        jobs += 1
        s.served += 1
        if s.served == len(p.trace_sizes):
            status = ENDED
            break
        gap = _gap(s, p, rng)
        if gap > backlog:
            s.coming_idle, s.since_arrival, status = gap - backlog, backlog, DECIDE
            break
        backlog -= gap
    s.backlog = backlog
    s.last_jobs += jobs
    totals.throughput += jobs
    # After a trace the server idles up to a horizon that is the same under every policy.
    left = max(p.horizon - s.clock - work, 0.0) if status == ENDED else 0.0
    hold(p, totals, sojourns)
    spend(p, totals, work * p.busy_power + left * p.idle_power)
    occupy(totals, 0.0, work)
    _pass_time(s, totals, work + left)
    return status


@compiled
def step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray) -> int:
    s, totals = State(state, p), CycleTotals(sums)
    if s.status == DECIDE and action != NO_ACTION:
        if s.coming_idle < 0.0:
            s.coming_idle = _gap(s, p, rng)
        _rest(s, p.timeouts[action], p, totals)
        s.status = WAITING
    if s.status == WAITING:
        s.status = _work(s, p, rng, totals)
    return s.status


@compiled
def step_in_hindsight(
    state: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray
) -> int:
    """Run always on, and let action 0 sleep through the idle period that has just been seen.

    The wake-up then delays the jobs of the one busy period that followed. A real one delays those
    just as much and may delay later ones too, so no real policy costs less than the best choice.
    """
    s, totals = State(state, p), CycleTotals(sums)
    if action == 0:
        idle = s.idle[0]
        waking = p.wake_delay * (p.busy_power - p.idle_power)
        wake(p, totals)
        spend(p, totals, waking - idle * (p.idle_power - p.sleep_power))
        hold(p, totals, p.wake_delay * s.last_jobs)
        occupy(totals, idle, 0.0)
    if action != NO_ACTION:
        if s.status == ENDED:
            return ENDED
        action = len(p.timeouts) - 1
    # The last idle period of a trace is still to be decided when the trace ends.
    return WAITING if step(state, action, p, rng, sums) == WAITING else DECIDE


@compiled
def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    """The idle server with its timer set."""
    for i in range(len(obs)):
        out[i] = obs[i]
    Afterstate(out, p).timer = 1.0 - p.time_scale / (p.time_scale + p.timeouts[action])
    return 0.0

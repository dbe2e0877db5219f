"""Servers whose dispatchers know less than the truth: estimated sizes, or their own jobs alone.

The state is what one dispatcher is shown, and then the true queues, which no policy reads.
Servers order their jobs by the estimates as well. Cost accrues as jobs wait, since a charge on
admission would tell an agent the job's true size.

This engine also runs servers with several slots, whoever dispatches to them.
"""

import math
from typing import Any

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.limits import RunawayError
from qgym.base.streams import CLOCKS, SPARE, below, normal
from qgym.engine.job_log import log_sojourn
from qgym.engine.layout import Layout, array
from qgym.engine.system import Dynamics
from qgym.systems.dispatching.dispatch import lists
from qgym.systems.dispatching.dispatch.jobs import (
    DUE,
    DispatchTotals,
    Engine,
    Observation,
    State,
    count_busy,
    count_sojourn,
    service_time,
    stepping,
)

# The least time left that a job shows, as a share of its estimate, and the least estimate. They
# keep a busy server from looking idle.
_OVERDUE, _TINY = 1e-9, 1e-100
_MOST_JOBS = 2**20
# Under these disciplines an arrival may visit every job of a server.
_MOST_SORTED_JOBS = 2**16
# Row zero of the pool holds no job, and ends a list.
_END = 0


class Shown(Observation):
    # Part of the observation only where there are several.
    dispatcher: int


class View(Shown):
    queues: np.ndarray = array(...)


class _Job(Layout):
    """Times at the job's server. `left` is true; `expected` and `initial` are estimates."""

    left: float
    expected: float
    initial: float
    arrived: float
    # Its place in the order of arrival, and its dispatcher.
    number: int
    owner: int
    next: int


class Queues(State):
    """Each server's jobs are a linked list in order of service. `sizes` and `jobs` are true."""

    # The new job's estimated sizes, and its dispatcher.
    estimates: np.ndarray = array("width")
    owner: int
    # The first row of the pool that can be used again, and the last that has been used.
    free: int
    used: int
    first: np.ndarray = array("servers")
    last: np.ndarray = array("servers")
    # Each dispatcher's own jobs at each server, and the sum of their `expected`.
    pending: np.ndarray = array("dispatchers", "servers")
    work: np.ndarray = array("dispatchers", "servers")
    # Its peak EWMA of each server's latency, and when that was last updated.
    latency: np.ndarray = array("dispatchers", "servers")
    updated: np.ndarray = array("dispatchers", "servers")
    pool: np.ndarray = array(..., _Job.length())


@compiled
def update_latency(
    s: Queues, owner: int, server: int, latency: float, now: float, p: Constants
) -> float:
    """Take a sample into a dispatcher's peak EWMA, and return the new value."""
    kept = math.exp(min(s.updated[owner, server] - now, 0.0) / p.decay)
    blended = max(latency, kept * s.latency[owner, server] + (1.0 - kept) * latency)
    s.latency[owner, server], s.updated[owner, server] = blended, now
    return blended


@compiled
def _place(s: Queues, server: int, time: float, p: Constants) -> tuple[int, int]:
    """The jobs before and after a new one that is expected to need `time`."""
    if p.discipline == lists.FIFO:
        return int(s.last[server]) if s.jobs[server] > 0 else _END, _END
    before, after, place = _END, int(s.first[server]), 0
    while after != _END:
        other = _Job(s.pool[after])
        rank = other.initial if p.discipline == lists.SPT_PREEMPTIVE else other.expected
        if not lists.stays_ahead(place, rank, time, p.discipline):
            break
        before, after, place = after, other.next, place + 1
    return before, after


@compiled
def _link(s: Queues, server: int, before: int, after: int) -> None:
    if before == _END:
        s.first[server] = after
    else:
        _Job(s.pool[before]).next = after


@compiled(inline=False)
def _admit(state: np.ndarray, server: int, p: Constants, totals: np.ndarray) -> bool:
    s = Queues(state, p)
    row = s.free
    if row == _END:
        row = s.used = s.used + 1
    else:
        s.free = _Job(s.pool[row]).next
    time = max(s.estimates[server * (p.width > 1)] / p.speed[server], _TINY)
    before, after = _place(s, server, time, p)
    job = _Job(s.pool[row])
    job.left, job.expected, job.initial = service_time(state, server, p), time, time
    job.arrived, job.number, job.owner, job.next = s.clock, s.arrived - 1, s.owner, after  # type: ignore[assignment]
    _link(s, server, before, row)
    s.last[server] = row
    s.jobs[server] += 1.0
    s.pending[s.owner, server] += 1.0
    s.work[s.owner, server] += time
    return s.used + 3 > len(s.pool)


@compiled
def _next_to_leave(s: Queues, server: int, sharers: int) -> tuple[int, int]:
    """Among the jobs in service, the one with the least work left, and the one before it."""
    row = best = int(s.first[server])
    before = _END
    for _ in range(sharers - 1):
        previous, row = row, _Job(s.pool[row]).next
        if _Job(s.pool[row]).left < _Job(s.pool[best]).left:
            before, best = previous, row
    return before, best


@compiled
def _work_on(s: Queues, server: int, sharers: int, work: float) -> None:
    row = int(s.first[server])
    for _ in range(sharers):
        job = _Job(s.pool[row])
        expected = max(job.expected - work, _OVERDUE * job.initial)
        s.work[job.owner, server] += expected - job.expected
        job.left, job.expected, row = max(job.left - work, 0.0), expected, job.next


@compiled
def _remove(s: Queues, server: int, before: int, row: int) -> None:
    job = _Job(s.pool[row])
    _link(s, server, before, job.next)
    if job.next == _END:
        s.last[server] = before
    job.next, s.free = s.free, row
    s.jobs[server] -= 1.0
    s.pending[job.owner, server] -= 1.0
    rest = s.work[job.owner, server] - job.expected
    s.work[job.owner, server] = rest if s.pending[job.owner, server] > 0 else 0.0


@compiled
def _serve(s: Queues, server: int, gap: float, p: Constants, totals: np.ndarray) -> float:
    """Run one server for `gap`, and return how long it was busy."""
    sums, busy, job_time, slot_time = DispatchTotals(totals), 0.0, 0.0, 0.0
    slots = p.slots[0] if len(p.slots) else 1
    while s.jobs[server] > 0:
        job_count = int(s.jobs[server])
        sharers = job_count if p.discipline == lists.PS else min(job_count, slots)
        slowdown = max(sharers / slots, 1.0)
        before, row = _next_to_leave(s, server, sharers)
        job = _Job(s.pool[row])
        done = job.left * slowdown <= gap - busy
        work = job.left if done else (gap - busy) / slowdown
        _work_on(s, server, sharers, work)
        job_time += s.jobs[server] * work * slowdown
        slot_time += work * sharers
        busy = min(busy + work * slowdown, gap)
        if not done:
            break
        sojourn = s.clock - job.arrived + busy
        count_sojourn(sojourn, p, totals)
        log_sojourn(p.job_log, job.number, sojourn)
        if p.decay > 0:
            update_latency(s, job.owner, server, sojourn, s.clock + busy, p)
        _remove(s, server, before, row)
    sums.cost += job_time
    sums.job_time += job_time
    count_busy(server, slot_time, p, totals)
    return busy


@compiled(inline=False)
def _elapse(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
    s, longest = Queues(state, p), 0.0
    for server in range(p.servers):
        longest = max(longest, _serve(s, server, gap, p, totals))
    gap = longest if gap == np.inf else gap
    s.clock += gap
    if s.clock > p.horizon:
        # The clock is set back, so that times keep their precision.
        for row in range(1, s.used + 1):
            _Job(s.pool[row]).arrived -= s.clock
        for owner in range(p.dispatchers):
            for server in range(p.servers):
                s.updated[owner, server] -= s.clock
        s.clock = 0.0
    return gap


@compiled
def _receive(s: Queues, p: Constants, rng: np.ndarray) -> None:
    """Give the new job its estimates and its dispatcher, from streams of their own."""
    factor = 1.0
    for i in range(p.width):
        if len(p.trace_estimates):
            # A job's type scales its estimate as it scales its size.
            row = int(s.arrived) - 1
            scale = s.sizes[i] / p.trace_sizes[row] if p.trace_sizes[row] > 0 else 1.0
            s.estimates[i] = p.trace_estimates[row] * scale
            continue
        if p.size_error > 0 and (i == 0 or p.queue_specific):
            factor = math.exp(p.size_error * (normal(rng, SPARE) - p.size_error / 2))
        s.estimates[i] = s.sizes[i] * factor
    if p.dispatchers > 1:
        s.owner = below(rng, CLOCKS, p.dispatchers)


@compiled
def _show(view: View, s: Queues, p: Constants) -> None:
    owner = view.dispatcher = s.owner
    for i in range(p.width):
        view.sizes[i] = s.estimates[i] if s.stage == DUE else 0.0
    for server in range(p.servers):
        count, row, listed = s.pending[owner, server], int(s.first[server]), 0.0
        shown, ranks = lists.shown_lists(view.flat, server, p)
        for place in range(int(min(max(count, view.jobs[server]), p.depth))):
            ranks[place] = shown[place] = 0.0
            if place < count:
                while _Job(s.pool[row]).owner != owner:
                    row = _Job(s.pool[row]).next
                job = _Job(s.pool[row])
                # Unless initial times are shown, the second write replaces the first.
                ranks[place] = job.initial
                shown[place] = job.expected
                listed, row = listed + job.expected, job.next
        # The running sum has rounding errors.
        summed = max(s.work[owner, server], count * _TINY)
        view.backlogs[server] = listed if count <= p.depth else summed
        view.jobs[server] = count


_step_queues = stepping(_admit, _elapse)


@compiled(inline=False)
def _step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray) -> int:
    """Not inlined, so that all policies share its compilation."""
    view = View(state, p)
    s = Queues(view.queues, p)
    before = s.arrived
    status = _step_queues(view.queues, action, p, rng, totals)
    if s.arrived > before:
        _receive(s, p, rng)
    _show(view, s, p)
    return status


@compiled
def _after(obs: np.ndarray, server: int, p: Constants, out: np.ndarray) -> float:
    lists.place_job(obs, server, p, out)
    return 0.0


def _start(obs: np.ndarray, p: Constants) -> np.ndarray:
    """The jobs shown are all that there are, and their estimates are right."""
    front, owner = Observation.length(p), int(Shown(obs, p).dispatcher) if p.dispatchers > 1 else 0
    listed = lists.LISTS.start(obs[:front], p)
    given = Observation(listed, p)
    # Lengths are powers of two, so that enlarging brings any two states to the same one.
    needed = View.length(p) + Queues.length(p) + _Job.length() * (int(given.jobs.sum()) + 16)
    view = View(np.zeros(1 << needed.bit_length()), p)
    view.flat[:front], view.dispatcher = listed[:front], owner
    s = Queues(view.queues, p)
    s.sizes, s.estimates, s.jobs, s.owner = given.sizes, given.sizes, given.jobs, owner
    s.pending[owner], s.work[owner], s.latency = given.jobs, given.backlogs, p.first_latency
    for server in np.flatnonzero(given.jobs).tolist():
        left, initial = lists.in_order_of_service(listed, server, p)
        rows = s.used + 1 + np.arange(len(left))
        jobs: Any = _Job(s.pool[rows[0] : rows[-1] + 1])
        jobs.left, jobs.expected, jobs.initial, jobs.owner = left, left, initial, owner
        jobs.next = np.append(rows[1:], _END)
        s.first[server], s.last[server], s.used = rows[0], rows[-1], rows[-1]
    return view.flat


def _enlarge(states: np.ndarray, p: Constants) -> np.ndarray:
    jobs = Queues(View(states, p).queues, p).jobs
    most = _MOST_SORTED_JOBS if p.discipline >= lists.SPT else _MOST_JOBS
    # A trace cannot run away: it is in memory already.
    if (jobs.max() > most or jobs.sum(axis=1).max() > 4 * _MOST_JOBS) and not len(p.trace_times):
        raise RunawayError(f"about {int(jobs.sum(axis=1).max()):,} jobs are waiting")
    return np.pad(states, ((0, 0), (0, states.shape[1])))


ENGINE = Engine(Dynamics(_step, after=_after), _start, _enlarge)

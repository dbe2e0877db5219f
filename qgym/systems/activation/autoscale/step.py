"""One step: apply an action, and run the events until the next decision."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.system import DECIDE, ENDED, FULL, NO_ACTION, WAITING, Dynamics
from qgym.systems.activation.autoscale import pool, requests, sharing
from qgym.systems.activation.autoscale.store import (
    BACKING_OFF,
    BUSY,
    DUE,
    FIRST_DUE,
    FRESH,
    HOST,
    IDLE,
    KIND,
    LINE,
    NEXT,
    NONE,
    OVER,
    QUEUE,
    RUNNING,
    SHARED,
    SINCE,
    STARTING,
    AutoscaleTotals,
    State,
    append,
    at,
    cancel_timer,
    is_empty,
    unlink,
    view,
)
from qgym.workload.arrivals import time_in_cycle

_EVENTS_PER_STEP = 10_000
# No turn of the loop takes more records than this.
_SPARE_RECORDS = 2
# Under `control=change` a move adds or takes the larger of a number and a share of the replicas.
MOVES = ((1, 0.0), (2, 0.01), (3, 0.03), (4, 0.1), (6, 0.25), (8, 0.5), (16, 1.0))
_COUNTS, _SHARES = np.array(MOVES).T.copy()
_KEEP = len(MOVES)


@compiled
def standby_action(p: Constants) -> int:
    """The last action: no replicas, until a request comes and starts one."""
    return 2 * _KEEP + 1 if p.relative else p.max_replicas + 1


@compiled
def replicas_after(desired: float, action: int, p: Constants) -> float:
    if action == standby_action(p):
        return 0.0
    if not p.relative:
        return float(action)
    move = max(abs(action - _KEEP) - 1, 0)
    change = np.sign(action - _KEEP) * max(_COUNTS[move], np.floor(_SHARES[move] * desired))
    return min(max(desired + change, 0.0), p.max_replicas)


@compiled
def _show_time(s: State, p: Constants) -> None:
    # A tick that falls on the edge of a day must not round to the day before.
    days = (s.origin + s.clock) / p.day + 1e-11
    s.time_of_day, s.day = max(days % 1.0 - 1e-11, 0.0), np.floor(days) % p.days


@compiled(inline=False)
def _begin_run(s: State, p: Constants, rng: np.ndarray) -> None:
    requests.plan_arrival(s, p, rng)
    if p.periodic:
        cycle = p.day * p.days
        s.origin = (time_in_cycle(p.arrivals, s.arrival_phase) - s.next_arrival) % cycle
    if p.periodic or p.end < np.inf:
        _show_time(s, p)
    # Decisions keep time with the clock, so that a shift begins when it should.
    s.first_tick = np.inf
    if p.interval > 0:
        past = ((s.origin - p.anchor) / p.interval + 1e-9) % 1.0
        s.first_tick = p.interval * (1.0 if past < 2e-9 else 1.0 + 1e-9 - past)
    s.stage = FIRST_DUE


@compiled
def _act(s: State, action: int, p: Constants) -> None:
    requested = replicas_after(s.desired, action, p)
    s.standby = action == standby_action(p)
    if p.unload_when_idle and s.standby:
        requested = 1.0
    s.least = requested
    s.desired = max(requested, s.desired) if p.idle_timeout < np.inf else requested
    if s.stage == FIRST_DUE:
        s.ready_at_once = min(s.ready_at_once, s.desired)
        s.ready = s.starting = s.draining = s.queued = s.in_service = 0.0
    s.stage = RUNNING


@compiled
def _monitor(s: State, p: Constants) -> None:
    """Show what happened since the last decision, and begin the sums anew."""
    elapsed, present = s.clock - s.last_decision, s.queued + s.in_service
    _show_time(s, p)
    s.elapsed, s.attempts, s.timeouts = elapsed, s.attempts_sum, s.timeouts_sum
    s.mean_concurrency = s.concurrency_sum / elapsed if elapsed > 0 else present
    s.peak_concurrency = s.peak
    s.utilisation = min(s.active_sum / (s.ready_sum * p.slots), 1.0) if s.ready_sum > 0 else 0.0
    s.mean_latency = s.latency_sum / max(s.latency_count, 1.0)
    s.attempts_sum = s.timeouts_sum = s.concurrency_sum = s.active_sum = s.ready_sum = 0.0
    s.latency_sum = s.latency_count = 0.0
    s.peak, s.last_decision, s.stage = present, s.clock, DUE


@compiled
def _meet_demand(s: State, p: Constants) -> None:
    """What the platform does without asking the controller."""
    if p.idle_timeout < np.inf:
        if p.unload_when_idle:
            if s.queued + s.in_service > 0:
                s.least = 0.0 if s.standby else s.least
            elif s.least == 0 and s.desired == 1:
                s.desired = 0.0
        needed = min(max(np.ceil((s.queued + s.active) / p.slots), s.least), p.max_replicas)
        if needed > s.desired or (p.idle_timeout == 0 and s.starting > 0):
            s.desired = max(needed, s.ready)
    elif s.desired == 0 and not is_empty(s.records, QUEUE):
        # Without this the last requests of a trace could wait for ever.
        stranded = s.next_arrival == np.inf and (len(p.patience) == 0 or p.retries > 0)
        s.desired = p.standby_replicas if s.standby else 1.0 * stranded


@compiled
def _can_dispatch(s: State, p: Constants) -> bool:
    taken = s.active if p.balancer == pool.CENTRAL else 0.0
    return (s.records[QUEUE, NEXT] != QUEUE) & (taken < s.ready * p.slots)


@compiled
def _dispatch(s: State, p: Constants, rng: np.ndarray, sums: AutoscaleTotals) -> bool:
    """Move one request a stage nearer to service, if any can be moved."""
    records, central = s.records, p.balancer == pool.CENTRAL
    if not central and s.touched != NONE:
        replica = at(s.touched)
        line = records[replica, LINE]
        if records[replica, BUSY] >= p.slots or is_empty(records, line):
            s.touched = NONE
            return True
        request = at(records[at(line), NEXT])
    else:
        if not _can_dispatch(s, p):
            return False
        request = at(records[QUEUE, NEXT])
        replica = pool.with_free_slot(s) if central else pool.balance(s, p.balancer, rng)
        records[request, HOST] = np.int64(replica)
        pool.change_load(s, replica, 1.0, p)
        if p.sharing:
            sharing.admit_request(s, request, p)
            return True
        if not central:
            unlink(records, request)
            append(records, records[replica, LINE], request)
            return True
    requests.begin(s, request, p, sums)
    return True


@compiled
def _pass_time(s: State, until: float, p: Constants) -> None:
    gap, replicas = until - s.clock, s.ready + s.starting + s.draining
    s.paid += gap * replicas
    s.queued_sum += gap * s.queued
    s.in_service_sum += gap * s.in_service
    s.unserved_sum += gap * s.unserved
    s.active_sum += gap * s.active
    s.ready_sum += gap * s.ready
    s.clock = until


@compiled
def _report(s: State, p: Constants, sums: AutoscaleTotals) -> None:
    sums.time += s.clock - s.reported
    # A trace's span ends with its last arrival, so that no policy gains by dragging a run out.
    sums.span += min(s.clock, p.end) - min(s.reported, p.end)
    sums.cost += s.cost + p.replica_cost * s.paid + p.delay_cost * s.unserved_sum
    sums.replica_time += s.paid
    sums.busy_time += s.in_service_sum
    sums.queue_time += s.queued_sum
    s.concurrency_sum += s.queued_sum + s.in_service_sum
    s.paid_before += s.paid
    s.reported = s.clock
    s.cost = s.paid = s.queued_sum = s.in_service_sum = s.unserved_sum = 0.0


@compiled
def _run(s: State, p: Constants, rng: np.ndarray, sums: AutoscaleTotals) -> int:
    records, tick = s.records, s.first_tick + s.ticks * p.interval
    for _ in range(_EVENTS_PER_STEP):
        if s.used + _SPARE_RECORDS > len(records):
            return FULL
        _meet_demand(s, p)
        if s.desired > s.ready + s.starting:
            pool.start_one(s, p, rng, sums)
            continue
        if s.desired < s.ready + s.starting:
            pool.stop_one(s, p, False)
            continue
        # With a central queue that is now empty or held up, nothing above needs another look.
        if _dispatch(s, p, rng, sums) and (p.balancer != pool.CENTRAL or _can_dispatch(s, p)):
            continue
        arrival = s.clock if s.present_at_once > 0 else s.next_arrival
        if arrival == np.inf and s.clients == 0:
            return ENDED
        timer, expiry = s.heap[0, 0] if s.timers else np.inf, np.inf
        if p.idle_timeout < np.inf and s.desired > s.least and not is_empty(records, IDLE):
            expiry = max(records[at(records[IDLE, NEXT]), SINCE] + p.idle_timeout, s.clock)
        others = min(arrival, min(tick, expiry))
        now = min(timer, others)
        if s.logged < len(p.pool_times) and p.pool_times[s.logged] <= now:
            _pass_time(s, p.pool_times[s.logged], p)
            p.pool_log[s.logged] = s.paid_before + s.paid
            s.logged += 1
            return WAITING
        _pass_time(s, now, p)
        # At one moment timers come first, so a request that ends as another arrives has left.
        if timer <= others:
            record = at(s.heap[0, 1])
            kind = records[record, KIND]
            cancel_timer(s, record)
        elif tick == now:
            s.ticks += 1
            return DECIDE
        elif arrival == now:
            record, kind = requests.arrive(s, p, rng), float(BACKING_OFF)
        else:
            s.desired -= 1
            pool.stop_one(s, p, True)
            continue
        if kind == BACKING_OFF:
            requests.submit(s, record, p, rng, sums)
        elif kind == STARTING:
            pool.make_ready(s, record, p)
        elif p.sharing and kind >= SHARED:
            sharing.handle_timer(s, record, p, rng, sums)
        else:
            requests.end_attempt(s, record, p, rng, sums)
        if p.interval == 0:
            return DECIDE
    return WAITING


@compiled(inline=False)
def step(flat: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray) -> int:
    s, sums = view(flat), AutoscaleTotals(totals)
    if s.stage == OVER:
        return ENDED
    if s.stage == FRESH:
        _begin_run(s, p, rng)
    if action != NO_ACTION:
        _act(s, action, p)
    elif s.stage != RUNNING:
        return DECIDE
    status = _run(s, p, rng, sums)
    if status == FULL:
        return FULL
    _report(s, p, sums)
    if status in (DECIDE, ENDED):
        _monitor(s, p)
    if status == ENDED:
        s.stage = OVER
    return status


DYNAMICS = Dynamics(step)

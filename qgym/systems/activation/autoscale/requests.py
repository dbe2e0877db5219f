"""A request's life: it arrives, waits, is served or times out, and may be tried again."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import EVENTS, SIZES, SPARE, uniform
from qgym.engine.histogram import count_in
from qgym.engine.job_log import log_sojourn
from qgym.systems.activation.autoscale.pool import change_busy, change_load
from qgym.systems.activation.autoscale.store import (
    BACKING_OFF,
    BORN,
    DEADLINE,
    DOOMED,
    HOST,
    KIND,
    NONE,
    NUMBER,
    QUEUE,
    QUEUED,
    QUEUED_ORPHAN,
    RETRIED,
    SERVED,
    SERVED_ORPHAN,
    SIZE,
    AutoscaleTotals,
    State,
    append,
    at,
    cancel_timer,
    give_back,
    new_record,
    set_timer,
    unlink,
)
from qgym.workload.sampling import draw
from qgym.workload.traces.streaming import draw_arrival_gap

ABANDONMENTS = ("queue", "cancel", "orphan")
FROM_QUEUE, _CANCEL, ORPHAN = range(len(ABANDONMENTS))


@compiled
def plan_arrival(s: State, p: Constants, rng: np.ndarray) -> None:
    if len(p.trace_times):
        more = s.arrived < len(p.trace_times)
        s.next_arrival = p.trace_times[s.arrived] * p.stretch if more else np.inf
    else:
        gap, phase = draw_arrival_gap(p.arrivals, s.arrived, s.arrival_phase, rng)
        s.next_arrival, s.arrival_phase = s.clock + gap, phase


@compiled
def arrive(s: State, p: Constants, rng: np.ndarray) -> np.uint64:
    request, records, given = new_record(s), s.records, s.present_at_once > 0
    logged = len(p.trace_times) > 0 and not given
    size = p.trace_sizes[s.arrived] if logged else draw(p.sizes, rng, SIZES)
    records[request, BORN], records[request, SIZE] = s.clock, size / p.speed
    records[request, RETRIED], records[request, NUMBER] = 0, s.arrived
    s.clients += 1
    s.unserved += 1
    if given:
        s.present_at_once -= 1
    else:
        s.arrived += 1
        plan_arrival(s, p, rng)
    return request


@compiled
def submit(
    s: State, request: np.uint64, p: Constants, rng: np.ndarray, sums: AutoscaleTotals
) -> None:
    """An attempt joins the central queue, from where it is served or sent on."""
    records = s.records
    records[request, KIND], records[request, HOST] = QUEUED, NONE
    append(records, QUEUE, request)
    s.queued += 1
    s.attempts_sum += 1
    sums.attempts += 1
    s.peak = max(s.peak, s.queued + s.in_service)
    if len(p.patience):
        records[request, DEADLINE] = s.clock + draw(p.patience, rng, SPARE)
        set_timer(s, request, records[request, DEADLINE])


@compiled
def record_success(
    s: State, request: np.uint64, wait: float, p: Constants, sums: AutoscaleTotals
) -> None:
    sojourn = wait + s.records[request, SIZE]
    s.unserved -= 1
    sums.served += 1
    sums.delayed += wait > 0
    sums.late += wait > p.answer_time
    s.cost += p.late_cost * (wait > p.answer_time)
    sums.waits += wait
    sums.sojourns += sojourn
    count_in(sums.histogram, sojourn * p.per_unit)
    log_sojourn(p.job_log, int(s.records[request, NUMBER]), sojourn)


@compiled
def release_client(s: State, request: np.uint64) -> None:
    """The client has its response."""
    s.clients -= 1
    s.latency_sum += s.clock - s.records[request, BORN]
    s.latency_count += 1


@compiled
def begin(s: State, request: np.uint64, p: Constants, sums: AutoscaleTotals) -> None:
    """Service begins on the request's host. Its outcome is known now, and is counted now."""
    records = s.records
    unlink(records, request)
    s.queued -= 1
    change_busy(s, at(records[request, HOST]), 1.0)
    time = s.clock + records[request, SIZE]
    if records[request, KIND] == QUEUED_ORPHAN:
        records[request, KIND] = SERVED_ORPHAN
    elif p.abandonment != FROM_QUEUE and records[request, DEADLINE] < time:
        # The client's timer runs on, and DEADLINE keeps the end of the service.
        records[request, KIND], records[request, DEADLINE] = DOOMED, time
        return
    else:
        records[request, KIND] = SERVED
        cancel_timer(s, request)
        record_success(s, request, s.clock - records[request, BORN], p, sums)
    set_timer(s, request, time)


@compiled(inline=False)
def time_out(
    s: State, request: np.uint64, p: Constants, rng: np.ndarray, sums: AutoscaleTotals
) -> None:
    """The client tries again after its backoff, or is lost."""
    records = s.records
    retried = records[request, RETRIED]
    s.timeouts_sum += 1
    if retried < p.retries and (p.redial == 1 or uniform(rng, EVENTS) < p.redial):
        again = new_record(s)
        for column in (BORN, SIZE, NUMBER):
            records[again, column] = records[request, column]
        records[again, KIND], records[again, RETRIED] = BACKING_OFF, retried + 1
        growth = min(p.backoff_factor ** min(retried, 300.0), p.most_growth)
        delay = draw(p.backoff, rng, EVENTS) * growth
        if p.jitter > 0:
            delay *= 1 - p.jitter * uniform(rng, EVENTS)
        set_timer(s, again, s.clock + delay)
    else:
        wait = s.clock - records[request, BORN]
        s.clients -= 1
        s.unserved -= 1
        sums.lost += 1
        sums.delayed += 1
        sums.late += 1
        s.cost += p.late_cost + p.loss_cost
        sums.waits += wait
        log_sojourn(p.job_log, int(records[request, NUMBER]), -wait)


@compiled
def end_attempt(
    s: State, request: np.uint64, p: Constants, rng: np.ndarray, sums: AutoscaleTotals
) -> None:
    """The timer of a request that is queued or in service has run out."""
    records = s.records
    kind, host = records[request, KIND], records[request, HOST]
    if kind == SERVED:
        release_client(s, request)
    elif kind != SERVED_ORPHAN:
        time_out(s, request, p, rng, sums)
        if p.abandonment == ORPHAN:
            records[request, KIND] = QUEUED_ORPHAN if kind == QUEUED else SERVED_ORPHAN
            if kind == DOOMED:
                set_timer(s, request, records[request, DEADLINE])
            return
    if kind == QUEUED:
        unlink(records, request)
        s.queued -= 1
    else:
        change_busy(s, at(host), -1.0)
    if host != NONE:
        change_load(s, at(host), -1.0, p)
    give_back(s, request)

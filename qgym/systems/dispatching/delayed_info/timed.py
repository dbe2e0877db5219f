"""The job-level step, for delays of any shape. It keeps a heap of the coming events."""

import math

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import ARRIVALS, CLOCKS, SIZES, SPARE, exponential
from qgym.engine.layout import array
from qgym.engine.system import BROKEN, COST, DECIDE, NO_ACTION, WAITING, Totals
from qgym.systems.dispatching.delayed_info.declaration import (
    ARRIVAL,
    COMPLETION,
    HOLD,
    SEND,
    Tally,
    Variables,
    fire,
    integrate,
    news_event,
    send,
)
from qgym.workload.sampling import draw

# Events are numbered as in the declaration, with this one for the late news of an arrival.
_ARRIVAL_NEWS = -1
_EVENTS_PER_STEP = 10_000
# The heap's columns.
_TIME, _EVENT = _COLUMNS = range(2)


class _State(Variables):
    clock: float
    started: bool
    due: bool
    heap_size: int
    # Sums over the servers: of their jobs, of those that are busy, and of the news on its way.
    at_servers: float
    working: float
    under_way: float
    # The jobs that have arrived without the controller knowing yet.
    unseen: float
    heap: np.ndarray = array(..., len(_COLUMNS))


class TimedTotals(Totals):
    """From the cost on, these are a `Tally`."""

    measures: np.ndarray = array("measures")


@compiled
def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    for i in range(len(obs)):
        out[i] = obs[i]
    send(out, action, p)
    return 0.0


def initial_state(p: Constants, on_the_way: float, values: np.ndarray | None) -> np.ndarray:
    """In a state made from `values`, no unconfirmed job has finished yet."""
    # Whatever the policy, the messages under way are at most Poisson with mean `on_the_way`. This
    # much room is exceeded with a probability below 1e-30, and then the step reports it.
    room = 1 + p.servers + int(on_the_way + 12 * math.sqrt(on_the_way)) + 60
    s = _State.zeros(p, room * len(_COLUMNS))
    if values is not None:
        if (values % 1).any() or values.sum() >= 2**52:
            raise ValueError(f"state must hold whole numbers below 2^52, got {values.tolist()}")
        s.flat[: len(values)] = values
        s.at_servers, s.due = s.unconfirmed.sum(), True
    return s.flat


@compiled
def _move(heap: np.ndarray, source: np.uint64, target: np.uint64) -> None:
    heap[target, _TIME], heap[target, _EVENT] = heap[source, _TIME], heap[source, _EVENT]


@compiled
def _schedule(s: _State, wait: float, event: int) -> None:
    heap, time, place = s.heap, s.clock + wait, np.uint64(s.heap_size)
    s.heap_size += 1
    while place > 0:
        parent = np.uint64((np.int64(place) - 1) >> 1)
        if heap[parent, _TIME] <= time:
            break
        _move(heap, parent, place)
        place = parent
    heap[place, _TIME], heap[place, _EVENT] = time, event


@compiled
def _drop_first(s: _State) -> None:
    s.heap_size -= 1
    heap, last, place, one = s.heap, np.uint64(s.heap_size), np.uint64(0), np.uint64(1)
    while True:
        child = place + place + one
        if child + one < last and heap[child + one, _TIME] < heap[child, _TIME]:
            child += one
        if child >= last or heap[last, _TIME] <= heap[child, _TIME]:
            break
        _move(heap, child, place)
        place = child
    _move(heap, last, place)


@compiled
def _serve(s: _State, server: int, p: Constants, rng: np.ndarray, tally: Tally) -> None:
    service = exponential(rng, SIZES) / p.service_rate
    s.working += 1
    tally.busy[server] += service
    _schedule(s, service, COMPLETION + server)


@compiled
def step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray) -> int:
    s, sums, tally = _State(state, p), Totals(totals), Tally(totals[COST:], p)
    if not s.started:
        s.started = True
        _schedule(s, exponential(rng, ARRIVALS) / p.arrival_rate, ARRIVAL)
        for server in range(p.servers):
            if s.unconfirmed[server] > 0:
                _serve(s, server, p, rng, tally)
    if action == NO_ACTION and s.due:
        return DECIDE
    s.due = False
    if action > HOLD:
        send(state, action, p)
        s.at_servers += 1
        server = action - SEND
        if s.unconfirmed[server] - s.news[server] == 1:
            _serve(s, server, p, rng, tally)
    for _ in range(_EVENTS_PER_STEP):
        # An event adds one entry to the heap at the most, and so does the action after it.
        if s.heap_size + 2 > len(s.heap):
            return BROKEN
        time, event = s.heap[0, _TIME], int(s.heap[0, _EVENT])
        _drop_first(s)
        dt, s.clock = time - s.clock, time
        integrate(tally, dt, s.held + s.at_servers + s.unseen, s.working, s.held, s.under_way)
        tally.unseen += dt * s.unseen
        sums.span += dt
        sums.time += dt
        if event == _ARRIVAL_NEWS:
            s.unseen -= 1
            event = ARRIVAL
        elif event == ARRIVAL:
            _schedule(s, exponential(rng, ARRIVALS) / p.arrival_rate, ARRIVAL)
            if p.arrival_delay > 0:
                s.unseen += 1
                late = p.arrival_delay * draw(p.arrival_delay_shape, rng, SPARE)
                _schedule(s, late, _ARRIVAL_NEWS)
                continue
        if fire(state, event, p, tally.flat):
            s.under_way -= event != ARRIVAL
            s.due = True
            return DECIDE
        server = event - COMPLETION
        s.at_servers -= 1
        s.working -= 1
        s.under_way += 1
        _schedule(s, p.delay * draw(p.delay_shape, rng, CLOCKS), news_event(server, p))
        if s.unconfirmed[server] > s.news[server]:
            _serve(s, server, p, rng, tally)
    return WAITING

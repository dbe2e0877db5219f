"""The state: what monitoring shows, a table of records, their lists, and a heap of their timers.

Requests and replicas are both records. So the state grows with what is there, and not with
`max_replicas`. Each record is in at most one circular list, and has at most one timer.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qgym.base.compiler import compiled
from qgym.base.limits import RunawayError
from qgym.engine.histogram import CELLS, COLUMNS
from qgym.engine.layout import Layout, array
from qgym.engine.system import Totals

_MOST_RECORDS = 2**21
_FIRST_ROOM = 64

# A record's columns: its neighbours in a list, and its kind.
PREVIOUS, NEXT, KIND = range(3)
# A request's. DEADLINE is when its client gives up, and HOST is its replica or NONE.
BORN, SIZE, DEADLINE, RETRIED, NUMBER, HOST = range(3, 9)
# A replica's: its requests, those in service, when that last changed, the head of its own queue,
# and its place in the roster.
LOAD, BUSY, SINCE, LINE, SEAT = range(3, 8)
_WIDTH = 9
NONE = -1

# The first records are the heads of these lists. A ready replica with no free slot is in none.
QUEUE, STARTING, DRAINING, IDLE, PARTLY_USED = _LISTS = range(5)
# Besides STARTING and DRAINING, a record's kind is one of these. An orphan's client has left, and
# a doomed request's client will leave before its service ends.
READY, QUEUED, QUEUED_ORPHAN, SERVED, DOOMED, SERVED_ORPHAN, BACKING_OFF = range(5, 12)
# Under processor sharing: a request in service, and a replica's LINE record.
SHARED, SHARING_TIMER = range(12, 14)
# The stages of a run.
FRESH, FIRST_DUE, DUE, RUNNING, OVER = range(5)


class Observation(Layout):
    # As a share of the day, and the day's place in the week or in the arrivals' cycle.
    time_of_day: float
    day: float
    # Replicas.
    desired: float
    ready: float
    starting: float
    draining: float
    # Requests, waiting and in service.
    queued: float
    in_service: float
    # The time since the last decision, and what happened in it.
    elapsed: float
    attempts: float
    timeouts: float
    mean_concurrency: float
    peak_concurrency: float
    utilisation: float
    mean_latency: float


class Header(Observation):
    stage: float
    clock: float
    # The time in the cycle when the clock was zero.
    origin: float
    first_tick: float
    ticks: float
    last_decision: float
    next_arrival: float
    arrival_phase: int
    arrived: int
    # A start from a given state: replicas that are ready at once, and requests that are there.
    ready_at_once: float
    present_at_once: float
    # What the last action asked for.
    least: float
    standby: bool
    # Clients that have not left, and those of them whose successful service has not begun.
    clients: float
    unserved: float
    # Requests in service on replicas that are not draining.
    active: float
    # Behind a balancer: the replica that may be able to begin a request, and whose turn it is.
    touched: int
    turn: int
    # Monitoring's sums since the last decision.
    attempts_sum: float
    timeouts_sum: float
    concurrency_sum: float
    peak: float
    active_sum: float
    ready_sum: float
    latency_sum: float
    latency_count: float
    # What the totals have yet to get. Kept here, its rounding does not depend on the room.
    reported: float
    cost: float
    paid: float
    queued_sum: float
    in_service_sum: float
    unserved_sum: float
    paid_before: float
    logged: int
    timers: int
    # The records ever used, those in use, and the first of a chain of those given back.
    issued: int
    used: int
    free: int


class State(Header):
    # A binary heap. Each row has a time and its record.
    heap: np.ndarray = array("room", 2)
    # Each record's place in the heap, or NONE. Apart from the records, these stay in the cache.
    places: np.ndarray = array("room")
    # The ready replicas in no order, for a balancer to draw from.
    roster: np.ndarray = array("room")
    records: np.ndarray = array("room", _WIDTH)


class AutoscaleTotals(Totals):
    replica_time: float
    busy_time: float
    queue_time: float
    starts: float
    attempts: float
    served: float
    lost: float
    # Requests that had to wait, and those that were late or lost.
    delayed: float
    late: float
    waits: float
    sojourns: float
    histogram: np.ndarray = array(CELLS, len(COLUMNS))


class _Room(NamedTuple):
    room: int


_HEADER = Header.length()
_PER_RECORD = State.length(_Room(1)) - _HEADER
# Where each array ends, in entries for each record.
_ARRAY_ENDS = np.array(
    [State.offset(n, _Room(1)) - _HEADER for n in ("places", "roster", "records", None)]
)


@compiled
def view(flat: np.ndarray) -> State:
    return State(flat, _Room((len(flat) - _HEADER) // _PER_RECORD))


def empty_state() -> State:
    s = State.zeros(_Room(_FIRST_ROOM))
    s.records[_LISTS, PREVIOUS] = s.records[_LISTS, NEXT] = _LISTS
    s.issued = s.used = len(_LISTS)
    s.free = s.touched = NONE
    return s


def enlarge(states: np.ndarray) -> np.ndarray:
    room = (states.shape[1] - _HEADER) // _PER_RECORD
    if room >= _MOST_RECORDS:
        raise RunawayError(f"the pool holds over {_MOST_RECORDS:,} requests and replicas")
    # An array moves up by the room that those before it gain.
    ends = [0, *(_HEADER + room * _ARRAY_ENDS)]
    larger = np.zeros((len(states), _HEADER + 2 * room * _PER_RECORD))
    for start, end in pairwise(ends):
        shift = max(start - _HEADER, 0)
        larger[:, start + shift : end + shift] = states[:, start:end]
    return larger


def check_room(requests: float) -> None:
    if requests > _MOST_RECORDS / 2:
        raise ValueError(f"state: queued + in_service must be at most {_MOST_RECORDS // 2:,}")


@compiled
def at(number: float) -> np.uint64:
    """An index. An unsigned one spares compiled code its check for negative ones."""
    return np.uint64(np.int64(number))


@compiled
def new_record(s: State) -> np.uint64:
    s.used += 1
    if s.free == NONE:
        record = at(s.issued)
        s.issued += 1
    else:
        record = at(s.free)
        s.free = int(s.records[record, NEXT])
    s.places[record] = NONE
    return record


@compiled
def give_back(s: State, record: np.uint64) -> None:
    s.records[record, NEXT] = s.free
    s.free = np.int64(record)  # type: ignore[assignment]
    s.used -= 1


@compiled
def append(records: np.ndarray, head: float, record: np.uint64) -> None:
    last = records[at(head), PREVIOUS]
    records[record, PREVIOUS], records[record, NEXT] = last, head
    records[at(last), NEXT] = records[at(head), PREVIOUS] = np.int64(record)


@compiled
def unlink(records: np.ndarray, record: np.uint64) -> None:
    before, after = records[record, PREVIOUS], records[record, NEXT]
    records[at(before), NEXT] = after
    records[at(after), PREVIOUS] = before


@compiled
def is_empty(records: np.ndarray, head: float) -> bool:
    return records[at(head), NEXT] == head


@compiled
def _move(heap: np.ndarray, places: np.ndarray, source: int, target: int) -> None:
    record = heap[at(source), 1]
    heap[at(target), 0], heap[at(target), 1] = heap[at(source), 0], record
    places[at(record)] = target


@compiled
def _rise(heap: np.ndarray, places: np.ndarray, place: int, time: float, record: float) -> None:
    while place > 0 and heap[at((place - 1) >> 1), 0] > time:
        _move(heap, places, (place - 1) >> 1, place)
        place = (place - 1) >> 1
    heap[at(place), 0], heap[at(place), 1] = time, record
    places[at(record)] = place


@compiled
def set_timer(s: State, record: np.uint64, time: float) -> None:
    _rise(s.heap, s.places, s.timers, time, float(np.int64(record)))
    s.timers += 1


@compiled
def cancel_timer(s: State, record: np.uint64) -> None:
    """The hole sinks to a leaf and the last entry rises from there, which has fewer branches."""
    heap, places = s.heap, s.places
    place, last = int(places[record]), s.timers - 1
    if place != NONE:
        places[record], s.timers = NONE, last
        if place < last:
            while 2 * place + 1 < last:
                child = 2 * place + 1
                child += int((heap[at(child + 1), 0] < heap[at(child), 0]) & (child + 1 < last))
                _move(heap, places, child, place)
                place = child
            _rise(heap, places, place, heap[at(last), 0], heap[at(last), 1])

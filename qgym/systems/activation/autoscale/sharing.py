"""Processor sharing: each of a replica's n requests runs at min(1, slots / n) of full speed.

A replica's virtual time advances at that rate, so a request ends at a fixed virtual time. Those
times are in a skew heap of node records. The replica's LINE record holds the root, the virtual
time, and the timer of the next completion. A cancelled request's node stays until it is the root.

The counters mean what they do under `fifo`: min(n, slots) requests count as in service and the
rest as queued, so a request's wait is its sojourn less its size.
"""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.systems.activation.autoscale import pool, requests
from qgym.systems.activation.autoscale.store import (
    BORN,
    BUSY,
    HOST,
    KIND,
    LINE,
    NEXT,
    NONE,
    QUEUED_ORPHAN,
    SERVED_ORPHAN,
    SHARED,
    SHARING_TIMER,
    SIZE,
    AutoscaleTotals,
    State,
    at,
    cancel_timer,
    give_back,
    new_record,
    set_timer,
    unlink,
)

# The columns of a LINE record. _CLIENT_SLOTS is the capacity that requests with a client are using.
_ROOT, _SHARED_COUNT, _ORPHAN_COUNT, _CLIENT_SLOTS, _VIRTUAL_TIME, _UPDATED_AT = range(3, 9)
# A heap node's columns. Its request is in no list, so that request's NEXT points to the node.
_LEFT, _RIGHT, _VIRTUAL_END, _REQUEST = range(4)
# Times that differ by less than this share of the clock are equal but for rounding error.
_CLOCK_TOLERANCE = 1e-13


@compiled
def _merge_heaps(records: np.ndarray, line: np.uint64, first: float, second: float) -> None:
    """Merge two skew heaps, and store the new root in `line`."""
    parent, column = line, _ROOT
    while first != NONE and second != NONE:
        if records[at(second), _VIRTUAL_END] < records[at(first), _VIRTUAL_END]:
            first, second = second, first
        records[parent, column] = first
        parent, column = at(first), _LEFT
        first = records[parent, _RIGHT]
        records[parent, _RIGHT] = records[parent, _LEFT]
    records[parent, column] = max(first, second)


@compiled
def _advance_virtual_time(s: State, line: np.uint64, p: Constants) -> None:
    slowdown = max(s.records[line, _SHARED_COUNT] / p.slots, 1.0)
    s.records[line, _VIRTUAL_TIME] += (s.clock - s.records[line, _UPDATED_AT]) / slowdown
    s.records[line, _UPDATED_AT] = s.clock


@compiled
def _change_request_count(s: State, replica: np.uint64, change: float, p: Constants) -> None:
    """Update the counters, drop removed nodes from the root, and reset the completion timer."""
    records = s.records
    line = at(records[replica, LINE])
    records[line, _SHARED_COUNT] += change
    request_count = records[line, _SHARED_COUNT]
    busy_change = min(request_count, p.slots) - records[replica, BUSY]
    pool.change_busy(s, replica, busy_change)
    s.queued += change - busy_change
    client_count = request_count - records[line, _ORPHAN_COUNT]
    client_slots = records[replica, BUSY] * client_count / max(request_count, 1.0)
    s.unserved -= client_slots - records[line, _CLIENT_SLOTS]
    records[line, _CLIENT_SLOTS] = client_slots
    while records[line, _ROOT] != NONE and records[at(records[line, _ROOT]), _REQUEST] == NONE:
        root = at(records[line, _ROOT])
        _merge_heaps(records, line, records[root, _LEFT], records[root, _RIGHT])
        give_back(s, root)
    cancel_timer(s, line)
    if request_count > 0:
        work = records[at(records[line, _ROOT]), _VIRTUAL_END] - records[line, _VIRTUAL_TIME]
        set_timer(s, line, s.clock + max(work, 0.0) * max(request_count / p.slots, 1.0))


@compiled(inline=False)
def admit_request(s: State, request: np.uint64, p: Constants) -> None:
    """Move a request from the central queue into service on its HOST."""
    records, node = s.records, new_record(s)
    replica = at(records[request, HOST])
    line = at(records[replica, LINE])
    if records[replica, BUSY] == 0:
        records[line, KIND], records[line, _ROOT] = SHARING_TIMER, NONE
        records[line, _SHARED_COUNT] = records[line, _VIRTUAL_TIME] = 0.0
        records[line, _ORPHAN_COUNT] = records[line, _CLIENT_SLOTS] = 0.0
        records[line, _UPDATED_AT] = s.clock
    _advance_virtual_time(s, line, p)
    unlink(records, request)
    s.queued -= 1
    if records[request, KIND] == QUEUED_ORPHAN:
        records[request, KIND] = SERVED_ORPHAN
        records[line, _ORPHAN_COUNT] += 1
    else:
        records[request, KIND] = SHARED
    if p.abandonment == requests.FROM_QUEUE:
        cancel_timer(s, request)
    records[request, NEXT], records[node, _REQUEST] = np.int64(node), np.int64(request)
    records[node, _LEFT] = records[node, _RIGHT] = NONE
    records[node, _VIRTUAL_END] = records[line, _VIRTUAL_TIME] + records[request, SIZE]
    _merge_heaps(records, line, records[line, _ROOT], float(np.int64(node)))
    _change_request_count(s, replica, 1.0, p)


@compiled(inline=False)
def handle_timer(
    s: State, record: np.uint64, p: Constants, rng: np.ndarray, sums: AutoscaleTotals
) -> None:
    """A replica's next completion is due, or the timeout of a request in service."""
    records, tolerance = s.records, _CLOCK_TOLERANCE * s.clock
    completed = records[record, KIND] == SHARING_TIMER
    request = at(records[at(records[record, _ROOT]), _REQUEST]) if completed else record
    replica, node = at(records[request, HOST]), at(records[request, NEXT])
    line, size = at(records[replica, LINE]), records[request, SIZE]
    _advance_virtual_time(s, line, p)
    remaining = records[node, _VIRTUAL_END] - records[line, _VIRTUAL_TIME]
    if not completed and remaining > tolerance:
        requests.time_out(s, request, p, rng, sums)
        # `unserved` left out the work that this attempt got, but a failed attempt is all wait.
        s.cost += p.delay_cost * (size - remaining)
        if p.abandonment == requests.ORPHAN:
            records[request, KIND] = SERVED_ORPHAN
            records[line, _ORPHAN_COUNT] += 1
            _change_request_count(s, replica, 0.0, p)
            return
    elif records[request, KIND] == SHARED:
        cancel_timer(s, request)
        wait = s.clock - records[request, BORN] - size
        requests.record_success(s, request, wait if wait > tolerance else 0.0, p, sums)
        requests.release_client(s, request)
    else:
        records[line, _ORPHAN_COUNT] -= 1
    records[node, _REQUEST] = NONE
    _change_request_count(s, replica, -1.0, p)
    pool.change_load(s, replica, -1.0, p)
    give_back(s, request)

"""The replicas: starting, stopping and draining them, and choosing one for a request."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import CLOCKS, EVENTS, below
from qgym.systems.activation.autoscale.store import (
    BUSY,
    DRAINING,
    IDLE,
    KIND,
    LINE,
    LOAD,
    NEXT,
    NONE,
    PARTLY_USED,
    PREVIOUS,
    READY,
    SEAT,
    SINCE,
    STARTING,
    AutoscaleTotals,
    State,
    append,
    at,
    cancel_timer,
    give_back,
    is_empty,
    new_record,
    set_timer,
    unlink,
)
from qgym.workload.sampling import draw

BALANCERS = ("central", "random", "round_robin", "least_request", "least_connections")
CENTRAL, _RANDOM, _ROUND_ROBIN, _LEAST_REQUEST, LEAST_CONNECTIONS = range(len(BALANCERS))


@compiled
def _file(s: State, replica: np.uint64, p: Constants) -> None:
    """Put a ready replica last in the list for its load."""
    load = s.records[replica, LOAD]
    if load < p.slots:
        s.records[replica, SINCE] = s.clock
        append(s.records, IDLE + int(load > 0), replica)


@compiled
def _unfile(s: State, replica: np.uint64, p: Constants) -> None:
    if s.records[replica, LOAD] < p.slots:
        unlink(s.records, replica)


@compiled
def make_ready(s: State, replica: np.uint64, p: Constants) -> None:
    """For a replica that is starting or draining."""
    records = s.records
    if records[replica, KIND] == STARTING:
        s.starting -= 1
    else:
        s.draining -= 1
    unlink(records, replica)
    records[replica, KIND], records[replica, SEAT] = READY, s.ready
    s.roster[at(s.ready)] = replica
    s.ready += 1
    s.active += records[replica, BUSY]
    _file(s, replica, p)


@compiled(inline=False)
def start_one(s: State, p: Constants, rng: np.ndarray, sums: AutoscaleTotals) -> None:
    """Draining replicas count towards the limit, and at the limit one of them is taken back."""
    records, delay = s.records, 0.0
    if s.ready + s.starting + s.draining >= p.max_replicas:
        replica = at(records[DRAINING, PREVIOUS])
    else:
        replica = new_record(s)
        records[replica, KIND], records[replica, LOAD], records[replica, BUSY] = STARTING, 0, 0
        if p.balancer != CENTRAL:
            line = new_record(s)
            records[replica, LINE] = records[line, PREVIOUS] = records[line, NEXT] = line
        append(records, STARTING, replica)
        s.starting += 1
        if s.ready_at_once > 0:
            s.ready_at_once -= 1
        else:
            sums.starts += 1
            delay = draw(p.startup, rng, CLOCKS)
    if delay > 0:
        set_timer(s, replica, s.clock + delay)
    else:
        make_ready(s, replica, p)


@compiled
def _remove(s: State, replica: np.uint64, p: Constants) -> None:
    if p.balancer != CENTRAL:
        give_back(s, at(s.records[replica, LINE]))
    give_back(s, replica)
    if s.touched == np.int64(replica):
        s.touched = NONE


@compiled(inline=False)
def stop_one(s: State, p: Constants, idle_first: bool) -> None:
    """Stop the replica that began to start last, or else one of the least used."""
    records = s.records
    if s.starting > 0 and not idle_first:
        replica = at(records[STARTING, PREVIOUS])
        cancel_timer(s, replica)
        unlink(records, replica)
        s.starting -= 1
    else:
        s.ready -= 1
        head = PARTLY_USED if is_empty(records, IDLE) else IDLE
        replica = at(s.roster[at(s.ready)] if is_empty(records, head) else records[head, NEXT])
        _unfile(s, replica, p)
        s.active -= records[replica, BUSY]
        seat, other = records[replica, SEAT], s.roster[at(s.ready)]
        s.roster[at(seat)], records[at(other), SEAT] = other, seat
    if records[replica, LOAD] > 0:
        records[replica, KIND] = DRAINING
        append(records, DRAINING, replica)
        s.draining += 1
    else:
        _remove(s, replica, p)


@compiled
def change_load(s: State, replica: np.uint64, change: float, p: Constants) -> None:
    """A request joins or leaves a replica. One that is draining stops with its last request."""
    records = s.records
    s.touched = np.int64(replica)  # type: ignore[assignment]
    if records[replica, KIND] == READY:
        _unfile(s, replica, p)
        records[replica, LOAD] += change
        _file(s, replica, p)
        return
    records[replica, LOAD] += change
    if records[replica, LOAD] == 0:
        unlink(records, replica)
        _remove(s, replica, p)
        s.draining -= 1


@compiled
def change_busy(s: State, replica: np.uint64, change: float) -> None:
    s.records[replica, BUSY] += change
    s.in_service += change
    s.active += change * (s.records[replica, KIND] == READY)


@compiled
def with_free_slot(s: State) -> np.uint64:
    """The replica used last, and a partly used one first, so that the others can be stopped."""
    return at(s.records[IDLE if is_empty(s.records, PARTLY_USED) else PARTLY_USED, PREVIOUS])


@compiled
def _find_least_loaded(s: State) -> np.uint64:
    """The longest-idle replica, or else the one with the lowest LOAD. Ties rotate."""
    records, ready = s.records, int(s.ready)
    if not is_empty(records, IDLE):
        return at(records[IDLE, NEXT])
    best_index, lowest_load = 0, np.inf
    for offset in range(ready):
        index = (s.turn + offset) % ready
        load = records[at(s.roster[index]), LOAD]
        if load < lowest_load:
            best_index, lowest_load = index, load
        if load == 1:
            break
    s.turn = best_index + 1
    return at(s.roster[best_index])


@compiled(inline=False)
def balance(s: State, balancer: int, rng: np.ndarray) -> np.uint64:
    ready = int(s.ready)
    if balancer == LEAST_CONNECTIONS:
        return _find_least_loaded(s)
    if balancer == _ROUND_ROBIN:
        seat = s.turn % ready
        s.turn = seat + 1
        return at(s.roster[seat])
    first = at(s.roster[below(rng, EVENTS, ready)])
    if balancer == _RANDOM:
        return first
    second = at(s.roster[below(rng, EVENTS, ready)])
    return second if s.records[second, LOAD] < s.records[first, LOAD] else first

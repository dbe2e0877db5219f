"""The compiled step of the fiber-loop buffer. Its unit of time is the length of a loop.

All loops are equally long, so packets come round in a fixed cyclic order. They are kept in a ring
in that order, and the packet to decide on is at its head.
"""

from typing import Any

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import ARRIVALS, SIZES, exponential
from qgym.engine.layout import Layout, array
from qgym.engine.system import BROKEN, CROWDED, DECIDE, NO_ACTION, WAITING, Totals
from qgym.workload.sampling import draw

SEND, RECIRCULATE = range(2)
# The columns of a packet: when it next reaches the exit, its size, and its passes by then.
DUE, LENGTH, ROUNDS = PACKET = range(3)


class Observation(Layout):
    size: float
    passes: float
    others: float
    older: float
    own_time: float
    rival_time: float
    own_efficiency: float
    rival_efficiency: float
    # The next packets to come round.
    coming: np.ndarray = array("shown", len(PACKET))


class State(Observation):
    clock: float
    line_free: float
    # Negative until it has been drawn.
    next_arrival: float
    head: int
    count: int
    deciding: bool
    # It has room for a power of two of packets.
    ring: np.ndarray = array(..., len(PACKET))


class Afterstate(Layout):
    # How long the line is taken, and the packets in the loops.
    line_taken: float
    buffered: float
    coming: np.ndarray = array("shown", len(PACKET))


class LoopTotals(Totals):
    offered: float
    lost: float
    lost_size: float
    sent: float
    sent_size: float
    delay: float
    buffered: float


# Bits of `p.searches`: the parts of the observation that take a search.
AGES, TIMES, EFFICIENCIES = 1, 2, 4
# No pair takes this long, so it stands for "no pair".
NO_PAIR = 4.0
_EVENTS_PER_STEP = 10_000
_REWIND_AT = 1024.0


@compiled
def _row(ring: np.ndarray, index: int) -> np.uint64:
    return np.uint64(index & (len(ring) - 1))


@compiled
def _read(ring: np.ndarray, index: int, column: int) -> float:
    return ring[_row(ring, index), column]


@compiled
def _write(packets: np.ndarray, row: Any, due: float, size: float, passes: float) -> None:
    packets[row, DUE], packets[row, LENGTH], packets[row, ROUNDS] = due, size, passes


@compiled(inline=False)
def _best_pair(s: State, most_passes: float, begin: Any, end: Any, by_time: Any) -> float:
    """The least time, or void per unit of size, of a pair led by a packet from `begin` to `end`.

    Both searches go in the order of leaving, and stop once the wait alone rules out a better pair.
    """
    ring, clock, head, count = s.ring, s.clock, s.head, s.count
    best = np.inf
    for first in range(begin, end):
        wait, size = _read(ring, head + first, DUE) - clock, _read(ring, head + first, LENGTH)
        if wait >= (best if by_time else 2.0 * best):
            break
        rounds = 1.0 if wait + size >= 1.0 else 0.0
        second, high = 0, count
        while second < high:
            middle = (second + high) >> 1
            if _read(ring, head + middle, DUE) - clock + rounds < wait + size:
                second = middle + 1
            else:
                high = middle
        for _ in range(count):
            if second == count:
                second, rounds = 0, rounds + 1.0
            start = _read(ring, head + second, DUE) - clock + rounds
            if start >= (best if by_time else size + best * (size + 1.0)):
                break
            if second != first and _read(ring, head + second, ROUNDS) + rounds <= most_passes:
                other = _read(ring, head + second, LENGTH)
                score = start + other if by_time else (start - size) / (size + other)
                best = score if score < best else best
            second += 1
    return best


@compiled
def _observe(s: State, p: Constants) -> None:
    ring, head, count = s.ring, s.head, s.count
    s.size, s.passes = _read(ring, head, LENGTH), _read(ring, head, ROUNDS)
    s.others = count - 1
    if p.searches & AGES:
        older = 0
        for i in range(1, count):
            older += _read(ring, head + i, ROUNDS) > s.passes
        s.older = older
    # Numba would compile the search anew for each literal argument.
    first, second, by_time, by_void = np.int64(0), np.int64(1), np.bool_(True), np.bool_(False)
    if p.searches & TIMES:
        s.own_time = min(_best_pair(s, p.most_passes, first, second, by_time), NO_PAIR)
        s.rival_time = min(_best_pair(s, p.most_passes, second, count, by_time), NO_PAIR)
    if p.searches & EFFICIENCIES:
        s.own_efficiency = 1.0 / (1.0 + _best_pair(s, p.most_passes, first, second, by_void))
        s.rival_efficiency = 1.0 / (1.0 + _best_pair(s, p.most_passes, second, count, by_void))
    for i in range(p.shown):
        at = head + i + 1
        if i + 1 < count:
            due = min(_read(ring, at, DUE) - s.clock, 1.0)
            _write(s.coming, i, due, _read(ring, at, LENGTH), _read(ring, at, ROUNDS))
        else:
            _write(s.coming, i, 0.0, 0.0, 0.0)


@compiled
def step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray) -> int:
    s, totals = State(state, p), LoopTotals(sums)
    ring, clock, head, count = s.ring, s.clock, s.head, s.count
    room = len(ring)
    if s.next_arrival < 0.0:
        s.next_arrival = exponential(rng, ARRIVALS) * p.mean_gap
    status = DECIDE if s.deciding and action == NO_ACTION else WAITING
    if status == DECIDE and count > p.shown + 1:
        # A starting state that does not list all its packets keeps the pairs that it gave.
        return DECIDE
    began, buffered = clock, 0.0
    for _ in range(_EVENTS_PER_STEP if status == WAITING else 0):
        if action == NO_ACTION:
            due = _read(ring, head, DUE) if count else np.inf
            now = min(due, s.next_arrival)
            buffered += count * (now - clock)
            clock = now
            if now < due:
                if count == room:
                    return BROKEN
                size = min(draw(p.sizes, rng, SIZES), 1.0)
                s.next_arrival = now + exponential(rng, ARRIVALS) * p.mean_gap
                head, count = head - 1, count + 1
                _write(ring, _row(ring, head), now, size, 0.0)
                totals.span += 1.0
                totals.offered += size
        size, passes = _read(ring, head, LENGTH), _read(ring, head, ROUNDS)
        free, may_stay = clock >= s.line_free, passes < p.most_passes and count <= p.loops
        if action == NO_ACTION and free and may_stay:
            status = DECIDE
            break
        if free and action != RECIRCULATE:
            s.line_free = clock + size
            totals.sent += 1.0
            totals.sent_size += size
            totals.delay += passes
            count -= 1
        elif may_stay:
            _write(ring, _row(ring, head + count), clock + 1.0, size, passes + 1.0)
            totals.cost += p.pass_cost
        else:
            totals.lost += 1.0
            totals.lost_size += size
            totals.cost += p.loss_cost + p.size_cost * size
            count -= 1
        head, action = head + 1, NO_ACTION
    totals.time += (clock - began) * p.loop_length
    totals.buffered += buffered
    if clock > _REWIND_AT:
        # A clock that stays small keeps its precision.
        for i in range(count):
            ring[_row(ring, head + i), DUE] -= clock
        s.line_free -= clock
        s.next_arrival -= clock
        clock = 0.0
    s.clock, s.head, s.count = clock, head & (room - 1), count
    s.deciding = status == DECIDE
    if status == WAITING:
        return WAITING
    _observe(s, p)
    return CROWDED if min(count + p.margin, p.loops + 1.0) > room else DECIDE


@compiled
def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    s, left, stays = Observation(obs, p), Afterstate(out, p), action == RECIRCULATE
    left.line_taken, left.buffered = 0.0 if stays else s.size, s.others + stays
    for i in range(p.shown):
        _write(left.coming, i, s.coming[i, DUE], s.coming[i, LENGTH], s.coming[i, ROUNDS])
    if stays and s.others < p.shown:
        _write(left.coming, int(s.others), 1.0, s.size, s.passes + 1.0)
    return p.pass_cost * stays

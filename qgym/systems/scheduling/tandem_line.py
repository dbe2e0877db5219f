"""The compiled moves of a tandem line without buffers.

Servers at one station hand jobs to each other freely, so the state only counts each station's
busy and blocked jobs. Jobs beyond a station's dedicated servers need flexible ones, and a state is
possible if those can be matched to the stations within their zones.
"""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.layout import Layout, array
from qgym.engine.policy import Turn
from qgym.engine.tally import Tally


class Line(Layout):
    # Each station's busy and blocked jobs, in turn. The last station blocks none.
    counts: np.ndarray = array("counts")
    deciding: bool


class Stations(Layout):
    """The same counts by station. The last station's BLOCKED entry is `deciding`, not a count."""

    jobs: np.ndarray = array("dedicated", 2)


class LineTally(Tally):
    throughput: float
    admission_rate: float
    mean: np.ndarray = array("counts")


BUSY, BLOCKED = range(2)
NOWHERE = -1


@compiled
def _excess(s: Stations, i: int, p: Constants) -> int:
    """The jobs at station i less its dedicated servers."""
    blocked = s.jobs[i, BLOCKED] if i + 1 < len(p.dedicated) else 0
    return s.jobs[i, BUSY] + blocked - p.dedicated[i]


@compiled
def _need(s: Stations, i: int, into: int, p: Constants) -> int:
    """The flexible servers that station i needs once a job has stepped forward to `into`."""
    return max(_excess(s, i, p) + (i == into) - (i + 1 == into), 0)


@compiled(inline=False, allocates=True)
def _unmatched_nested(s: Stations, into: int, p: Constants) -> int:
    """Glover's rule: in the order in which their zones end, servers take the first job they can."""
    needs = np.empty(len(p.dedicated), np.int64)
    unmatched = 0
    for i in range(len(needs)):
        needs[i] = _need(s, i, into, p)
        unmatched += needs[i]
    for server in range(len(p.zones)):
        for i in range(p.zones[server, 0], p.zones[server, 1] + 1):
            if needs[i] > 0:
                needs[i] -= 1
                unmatched -= 1
                break
    return unmatched


@compiled(inline=False)
def fits(state: np.ndarray, into: int, p: Constants) -> bool:
    """Whether the flexible servers suffice once a job has stepped forward to station `into`."""
    s = Stations(state, p)
    if p.nested:
        return _unmatched_nested(s, into, p) <= p.roaming
    # Zones begin in the order in which they end, so their servers are taken in that order.
    taken, unmatched = 0, 0
    for i in range(len(p.dedicated)):
        need = _need(s, i, into, p)
        taken = max(taken, p.ended[i])
        matched = min(need, p.begun[i] - taken)
        taken += matched
        unmatched += need - matched
    return unmatched <= p.roaming


@compiled
def _is_fed(s: Stations, i: int) -> bool:
    """Whether a job waits to enter station i. The first has an endless supply."""
    return i == 0 or s.jobs[i - 1, BLOCKED] > 0


@compiled
def may_start(s: Stations, i: int, p: Constants) -> bool:
    return _is_fed(s, i) and _excess(s, i, p) < p.reach[i] and fits(s.flat, i, p)


@compiled
def is_moving(s: Stations, p: Constants) -> bool:
    busy = 0
    for i in range(len(p.dedicated)):
        busy += s.jobs[i, BUSY]
    return busy > 0


@compiled
def start(s: Stations, i: int, tally: LineTally) -> None:
    s.jobs[i, BUSY] += 1
    if i == 0:
        tally.admission_rate += 1.0
    else:
        s.jobs[i - 1, BLOCKED] -= 1


@compiled(inline=False)
def settle(state: np.ndarray, p: Constants, sums: np.ndarray) -> bool:
    """Give free dedicated servers the jobs that wait; return whether a flexible one can start."""
    s, tally = Stations(state, p), LineTally(sums, p)
    last = len(p.dedicated) - 1
    for i in range(last, -1, -1):
        while _excess(s, i, p) < 0 and _is_fed(s, i):
            start(s, i, tally)
    due, i = False, 0
    while i <= last and not due:
        due, i = may_start(s, i, p), i + 1
    Line(state, p).deciding = due
    return due


@compiled
def _starves(s: Stations, into: int, lookback: int, p: Constants) -> bool:
    """Whether a move to `into` leaves a dedicated server idle within `lookback` stations."""
    for i in range(into - 1, max(into - 1 - lookback, 0), -1):
        if _excess(s, i, p) > 0:
            return False
        if not _is_fed(s, i):
            return True
    return False


@compiled
def first_in_order(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The first station of `q.order` that can start a job, preferring moves that starve none."""
    s = Stations(obs, p)
    otherwise = wait = len(p.dedicated)
    for i in q.order:
        if may_start(s, i, p):
            if not _starves(s, i, q.lookback, p):
                return i
            otherwise = i if otherwise == wait else otherwise
    return otherwise

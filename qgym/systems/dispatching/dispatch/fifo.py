"""FIFO servers. A job's departure is known when it joins, so it is counted then.

Only `SHOWN` keeps the whole observation true. The other engines keep what one kind of rule reads,
and give the same results to the last bit.
"""

from typing import Any

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.base.limits import RunawayError
from qgym.engine.job_log import log_sojourn
from qgym.engine.layout import Layout, array
from qgym.engine.system import Dynamics, Totals
from qgym.systems.dispatching.dispatch import trees
from qgym.systems.dispatching.dispatch.jobs import (
    Engine,
    Observation,
    State,
    count_busy,
    count_sojourn,
    service_time,
    stepping,
)

_MOST_JOBS = 2**22


class FifoState(State):
    """Each server's jobs are a linked list. A link's address is its index in the flat state."""

    # The first link that can be used again, or zero, and the first that has never been used.
    free_link: float
    unused_link: float
    idle_at: np.ndarray = array("servers")
    next_departure: np.ndarray = array("servers")
    first_link: np.ndarray = array("servers")
    last_link: np.ndarray = array("servers")
    # Tournament trees of `idle_at`, of `jobs`, and of the ties for the fewest jobs.
    idle_tree: np.ndarray = array("tree_size")
    jobs_tree: np.ndarray = array("tree_size")
    ties_tree: np.ndarray = array("tree_size")
    # A timing wheel: the first server in each slot, and the one after each server. Servers are
    # numbered from one here, so that zero ends a list.
    wheel: np.ndarray = array("tree_size")
    next_in_slot: np.ndarray = array("tree_size")
    links: np.ndarray = array(...)


class _Link(Layout):
    departure: float
    next: float


_DEPARTURE, _NEXT, _LINK = _Link.offset("departure"), _Link.offset("next"), _Link.length()


@compiled
def _index(link: float, field: int) -> np.uint64:
    """Where a field of a link lies in the flat state."""
    return np.uint64(np.int64(link) + field)


@compiled(inline=False)
def _reset_clock(s: FifoState, gap: float) -> float:
    """Let `gap` pass and set the clock back to zero, so that times keep their precision."""
    now = s.clock + gap
    if gap == np.inf:
        now = s.clock
        for i in range(len(s.idle_at)):
            now = max(now, s.idle_at[i])
        gap = now - s.clock
    for times in (s.idle_at, s.next_departure, s.idle_tree):
        for i in range(len(times)):
            times[i] -= now
    for link in range(len(s.flat) - len(s.links), int(s.unused_link), _LINK):
        s.flat[link + _DEPARTURE] -= now
    s.clock = 0.0
    return gap


@compiled
def _tick(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
    s = FifoState(state, p)
    if s.clock + gap > p.horizon:
        return _reset_clock(s, gap)
    s.clock += gap
    return gap


@compiled
def _add_work(state: np.ndarray, server: int, p: Constants, totals: np.ndarray) -> bool:
    """Count the new job's whole sojourn, and add its work to the server's."""
    s, sums, i = FifoState(state, p), Totals(totals), np.uint64(server)
    clock, service = s.clock, service_time(state, server, p)
    start = max(s.idle_at[i], clock)
    s.idle_at[i] = start + service
    sojourn = start - clock + service
    # For engines that never refresh the backlogs, this keeps instability in sight.
    s.backlogs[i] = sojourn
    sums.cost += sojourn
    count_busy(server, service, p, totals)
    count_sojourn(sojourn, p, totals)
    log_sojourn(p.job_log, int(s.arrived) - 1, sojourn)
    return False


@compiled
def _enqueue(state: np.ndarray, server: int, p: Constants, totals: np.ndarray) -> bool:
    _add_work(state, server, p, totals)
    s, i = FifoState(state, p), np.uint64(server)
    # A server's last link is blank. The job fills it, and a free one becomes the last.
    blank = s.free_link
    if blank > 0.0:
        s.free_link = state[_index(blank, _NEXT)]
    else:
        blank = s.unused_link
        s.unused_link += _LINK
    link, departure = s.last_link[i], s.idle_at[i]
    state[_index(link, _DEPARTURE)], state[_index(link, _NEXT)] = departure, blank
    state[_index(blank, _DEPARTURE)] = np.inf
    s.last_link[i] = blank
    s.jobs[i] += 1.0
    s.next_departure[i] = min(s.next_departure[i], departure)
    return s.unused_link + 2 * _LINK > len(state)


@compiled
def update_count(state: np.ndarray, server: int, p: Constants) -> None:
    """Remove the server's jobs that have left by now."""
    s, i = FifoState(state, p), np.uint64(server)
    clock = s.clock
    while s.next_departure[i] <= clock:
        link = s.first_link[i]
        s.first_link[i] = second = state[_index(link, _NEXT)]
        state[_index(link, _NEXT)], s.free_link = s.free_link, link
        s.next_departure[i] = state[_index(second, _DEPARTURE)]
        s.jobs[i] -= 1.0


@compiled
def backlog_of(state: np.ndarray, server: int, p: Constants) -> float:
    s = FifoState(state, p)
    return max(s.idle_at[np.uint64(server)] - s.clock, 0.0)


@compiled
def _show_backlogs(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
    gap, s = _tick(state, gap, p, totals), FifoState(state, p)
    clock = s.clock
    for i in range(p.servers):
        s.backlogs[i] = max(s.idle_at[i] - clock, 0.0)
    return gap


@compiled
def _show_counts(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
    gap = _tick(state, gap, p, totals)
    for i in range(p.servers):
        update_count(state, i, p)
    return gap


@compiled
def _show_all(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
    gap = _show_backlogs(state, gap, p, totals)
    for i in range(p.servers):
        update_count(state, i, p)
    return gap


@compiled
def _add_work_in_tree(state: np.ndarray, server: int, p: Constants, totals: np.ndarray) -> bool:
    _add_work(state, server, p, totals)
    s = FifoState(state, p)
    trees.put(s.idle_tree, server, s.idle_at[server])
    return False


@compiled
def _schedule(s: FifoState, server: int, p: Constants) -> None:
    """Put a busy server in the slot of its next departure. There is about a slot per arrival."""
    departure = s.next_departure[server]
    if departure <= p.horizon:
        slot = int(departure * p.slots_per_time) & (len(s.wheel) - 1)
        s.next_in_slot[server], s.wheel[slot] = s.wheel[slot], server + 1


@compiled(inline=False)
def _put_all_in_first_slot(wheel: np.ndarray, next_in_slot: np.ndarray, servers: int) -> None:
    for slot in range(len(wheel)):
        wheel[slot], next_in_slot[slot] = 0.0, slot
    wheel[0] = servers


def _counting_in_tree(with_ties: bool) -> Engine:
    @compiled
    def rank(s: FifoState, server: int) -> None:
        if with_ties:
            trees.put_counting(s.jobs_tree, s.ties_tree, server, s.jobs[server])
        else:
            trees.put_lazily(s.jobs_tree, server, s.jobs[server])

    @compiled
    def admit(state: np.ndarray, server: int, p: Constants, totals: np.ndarray) -> bool:
        crowded, s = _enqueue(state, server, p, totals), FifoState(state, p)
        if s.jobs[server] == 1.0:
            _schedule(s, server, p)
        rank(s, server)
        return crowded

    @compiled
    def elapse(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
        s = FifoState(state, p)
        wheel, before = s.wheel, s.clock
        gap = _tick(state, gap, p, totals)
        if before == 0.0 or s.clock == 0.0:
            _put_all_in_first_slot(wheel, s.next_in_slot, p.servers)
            before = 0.0
        first, last = int(before * p.slots_per_time), int(s.clock * p.slots_per_time)
        for turn in range(first, min(last + 1, first + len(wheel))):
            slot = turn & (len(wheel) - 1)
            server, wheel[slot] = int(wheel[slot]) - 1, 0.0
            while server >= 0:
                following = int(s.next_in_slot[server]) - 1
                if s.next_departure[server] <= s.clock:
                    update_count(state, server, p)
                    rank(s, server)
                _schedule(s, server, p)
                server = following
        return gap

    return _engine(admit, elapse, has_trees=True)


@compiled
def _after(obs: np.ndarray, server: int, p: Constants, out: np.ndarray) -> float:
    backlogs = Observation(obs, p).backlogs
    for i in range(p.servers):
        out[i] = backlogs[i]
    out[server] += service_time(obs, server, p)
    return out[server]


def _start(obs: np.ndarray, p: Constants) -> np.ndarray:
    """Each backlog is split evenly among its jobs."""
    shown = Observation(obs, p)
    backlogs, jobs = shown.backlogs, shown.jobs.astype(np.int64)
    if jobs.sum() > _MOST_JOBS:
        raise ValueError(f"state: the servers may hold {_MOST_JOBS:,} jobs in all")
    pool = FifoState.length(p)
    last = np.cumsum(jobs + 1) - 1
    first, owner = last - jobs, np.repeat(np.arange(p.servers), jobs + 1)
    links = np.arange(len(owner))
    departures = backlogs[owner] * ((links - first[owner] + 1) / np.maximum(jobs, 1)[owner])
    departures[last] = np.inf
    unused = pool + _LINK * len(links)
    # Lengths are powers of two, so that enlarging brings any two states to the same one.
    s = FifoState(np.zeros(1 << (unused + 16).bit_length()), p)
    s.flat[: len(obs)] = obs
    s.unused_link, s.idle_at, s.next_departure = unused, backlogs, departures[first]
    s.first_link, s.last_link = pool + _LINK * first, pool + _LINK * last
    if p.tree_size:
        s.idle_tree = trees.build(backlogs)[0]
        s.jobs_tree, s.ties_tree = trees.build(jobs)
    # A view of many rows has an array for each field.
    used: Any = _Link(s.flat[pool:unused].reshape(-1, _LINK))
    used.departure, used.next = departures, pool + _LINK * (links + 1)
    return s.flat


def _enlarge(states: np.ndarray, p: Constants) -> np.ndarray:
    # A trace cannot run away: it is in memory already.
    if np.max(FifoState(states, p).unused_link) > 3 * _MOST_JOBS and not len(p.trace_times):
        raise RunawayError(f"more than {_MOST_JOBS:,} jobs are waiting")
    return np.pad(states, ((0, 0), (0, states.shape[1])))


def _engine(admit: Kernel, elapse: Kernel, has_trees: bool = False) -> Engine:
    return Engine(Dynamics(stepping(admit, elapse), after=_after), _start, _enlarge, has_trees)


SHOWN = _engine(_enqueue, _show_all)
BACKLOGS = _engine(_add_work, _show_backlogs)
COUNTS = _engine(_enqueue, _show_counts)
# The rest take constant or logarithmic time, whatever the number of servers.
BLIND = _engine(_add_work, _tick)
ON_DEMAND = _engine(_enqueue, _tick)
BACKLOG_TREE = _engine(_add_work_in_tree, _tick, has_trees=True)
COUNT_TREE, TIE_TREE = _counting_in_tree(with_ties=False), _counting_in_tree(with_ties=True)

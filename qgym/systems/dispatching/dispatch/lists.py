"""Servers whose later jobs can overtake earlier ones, so that each keeps a list of its jobs.

A job is charged what it adds to the sojourn times of the jobs present, itself included, were no
more to come. These charges sum to the true total, and each falls on the decision that causes it.
"""

from typing import NamedTuple, get_args

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.limits import RunawayError
from qgym.engine.job_log import log_joining, log_leaving
from qgym.engine.layout import Layout, array
from qgym.engine.system import Dynamics
from qgym.systems.dispatching.dispatch.jobs import (
    DispatchTotals,
    Engine,
    Observation,
    State,
    count_busy,
    count_sojourn,
    service_time,
    stepping,
)
from qgym.theory.mg1 import Discipline

DISCIPLINES = get_args(Discipline)
FIFO, LIFO, LIFO_PREEMPTIVE, SPT, SPT_PREEMPTIVE, SRPT, PS = range(len(DISCIPLINES))
_LEAST_ROOM, _MOST_JOBS, _MOST_FLOATS = 16, 2**16, 2**26


class _ListState(State):
    # Stored states have this entry, which nothing reads.
    reserved: float
    # The jobs that each stack can hold.
    room: int
    # One `_Stacks` for each server.
    stacks: np.ndarray = array(...)


class _Stacks(Layout):
    """The times of one server's jobs, with the job in service on top."""

    remaining: np.ndarray = array("room")
    initial: np.ndarray = array("room")
    arrived: np.ndarray = array("room")


class _Size(NamedTuple):
    room: int


_STACKS = len(_Stacks.fields)


@compiled
def stays_ahead(place: int, rank: float, time: float, discipline: int) -> bool:
    """Whether the job at this place in the order of service precedes a new one that needs `time`.

    `rank` is its initial time under preemptive SPT, and otherwise its remaining time.
    """
    if place == 0 and discipline in (LIFO, SPT):
        return True
    return discipline >= SPT and rank <= time


@compiled
def _charge(time: float, ahead: float, behind: float, discipline: int) -> float:
    """The cost of a job with the work `ahead` of it and a number of jobs `behind`."""
    # Under processor sharing, both jobs of a pair are delayed by the shorter one's length.
    return time + (ahead + time * behind) * (2.0 if discipline == PS else 1.0)


@compiled
def shown_lists(obs: np.ndarray, server: int, p: Constants) -> tuple[np.ndarray, np.ndarray]:
    """The remaining times of a server's shown jobs, and the times by which they are ranked."""
    shown, i = Observation(obs, p), np.uint64(server)
    ranks = shown.initial if p.discipline == SPT_PREEMPTIVE else shown.remaining
    return shown.remaining[i], ranks[i]


@compiled
def locate(obs: np.ndarray, server: int, time: float, p: Constants) -> tuple[int, float, float]:
    """Where a new job would stand: its place among the shown jobs, the work ahead, the jobs behind.

    Jobs beyond those shown are taken to be equally long.
    """
    left, ranks = shown_lists(obs, server, p)
    seen = Observation(obs, p)
    jobs = seen.jobs[server]
    shown, place, ahead = int(min(jobs, p.depth)), 0, 0.0
    while place < shown and stays_ahead(place, ranks[place], time, p.discipline):
        ahead += left[place]
        place += 1
    if place == shown < jobs:
        rest = max(seen.backlogs[server] - ahead, 0.0)
        if stays_ahead(place, rest / max(jobs - shown, 1.0), time, p.discipline):
            return place, ahead + rest, 0.0
    return place, ahead, jobs - place


@compiled
def myopic_cost(obs: np.ndarray, server: int, p: Constants) -> float:
    time = service_time(obs, server, p)
    _, ahead, behind = locate(obs, server, time, p)
    return _charge(time, ahead, behind, p.discipline)


@compiled
def place_job(obs: np.ndarray, server: int, p: Constants, out: np.ndarray) -> float:
    """The observation with the job in its place, and a size of zero."""
    after = Observation(out, p)
    for i in range(len(out)):
        out[i] = obs[i]
    for i in range(p.width):
        after.sizes[i] = 0.0
    time = service_time(obs, server, p)
    place, ahead, behind = locate(obs, server, time, p)
    old, new = shown_lists(obs, server, p), shown_lists(out, server, p)
    for k in range(len(old)):
        for i in range(place, p.depth):
            new[k][i] = time if i == place else old[k][i - 1]
    after.backlogs[server] += time
    after.jobs[server] += 1.0
    return _charge(time, ahead, behind, p.discipline)


@compiled
def _stacks(s: _ListState, server: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    own = _Stacks(s.stacks[_STACKS * s.room * server :], _Size(s.room))
    return own.remaining, own.initial, own.arrived


@compiled
def _insert(s: _ListState, server: int, time: float, p: Constants) -> tuple[float, int]:
    """Put a job in its place; returns the work ahead of it and the number of jobs behind."""
    left, initial, arrived = _stacks(s, server)
    ranks = initial if p.discipline == SPT_PREEMPTIVE else left
    count = int(s.jobs[server])
    slot, ahead = count, 0.0
    while slot > 0 and stays_ahead(count - slot, ranks[slot - 1], time, p.discipline):
        slot -= 1
        ahead += left[slot]
        for stack in (left, initial, arrived):
            stack[slot + 1] = stack[slot]
    left[slot] = initial[slot] = time
    arrived[slot] = s.clock
    log_joining(p.job_log, int(s.arrived) - 1, server, count - slot)
    s.jobs[server] += 1.0
    s.backlogs[server] += time
    return ahead, slot


@compiled
def _admit(state: np.ndarray, server: int, p: Constants, totals: np.ndarray) -> bool:
    s, sums = _ListState(state, p), DispatchTotals(totals)
    time = service_time(state, server, p)
    ahead, behind = _insert(s, server, time, p)
    sums.cost += _charge(time, ahead, behind, p.discipline)
    return s.jobs[server] + 2.0 > s.room


@compiled
def _tick(s: _ListState, gap: float, rows: int, p: Constants) -> None:
    """Advance the clock, and now and then set it back so that times keep their precision."""
    s.clock += gap
    if s.clock > p.horizon:
        for server in range(rows):
            _, _, arrived = _stacks(s, server)
            for slot in range(int(s.jobs[server])):
                arrived[slot] -= s.clock
        s.clock = 0.0


@compiled
def _serve(state: np.ndarray, server: int, gap: float, p: Constants, totals: np.ndarray) -> float:
    """Run one server for `gap`, and return how long it was busy."""
    s, sums = _ListState(state, p), DispatchTotals(totals)
    left, initial, arrived = _stacks(s, server)
    clock, before = s.clock, int(s.jobs[server])
    sharing = p.discipline == PS
    # Under processor sharing, `shared` is the service that every job has had.
    count, busy, shared, job_time = before, 0.0, 0.0, 0.0
    while count > 0:
        top = count - 1
        need = (left[top] - shared) * count if sharing else left[top]
        if need > gap - busy:
            job_time += count * (gap - busy)
            if sharing:
                shared += (gap - busy) / count
                for slot in range(count):
                    left[slot] = max(left[slot] - shared, 0.0)
            else:
                left[top] = need - (gap - busy)
            busy = gap
            break
        busy = min(busy + need, gap)
        job_time += count * need
        shared, count = left[top], top
        sojourn = clock - arrived[top] + busy
        count_sojourn(sojourn, p, totals)
        log_leaving(p.job_log, server, sojourn)
    sums.job_time += job_time
    count_busy(server, busy, p, totals)
    s.jobs[server] = count
    s.backlogs[server] = max(s.backlogs[server] - busy, 0.0) if count else 0.0
    shown, ranks = shown_lists(state, server, p)
    for place in range(min(before, p.depth)):
        slot = count - 1 - place
        # Unless initial times are shown, the second write replaces the first.
        ranks[place] = initial[slot] if slot >= 0 else 0.0
        shown[place] = left[slot] if slot >= 0 else 0.0
    return busy


@compiled
def _elapse(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
    longest = 0.0
    for server in range(p.servers):
        longest = max(longest, _serve(state, server, gap, p, totals))
    gap = longest if gap == np.inf else gap
    _tick(_ListState(state, p), gap, p.servers, p)
    return gap


@compiled
def _admit_shared(state: np.ndarray, server: int, p: Constants, totals: np.ndarray) -> bool:
    s = _ListState(state, p)
    _insert(s, 0, s.sizes[0], p)
    return s.jobs[0] + 2.0 > s.room


@compiled
def _elapse_shared(state: np.ndarray, gap: float, p: Constants, totals: np.ndarray) -> float:
    """One list of sizes, whose shortest jobs have the first servers, which are the fastest."""
    s, sums = _ListState(state, p), DispatchTotals(totals)
    left, _, arrived = _stacks(s, 0)
    jobs, passed = s.jobs, 0.0
    count = int(jobs[0])
    while count > 0:
        top = count - 1
        need = left[top] / p.speed[0]
        done = need <= gap - passed
        time = need if done else gap - passed
        for place in range(min(count, p.servers)):
            work = time * p.speed[place]
            left[top - place] = max(left[top - place] - work, 0.0)
            s.backlogs[0] -= work
            count_busy(place, time, p, totals)
        sums.cost += count * time
        sums.job_time += count * time
        passed = min(passed + time, gap)
        if not done:
            break
        count = top
        sojourn = s.clock - arrived[top] + passed
        count_sojourn(sojourn, p, totals)
        log_leaving(p.job_log, 0, sojourn)
    jobs[0], s.backlogs[0] = count, max(s.backlogs[0], 0.0) if count else 0.0
    gap = passed if gap == np.inf else gap
    _tick(s, gap, 1, p)
    return gap


def _start(obs: np.ndarray, p: Constants, queues: int | None = None) -> np.ndarray:
    """Work beyond the listed jobs is split evenly among the other jobs."""
    given = Observation(obs, p)
    jobs = given.jobs.astype(int)
    if jobs.max() > _MOST_JOBS or _STACKS * p.servers * jobs.max() > _MOST_FLOATS:
        raise ValueError(f"state: {jobs.max():,} jobs at one server are too many")
    size = _Size(max(_LEAST_ROOM, 1 << int(jobs.max() + 2).bit_length()))
    s = _ListState.zeros(p, (queues or p.servers) * _Stacks.length(size))
    s.backlogs, s.sizes, s.jobs, s.room = given.backlogs, given.sizes, given.jobs, size.room
    stacks = _Stacks(s.stacks.reshape(-1, _Stacks.length(size)), size)
    lists = given.remaining, given.initial if p.initial_depth else given.remaining
    for server in np.flatnonzero(jobs):
        listed, backlog = given.remaining[server, : jobs[server]] > 0, given.backlogs[server]
        left, initial = (part[server, : jobs[server]][listed] for part in lists)
        others, rest = jobs[server] - len(left), backlog - left.sum()
        if rest < -1e-9 * backlog or (not others and rest > 1e-9 * backlog):
            raise ValueError(
                f"state: the jobs listed for server {server} do not sum to its backlog"
            )
        last = initial.max(initial=0.0)
        left = np.append(left, np.full(others, max(rest, 0.0) / max(others, 1)))
        initial = np.maximum(np.append(initial, np.full(others, last)), left)
        order, fixed = np.arange(len(left)), int(p.discipline == SPT)
        if p.discipline >= SPT:
            ranks = initial if p.discipline == SPT_PREEMPTIVE else left
            order[fixed:] = fixed + np.argsort(ranks[fixed:], kind="stable")
        stacks.remaining[server, : len(left)] = left[order[::-1]]
        stacks.initial[server, : len(left)] = initial[order[::-1]]
        for shown, times in ((s.remaining, left), (s.initial, initial)):
            first = order[: shown.shape[1]]
            shown[server, : len(first)] = times[first]
    return s.flat


def in_order_of_service(state: np.ndarray, server: int, p: Constants) -> np.ndarray:
    """The remaining and the initial times of a server's jobs, as two rows."""
    s = _ListState(state, p)
    own = _Stacks(s.stacks[_STACKS * s.room * server :], _Size(s.room))
    return np.flip([times[: int(s.jobs[server])] for times in (own.remaining, own.initial)], axis=1)


def _start_shared(obs: np.ndarray, p: Constants) -> np.ndarray:
    if Observation(obs, p).backlogs.any():
        raise ValueError("the shared queue starts empty")
    return _start(obs, p, queues=1)


def _enlarge(states: np.ndarray, p: Constants) -> np.ndarray:
    front, room = _ListState.length(p), int(_ListState(states[0], p).room)
    if states.shape[1] > _MOST_FLOATS or (room > _MOST_JOBS + p.servers and not len(p.trace_times)):
        raise RunawayError(f"about {room:,} jobs are waiting in one queue")
    stacks = states[:, front:].reshape(len(states), -1, room)
    larger = np.pad(stacks, ((0, 0), (0, 0), (0, room))).reshape(len(states), -1)
    larger = np.hstack([states[:, :front], larger])
    _ListState(larger, p).room = 2 * room
    return larger


LISTS = Engine(Dynamics(stepping(_admit, _elapse), after=place_job), _start, _enlarge)
SHARED = Engine(Dynamics(stepping(_admit_shared, _elapse_shared)), _start_shared, _enlarge)

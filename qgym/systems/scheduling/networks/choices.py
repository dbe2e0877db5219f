"""Whose turn it is in `network`, and what that server may choose.

An action is a class, or `p.classes` to idle. Servers that compete for jobs form a group, and
choose in turn. A pool that chooses a class puts one server on it, or under preemption as many as
it can. The turn then goes back to the group's first server that can still take a job. The round
is over when none can, or when all that can have chosen to idle.

A server may also idle to let a later one choose first. So the activities can be filled in any
order, and that reaches every vertex of the polytope of allocations. Under preemption the
optimality equation is linear in the allocation, so a vertex is optimal.
"""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.layout import Layout, array
from qgym.systems.scheduling.networks.model import EXIT

NOBODY = -1


class Observation(Layout):
    """What every network shows: the jobs of each class, and the server whose turn it is."""

    jobs: np.ndarray = array("classes")
    server: int


class Allocation(Observation):
    """Also shown if `p.joint`: the servers at work, by class, by pool and by activity.

    Under preemption these count only the choices of the present round.
    """

    in_service: np.ndarray = array("classes")
    busy: np.ndarray = array("servers")
    serving: np.ndarray = array("activities")


@compiled
def waiting(o: Allocation, job_class: int, p: Constants) -> float:
    """The jobs of a class that the deciding server could take."""
    return o.jobs[job_class] - o.in_service[job_class] if p.joint else o.jobs[job_class]


@compiled
def jobs_are_scarce(o: Allocation, server: int, p: Constants) -> bool:
    """Whether this server's choice could leave another without a job."""
    scarce = False
    for a in range(p.first[server], p.first[server + 1]):
        k = p.job_class[a]
        shared = p.class_first[k + 1] - p.class_first[k] > 1
        scarce |= shared & (o.in_service[k] < o.jobs[k]) & (o.jobs[k] < p.class_servers[k])
    return scarce


@compiled
def may_idle(o: Allocation, server: int, p: Constants) -> bool:
    if p.idling or not p.joint:
        return p.idling
    return jobs_are_scarce(o, server, p) and _next_able(o, p.next_in_group[server], p) != NOBODY


@compiled
def allowed(obs: np.ndarray, action: int, p: Constants) -> bool:
    o = Allocation(obs, p)
    server, able, own = o.server, False, False
    for a in range(p.first[server], p.first[server + 1]):
        has_work = waiting(o, p.job_class[a], p) > 0
        able |= has_work
        own |= has_work & (p.job_class[a] == action)
    if p.joint and o.busy[server] >= p.pools[server]:
        able = own = False
    if action == p.classes:
        return not able or may_idle(o, server, p)
    return own


@compiled
def _next_able(o: Allocation, server: int, p: Constants) -> int:
    """The first server of the group, from this one on, that could take a job."""
    while server != NOBODY:
        if o.busy[server] < p.pools[server]:
            for a in range(p.first[server], p.first[server + 1]):
                if o.in_service[p.job_class[a]] < o.jobs[p.job_class[a]]:
                    return server
        server = p.next_in_group[server]
    return NOBODY


@compiled
def add_servers(o: Allocation, activity: int, count: float, p: Constants) -> None:
    o.serving[activity] += count
    o.busy[p.server[activity]] += count
    o.in_service[p.job_class[activity]] += count


@compiled
def _take(o: Allocation, activity: int, p: Constants) -> int:
    """Start the activity, and return the server whose turn comes next."""
    server, k = p.server[activity], p.job_class[activity]
    most = min(p.pools[server] - o.busy[server], o.jobs[k] - o.in_service[k])
    add_servers(o, activity, most if p.preemptive else 1, p)
    return p.group_head[p.group[server]]


@compiled
def apply_choice(o: Allocation, action: int, p: Constants) -> int:
    """Carry out the deciding server's choice, and return the server whose turn comes next."""
    server = o.server
    for a in range(p.first[server], p.first[server + 1]):
        if p.job_class[a] == action:
            return _take(o, a, p)
    return p.next_in_group[server]


@compiled
def find_choice(o: Allocation, server: int, p: Constants) -> bool:
    """Go on with a round from this server, until one has a choice. Returns whether one has."""
    server = _next_able(o, server, p)
    while server != NOBODY:
        options, only = 0, 0
        for a in range(p.first[server], p.first[server + 1]):
            if o.in_service[p.job_class[a]] < o.jobs[p.job_class[a]]:
                options, only = options + 1, int(np.int64(a))
        if options >= p.fewest_options or may_idle(o, server, p):
            o.server = server
            return True
        server = _next_able(o, _take(o, only, p), p)
    return False


@compiled
def close_round(o: Allocation, group: int, working: np.ndarray, p: Constants) -> None:
    """Under preemption, move a group's finished allocation out of the observation."""
    server = p.group_head[group]
    while server != NOBODY:
        for a in range(p.first[server], p.first[server + 1]):
            working[a] = o.serving[a]
            o.serving[a] = o.in_service[p.job_class[a]] = 0
        o.busy[server] = 0
        server = p.next_in_group[server]


@compiled
def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    """For learners: the allocation with this choice, or else the mean jobs after the next tick."""
    for i in range(len(obs)):
        out[i] = obs[i]
    o = Allocation(out, p)
    if p.joint:
        apply_choice(o, action, p)
    elif action < p.classes:
        pace = p.rate[p.class_activities[action]] * p.phase_rates[action, 0]
        moved, before = pace / p.fastest[o.server], 0.0
        o.jobs[action] -= moved
        for r in range(p.first_route[action], p.first_route[action + 1]):
            until = min(p.route_ends[r], 1.0)
            if p.onward[r] != EXIT:
                o.jobs[p.onward[r]] += moved * (until - before)
            before = until
    return 0.0

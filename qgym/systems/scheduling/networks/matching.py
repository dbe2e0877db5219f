"""The allocation of the greatest total index, for servers that compete for few jobs.

This is a transportation problem between free servers and waiting jobs. It is solved by successive
longest augmenting paths, which Bellman and Ford's method finds.
"""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.layout import Layout, array
from qgym.systems.scheduling.networks.choices import NOBODY, Allocation
from qgym.systems.scheduling.networks.indices import TIE, index_of

UNDECIDED = -1
_LEAST_GAIN = 1e-12


class _Problem(Layout):
    weights: np.ndarray = array("activities")
    flows: np.ndarray = array("activities")
    free: np.ndarray = array("servers")
    left: np.ndarray = array("classes")
    # The gain of the best path to each node, and the activity by which it arrives.
    server_gains: np.ndarray = array("servers")
    class_gains: np.ndarray = array("classes")
    server_via: np.ndarray = array("servers")
    class_via: np.ndarray = array("classes")


@compiled
def _longest_path(t: _Problem, edges: np.ndarray, p: Constants) -> int:
    """The class at the end of the best path from a free server, or NOBODY if none gains."""
    for a in edges:
        server = p.server[a]
        t.server_gains[server] = 0.0 if t.free[server] > 0 else -np.inf
        t.server_via[server], t.class_gains[p.job_class[a]] = NOBODY, -np.inf
    for _ in range(len(edges)):
        changed = False
        for a in edges:
            server, k = p.server[a], p.job_class[a]
            onward, back = t.server_gains[server] + t.weights[a], t.class_gains[k] - t.weights[a]
            margin = _LEAST_GAIN * (1 + t.weights[a])
            if onward > t.class_gains[k] + margin:
                t.class_gains[k], t.class_via[k], changed = onward, a, True
            elif t.flows[a] > 0 and back > t.server_gains[server] + margin:
                t.server_gains[server], t.server_via[server], changed = back, a, True
        if not changed:
            break
    end, most = NOBODY, _LEAST_GAIN
    for a in edges:
        k = p.job_class[a]
        if t.left[k] > 0 and t.class_gains[k] > most:
            end, most = int(np.int64(k)), t.class_gains[k]
    return end


@compiled
def _augment(t: _Problem, end: int, amount: float, p: Constants) -> float:
    """Send `amount` along the path, and return how much more it could take."""
    k, room = end, t.left[end] - amount
    t.left[end] -= amount
    for _ in range(p.servers):
        a = int(t.class_via[k])
        server = p.server[a]
        t.flows[a] += amount
        undone = int(t.server_via[server])
        if undone == NOBODY:
            t.free[server] -= amount
            return min(room, t.free[server])
        t.flows[undone] -= amount
        k, room = int(np.int64(p.job_class[undone])), min(room, t.flows[undone])
    # Rounding has closed the path into a cycle.
    return 0.0


@compiled(allocates=True, inline=False)
def matched_action(obs: np.ndarray, p: Constants, q: Constants) -> int:
    """The deciding server's part in the best allocation of what its group has left.

    It is UNDECIDED if that allocation gives this server and the later ones nothing to start.
    """
    o = Allocation(obs, p)
    t = _Problem(np.zeros(2 * p.activities + 3 * (p.servers + p.classes)), p)
    edges, count = np.empty(p.activities, np.uint32), 0
    server = p.group_head[p.group[o.server]]
    while server != NOBODY:
        t.free[server] = p.pools[server] - o.busy[server]
        for a in range(p.first[server], p.first[server + 1]):
            k = p.job_class[a]
            t.left[k] = o.jobs[k] - o.in_service[k]
            if t.free[server] > 0 and t.left[k] > 0:
                index = index_of(o.jobs, a, q.terms)
                if index > TIE:
                    t.weights[a], edges[count] = index + q.tie_breaks[a], a
                    count += 1
        server = p.next_in_group[server]
    end = _longest_path(t, edges[:count], p)
    while end != NOBODY:
        room = _augment(t, end, 0.0, p)
        _augment(t, end, room, p)
        end = _longest_path(t, edges[:count], p) if room > 0 else NOBODY
    for a in edges[:count]:
        pool, k = p.server[a], p.job_class[a]
        most = min(p.pools[pool] - o.busy[pool], o.jobs[k] - o.in_service[k])
        # Under preemption a pool takes all it can, so it waits until that is its part.
        if pool >= o.server and t.flows[a] >= (most if p.preemptive else 1):
            return int(np.int64(k)) if pool == o.server else p.classes
    return UNDECIDED

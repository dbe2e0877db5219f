"""The index that `search` learns: for each activity, a sum over the queues around it.

Five amounts of work describe an activity's surroundings: its own class, the class that its jobs
join next, its own server, the next server, and the server after that. Each amount x enters as

    w0 sqrt(x) / 2  +  w1 u  +  w2 u^4,    u = 1 / (1 + x / 2),

which tell a long queue, a short one and an empty one. Every activity has its own weights and a
constant. Idling has a constant for each server.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from qgym.base.compiler import Constants, compiled, pack
from qgym.engine.policy import Rule
from qgym.engine.policy_class import PolicyClass
from qgym.systems.scheduling.networks.model import Matrices

_AMOUNTS, _SHAPES = 5, 3
_WEIGHTS = 1 + _AMOUNTS * _SHAPES
# An amount counts its classes of the greatest weight, so that a decision stays cheap.
_MOST_TERMS = 8
# Idling starts so far below any index that only a clear gain brings it into play.
_IDLING_OFFSET, _SPARE_OFFSET = -5.0, 3.0
# Without it the weights drift apart until no small change of them alters a choice.
_DECAY = 0.03


def _amounts(m: Matrices) -> sparse.csr_array:
    """A row over the classes for each activity and amount."""
    server, job_class = m.activities
    # A server's backlog is in jobs of its own mean length, so that quick ones count for little.
    times = np.divide(1, m.service_rates, where=m.service_rates > 0, out=0 * m.service_rates)
    backlogs = times / times.sum(axis=1, keepdims=True) * (times > 0).sum(axis=1, keepdims=True)
    serving = m.service_rates * m.pools[:, None]
    at_server = (serving / serving.sum(axis=0)).T @ backlogs
    onward = m.routing[job_class] / np.maximum(1 - m.exits[job_class], 1e-9)[:, None]
    own = np.eye(m.classes)[job_class]
    parts = own, onward, backlogs[server], onward @ at_server, onward @ m.routing @ at_server
    rows = np.stack(parts, axis=1).reshape(-1, m.classes)
    np.put_along_axis(rows, np.argsort(-rows, axis=1, kind="stable")[:, _MOST_TERMS:], 0.0, axis=1)
    return sparse.csr_array(rows)


def index_class(m: Matrices, ranks: np.ndarray, rule: Callable[[Constants], Rule]) -> PolicyClass:
    """The class of `rule(terms)`, starting near a static priority by `ranks`."""
    amounts, server = _amounts(m), m.activities[0]
    structure = {
        "first": amounts.indptr.astype(np.uint32),
        "classes": amounts.indices.astype(np.uint32),
        "values": amounts.data,
    }
    start = np.zeros((len(server), _WEIGHTS))
    start[:, 0] = ((server == server[:, None]) & (ranks < ranks[:, None])).sum(axis=1)
    # A server that the static plan keeps off a class would waste capacity on it.
    spare = (m.plan.shares[m.activities] < 1e-9) & (m.flows[m.activities[1]] > 0)
    start[:, 0] -= (np.bincount(server)[server] + _SPARE_OFFSET) * spare
    # A long queue gains on the others, which keeps most networks stable from the outset.
    start[:, 1] = 1.0

    def with_weights(weights: np.ndarray) -> Rule:
        own, idle = np.split(weights, [start.size])
        return rule(pack(**structure, weights=own.reshape(start.shape), idle=idle + _IDLING_OFFSET))

    origin = "a static priority that yields to long queues"
    return PolicyClass(np.append(start, np.zeros(m.servers)), with_weights, origin, _DECAY)


@compiled
def learned_index(jobs: np.ndarray, activity: int, q: Constants) -> float:
    weights = q.weights[activity]
    index, row = weights[0], np.uint64(activity * _AMOUNTS)
    for amount in range(_AMOUNTS):
        x, at = 0.0, row + np.uint64(amount)
        for i in range(q.first[at], q.first[at + np.uint64(1)]):
            x += q.values[i] * jobs[q.classes[i]]
        u, w = 2.0 / (2.0 + x), 1 + amount * _SHAPES
        index += weights[w] * 0.5 * np.sqrt(x) + u * (weights[w + 1] + weights[w + 2] * u * u * u)
    return index

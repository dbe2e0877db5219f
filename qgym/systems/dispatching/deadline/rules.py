"""The compiled baselines of `deadline`."""

import math
from itertools import permutations, product

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.policy import MIXED, Turn
from qgym.systems.dispatching.deadline.dynamics import Observation, class_of, own_cost
from qgym.theory import md1

_MOST_RENUMBERINGS = 5040


def count_renumberings(speeds: np.ndarray) -> int:
    """The ways to renumber identical servers, or some number above 10^18."""
    _, counts = np.unique(speeds, return_counts=True)
    return math.prod(math.factorial(min(count, 20)) for count in counts.tolist())


def renumberings(speeds: np.ndarray) -> np.ndarray:
    """A row for each permutation of the servers that only exchanges identical ones."""
    if count_renumberings(speeds) > _MOST_RENUMBERINGS:
        raise ValueError(f"identical servers have more than {_MOST_RENUMBERINGS:,} orders here")
    groups = [np.flatnonzero(speeds == speed) for speed in np.unique(speeds)]
    rows = np.array([np.concatenate(row) for row in product(*map(permutations, groups))])
    return np.ascontiguousarray(rows[:, np.argsort(np.concatenate(groups))])


@compiled
def static(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    # A policy may be tried on a system with more classes than its own.
    kind = min(class_of(obs, p), len(q.routes) - 1)
    for i in range(len(turn.weights)):
        turn.weights[i] = q.routes[kind, i]
    return MIXED


@compiled
def least_work(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    deadline = p.deadlines[class_of(obs, p), p.deadlines.shape[1] - 1]
    backlogs = Observation(obs, p).backlogs
    chosen, least = 0, np.inf
    for i in range(len(turn.weights)):
        backlog = np.inf if i < q.protected and backlogs[i] > deadline - p.lead[i] else backlogs[i]
        chosen = i if backlog < least else chosen
        least = min(least, backlog)
    return chosen


@compiled
def lowest_then_shortest(scores: np.ndarray, backlogs: np.ndarray) -> int:
    """Past the last deadline all backlogs cost the same, so ties go to the least work."""
    least = np.inf
    for i in range(len(scores)):
        least = min(least, scores[i])
    limit = least + 1e-12 * abs(least)
    chosen, shortest = 0, np.inf
    for i in range(len(scores)):
        if scores[i] <= limit and backlogs[i] < shortest:
            chosen, shortest = i, backlogs[i]
    return chosen


@compiled
def cheapest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    backlogs = Observation(obs, p).backlogs
    for i in range(len(turn.weights)):
        later = md1.harm(q.tables[i], backlogs[i], q.deadlines[i], q.costs[i], q.waiting_cost)
        turn.weights[i] = own_cost(obs, i, p) + later - q.slopes[i] * q.service_times[i]
    return lowest_then_shortest(turn.weights, backlogs)


@compiled
def _value(q: Constants, role: int, backlog: float) -> float:
    """The value function of one of the static policy's queues, up to a constant."""
    total = md1.worth(q.tables[role], backlog, q.deadlines[role], q.costs[role], q.waiting_cost)
    return total - q.slopes[role] * backlog


@compiled(allocates=True)
def total_value(backlogs: np.ndarray, q: Constants) -> np.ndarray:
    values = np.zeros(len(backlogs))
    for i in range(len(q.slopes)):
        empty = _value(q, i, 0.0)
        for row in range(len(backlogs)):
            values[row] += _value(q, i, backlogs[row, i]) - empty
    return values


@compiled(inline=False, allocates=True)
def _best_renumbered(backlogs: np.ndarray, q: Constants, out: np.ndarray) -> None:
    """For each server that may get the job, the least total value over the renumberings."""
    servers, service_times = len(out), q.values.service_times
    values = np.empty((servers, servers, 2))
    for i in range(servers):
        out[i] = np.inf
        for role in range(servers):
            if service_times[role] == service_times[i]:
                for jobs in range(2):
                    values[i, role, jobs] = _value(
                        q.values, role, backlogs[i] + jobs * service_times[i]
                    )
    for order in q.orders:
        total = 0.0
        for i in range(servers):
            total += values[i, order[i], 0]
        for i in range(servers):
            out[i] = min(out[i], total - values[i, order[i], 0] + values[i, order[i], 1])


@compiled
def switching(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    backlogs = Observation(obs, p).backlogs
    _best_renumbered(backlogs, q, turn.weights)
    for i in range(len(turn.weights)):
        turn.weights[i] += own_cost(obs, i, p)
    return lowest_then_shortest(turn.weights, backlogs)

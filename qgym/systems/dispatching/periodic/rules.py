"""The compiled baselines of `periodic_dispatch`."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import POLICY, weighted
from qgym.engine.layout import Layout, array
from qgym.engine.policy import Turn, lowest
from qgym.systems.dispatching.periodic.slots import Observation, job_cost, weight_of


class CycleMemory(Layout):
    # The jobs that each server has been sent.
    visits: np.ndarray = array("kinds")


@compiled
def split(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    # Drawing here spares the solver a vast state space, where `theory` has the exact cost.
    return weighted(turn.rng, POLICY, q.shares)


@compiled
def next_due(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    visits = CycleMemory(turn.memory, p).visits
    for i in range(len(q.periods)):
        turn.weights[i] = q.starts[i] + visits[i] * q.periods[i]
    server = lowest(turn.weights, 0)
    visits[server] += 1.0
    return server


@compiled
def shortest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    jobs = Observation(obs, p).jobs
    for i in range(len(q.scale)):
        turn.weights[i] = q.scale[i] * (jobs[i] + 1)
    return lowest(turn.weights, q.ties)


@compiled
def _value(values: Constants, kind: int, lead: int, jobs: int) -> float:
    table, last = values.table, values.table.shape[2] - 1
    if jobs <= last:
        return table[kind, lead, jobs]
    slope, beyond = table[kind, lead, last] - table[kind, lead, last - 1], float(jobs - last)
    return table[kind, lead, last] + beyond * (slope + values.curvature[kind] * (beyond + 1) / 2)


@compiled
def _first_of_best(obs: np.ndarray, p: Constants, values: Constants, scores: np.ndarray) -> int:
    """The best server, once `scores` count the job at its own weight and not the mean one."""
    jobs = Observation(obs, p).jobs
    excess = weight_of(obs, p) - values.mean_weight
    for i in range(len(scores)):
        scores[i] += excess * job_cost(p.kinds[i], jobs[i], p)
    return lowest(scores, 0)


@compiled
def best_order(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    jobs = Observation(obs, p).jobs
    for i in range(len(p.kinds)):
        turn.weights[i] = np.inf
    for row in range(len(q.orders)):
        total, first = 0.0, 0
        for i in range(len(p.kinds)):
            total += _value(q.values, q.kinds[i], q.orders[row, i], jobs[i])
            first = i if q.orders[row, i] == 0 else first
        turn.weights[first] = min(turn.weights[first], total)
    return _first_of_best(obs, p, q.values, turn.weights)


@compiled(inline=False)
def _in_sorted_order(
    queues: np.ndarray, q: Constants, row: int, kind: int, others: float, scores: np.ndarray
) -> float:
    """The value of one kind of server when the shorter queues get the shorter leads.

    If this kind has the first job, each of its servers is also scored in front of the rest.
    """
    start, end = q.edges[kind], q.edges[kind + 1]
    leading = q.orders[row, start] == 0
    # `delayed` is what it costs to move every server so far one place back.
    total, delayed, place, jobs = 0.0, 0.0, start, 0
    while place < end:
        following = 2**62
        for member in range(start, end):
            server = q.members[member]
            if queues[server] > jobs:
                following = min(following, queues[server])
            elif queues[server] == jobs:
                here = _value(q.values, kind, q.orders[row, place], jobs)
                total += here
                place += 1
                if leading:
                    ahead = _value(q.values, kind, 0, jobs) - here + delayed
                    scores[server] = min(scores[server], others + ahead)
                    if place < end:
                        delayed += _value(q.values, kind, q.orders[row, place], jobs) - here
        jobs = following
    return total


@compiled
def best_sorted_order(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    jobs = Observation(obs, p).jobs
    for i in range(len(p.kinds)):
        turn.weights[i] = np.inf
    for row in range(len(q.orders)):
        total, first = 0.0, 0
        for kind in range(len(q.edges) - 1):
            first = kind if q.orders[row, q.edges[kind]] == 0 else first
            # A lone order has nothing to be compared with, so its total is not needed.
            if len(q.orders) > 1:
                total += _in_sorted_order(jobs, q, row, kind, np.inf, turn.weights)
        _in_sorted_order(jobs, q, row, first, total, turn.weights)
    return _first_of_best(obs, p, q.values, turn.weights)

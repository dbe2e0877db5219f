"""The policy class for a choice among similar servers. Its weights do not depend on their number.

A small network reads the job and a summary of the pool, and gives a *target* for each thing that
a server shows, such as its backlog. The job goes to the server nearest the targets:

    score(i) = sum over columns c of  a_c |z_ic (1 + b_c slowness_i) - target_c|  +  d slowness_i

The first target is measured from the least backlog, so zero gives least work left. A target that
rises with the job's size parks long jobs behind others, and keeps short queues for short
jobs.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from qgym.agents.protocols import pool_of
from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.engine.layout import Layout, array
from qgym.engine.policy import Rule, Turn
from qgym.engine.policy_class import PolicyClass
from qgym.engine.system import System

_UNITS, _MOST_COLUMNS, _MOST_JOB_COLUMNS = 8, 4, 8
# A constant, and of the first column its mean, its least, and the shares that are zero and low.
_POOL_INPUTS = 5
# What a change of 1 in a weight does to a target, in units of the column's mean.
_STRIDE = 0.15


class _Weights(Layout):
    hidden: np.ndarray = array("units", "inputs")
    # A row for each column's target, and one for d. Each reads the inputs and the hidden units.
    heads: np.ndarray = array("outputs", "width")
    importance: np.ndarray = array("shown")
    slowing: np.ndarray = array("shown")


def _columns(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pool = pool_of(system)
    if pool is None:
        raise ValueError("it chooses among similar servers, and this system has none")
    slowness = pool.speeds.mean() / pool.speeds - 1
    return pool.columns[:, :_MOST_COLUMNS], pool.job_columns[:_MOST_JOB_COLUMNS], slowness


def fit_scales(system: System, observations: np.ndarray) -> dict[str, np.ndarray]:
    """The mean of each of a server's columns, and of each of the job's."""
    columns, job_columns, _ = _columns(system)
    sizes = np.abs(observations)
    means = sizes[:, columns].mean(axis=(0, 1)), sizes[:, job_columns].mean(axis=0)
    server, job = (np.where(mean > 0, mean, 1.0) for mean in means)
    return {"server_scales": server, "job_scales": job}


def pool_class(system: System, arrays: Mapping[str, np.ndarray], heuristic: Rule) -> PolicyClass:
    columns, job_columns, slowness = _columns(system)
    server_scales, job_scales = arrays["server_scales"], arrays["job_scales"]
    if (len(server_scales), len(job_scales)) != (columns.shape[1], len(job_columns)):
        raise ValueError("its servers or its jobs showed other things than they do here")
    if not (np.append(server_scales, job_scales) > 0).all():
        raise ValueError("its scales must be positive")
    inputs, shown = _POOL_INPUTS + 2 * len(job_columns), columns.shape[1]
    structure = {
        "units": _UNITS,
        "inputs": inputs,
        "shown": shown,
        "outputs": shown + 1,
        "width": inputs + _UNITS,
        "columns": columns.T.astype(np.uint32),
        "job_columns": job_columns.astype(np.uint32),
        "slowness": slowness,
        "server_factors": 1 / server_scales,
        "job_factors": 1 / job_scales,
    }
    start = _Weights.zeros(pack(**structure))
    start.hidden = 2 * np.random.default_rng(0).normal(size=start.hidden.shape)
    choose = _nearest(system.dynamics.allowed)

    def rule(weights: np.ndarray) -> Rule:
        return Rule(system, choose, pack(**structure, weights=weights))

    return PolicyClass(
        start.flat, rule, f"the least {system.observed[columns[0, 0]].name.rpartition('_')[0]}"
    )


@compiled
def _summarise(obs: np.ndarray, q: Constants, inputs: np.ndarray) -> float:
    """Fill in the inputs, and return the least entry of the first column."""
    first, factor = q.columns[0], q.server_factors[0]
    total, least, empty, low = 0.0, np.inf, 0, 0
    for i in range(len(first)):
        z = obs[first[i]] * factor
        total, least = total + z, min(least, z)
        empty += z <= 0.0
        low += z < 0.25
    count = len(first)
    inputs[0], inputs[1], inputs[2] = 1.0, total / count - 1.0, 2.0 * np.sqrt(abs(least))
    inputs[3], inputs[4] = 4.0 * np.sqrt(empty / count), 4.0 * low / count
    for j in range(len(q.job_columns)):
        z = obs[q.job_columns[j]] * q.job_factors[j]
        inputs[_POOL_INPUTS + 2 * j] = z - 1.0
        inputs[_POOL_INPUTS + 2 * j + 1] = 2.0 * (np.sqrt(abs(z)) - 1.0)
    return least


@compiled
def _dot(row: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * values[j]
    return total


@compiled(allocates=True, inline=False)
def _score(obs: np.ndarray, q: Constants, scores: np.ndarray) -> None:
    _score_with(obs, q, scores, np.empty(q.width))


@compiled
def _score_with(obs: np.ndarray, q: Constants, scores: np.ndarray, values: np.ndarray) -> None:
    w = _Weights(q.weights, q)
    least = _summarise(obs, q, values)
    for unit in range(q.units):
        values[q.inputs + unit] = max(0.25 * _dot(w.hidden[unit], values), 0.0)
    reluctance = _STRIDE * _dot(w.heads[q.shown], values)
    for i in range(len(scores)):
        scores[i] = reluctance * q.slowness[i]
    for c in range(q.shown):
        target, column = _STRIDE * _dot(w.heads[c], values), q.columns[c]
        if c == 0:
            # Passing over the shortest queue risks little while even that one is long.
            target = least + target * (0.1 + np.sqrt(abs(least)))
        importance = 1.0 if c == 0 else _STRIDE * w.importance[c]
        factor, slowing = q.server_factors[c], 0.25 * w.slowing[c]
        for i in range(len(scores)):
            z = obs[column[i]] * factor * (1.0 + slowing * q.slowness[i])
            scores[i] += importance * abs(z - target)


@cache
def _nearest(allowed: Kernel) -> Kernel:
    @compiled
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        _score(obs, q, turn.weights)
        best, least = -1, np.inf
        for server in range(len(turn.weights)):
            better = (turn.weights[server] < least) & allowed(obs, server, p)
            best, least = server if better else best, turn.weights[server] if better else least
        return best

    return choose

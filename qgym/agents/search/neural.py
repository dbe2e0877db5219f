"""The policy class for any system: a small network on the last few observations.

An action's score is linear in the encoded observations and in one layer of hidden units. With a
warm start, the heuristic's own action gets a bonus, so the search begins at the heuristic.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from qgym.agents.encoding import Encoding, checked_encoding, encode
from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.engine.layout import Layout, array
from qgym.engine.optimum import misfit
from qgym.engine.policy import MIXED, Rule, Turn
from qgym.engine.policy_class import PolicyClass
from qgym.engine.system import System

_UNITS, _BONUS = 8, 1.5
_MOST_HISTORY = 64
# Without it the scores grow apart until no small change of the weights changes an action.
_DECAY = 0.03


class _Weights(Layout):
    hidden: np.ndarray = array("units", "inputs")
    heads: np.ndarray = array("actions", "width")


class _Memory(Layout):
    heuristic: np.ndarray = array("heuristic_memory")
    # The encoded observations of the last decisions, the latest first.
    past: np.ndarray = array("remembered")


class _Work(Layout):
    obs: np.ndarray = array("observed")
    order: np.ndarray = array("actions")
    # The inputs, and then the hidden units.
    values: np.ndarray = array("width")


def neural_class(system: System, arrays: Mapping[str, np.ndarray], heuristic: Rule) -> PolicyClass:
    code: Encoding = checked_encoding(system, arrays, len(system.observed))
    if arrays["shape"].shape != (2,) or not 0 <= arrays["shape"][0] <= _MOST_HISTORY:
        raise misfit("shape")
    history, warm = arrays["shape"].tolist()
    inputs = len(code.kinds) * (1 + history)
    structure = {
        "code": code,
        "units": _UNITS,
        "inputs": inputs,
        "width": inputs + _UNITS,
        "actions": len(system.actions),
        "observed": len(system.observed),
        "remembered": len(code.kinds) * history,
        "warm": bool(warm),
        "heuristic": heuristic.constants,
        "heuristic_memory": heuristic.memory * bool(warm),
        # Many inputs then move a score no more than a few do.
        "factor": inputs**-0.5,
    }
    sizes = pack(**structure)
    start = _Weights.zeros(sizes)
    start.hidden = 2 * np.random.default_rng(0).normal(size=start.hidden.shape)
    choose = _scoring(system.dynamics.allowed, heuristic.choose)
    structure["room"], memory = _Work.length(sizes), _Memory.length(sizes)

    def rule(weights: np.ndarray) -> Rule:
        return Rule(system, choose, pack(**structure, weights=weights), memory=memory)

    return PolicyClass(start.flat, rule, heuristic.name if warm else None, _DECAY)


@compiled(allocates=True, inline=False)
def _add_scores(obs: np.ndarray, q: Constants, past: np.ndarray, scores: np.ndarray) -> None:
    _add_scores_with(obs, q, past, scores, np.empty(q.room))


@compiled
def _add_scores_with(
    obs: np.ndarray, q: Constants, past: np.ndarray, scores: np.ndarray, room: np.ndarray
) -> None:
    w, work = _Weights(q.weights, q), _Work(room, q)
    values, fresh = work.values, q.inputs - len(past)
    for i in range(len(obs)):
        work.obs[i] = obs[i]
    encode(work.obs, q.code, work.order, values)
    for i in range(len(past)):
        values[fresh + i] = past[i]
    for i in range(len(past)):
        past[i] = values[i]
    for unit in range(q.units):
        total = 0.0
        for i in range(q.inputs):
            total += w.hidden[unit, i] * values[i]
        values[q.inputs + unit] = max(0.5 * q.factor * total, 0.0)
    for action in range(q.actions):
        total = 0.0
        for i in range(q.width):
            total += w.heads[action, i] * values[i]
        scores[int(work.order[action])] += q.factor * total


@cache
def _scoring(allowed: Kernel, heuristic: Kernel) -> Kernel:
    @compiled
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        memory, scores, advice = _Memory(turn.memory, q), turn.weights, -1
        if q.warm:
            advice = heuristic(obs, p, q.heuristic, Turn(scores, memory.heuristic, turn.rng))
        bonus, most = _BONUS, 0.0
        for action in range(len(scores)):
            scores[action] = scores[action] if advice == MIXED else action == advice
            most = max(most, scores[action])
        for action in range(len(scores)):
            scores[action] *= bonus / most if most > 0.0 else 0.0
        _add_scores(obs, q, memory.past, scores)
        best = -1
        for action in range(len(scores)):
            if (best < 0 or scores[action] > scores[best]) and allowed(obs, action, p):
                best = action
        return best

    return choose

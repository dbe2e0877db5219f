"""The kinds of policy that `search` learns, and the guard that keeps them stable."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from qgym.agents.encoding import ENCODING_ARRAYS
from qgym.agents.protocols import pool_of
from qgym.agents.search.neural import neural_class
from qgym.agents.search.options import options_class
from qgym.agents.search.pool import pool_class
from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.engine.optimum import misfit
from qgym.engine.policy import Rule, Turn
from qgym.engine.policy_class import HasPolicyClass, PolicyClass
from qgym.engine.system import System, is_unbounded


def _own_class(system: System, arrays: Mapping[str, np.ndarray], heuristic: Rule) -> PolicyClass:
    if not isinstance(system, HasPolicyClass):
        raise ValueError("it is an index for a queueing network, and this system is none")
    return system.policy_class


CLASSES: dict[str, Callable[[System, Mapping[str, np.ndarray], Rule], PolicyClass]] = {
    "index": _own_class,
    "pool": pool_class,
    "neural": neural_class,
    "options": options_class,
}
# Each kind's arrays: their type and number of dimensions.
ARRAYS = {
    "index": {"weights": "f1"},
    "pool": {"weights": "f1", "server_scales": "f1", "job_scales": "f1"},
    "neural": {"weights": "f1", "shape": "i1", **ENCODING_ARRAYS},
    "options": {"weights": "f1"},
}


def suitable_kind(system: System) -> str:
    """The kind that makes most of the system's structure."""
    if isinstance(system, HasPolicyClass):
        return "index"
    return "neural" if pool_of(system) is None else "pool"


def searched_rule(
    system: System, kind: str, arrays: Mapping[str, np.ndarray], outside: Rule
) -> Rule:
    """The policy of these arrays. Once an unbounded entry passes the limit, `outside` acts."""
    policy_class, weights = CLASSES[kind](system, arrays, outside), arrays["weights"]
    if weights.shape != policy_class.start.shape or not len(arrays["limits"]):
        raise misfit("weights")
    inside = policy_class.rule(weights)
    if kind == "options":
        return inside
    constants = pack(
        watched=np.flatnonzero(list(map(is_unbounded, system.observed))).astype(np.uint32),
        limit=arrays["limits"].max(),
        inside=inside.constants,
        outside=outside.constants,
        own_memory=inside.memory,
    )
    choose = _guarded(inside.choose, outside.choose)
    return Rule(system, choose, constants, memory=inside.memory + outside.memory)


@cache
def _guarded(inside: Kernel, outside: Kernel) -> Kernel:
    @compiled
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        beyond = False
        for i in range(len(q.watched)):
            beyond |= abs(obs[q.watched[i]]) > q.limit
        if beyond:
            return outside(
                obs, p, q.outside, Turn(turn.weights, turn.memory[q.own_memory :], turn.rng)
            )
        return inside(obs, p, q.inside, Turn(turn.weights, turn.memory[: q.own_memory], turn.rng))

    return choose

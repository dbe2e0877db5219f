"""Users' functions and models as policies."""

import copy
import inspect
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from numba import types
from numba.extending import is_jitted

from qgym.base.compiler import Constants, Kernel, as_kernel, compiled, pack
from qgym.engine.actors import (
    RENORMALISED,
    ROUNDING,
    Actor,
    FunctionActor,
    PredictActor,
    parameters_of,
)
from qgym.engine.policy import MIXED, Policy, Rule, Turn
from qgym.engine.probing import sample_rows
from qgym.engine.python_policy import PythonPolicy
from qgym.engine.scaling import Scaling
from qgym.engine.snapshot import Snapshot
from qgym.engine.states import has_whole_observations
from qgym.engine.system import System

# Through these, compiled code writes to memory that outlasts the call.
_ESCAPES = {"objmode", "carray", "farray"}


def adopt(
    system: System, thing: Any, said: Mapping[str, bool], scaling: Scaling | None = None
) -> Policy:
    """A policy from a model with `predict`, or a function `f(obs)` or `f(obs, mask)`.

    `said` holds what the user has declared. A Numba-compiled `f(obs)` runs inside the simulation
    loop, unless it expects its observations under a `scaling`.
    """
    count, policy = len(system.actions), None
    if hasattr(thing, "predict"):
        actor: Actor = PredictActor(thing.predict, count, said)
    elif is_jitted(thing):
        policy = _compiled_policy(system, thing, said, scaling is not None)
    elif callable(thing):
        actor = (PredictActor if _is_predict(thing) else FunctionActor)(thing, count, said)
    else:
        raise ValueError(
            f"a policy is a name, a path, a function or a model with predict(); got {thing!r}"
        )
    policy = policy or PythonPolicy(system, actor)
    if isinstance(policy, PythonPolicy):
        policy.actor.scaling = scaling
    policy.name, policy.is_user_code = name_of(thing), True
    return policy


def name_of(thing: Any) -> str:
    return str(getattr(thing, "__name__", type(thing).__name__.lower()))


def _is_predict(function: Any) -> bool:
    if any(parameter.name == "episode_start" for parameter in parameters_of(function)):
        return True
    while isinstance(function, partial):
        function = function.func
    return inspect.ismethod(function) and function == getattr(function.__self__, "predict", None)


def _compiled_policy(
    system: System, function: Any, said: Mapping[str, bool], scaled: bool
) -> Policy:
    def in_python(callee: Any, why: str | None = None) -> Policy:
        policy = PythonPolicy(system, FunctionActor(callee, len(system.actions), said))
        if why:
            policy.notes.append(f"it was called from Python, which is slower, since {why}")
        return policy

    reach = Snapshot([function])
    if reach.names & _ESCAPES:
        return in_python(function, "it may keep a memory outside compiled code")
    if said.get("batched"):
        return in_python(function if said.get("stateful") else as_kernel(function))
    if parameters_of(function.py_func):
        return in_python(function.py_func, "only a compiled f(obs) runs inside the loop")
    if said.get("stateful"):
        return in_python(function.py_func, "compiled code cannot keep a memory")
    kernel: Any = as_kernel(function)
    signature = (types.float64[::1],)
    try:
        kernel.compile(signature)
    except Exception as error:
        # Numba takes the arrays that a function reaches as constants, and its objects not at all.
        objects = any(hasattr(type(x), "_numba_type_") for x in reach.seen.values())
        if not (objects or (reach.writes and "readonly" in str(error))):
            raise
        return in_python(function.py_func, "compiled code cannot keep a memory")
    if scaled:
        return in_python(kernel, "it takes scaled observations")
    returned = kernel.overloads[signature].signature.return_type
    if not isinstance(returned, types.Array | types.UniTuple | types.List):
        return Rule(system, _calling(kernel))
    if said.get("stochastic") is False:
        return in_python(kernel, "its highest entry was asked for")
    policy = Rule(system, _drawing(kernel, system.dynamics.allowed))
    if not all(masks.all() for _, masks in sample_rows(system)):
        policy.notes.append(RENORMALISED)
    return policy


def moved(policy: Policy, system: System) -> Policy:
    """A policy made for other parameters, to be tried on these. It acts on what it was told."""
    if (adapted := policy.adapted(system)) is not None:
        return adapted
    source = policy.system
    alike = type(source) is type(system) and source.actions == system.actions
    if not (alike and [v[:3] for v in source.observed] == [v[:3] for v in system.observed]):
        raise ValueError(f"policy '{policy.name}' was made for other observations or actions")
    if not isinstance(policy, Rule):
        result = copy.copy(policy)
        result.system = system
        return result
    constants = pack(system=source.constants, rule=policy.constants)
    result = Rule(system, _as_before(policy.choose), constants, memory=policy.memory)
    result.name, result.options, result.needs = policy.name, policy.options, policy.needs
    result.notes = policy.describe_transfer(system)
    return result


@cache
def _as_before(inner: Kernel) -> Kernel:
    @compiled
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        return inner(obs, q.system, q.rule, turn)

    return choose


def rule(system: System, function: Kernel, /, **options: Any) -> Rule:
    """A compiled policy from `function(obs, p, q)`.

    Args:
        system: The system that the policy controls.
        function: Returns the action, and is compiled by Numba. It gets the observation `obs`, the
            system's parameters `p`, and the options `q`.
        **options: Numbers or arrays, which the function reads as `q.<name>`. A change of value
            never compiles again.

    Returns:
        The policy.

    Examples:
        >>> def overflow(obs, p, q):
        ...     return int(obs[0] >= q.limit)
        >>> policy = qgym.rule(qgym.make_system("routing"), overflow, limit=2)
        >>> int(policy.predict([2, 0])[0])
        1
    """
    choose = _calling_with_options(as_kernel(function), has_whole_observations(system))
    policy = Rule(system, choose, pack(**options))
    policy.is_user_code = True
    return policy


@compiled
def _as_action(number: Any) -> int:
    return int(number) if 0 <= number < 2**31 and number == int(number) else -1


@cache
def _calling_with_options(function: Kernel, whole: bool) -> Kernel:
    kind = np.int64 if whole else np.float64

    @compiled(allocates=True)
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        return _as_action(function(obs.astype(kind), p, q))

    return choose


@cache
def _calling(function: Kernel) -> Kernel:
    @compiled(allocates=True)
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        # A copy, so that the function cannot write to the state.
        return _as_action(function(obs.astype(np.float64)))

    return choose


@cache
def _drawing(function: Kernel, allowed: Kernel) -> Kernel:
    @compiled(allocates=True)
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        chances, total = function(obs.astype(np.float64)), 0.0
        if len(chances) != len(turn.weights):
            raise ValueError("a policy must return an action, or a probability for each action")
        for action in range(len(chances)):
            total += chances[action] if chances[action] >= 0 else np.inf
            turn.weights[action] = chances[action] * allowed(obs, action, p)
        if not abs(total - 1) <= ROUNDING:
            raise ValueError("a policy's probabilities must be at least 0 and sum to 1")
        return MIXED

    return choose

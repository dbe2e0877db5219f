"""From whatever a user calls a system or a policy, to the thing itself."""

from __future__ import annotations

import copy
import inspect
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

from qgym.api.arguments import EnvLike, PolicyLike
from qgym.api.environments import (
    LOSSLESS,
    is_description,
    keywords_in,
    layers,
    system_in,
    transforms,
)
from qgym.api.scoring import Scoring
from qgym.api.tuning import tuned
from qgym.base.memo import refreshed
from qgym.base.settings import checked, unknown
from qgym.engine.actors import is_a
from qgym.engine.adapters import adopt, moved, name_of
from qgym.engine.baselines import baselines_of, find_baseline
from qgym.engine.policy import Policy
from qgym.engine.policy_options import MODEL_OPTIONS, OPTIONS, SCALES, read_declaration, undeclared
from qgym.engine.python_policy import PythonPolicy
from qgym.engine.refresh import refreshed_policy
from qgym.engine.snapshot import is_users
from qgym.engine.system import Model, System
from qgym.envs.scales import observation_scaling
from qgym.systems.environments import read_environment


def as_model(env: Any) -> Model:
    """A name, an id, `{"name": ..., parameter: ...}`, a Gymnasium environment or a system."""
    return refreshed(_model(env))


def _model(env: Any) -> Model:
    if is_description(env):
        return read_environment(env)[0]()
    if isinstance(env, type) and issubclass(env, Model):
        return env.create()
    if wrapped := transforms(env):
        raise _not_applied(wrapped)
    model = env if isinstance(env, Model) else system_in(env)
    if not isinstance(model, Model):
        raise ValueError(
            f"env must be a name, a mapping with a name, or a qgym environment; got {env!r}"
        )
    return model


def _not_applied(wrapped: list[str]) -> ValueError:
    # Policies are scored on the bare system, so a wrapper's changes would be lost unnoticed.
    return ValueError(
        f"{wrapped[0]} is not applied here, but only to Stable-Baselines3 models; "
        "pass env.unwrapped, and transform inside the policy"
    )


def unwrapped(env: Any, policy: Any) -> tuple[System, Any]:
    system, (policy,) = _handed_over(env, [policy])
    return system, policy


def unwrapped_all(env: Any, policies: Any) -> tuple[System, Any]:
    """`unwrapped` for what `compare` takes: policies, labelled ones, a name or None."""
    if isinstance(policies, Mapping):
        system, given = _handed_over(env, list(policies.values()))
        return system, dict(zip(policies, given, strict=True))
    if policies is None or isinstance(policies, str):
        system, given = _handed_over(env, [] if policies is None else [policies])
        return system, given or None
    return _handed_over(env, list(policies))


def _thing_in(policy: Any) -> Any:
    return policy["name"] if isinstance(policy, Mapping) and "name" in policy else policy


def _is_model(thing: Any) -> bool:
    return _is_archive(thing) or _model_in(undeclared(thing)[0]) is not None


def _is_ours(thing: Any) -> bool:
    """Whether it is a baseline, the optimum or a saved policy, which act on the bare system."""
    return isinstance(thing, str | os.PathLike | Policy) and not _is_archive(thing)


def _with_option(policy: Any, **option: Any) -> dict[str, Any]:
    """What the user has said of the policy comes first."""
    return {**option, **({"name": policy} if policy is _thing_in(policy) else policy)}


def as_seen_in(env: Any, policy: Any) -> Any:
    """A user's policy, told of the environment's scaling if it has one."""
    thing = _thing_in(policy)
    if _is_ours(thing) or not (callable(thing) or hasattr(thing, "predict") or _is_model(thing)):
        return policy
    scales = keywords_in(env).get(SCALES)
    if scales is None or scales is False:
        return policy
    return _with_option(policy, scale_observations=scales)


def _handed_over(env: Any, policies: list[Any]) -> tuple[System, list[Any]]:
    """The system in `env`, and the policies with its scaling and its wrappers handed to them.

    Only models get the wrappers. What a function expects of those cannot be told.
    """
    wrapped, policies = transforms(env), [as_seen_in(env, policy) for policy in policies]
    things = list(map(_thing_in, policies))
    models = list(map(_is_model, things))
    # A wrapper of the user's own may change anything.
    unknown_kind = hasattr(env, "unwrapped") and any(is_users(type(x)) for x in layers(env))
    lossless = wrapped and set(wrapped) <= LOSSLESS
    if not (lossless or (any(models) and (wrapped or unknown_kind))):
        return as_system(env), policies
    given = []
    for policy, thing, model in zip(policies, things, models, strict=True):
        if wrapped and not (model or _is_ours(thing)):
            raise _not_applied(wrapped)
        given.append(_with_option(policy, vec_normalize=env) if model else policy)
    return as_system(system_in(env) or list(layers(env))[-1]), given


def as_system(env: Any) -> System:
    model = as_model(env)
    if not isinstance(model, System):
        raise ValueError(f"{type(model).__name__} holds no decision; use analyze")
    return model


def as_policy(system: System, policy: Any, scoring: Scoring, /, **options: Any) -> Policy:
    """A baseline's name, "optimal", a saved policy's path, a function, a model or a Policy.

    A mapping gives one of these under "name", with its options beside it.
    """
    if isinstance(policy, Mapping) and "name" in policy:
        options = {**policy, **options}
        return as_policy(system, options.pop("name"), scoring, **options)
    if isinstance(policy, str | os.PathLike):
        return _named(system, os.fspath(policy), scoring, options)
    if not isinstance(policy, Policy):
        return _adopted(system, policy, options)
    if options:
        raise ValueError(
            f"a policy that is already made takes no options, got {', '.join(options)}"
        )
    policy = refreshed_policy(policy, system)
    for origin in (policy.system, policy.made_for):
        if origin is system or (isinstance(origin, type(system)) and origin.key == system.key):
            return policy
    if policy.bound:
        raise ValueError(f"the bound '{policy.name}' was made for other parameters; give its name")
    return moved(policy, system)


def _model_in(thing: Any) -> Any:
    """The Stable-Baselines3 algorithm or policy that `thing` is, or is the `predict` of."""
    if isinstance(thing, partial) and not thing.args and thing.keywords.keys() <= {"deterministic"}:
        thing = thing.func
    if inspect.ismethod(thing) and thing.__name__ == "predict":
        thing = thing.__self__
    kinds = "BaseAlgorithm", "BasePolicy"
    return thing if any(is_a(thing, "stable_baselines3", kind) for kind in kinds) else None


def _is_archive(name: Any) -> bool:
    path = Path(name).expanduser() if isinstance(name, str | os.PathLike) else None
    return path is not None and path.suffix == ".zip" and path.is_file()


def _check_options(options: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for option in options.keys() - known:
        raise unknown("option of this policy", option, known)


def _adopted(system: System, thing: Any, options: dict[str, Any]) -> Policy:
    thing, said = undeclared(thing)
    model = _model_in(thing)
    _check_options(options, (*OPTIONS, SCALES) if model is None else MODEL_OPTIONS)
    scaling = observation_scaling(system, options.get(SCALES))
    if model is not None and isinstance(thing, partial):
        said |= read_declaration(thing.keywords)
    said |= read_declaration(options)
    if model is not None:
        from qgym.agents.archives import read_normaliser
        from qgym.agents.sb3 import adopt_model

        trust = checked(options.get("trust", False), bool, "trust")
        env = read_normaliser(options.get("vec_normalize"), trust)
        return adopt_model(system, model, said, env, offered=scaling)
    module = thing.__self__ if inspect.ismethod(thing) and thing.__name__ == "forward" else thing
    if is_a(module, "torch", "Module") and not hasattr(thing, "predict"):
        from qgym.agents.modules import ModuleActor

        actor = ModuleActor(cast(Any, module), len(system.actions), said)
        actor.scaling = scaling
        policy = PythonPolicy(system, actor)
        policy.name = name_of(module)
        return policy
    return adopt(system, thing, said, scaling)


def _named(system: System, name: str, scoring: Scoring, options: dict[str, Any]) -> Policy:
    if name == "optimal":
        from qgym.solvers.exact import find_optimum

        return find_optimum(system, **options).policy
    if _is_archive(name):
        from qgym.agents.archives import load_archive

        _check_options(options, MODEL_OPTIONS)
        said, trust = read_declaration(options), checked(options.get("trust", False), bool, "trust")
        path, scaling = Path(name).expanduser(), observation_scaling(system, options.get(SCALES))
        return load_archive(path, system, said, trust, options.get("vec_normalize"), scaling)
    if name not in baselines_of(system) and (
        name == "ready" or Path(name).exists() or not name.isidentifier()
    ):
        from qgym.agents.store import load_policy

        return load_policy(name, system, **options)
    return tuned(system, find_baseline(system, name), options, scoring)


def make_policy(policy: PolicyLike, env: EnvLike, **options: Any) -> Policy:
    """A policy as an object, to call in a loop of your own.

    Args:
        policy: A policy, in any form that `evaluate` takes.
        env: The system that it is to control, in any form that `evaluate` takes.
        **options: The policy's options. One that is set to "best" is tuned.

    Returns:
        An object with `predict` as in Stable-Baselines3, a `name` and its `options`. If
        `env` scales its observations, `predict` takes scaled ones.

    Raises:
        ValueError: A name, parameter or option is wrong.

    Examples:
        >>> shortest = qgym.make_policy("jsq", "routing")
        >>> action, _ = shortest.predict([3, 1])  # the jobs at each server
        >>> int(action)
        1
    """
    if (wrapped := transforms(env)) and not _is_model(_thing_in(policy)):
        raise _not_applied(wrapped)
    system, policy = unwrapped(env, policy)
    made = as_policy(system, policy, Scoring(), **options)
    scaling = observation_scaling(system, keywords_in(env).get(SCALES))
    if scaling != made.given_scaled:
        # Others may hold the same object, such as a remembered optimum.
        made = copy.copy(made)
        made.given_scaled = scaling
    return made

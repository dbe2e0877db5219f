"""The system and the keywords behind an environment's name, id or config."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium
from gymnasium import wrappers

from qgym.engine.system import Model
from qgym.envs.base import KEYWORDS
from qgym.envs.env import QueueEnv
from qgym.systems import REGISTRY, class_and_parameters, env_id

# What `gymnasium.make` may put around an environment.
_USUAL = wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker


def read_environment(
    env: str | Mapping[str, Any] | gymnasium.Env[Any, Any] | None, /, **given: Any
) -> tuple[Callable[[], Model], dict[str, Any]]:
    """From what describes an environment: a function that makes its system, and its keywords.

    An id brings the parameters and keywords that it was registered with. `given` overrides them.
    """
    if isinstance(env, gymnasium.Env):
        return _read_made(env, given)
    config = {**given, "name": env} if isinstance(env, str) else {**(env or {}), **given}
    if isinstance(name := config.get("name"), str):
        config["name"] = name = name.removeprefix("qgym:")
        spec = gymnasium.registry.get(name)
        ours = spec is not None and str(spec.entry_point).startswith("qgym.")
        if ours and name not in map(env_id, REGISTRY):
            return _read_made(gymnasium.make(config.pop("name"), **config), {})
    cls, values = class_and_parameters(config)
    names = {*KEYWORDS, "max_episode_steps", "render_mode"} - set(
        getattr(cls, "__dataclass_fields__", ())
    )
    keywords = {key: values.pop(key) for key in names & values.keys()}
    return partial(cls.create, **values), keywords


def _read_made(env: Any, parameters: dict[str, Any]) -> tuple[Callable[[], Model], dict[str, Any]]:
    limits = []
    while isinstance(env, _USUAL):
        limits += [env._max_episode_steps] if isinstance(env, wrappers.TimeLimit) else []
        env = env.env
    if not isinstance(env, QueueEnv):
        raise ValueError(
            f"only qgym's own environments can be copied, and not {type(env).__name__}; "
            "leave a wrapper out, and wrap the copies"
        )
    if parameters:
        raise ValueError(
            f"an environment is copied as it is; to change {', '.join(parameters)}, give its id"
        )
    shown = {"max_episode_steps": min(limits, default=None), "render_mode": env.render_mode}
    return lambda: env.system, env.keywords | shown

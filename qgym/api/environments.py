"""What lies inside an environment that a user hands over: its system, wrappers and scaling."""

from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium

from qgym.engine.actors import is_a
from qgym.systems.environments import read_environment

# These lose nothing of an observation, so a baseline would do the same with them as without.
LOSSLESS = {"VecFrameStack", "VecNormalize"}


def is_description(env: Any) -> bool:
    """Whether it is a name, an id or a config."""
    return isinstance(env, str) or (isinstance(env, Mapping) and "name" in env)


def layers(env: Any) -> Iterator[Any]:
    """An environment's wrappers from the outside in, and then the environment itself."""
    while env is not None:
        yield env
        own = getattr(env, "__dict__", {}) if hasattr(type(env), "unwrapped") else {}
        env = own.get("venv") or own.get("env") or next(iter(own.get("envs", ())), None)


def _of_each_copy(env: Any, name: str) -> list[Any]:
    """An attribute of the environment under the wrappers, for each copy that is its own object."""
    found: Any = []
    for layer in layers(env):
        if is_a(layer, "stable_baselines3", "SubprocVecEnv"):
            # Asking for an attribute that is missing would end the process.
            if not layer.closed and layer.has_attr("observation_scales"):
                found = layer.get_attr(name)
        elif isinstance(layer, gymnasium.vector.AsyncVectorEnv):
            if not layer.closed and all(layer.call("has_wrapper_attr", "observation_scales")):
                found = layer.get_attr(name)
        elif copies := getattr(layer, "__dict__", {}).get("envs"):
            found = [getattr(each.unwrapped, name, None) for each in copies]
    return list(found) or [getattr(layer, name, None)]


def _shared(values: list[Any]) -> None:
    if len(set(values)) > 1:
        raise ValueError("the copies in this environment differ; give one of them as env")


def system_in(env: Any) -> Any:
    """The system of an environment, or the one that all the copies in a vector of them share."""
    systems = _of_each_copy(env, "system")
    _shared([getattr(system, "key", None) for system in systems])
    return systems[0]


def keywords_in(env: Any) -> dict[str, Any]:
    """The keywords of every environment, as far as this one, its id or its config has them."""
    if is_description(env):
        return read_environment(env)[1]
    each = [found if isinstance(found, dict) else {} for found in _of_each_copy(env, "keywords")]
    _shared([keywords.get("scale_observations") for keywords in each])
    return each[0]


def remarks_on(env: Any, done: str = "scored") -> list[str]:
    """What a score on this environment's system leaves out."""
    if not (drawn := keywords_in(env).get("random_parameters")):
        return []
    return [f"{done} at the environment's own {', '.join(drawn)}, without random_parameters"]


def transforms(env: Any) -> list[str]:
    """The wrappers that change observations or actions, by name."""
    vector = gymnasium.vector
    changing = (
        gymnasium.ObservationWrapper,
        gymnasium.ActionWrapper,
        gymnasium.wrappers.FrameStackObservation,
        vector.VectorObservationWrapper,
        vector.VectorActionWrapper,
    )
    found = [
        type(layer).__name__
        for layer in layers(env)
        if isinstance(layer, changing)
        or is_a(layer, "stable_baselines3", "VecFrameStack")
        or (is_a(layer, "stable_baselines3", "VecNormalize") and layer.norm_obs)
    ]
    for layer in layers(env):
        if isinstance(layer, vector.AsyncVectorEnv) and not layer.closed:
            # Its wrappers are in other processes, and only their spec can be fetched.
            specs = getattr(layer.get_attr("spec")[0], "additional_wrappers", ())
            kinds = [gymnasium.envs.registration.load_env_creator(s.entry_point) for s in specs]
            found += [k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, changing)]
    return found

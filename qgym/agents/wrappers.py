"""What the wrappers of a model's environment do to its observations and actions.

Each is applied as it would run, or refused by name. The user's environment is never stepped.
"""

import copy
import re
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from qgym.engine.probing import sample_rows
from qgym.engine.scaling import Scaling
from qgym.engine.snapshot import Snapshot
from qgym.engine.system import System
from qgym.envs.common import make_spaces

_NEUTRAL = (
    Monitor,
    vec_env.VecCheckNan,
    vec_env.VecMonitor,
    vec_env.VecVideoRecorder,
    wrappers.NormalizeReward,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
    gymnasium.RewardWrapper,
)
# A trial this long misses a change to one step in 500 with a probability of e^-10.
_LONG_TRIAL = 5_000
_ADVICE = "pass model.policy inside a function that does what the wrapper does"


class Stage:
    """Turns rows of observations into others. Its state is None when an episode starts."""

    def __call__(self, obs: Any, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        raise NotImplementedError


class Normalise(Stage):
    """A VecNormalize, with its statistics as they are now."""

    def __init__(self, source: Any) -> None:
        self.frozen = _shallow_copy(source, obs_rms=copy.deepcopy(source.obs_rms), venv=None)
        vars(self.frozen).setdefault("class_attributes", {})
        vars(self.frozen).setdefault("returns", None)

    def __call__(self, obs: Any, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        return self.frozen.normalize_obs(obs), None


@dataclass
class Stack(Stage):
    """The last `frames` observations, oldest first, joined along `axis` or else along a new one.

    Before the first there is `padding`, or with None the first itself.
    """

    frames: int
    axis: int | None = -1
    padding: Any = 0.0

    def __call__(self, obs: Any, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        if state is None:
            blank = obs if self.padding is None else np.zeros_like(obs) + self.padding
            state = (blank,) * self.frames
        state = (*state[1:], obs)
        return np.stack(state, 1) if self.axis is None else np.concatenate(state, self.axis), state


@dataclass
class Observe(Stage):
    """A Gymnasium ObservationWrapper, row by row."""

    wrapper: Any

    def __call__(self, obs: Any, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        rows = []
        for row, mask in enumerate(masks):
            self.wrapper.unwrapped.mask = mask
            one = {k: v[row] for k, v in obs.items()} if isinstance(obs, dict) else obs[row]
            rows.append(self.wrapper.observation(one))
        if isinstance(rows[0], dict):
            return {key: np.array([row[key] for row in rows]) for key in rows[0]}, None
        return np.array(rows), None


@dataclass
class Wrapping:
    """`stages` go from the system outwards, and `actions`, the ActionWrappers, inwards.

    `masker` is the outermost wrapper with masks of its own, if any.
    """

    stages: list[Stage] = field(default_factory=list)
    actions: list[Any] = field(default_factory=list)
    masker: Any = None
    notes: list[str] = field(default_factory=list)
    # Whether a VecNormalize was met, be it one that leaves the observations alone.
    normalised: bool = False
    # That of the environment under the wrappers.
    scaling: Scaling | None = None

    @property
    def roots(self) -> list[Any]:
        observers = [stage.wrapper for stage in self.stages if isinstance(stage, Observe)]
        return [*observers, *self.actions, self.masker]

    def add_normaliser(self, source: Any) -> None:
        self.normalised = True
        if source.norm_obs:
            self.stages.append(Normalise(source))


class _StandIn(gymnasium.Env[Any, Any]):
    """Takes the place of the user's environment under copies of its wrappers."""

    def __init__(self, system: System, scaling: Scaling | None = None) -> None:
        self.system, self.reference_cost = system, 0.0
        self.observation_space, self.action_space = make_spaces(system)
        self.obs, self.mask = system.bounds[0], np.ones(len(system.actions), bool)
        self.taken: list[Any] = []
        self.np_random = np.random.default_rng(0)
        if scaling is not None:
            self.observation_space, self.obs = scaling.space(), scaling(self.obs)

    @property
    def roots(self) -> list[Any]:
        """A wrapper's `np_random` is this one, so a Snapshot has to watch it."""
        return [self.np_random]

    def action_masks(self) -> np.ndarray:
        return self.mask.copy()

    def reset(self, **options: Any) -> Any:
        return self.obs.copy(), {"action_mask": self.action_masks()}

    def step(self, action: Any) -> Any:
        self.taken.append(action)
        info = {"cost": 1.0, "elapsed": 1.0, "span": 1.0, "masked_action": False}
        return self.obs.copy(), -1.0, False, False, {**info, "action_mask": self.action_masks()}


def _shallow_copy(wrapper: Any, **changes: Any) -> Any:
    # `copy.copy` would go through hooks that drop attributes, or look them up in what is wrapped.
    copied = object.__new__(type(wrapper))
    vars(copied).update(vars(wrapper), **changes)
    return copied


def _runs_as(wrapper: Any, kinds: Any) -> bool:
    """Whether it is of one of these classes, and steps and resets as that class does."""
    own, methods = type(wrapper), ("step", "step_async", "step_wait", "reset")
    return any(
        isinstance(wrapper, kind)
        and all(getattr(own, name, None) is getattr(kind, name, None) for name in methods)
        for kind in (kinds if isinstance(kinds, tuple) else (kinds,))
    )


def _refusal(wrapper: Any) -> ValueError:
    return ValueError(
        f"the model's environment has {type(wrapper).__name__}, which qgym cannot apply; {_ADVICE}"
    )


def wrapping_of(env: Any, system: System) -> Wrapping:
    """What a VecEnv, a Gymnasium environment or a VecNormalize loaded by itself does."""
    layers, found = [], Wrapping()
    while isinstance(env, vec_env.VecEnvWrapper):
        layers.append(env)
        env = env.venv
    innermost = layers[-1] if env is None and layers else env
    for name in ("observation_space", "single_observation_space"):
        found.scaling = found.scaling or Scaling.of(getattr(innermost, "__dict__", {}).get(name))
    if isinstance(env, vec_env.SubprocVecEnv):
        _check_subprocesses(env, found)
    elif isinstance(env, vec_env.DummyVecEnv | gymnasium.Env):
        _add_gymnasium(getattr(env, "envs", [env])[0], system, found)
    elif isinstance(env, gymnasium.vector.VectorWrapper):
        raise _refusal(env)
    for layer in reversed(layers):
        if _runs_as(layer, vec_env.VecNormalize):
            # `VecNormalize.load` keeps the saved space, which hides the change from the model.
            if Scaling.of(layer.observation_space) not in (None, found.scaling):
                raise ValueError(
                    "the VecNormalize was made under another scale_observations than the "
                    "environment that it now wraps; give the environment the same scales"
                )
            found.add_normaliser(layer)
        elif _runs_as(layer, vec_env.VecFrameStack):
            if isinstance(layer.observation_space, gymnasium.spaces.Dict):
                raise _refusal(layer)
            found.stages.append(Stack(layer.stacked_obs.n_stack, layer.stacked_obs.stack_dimension))
        elif not _runs_as(layer, _NEUTRAL):
            _check_neutral(layer, system, found)
    return found


def _add_gymnasium(env: Any, system: System, found: Wrapping) -> None:
    layers = []
    while isinstance(env, gymnasium.Wrapper):
        layers.append(env)
        env = env.env
    found.scaling = Scaling.of(env.observation_space)
    inner: Any = _StandIn(system, found.scaling)
    for layer in reversed(layers):
        if _runs_as(layer, _NEUTRAL) and not hasattr(type(layer), "action_masks"):
            continue
        spaces = {
            "_observation_space": layer.observation_space,
            "_action_space": layer.action_space,
        }
        inner = _shallow_copy(layer, env=inner, **spaces)
        if isinstance(inner, wrappers.NormalizeObservation):
            inner.obs_rms, inner.update_running_mean = copy.deepcopy(inner.obs_rms), False
        if _runs_as(layer, gymnasium.ObservationWrapper):
            found.stages.append(Observe(inner))
        elif _runs_as(layer, gymnasium.ActionWrapper):
            found.actions.insert(0, inner)
        elif _runs_as(layer, wrappers.FrameStackObservation):
            stack: Any = layer
            padding = None if stack.padding_type == "reset" else stack.padding_value
            found.stages.append(Stack(stack.stack_size, None, padding))
        elif not _runs_as(layer, (gymnasium.Wrapper, *_NEUTRAL)):
            _check_neutral(layer, system, found)
        if hasattr(type(layer), "action_masks"):
            found.masker = inner
    if layers and id(env) in Snapshot(found.roots).seen:
        found.notes.append(
            "a wrapper refers to the training environment, which stands still during scoring; "
            "only its parameters are safe to read"
        )


def _check_neutral(layer: Any, system: System, found: Wrapping) -> None:
    """Refuse a wrapper of an unknown kind, unless a trial shows that it passes everything on."""
    many = isinstance(layer, vec_env.VecEnv)
    below = layer.venv if many else layer.env
    spaces = layer.observation_space, layer.action_space
    if spaces != (below.observation_space, below.action_space):
        raise _refusal(layer)
    base = _StandIn(system)
    base.observation_space, base.action_space = copy.deepcopy(spaces)
    base.action_space.seed(0)
    count, shape = layer.num_envs if many else 1, base.observation_space.shape or ()
    envs = [_shallow_copy(base, taken=[]) for _ in range(count)]
    makers: list[Any] = [lambda env=env: env for env in envs]
    inner = {"venv": vec_env.DummyVecEnv(makers)} if many else {"env": envs[0]}
    trial = _shallow_copy(layer, **inner)
    # Large and negative entries too, since a wrapper may clip them.
    rows = [row for obs, _ in sample_rows(system) for row in obs]
    rows += [scale * (row + 1) for row in rows[:2] for scale in (-1, 100, 10_000)]
    rows = [np.resize(row, shape).astype(base.observation_space.dtype) for row in rows]
    before = Snapshot([trial, base])
    before.seed(0)
    try:
        for step in range(_LONG_TRIAL):
            # With random numbers or a memory, a wrapper may change only a rare step.
            if step == len(rows) and not (before.drew() or before.change()):
                break
            action = base.action_space.sample()
            for env in envs:
                env.obs, env.taken = rows[step % len(rows)], []
            if step:
                seen = trial.step(np.array([action] * count) if many else action)[0]
            else:
                seen = trial.reset() if many else trial.reset()[0]
            passed = not step or np.array_equal(envs[0].taken, [action])
            if not (passed and (seen == envs[0].obs).all()):
                raise _refusal(layer)
    except Exception as error:
        raise _refusal(layer) from error
    finally:
        before.restore()
        before.restore_generators()
    found.notes.append(
        f"{type(layer).__name__} was left out: in a trial it changed no observation and no action"
    )


def _check_subprocesses(env: Any, found: Wrapping) -> None:
    """Wrappers in other processes cannot be fetched: one that fails to pickle ends its process."""
    if env.closed or env.waiting:
        found.notes.append("its SubprocVecEnv is closed, and was taken to have held no wrapper")
        return
    names = re.findall(r"<(\w+)", env.env_method("__str__", indices=0)[0])
    known = {kind.__name__ for kind in _NEUTRAL}
    # The environment comes last, and may be followed by its id.
    unknown = [name for name in names[: _depth(names)] if name not in known]
    changing = gymnasium.ObservationWrapper, gymnasium.ActionWrapper, wrappers.FrameStackObservation
    if any(env.env_is_wrapped(kind, indices=0)[0] for kind in changing):
        raise ValueError(
            f"qgym cannot apply {', '.join(unknown)} from inside a SubprocVecEnv; "
            "pass an environment with the same wrappers in a DummyVecEnv as `env`"
        )
    if unknown:
        found.notes.append(
            f"{', '.join(unknown)} in its SubprocVecEnv was taken to change no observation and "
            "no action"
        )


def _depth(names: list[str]) -> int:
    ours = (place for place, name in enumerate(names) if name in ("QueueEnv", "TaskEnv"))
    return next(ours, len(names) - 1)

"""A Stable-Baselines3 model as a policy, with what its environment did to the observations."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor
from stable_baselines3.dqn.policies import DQNPolicy

from qgym.agents.dense import DenseActor
from qgym.agents.wrappers import Normalise, Stack, Stage, Wrapping, wrapping_of
from qgym.engine.actors import ROWS
from qgym.engine.adapters import name_of
from qgym.engine.policy import Policy, read_actions
from qgym.engine.python_policy import PythonPolicy
from qgym.engine.scaling import Scaling, looks_scaled
from qgym.engine.snapshot import is_users
from qgym.engine.states import has_whole_observations
from qgym.engine.system import System

_NAME_IT = "give its statistics as vec_normalize="
# Among this many normalised numbers, some lie beyond one standard deviation.
_TELLING_ENTRIES = 100


class ModelActor(DenseActor):
    """`thing` is an algorithm, or the policy of one."""

    layouts = (ROWS,)

    def __init__(
        self, model: Any, count: int, said: Mapping[str, bool], wrapping: Wrapping
    ) -> None:
        super().__init__(model, count, {k: v for k, v in said.items() if k != "batched"})
        self.wrapping, self.network = wrapping, getattr(model, "policy", model)
        self.notes += wrapping.notes
        self._maskable = "action_masks" in inspect.signature(model.predict).parameters
        self.forgiven = not self._maskable or wrapping.masker is not None or bool(wrapping.actions)
        # Anything else draws its own actions, and is simulated.
        self._exactly_random = (
            said.get("stochastic")
            and not (wrapping.actions or hasattr(self.network, "lstm_actor"))
            and not (_overrides_predict(model) or _overrides_predict(self.network))
            and (hasattr(self.network, "get_distribution") or hasattr(model, "exploration_rate"))
        )
        self._stock = not said.get("stochastic") and _is_stock(model, self.network)

    @property
    def roots(self) -> list[Any]:
        return [self.thing, self.network, *self.wrapping.roots]

    def networks(self) -> list[Any]:
        return [self.network]

    def stack(self) -> list[torch.nn.Module]:
        network: Any = self.network
        if not self._stock:
            return []
        if isinstance(network, DQNPolicy):
            return [network.q_net.q_net]
        return [network.mlp_extractor.policy_net, network.action_net]

    def call(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        stages = self.wrapping.stages
        starting = np.full(len(masks), state is None)
        hidden, *memories = state or [None] * (1 + len(stages))
        for place, stage in enumerate(stages):
            obs, memories[place] = stage(obs, masks, memories[place])
        options = {"action_masks": self._masks_seen(masks)} if self._maskable else {}
        if self._exactly_random:
            answer = self._distribution(obs, options)
        elif self._stock:
            answer = self._actions_taken(self._likeliest(obs, options), masks)
        else:
            deterministic = not self.said.get("stochastic")
            answer, hidden = self.thing.predict(obs, hidden, starting, deterministic, **options)
            answer = self._actions_taken(answer, masks)
        state = [hidden, *memories]
        return answer, None if all(part is None for part in state) else state

    def _likeliest(self, obs: np.ndarray, options: dict[str, Any]) -> np.ndarray:
        """What `predict` gives, without the checks that take nine tenths of its time."""
        if (scores := self.quickly(obs.reshape(len(obs), -1))) is None:
            outputs = torch.tensor(obs, dtype=torch.float32).flatten(1)
            with torch.no_grad():
                for module in self.stack():
                    outputs = module(outputs)
            scores = outputs.numpy()
        if np.isnan(scores).any():
            raise ValueError("the model's network gives NaN: its training has diverged")
        if options:
            scores = np.where(options["action_masks"], scores, -np.inf)
        return scores.argmax(axis=1)

    def _masks_seen(self, masks: np.ndarray) -> np.ndarray:
        if (masker := self.wrapping.masker) is None:
            return masks
        seen = []
        for mask in masks:
            masker.unwrapped.mask = mask
            seen.append(masker.action_masks())
        return np.array(seen)

    def _actions_taken(self, actions: Any, masks: np.ndarray) -> Any:
        for wrapper in self.wrapping.actions:
            taken = []
            for action, mask in zip(actions, masks, strict=True):
                wrapper.unwrapped.mask = mask
                taken.append(wrapper.action(action))
            actions = taken
        return read_actions(actions, *masks.shape)

    def _distribution(self, obs: Any, options: dict[str, Any]) -> Any:
        if not hasattr(self.network, "get_distribution"):
            # DQN and its kin explore uniformly.
            greedy, rate = (
                self.network.predict(obs, deterministic=True)[0],
                self.thing.exploration_rate,
            )
            return (1 - rate) * np.eye(self.count)[greedy] + rate / self.count
        with torch.no_grad():
            inputs = self.network.obs_to_tensor(obs)[0]
            return self.network.get_distribution(inputs, **options).distribution.probs


def _is_stock(model: Any, network: Any) -> bool:
    """Whether it is a plain multilayer perceptron, whose `predict` is the library's own."""
    if type(network) not in (ActorCriticPolicy, MaskableActorCriticPolicy, DQNPolicy):
        return False
    box = network.observation_space
    return (
        type(model).__module__.startswith(("stable_baselines3.", "sb3_contrib."))
        and not any("predict" in vars(thing) for thing in (model, network))
        and network.features_extractor_class is FlattenExtractor
        and (isinstance(network, DQNPolicy) or type(network.mlp_extractor) is MlpExtractor)
        and isinstance(box, spaces.Box)
        and len(box.shape) == 1
        and isinstance(network.action_space, spaces.Discrete)
        and all(x.device.type == "cpu" and x.dtype == torch.float32 for x in network.parameters())
    )


def _overrides_predict(thing: Any) -> bool:
    return any(is_users(base) and "predict" in vars(base) for base in type(thing).__mro__)


def adopt_model(
    system: System,
    model: Any,
    said: Mapping[str, bool],
    env: Any = None,
    notes: Any = (),
    offered: Scaling | None = None,
) -> Policy:
    """`env` holds the wrappers to apply: by default the model's own, and none if it is False.

    The `offered` scaling serves only a model that was trained with one, and does not say which.
    """
    vouched = env is False
    if env is None and isinstance(model, BaseAlgorithm):
        env = model.get_env()
    wrapping = wrapping_of(env, system)
    wrapping.notes += notes
    _complete_stacks(wrapping, model, system)
    actor = ModelActor(model, len(system.actions), said, wrapping)
    actor.scaling = _scaling_of(model, wrapping, offered)
    if actor.scaling is None and _must_be_scaled(model, wrapping, system) and not vouched:
        raise ValueError(
            "the model was trained on observations scaled to [-1, 1], and does not say how; pass "
            "the environment that it was trained on as env, or give it scale_observations="
        )
    if not vouched:
        _note_what_is_missing(actor, system, has_env=env is not None)
    policy = PythonPolicy(system, actor)
    policy.name = name_of(model)
    return policy


def _scaling_of(model: Any, wrapping: Wrapping, offered: Scaling | None) -> Scaling | None:
    """The scaling of the observations that the model last learnt from."""
    recorded, space = Scaling.of(model.observation_space), model.observation_space
    if recorded is None:
        if any(not isinstance(stage, Normalise | Stack) for stage in wrapping.stages):
            return wrapping.scaling
        return wrapping.scaling or offered if looks_scaled(space) else None
    return recorded


def _must_be_scaled(model: Any, wrapping: Wrapping, system: System) -> bool:
    """Whether its space shows a scaling that neither the system nor a wrapper accounts for."""
    unwrapped = all(isinstance(stage, Normalise | Stack) for stage in wrapping.stages)
    natural = (system.bounds[0] == -1).all() and (system.bounds[1] == 1).all()
    return unwrapped and looks_scaled(model.observation_space) and not natural


def _complete_stacks(wrapping: Wrapping, model: Any, system: System) -> None:
    """Check the spaces, and add the frame stacks that only the shapes tell of."""
    mismatch = ValueError(
        f"the model was trained on other observations or actions: {model.observation_space} and "
        f"{model.action_space}; the system has {len(system.observed)} and {len(system.actions)}"
    )
    if not wrapping.actions and model.action_space != spaces.Discrete(len(system.actions)):
        raise mismatch
    if not all(isinstance(stage, Normalise) for stage in wrapping.stages):
        return
    shape: tuple[int, ...] = (len(system.observed),)
    stages: list[Stage] = []
    for stage in [*wrapping.stages, None]:
        space = stage.frozen if isinstance(stage, Normalise) else model
        wanted = space.observation_space.shape
        if wanted != shape:
            frames = math.prod(wanted or (0,)) // math.prod(shape)
            if frames and wanted == (frames, *shape):
                stages.append(Stack(frames, None, None))
                kind = f"FrameStackObservation({frames})"
            elif frames and wanted == (*shape[:-1], frames * shape[-1]):
                stages.append(Stack(frames))
                kind = f"VecFrameStack({frames})"
            else:
                raise mismatch
            wrapping.notes.append(
                f"its observations have the shape {wanted}, so it was taken to be trained on this "
                f"system under {kind}"
            )
            shape = wanted
        stages += [stage] if stage else []
    wrapping.stages = stages


def _is_raw(obs: Any, system: System) -> bool:
    """Whether the newest frame of these observations could have come straight from the system."""
    newest = np.reshape(obs, (len(obs), -1))[:, -len(system.observed) :]
    whole = np.dtype(system.state_type).kind != "i" or (newest == newest.round()).all()
    return bool(whole and (newest >= system.bounds[0]).all())


def _is_scaled(obs: Any, system: System, scaling: Scaling) -> bool:
    """Whether the newest frame could have come straight from an environment with this scaling."""
    newest = np.reshape(obs, (len(obs), -1))[:, -len(system.observed) :]
    if newest.shape[1] != len(scaling.scales) or (abs(newest) > 1).any():
        return False
    again = scaling(scaling.undone(newest, has_whole_observations(system)))
    return bool(np.allclose(again, newest, rtol=0, atol=1e-6))


def _may_be_normalised(model: Any, wrapped: bool) -> bool:
    """Whether a VecNormalize could have given its last observations, though they lie in [-1, 1]."""
    if not isinstance(model, OffPolicyAlgorithm):
        return wrapped
    if model.get_env() is not None:
        return model.get_vec_normalize_env() is not None
    return np.asarray(model._last_obs).size < _TELLING_ENTRIES


def trained_raw(model: Any, system: System, scaling: Scaling | None = None) -> bool | None:
    """Whether the model saw the environment's own observations, if what it stores can tell."""
    last, original = model._last_obs, model._last_original_obs
    if not model.num_timesteps and last is None:
        return True
    # An off-policy model keeps an original observation with or without a VecNormalize.
    wrapped = original is not None and not isinstance(model, OffPolicyAlgorithm)
    if not isinstance(last, np.ndarray):
        return True if original is None else None
    if looks_scaled(model.observation_space):
        scaling = _scaling_of(model, Wrapping(), scaling)
        if scaling is not None:
            sure = has_whole_observations(system) or not _may_be_normalised(model, wrapped)
            return _is_scaled(last, system, scaling) and (sure or None)
    # VecNormalize gives single precision, unless a frame stack above it converts that back.
    if last.dtype != model.observation_space.dtype or not _is_raw(last, system):
        return False
    single = (last == last.astype(np.float32)).all() and (last != last.round()).any()
    return None if single and (wrapped or last.dtype == np.float64) else True


def _note_what_is_missing(actor: ModelActor, system: System, has_env: bool) -> None:
    model, wrapping = actor.thing, actor.wrapping
    trained = getattr(model, "num_timesteps", 0)
    for stage in wrapping.stages:
        statistics = stage.frozen.obs_rms if isinstance(stage, Normalise) else None
        if trained and getattr(statistics, "count", 1) < 1:
            actor.incomplete = True
            actor.note(f"its VecNormalize is a new one, which has seen nothing; {_NAME_IT}")
    if wrapping.normalised or any(not isinstance(stage, Stack) for stage in wrapping.stages):
        return
    got = "raw" if actor.scaling is None else "only scaled"
    if not isinstance(model, BaseAlgorithm):
        if not has_env:
            actor.note(
                "a bare policy does not tell whether it was trained under VecNormalize, and got "
                f"{got} observations; pass the model, or say vec_normalize=False"
            )
    elif (raw := trained_raw(model, system, actor.scaling)) is not True:
        wrapped = model._last_original_obs is not None and not isinstance(model, OffPolicyAlgorithm)
        actor.incomplete = raw is False or wrapped
        actor.note(
            f"it {'was' if actor.incomplete else 'may have been'} trained under VecNormalize or "
            f"another wrapper that is missing here, and got {got} observations, so this cost "
            f"{'is not' if raw is False else 'may not be'} its own; {_NAME_IT}"
        )

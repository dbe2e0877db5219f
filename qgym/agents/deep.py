"""PPO, A2C and DQN from Stable-Baselines3, cloned from a heuristic and exported as rules."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN
from stable_baselines3.common.logger import Logger

from qgym.agents.critic import Critic
from qgym.agents.encoding import encoded
from qgym.agents.learned import Arrays, Learned
from qgym.agents.rollouts import Rollouts
from qgym.agents.sampling import TAKEN, WEIGHTS
from qgym.engine.policy import Rule, action_masks_at
from qgym.engine.system import System

_CLONING_STEPS, _CLONING_BATCH, _CLONING_RATE = 400, 512, 1e-2
# The clone leaves this much probability to the other actions, so that it still explores.
_LABEL_SMOOTHING = 0.1
# Vector steps between the updates of A2C and DQN.
_UPDATE_INTERVAL = 4


@contextmanager
def _seeded(*seed: int) -> Iterator[int]:
    """SB3 draws from the global generators: seed them, and hand the caller's back afterwards."""
    number = int(np.random.SeedSequence(seed).generate_state(1)[0])
    before = random.getstate(), np.random.get_state(), torch.get_rng_state()
    threads = torch.get_num_threads()
    # Networks this small gain nothing from threads, and one thread is reproducible.
    torch.set_num_threads(1)
    np.random.seed(number)
    torch.default_generator.manual_seed(number)
    try:
        yield number
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])
        torch.set_rng_state(before[2])
        torch.set_num_threads(threads)


class Deep:
    masked: ClassVar[bool] = False

    def __init__(self, system: System, settings: Any, heuristic: Rule, seed: int) -> None:
        self._system, self._settings, self._heuristic, self._seed = (
            system,
            settings,
            heuristic,
            seed,
        )
        self._critic = Critic(system, settings, heuristic, seed)
        self._env = Rollouts(self._critic, settings, heuristic, seed)
        self._rollout_length = (
            -(-settings.round_steps // (settings.envs * _UPDATE_INTERVAL)) * _UPDATE_INTERVAL
        )
        with _seeded(seed, WEIGHTS):
            self._model = self._build(
                policy="MlpPolicy", env=self._env, gamma=settings.discount, device="cpu"
            )
            self._model.set_logger(Logger(None, []))
            if settings.warm_start:
                self._clone()

    def _build(self, **common: Any) -> Any:
        raise NotImplementedError

    def _architecture(self) -> dict[str, Any]:
        layers = {"pi": [self._settings.width] * 2, "vf": [32, 32]}
        return {"net_arch": layers, "activation_fn": torch.nn.ReLU}

    def _actor(self) -> torch.nn.Sequential:
        policy = self._model.policy
        return torch.nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)

    def _clone(self) -> None:
        pilot, actor = self._critic.pilot, self._actor()
        inputs, orders = encoded(self._env.encoding, pilot.obs, len(self._system.actions))
        masks = np.take_along_axis(action_masks_at(self._system, pilot.obs), orders, axis=1)
        targets = (1 - _LABEL_SMOOTHING) * (orders == pilot.actions[TAKEN][:, None])
        targets += _LABEL_SMOOTHING * masks / masks.sum(axis=1, keepdims=True)
        x, y = torch.from_numpy(inputs), torch.from_numpy(targets.astype(np.float32))
        optimiser = torch.optim.Adam(actor.parameters(), fused=True)
        for step in range(_CLONING_STEPS):
            optimiser.param_groups[0]["lr"] = _CLONING_RATE * (1 - step / _CLONING_STEPS)
            rows = torch.randint(len(x), (_CLONING_BATCH,))
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(actor(x[rows]), y[rows]).backward()
            optimiser.step()

    def learn(self, number: int) -> None:
        settings, model = self._settings, self._model
        on_heuristic = settings.warm_start and number == 0
        self._env.begin_round(self._heuristic if on_heuristic else self.policy(), number)
        rate = settings.learning_rate * (1 - number / settings.rounds)
        model.lr_schedule = lambda _: rate
        with _seeded(self._seed, WEIGHTS, number + 1) as seed:
            model.action_space.seed(seed)
            model.learn(self._rollout_length * settings.envs, log_interval=None)
        self._env.end_round()

    def policy(self) -> Learned:
        layers = [layer for layer in self._actor() if isinstance(layer, torch.nn.Linear)]
        parts = [part.detach().numpy().T.ravel() for x in layers for part in (x.bias, x.weight)]
        arrays = {
            **self._env.encoding._asdict(),
            "sizes": np.array([layers[0].in_features] + [x.out_features for x in layers]),
            "weights": np.concatenate(parts),
            "masked": np.array([int(self.masked)]),
            "limits": self._critic.limits,
        }
        return Learned(self._system, "network", arrays, self._heuristic)

    def state(self) -> Arrays:
        policy = self._model.policy
        moments = policy.optimizer.state_dict()["state"]
        parts = {
            "critic": self._critic.state(),
            "env": self._env.state(),
            "net": {name: tensor.numpy() for name, tensor in policy.state_dict().items()},
            **{f"moment{i}": {k: v.numpy() for k, v in m.items()} for i, m in moments.items()},
        }
        return {f"{part}/{k}": v for part, arrays in parts.items() for k, v in arrays.items()}

    def restore(self, state: Arrays) -> None:
        parts: dict[str, Arrays] = {}
        for key, array in state.items():
            part, _, name = key.partition("/")
            parts.setdefault(part, {})[name] = array
        self._critic.restore(parts.pop("critic"))
        self._env.restore(parts.pop("env"))
        tensors = {p: {k: torch.tensor(v) for k, v in a.items()} for p, a in parts.items()}
        policy = self._model.policy
        policy.load_state_dict(tensors.pop("net"))
        moments = {int(part.removeprefix("moment")): moment for part, moment in tensors.items()}
        policy.optimizer.load_state_dict({**policy.optimizer.state_dict(), "state": moments})


class Ppo(Deep):
    masked = True

    def _build(self, **common: Any) -> Any:
        settings = self._settings
        steps = self._rollout_length * settings.envs
        # Whole minibatches only.
        size = next(n for n in range(min(settings.batch_size, steps), 1, -1) if steps % n == 0)
        return MaskablePPO(
            n_steps=self._rollout_length,
            batch_size=size,
            n_epochs=settings.epochs,
            clip_range=settings.clip_range,
            gae_lambda=settings.gae_lambda,
            ent_coef=settings.entropy,
            policy_kwargs={
                **self._architecture(),
                "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            },
            **common,
        )


class A2c(Deep):
    def _build(self, **common: Any) -> Any:
        return A2C(
            n_steps=_UPDATE_INTERVAL,
            use_rms_prop=False,
            normalize_advantage=True,
            gae_lambda=self._settings.gae_lambda,
            ent_coef=self._settings.entropy,
            policy_kwargs={
                **self._architecture(),
                "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            },
            **common,
        )


class Dqn(Deep):
    def _build(self, **common: Any) -> Any:
        settings = self._settings
        return DQN(
            buffer_size=self._rollout_length * settings.envs,
            learning_starts=0,
            batch_size=settings.batch_size,
            train_freq=_UPDATE_INTERVAL,
            gradient_steps=2,
            # Whole rounds are a multiple of this, so that a resumed run updates at the same steps.
            target_update_interval=_UPDATE_INTERVAL * settings.envs,
            exploration_initial_eps=settings.epsilon,
            exploration_final_eps=settings.epsilon,
            policy_kwargs={"net_arch": [settings.width] * 2, "optimizer_kwargs": {"fused": True}},
            **common,
        )

    def _actor(self) -> torch.nn.Sequential:
        return self._model.policy.q_net.q_net

    def learn(self, number: int) -> None:
        # Rewards are shaped anew each round, which makes older experience useless.
        self._model.replay_buffer.reset()
        self._model.exploration_rate = self._settings.epsilon
        super().learn(number)

"""Settings for Stable-Baselines3's own MaskablePPO, PPO, A2C and DQN on qgym's environments.

Each function takes an environment, a seed and a budget of steps, and returns the model:

    qgym bench agent=examples/sb3_recipes.py:maskable_ppo suite=core help=samples

The algorithms are unmodified, and learn from samples alone. The settings are for about a million
steps on a task of a suite, or on any id with `scale_observations`, `scale_rewards` and
`steady_start` on.
"""

import gymnasium
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import ConstantSchedule

from qgym.agents import QueueVecEnv

COPIES = 256
# The objective is a long-run average. Under a stronger discount, sleeping for ever can be best.
GAMMA = 0.9995


def copies_of(env: gymnasium.Env, episode: int, count: int = COPIES) -> QueueVecEnv:
    """A value sums many rewards, so they are made smaller to keep it within a network's reach."""
    scale = 20 * env.unwrapped.reward_scale
    return QueueVecEnv(env, count, max_episode_steps=episode, scale_rewards=scale)


def small_network() -> dict:
    torch.set_num_threads(1)
    adam = {"fused": True, "eps": 1e-5}
    return {"net_arch": [32, 32], "activation_fn": torch.nn.ReLU, "optimizer_kwargs": adam}


def actor_critic(algorithm: type, env: gymnasium.Env, seed: int, steps: int, **settings):
    model = algorithm(
        "MlpPolicy",
        copies_of(env, episode=64),
        gamma=GAMMA,
        gae_lambda=0.95,
        normalize_advantage=False,
        policy_kwargs=small_network(),
        # Copy i gets the seed plus i, so runs whose seeds were close would share most copies.
        seed=seed * 2 * COPIES % 2**32,
        device="cpu",
        **settings,
    )

    def anneal(*_) -> bool:
        done = model.num_timesteps / steps
        model.lr_schedule = ConstantSchedule(6e-3 * float(np.interp(done, [0.4, 1], [1, 0])))
        # Without normalised advantages, this weight is a temperature in units of reward. It keeps
        # costly actions in use until the critic has learnt what they bring.
        model.ent_coef = 0.15 * 0.01 ** float(np.interp(done, [0.35, 0.75], [0, 1]))
        return True

    rollout = COPIES * model.n_steps
    # The first policies may be unstable, and short episodes keep their queues short.
    model.learn(int(0.15 * steps) // rollout * rollout, anneal)
    # Later a queue must be able to run away, or a slight overload looks harmless.
    model.set_env(copies_of(env, episode=1200))
    model.get_env().seed(model.seed + COPIES)
    left = steps - model.num_timesteps
    return model.learn(left // rollout * rollout, anneal, reset_num_timesteps=False)


def maskable_ppo(env: gymnasium.Env, seed: int, steps: int) -> BaseAlgorithm:
    return actor_critic(MaskablePPO, env, seed, steps, n_steps=32, batch_size=1024, n_epochs=2)


def ppo(env: gymnasium.Env, seed: int, steps: int) -> BaseAlgorithm:
    return actor_critic(PPO, env, seed, steps, n_steps=32, batch_size=1024, n_epochs=2)


def a2c(env: gymnasium.Env, seed: int, steps: int) -> BaseAlgorithm:
    return actor_critic(A2C, env, seed, steps, n_steps=16, use_rms_prop=False)


def dqn(env: gymnasium.Env, seed: int, steps: int) -> BaseAlgorithm:
    count = 2 * COPIES
    model = DQN(
        "MlpPolicy",
        copies_of(env, episode=125, count=count),
        learning_rate=lambda left: 6e-3 * left,
        buffer_size=200_000,
        learning_starts=16 * count,
        batch_size=512,
        gamma=0.99,
        n_steps=5,
        train_freq=1,
        target_update_interval=10 * count,
        exploration_fraction=0.3,
        exploration_final_eps=0.02,
        policy_kwargs=small_network(),
        seed=seed * count % 2**32,
        device="cpu",
    )
    return model.learn(steps // count * count)

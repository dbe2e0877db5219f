"""Learners. Only this package imports torch or Stable-Baselines3, and only when one needs them."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qgym.agents.vec_env import QueueVecEnv

AGENTS = {
    "afterstate": "average-cost neural value learning on post-decision states",
    "tabular": "average-cost TD on a finite region, with a heuristic outside it",
    "ppo": "Stable-Baselines3's PPO, with action masks",
    "a2c": "Stable-Baselines3's A2C",
    "dqn": "Stable-Baselines3's DQN",
    "search": "evolution strategies on a compiled policy, for large systems and hidden state",
    "lspi": "least-squares policy iteration from samples alone, with no heuristic and no model",
}

__all__ = ["AGENTS", "QueueVecEnv"]


def __getattr__(name: str) -> Any:
    if name != "QueueVecEnv":
        raise AttributeError(f"module 'qgym.agents' has no attribute '{name}'")
    from qgym.agents.vec_env import QueueVecEnv

    return QueueVecEnv

"""The environment that our SB3 agents train in: encoded inputs, shaped rewards, and no end."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qgym.agents.afterstates import has_afterstates
from qgym.agents.critic import Critic
from qgym.agents.encoding import encoded, fit_encoding
from qgym.agents.learned import Arrays
from qgym.agents.protocols import potential
from qgym.agents.sampling import ROLLOUTS, TAKEN, Copies, widened
from qgym.agents.settings import DeepSettings
from qgym.agents.vec_env import BatchedVecEnv
from qgym.engine.policy import Policy, Rule
from qgym.engine.system import COST, SPAN


class Rollouts(BatchedVecEnv):
    """Beyond the critic's limits the heuristic acts, as it will in the trained policy.

    The reward is g * span - cost, with g the mean cost of the last round. "potential" shaping adds
    the fall in the system's known value function. "critic" shaping does so with the critic's values
    and takes the mean given the action, which leaves that action's advantage over the policy's own.
    """

    def __init__(self, critic: Critic, settings: DeepSettings, heuristic: Rule, seed: int) -> None:
        self._critic, self._heuristic, self._shaping = critic, heuristic, settings.shaping
        self._system = system = critic.system
        pilot = critic.pilot
        if self._shaping == "critic" and not has_afterstates(system):
            self._shaping = "potential"
        self.shaped_by_critic = self._shaping == "critic"
        self.encoding = fit_encoding(system, pilot.obs)
        self._copies = Copies(system, settings.envs, seed, ROLLOUTS)
        self._copies.warm_up(heuristic)
        self._policy: Policy = heuristic
        self._mean_cost = pilot.costs[TAKEN].sum() / pilot.spans[TAKEN].sum()
        unshaped = self._mean_cost * pilot.spans[TAKEN] - pilot.costs[TAKEN]
        self._scale = (
            np.std(unshaped + self._potential_drop(pilot.obs, pilot.next_obs[TAKEN])) or 1.0
        )
        self._observations: list[np.ndarray] = []
        inputs = spaces.Box(-np.inf, np.inf, (len(self.encoding.kinds),), np.float32)
        super().__init__(settings.envs, inputs, spaces.Discrete(len(system.actions)))
        self._dones = np.zeros(self.num_envs, bool)
        self._infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]

    def state(self) -> Arrays:
        return {**self._copies.state(), "rate": np.array(self._mean_cost)}

    def restore(self, state: Arrays) -> None:
        self._copies.restore(state)
        self._mean_cost = float(state["rate"])

    def begin_round(self, policy: Policy, number: int) -> None:
        self._policy, self._observations = policy, []
        self._copies.refresh(number)
        self._copies.totals[:] = 0
        if self.shaped_by_critic:
            pairs = self._critic.learn(policy, number)
            own, other = (self._critic.action_values(pairs.obs, a) for a in pairs.actions)
            self._scale = np.abs(own - other).mean() or 1.0

    def end_round(self) -> None:
        totals = self._copies.totals.sum(axis=0)
        if totals[SPAN] > 0:
            self._mean_cost = totals[COST] / totals[SPAN]
        if not self.shaped_by_critic:
            seen = np.concatenate(self._observations)
            self._critic.limits = widened(self._system, self._critic.limits, seen)

    def _potential_drop(self, obs: np.ndarray, following: np.ndarray) -> Any:
        before = potential(self._system, obs) if self._shaping == "potential" else None
        return 0.0 if before is None else before - potential(self._system, following)

    def reset(self) -> np.ndarray:
        copies = self._copies
        inputs, self._orders = encoded(self.encoding, copies.obs, copies.masks.shape[1])
        self._masks = np.take_along_axis(copies.masks, self._orders, axis=1)
        return inputs

    def action_masks(self) -> np.ndarray:
        return self._masks

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        copies, rows = self._copies, np.arange(self.num_envs)
        chosen = np.where(self._masks[rows, self._actions], self._actions, self._masks.argmax(1))
        actions, obs = self._orders[rows, chosen], copies.obs.copy()
        outside = (obs > self._critic.limits).any(axis=1)
        if outside.any():
            actions[outside] = copies.choices(self._heuristic)[outside]
        if self.shaped_by_critic:
            both = np.concatenate([copies.choices(self._policy), actions])
            own, taken = self._critic.action_values(np.vstack([obs, obs]), both).reshape(2, -1)
            rewards = own - taken
            copies.advance(actions)
        else:
            self._observations.append(obs)
            copies.advance(actions)
            rewards = self._mean_cost * copies.outcome[:, SPAN] - copies.outcome[:, COST]
            rewards += self._potential_drop(obs, copies.obs)
        if (over := copies.ended()).any():
            copies.restart(over)
        return self.reset(), (rewards / self._scale).astype(np.float32), self._dones, self._infos

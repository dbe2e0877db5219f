"""The single environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from qgym.engine.policy import read_actions
from qgym.engine.system import ENDED, WAITING, System
from qgym.envs import common
from qgym.envs.base import QueueBase
from qgym.envs.render import render


class QueueEnv(QueueBase, gymnasium.Env[np.ndarray, Any]):
    """One step is one decision. Episodes truncate and never terminate.

    The reward is `reference_cost * span - cost` (see `common.reference_cost`). A masked action
    counts as the first allowed one, or raises ValueError under `strict_masks`. The manual's page
    on environments describes the other keywords.
    """

    metadata = common.METADATA

    def __init__(
        self,
        system: str | type[System] | System,
        render_mode: str | None = None,
        reference_cost: float | None = None,
        strict_masks: bool = False,
        *,
        scale_observations: Any = False,
        scale_rewards: bool | float = False,
        steady_start: Any = False,
        random_parameters: Mapping[str, Any] | None = None,
        **parameters: Any,
    ) -> None:
        system = common.build_system(system, parameters)
        self.render_mode = common.checked_render_mode(render_mode)
        self.observation_space, self.action_space = self._set_up(
            system,
            1,
            reference_cost,
            strict_masks,
            scale_observations,
            scale_rewards,
            steady_start,
            random_parameters,
        )
        self._action = np.zeros(1, np.int64)
        self._seeded = self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, from `options["state"]` if given, and advance to its first decision."""
        state = common.starting_state(options)
        super().reset(seed=seed)
        if seed is not None or not self._seeded:
            self._batch.seed(0, int(self.np_random.integers(2**63)) if seed is None else seed)
        self._batch.restart(state=state)
        self._seeded = self._running = True
        return self._observations()[0], self._reset_info(0)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        batch = self._batch
        if not self._running:
            raise gymnasium.error.ResetNeeded("call reset() before step(), and after a run ends")
        if not (type(action) in (int, np.int64) and 0 <= action < self._count):
            action = read_actions([action], 1, self._count)[0]
        if self._strict and not batch.masks[0, action]:
            raise ValueError(f"action {action} ({self.system.actions[action]}) is masked here")
        self._action[0] = action
        batch.advance(self._action)
        ((span, elapsed, cost, status, masked),) = batch.outcome.tolist()
        over = status in (ENDED, WAITING)
        self._running = not over
        info = {
            "cost": cost,
            "elapsed": elapsed,
            "span": span,
            "action_mask": batch.masks[0].copy(),
            "masked_action": masked > 0,
        }
        obs = batch.obs[0].copy() if self._scaling is None else self._scaling(batch.obs[0])
        reward = self._rewards(span, cost)
        if self._drawing is None:
            return obs, reward, False, over, info
        return obs, reward.item(), False, over, info | self._get_parameter_info(0)

    def action_masks(self) -> np.ndarray:
        """Which actions are allowed now, under the name that sb3-contrib looks for."""
        return self._batch.masks[0].copy()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render(self.system, self._batch.obs[0], self.render_mode)

"""The native vector environment: all copies advance in one compiled call."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qgym.base.compiler import compiled
from qgym.base.settings import Count, Natural, checked, unknown
from qgym.engine.batch import MASKED, RESTART, STATUS
from qgym.engine.policy import read_actions
from qgym.engine.system import COST, ENDED, SPAN, TIME, WAITING, System
from qgym.envs import common
from qgym.envs.base import QueueBase
from qgym.envs.render import render


class QueueVectorEnv(QueueBase, VectorEnv):
    """Copy i is a QueueEnv seeded with `seed + i`.

    By `autoreset_mode` it restarts on the step after its end, on that same step, or never.
    """

    metadata = {**common.METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        system: str | type[System] | System,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        reference_cost: float | None = None,
        strict_masks: bool = False,
        *,
        scale_observations: Any = False,
        scale_rewards: bool | float = False,
        steady_start: Any = False,
        random_parameters: Mapping[str, Any] | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **parameters: Any,
    ) -> None:
        system = common.build_system(system, parameters)
        self.num_envs = checked(num_envs, Count, "num_envs")
        self.render_mode = common.checked_render_mode(render_mode)
        self._limit, self.autoreset_mode = (
            common.step_limit(max_episode_steps),
            _read_mode(autoreset_mode),
        )
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = self._set_up(
            system,
            self.num_envs,
            reference_cost,
            strict_masks,
            scale_observations,
            scale_rewards,
            steady_start,
            random_parameters,
        )
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        # Whether the compiled report is all that a step needs.
        changed = self._scaling or self._drawing or self.reward_scale != 1
        self._plain = self.autoreset_mode is AutoresetMode.NEXT_STEP and not changed
        self._seeded = False
        self._steps = np.zeros(self.num_envs, np.int64)
        self._over = np.zeros(self.num_envs, bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """`options` may hold a starting "state", and a "reset_mask" of the copies to reset."""
        state = common.starting_state(options, ("reset_mask",))
        rows = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if rows.shape != (self.num_envs,) or rows.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        if not (self._seeded or rows.all()):
            raise gymnasium.error.ResetNeeded("the first reset must include every environment")
        seeds = seed
        if np.ndim(seed) == 0:
            first = checked(seed, Natural | None, "seed")
            super().reset(seed=first)
            seeds = [None if first is None else first + i for i in range(self.num_envs)]
        if len(seeds) != self.num_envs:
            raise ValueError(f"seed must be one number or {self.num_envs} of them")
        for row in np.flatnonzero(rows).tolist():
            if seeds[row] is not None or not self._seeded:
                self._batch.seed(row, checked(seeds[row], Natural | None, "seed"))
        self._batch.restart(rows, state)
        self._seeded, self._steps[rows], self._over[rows] = True, 0, False
        amounts, flags = np.zeros((4, self.num_envs)), np.zeros((8, self.num_envs), bool)
        flags[3], flags[4:] = True, rows
        return self._observations(), self._add_parameters(self._build_info(amounts, flags), rows)

    def step(self, actions: Any) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray, dict[str, Any]]:
        batch, fresh = self._batch, self._over
        if not self._seeded:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        actions = read_actions(actions, self.num_envs, self._count)
        if not self._plain and self.autoreset_mode is AutoresetMode.DISABLED and fresh.any():
            raise gymnasium.error.ResetNeeded(
                "autoreset is disabled, so reset the copies that have ended with a reset_mask"
            )
        if self._strict:
            self._check_masks(actions, fresh)
        np.putmask(actions, fresh, RESTART)
        batch.advance(actions)
        amounts, flags = np.empty((4, self.num_envs)), np.empty((8, self.num_envs), bool)
        _report(batch.outcome, self.reference_cost, self._limit, self._steps, fresh, amounts, flags)
        info = self._build_info(amounts, flags)
        if self._plain:
            return batch.obs.copy(), amounts[3], flags[0], flags[1], info
        rewards = self._rewards(amounts[SPAN], amounts[COST])
        if self.autoreset_mode is AutoresetMode.SAME_STEP and flags[1].any():
            info = self._restart_now(flags[1], info)
        info = self._add_parameters(info, np.ones(self.num_envs, bool))
        return self._observations(), rewards, flags[0], flags[1], info

    def _build_info(self, amounts: np.ndarray, flags: np.ndarray) -> dict[str, Any]:
        """Gymnasium pairs each key with a mask of the copies that have it."""
        return {
            "span": amounts[SPAN],
            "elapsed": amounts[TIME],
            "cost": amounts[COST],
            "action_mask": self._batch.masks.copy(),
            "masked_action": flags[2],
            "_action_mask": flags[3],
            "_span": flags[4],
            "_elapsed": flags[5],
            "_cost": flags[6],
            "_masked_action": flags[7],
        }

    def _restart_now(self, rows: np.ndarray, last: dict[str, Any]) -> dict[str, Any]:
        """Restart these copies. In the new info, their last step is under "final_info"."""
        final_obs, shown = np.full(self.num_envs, None, object), self._observations()
        for row in np.flatnonzero(rows):
            final_obs[row] = shown[row]
        final_info = self._add_parameters(_only(last, rows), rows)
        self._batch.restart(rows)
        self._steps[rows], self._over[rows] = 0, False
        return {
            **_only(last, ~rows),
            **{key: mask for key, mask in last.items() if key.startswith("_")},
            "action_mask": self.action_masks(),
            "final_obs": final_obs,
            "_final_obs": rows.copy(),
            "final_info": final_info,
            "_final_info": rows.copy(),
        }

    def _add_parameters(self, info: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
        if self._drawing is not None:
            for row in np.flatnonzero(rows).tolist():
                info = self._add_info(info, self._get_parameter_info(row), row)
        return info

    def action_masks(self) -> np.ndarray:
        return self._batch.masks.copy()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(self.system, obs, self.render_mode) for obs in self._batch.obs)


def _read_mode(given: Any) -> AutoresetMode:
    for mode in AutoresetMode:
        if given in (mode, mode.value):
            return mode
    raise unknown("autoreset_mode", given, [mode.value for mode in AutoresetMode])


def _only(info: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    """An info in which the other copies have no entry."""
    kept = {key: values.copy() for key, values in info.items()}
    for values in kept.values():
        values[~rows] = 0
    return kept


@compiled
def _report(
    outcome: np.ndarray,
    reference_cost: float,
    limit: int,
    steps: np.ndarray,
    over: np.ndarray,
    amounts: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Count the step, and fill in the rows of `amounts` and `flags` that `step` hands out."""
    for row in range(len(steps)):
        stepped, status = not over[row], outcome[row, STATUS]
        for i in range(STATUS):
            amounts[i, row] = outcome[row, i] * stepped
        amounts[3, row] = reference_cost * amounts[SPAN, row] - amounts[COST, row]
        steps[row] = (steps[row] + 1) * stepped
        flags[1, row] = (steps[row] >= limit) | (status == ENDED) | (status == WAITING)
        flags[2, row] = outcome[row, MASKED] > 0
    for row in range(len(steps)):
        flags[0, row] = False
    for key in range(3, 8):
        for row in range(len(steps)):
            flags[key, row] = True
    for row in range(len(steps)):
        over[row] = flags[1, row]

"""A native vector environment for Stable-Baselines3."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from qgym.base.settings import Count, Natural, checked, given
from qgym.engine.batch import STATUS
from qgym.engine.policy import read_actions
from qgym.engine.system import COST, ENDED, SPAN, WAITING, System
from qgym.envs import common
from qgym.envs.base import QueueBase
from qgym.envs.render import render
from qgym.systems import EPISODE_STEPS
from qgym.systems.environments import read_environment


class _Unsaid(int):
    """A default, which gives way to what an id was registered with."""


_EPISODE_STEPS = _Unsaid(EPISODE_STEPS)


class BatchedVecEnv(VecEnv):
    """The attribute protocol of a VecEnv whose copies are one object."""

    render_mode: str | None = None

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the copies share their attributes, so set one for all of them")
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        each = {"action_masks": "action_masks", "render": "get_images"}
        if method_name not in each:
            raise AttributeError(f"the copies offer only {' and '.join(each)}, not {method_name}")
        results = getattr(self, each[method_name])()
        return [results[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * len(list(self._get_indices(indices)))


class QueueVecEnv(QueueBase, BatchedVecEnv):
    """`num_envs` copies of a system, as a Stable-Baselines3 `VecEnv`. One compiled call steps all.

    It behaves as a DummyVecEnv of the Gymnasium environment does: after `seed(s)`, copy i is that
    environment reset with the seed `s + i`. Episodes truncate, and restart at once.

    Args:
        env: A system: its name or id, a mapping with its name and parameters, or the object
            itself. Or one of qgym's Gymnasium environments. An id, a mapping or an environment
            also brings the keywords below, as far as they are not given.
        num_envs: The number of copies.
        max_episode_steps: The steps after which an episode is truncated. -1 or None sets no limit.
        render_mode: "ansi", "rgb_array" or None.
        reference_cost: The cost per unit of time, or per job, that the reward is measured from.
            The manual's page on environments gives the default.
        strict_masks: Whether an action that is not allowed raises ValueError.
        scale_observations: True, or the scales, for float32 observations between -1 and 1.
        scale_rewards: True for rewards of order 1, or the number to divide them by.
        steady_start: True, or a baseline, for episodes that start in steady state.
        random_parameters: For some parameters, a range or the choices to draw from at each reset.
        **parameters: The system's parameters. `QueueVecEnv(**config)` works too.

    Examples:
        >>> from qgym.agents import QueueVecEnv
        >>> QueueVecEnv("routing", num_envs=4, load=0.3).reset().shape
        (4, 2)
    """

    def __init__(
        self,
        env: str | Mapping[str, Any] | System | gymnasium.Env[Any, Any] | None = None,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = _EPISODE_STEPS,
        render_mode: str | None = None,
        reference_cost: float | None = None,
        strict_masks: bool | None = None,
        scale_observations: bool | Sequence[float] | None = None,
        scale_rewards: bool | float | None = None,
        steady_start: bool | str | Mapping[str, Any] | None = None,
        random_parameters: Mapping[str, Any] | None = None,
        **parameters: Any,
    ) -> None:
        model: Any = env
        keywords: dict[str, Any] = {}
        if env is None or isinstance(env, str | Mapping | gymnasium.Env):
            make, keywords = read_environment(env, **parameters)
            model, parameters = make(), {}
        if not issubclass(model if isinstance(model, type) else type(model), System):
            raise ValueError(f"env must be a system that holds a decision, or its name: {env!r}")
        keywords |= given(
            render_mode=render_mode,
            reference_cost=reference_cost,
            strict_masks=strict_masks,
            scale_observations=scale_observations,
            scale_rewards=scale_rewards,
            steady_start=steady_start,
            random_parameters=random_parameters,
        )
        registered = keywords.pop("max_episode_steps", EPISODE_STEPS)
        unsaid = isinstance(max_episode_steps, _Unsaid)
        self._limit = common.step_limit(registered if unsaid else max_episode_steps)
        self.render_mode = common.checked_render_mode(keywords.pop("render_mode", None))
        count = checked(num_envs, Count, "num_envs")
        spaces = self._set_up(common.build_system(model, parameters), count, **keywords)
        self._steps, self._seeded = np.zeros(count, np.int64), False
        super().__init__(count, *spaces)
        self.metadata = dict[str, Any](common.METADATA)

    def reset(self) -> np.ndarray:
        states = [common.starting_state(options) for options in self._options]
        for row, seed in enumerate(self._seeds):
            if seed is not None or not self._seeded:
                self._batch.seed(row, checked(seed, Natural | None, "seed"))
        self._batch.restart(np.array([state is None for state in states]))
        for row, state in enumerate(states):
            if state is not None:
                self._batch.restart(np.arange(self.num_envs) == row, state)
        self._steps[:], self._seeded = 0, True
        self.reset_infos = [self._reset_info(row) for row in range(self.num_envs)]
        self._reset_seeds()
        self._reset_options()
        return self._observations()

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        batch = self._batch
        if not self._seeded:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        actions = read_actions(self._actions, *batch.masks.shape)
        if self._strict:
            self._check_masks(actions)
        batch.advance(actions)
        self._steps += 1
        outcome = batch.outcome
        rewards = self._rewards(outcome[:, SPAN], outcome[:, COST])
        over = (self._steps >= self._limit) | np.isin(outcome[:, STATUS], (ENDED, WAITING))
        rows = zip(outcome.tolist(), self.action_masks(), over.tolist(), strict=True)
        infos = [
            {
                "cost": cost,
                "elapsed": elapsed,
                "span": span,
                "action_mask": mask,
                "masked_action": masked > 0,
                "TimeLimit.truncated": ended,
            }
            for (span, elapsed, cost, _, masked), mask, ended in rows
        ]
        if self._drawing is not None:
            infos = [info | self._get_parameter_info(row) for row, info in enumerate(infos)]
        if over.any():
            last = self._observations()
            batch.restart(over)
            self._steps[over] = 0
            for row in np.flatnonzero(over):
                infos[row]["terminal_observation"] = last[row]
                self.reset_infos[row] = self._reset_info(int(row))
        return self._observations(), rewards.astype(np.float32), over, infos

    def action_masks(self) -> np.ndarray:
        return self._batch.masks.copy()

    def get_images(self) -> list[Any]:
        return [
            render(self.system, obs, self.render_mode or "rgb_array") for obs in self._batch.obs
        ]

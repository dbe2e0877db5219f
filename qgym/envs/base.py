"""What the keywords of every environment do, for the single one and both kinds of vector."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from qgym.engine.batch import Batch
from qgym.engine.system import System
from qgym.envs import common, scales
from qgym.envs.draws import Draws
from qgym.envs.starts import DrawnBatch, SteadyBatch
from qgym.envs.steady import read_choice

# The keywords that are no parameters of the system, and that say how its episodes are played.
KEYWORDS = (
    "reference_cost",
    "strict_masks",
    "scale_observations",
    "scale_rewards",
    "steady_start",
    "random_parameters",
)


class QueueBase:
    """Copies of a system, and how an agent sees them.

    Attributes:
        system: The system, at the parameters that were given and not drawn.
        reference_cost: The constant in its reward.
        observation_scales: The scale of each entry of the observation, or None if it is raw.
        reward_scale: What rewards are divided by.
        keywords: With the system, these make an equal environment that works nothing out anew.
    """

    def _set_up(
        self,
        system: System,
        count: int,
        reference_cost: float | None = None,
        strict_masks: bool = False,
        scale_observations: Any = False,
        scale_rewards: bool | float = False,
        steady_start: Any = False,
        random_parameters: Any = None,
    ) -> tuple[spaces.Box, spaces.Discrete]:
        """Returns the spaces of one copy."""
        self.system, self._strict, self._count = system, strict_masks, len(system.actions)
        choice = read_choice(system, steady_start)
        draws = None if random_parameters in (None, {}) else Draws(system, random_parameters)
        self._drawing: DrawnBatch | None = None
        self._batch: Batch
        if draws is not None:
            reference = partial(common.reference_cost, given=reference_cost)
            self._batch = self._drawing = DrawnBatch(draws, count, choice, reference)
        else:
            self._batch = SteadyBatch(system, count, choice) if choice else Batch(system, count)
        self._scaling = scales.observation_scaling(system, scale_observations)
        self.observation_scales = self._scaling.scales if self._scaling else None
        self.reference_cost = common.reference_cost(system, reference_cost)
        self.reward_scale = scales.reward_scale(system, self.reference_cost, scale_rewards)
        self.keywords: dict[str, Any] = {
            "reference_cost": reference_cost if draws else self.reference_cost,
            "strict_masks": strict_masks,
            "scale_observations": self.observation_scales or False,
            "scale_rewards": self.reward_scale != 1 and self.reward_scale,
            "steady_start": steady_start,
            "random_parameters": random_parameters if draws else None,
        }
        observations, actions = common.make_spaces(system)
        return self._scaling.space() if self._scaling else observations, actions

    def _observations(self) -> np.ndarray:
        obs = self._batch.obs
        return obs.copy() if self._scaling is None else self._scaling(obs)

    def _rewards(self, span: Any, cost: Any) -> Any:
        drawing = self._drawing
        reference = self.reference_cost if drawing is None else drawing.reference_costs
        return (reference * span - cost) / self.reward_scale

    def _reset_info(self, row: int) -> dict[str, Any]:
        """The keys of a step's info, with zero amounts: no action has been charged yet."""
        mask = self._batch.masks[row].copy()
        info = {"cost": 0.0, "elapsed": 0.0, "span": 0.0, "action_mask": mask}
        return {**info, "masked_action": False, **self._get_parameter_info(row)}

    def _get_parameter_info(self, row: int) -> dict[str, Any]:
        return {} if self._drawing is None else {"parameters": dict(self._drawing.drawn[row])}

    def _check_masks(self, actions: np.ndarray, exempt: Any = False) -> None:
        allowed = self._batch.masks[np.arange(len(actions)), actions] | exempt
        if not allowed.all():
            raise ValueError("an action is masked in its environment")

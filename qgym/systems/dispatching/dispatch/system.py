"""The system with its baselines, its theory and its optimum."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.engine.optimum import GRID_ROWS, Optimum, Stored, all_combinations
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction, System
from qgym.systems.dispatching.dispatch import grid, sorted_grid
from qgym.systems.dispatching.dispatch.balancers import Balancers
from qgym.systems.dispatching.dispatch.jobs import Observation
from qgym.systems.dispatching.dispatch.plans import make_plan
from qgym.systems.dispatching.dispatch.predictions import predictions, static_predictions


class Dispatch(Balancers):
    """Jobs of known or estimated size, each sent at once to one of several servers."""

    @cached_property
    def _shaping_slopes(self) -> np.ndarray | None:
        if not self._informed or self._slots > 1:
            return None
        plan = make_plan(self, "min_effort" if self._varied else "random")
        return plan.slopes if self.discipline == "fifo" and plan.loads.max() < 1 else None

    def potential(self, obs: np.ndarray) -> np.ndarray | None:
        """Under FIFO, a static policy's value once the new job has been placed best."""
        slopes, shown = self._shaping_slopes, Observation(obs, self.constants)
        if slopes is None:
            return None
        backlogs, times = shown.backlogs, shown.sizes / self._speeds
        costs = backlogs + times + slopes * times * (backlogs + times / 2)
        return backlogs**2 @ slopes / 2 + costs.min(axis=1)

    def theory(self) -> list[Prediction]:
        return predictions(self)

    def theory_of(self, policy: str, options: Mapping[str, Any]) -> list[Prediction]:
        return static_predictions(self, policy, options)

    @property
    def _grid(self) -> Any:
        return grid if self.servers <= grid.MOST_UNSORTED else sorted_grid

    def bound_systems(self) -> list[System]:
        # A trace's estimates would stay, but the grid refuses any trace.
        return [self.replace(size_error=None, dispatchers=None)]

    def require_quick_optimum(self) -> None:
        if self._grid is sorted_grid:
            sorted_grid.choose_step(self, grid.GridOptions())
            raise TooLargeError(
                f"the grid of {self.servers} servers can take minutes, so it is solved only on "
                "request; use solve, or name 'optimal' among the policies"
            )

    def optimum(self, **options: Any) -> Optimum:
        """The optimum on a grid of backlogs. See `grid.GridOptions`."""
        informed: Any = self if self._informed else self.bound_systems()[0]
        stored, details = self._grid.solve(informed, grid.GridOptions.create(**options))
        policy = informed.optimal_rule(stored)
        policy.name, policy.bound = "optimal", informed is not self
        if policy.bound:
            policy.notes.append("optimal on a grid, for one dispatcher that knows the true sizes")
        return Optimum(policy, kind="bound" if policy.bound else "grid", details=dict(details))

    def optimal_rule(self, stored: Stored) -> Rule:
        rule = self._rule(self._grid.follow, self._grid.constants_of(self, stored))
        rule.stored = stored
        return rule

    def optimum_states(self, stored: Stored) -> dict[str, np.ndarray]:
        """Backlogs and sizes in whole steps, which lie further apart as they grow."""
        count, step = int(GRID_ROWS ** (1 / (self.servers + 1))), float(stored["step"])
        reach = max(self._grid.reach_of(self, stored) / step, 2)
        times = step * np.unique(np.geomspace(1, reach, count - 1).round())
        backlogs = {f"backlog_{i}": np.append(0.0, times) for i in range(self.servers)}
        return all_combinations(**backlogs, size=times * self._speeds.mean())

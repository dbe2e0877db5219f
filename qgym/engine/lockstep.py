"""Replications that take a Python policy's decisions with one compiled call for each round."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from qgym.base.budget import current_budget
from qgym.base.compiler import Constants, Kernel, bind, compiled
from qgym.engine.batch import SKIP, STATUS, Batch, advancing
from qgym.engine.system import DECIDE, ENDED, REFUSED, SPAN, WAITING, Dynamics, System

# The limit of a copy that is not running.
STOPPED = -1.0


class Lockstep(Batch):
    """The caller fills `actions`, and `limits` with the span at which each copy's batch ends."""

    def __init__(self, system: System, count: int) -> None:
        super().__init__(system, count, smooth=True, metered=True)
        self.actions, self.limits = np.full(count, SKIP), np.full(count, STOPPED)
        self._round: Kernel | None = None

    def rounds(self) -> Callable[[], int]:
        """A function that plays `actions` in the running copies, until it has returned a code.

        It returns zero if each of them has a decision due within its limit, REFUSED if an action
        is not allowed and nothing was played, and otherwise a code for `mend`.
        """
        own = self._states, self.actions, self.system.step_constants, self.rng, self.totals
        arguments = *own, self.obs, self.masks, self.outcome, self.limits
        self._round = self._round or bind(_playing(self.system.dynamics), *arguments)
        play = partial(self._round, *arguments)
        if (budget := current_budget()) is None:
            return play

        def charged() -> int:
            budget.charge(int(np.count_nonzero(self.limits != STOPPED)))
            return int(play())

        return charged

    def refused_row(self) -> int:
        rows = np.flatnonzero(self.limits != STOPPED)
        actions = self.actions[rows]
        inside = actions.clip(0, self.masks.shape[1] - 1)
        return int(rows[(actions != inside) | ~self.masks[rows, inside]][0])


@cache
def _playing(dynamics: Dynamics) -> Kernel:
    advance = advancing(dynamics)

    @compiled
    def play(
        states: Any,
        actions: Any,
        p: Constants,
        rng: Any,
        totals: Any,
        obs: Any,
        masks: Any,
        outcome: Any,
        limits: Any,
    ) -> int:
        for row in range(len(actions)):
            if limits[row] == STOPPED:
                actions[row] = SKIP
            elif not (0 <= actions[row] < masks.shape[1] and masks[row, actions[row]]):
                return REFUSED
        trouble = advance(states, actions, p, rng, totals, obs, masks, outcome)
        if trouble > DECIDE:
            return trouble
        for row in range(len(actions)):
            idle = outcome[row, STATUS] == ENDED or outcome[row, STATUS] == WAITING
            if limits[row] != STOPPED and (idle or totals[row, SPAN] >= limits[row]):
                return WAITING
        return DECIDE

    return play

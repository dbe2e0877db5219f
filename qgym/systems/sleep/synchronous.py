"""Servers that all sleep together, and can wake only when their sleep timer expires."""

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count, Natural
from qgym.engine.baselines import baseline
from qgym.engine.policy import Rule, Turn
from qgym.systems.sleep.base import SLEEP, STAY_AWAKE, SleepState, SleepSystem
from qgym.systems.sleep.costs import SleepTally, wake


class SynchronousSleep(SleepSystem):
    """`awake` is 0 or 1, and an action is its next value."""

    @staticmethod
    @compiled
    def act(state: np.ndarray, action: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = SleepState(state), SleepTally(sums)
        if action > s.awake:
            wake(p, tally)
        s.awake, s.timer = action, 0
        return False

    @property
    def _may_sleep_on_jobs(self) -> bool:
        return True

    def _rule(self, sleep_at: int, threshold: int, delayed: bool = False) -> Rule:
        constants = pack(sleep_at=sleep_at, threshold=threshold, delayed=delayed)
        return Rule(self, _between_levels, constants, stable=True)

    def _sleep_levels(self) -> list[int]:
        grid = self._thresholds()
        return [0, *grid[: len(grid) // 2]] if self._may_sleep_on_jobs else [0]

    @baseline()
    def always_on(self) -> Rule:
        """Never sleep."""
        return self._rule(-1, 0)

    @baseline()
    def sleep_at_once(self) -> Rule:
        """Sleep when the last job leaves; wake at the first timer expiry that finds a job."""
        return self._rule(0, 1)

    @baseline(sleep_at=_sleep_levels, threshold=SleepSystem._thresholds)
    def hysteresis(self, sleep_at: Natural = 0, threshold: Count = 5) -> Rule:
        """Sleep when the jobs are down to `sleep_at`; wake once they are up to `threshold`."""
        if sleep_at >= threshold:
            raise ValueError(f"sleep_at must be below threshold, got {sleep_at} and {threshold}")
        if sleep_at and not self._may_sleep_on_jobs:
            raise ValueError("sleep_at must be 0 unless preemptive is true")
        return self._rule(sleep_at, threshold)


@compiled
def _between_levels(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = SleepState(obs)
    if not s.awake:
        return STAY_AWAKE if s.jobs >= q.threshold else SLEEP
    due = s.timer > 0 or not q.delayed
    return SLEEP if due and s.jobs <= q.sleep_at else STAY_AWAKE

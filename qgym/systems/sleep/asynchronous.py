"""Spare servers that sleep one by one, each on a timer of its own.

`p.base_servers` never sleep and take jobs first; `awake` counts the `p.spare_servers` that are up.
A decision concerns one spare server: one whose timer has expired, or else one that is free.
"""

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import MAX_SERVERS
from qgym.base.settings import Natural
from qgym.engine.baselines import baseline
from qgym.engine.policy import Rule, Turn
from qgym.systems.sleep.base import SLEEP, STAY_AWAKE, SleepState, SleepSystem
from qgym.systems.sleep.costs import SleepTally, spend, wake


@compiled
def has_idle_spare(s: SleepState, p: Constants) -> bool:
    return s.awake > max(s.jobs - p.base_servers, 0)


@compiled
def expire(s: SleepState, p: Constants, tally: SleepTally) -> bool:
    spend(p, tally, p.listen_energy)
    s.timer = 1
    return True


class AsynchronousSleep(SleepSystem):
    @staticmethod
    @compiled
    def act(state: np.ndarray, action: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = SleepState(state), SleepTally(sums)
        if s.timer:
            s.timer = 0
            if action == STAY_AWAKE:
                s.awake += 1
                wake(p, tally)
            return False
        if action == STAY_AWAKE:
            return False
        s.awake -= 1
        return has_idle_spare(s, p)

    def check_state(self, state: np.ndarray) -> None:
        s = SleepState(state)
        if s.timer and s.awake == self.constants.spare_servers:
            raise ValueError("state: no timer can expire while every server is awake")

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        asleep = means["sleep_fraction"] * self.constants.spare_servers
        return {**super().summarise(means), "mean_asleep": asleep}

    def _rule(self, threshold: int, idle: int = 0) -> Rule:
        return Rule(self, _by_shortage, pack(threshold=threshold, idle=idle), stable=True)

    def _reserves(self) -> list[int]:
        p = self.constants
        return list(range(1, p.base_servers + p.spare_servers + 1))

    @baseline()
    def always_on(self) -> Rule:
        """Never sleep."""
        return self._rule(1, 2 * MAX_SERVERS)

    @baseline()
    def sleep_at_once(self) -> Rule:
        """Sleep when nobody waits; wake at a timer expiry that finds a job waiting."""
        return self._rule(1)

    @baseline(idle=_reserves)
    def reserve(self, idle: Natural = 1) -> Rule:
        """Sleep and wake so as to keep `idle` servers free."""
        return self._rule(1, min(idle, 2 * MAX_SERVERS))


@compiled
def _by_shortage(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = SleepState(obs)
    shortage = s.jobs + q.idle - p.base_servers - s.awake
    if s.timer:
        return STAY_AWAKE if shortage >= q.threshold and s.awake < p.spare_servers else SLEEP
    return SLEEP if shortage < 0 < s.awake else STAY_AWAKE

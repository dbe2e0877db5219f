"""A module of fast VMs that stay awake, and one of slow VMs that sleep one by one.

Qie, Jin and Yue, "A Clustered Virtual Machine Allocation Strategy Based on an N-Threshold
Sleep-Mode in a Cloud Environment".
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.settings import Count, NonNegative, Positive, Servers, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction, Variable
from qgym.engine.tally import Tally
from qgym.systems.sleep.asynchronous import AsynchronousSleep, expire, has_idle_spare
from qgym.systems.sleep.base import SLEEP, SleepState, SleepSystem
from qgym.systems.sleep.costs import SleepTally, hold, occupy, spend

_ARRIVAL, _BASE_DEPARTURE, _SPARE_DEPARTURE, _EXPIRY = range(4)


class _Tally(SleepTally):
    migration_rate: float


@compiled
def _busy_spares(s: SleepState, p: Constants) -> int:
    return min(s.awake, max(s.jobs - p.base_servers, 0))


class ClusteredSleep(AsynchronousSleep):
    """One queue for both modules. A job moves to a fast VM that would otherwise stand idle."""

    _tally: ClassVar[type[Tally]] = _Tally

    delay_weight: Positive = 0.25
    base_servers: Servers = 40
    spare_servers: Servers = 10
    arrival_rate: Positive = 7.0
    base_rate: Positive = 0.2
    spare_rate: Positive = 0.1
    sleep_rate: Positive = 0.5
    awake_power: NonNegative = 0.5
    sleep_power: NonNegative = 0.1
    wake_energy: NonNegative = 0.0
    listen_energy: NonNegative = 0.15
    migration_energy: NonNegative = 0.5

    def check(self) -> None:
        condition = "arrival_rate < base_servers * base_rate + spare_servers * spare_rate"
        require_stable(condition, self.arrival_rate, self._capacity)

    @property
    def _capacity(self) -> float:
        return self.base_servers * self.base_rate + self.spare_servers * self.spare_rate

    @property
    def full_power(self) -> float:
        return self.spare_servers * self.awake_power

    @property
    def _spared_power(self) -> float:
        return self.spare_servers * super()._spared_power

    @property
    def variables(self) -> Sequence[Variable]:
        jobs = self._queue(self.base_servers + self.spare_servers)
        return [jobs, Variable("awake", self.spare_servers), Variable("timer", 1)]

    @property
    def events(self) -> Sequence[str]:
        return ["arrival", "base_departure", "spare_departure", "timer"]

    @property
    def rate_bounds(self) -> Sequence[float]:
        spare = [self.spare_servers * rate for rate in (self.spare_rate, self.sleep_rate)]
        return [self.arrival_rate, self.base_servers * self.base_rate, *spare]

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = SleepState(state)
        out[_ARRIVAL] = p.arrival_rate
        out[_BASE_DEPARTURE] = min(s.jobs, p.base_servers) * p.base_rate
        out[_SPARE_DEPARTURE] = _busy_spares(s, p) * p.spare_rate
        out[_EXPIRY] = (p.spare_servers - s.awake) * p.sleep_rate

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = SleepState(state), _Tally(sums)
        if event == _ARRIVAL:
            s.jobs += 1
            return False
        if event == _EXPIRY:
            return expire(s, p, tally)
        if event == _BASE_DEPARTURE and 0 < s.jobs - p.base_servers <= s.awake:
            spend(p, tally, p.migration_energy)
            tally.migration_rate += 1.0
        s.jobs -= 1
        tally.throughput += 1.0
        return event == _SPARE_DEPARTURE or has_idle_spare(s, p)

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = SleepState(state)
        if s.timer:
            return action == SLEEP or s.awake < p.spare_servers
        return action != SLEEP or s.awake > 0

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = SleepState(state), _Tally(sums)
        asleep = p.spare_servers - s.awake
        busy = min(s.jobs, p.base_servers + s.awake)
        hold(p, tally, dt * s.jobs)
        spend(p, tally, dt * (s.awake * p.awake_power + asleep * p.sleep_power))
        occupy(tally, dt * asleep / p.spare_servers, dt * busy / (p.base_servers + p.spare_servers))

    @baseline(threshold=SleepSystem._thresholds)
    def n_policy(self, threshold: Count = 5) -> Rule:
        """The paper's: sleep when nobody waits; wake when `threshold` jobs or more do."""
        return self._rule(threshold)

    def theory(self) -> list[Prediction]:
        service = np.repeat(
            [self.base_rate, self.spare_rate], [self.base_servers, self.spare_servers]
        ).cumsum()
        logs = np.concatenate([[0.0], np.log(self.arrival_rate / service).cumsum()])
        shares, jobs = np.exp(logs - logs.max()), np.arange(len(logs), dtype=float)
        # The last level stands for the geometric tail that starts there.
        load = self.arrival_rate / self._capacity
        shares[-1] /= 1 - load
        jobs[-1] += load / (1 - load)
        sojourn = shares @ jobs / shares.sum() / self.arrival_rate
        return [
            *self._stationary("n_policy"),
            Prediction("mean_sojourn", sojourn, "birth-death chain", "always_on"),
        ]

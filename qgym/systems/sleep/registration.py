"""VMs that give a free service and an optional registration, and sleep one by one.

Wu, Jin, Yue and Takahashi, "Performance Evaluation for a Registration Service with an Energy
Efficient Cloud Architecture".
"""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count, NonNegative, Positive, Probability, Servers, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction, Variable
from qgym.engine.tally import Tally
from qgym.systems.sleep.asynchronous import AsynchronousSleep, expire
from qgym.systems.sleep.base import SLEEP, SleepState
from qgym.systems.sleep.costs import SleepTally, hold, occupy, spend


class _State(SleepState):
    registering: int


class _Tally(SleepTally):
    mean_waiting: float


_ARRIVAL, _LEAVE, _REGISTER, _REGISTERED, _EXPIRY = range(5)


class RegistrationSleep(AsynchronousSleep):
    """A multi-server queue with a second optional service and asynchronous vacations."""

    _tally: ClassVar[type[Tally]] = _Tally

    servers: Servers = 10
    arrival_rate: Positive = 1.0
    service_rate: Positive = 0.5
    registration_rate: Positive = 0.2
    registration_probability: Probability = 0.5
    sleep_rate: Positive = 0.5
    service_power: NonNegative = 5.0
    registration_power: NonNegative = 4.0
    sleep_power: NonNegative = 0.5
    wake_energy: NonNegative = 6.0
    listen_energy: NonNegative = 0.0

    def check(self) -> None:
        require_stable(
            "load = arrival_rate * (1 / service_rate + registration_probability / "
            "registration_rate) / servers < 1",
            self._load,
        )

    @property
    def _load(self) -> float:
        work = 1 / self.service_rate + self.registration_probability / self.registration_rate
        return self.arrival_rate * work / self.servers

    @cached_property
    def constants(self) -> Constants:
        power = self.service_power + self.registration_probability * self.registration_power
        return pack(**self.values(), base_servers=0, spare_servers=self.servers, awake_power=power)

    @property
    def full_power(self) -> float:
        return self.servers * self.constants.awake_power

    @property
    def _spared_power(self) -> float:
        return self._load * self.servers * super()._spared_power

    @property
    def variables(self) -> Sequence[Variable]:
        return [
            self._queue(self.servers),
            Variable("awake", self.servers),
            Variable("timer", 1),
            Variable("registering", self.servers),
        ]

    @property
    def events(self) -> Sequence[str]:
        return ["arrival", "leave", "register", "registered", "timer"]

    @property
    def rate_bounds(self) -> Sequence[float]:
        share, service = self.registration_probability, self.service_rate
        each = [(1 - share) * service, share * service, self.registration_rate, self.sleep_rate]
        return [self.arrival_rate, *(self.servers * rate for rate in each)]

    def check_state(self, state: np.ndarray) -> None:
        s = _State(state)
        super().check_state(state)
        if s.registering > min(s.jobs, s.awake):
            raise ValueError("state: registering must not exceed jobs or awake")

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = _State(state)
        served = (min(s.jobs, s.awake) - s.registering) * p.service_rate
        out[_ARRIVAL] = p.arrival_rate
        out[_LEAVE] = served * (1.0 - p.registration_probability)
        out[_REGISTER] = served * p.registration_probability
        out[_REGISTERED] = s.registering * p.registration_rate
        out[_EXPIRY] = (p.servers - s.awake) * p.sleep_rate

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state), _Tally(sums)
        if event == _EXPIRY:
            return expire(s, p, tally)
        leaving = event in (_LEAVE, _REGISTERED)
        s.jobs += int(event == _ARRIVAL) - leaving
        s.registering += int(event == _REGISTER) - (event == _REGISTERED)
        tally.throughput += leaving
        return leaving

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = _State(state)
        if s.timer:
            return action == SLEEP or s.awake < p.servers
        return action != SLEEP or s.awake > min(s.registering, s.jobs)

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = _State(state), _Tally(sums)
        asleep, busy = p.servers - s.awake, min(s.jobs, s.awake)
        hold(p, tally, dt * s.jobs)
        spend(p, tally, dt * (s.awake * p.awake_power + asleep * p.sleep_power))
        occupy(tally, dt * asleep / p.servers, dt * busy / p.servers)
        tally.mean_waiting += dt * (s.jobs - busy)

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        metrics = super().summarise(means)
        wait = metrics.pop("mean_waiting") / self.arrival_rate
        both = 1 / self.service_rate + 1 / self.registration_rate
        return {**metrics, "mean_wait": wait, "registered_sojourn": wait + both}

    # VMs that never idle draw the same power whatever the threshold.
    @baseline(threshold=lambda system: system._thresholds(spared_power=0.0))
    def n_policy(self, threshold: Count = 1) -> Rule:
        """Sleep when nobody waits; wake when `threshold` jobs or more do. The paper's has 1."""
        return self._rule(threshold)

    def theory(self) -> list[Prediction]:
        balance = {"utilisation": self._load, "mean_asleep": self.servers * (1 - self._load)}
        chain = [p for p in self._stationary("sleep_at_once") if p.metric not in balance]
        return chain + self._predictions(balance, "flow balance", "sleep_at_once")

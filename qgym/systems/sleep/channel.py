"""Licensed channels that take working vacations together, shared by two classes of users.

Wang, Ma, Yue and Takahashi, "Performance Analysis of a Dynamic Channel Vacation Scheme in
Cognitive Radio Networks".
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
from qgym.systems.sleep.base import SleepState, SleepSystem
from qgym.systems.sleep.costs import LossTally, hold, lose, occupy, spend
from qgym.systems.sleep.synchronous import SynchronousSleep


class _State(SleepState):
    primary: int


class _Tally(LossTally):
    mean_primary: float
    empty_fraction: float


_SECONDARY_IN, _PRIMARY_IN, _SECONDARY_OUT, _PRIMARY_OUT, _EXPIRY = range(5)


class ChannelVacation(SynchronousSleep):
    """Primary users preempt and never wait; secondary users queue. `jobs` counts both."""

    _tally: ClassVar[type[Tally]] = _Tally

    loss_weight: NonNegative = 10.0
    channels: Servers = 4
    secondary_arrival_rate: Positive = 6.0
    primary_arrival_rate: Positive = 6.0
    secondary_rate: Positive = 3.0
    primary_rate: Positive = 6.0
    secondary_slow_rate: NonNegative = 0.5
    primary_slow_rate: NonNegative = 1.0
    sleep_rate: Positive = 3.0
    awake_power: NonNegative = 100.0
    sleep_power: NonNegative = 20.0
    wake_energy: NonNegative = 5.0

    def check(self) -> None:
        for users in ("secondary", "primary"):
            if getattr(self, f"{users}_slow_rate") > getattr(self, f"{users}_rate"):
                raise ValueError(f"{users}_slow_rate must not exceed {users}_rate")
        require_stable(
            "secondary_arrival_rate < secondary_rate * (channels - mean primary users)",
            self.secondary_arrival_rate,
            self.secondary_rate * (self.channels - self._erlang_loss["mean_primary"]),
        )

    @property
    def _erlang_loss(self) -> dict[str, float]:
        """The primary users' measures on channels that never slow down."""
        offered, blocked = self.primary_arrival_rate / self.primary_rate, 1.0
        for channels in range(1, self.channels + 1):
            blocked = offered * blocked / (channels + offered * blocked)
        return {"mean_primary": offered * (1 - blocked), "loss_probability": blocked}

    @property
    def _weights(self) -> dict[str, float]:
        return {**super()._weights, "loss_rate": self.loss_weight}

    @property
    def full_power(self) -> float:
        return self.awake_power

    @property
    def job_rate(self) -> float:
        return self.secondary_arrival_rate + self.primary_arrival_rate

    @property
    def variables(self) -> Sequence[Variable]:
        return [
            self._queue(self.channels),
            Variable("awake", 1),
            Variable("timer", 1),
            Variable("primary", self.channels),
        ]

    @property
    def events(self) -> Sequence[str]:
        users = ["secondary", "primary"]
        return [f"{user}_{move}" for move in ("arrival", "departure") for user in users] + ["timer"]

    @property
    def rate_bounds(self) -> Sequence[float]:
        service = [self.channels * rate for rate in (self.secondary_rate, self.primary_rate)]
        return [self.secondary_arrival_rate, self.primary_arrival_rate, *service, self.sleep_rate]

    def check_state(self, state: np.ndarray) -> None:
        s = _State(state)
        if s.primary > s.jobs:
            raise ValueError("state: primary must not exceed jobs, which counts both classes")

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = _State(state)
        awake, secondary = s.awake, min(s.jobs, p.channels) - s.primary
        out[_SECONDARY_IN] = p.secondary_arrival_rate
        out[_PRIMARY_IN] = p.primary_arrival_rate
        out[_SECONDARY_OUT] = secondary * (p.secondary_rate if awake else p.secondary_slow_rate)
        out[_PRIMARY_OUT] = s.primary * (p.primary_rate if awake else p.primary_slow_rate)
        out[_EXPIRY] = 0.0 if awake else p.sleep_rate

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state), _Tally(sums)
        if event == _EXPIRY:
            s.timer = 1
            return True
        if event == _PRIMARY_IN and s.primary == p.channels:
            lose(p, tally)
            return False
        change = 1 if event <= _PRIMARY_IN else -1
        s.jobs += change
        if event in (_PRIMARY_IN, _PRIMARY_OUT):
            s.primary += change
        tally.throughput += change < 0
        return change < 0 < s.awake

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = _State(state), _Tally(sums)
        hold(p, tally, dt * s.jobs)
        spend(p, tally, dt * (p.awake_power if s.awake else p.sleep_power))
        occupy(tally, dt * (1 - s.awake), dt * min(s.jobs, p.channels) / p.channels)
        tally.mean_primary += dt * s.primary
        tally.empty_fraction += dt * (s.jobs == 0)

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        return {
            **super().summarise(means),
            "mean_secondary": means["mean_jobs"] - means["mean_primary"],
            "loss_probability": means["loss_rate"] / self.primary_arrival_rate,
        }

    @baseline(threshold=SleepSystem._thresholds)
    def n_policy(self, threshold: Count = 1) -> Rule:
        """Slow down when empty; speed up with `threshold` users or more. The paper's has 1."""
        return self._rule(0, threshold)

    def theory(self) -> list[Prediction]:
        loss = self._predictions(self._erlang_loss, "Erlang's loss formula", "always_on")
        return self._stationary("sleep_at_once") + loss

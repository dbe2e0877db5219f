"""A sensor node whose radio sleeps, sends slowly or sends at full speed.

Boutoumi and Gharbi, "Two Thresholds Working Vacation Policy for Improving Energy Consumption and
Latency in WSNs".
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count, Need, NonNegative, Positive
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import Prediction, Variable
from qgym.engine.tally import Tally
from qgym.systems.sleep.base import SLEEP, SleepSystem
from qgym.systems.sleep.costs import LossTally, hold, lose, occupy, spend, wake


class _State(Layout):
    jobs: int
    speed: int


class _Tally(LossTally):
    slow_fraction: float


_SLOW, _FAST = 1, 2
_ARRIVAL, _DEPARTURE = range(2)
_MOST_PACKETS = 100_000


class SensorNode(SleepSystem):
    """An M/M/1/K queue whose speed may change at every arrival and departure."""

    _tally: ClassVar[type[Tally]] = _Tally

    # The buffer bounds the delay, so it may be free, as it is in the paper.
    delay_weight: NonNegative = 1.0
    loss_weight: NonNegative = 1000.0
    buffer: Annotated[
        int, Need(f"between 1 and {_MOST_PACKETS:,}", lambda n: 1 <= n <= _MOST_PACKETS)
    ] = 20
    arrival_rate: Positive = 0.25
    service_rate: Positive = 5.0
    slow_rate: Positive = 0.5
    awake_power: NonNegative = 500.0
    slow_power: NonNegative = 50.0
    sleep_power: NonNegative = 10.0
    holding_power: NonNegative = 5.0
    wake_energy: NonNegative = 300.0
    shift_energy: NonNegative = 0.0

    @property
    def _weights(self) -> dict[str, float]:
        return {**super()._weights, "loss_rate": self.loss_weight}

    @property
    def variables(self) -> Sequence[Variable]:
        return [Variable("jobs", self.buffer), Variable("speed", _FAST)]

    @property
    def events(self) -> Sequence[str]:
        return ["arrival", "departure"]

    @property
    def actions(self) -> Sequence[str]:
        return ["sleep", "slow", "fast"]

    @property
    def rate_bounds(self) -> Sequence[float]:
        # The radio is seldom fast, so uniformising at full speed would make most events idle.
        return [self.arrival_rate, self.slow_rate]

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = _State(state)
        rate = p.service_rate if s.speed == _FAST else p.slow_rate * s.speed
        out[_ARRIVAL] = p.arrival_rate
        out[_DEPARTURE] = rate * (s.jobs > 0)

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state), _Tally(sums)
        if event == _DEPARTURE:
            s.jobs -= 1
            tally.throughput += 1.0
        elif s.jobs < p.buffer:
            s.jobs += 1
        else:
            lose(p, tally)
        return True

    @staticmethod
    @compiled
    def act(state: np.ndarray, speed: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state), _Tally(sums)
        if speed != SLEEP and s.speed == SLEEP:
            wake(p, tally)
        elif speed not in (SLEEP, s.speed):
            spend(p, tally, p.shift_energy)
        s.speed = speed
        return False

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = _State(state), _Tally(sums)
        asleep, slow = s.speed == SLEEP, s.speed == _SLOW
        power = p.sleep_power if asleep else p.slow_power if slow else p.awake_power
        hold(p, tally, dt * s.jobs)
        spend(p, tally, dt * (power + p.holding_power * s.jobs))
        occupy(tally, dt * asleep, dt * (s.jobs > 0 and not asleep))
        tally.slow_fraction += dt * slow

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        lost = means["loss_rate"] / self.arrival_rate
        return {**super().summarise(means), "loss_probability": lost}

    def _levels(self) -> list[int]:
        return list(range(1, self.buffer + 1))

    def _rule(self, slow_at: int, threshold: int) -> Rule:
        if threshold > self.buffer:
            raise ValueError(f"threshold must not exceed buffer ({self.buffer}), got {threshold}")
        return Rule(self, _by_thresholds, pack(slow_at=slow_at, threshold=threshold), stable=True)

    @baseline()
    def always_on(self) -> Rule:
        """Stay at full speed."""
        return self._rule(0, 0)

    @baseline()
    def sleep_at_once(self) -> Rule:
        """Sleep when the buffer is empty, and send at full speed otherwise."""
        return self._rule(1, 1)

    @baseline(threshold=_levels)
    def n_policy(self, threshold: Count | None = None) -> Rule:
        """Sleep until `threshold` packets wait (5, if they fit), then empty the buffer fast."""
        threshold = threshold or min(5, self.buffer)
        return self._rule(threshold, threshold)

    @baseline(slow_at=_levels, threshold=_levels)
    def two_thresholds(self, slow_at: Count | None = None, threshold: Count | None = None) -> Rule:
        """The paper's: send slowly from `slow_at` packets (2), and fast from `threshold` (7)."""
        threshold = threshold or min(7, self.buffer)
        slow_at = slow_at or min(2, threshold)
        if slow_at > threshold:
            raise ValueError(f"slow_at must not exceed threshold, got {slow_at} and {threshold}")
        return self._rule(slow_at, threshold)

    def theory(self) -> list[Prediction]:
        # M/M/1/K, in logarithms since the load may be far above 1.
        jobs = np.arange(self.buffer + 1)
        logs = jobs * np.log(self.arrival_rate / self.service_rate)
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        held, wakeups = shares @ jobs, self.arrival_rate * shares[0]
        radio = shares[0] * self.sleep_power + (1 - shares[0]) * self.awake_power
        values = {
            "mean_jobs": held,
            "mean_power": radio + wakeups * self.wake_energy + held * self.holding_power,
            "wakeup_rate": wakeups,
            "loss_rate": self.arrival_rate * shares[-1],
        }
        found = self._predictions(values, "M/M/1/K", "sleep_at_once")
        found += self._stationary("n_policy") + self._stationary("two_thresholds")
        # No simulation would see a loss that rare.
        scales = {"loss_rate": self.arrival_rate, "loss_probability": 1.0}
        return [p for p in found if p.value >= 1e-4 * scales.get(p.metric, 0.0)]


@compiled
def _by_thresholds(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = _State(obs)
    if s.jobs >= q.threshold:
        return _FAST
    if s.jobs == 0:
        return SLEEP
    return max(s.speed, _SLOW if s.jobs >= q.slow_at else SLEEP)

"""A machine of several VMs with a sleep-delay timer and a wake-up threshold.

Jin, Wang and Yue, "A Task Scheduling Strategy with a Sleep-Delay Timer and a Waking-Up Threshold
in Cloud Computing".
"""

from collections.abc import Sequence

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.settings import Count, NonNegative, Positive, Servers, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction, Variable
from qgym.systems.sleep.base import STAY_AWAKE, SleepState, SleepSystem
from qgym.systems.sleep.costs import SleepTally, hold, occupy, spend
from qgym.systems.sleep.synchronous import SynchronousSleep

_ARRIVAL, _DEPARTURE, _EXPIRY = range(3)
_THRESHOLD = 5
# Beyond this many jobs in one sleep, rounding spoils the closed form.
_MOST_GATHERED = 10**9


class SleepTimer(SynchronousSleep):
    """An M/M/k queue whose servers sleep together."""

    servers: Servers = 20
    arrival_rate: Positive = 0.4
    service_rate: Positive = 0.2
    sleep_rate: Positive = 0.5
    delay_rate: Positive = 1.2
    preemptive: bool = True
    awake_power: NonNegative = 20.0
    sleep_power: NonNegative = 2.0
    wake_energy: NonNegative = 12.0
    listen_energy: NonNegative = 4.0

    def check(self) -> None:
        require_stable("load = arrival_rate / (servers * service_rate) < 1", self._load)
        if self.arrival_rate > _MOST_GATHERED * self.sleep_rate:
            raise ValueError(f"arrival_rate / sleep_rate must be at most {_MOST_GATHERED:,}")

    @property
    def _load(self) -> float:
        return self.arrival_rate / (self.servers * self.service_rate)

    @property
    def full_power(self) -> float:
        return self.awake_power

    @property
    def _may_sleep_on_jobs(self) -> bool:
        return self.preemptive

    @property
    def variables(self) -> Sequence[Variable]:
        return [self._queue(self.servers), Variable("awake", 1, start=1), Variable("timer", 1)]

    @property
    def events(self) -> Sequence[str]:
        return ["arrival", "departure", "timer"]

    @property
    def rate_bounds(self) -> Sequence[float]:
        # At a low load, uniformising up to `servers` busy VMs would make most events idle.
        busy = min(self.servers, 3 * self.arrival_rate / self.service_rate + 3)
        return [self.arrival_rate, busy * self.service_rate, max(self.sleep_rate, self.delay_rate)]

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = SleepState(state)
        out[_ARRIVAL] = p.arrival_rate
        out[_DEPARTURE] = s.awake * min(s.jobs, p.servers) * p.service_rate
        out[_EXPIRY] = p.delay_rate * (s.jobs == 0) if s.awake else p.sleep_rate

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = SleepState(state), SleepTally(sums)
        if event == _ARRIVAL:
            s.jobs += 1
            return False
        if event == _DEPARTURE:
            s.jobs -= 1
            tally.throughput += 1.0
            return p.preemptive or s.jobs == 0
        if not s.awake:
            spend(p, tally, p.listen_energy)
        s.timer = 1
        return True

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = SleepState(state)
        return action == STAY_AWAKE or p.preemptive or s.jobs == 0 or s.awake == 0

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = SleepState(state), SleepTally(sums)
        hold(p, tally, dt * s.jobs)
        spend(p, tally, dt * (p.awake_power if s.awake else p.sleep_power))
        occupy(tally, dt * (1 - s.awake), dt * s.awake * min(s.jobs, p.servers) / p.servers)

    @baseline(threshold=SleepSystem._thresholds)
    def n_policy(self, threshold: Count = _THRESHOLD) -> Rule:
        """The paper's: sleep when the delay timer expires; wake with `threshold` jobs or more."""
        return self._rule(0, threshold, delayed=True)

    def theory(self) -> list[Prediction]:
        source = "the paper's (4) to (9)"
        delayed = self._levels(_THRESHOLD, self.delay_rate / self.arrival_rate, 1.0)
        awake = self._levels(1, 0.0, 1.0)
        return [
            *self._predictions(delayed, source, "n_policy", threshold=_THRESHOLD),
            *self._predictions(self._levels(1, 1.0, 0.0), source, "sleep_at_once"),
            Prediction("mean_sojourn", awake["mean_sojourn"], "M/M/k", "always_on"),
        ]

    def _levels(self, threshold: int, asleep: float, awake: float) -> dict[str, float]:
        """The measures of the paper's chain, from the relative time that it is empty in each mode.

        Flow balance between neighbouring levels gives each from the one below, up to where the
        rate matrix of (7) takes over.
        """
        arrival, load = self.arrival_rate, self._load
        stay = arrival / (arrival + self.sleep_rate)
        top = max(self.servers, threshold)
        # The empty level's mass asleep, the mass of each mode so far, and the jobs that it holds.
        sums = np.array([asleep, 0.0, 0.0, 0.0])
        level = np.array([asleep, awake])
        for jobs in range(top):
            sums[1:] += (*level, jobs * level.sum())
            offered = arrival / (min(jobs + 1, self.servers) * self.service_rate)
            level = np.array(
                [level[0] * (stay if jobs + 1 >= threshold else 1), offered * level.sum()]
            )
            scale = max(level.sum(), 1.0)
            sums, level = sums / scale, level / scale
        rate = np.array([[stay, load], [0.0, load]])
        powers = np.linalg.inv(np.eye(2) - rate)
        tail = level @ powers
        sums[1:] += (*tail, top * tail.sum() + (tail @ rate @ powers).sum())
        empty, sleeping, _, held = sums / sums[1:3].sum()
        wakeups = arrival * empty
        saving = (
            sleeping * (self.awake_power - self.sleep_power - self.sleep_rate * self.listen_energy)
            - wakeups * self.wake_energy
        )
        return {
            "mean_sojourn": held / arrival,
            "mean_jobs": held,
            "mean_power": self.awake_power - saving,
            "wakeup_rate": wakeups,
            "sleep_fraction": sleeping,
            "energy_saving": saving,
        }

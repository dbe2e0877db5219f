"""The cost that all sleep systems share: delay plus energy plus switching."""

from collections.abc import Mapping
from typing import Any

from qgym.base.compiler import Constants, compiled
from qgym.base.settings import NonNegative, Positive
from qgym.engine.system import Prediction, System
from qgym.engine.tally import Tally


class SleepTally(Tally):
    mean_jobs: float
    mean_power: float
    wakeup_rate: float
    sleep_fraction: float
    utilisation: float
    throughput: float


class LossTally(SleepTally):
    loss_rate: float


class Weighted(System):
    """A system whose cost rate weighs its mean jobs, its mean power and its rate of wake-ups."""

    # Free delay would make it best never to wake.
    delay_weight: Positive = 1.0
    energy_weight: NonNegative = 1.0
    switch_weight: NonNegative = 0.0

    @property
    def _weights(self) -> dict[str, float]:
        return {
            "mean_jobs": self.delay_weight,
            "mean_power": self.energy_weight,
            "wakeup_rate": self.switch_weight,
        }

    def _cost(self, values: Mapping[str, float]) -> float:
        return sum(weight * values[name] for name, weight in self._weights.items())

    def _predictions(
        self, values: Mapping[str, float], source: str, policy: str, **options: Any
    ) -> list[Prediction]:
        """Predictions of `values`, and of the cost if they settle it."""
        if self._weights.keys() <= values.keys():
            values = {"cost": self._cost(values), **values}
        return [Prediction(key, float(x), source, policy, options) for key, x in values.items()]


@compiled
def hold(p: Constants, tally: SleepTally, job_time: float) -> None:
    tally.cost += p.delay_weight * job_time
    tally.mean_jobs += job_time


@compiled
def spend(p: Constants, tally: SleepTally, energy: float) -> None:
    tally.cost += p.energy_weight * energy
    tally.mean_power += energy


@compiled
def wake(p: Constants, tally: SleepTally) -> None:
    spend(p, tally, p.wake_energy)
    tally.cost += p.switch_weight
    tally.wakeup_rate += 1.0


@compiled
def lose(p: Constants, tally: LossTally) -> None:
    """Charge for a job turned away."""
    tally.cost += p.loss_weight
    tally.loss_rate += 1.0


@compiled
def occupy(tally: SleepTally, asleep: float, busy: float) -> None:
    """Add time spent asleep and busy, each as an average over the servers."""
    tally.sleep_fraction += asleep
    tally.utilisation += busy

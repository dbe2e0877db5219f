"""What the Markov sleep systems share: the first variables, and the solver's cut."""

from collections.abc import Sequence
from typing import ClassVar

from qgym.base.limits import TooLargeError
from qgym.engine.baselines import find_baseline
from qgym.engine.layout import Layout
from qgym.engine.markov import MarkovSystem
from qgym.engine.system import Prediction, Variable
from qgym.engine.tally import Tally, measures_of
from qgym.systems.sleep.costs import SleepTally, Weighted


class SleepState(Layout):
    jobs: int
    awake: int
    # 1 at a decision that a timer's expiry has called for.
    timer: int


SLEEP, STAY_AWAKE = range(2)
_LONGEST_QUEUE = 100_000


class SleepSystem(Weighted, MarkovSystem):
    """Servers that save energy by sleeping, at the price of delay."""

    fallback: ClassVar[str] = "sleep_at_once"
    _tally: ClassVar[type[Tally]] = SleepTally

    @property
    def full_power(self) -> float:
        """The power drawn while nothing sleeps."""
        raise NotImplementedError

    @property
    def actions(self) -> Sequence[str]:
        return ["sleep", "awake"]

    @property
    def measures(self) -> Sequence[str]:
        return measures_of(self._tally)

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        if "loss_rate" in means:
            return {"mean_sojourn": means["mean_jobs"] / means["throughput"], **means}
        return {
            "mean_sojourn": means["mean_jobs"] / self.job_rate,
            **means,
            "energy_saving": self.full_power - means["mean_power"],
        }

    @property
    def _spared_power(self) -> float:
        """The most that a good policy draws beyond one that sleeps for ever."""
        return self.constants.awake_power - self.constants.sleep_power

    def _jobs_worth(self, power: float) -> float:
        """How many jobs cost as much to hold as this power does to draw."""
        return max(self.energy_weight * power / self.delay_weight, 0.0)

    def _queue(self, servers: int) -> Variable:
        """The jobs, first cut where holding them costs more than sleeping for ever would save."""
        cut = servers + 20 + self._jobs_worth(self._spared_power) + self._batch
        return Variable("jobs", cut=int(min(cut, _LONGEST_QUEUE)))

    @property
    def _batch(self) -> float:
        """The jobs worth gathering just to share a wake-up: the economic order quantity."""
        switch = self.energy_weight * self.constants.wake_energy + self.switch_weight
        return (2 * self.job_rate * switch / self.delay_weight) ** 0.5

    def _thresholds(self, spared_power: float | None = None) -> list[int]:
        """Wake-up thresholds for tuning: every small one, and then steps of under 1%."""
        # Gathering N jobs holds N / 2 on average, which must cost less than the sleep saves.
        spared = self._spared_power if spared_power is None else spared_power
        most = min(2 * (self._jobs_worth(spared) + self._batch) + 4, _LONGEST_QUEUE)
        grid = [1]
        while grid[-1] < most:
            grid.append(grid[-1] + 1 + grid[-1] // 200)
        return grid

    def _stationary(self, policy: str) -> list[Prediction]:
        """A baseline's measures from its Markov chain, unless that is too large."""
        from qgym.solvers.exact import evaluate_exactly

        try:
            found = evaluate_exactly(find_baseline(self, policy).build(self, {}))
        except TooLargeError:
            return []
        return self._predictions(found.metrics, "stationary distribution", policy)

"""Two successive transmissions over one link, among interferers that form a Poisson process.

Oh and Hwang, "Spatial Modelling and Analysis of WLAN with Poisson Point Process".

Distance from the receiver is measured here by u, the mean number of nodes within it that transmit
in a given slot. A node at u = `rivals` has the mean power that would just drown the signal.
"""

import math
from functools import cached_property
from typing import Annotated

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count, Need, checked
from qgym.base.streams import ARRIVALS, CLOCKS, SIZES, SPARE, exponential, uniform
from qgym.engine.statistics import Estimate
from qgym.engine.system import Model, Prediction
from qgym.systems.uncontrolled.replications import (
    EVENTS_PER_CALL,
    JobTotals,
    Weights,
    replicate,
    shares,
)
from qgym.workload import Deterministic, Distribution
from qgym.workload.sampling import draw

Size = Annotated[float, Need("between 1e-9 and 1e9", lambda x: 1e-9 <= x <= 1e9)]
Exponent = Annotated[float, Need("above 2 and at most 10", lambda x: 2 < x <= 10)]
_DEFAULT_WINDOW, _MAX_WINDOW = 63, 16_384
Window = Annotated[int, Need(f"between 1 and {_MAX_WINDOW:,}", lambda n: 1 <= n <= _MAX_WINDOW)]
# Past this many strong interferers, the chance of two successes is below the smallest float.
_MAX_EXPONENT = 300
# Against this much interference a transmission succeeds with probability 2e-22.
_HOPELESS = 50.0


class _Totals(JobTotals):
    """The chances that a transmission succeeds, and that both do, summed over the jobs."""

    single: float
    both: float


class Wlan(Model):
    """Rayleigh fading, power-law path loss, and backoff counters that are drawn independently."""

    density: Size = 0.05
    distance: Size = 10.0
    path_loss: Exponent = 4.0
    sinr_threshold: Size = 3.1623
    window: Window | None = None
    # The weights of the counters 1, 2, ..., in place of a uniform choice within the window.
    backoff: Weights | None = None
    # The noise power in a slot, relative to the mean power received at distance 1.
    noise: Distribution | None = None
    radius: Size | None = None

    def check(self) -> None:
        if self.window is not None and self.backoff is not None:
            raise ValueError("give window or backoff, not both")
        if len(self.backoff or ()) > _MAX_WINDOW:
            raise ValueError(f"backoff lists more than {_MAX_WINDOW:,} counters")
        if self._exponent(1) > _MAX_EXPONENT:
            raise ValueError(
                f"interference leaves a success probability of exp(-{self._exponent(1):.4g}); "
                "lower density, distance or sinr_threshold"
            )

    @cached_property
    def _backoff(self) -> np.ndarray:
        return shares(self.backoff or np.ones(self.window or _DEFAULT_WINDOW))

    def _active_within(self, radius: float) -> float:
        mean_backoff = float(self._backoff @ np.arange(1, len(self._backoff) + 1))
        return self.density * math.pi * radius**2 / mean_backoff

    @property
    def _rivals(self) -> float:
        return self._active_within(self.distance * self.sinr_threshold ** (1 / self.path_loss))

    @property
    def _edge(self) -> float:
        return self._active_within(self.radius or math.inf)

    @property
    def _noise_weight(self) -> float:
        return self.sinr_threshold * self.distance**self.path_loss

    def _exponent(self, slots: int) -> float:
        """The mean number of transmitters that, acting alone, would spoil `slots` tries running."""
        from scipy.special import beta, betainc, betaincc

        delta = 2 / self.path_loss
        power = (self._rivals / self._edge) ** (1 / delta)
        # Whichever argument is small keeps its digits.
        if power > 1:
            inside = betainc(delta, slots - delta, 1 / (1 + power))
        else:
            inside = betaincc(slots - delta, delta, power / (1 + power))
        return float(self._rivals * delta * beta(delta, slots - delta) * inside)

    def theory(self) -> list[Prediction]:
        # again[k]: the chance that a node which transmits now also does so k slots later.
        again = np.ones(len(self._backoff) + 1)
        for k in range(1, len(again)):
            again[k] = self._backoff[:k] @ again[k - 1 :: -1]
        quiet = self.noise.transform(self._noise_weight) if self.noise else 1.0
        success = quiet * math.exp(-self._exponent(1))
        factor = float(self._backoff @ np.exp(again[1:] * self._exponent(2)))
        source = "Theorem 1" if self.radius is None else "Theorem 1, on a disc"
        return [
            Prediction("success_probability", success, source),
            Prediction("success_after_success", success * factor, source),
            Prediction("dependency_factor", factor, source),
        ]

    def simulate(self, jobs: int, seed: int) -> dict[str, Estimate]:
        jobs, alpha, rivals = checked(jobs, Count, "jobs"), self.path_loss, self._rivals
        # Nodes past `near` count by their mean power. That lowers a probability by the share
        # rivals^alpha near^(1 - alpha) / (alpha - 1) at most, which is held to 0.1 / sqrt(jobs).
        near = rivals * (10 * math.sqrt(jobs) * rivals / (alpha - 1)) ** (1 / (alpha - 1))
        near, half = min(max(near, 2 * rivals, 4.0), self._edge), alpha / 2
        far = (rivals / near) ** (half - 1) - (rivals / self._edge) ** (half - 1)
        constants = pack(
            rivals=rivals,
            near=near,
            far=rivals * far / (half - 1),
            half=half,
            backoff=np.concatenate([[0.0], np.cumsum(self._backoff)[:-1], [1.0]]),
            noise=(self.noise or Deterministic()).code,
            noise_weight=self._noise_weight if self.noise else 0.0,
        )
        found = replicate(
            _advance,
            lambda rng: np.zeros(0),
            constants,
            _metrics,
            totals_layout=_Totals,
            jobs=jobs,
            seed=seed,
            relaxation=None,
        )
        # With fewer than a few double successes in the run, chance decides the estimates.
        success, repeat = found["success_probability"].value, found["success_after_success"].value
        expected = [jobs * success, jobs * success * repeat, jobs * success * repeat]
        return {
            name: estimate if count >= 10 else Estimate(estimate.value, math.inf)
            for (name, estimate), count in zip(found.items(), expected, strict=True)
        }


def _metrics(sums: np.ndarray) -> dict[str, float]:
    totals = _Totals(sums)
    success, both = totals.single / totals.jobs, totals.both / totals.jobs
    return {
        "success_probability": success,
        "success_after_success": both / success,
        "dependency_factor": both / success**2,
    }


@compiled
def _counter(cumulative: np.ndarray, rng: np.ndarray) -> int:
    """A backoff counter by inversion, searching from where a uniform one would be."""
    u = uniform(rng, CLOCKS)
    counter = min(int(u * (len(cumulative) - 1)) + 1, len(cumulative) - 1)
    while cumulative[counter] < u:
        counter += 1
    while cumulative[counter - 1] >= u:
        counter -= 1
    return counter


@compiled
def _advance(
    flat: np.ndarray, p: Constants, rng: np.ndarray, sums: np.ndarray, jobs: float
) -> None:
    """Each job is a new network, of which only the nodes that transmit in either slot are drawn."""
    totals, events = _Totals(sums), 0
    while totals.jobs < jobs and events < EVENTS_PER_CALL:
        gap = _counter(p.backoff, rng)
        first = p.far + p.noise_weight * draw(p.noise, rng, SPARE)
        second = p.far + p.noise_weight * draw(p.noise, rng, SPARE)
        events += 1
        # The transmitters of the two slots, merged and nearest first.
        u = exponential(rng, ARRIVALS) / 2
        while u < p.near and min(first, second) < _HOPELESS:
            # Its counters run on from the first slot, or back from the second: the law is the same.
            slot = 0
            while slot < gap:
                slot += _counter(p.backoff, rng)
                events += 1
            power = (p.rivals / u) ** p.half
            if uniform(rng, ARRIVALS) < 0.5:
                first += power * exponential(rng, SIZES)
                if slot == gap:
                    second += power * exponential(rng, SIZES)
            elif slot != gap:
                second += power * exponential(rng, SIZES)
            u += exponential(rng, ARRIVALS) / 2
        # The link's own fading is exponential, and is averaged out.
        first, second = math.exp(-first), math.exp(-second)
        totals.jobs += 1
        totals.single += (first + second) / 2
        totals.both += first * second

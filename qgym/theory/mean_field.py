"""The power of d choices among many FIFO servers of several speeds.

Van Spilbeeck and Van Houdt, "On the Impact of Job Size Variability on Heterogeneity-Aware Load
Balancing". A job goes to class k with probability split[k], and there to the shortest of d sampled
queues. The classes are then independent, and each tends to a mean field as it grows.

The paper integrates the mean field's equations until they rest. Here the resting point is found
level by level. With sizes (alpha, S) of mean 1, let the row Z(i) hold the share of servers in each
phase with i jobs or more, and z(i) its sum. Jobs leave queues longer than i as fast as they join
them, at the rate load z(i)^d, which turns the equations into

    Z(i) = (a Z(i - 1) + load z(i)^d alpha) (a I - S)^-1,
    a = load (z(i - 1)^d - z(i)^d) / (z(i - 1) - z(i)).

Each level is thus one equation in one number, and nothing is subtracted.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import numpy as np

from qgym.base.compiler import compiled
from qgym.base.settings import (
    Load,
    Need,
    NonNegative,
    Positive,
    Servers,
    Settings,
    checked,
    per_item,
)
from qgym.workload import Distribution, Exponential, Hyperexponential, PhaseType

__all__ = ["MeanField", "hyperexponential"]

_MOST_LEVELS = 100_000


def hyperexponential(scv: float, short_share: float = 0.5) -> Hyperexponential:
    """Two phases with mean 1, of which the shorter brings `short_share` of the work.

    Args:
        scv: The squared coefficient of variation: the variance over the squared mean.
        short_share: The share of the work that the short jobs bring.

    Returns:
        The distribution.

    Examples:
        >>> from qgym.theory import mean_field
        >>> round(mean_field.hyperexponential(scv=4).variability(), 6)
        4.0
    """
    scv = checked(scv, Annotated[float, Need("1 or more", lambda x: x >= 1)], "scv")
    inside = Annotated[float, Need("above 0 and below 1", lambda x: 0 < x < 1)]
    short = checked(short_share, inside, "short_share")
    root = math.sqrt((scv - 1) * (scv - 1 + 8 * short * (1 - short)))
    fast = (scv + 4 * short - 1 + root) / (2 * short * (scv + 1))
    slow = (1 - short * fast) / (1 - short)
    return Hyperexponential(rates=(fast, slow), probabilities=(short * fast, (1 - short) * slow))


class MeanField(Settings):
    """The power of d choices, in the limit of many servers.

    With two `choices` or more, all but the simple splits need phase-type `sizes`.

    Args:
        load: The load of the whole system.
        speeds: The speed of each class of server. They are scaled to a mean of 1.
        fractions: The classes' relative numbers of servers. One value makes them equal.
        choices: How many queues of its class a job samples before it joins the shortest.
        sizes: The distribution of job sizes.

    Examples:
        >>> from qgym.theory import mean_field
        >>> field = mean_field.MeanField(load=0.5, speeds=(1.0,), choices=2)
        >>> field.tails([1])[0][:3].round(4).tolist()  # load^(2^i - 1)
        [0.5, 0.125, 0.0078]
    """

    load: Load = 0.8
    speeds: tuple[Positive, ...] = (2.0, 1.0)
    fractions: tuple[Positive, ...] = (1.0,)
    choices: Servers = 2
    sizes: Distribution = Exponential()

    def check(self) -> None:
        per_item("fractions", self.fractions, len(self.speeds))

    @cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each class's share of the servers, and its scaled speed."""
        fractions = np.array(per_item("fractions", self.fractions, len(self.speeds)))
        fractions /= fractions.sum()
        return fractions, np.array(self.speeds) / (fractions @ self.speeds)

    def loads(self, split: Sequence[float] | np.ndarray) -> np.ndarray:
        """The load of each class; `split` holds a weight for each.

        Args:
            split: A weight for each class. Jobs go to the classes in these proportions.
        """
        weights = np.array(checked(split, tuple[NonNegative, ...], "split"))
        if len(weights) != len(self.speeds) or not weights.any():
            raise ValueError(f"split needs {len(self.speeds)} weights, not all zero")
        return self.load * weights / weights.sum() / self.proportional_split()

    def tails(self, split: Sequence[float] | np.ndarray) -> list[np.ndarray]:
        """For each class, the share of its servers with at least 1, 2, ... jobs.

        Args:
            split: A weight for each class. Jobs go to the classes in these proportions.
        """
        loads = self.loads(split)
        if loads.max() >= 1:
            raise ValueError(
                f"the split gives a class the load {loads.max():.6g}, so it has no tail"
            )
        return [self._tail(load).copy() for load in loads]

    def mean_sojourn(self, split: Sequence[float] | np.ndarray) -> float:
        """The mean time in the system; infinite if the split overloads a class.

        Args:
            split: A weight for each class. Jobs go to the classes in these proportions.
        """
        loads = self.loads(split)
        if loads.max() >= 1:
            return math.inf
        jobs = self._classes[0] @ [self._jobs(load) for load in loads]
        return float(jobs * self.sizes.moment(1) / self.load)

    def proportional_split(self) -> np.ndarray:
        """The split that gives every class the same load."""
        return np.multiply(*self._classes)

    def random_within_split(self) -> np.ndarray:
        """The split that would be best with one choice and exponential sizes."""
        fractions, speeds = self._classes
        while True:
            capacities, roots = fractions * speeds, fractions * np.sqrt(speeds)
            rates = capacities - (capacities.sum() - self.load) * roots / roots.sum()
            if (rates >= 0).all():
                return rates / rates.sum()
            fractions = np.where(rates > 0, fractions, 0.0)

    def exponential_split(self) -> np.ndarray:
        """The split that would be best with exponential sizes."""
        return self.replace(sizes=Exponential()).optimal_split()

    def optimal_split(self) -> np.ndarray:
        """The split with the least mean sojourn.

        Every class in use has the same marginal cost of work. That is the minimum if a queue's
        mean is convex in its load, as is known for exponential sizes and observed for others.
        """
        from scipy.optimize import brentq

        capacities, speeds = self.proportional_split(), self._classes[1]
        # The loads at the nearest prices known to draw too little work, and too much.
        ends = [np.zeros(len(speeds)), np.full(len(speeds), 1 - (1 - self.load) * 1e-5)]

        def load_at(slope: float, low: float, high: float) -> float:
            if self._slope(low) >= slope:
                return low
            if self._slope(high) <= slope:
                return high
            return brentq(lambda load: self._slope(load) - slope, low, high, xtol=1e-10)

        def surplus(log_price: float) -> float:
            slopes = math.exp(log_price) * speeds
            loads = np.array([load_at(*row) for row in zip(slopes, *ends, strict=True)])
            extra = capacities @ loads - self.load
            ends[int(extra > 0)] = loads
            return extra

        prices = 0.5 / speeds.max(), 2 * self._slope(self.load) / speeds.min()
        brentq(surplus, *np.log(prices), xtol=1e-9, maxiter=500)
        # With many choices the slope is flat, and a class's load jumps with the price.
        little, much = (capacities @ loads for loads in ends)
        loads = ends[0] + (ends[1] - ends[0]) * (self.load - little) / (much - little)
        return capacities * loads / self.load

    @cached_property
    def _phases(self) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(self.sizes, PhaseType):
            raise ValueError(
                f"the mean field needs phase-type sizes, not '{self.sizes.name}'; "
                "{mean: ..., scv: ...} fits one"
            )
        start, generator = self.sizes.representation()
        if np.tril(generator, -1).any():
            raise ValueError("the mean field needs phases that never lead back to earlier ones")
        scaled = np.array(generator * self.sizes.moment(1), float, order="C")
        return np.array(start, float), scaled

    def _tail(self, load: float) -> np.ndarray:
        start, generator = self._phases
        tail = np.empty(_MOST_LEVELS)
        work = np.zeros((2, len(start)))
        levels = _fixed_point(float(load), float(self.choices), start, generator, work, tail)
        if levels < 0:
            raise ValueError(
                f"at load {load:.9g} the mean field's queues pass {_MOST_LEVELS:,} jobs"
            )
        return tail[:levels]

    def _jobs(self, load: float) -> float:
        """The mean number of jobs at a server."""
        if load == 0:
            return 0.0
        if self.choices == 1:
            return load + load**2 * (1 + self.sizes.variability()) / (2 * (1 - load))
        return float(self._tail(load).sum())

    def _slope(self, load: float) -> float:
        step = min(load / 2, 1e-4 * (1 - load))
        if step == 0:
            return 1.0
        slope = (self._jobs(load + step) - self._jobs(load - step)) / (2 * step)
        if not math.isfinite(slope):
            raise ValueError("sizes have an infinite variance, so every split has an infinite mean")
        return slope


@compiled(inline=False)
def _sum_of_level(
    rate: float, inflow: float, start: np.ndarray, generator: np.ndarray, work: np.ndarray
) -> float:
    """Set work[1] = (rate work[0] + inflow start) (rate I - generator)^-1, and sum it."""
    total = 0.0
    for j in range(len(start)):
        mass = rate * work[0, j] + inflow * start[j]
        for i in range(j):
            mass += work[1, i] * generator[i, j]
        work[1, j] = mass / (rate - generator[j, j])
        total += work[1, j]
    return total


@compiled(inline=False)
def _fixed_point(
    load: float, d: float, start: np.ndarray, generator: np.ndarray, work: np.ndarray, z: np.ndarray
) -> int:
    """Fill in z(1), z(2), ... until they are negligible; return their number, or -1."""
    z[0] = _sum_of_level(0.0, load, start, generator, work)
    for level in range(1, len(z)):
        last = z[level - 1]
        if last <= 1e-17 * load:
            return level
        for j in range(len(start)):
            work[0, j] = work[1, j]
        # False position with the Illinois rule, after a look at each end.
        low, high, at_low, at_high, side = 0.0, last, 0.0, 0.0, 0
        for attempt in range(200):
            x = last if attempt == 0 else 0.0
            if attempt > 1:
                x = low + (high - low) * (at_low / (at_low - at_high) if at_high < 0 else 0.5)
            drop = 1 - x / last
            powers = -math.expm1(d * math.log1p(-drop)) / drop if drop > 0 else d
            rate = load * last ** (d - 1) * powers
            z[level] = _sum_of_level(rate, load * x**d, start, generator, work)
            miss = z[level] - x
            if abs(miss) <= 4e-16 * x or high - low <= 4e-16 * high or z[level] == 0:
                break
            if miss > 0 and attempt > 0:
                low, at_low, at_high, side = x, miss, at_high / (2 if side > 0 else 1), 1
            else:
                high, at_high, at_low, side = x, miss, at_low / (2 if side < 0 else 1), -1
    return -1

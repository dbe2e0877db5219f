"""Distributions of sizes and times. The phase-type ones are in `phase_type`."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.settings import NonNegative, Positive, Settings, checked, unknown
from qgym.base.streams import SIZES, seed_streams
from qgym.workload import sampling
from qgym.workload.named import Named

MAX_FITTED_PHASES = 50


class Distribution(Named):
    """The base of all distributions of sizes and times, which are never negative.

    A subclass gives its partial moments, and the other methods follow from them.

    Examples:
        >>> from qgym.workload import Distribution
        >>> Distribution.parse({"name": "lognormal", "scv": 4}, "sizes")
        Lognormal(mean=1.0, scv=4.0)
    """

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        """E[X^order; X <= x], for a number or an array of them.

        Args:
            order: The power of X.
            x: The upper limit: a number or an array.
        """
        raise NotImplementedError

    @property
    def code(self) -> np.ndarray:
        """The array that `sampling.draw` samples from."""
        raise NotImplementedError

    def scaled(self, factor: float) -> "Distribution":
        """The distribution of `factor` times X.

        Args:
            factor: A positive number.
        """
        raise NotImplementedError

    def moment(self, order: int) -> float:
        """E[X^order], which may be infinite.

        Args:
            order: The power of X.
        """
        return float(self.partial_moment(order, math.inf))

    def variability(self) -> float:
        """The squared coefficient of variation (SCV)."""
        return max(self.moment(2) / self.moment(1) ** 2 - 1, 0.0)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x).

        Args:
            x: The upper limit: a number or an array.
        """
        return self.partial_moment(0, x)

    def quantile(self, share: ArrayLike, order: int = 0) -> Any:
        """The least x with `share` of the jobs (order 0) or of the work (order 1) up to it.

        Args:
            share: A number from 0 to 1, or an array of them.
            order: 0 counts jobs, and 1 weighs each job by its size.
        """
        target = np.asarray(share, float) * self.moment(order)
        # Bisection on the logarithm serves every scale and every tail alike.
        low, high = np.full(target.shape, -700.0), np.full(target.shape, 700.0)
        for _ in range(64):
            middle = (low + high) / 2
            reached = self.partial_moment(order, np.exp(middle)) >= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.exp(high)[()]

    def transform(self, s: float) -> float:
        """The Laplace-Stieltjes transform E[exp(-s X)], for s >= 0.

        Args:
            s: The transform's argument.
        """
        from scipy.integrate import quad

        if s == 0:
            return 1.0
        steps = s * self.quantile([1e-9, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - 1e-9])
        points = [0.0, *np.unique(steps[steps < 50]), 50.0]
        return sum(
            quad(lambda t: math.exp(-t) * self.cdf(t / s), a, b, epsabs=1e-13, limit=200)[0]
            for a, b in pairwise(points)
        )

    def sample(self, count: int, seed: int | None = None) -> np.ndarray:
        """Independent samples, from the sampler that simulations use.

        Args:
            count: How many to draw.
            seed: Picks the random numbers.
        """
        samples = np.empty(count)
        sampling.fill(self.code, seed_streams(seed), SIZES, samples)
        return samples

    @classmethod
    def parse(cls, value: Any, name: str) -> Self:
        distribution = super().parse(value, name)
        # Beyond this, higher moments overflow.
        if not 1e-50 < distribution.moment(1) < 1e50:
            raise ValueError(f"{name}: the mean must lie between 1e-50 and 1e50")
        return distribution

    @classmethod
    def _unnamed(cls, values: dict[str, Any]) -> Self:
        for key in values.keys() - {"mean", "scv"}:
            raise unknown("key", key, ["name", "mean", "scv"])
        moments = _TwoMoments.create(**values)
        return cls.parse(fit_two_moments(moments.mean, moments.scv), "the fitted distribution")


class _TwoMoments(Settings):
    mean: Positive = 1.0
    scv: NonNegative = 1.0


# What a function takes for a distribution: the object, its name, or a mapping as in a config.
DistributionLike = Distribution | Mapping[str, Any] | str


class Deterministic(Distribution):
    """Always the same value.

    Args:
        mean: The value.

    Examples:
        >>> from qgym.workload import Deterministic
        >>> Deterministic(mean=2).moment(2)
        4.0
    """

    name: ClassVar[str] = "deterministic"
    mean: Positive = 1.0

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        return self.mean**order * (np.asarray(x) >= self.mean)

    @property
    def code(self) -> np.ndarray:
        return np.array([sampling.DETERMINISTIC, self.mean])

    def scaled(self, factor: float) -> Distribution:
        return Deterministic(mean=self.mean * factor)

    def quantile(self, share: ArrayLike, order: int = 0) -> Any:
        return np.full(np.shape(share), self.mean)[()]

    def transform(self, s: float) -> float:
        return math.exp(-s * self.mean)


class Uniform(Distribution):
    """Equally likely anywhere between two values.

    Args:
        low: The least value.
        high: The greatest value.

    Examples:
        >>> from qgym.workload import Uniform
        >>> float(Uniform(low=0, high=4).cdf(1))
        0.25
    """

    name: ClassVar[str] = "uniform"
    low: NonNegative = 0.0
    high: Positive = 2.0

    def check(self) -> None:
        if self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high})")

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        top, power = np.clip(np.asarray(x, float), self.low, self.high), order + 1
        return (top**power - self.low**power) / (power * (self.high - self.low))

    @property
    def code(self) -> np.ndarray:
        return np.array([sampling.UNIFORM, self.low, self.high - self.low])

    def scaled(self, factor: float) -> Distribution:
        return Uniform(low=self.low * factor, high=self.high * factor)


def gamma_partial_moment(shape: float, scale: float, order: int, x: ArrayLike) -> Any:
    from scipy.special import gammainc

    whole = math.prod((shape + i) * scale for i in range(order))
    with np.errstate(over="ignore"):
        return whole * gammainc(shape + order, np.maximum(x, 0.0) / scale)


class Gamma(Distribution):
    """The gamma distribution, whose shape is 1 / `scv`.

    Args:
        mean: The mean.
        scv: The squared coefficient of variation: the variance over the squared mean.

    Examples:
        >>> from qgym.workload import Gamma
        >>> round(Gamma(mean=1, scv=0.5).moment(2), 6)
        1.5
    """

    name: ClassVar[str] = "gamma"
    mean: Positive = 1.0
    scv: Positive = 0.5

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        return gamma_partial_moment(1 / self.scv, self.mean * self.scv, order, x)

    @property
    def code(self) -> np.ndarray:
        return np.array([sampling.GAMMA, 1 / self.scv, self.mean * self.scv])

    def scaled(self, factor: float) -> Distribution:
        return self.replace(mean=self.mean * factor)

    def transform(self, s: float) -> float:
        return (1 + s * self.mean * self.scv) ** (-1 / self.scv)


class Lognormal(Distribution):
    """A value whose logarithm is normal.

    Args:
        mean: The mean of the value itself, not of its logarithm.
        scv: The squared coefficient of variation: the variance over the squared mean.

    Examples:
        >>> from qgym.workload import Lognormal
        >>> round(float(Lognormal(mean=1, scv=3).quantile(0.5)), 6)
        0.5
    """

    name: ClassVar[str] = "lognormal"
    mean: Positive = 1.0
    scv: Positive = 1.0

    @property
    def _of_logarithm(self) -> tuple[float, float]:
        variance = math.log1p(self.scv)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        from scipy.special import ndtr

        centre, spread = self._of_logarithm
        z = (np.log(np.maximum(x, 1e-308)) - centre) / spread
        return math.exp(order * centre + (order * spread) ** 2 / 2) * ndtr(z - order * spread)

    @property
    def code(self) -> np.ndarray:
        return np.array([sampling.LOGNORMAL, *self._of_logarithm])

    def scaled(self, factor: float) -> Distribution:
        return self.replace(mean=self.mean * factor)


def _pareto_partial_moment(shape: float, minimum: float, order: int, x: ArrayLike) -> Any:
    with np.errstate(over="ignore"):
        span = np.log(np.maximum(x, minimum)) - math.log(minimum)
        integral = span if order == shape else np.expm1((order - shape) * span) / (order - shape)
        return shape * minimum**order * integral


class Pareto(Distribution):
    """A heavy tail: P(X > x) = (minimum / x)^shape.

    Args:
        shape: The tail's exponent. The variance is infinite unless it is above 2.
        minimum: The least value, before any shift.
        from_zero: Subtract `minimum`, which gives the Lomax distribution.

    Examples:
        >>> from qgym.workload import Pareto
        >>> Pareto(shape=1.5).moment(2)
        inf
    """

    name: ClassVar[str] = "pareto"
    shape: Positive = 2.5
    minimum: Positive = 1.0
    from_zero: bool = False

    def check(self) -> None:
        if self.shape <= 1:
            raise ValueError(f"shape must be above 1 for a finite mean, got {self.shape}")

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        if not self.from_zero:
            return _pareto_partial_moment(self.shape, self.minimum, order, x)
        top = np.asarray(x, float) + self.minimum
        with np.errstate(invalid="ignore"):
            total = sum(
                math.comb(order, k)
                * (-self.minimum) ** (order - k)
                * _pareto_partial_moment(self.shape, self.minimum, k, top)
                for k in range(order + 1)
            )
        # Two infinite terms of opposite sign: the higher power wins.
        return np.where(np.isnan(total), math.inf, np.maximum(total, 0.0))[()]

    @property
    def code(self) -> np.ndarray:
        shift = self.minimum * self.from_zero
        return np.array([sampling.PARETO, self.shape, self.minimum, 1.0, shift])

    def scaled(self, factor: float) -> Distribution:
        return self.replace(minimum=self.minimum * factor)


class BoundedPareto(Distribution):
    """A Pareto distribution that is conditioned to stay below `maximum`.

    Args:
        shape: The tail's exponent.
        minimum: The least value.
        maximum: The greatest value.

    Examples:
        >>> from qgym.workload import BoundedPareto
        >>> round(BoundedPareto(shape=2, minimum=1, maximum=3).moment(1), 6)
        1.5
    """

    name: ClassVar[str] = "bounded_pareto"
    shape: Positive = 1.5
    minimum: Positive = 1.0
    maximum: Positive = 1000.0

    def check(self) -> None:
        if self.minimum >= self.maximum:
            raise ValueError(f"minimum ({self.minimum}) must be below maximum ({self.maximum})")

    @property
    def _kept(self) -> float:
        return 1 - (self.minimum / self.maximum) ** self.shape

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        top = np.minimum(x, self.maximum)
        return _pareto_partial_moment(self.shape, self.minimum, order, top) / self._kept

    @property
    def code(self) -> np.ndarray:
        return np.array([sampling.PARETO, self.shape, self.minimum, self._kept, 0.0])

    def scaled(self, factor: float) -> Distribution:
        return self.replace(minimum=self.minimum * factor, maximum=self.maximum * factor)


class Empirical(Distribution):
    """Each of the `samples` with equal probability.

    Args:
        samples: The values, as a list or an array. None may be negative.

    Examples:
        >>> from qgym.workload import Empirical
        >>> Empirical(samples=[1, 2, 6]).moment(1)
        3.0
    """

    name: ClassVar[str] = "empirical"
    # An array, checked in one pass: a trace brings millions of samples.
    samples: ArrayLike

    def check(self) -> None:
        try:
            samples = np.sort(np.array(self.samples, float).ravel())
        except (TypeError, ValueError):
            raise ValueError("samples must be a list of numbers") from None
        if not (samples.size and samples[0] >= 0 and 0 < samples[-1] < math.inf):
            raise ValueError("samples must be finite, zero or more, and not all zero")
        object.__setattr__(self, "samples", samples)

    @property
    def _sorted(self) -> np.ndarray:
        """The samples as a sorted array."""
        return np.asarray(self.samples)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and np.array_equal(self._sorted, other.samples)

    def __hash__(self) -> int:
        return hash(self._sorted.tobytes())

    @cached_property
    def _running_sums(self) -> dict[int, np.ndarray]:
        return {}

    def _running(self, order: int) -> np.ndarray:
        if order not in self._running_sums:
            sums = np.concatenate([[0.0], np.cumsum(self._sorted**order)])
            self._running_sums[order] = sums / len(self._sorted)
        return self._running_sums[order]

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        return self._running(order)[np.searchsorted(self._sorted, x, side="right")]

    def quantile(self, share: ArrayLike, order: int = 0) -> Any:
        sums = self._running(order)[1:]
        place = np.searchsorted(sums, np.asarray(share) * sums[-1])
        return self._sorted[np.minimum(place, len(sums) - 1)]

    @property
    def code(self) -> np.ndarray:
        return np.concatenate([[sampling.EMPIRICAL, len(self._sorted)], self._sorted])

    def scaled(self, factor: float) -> Distribution:
        return Empirical(samples=self._sorted * factor)

    def transform(self, s: float) -> float:
        return float(np.exp(-s * self._sorted).mean())


def fit_two_moments(mean: float, scv: float) -> Distribution:
    """A distribution with this mean and SCV: phase-type, unless the SCV is below 0.02.

    Args:
        mean: The mean.
        scv: The squared coefficient of variation, which is the variance over the squared mean.

    Returns:
        A deterministic, gamma, Coxian, exponential or hyperexponential one, as the SCV rises.

    Example:
        >>> from qgym.workload import fit_two_moments
        >>> fit_two_moments(2.0, 4.0).name
        'hyperexponential'
    """
    mean, scv = checked(mean, Positive, "mean"), checked(scv, NonNegative, "scv")
    if scv == 0:
        return Deterministic(mean=mean)
    if scv < 1 / MAX_FITTED_PHASES:
        return Gamma(mean=mean, scv=scv)
    # The phase-type kinds build on this module, so they are found by name, as a config finds them.
    name = "exponential" if scv == 1 else "coxian" if scv < 1 else "hyperexponential"
    kind = next(member for member in Distribution._members() if member.name == name)
    return kind.create(mean=mean) if scv == 1 else kind.create(mean=mean, scv=scv)

"""Size distributions from the summaries that monitoring keeps: histograms and quantiles."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.settings import NonNegative, Positive
from qgym.workload.distributions import Distribution, Empirical

# A distribution is held as its quantiles at these probabilities.
_PROBABILITIES = (np.arange(20_000) + 0.5) / 20_000


class _Tabulated(Distribution):
    def _compute_quantiles(self) -> np.ndarray:
        """The quantiles at `_PROBABILITIES`."""
        raise NotImplementedError

    @cached_property
    def _table(self) -> Empirical:
        return Empirical(samples=self._compute_quantiles())

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        return self._table.partial_moment(order, x)

    def quantile(self, share: ArrayLike, order: int = 0) -> Any:
        return self._table.quantile(share, order)

    @property
    def code(self) -> np.ndarray:
        return self._table.code

    def scaled(self, factor: float) -> Distribution:
        return self._table.scaled(factor)

    def transform(self, s: float) -> float:
        return self._table.transform(s)


class Histogram(_Tabulated):
    """Sizes that are uniform within buckets, with an exponential tail above the last bound.

    Args:
        bounds: The buckets' upper bounds, in increasing order. The first bucket begins at 0.
        counts: The jobs in each bucket. One more count is for the jobs above the last bound.
        cumulative: Each count includes the buckets below it, as in Prometheus.
        mean: If known, the sizes are skewed within every bucket to have this mean.

    Examples:
        >>> from qgym.workload import Histogram
        >>> round(Histogram(bounds=[1, 3], counts=[50, 50]).moment(1), 6)
        1.25
    """

    name: ClassVar[str] = "histogram"
    bounds: tuple[NonNegative, ...]
    counts: tuple[NonNegative, ...]
    cumulative: bool = False
    mean: Positive | None = None

    def check(self) -> None:
        if (np.diff(self.bounds) <= 0).any() or self.bounds[-1] == 0:
            raise ValueError("bounds must increase, and the last must be positive")
        if len(self.counts) - len(self.bounds) not in (0, 1):
            raise ValueError("counts needs one value for each of bounds, or one more")
        if self.cumulative and (np.diff(self.counts) < 0).any():
            raise ValueError("cumulative counts must not decrease")
        if not any(self.counts[: len(self.bounds)]):
            raise ValueError("counts has no job below the last of bounds")

    def _compute_quantiles(self) -> np.ndarray:
        from scipy.optimize import brentq

        totals = np.array(self.counts) if self.cumulative else np.cumsum(self.counts)
        edges = np.array([0.0, *self.bounds])
        shares = np.append(0.0, totals[: len(self.bounds)] / totals[-1])
        buckets = np.searchsorted(shares, _PROBABILITIES) - 1
        inside, above = buckets < len(self.bounds), _PROBABILITIES[buckets == len(self.bounds)]
        buckets = buckets[inside]
        positions = (_PROBABILITIES[inside] - shares[buckets]) / np.diff(shares)[buckets]
        excess = np.zeros(0)
        if len(above):
            # The tail keeps the hazard rate that it has from the last bucket with jobs on.
            last = np.flatnonzero(np.diff(shares))[-1]
            scale = (edges[-1] - edges[last]) / math.log((1 - shares[last]) / (1 - shares[-1]))
            excess = -min(scale, edges[-1]) * np.log((1 - above) / (1 - shares[-1]))

        def build(skew: float) -> np.ndarray:
            within = edges[buckets] + np.diff(edges)[buckets] * positions ** math.exp(-skew)
            return np.append(within, edges[-1] + excess * math.exp(skew))

        if (mean := self.mean) is None:
            return build(0.0)
        low, high = build(-10).mean(), build(10).mean()
        if not low <= mean <= high:
            raise ValueError(f"mean must lie between {low:.4g} and {high:.4g} for these buckets")
        return build(brentq(lambda skew: build(skew).mean() - mean, -10, 10))


class Quantiles(_Tabulated):
    """Sizes with two or more given percentiles, and lognormal between and beyond them.

    Args:
        p10: The 10th percentile.
        p25: The 25th.
        p50: The median.
        p75: The 75th.
        p90: The 90th.
        p95: The 95th.
        p99: The 99th.
        p999: The 99.9th.

    Examples:
        >>> from qgym.workload import Quantiles
        >>> round(float(Quantiles(p50=0.1, p99=0.8).quantile(0.99)), 2)
        0.8
    """

    name: ClassVar[str] = "quantiles"
    p10: Positive | None = None
    p25: Positive | None = None
    p50: Positive | None = None
    p75: Positive | None = None
    p90: Positive | None = None
    p95: Positive | None = None
    p99: Positive | None = None
    p999: Positive | None = None

    @property
    def _points(self) -> dict[float, float]:
        return {float(f"0.{k[1:]}"): v for k, v in self.values().items() if v is not None}

    def check(self) -> None:
        sizes = list(self._points.values())
        if len(sizes) < 2 or sizes != sorted(sizes):
            raise ValueError(
                "give two or more percentiles, such as p50 and p99, in increasing size"
            )

    def _compute_quantiles(self) -> np.ndarray:
        sizes = np.array([list(self._points.values())])
        return mix_quantiles(np.array(list(self._points)), sizes, np.ones(1))


def mix_quantiles(probabilities: np.ndarray, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A stratified sample of a mixture. Each row of `sizes` has one component's quantiles.

    The logarithm of a size is linear in the normal score between two quantiles, and beyond the
    outermost two.
    """
    from scipy.special import ndtri

    # Multiples of the golden ratio spread each component evenly over the probabilities.
    positions = np.arange(len(_PROBABILITIES)) * (math.sqrt(5) - 1) / 2 % 1
    rows = np.searchsorted(weights.cumsum(), positions * weights.sum(), side="right")
    knots, scores, logs = ndtri(probabilities), ndtri(_PROBABILITIES), np.log(sizes)
    left = (np.searchsorted(knots, scores) - 1).clip(0, len(knots) - 2)
    slopes = (logs[rows, left + 1] - logs[rows, left]) / np.diff(knots)[left]
    return np.exp(logs[rows, left] + slopes * (scores - knots[left]))

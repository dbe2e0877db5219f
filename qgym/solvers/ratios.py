"""A metric as a ratio of two linear terms in the long-run means of the measures.

`summarise` is any Python code, so the ratio is fitted to its values and then checked on others.
"""

from typing import NamedTuple

import numpy as np

from qgym.engine.markov import MarkovSystem

_CLOSE = 1e-8


class Ratio(NamedTuple):
    """The metric is `numerator @ x / denominator @ x`, where x is the means followed by a 1."""

    numerator: np.ndarray
    denominator: np.ndarray

    @property
    def is_linear(self) -> bool:
        return not self.denominator[:-1].any()

    def gives(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """At which rows of `points` the metric has these values, up to rounding."""
        with np.errstate(all="ignore"):
            error = points @ self.numerator - values * (points @ self.denominator)
            sizes = np.abs(points) @ np.abs(self).T
            allowed = _CLOSE * (sizes[:, 0] + np.abs(values) * sizes[:, 1])
            return np.isfinite(values) & (np.abs(error) <= allowed)


def not_a_ratio(metric: str, cause: str = "it is neither") -> ValueError:
    return ValueError(
        f"constraints cannot limit '{metric}': a metric must be linear in the measures, or a "
        f"ratio of two linear terms whose denominator keeps its sign, and {cause}"
    )


def metric_at(system: MarkovSystem, metric: str, points: np.ndarray) -> np.ndarray:
    """The metric at each row of means; NaN where `summarise` has no answer."""
    values = np.full(len(points), np.nan)
    with np.errstate(all="ignore"):
        for row, point in enumerate(points):
            try:
                means = dict(zip(system.measures, point[:-1], strict=True))
                values[row] = system.summarise(means)[metric]
            except (ArithmeticError, ValueError, KeyError):
                continue
    return values


def ratio_of(system: MarkovSystem, metric: str, signed: np.ndarray) -> Ratio:
    """`signed` marks the measures that can be negative. Raises ValueError for any other metric."""
    rng, count = np.random.default_rng(0), len(system.measures)

    def sample(rows: int, low: float, high: float) -> np.ndarray:
        means = 10 ** rng.uniform(low, high, (rows, count))
        means[(rng.random(means.shape) < 0.5) & signed] *= -1
        return np.column_stack([means, np.ones(rows)])

    if count == 0:
        return Ratio(metric_at(system, metric, np.ones((1, 1))), np.ones(1))
    # The first row is a point, and each other row changes one of its means.
    nudged = sample(1, -4, -3) * (1 + np.eye(count + 1, k=-1))
    values = metric_at(system, metric, nudged)
    used = np.append(values[1:] != values[0], True)
    rows = 200 + 8 * int(used.sum())
    small, wide = sample(rows, -5, -3), np.vstack([sample(rows, -3, 3), sample(rows, -6, 7)])
    values = metric_at(system, metric, wide)
    ratio = _fitted(wide[:rows], values[:rows], used)
    if ratio is not None and ratio.gives(wide, values).all():
        return ratio
    # A guard such as max(arrivals - lost, 1e-9) acts only where no policy can come.
    rough = _fitted(small, metric_at(system, metric, small), used)
    if rough is not None:
        side = np.sign(small @ rough.denominator)
        clear = side[0] * (wide @ rough.denominator) > 1e-3 * (abs(wide) @ abs(rough.denominator))
        ratio = _fitted(wide[clear], values[clear], used) if np.ptp(side) == 0 else None
        if ratio is not None and ratio.gives(wide[clear], values[clear]).all():
            return ratio
    raise not_a_ratio(metric)


def _fitted(points: np.ndarray, values: np.ndarray, used: np.ndarray) -> Ratio | None:
    """The null vector of the equations numerator @ x - value * denominator @ x = 0."""
    if len(values) < 4 * used.sum() or not np.isfinite(values).all():
        return None
    equations = np.hstack([points[:, used], -values[:, None] * points[:, used]])
    scales = np.median(np.abs(equations), axis=0)
    scales[scales == 0] = 1.0
    equations /= scales
    equations /= np.abs(equations).max(axis=1, keepdims=True)
    null = np.linalg.svd(equations, full_matrices=False)[2][-1]
    null[np.abs(null) < 1e-11] = 0.0
    terms = np.zeros((2, len(used)))
    terms[:, used] = (null / scales).reshape(2, -1)
    largest = terms[1, np.abs(terms[1]).argmax()]
    return Ratio(*terms / largest) if largest else None

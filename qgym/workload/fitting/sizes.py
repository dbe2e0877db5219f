"""A distribution for a trace's sizes."""

import math

import numpy as np

from qgym.workload.distributions import Distribution, Empirical, Gamma, Lognormal, fit_two_moments

# A formula is kept up to this Kolmogorov distance, or up to the 1% point of that statistic.
_CLOSE, _KOLMOGOROV = 0.03, 1.63
_MOST_SAMPLES = 1000
_MOST_VARIANCE_LOST = 0.05


def scv_of(values: np.ndarray) -> float:
    return float(values.var() / values.mean() ** 2)


def cell_means(values: np.ndarray, count: int, weights: np.ndarray | None = None) -> np.ndarray:
    """The means of `count` equally likely cells of the sorted values. They keep the mean."""
    if weights is None:
        sums, mass = np.sort(values).cumsum(), np.arange(1.0, len(values) + 1)
    else:
        order = np.argsort(values)
        sums, mass = (values * weights)[order].cumsum(), weights[order].cumsum()
    edges = np.linspace(0, mass[-1], count + 1)
    below = np.interp(edges, np.append(0.0, mass), np.append(0.0, sums))
    return np.maximum(np.diff(below), 0.0) / edges[1]


def rounded(values: np.ndarray, digits: int = 4) -> tuple[float, ...]:
    """Short enough to read in a config."""
    return tuple(float(f"{value:.{digits}g}") for value in values)


def fit_sizes(sizes: np.ndarray) -> tuple[Distribution, float]:
    """A distribution with the sizes' mean and SCV, and its Kolmogorov distance from them."""
    mean, scv = float(sizes.mean()), scv_of(sizes)
    if scv < 1e-12:
        return fit_two_moments(mean, 0), 0.0
    shares = (np.arange(200) + 0.5) / 200
    points = np.quantile(sizes, shares)
    models = [fit_two_moments(mean, scv), Gamma(mean=mean, scv=scv), Lognormal(mean=mean, scv=scv)]
    distances = [float(np.abs(model.cdf(points) - shares).max()) for model in models]
    if min(distances) > max(_CLOSE, _KOLMOGOROV / math.sqrt(len(sizes))):
        table = Empirical(samples=rounded(cell_means(sizes, min(len(sizes), _MOST_SAMPLES)), 7))
        if table.variability() >= (1 - _MOST_VARIANCE_LOST) * scv:
            # Just above each point, so that an atom counts on both sides despite the rounding.
            points = points * (1 + 1e-6)
            seen = np.searchsorted(np.sort(sizes), points, side="right") / len(sizes)
            return table, float(np.abs(table.cdf(points) - seen).max())
    return models[int(np.argmin(distances))], min(distances)

"""Service times and arrival gaps as Coxian distributions: phases in series, from the first."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qgym.workload import Distribution, Hyperexponential, PhaseType, fit_two_moments

# Towards an SCV of 3, the short half of an even mixture shrinks to nothing.
_MOST_EVEN_SCV = 2.5


class Phases(NamedTuple):
    """By class and phase: its rate, for a mean of 1, and the probability that another follows."""

    rates: np.ndarray
    proceed: np.ndarray

    @property
    def most(self) -> int:
        """The most phases that a class has."""
        return self.rates.shape[1]

    @property
    def scv(self) -> np.ndarray:
        means = 1 / np.where(self.rates > 0, self.rates, np.inf)
        first, second = np.zeros((2, len(means)))
        for mean, proceed in zip(means.T[::-1], self.proceed.T[::-1], strict=True):
            second = 2 * mean**2 + proceed * (2 * mean * first + second)
            first = mean + proceed * first
        return second - 1


def with_scv(scv: float) -> Distribution:
    """From above 1 to 2.5, an even mixture of two exponentials; otherwise the usual fit."""
    if not 1 < scv <= _MOST_EVEN_SCV:
        return fit_two_moments(1.0, scv)
    spread = math.sqrt((scv - 1) / 2)
    return Hyperexponential(rates=(1 / (1 - spread), 1 / (1 + spread)), probabilities=(0.5, 0.5))


def phases_of(shapes: Sequence[Distribution], name: str) -> Phases:
    """The phases of one distribution for each class."""
    series = {shape: _in_series(shape, name) for shape in set(shapes)}
    table = np.zeros((2, len(shapes), max(len(rates) for rates, _ in series.values())))
    for k, shape in enumerate(shapes):
        rates, proceed = series[shape]
        table[:, k, : len(rates)] = rates * shape.moment(1), proceed
    return Phases(*table)


def _in_series(shape: Distribution, name: str) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(shape, PhaseType):
        raise ValueError(
            f"{name} must be exponential, erlang, hyperexponential or coxian, got {shape.name}"
        )
    start, generator = shape.representation()
    rates = -np.diag(generator)
    if not isinstance(shape, Hyperexponential):
        return rates, np.append(np.diag(generator, 1) / rates[:-1], 0.0)
    # An exponential time is a faster one, followed now and then by a fresh copy of itself.
    series = np.unique(rates[start > 0])[::-1]
    proceed, weights = np.zeros(len(series)), start
    for phase, rate in enumerate(series[:-1]):
        weights = weights * np.maximum(1 - rates / rate, 0.0)
        proceed[phase] = weights.sum()
        weights = weights / proceed[phase]
    return series, proceed

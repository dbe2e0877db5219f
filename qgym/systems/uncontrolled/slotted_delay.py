"""The delay in a slotted FCFS queue whose capacity is a batch Markovian process.

With X(z) the pgf of the work that arrives in a slot and R(z) the matrix pgf of the capacity, the
work that a slot leaves over has the pgf

    W(z) = sum over n of b_n (1 - z^-n) K(z),    K(z) = (I - X(z) R(1/z))^-1,

where b_n is the chance, by state, that n units of capacity go unused. On a circle just outside the
unit circle, the coefficients of K are the expected visits of the unreflected walk to each level.
They give the walk's first step below zero, and so the b_n, without any roots. Moments and tail
probabilities are integrals over the same circle, on which the trapezoid rule converges
geometrically. The points are so many that its error is below the rounding error.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from qgym.base.limits import TooLargeError
from qgym.systems.uncontrolled.modulation import stationary

# The trapezoid rule's error is about exp(-_DIGITS).
_DIGITS = 40
_MAX_ENTRIES = 1 << 24
_MAX_UNKNOWNS = 3000


class SlottedDelay:
    """`arrivals[n]` and `demands[n]` are probabilities of n; capacity[n] is the matrix R_n.

    `spare` is the mean capacity less the mean arriving work, and must be positive.
    """

    def __init__(
        self, arrivals: np.ndarray, demands: np.ndarray, capacity: np.ndarray, spare: float
    ) -> None:
        most, states = len(capacity) - 1, capacity.shape[1]
        if most * states > _MAX_UNKNOWNS:
            raise TooLargeError(f"states times the largest capacity exceeds {_MAX_UNKNOWNS:,}")
        self._log_radius = _decay(arrivals, demands, capacity) / 2
        least = _DIGITS / self._log_radius + 2 * (most + len(demands))
        self._points = 1 << math.ceil(math.log2(least))
        if self._points * states**2 > _MAX_ENTRIES:
            raise TooLargeError("the tail of the backlog is too long for this many states")
        self._z = self._on_circle(np.array([0.0, 1.0]))
        self._capacity = self._on_circle(capacity, -1).conj()
        demand = self._on_circle(demands)
        work = polyval(demand, arrivals)
        visits = np.linalg.inv(np.eye(states) - work[:, None, None] * self._capacity)
        unused = self._unused(visits, most, spare)
        boundary = unused.sum(axis=0) - self._on_circle(unused, -1).conj()
        left_over = np.einsum("pi,pij->pj", boundary, visits)
        # The chance that n jobs of the same slot are ahead is P(arrivals > n) / their mean.
        ahead = np.cumsum(arrivals[:0:-1])[::-1]
        own = demand * polyval(demand, ahead / ahead.sum())
        self._observed = left_over * (own / (self._z - 1))[:, None]

    def _on_circle(self, coefficients: np.ndarray, sign: int = 1) -> np.ndarray:
        """A polynomial on the lower half of the circle, or of the one with the inverse radius."""
        scale = np.exp(sign * self._log_radius * np.arange(len(coefficients)))
        return np.fft.rfft((coefficients.T * scale).T, self._points, axis=0)

    def _unused(self, visits: np.ndarray, most: int, spare: float) -> np.ndarray:
        """The rows b_0 = 0, b_1, ..., b_most."""
        states, levels = visits.shape[1], np.arange(-most, most)
        green = np.fft.irfft(visits, self._points, axis=0)[levels]
        green *= np.exp(-self._log_radius * levels)[:, None, None]
        depths = np.arange(1, most + 1)
        among = green[most + depths[:, None] - depths].transpose(0, 2, 1, 3)
        from_zero = np.hstack(list(green[most - depths]))
        # Visits to the levels just below zero = the first entry there, times the visits after it.
        entry = np.linalg.solve(among.reshape(most * states, -1).T, from_zero.T).T
        entry = entry.reshape(states, most, states)
        unused = np.einsum("i,inj->nj", stationary(entry.sum(axis=1)), entry)
        return np.vstack([np.zeros(states), unused * spare / (depths @ unused.sum(axis=1))])

    def _integral(self, columns: np.ndarray) -> float:
        values = np.einsum("pi,pi->p", self._observed, columns).real
        return float((2 * values.sum() - values[0] - values[-1]) / self._points)

    def moments(self) -> tuple[float, float, float]:
        """E[D], E[D^2] and E[D^3], from the binomial moments."""
        renewal = np.linalg.inv(np.eye(self._capacity.shape[1]) - self._capacity)
        columns, binomial = renewal.sum(axis=2), []
        for _ in range(3):
            binomial.append(self._integral(columns))
            columns = np.einsum("pij,pj->pi", renewal, columns) - columns
        one, two, three = binomial
        return one, 2 * two + one, 6 * three + 6 * two + one

    def tail(self, thresholds: Sequence[int]) -> list[float]:
        """P(D > n) for each n."""
        columns, reached, found = np.ones_like(self._observed), 0, {}
        for slots in sorted(set(thresholds)):
            power = np.linalg.matrix_power(self._capacity, slots - reached)
            columns, reached = np.einsum("pij,pj->pi", power, columns), slots
            found[slots] = min(max(self._integral(columns), 0.0), 1.0)
        return [found[slots] for slots in thresholds]


def _decay(arrivals: np.ndarray, demands: np.ndarray, capacity: np.ndarray) -> float:
    """A rate at which the backlog's tail surely falls, and low enough to keep z^most modest."""
    rate = min(2 / len(capacity), 500 / len(demands))
    while rate > _DIGITS / _MAX_ENTRIES:
        with np.errstate(over="ignore", invalid="ignore"):
            work = polyval(demands @ np.exp(rate * np.arange(len(demands))), arrivals)
        served = np.tensordot(np.exp(-rate * np.arange(len(capacity))), capacity, 1)
        if work * np.abs(np.linalg.eigvals(served)).max() < 1:
            return rate
        rate *= 0.8
    raise TooLargeError("the tail of the backlog is too long")

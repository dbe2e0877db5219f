"""The background Markov chain that sets a server's speed."""

from collections.abc import Sequence

import numpy as np

from qgym.base.streams import SPARE, weighted

_MAX_STATES = 100


class Background:
    """An irreducible chain, from its rates or its probabilities; the diagonal is ignored."""

    def __init__(self, name: str, rows: Sequence[Sequence[float]]) -> None:
        count = len(rows)
        if count > _MAX_STATES or any(len(row) != count for row in rows):
            raise ValueError(f"{name} must be a square matrix of at most {_MAX_STATES} rows")
        self.moves = np.array(rows, float) * (1 - np.eye(count))
        if not np.linalg.matrix_power((self.moves > 0) + np.eye(count), count).all():
            raise ValueError(f"{name} must lead from every state to every other")
        self._unit = self.moves.max() or 1.0
        scaled = self.moves / self._unit
        self._outflow = np.diag(scaled.sum(axis=1)) - scaled
        self.stationary = stationary(scaled)

    def variance_rate(self, values: np.ndarray) -> float:
        """How fast the variance of the integral of values[state] grows."""
        centred = values - self.stationary @ values
        bias = np.linalg.lstsq(self._outflow + self.stationary, centred, rcond=1e-300)[0]
        return float(2 * abs(self.stationary @ (centred * bias)) / self._unit)

    def draw(self, rng: np.ndarray) -> int:
        """A state from the stationary distribution."""
        return weighted(rng, SPARE, self.stationary)


def stationary(moves: np.ndarray) -> np.ndarray:
    """The stationary distribution of a chain with one closed class."""
    balance = moves * (1 - np.eye(len(moves)))
    balance -= np.diag(balance.sum(axis=1))
    balance[:, 0] = 1.0
    return np.maximum(np.linalg.solve(balance.T, np.eye(len(moves))[0]), 0.0)

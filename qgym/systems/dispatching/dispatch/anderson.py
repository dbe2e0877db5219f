"""Anderson's acceleration of value iteration."""

import math

import numpy as np

_SETBACK = 4.0


class Anderson:
    """The mixture of the last `memory` results that would change the least.

    The long sums avoid BLAS, whose rounding depends on the number of threads.
    """

    def __init__(self, size: int, memory: int = 8) -> None:
        self._results, self._changes = np.zeros((2, memory, size))
        self._products, self._count, self._least = np.zeros((memory, memory)), 0, math.inf

    def next(self, result: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The values to sweep next, given the last result and the change that led to it."""
        norm, memory = float(np.einsum("i,i", change, change)), len(self._results)
        if norm > _SETBACK * self._least:
            # The policy has moved, so that the earlier sweeps mislead.
            self._count, self._least = 0, norm
        self._least = min(self._least, norm)
        slot, kept = self._count % memory, min(self._count + 1, memory)
        self._results[slot], self._changes[slot], self._count = result, change, self._count + 1
        products = np.einsum("ij,j->i", self._changes[:kept], change)
        self._products[slot, :kept] = self._products[:kept, slot] = products
        gram = self._products[:kept, :kept] / norm + 1e-10 * np.eye(kept)
        weights = np.linalg.solve(gram, np.ones(kept))
        return np.einsum("i,ij->j", weights / weights.sum(), self._results[:kept])

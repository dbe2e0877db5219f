"""Sparse LU for closed Markov chains, several side by side if need be.

Minus a generator, A, is singular. Adding to the diagonal at one recurrent state of each chain, its
*anchor*, gives a matrix B that is not, and that is as sparse as A. With B y = c and B z = 1, the
gain is y / z at the anchor, and the bias is y - gain z. The stationary distribution is in
proportion to the solution of B' x = (1 at the anchor).

This is accurate only if the chain often visits its anchor, so the commonest state is taken.
"""

from typing import Any

import numpy as np
from scipy import sparse

from qgym.solvers.lu import lu_factors

# An anchor will do if no state is visited more often by more than this factor.
_RAREST_ANCHOR = 1e3


class ConvergenceError(RuntimeError):
    """A solver did not reach its tolerance."""


def factorised(matrix: sparse.csr_array, **options: Any) -> Any:
    try:
        return lu_factors(matrix, **options)
    except RuntimeError:
        raise ConvergenceError("a policy's linear system is numerically singular") from None


def factorised_dominant(matrix: sparse.csr_array) -> Any:
    """A diagonally dominant matrix needs no pivoting, which would add fill."""
    return factorised(matrix, diag_pivot_thresh=0.0)


class AnchoredChains:
    """`labels` numbers each state's chain from 0. A chain has one closed class, with `anchors`."""

    def __init__(self, matrix: sparse.csr_array, labels: np.ndarray, anchors: np.ndarray) -> None:
        self._matrix, self.labels = matrix, labels
        self._scale = float(matrix.diagonal().mean()) or 1.0
        try:
            visits = self._anchor_at(anchors)
            if not np.abs(visits).max() < _RAREST_ANCHOR:
                raise ConvergenceError
        except ConvergenceError:
            # Under a slight discount the visits are finite, and nearly in the long run's shares.
            shifted = matrix + 1e-13 * self._scale * sparse.eye_array(len(labels), format="csr")
            start = np.bincount(anchors, minlength=len(labels)).astype(float)
            visits = factorised_dominant(shifted).solve(start, "T")
            order = np.lexsort((visits, labels))
            visits = self._anchor_at(order[np.cumsum(np.bincount(labels)) - 1])
        with np.errstate(invalid="ignore"):
            self.stationary = visits / np.bincount(labels, visits)[labels]
        self._times = self._lu.solve(np.ones(len(labels)))

    def _anchor_at(self, anchors: np.ndarray) -> np.ndarray:
        """Factorise, and return each state's share of the time relative to its anchor's."""
        extra = self._scale * np.bincount(anchors, minlength=len(self.labels))
        self._anchors = anchors
        self._lu = factorised_dominant(self._matrix + sparse.diags_array(extra, format="csr"))
        return self._lu.solve(extra, "T")

    def values(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's gain, and its bias, which is zero at the anchors."""
        totals = self._lu.solve(costs)
        gain = (totals[self._anchors] / self._times[self._anchors])[self.labels]
        return gain, totals - gain * self._times

    def balance(self, inflow: np.ndarray) -> np.ndarray:
        """An x with A' x = inflow, which must sum to zero in each chain."""
        return self._lu.solve(inflow, "T")

"""The linear equations of both heads. docs/critic.md derives them, with the same names."""

from typing import NamedTuple

import numpy as np

from qgym.agents.critic.features import Features
from qgym.agents.critic.transitions import Transitions

_CHUNK = 512
# The Gram matrix only regularises, so one row in this many is enough for it.
_GRAM_STRIDE = 8


class Head:
    """Weights on the features, and the matrix of the last solve. The constant's weight stays 0."""

    def __init__(self, size: int) -> None:
        self.weights, self.matrix = np.zeros(size), np.zeros((0, 0))

    def update(self, matrix: np.ndarray, residual: np.ndarray, forgetting: float) -> None:
        """A step of recursive least squares, with the forgetting factor `forgetting`."""
        old = len(self.matrix)
        matrix[:old, :old] += forgetting * self.matrix
        self.matrix = matrix
        self.weights = self.weights + np.append(0.0, np.linalg.solve(matrix, residual))


class Equations(NamedTuple):
    """Weighted sums over a round's transitions, in the terms of `Design`, at the value weights w.

    A = phi' td,   b = phi' (costs - td w),   gram = phi' phi,

    and the same of the `pair_` arrays. So b is a residual, and A dw = b gives LSTD's change in w.
    """

    A: np.ndarray
    b: np.ndarray
    gram: np.ndarray
    pair_A: np.ndarray
    pair_b: np.ndarray
    pair_gram: np.ndarray
    transitions: int


def equations(features: Features, sample: Transitions, value: Head) -> Equations:
    """A round's equations, for every feature but the constant."""
    size, count = len(value.weights), len(sample.weights)
    A, gram, pair_A, pair_gram = np.zeros((4, size, size))
    b, pair_b = np.zeros((2, size))
    w = value.weights.astype(np.float32)
    for chunk, first in enumerate(range(0, count, _CHUNK)):
        design = features.design(sample, slice(first, first + _CHUNK))
        thinned = design.phi[chunk % _GRAM_STRIDE :: _GRAM_STRIDE]
        gram += _GRAM_STRIDE * (thinned.T @ thinned)
        A += design.phi.T @ design.td
        b += (design.costs - design.td @ w) @ design.phi
        pair_gram += design.pair_phi.T @ design.pair_phi
        pair_A += design.pair_phi.T @ design.pair_td
        pair_b += (design.pair_costs - design.pair_td @ w) @ design.pair_phi
    return _without_mean_cost(Equations(A, b, gram, pair_A, pair_b, pair_gram, count))


def _without_mean_cost(full: Equations) -> Equations:
    """Gaussian elimination: equation 0 gives g, which then drops out of the others."""
    A, b, gram, pair_A, pair_b, pair_gram, count = full
    total_span = max(A[0, 0], 1.0)
    mean_cost, pivot_row = b[0] / total_span, A[0, 1:] / total_span
    return Equations(
        A=A[1:, 1:] - np.outer(A[1:, 0], pivot_row),
        b=b[1:] - A[1:, 0] * mean_cost,
        gram=gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / max(gram[0, 0], 1.0),
        pair_A=pair_A[1:, 1:] - np.outer(pair_A[1:, 0], pivot_row),
        pair_b=pair_b[1:] - pair_A[1:, 0] * mean_cost,
        pair_gram=pair_gram[1:, 1:],
        transitions=count,
    )


def value_step(
    sums: Equations, horizon: float, ridge: float, contrast: float
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the right-hand side of (A+ + R + contrast pair_A) dw = b + contrast pair_b."""
    # Looking no further than the horizon keeps a round's change finite under any policy.
    regulariser = sums.gram / horizon
    diagonal = ridge * (sums.transitions + np.abs(sums.A.diagonal()))
    regulariser += np.diag(diagonal + 1e-5 * regulariser.diagonal())
    matrix = _positive_semidefinite(sums.A, regulariser) + regulariser + contrast * sums.pair_A
    return matrix, sums.b + contrast * sums.pair_b


def advantage_step(
    sums: Equations, value_change: np.ndarray, difference: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of the ridge regression on pairs, under the values just found.

    `value_change` is the value head's step, and `difference` its new weights less this head's.
    """
    residual = sums.pair_b - sums.pair_A @ value_change[1:]
    residual += sums.pair_gram @ difference[1:]
    diagonal = sums.pair_gram.diagonal()
    return sums.pair_gram + np.diag(ridge / 10 * (diagonal.mean() + diagonal) + 1e-9), residual


def _positive_semidefinite(matrix: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """`matrix` with the sign changed of each negative eigenvalue of its symmetric part.

    In the steady state it has none. A sample in which the queues happened to grow has some, and
    would send the values the wrong way, or through a pole.
    """
    from scipy.linalg import eigh

    eigenvalues, eigenvectors = eigh(matrix + matrix.T, metric, check_finite=False)
    negative = eigenvalues < 0
    directions = metric @ eigenvectors[:, negative]
    return matrix - (directions * eigenvalues[negative]) @ directions.T

"""From counted transitions to a policy's values, and from those to the actions' advantages."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qgym.agents.lspi.control_variates import coefficients
from qgym.agents.lspi.experience import Experience

# A state's own transitions outweigh the features once it has this many.
_PRIOR_TRIES = 4.0
_PASSES = 3
_SWEEPS, _RELAXATION = 40, 0.7
# A fitted difference between two actions may be off by this share of their margin at no loss.
_RELATIVE_ERROR = 0.1
_TIME_STEP, _MOST_GROWTH = 16, 3.0
# Enough to outweigh the rounding errors of single precision.
_LEAST_RIDGE = 1e-5


class Evaluation(NamedTuple):
    """`errors` has the mean TD error of each state and action, or 0 where that was never tried.

    `noise` is the standard deviation of a single TD error, at a precision of 1.
    """

    errors: np.ndarray
    noise: float


def evaluate(
    seen: Experience,
    actions: np.ndarray,
    features: np.ndarray,
    controls: np.ndarray,
    precision: np.ndarray,
    horizon: float,
) -> Evaluation:
    """Approach V = c - g t + P V, on the transitions that took `actions`.

    V is a sum of the features, plus a correction for each state that was tried often.
    """
    taken = np.arange(len(actions)) * seen.actions + actions
    tries = seen.sums[:, 0]
    share = (1 / np.maximum(tries, 1)).astype(np.float32)
    costs, spans = seen.sums[:, 1:].T * share
    moves = sparse.diags_array(share[taken]) @ seen.moves[taken]
    counts = tries[taken] * precision
    solve = _lstd(features, moves, spans[taken], counts, horizon)
    # The control variates' coefficients depend on the values, which then depend on them.
    for left in reversed(range(_PASSES if controls.size else 1)):
        mean_cost, weights = solve(costs[taken])
        values = (features @ weights.astype(np.float32)).astype(float)
        errors = (costs - mean_cost * spans)[taken] + moves @ values - values
        if left:
            costs -= controls @ coefficients(controls[taken], errors, tries[taken], precision)
    costs -= mean_cost * spans
    trust, correction = tries[taken] / (tries[taken] + _PRIOR_TRIES), np.zeros(len(values))
    for _ in range(_SWEEPS):
        correction += _RELAXATION * (trust * (errors + moves @ correction) - correction)
    values += correction
    following = (seen.moves @ values) / np.maximum(tries, 1)
    squares = (seen.moves @ values**2 - tries * following**2).reshape(len(values), -1)
    variance = precision @ squares.sum(axis=1) / max(np.maximum(tries - 1, 0).sum(), 1)
    errors = (costs + following - values.repeat(seen.actions)) * (tries > 0)
    return Evaluation(errors.reshape(len(values), -1), max(variance, 1e-24) ** 0.5)


def _lstd(
    features: np.ndarray,
    moves: sparse.csr_array,
    spans: np.ndarray,
    counts: np.ndarray,
    horizon: float,
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """From the costs to their mean g and the weights of the values, by least-squares TD."""
    tried = np.flatnonzero(counts)
    mean = (counts / max(counts.sum(), 1e-300)).astype(np.float32) @ features
    root = np.sqrt(counts[tried, None]).astype(np.float32)
    own = features[tried]
    td = root * (own - moves[tried] @ features)
    own = root * (own - mean)
    # Feature 0 is constant, so its column is free for the span, and its unknown is g.
    own[:, 0], td[:, 0] = root[:, 0], root[:, 0] * spans[tried]
    matrix, gram = (own.T @ td).astype(float), (own.T @ own).astype(float)[1:, 1:]
    # Equation 0 gives g, which then drops out of the others.
    span = max(matrix[0, 0], 1e-300)
    pivot = matrix[0, 1:] / span
    reduced = matrix[1:, 1:] - np.outer(matrix[1:, 0], pivot)
    reduced += np.diag(_LEAST_RIDGE * (counts.sum() + np.abs(reduced.diagonal())))
    gram += np.diag(_LEAST_RIDGE * (counts.sum() + gram.diagonal()) + 1e-30)

    def solve(costs: np.ndarray) -> tuple[float, np.ndarray]:
        paid = ((root[:, 0] * costs[tried]).astype(np.float32) @ own).astype(float)
        weights = _over_horizon(reduced, gram, paid[1:] - matrix[1:, 0] * paid[0] / span, horizon)
        return paid[0] / span - pivot @ weights, np.append(-mean[1:] @ weights, weights)

    return solve


def _over_horizon(
    matrix: np.ndarray, gram: np.ndarray, paid: np.ndarray, horizon: float
) -> np.ndarray:
    """Integrate gram dw/dt = paid - matrix w from zero, by doubling t until it is `horizon`.

    The plain solution of matrix w = paid would not do. Under an unstable policy it falls as the
    queues grow, and far from the policy's steady state it can pass through a pole. Here such a
    mode grows instead, which shows in the residual and ends the doubling.
    """
    doublings = max(math.ceil(math.log2(horizon / _TIME_STEP)), 0)
    inertia = gram * 2**doublings / horizon
    both = np.linalg.solve(inertia + matrix, np.column_stack([paid, inertia]))
    weights, decay = both[:, 0], both[:, 1:]
    first, least = weights, weights @ gram @ weights
    for _ in range(doublings):
        rate = decay @ (decay @ first)
        if (size := rate @ gram @ rate) > _MOST_GROWTH * least:
            break
        weights, decay, least = weights + decay @ weights, decay @ decay, min(least, size)
    return weights


def advantages(
    seen: Experience,
    actions: np.ndarray,
    found: Evaluation,
    layer: np.ndarray,
    precision: np.ndarray,
    scores: np.ndarray,
    damping: float,
    ridge: np.ndarray,
) -> np.ndarray:
    """Weights on `layer` for each action, fitted to the differences of the actions' TD errors.

    The targets go the share `damping` of the way from the present `scores`.
    """
    count, size = seen.actions, layer.shape[1]
    tries, errors = seen.sums[:, 0].reshape(-1, count).copy(), found.errors.copy()
    # The policy's own action has no advantage, which lets a single try of another one count.
    taken = np.arange(len(actions)), actions
    errors[taken] *= tries[taken] / (tries[taken] + _PRIOR_TRIES)
    tries[taken] += _PRIOR_TRIES
    targets = damping * errors + (1 - damping) * scores
    total, margins = tries.sum(axis=1), (scores - scores[taken][:, None]) / found.noise
    matrix, right = np.zeros((count, size, count, size)), np.zeros((count, size))
    for a, b in combinations(range(count), 2):
        rows = np.flatnonzero(tries[:, a] * tries[:, b])
        variance = total[rows] / (precision[rows] * tries[rows, a] * tries[rows, b])
        variance += (_RELATIVE_ERROR * np.maximum(margins[rows, a], margins[rows, b])) ** 2
        root = (variance**-0.5).astype(np.float32)
        design = layer[rows] * root[:, None]
        gram = design.T @ design
        moment = (root * (targets[rows, a] - targets[rows, b])).astype(np.float32) @ design
        for i, j, sign in ((a, b, 1), (b, a, -1)):
            matrix[i, :, i] += gram
            matrix[i, :, j] -= gram
            right[i] += sign * moment
    square = matrix.reshape(count * size, -1)
    square += np.diag(np.tile(ridge, count) + _LEAST_RIDGE * square.diagonal())
    return np.linalg.solve(square, right.ravel()).reshape(count, size).T.astype(np.float32)

"""Noise that no action affects, such as the time to the next arrival, or that the cells add."""

import numpy as np

from qgym.agents.lspi.experience import Experience

# In standard deviations of the chi-squared statistic.
_SIGNIFICANT = 5.0
# In a state with more tries than this, the values' own error outweighs the noise.
_MOST_TRIES = 200.0
_MOST_TERMS = 256


def control_variates(seen: Experience, inputs: np.ndarray) -> np.ndarray:
    """Terms of mean zero for each state and action: the inputs times each source of noise."""
    noise = np.hstack([_exogenous(seen, inputs), seen.rounding()]).astype(np.float32)
    if noise.shape[1] * inputs.shape[1] > _MOST_TERMS:
        inputs = inputs[:, :1]
    terms = noise[:, :, None] * inputs.repeat(seen.actions, axis=0)[:, None, :]
    return terms.reshape(len(noise), -1)


def _exogenous(seen: Experience, inputs: np.ndarray) -> np.ndarray:
    """The outcomes of which a regression on each action's inputs explains nothing, centred."""
    tries = seen.sums[:, :1]
    outcomes = seen.outcomes / np.maximum(tries, 1)
    mean = seen.outcomes.sum(axis=0) / tries.sum()
    centred = (outcomes - mean) * (tries > 0)
    variance = (tries * centred**2).sum(axis=0) / max(np.count_nonzero(tries) - 1, 1)
    explained, freedom, amounts = np.zeros(len(mean)), 0, inputs.astype(float)
    for action in range(seen.actions):
        weighted = amounts * tries[action :: seen.actions]
        moments = weighted.T @ centred[action :: seen.actions]
        slopes, _, rank, _ = np.linalg.lstsq(weighted.T @ amounts, moments, rcond=1e-10)
        explained, freedom = explained + (moments * slopes).sum(axis=0), freedom + rank
    most = freedom + _SIGNIFICANT * (2 * freedom) ** 0.5
    # With few states the regression could explain everything, and still pass.
    testable = np.count_nonzero(tries) > 10 * most
    exogenous = testable & (variance > 1e-12 * mean**2) & (explained < most * variance)
    return centred[:, exogenous] / np.sqrt(variance[exogenous])


def coefficients(
    controls: np.ndarray, errors: np.ndarray, tries: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """The regression of a policy's TD errors on its control variates."""
    weights = precision * tries / (1 + tries / _MOST_TRIES)
    weighted = controls * weights[:, None].astype(np.float32)
    gram = (weighted.T @ controls).astype(float)
    gram += np.diag(1e-4 * gram.diagonal() + 1e-6)
    return np.linalg.solve(gram, errors.astype(np.float32) @ weighted).astype(np.float32)

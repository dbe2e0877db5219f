"""New hidden units, fitted to what a head still misses, as in gradient boosting."""

import numpy as np

from qgym.agents.critic.features import Features
from qgym.agents.critic.lstd import Head
from qgym.agents.critic.transitions import Transitions
from qgym.agents.sampling import OTHER, TAKEN

GROUP_SIZE = 8
_STEPS, _BATCH_SIZE, _LEARNING_RATE = 250, 512, 0.12
_HUBER_THRESHOLD = 3


def add_units(
    features: Features,
    value: Head,
    advantage: Head,
    sample: Transitions,
    units: int,
    rng: np.random.Generator,
) -> None:
    """Add one group. Groups serve the advantage head and the value head in turn."""
    inputs, td_errors = sample.inputs, _td_errors(features, value, sample)
    if features.units // GROUP_SIZE % 2 == 0:
        taken = features.values(advantage.weights, inputs.taken)
        other = features.values(advantage.weights, inputs.other)
        residuals = td_errors[OTHER] - td_errors[TAKEN] - (other - taken)
        both = np.stack([inputs.taken, inputs.other])
        hidden = _fitted(both, [-1, 1], residuals, sample.pair_weights, units, rng)
    else:
        hidden = _fitted(inputs.start[None], [1], td_errors[TAKEN], sample.weights, units, rng)
    features.hidden = np.hstack([features.hidden, hidden])
    for head in (value, advantage):
        head.weights = np.concatenate([head.weights, np.zeros(units)])


def _td_errors(features: Features, value: Head, sample: Transitions) -> np.ndarray:
    """c - g t + V(next) - V(x) for both actions, with the g that centres the taken one's."""
    inputs = sample.inputs
    following = [features.values(value.weights, u) for u in (inputs.next_taken, inputs.next_other)]
    errors = sample.costs + np.stack(following) - features.values(value.weights, inputs.start)
    mean_cost = errors[TAKEN].sum() / max(sample.spans[TAKEN].sum(), 1.0)
    return errors - mean_cost * sample.spans


def _fitted(
    inputs: np.ndarray,
    coefficients: list[int],
    targets: np.ndarray,
    weights: np.ndarray,
    units: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The input weights of a small network h, such that coefficients @ h(inputs) fits `targets`.

    Adam minimises the weighted Huber loss, on standardised inputs and targets.
    """
    signs = np.array(coefficients, np.float32)
    targets = targets / (np.sqrt(np.mean(weights * targets**2)) or 1.0)
    _, count, size = inputs.shape
    mean, scale = inputs[0].mean(axis=0), np.maximum(inputs[0].std(axis=0), 0.2)
    mean[0], scale[0] = 0, 1
    inputs, targets = (inputs - mean) / scale, targets.astype(np.float32)
    parameters = rng.normal(size=(size + 1, units)).astype(np.float32) / np.float32(np.sqrt(size))
    # Views, so that one Adam step moves both layers. The constant input's weights are the biases.
    hidden, output = parameters[:-1], parameters[-1]
    biases, slopes = hidden[0], hidden[1:]
    # Each unit starts with its kink at a sample.
    biases -= np.einsum("ji,ij->j", inputs[0, rng.integers(count, size=units)], hidden)
    output *= 0.01
    first_moment, second_moment = np.zeros_like(parameters), np.zeros_like(parameters)
    for step in range(1, _STEPS + 1):
        rows = rng.integers(count, size=_BATCH_SIZE)
        batch = inputs.take(rows, axis=1).reshape(-1, size)
        relu = np.maximum(batch @ hidden, 0)
        activations = relu * relu
        errors = signs @ (activations @ output).reshape(len(signs), -1) - targets[rows]
        errors = errors.clip(-_HUBER_THRESHOLD, _HUBER_THRESHOLD)
        errors = np.outer(signs, weights[rows] * errors).ravel()
        hidden_gradient = 2 * (batch.T @ (relu * errors[:, None])) * output
        gradient = np.vstack([hidden_gradient, errors @ activations])
        first_moment += 0.1 * (gradient - first_moment)
        second_moment += max(0.02, 1 / step) * (gradient**2 - second_moment)
        rate = _LEARNING_RATE * (1 - step / _STEPS)
        parameters -= rate * first_moment / (np.sqrt(second_moment) + 1e-8)
    # Undo the standardisation.
    hidden = hidden / np.linalg.norm(slopes, axis=0).clip(1e-6) / scale[:, None]
    hidden[0] -= mean @ hidden
    return hidden.astype(np.float32)

"""The features of an observation: products of its inputs, the inputs, and random ReLU units."""

from typing import NamedTuple

import numpy as np

from qgym.agents.critic.features import product_pairs
from qgym.agents.encoding import INDICATOR, Encoding, encoded
from qgym.agents.learned import Arrays

_MOST_AMOUNTS = 3


class Basis(NamedTuple):
    """`hidden` has a row for each input and a column for each unit."""

    encoding: Encoding
    hidden: np.ndarray

    @property
    def width(self) -> int:
        """How many features an action's score reads."""
        return sum(self.hidden.shape)

    def layer(self, obs: np.ndarray) -> np.ndarray:
        """What an action's score reads: the inputs, and then the units."""
        inputs = encoded(self.encoding, obs)[0]
        return np.hstack([inputs, np.maximum(inputs @ self.hidden, 0)])

    def features(self, obs: np.ndarray) -> np.ndarray:
        """What a value reads: the products, and then the layer. The first is the constant."""
        layer, pairs = self.layer(obs), product_pairs(self.encoding.kinds, self.encoding.columns)
        first, second = np.vstack([pairs[:1], pairs[pairs[:, 0] > 0]]).T
        return np.hstack([layer[:, first] * layer[:, second], layer])

    def network(self, outputs: np.ndarray) -> Arrays:
        """The arrays of a saved network that takes the least of `layer(obs) @ outputs`."""
        # An input passes through a ReLU layer as its positive part less its negative part.
        size = len(self.hidden)
        first = np.hstack([-np.eye(size), np.eye(size), self.hidden])
        second = np.vstack([outputs[:size], -outputs])
        layers = np.zeros(first.shape[1]), first, np.zeros(second.shape[1]), second
        return {
            **self.encoding._asdict(),
            "sizes": np.array([size, *second.shape]),
            "weights": np.concatenate([layer.ravel() for layer in layers]),
            "masked": np.ones(1, np.int64),
        }


def random_basis(
    encoding: Encoding, obs: np.ndarray, units: int, rng: np.random.Generator
) -> Basis:
    """Each unit reads a few amounts and half the categories. Its kink is at one of `obs`."""
    inputs = encoded(encoding, obs)[0]
    size, categorical = inputs.shape[1], encoding.kinds == INDICATOR
    order = rng.random((size, units))
    order[0] = order[categorical] = np.inf
    read = order.argsort(axis=0).argsort(axis=0) < rng.integers(1, _MOST_AMOUNTS + 1, units)
    read &= np.isfinite(order)
    read[categorical] = rng.random((categorical.sum(), units)) < 0.5
    spread = np.where(categorical, 0.4, np.maximum(inputs.std(axis=0), 0.1))
    hidden = read * rng.standard_normal((size, units)) / spread[:, None]
    hidden[0] = -np.einsum("ki,ik->k", inputs[rng.integers(len(obs), size=units)], hidden)
    hidden /= np.maximum((inputs @ hidden).std(axis=0), 0.1)
    return Basis(encoding, hidden.astype(np.float32))

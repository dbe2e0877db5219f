"""The features phi of inputs u: products u_i u_j, and then hidden units relu(u . W_k)^2.

Queues' value functions are close to piecewise quadratic, and these features have smooth
differences. Input 0 is constant, so the products include the constant (feature 0) and each input.
"""

from typing import NamedTuple

import numpy as np

from qgym.agents.critic.transitions import Inputs, Transitions
from qgym.agents.encoding import INDICATOR, LINEAR, RECIPROCAL, Encoding
from qgym.agents.sampling import OTHER, TAKEN
from qgym.base.compiler import compiled

_MOST_PRODUCTS = 260


class Design(NamedTuple):
    """Design matrices and costs. Each row is scaled by the square root of its weight.

    `phi` is phi(x), and `td` is phi(x) - phi(x'). Column 0 of `td`, which would be zero, holds
    the span, so that its unknown is the mean cost. Each `pair_` array is the other action's less
    the taken one's.
    """

    phi: np.ndarray
    td: np.ndarray
    costs: np.ndarray
    pair_phi: np.ndarray
    pair_td: np.ndarray
    pair_costs: np.ndarray


class Features:
    """`products` lists the pairs (i, j), and `hidden` is W, with a column for each unit."""

    def __init__(self, encoding: Encoding) -> None:
        self.products = product_pairs(encoding.kinds, encoding.columns)
        self.hidden = np.zeros((len(encoding.kinds), 0), np.float32)

    @property
    def units(self) -> int:
        return self.hidden.shape[1]

    def split(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Q and v such that weights . phi(u) = u'Qu + v . relu(u'W)^2."""
        count = len(self.products)
        quadratic = np.zeros((len(self.hidden), len(self.hidden)))
        quadratic[tuple(self.products.T)] = weights[:count]
        return quadratic, weights[count:]

    def values(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """weights . phi(u) for each row u of `inputs`."""
        quadratic, outputs = (part.astype(np.float32) for part in self.split(weights))
        values = np.einsum("...i,...i", inputs @ quadratic, inputs)
        return values + np.square(np.maximum(inputs @ self.hidden, 0)) @ outputs

    def design(self, sample: Transitions, rows: slice) -> Design:
        inputs = Inputs(*(each[rows] for each in sample.inputs))
        preactivations = Inputs(*(each @ self.hidden for each in inputs))
        root, pair_root = np.sqrt(sample.weights[rows]), np.sqrt(sample.pair_weights[rows])
        shape = len(root), len(self.products) + self.units
        phi, td, pair_phi, pair_td = np.empty((4, *shape), np.float32)
        costs, spans = sample.costs[:, rows], sample.spans[:, rows]
        design = Design(
            phi=phi,
            td=td,
            costs=(root * costs[TAKEN]).astype(np.float32),
            pair_phi=pair_phi,
            pair_td=pair_td,
            pair_costs=(pair_root * (costs[OTHER] - costs[TAKEN])).astype(np.float32),
        )
        _fill(design, inputs, preactivations, self.products, root, pair_root)
        td[:, 0], pair_td[:, 0] = root * spans[TAKEN], pair_root * (spans[OTHER] - spans[TAKEN])
        return design


def product_pairs(kinds: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The pairs of inputs whose products are features; in a large system, only the chief ones."""
    first, second = np.triu_indices(len(kinds))
    same_variable = columns[first] == columns[second]
    reciprocals = (kinds[first] == RECIPROCAL).astype(int) + (kinds[second] == RECIPROCAL)
    squares = same_variable & (kinds[first] == LINEAR) & (kinds[second] == LINEAR)
    # An indicator times itself is itself, and times another of its variable is zero.
    redundant = same_variable & ((kinds[first] == INDICATOR) | (reciprocals == 1))
    useful, chief = (first == 0) | ~redundant, (first == 0) | squares
    for kept in (useful, useful & (reciprocals < 2), useful & (reciprocals == 0) | chief, chief):
        if kept.sum() <= _MOST_PRODUCTS:
            break
    return np.column_stack([first, second])[kept]


@compiled
def _fill(
    out: Design,
    inputs: Inputs,
    preactivations: Inputs,
    products: np.ndarray,
    roots: np.ndarray,
    pair_roots: np.ndarray,
) -> None:
    """Write the four design matrices, in loops that are simple enough to vectorise."""
    count, zero = len(products), np.float32(0)
    for row in range(len(roots)):
        start, x, y = inputs.start[row], inputs.taken[row], inputs.other[row]
        next_x, next_y = inputs.next_taken[row], inputs.next_other[row]
        phi, pair_phi = out.phi[row], out.pair_phi[row]
        td, pair_td = out.td[row], out.pair_td[row]
        # The rows of the TD matrices serve first as room for phi(x') and phi(y').
        phi_next_x, phi_next_y = td, pair_td
        for k in range(count):
            i, j = np.uint64(products[k, 0]), np.uint64(products[k, 1])
            phi[k], pair_phi[k] = start[i] * start[j], y[i] * y[j] - x[i] * x[j]
            phi_next_x[k], phi_next_y[k] = next_x[i] * next_x[j], next_y[i] * next_y[j]
        _squared_relu(preactivations.start[row], phi[count:])
        _squared_relu(preactivations.next_taken[row], phi_next_x[count:])
        _squared_relu(preactivations.next_other[row], phi_next_y[count:])
        at_x, at_y = preactivations.taken[row], preactivations.other[row]
        pair_units = pair_phi[count:]
        for k in range(len(pair_units)):
            relu_x, relu_y = max(at_x[k], zero), max(at_y[k], zero)
            pair_units[k] = relu_y * relu_y - relu_x * relu_x
        root, pair_root = roots[row], pair_roots[row]
        for k in range(len(phi)):
            pair_td[k] = pair_root * (pair_phi[k] - (phi_next_y[k] - phi_next_x[k]))
            pair_phi[k] *= pair_root
        for k in range(len(phi)):
            td[k] = root * (phi[k] - phi_next_x[k])
            phi[k] *= root


@compiled
def _squared_relu(preactivations: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(preactivations)):
        relu = max(preactivations[k], np.float32(0))
        out[k] = relu * relu

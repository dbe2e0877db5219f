"""The fixed inputs of a network: servers sorted, then each variable standardised or one-hot."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qgym.agents.protocols import interchangeable
from qgym.base.compiler import compiled
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import misfit
from qgym.engine.system import System

# With z = (variable - shift) * scale, an input is 1, z, 2 / (1 + max(z, 0)) or [z == 0].
# Saved policies hold these numbers.
CONSTANT, LINEAR, RECIPROCAL, INDICATOR = range(4)
# A whole-number variable with at most this many values is categorical, not an amount.
_MOST_CATEGORIES = 6


class Encoding(NamedTuple):
    """Input i is a function of kind `kinds[i]` of variable `columns[i]`; input 0 is constant.

    `groups` has each interchangeable server's columns, and no rows if there are none.
    """

    kinds: np.ndarray
    columns: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray
    groups: np.ndarray


# Each array's type and number of dimensions, as a saved policy holds them.
ENCODING_ARRAYS = {"kinds": "i1", "columns": "i1", "shifts": "f1", "scales": "f1", "groups": "i2"}


def checked_encoding(system: System, arrays: Mapping[str, np.ndarray], size: int) -> Encoding:
    """The encoding in a policy's arrays, if it fits rows of `size` entries."""
    code = Encoding(*(arrays[name] for name in Encoding._fields))
    fits: dict[str, Any] = {
        "kinds": len({len(part) for part in code[:4]}) == 1,
        **{
            name: ((arrays[name] >= 0) & (arrays[name] < size)).all()
            for name in ("columns", "groups")
        },
    }
    fits["groups"] &= len(code.groups) in (0, len(system.actions))
    for name in (name for name, holds in fits.items() if not holds):
        raise misfit(name)
    return code


def fit_encoding(system: System, rows: np.ndarray, sort: bool = True) -> Encoding:
    """An encoding for observations or post-decision states like `rows`.

    With `sort`, it uses the system's word that some servers are interchangeable.
    """
    groups = interchangeable(system) if sort else None
    if groups is None or len(groups) != len(system.actions):
        groups = np.zeros((0, 0))
    # A post-decision state may be only the first entries of an observation.
    groups = groups[:, (groups < rows.shape[1]).all(axis=0)]
    groups, none = np.ascontiguousarray(groups, np.int64), np.zeros(0, np.int64)
    # The scales are those of the sorted servers.
    rows = np.array(rows, float, order="C")
    sorting = Encoding(none, none, np.zeros(0), np.zeros(0), groups)
    orders = np.empty((len(rows), len(groups)), np.int64)
    _encode_rows(rows, sorting, orders, np.empty((len(rows), 0), np.float32))
    declared = isinstance(system, MarkovSystem)
    inputs = [(CONSTANT, 0, 0.0, 1.0)]
    for column, values in enumerate(rows.T):
        whole = bool((values == values.round()).all())
        low, high = (b[column] for b in system.bounds) if declared else (values.min(), values.max())
        if whole and high - low < (_MOST_CATEGORIES if declared else 2):
            inputs += [
                (INDICATOR, column, category, 1.0) for category in np.arange(low + 1, high + 1)
            ]
            continue
        deviation = max(float(values.std()), 2.0 if declared else 1e-3 * (high - low))
        # A constant, such as a fixed size of the jobs, has no spread to scale by.
        deviation = deviation if high > low else 1.0
        inputs.append((LINEAR, column, float(values.mean()), 1 / deviation))
        # Decisions turn on small differences near an empty queue, which a line cannot resolve.
        inputs.append((RECIPROCAL, column, low, 1.0 if declared else 4 / deviation))
    kinds, columns, shifts, scales = np.array(inputs, float).T.copy()
    return Encoding(kinds.astype(np.int64), columns.astype(np.int64), shifts, scales, groups)


@compiled
def _precedes(x: np.ndarray, groups: np.ndarray, i: int, j: int) -> bool:
    for k in range(groups.shape[1]):
        if x[groups[i, k]] != x[groups[j, k]]:
            return bool(x[groups[i, k]] < x[groups[j, k]])
    return False


@compiled(inline=False)
def encode(x: np.ndarray, encoding: Encoding, order: np.ndarray, inputs: np.ndarray) -> None:
    """Sort the servers of `x` in place, note in `order` who went where, and fill `inputs`."""
    groups = encoding.groups
    for i in range(len(order)):
        order[i] = i
    for i in range(1, len(groups)):
        j = i
        while j > 0 and _precedes(x, groups, j, j - 1):
            for k in range(groups.shape[1]):
                x[groups[j, k]], x[groups[j - 1, k]] = x[groups[j - 1, k]], x[groups[j, k]]
            order[j], order[j - 1] = order[j - 1], order[j]
            j -= 1
    for i in range(len(encoding.kinds)):
        value = (x[encoding.columns[i]] - encoding.shifts[i]) * encoding.scales[i]
        if encoding.kinds[i] == RECIPROCAL:
            value = 2.0 / (1.0 + max(value, 0.0))
        elif encoding.kinds[i] == INDICATOR:
            value = 1.0 if value == 0.0 else 0.0
        elif encoding.kinds[i] == CONSTANT:
            value = 1.0
        inputs[i] = value


@compiled
def _encode_rows(
    rows: np.ndarray, encoding: Encoding, orders: np.ndarray, inputs: np.ndarray
) -> None:
    for row in range(len(rows)):
        encode(rows[row], encoding, orders[row], inputs[row])


def encoded(
    encoding: Encoding, rows: np.ndarray, actions: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's inputs, and the system's action that each of the network's outputs stands for."""
    inputs = np.empty((len(rows), len(encoding.kinds)), np.float32)
    orders = np.empty((len(rows), max(actions, len(encoding.groups))), np.int64)
    _encode_rows(np.array(rows, float, order="C"), encoding, orders, inputs)
    return inputs, orders

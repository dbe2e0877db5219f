"""Tournament trees, which find the least of many values in logarithmic time.

Node n holds the lesser of nodes 2n and 2n + 1, and the second half of the array holds the values.
Indices are unsigned, which spares Numba's test for negative ones.
"""

import numpy as np

from qgym.base.compiler import compiled

ROOT = 1
_ONE = np.uint64(1)


def size_for(count: int) -> int:
    return 2 << (count - 1).bit_length()


def build(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tree of these values, and for each node how many values below it tie for the least."""
    level = size_for(len(values)) // 2
    least, tied = np.full(2 * level, np.inf), np.ones(2 * level)
    least[level : level + len(values)] = values
    while level > 1:
        pairs, ties = (nodes[level : 2 * level].reshape(-1, 2) for nodes in (least, tied))
        least[level // 2 : level] = lesser = pairs.min(axis=1)
        tied[level // 2 : level] = (ties * (pairs == lesser[:, None])).sum(axis=1)
        level //= 2
    return least, tied


@compiled
def put(least: np.ndarray, leaf: int, value: float) -> None:
    node = np.uint64(len(least) // 2 + leaf)
    least[node] = value
    while node > _ONE:
        value = min(value, least[node ^ _ONE])
        node >>= _ONE
        least[node] = value


@compiled
def put_lazily(least: np.ndarray, leaf: int, value: float) -> None:
    """`put`, for values that tie so often that a change seldom reaches far up."""
    node = np.uint64(len(least) // 2 + leaf)
    while node >= _ONE and least[node] != value:
        least[node] = value
        value = min(value, least[node ^ _ONE])
        node >>= _ONE


@compiled
def put_counting(least: np.ndarray, tied: np.ndarray, leaf: int, value: float) -> None:
    node, ties = np.uint64(len(least) // 2 + leaf), 1.0
    least[node] = value
    while node > _ONE:
        other = least[node ^ _ONE]
        ties = ties * (value <= other) + tied[node ^ _ONE] * (other <= value)
        value = min(value, other)
        node >>= _ONE
        least[node], tied[node] = value, ties


@compiled
def _exceeds(value: float, limit: float) -> bool:
    """`value > limit`, for a limit that is not negative.

    The floats' bits then compare as the floats do. Each level of a search waits for the one
    before, and integers are loaded and compared with less latency.
    """
    # `abs` turns minus zero into zero.
    return bool(np.float64(value).view(np.int64) > np.float64(abs(limit)).view(np.int64))


@compiled
def find(least: np.ndarray, limit: float, last: bool) -> int:
    """The first or the last leaf that is at most `limit`. There must be one.

    `limit` must not be negative.
    """
    node, leaves, side = _ONE, np.uint64(len(least) // 2), np.uint64(last)
    while node < leaves:
        node = node + node + side
        node ^= np.uint64(_exceeds(least[node], limit))
    return int(np.int64(node - leaves))


@compiled
def find_tied(least: np.ndarray, tied: np.ndarray, rank: float) -> int:
    """The leaf of that rank among those that tie for the least."""
    node, leaves = _ONE, np.uint64(len(least) // 2)
    while node < leaves:
        node += node
        left = tied[node] * (least[node] == least[ROOT])
        beyond = rank >= left
        rank -= left * beyond
        node += np.uint64(beyond)
    return int(np.int64(node - leaves))

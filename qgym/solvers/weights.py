"""How long a chain stays in each state, compared with its neighbours.

A good policy holds the queues near a line, such as the diagonal for equal servers. An aggregate on
that line then spends most of its time in a few of its states. With equal weights its drift along
the line would be several times too large, and multigrid would stall. The weights are where an even
spread over the states has gone after some jumps of the chain.
"""

# NumPy's stubs do not know that compiled code mixes integer types.
# mypy: disable-error-code="assignment"

from typing import Any

import numpy as np

from qgym.base.compiler import compiled
from qgym.solvers.blocks import sweep_in_blocks

_JUMPS = 14
# The share that moves at each jump. The rest stays, so that a periodic chain settles too.
_MOVING = 0.85
# How far beyond its block a thread follows the jumps, in spans of a row.
_MARGIN = 3
_LEAST = 1e-6


@compiled
def _spread(low: int, rows: Any, work: np.ndarray) -> None:
    """Leave in `work[0]` the weights of the states from `low` on. Jumps out of them stay put."""
    first, to, rates = rows
    flow, moved, leaving = work[0], work[1], work[2]
    base, count, one = np.uint64(low), np.uint64(len(flow)), np.uint64(1)
    for n in range(count):
        total = 0.0
        for k in range(first[base + n], first[base + n + one]):
            total += rates[k] * (to[k] != base + n)
        flow[n], moved[n], leaving[n] = total, 0.0, total
    for _ in range(_JUMPS):
        for n in range(count):
            share = np.float32(_MOVING * flow[n] / leaving[n] if leaving[n] else 0.0)
            moved[n] += np.float32(1 - _MOVING) * flow[n]
            k, stop, flow[n] = np.uint64(first[base + n]), first[base + n + one], 0.0
            while k < stop:
                j = to[k] - base
                if j != n:
                    moved[j if j < count else n] += share * np.float32(rates[k])
                k += one
        flow, moved = moved, flow
    for n in range(count):
        work[0, n] = _LEAST + (flow[n] / leaving[n] if leaving[n] else 1.0)


def local_weights(rows: tuple[np.ndarray, ...], widest: int) -> np.ndarray:
    """A weight for each of the chain's `rows`, none of which spans more than `widest` states."""
    weights = np.empty(len(rows[0]) - 1, np.float32)

    def fill(start: int, end: int) -> None:
        low, high = max(start - _MARGIN * widest, 0), min(end + _MARGIN * widest, len(weights))
        work = np.empty((3, high - low), np.float32)
        _spread(low, rows, work)
        weights[start:end] = work[0, start - low : end - low]

    if 2 * _MARGIN * widest < len(weights):
        sweep_in_blocks(fill, len(weights))
    else:
        fill(0, len(weights))
    return weights

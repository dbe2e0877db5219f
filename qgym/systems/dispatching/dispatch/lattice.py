"""Sorted backlogs on a lattice, each stored once, and interpolation between them.

A point is a[0] <= a[1] <= ... in whole steps, with a[r] <= caps[r]. Points are numbered in
lexicographic order, so those that differ only in the longest backlog make a contiguous row. A
point's number is the sum of table[r, a[r]], as in the combinatorial number system. The sum is
negative if a backlog is beyond its cap.
"""

from collections.abc import Sequence

import numpy as np

from qgym.base.compiler import compiled

_OUTSIDE = -(2**50)
# The rows of the scratch array that `interpolate` needs.
SCRATCH_ROWS = 4


def _completions(caps: Sequence[int]) -> np.ndarray:
    """[r, v] counts the ways to fill the ranks from r on with backlogs of v or more."""
    counts = np.zeros((len(caps) + 1, caps[-1] + 2))
    counts[-1] = 1
    for r in reversed(range(len(caps))):
        counts[r, : caps[r] + 1] = np.cumsum(counts[r + 1, caps[r] :: -1])[::-1]
    return counts


def count_points(caps: Sequence[int]) -> int:
    return int(_completions(caps)[0, 0])


def index_table(caps: Sequence[int]) -> np.ndarray:
    """The last column stands for every backlog beyond the largest cap."""
    counts = _completions(caps).astype(np.int64)
    before = counts[:, :1] - counts
    inside = np.arange(caps[-1] + 2) <= np.array(caps)[:, None]
    return np.where(inside, before[:-1] - before[1:], _OUTSIDE)


def rows_of(caps: Sequence[int]) -> np.ndarray:
    """The backlogs of each row but the longest, in order."""
    rows = np.arange(caps[0] + 1)[:, None]
    for cap in caps[1:-1]:
        lengths = cap + 1 - rows[:, -1]
        last = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - cap - 1, lengths)
        rows = np.column_stack([np.repeat(rows, lengths, axis=0), last])
    return rows


@compiled(inline=False)
def interpolate(values: np.ndarray, table: np.ndarray, at: np.ndarray, room: np.ndarray) -> float:
    """The value at sorted backlogs within the caps, which must be even.

    It is the quadratic on a simplex of Kuhn's triangulation, with sides of two steps. The simplex's
    corners and the midpoints of its edges are all sorted points of the lattice.
    """
    count, corner = len(at), 0
    # From the corner, each rank is raised by one step and then by another, the furthest on first.
    share, first, second, weight = room[0], room[1], room[2], room[3]
    for r in range(count):
        low = 2 * int(at[r] / 2)
        if table[r, low + 1] == _OUTSIDE:
            low -= 2
        part, place = (at[r] - low) / 2, r
        while place > 0 and share[place - 1] <= part:
            share[place] = share[place - 1]
            first[place], second[place] = first[place - 1], second[place - 1]
            place -= 1
        share[place], corner = part, corner + table[r, low]
        first[place] = table[r, low + 1] - table[r, low]
        second[place] = table[r, low + 2] - table[r, low + 1]
    share[count] = first[count] = second[count] = 0.0
    for i in range(count + 1):
        weight[i] = (share[i - 1] if i else 1.0) - share[i]
    value = 0.0
    for i in range(count + 1):
        total, point = (2 * weight[i] - 1) * values[corner], corner
        for j in range(i + 1, count + 1):
            point += int(first[j - 1])
            total += 4 * weight[j] * values[point]
        value += weight[i] * total
        corner += int(first[i] + second[i])
    return value


@compiled(allocates=True)
def resample(
    values: np.ndarray,
    table: np.ndarray,
    caps: np.ndarray,
    rows: np.ndarray,
    edge: int,
    scale: float,
    out: np.ndarray,
) -> None:
    """The values at the points of another lattice, whose step is `scale` times as long."""
    count, point = len(caps), 0
    at, room = np.empty(count), np.empty((SCRATCH_ROWS, count + 1))
    for row in range(len(rows)):
        for r in range(count - 1):
            at[r] = min(scale * rows[row, r], caps[r])
        for longest in range(rows[row, count - 2], edge + 1):
            at[count - 1] = min(scale * longest, caps[count - 1])
            out[point] = interpolate(values, table, at, room)
            point += 1

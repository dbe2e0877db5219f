"""Aggregation multigrid: a rough solution of A x + gain = b, in time linear in the states.

A is minus a generator, or its transpose. Each level sums the equations of each aggregate, which
gives a smaller Markov chain. A W-cycle solves that roughly, hands each state its aggregate's
value, and smooths the result with Gauss-Seidel. It only preconditions, so its vectors are float32.

Two things make the smaller chain move like the larger. The states of the finest aggregates are
weighted by how long the chain stays in them (`weights.py`). And since steps twice as long double
the variance, some of the flow that goes both ways between two aggregates is taken out.
"""

# NumPy's stubs do not know that compiled code mixes integer types.
# mypy: disable-error-code="assignment"

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.solvers.aggregates import Coarsening
from qgym.solvers.blocks import blocks, in_blocks, on_threads, sweep_in_blocks, unsigned
from qgym.solvers.direct import factorised

# The share for the first coarser levels, and for all further ones. What is taken out compounds, and
# the larger share at every level makes the cycle diverge on queues of some hundreds of jobs.
_FLOW_TAKEN_OUT = (0.4, 0.4, 0.2)
_LONGEST_ROW = 64
# A level is the last if it is this many times smaller than the finest, and eliminating its band
# takes at most this many operations for each state of the finest.
_SMALLER, _ELIMINATION = 1000, 200
_ONE = np.ones(1, np.float32)


class Level(NamedTuple):
    """Row i is excess(i) x(i) + the sum of rate (x(i) - x(to)) + sizes(i) gain.

    Differences keep their precision where x is large. `sizes` counts the states in each row. It
    and `excess` may have one entry for all rows. `inverse` is 1 over the diagonal.
    """

    first: np.ndarray
    to: np.ndarray
    rates: np.ndarray
    excess: np.ndarray
    sizes: np.ndarray
    inverse: np.ndarray


class _Transfer(NamedTuple):
    """A `Coarsening`, with a weight for each of the finer level's rows and columns, or for all."""

    labels: np.ndarray
    starts: np.ndarray
    members: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


@compiled
def entry(values: np.ndarray, i: Any) -> float:
    return values[min(i, np.uint64(len(values) - 1))]  # type: ignore[no-any-return]


@compiled
def row_times(level: Level, x: np.ndarray, gain: float, i: Any) -> float:
    own = np.float64(x[i])
    total = entry(level.excess, i) * own + entry(level.sizes, i) * gain
    for k in range(level.first[i], level.first[i + 1]):
        total += level.rates[k] * (own - x[level.to[k]])
    return total


@compiled
def _invert_diagonal(start: int, end: int, level: Level) -> None:
    for i in range(np.uint64(start), np.uint64(end)):
        diagonal = entry(level.excess, i)
        for k in range(level.first[i], level.first[i + 1]):
            diagonal += level.rates[k] * (level.to[k] != i)
        level.inverse[i] = 1.0 / diagonal if diagonal > 1e-30 else 0.0


@compiled
def _sum_rows(start: int, end: int, fine: Level, by: _Transfer, out: Level, places: Any) -> int:
    """Fill `out` with these aggregates' rows, but `first` with their lengths. Returns the entries.

    `places` has where each column was last put, counted from 1.
    """
    used = 0
    for a in range(np.uint64(start), np.uint64(end)):
        begin, excess, size = used, 0.0, 0.0
        for m in range(by.starts[a], by.starts[a + 1]):
            i = np.uint64(by.members[m])
            weight, own = np.float64(entry(by.rows, i)), np.float64(entry(by.columns, i))
            excess += weight * own * entry(fine.excess, i)
            size += weight * own * entry(fine.sizes, i)
            for k in range(fine.first[i], fine.first[i + 1]):
                column, other = by.labels[fine.to[k]], entry(by.columns, fine.to[k])
                rate = weight * fine.rates[k]
                excess += rate * (own - other)
                if column != a:
                    if places[column] <= begin:
                        out.to[used], out.rates[used] = column, 0.0
                        used += 1
                        places[column] = used
                    out.rates[np.uint64(places[column] - 1)] += rate * other
        out.first[a + np.uint64(1)], out.excess[a], out.sizes[a] = used - begin, excess, size
    return used


@compiled
def _take_out_flow(start: int, end: int, level: Level, share: float, out: np.ndarray) -> None:
    first, to, rates = level.first, level.to, level.rates
    for i in range(np.uint64(start), np.uint64(end)):
        for k in range(first[i], first[i + 1]):
            j, back = to[k], 0.0
            if max(first[i + 1] - first[i], first[j + 1] - first[j]) <= _LONGEST_ROW:
                for m in range(first[j], first[j + 1]):
                    back += rates[m] if to[m] == i else 0.0
            out[k] = rates[k] - share * min(rates[k], back)


@compiled
def _restrict(start: int, end: int, by: _Transfer, b: np.ndarray, out: np.ndarray) -> None:
    for a in range(np.uint64(start), np.uint64(end)):
        total = 0.0
        for m in range(by.starts[a], by.starts[a + 1]):
            total += b[by.members[m]] * entry(by.rows, by.members[m])
        out[a] = total


@compiled
def _smooth(
    start: int, end: int, level: Level, by: _Transfer, coarse: Any, gain: float, b: Any, x: Any
) -> None:
    """From the aggregates' values, sweep up and down. Other blocks count with those values."""
    low, length, one = np.uint64(start), np.uint64(end - start), np.uint64(1)
    for i in range(low, low + length):
        x[i] = coarse[by.labels[i]] * entry(by.columns, i)
    half = (length + one) >> one
    for way in range(2):
        for n in range(length):
            # The two halves take turns, so that no row has to wait for the one before it.
            turn = length - one - n if way else n
            i = low + (turn >> one) + (turn & one) * half
            own, k, stop = x[i], np.uint64(level.first[i]), level.first[i + one]
            left = np.float32(b[i] - entry(level.sizes, i) * gain - entry(level.excess, i) * own)
            while k < stop:
                j = level.to[k]
                other = x[j] if j - low < length else coarse[by.labels[j]] * entry(by.columns, j)
                left, k = left + np.float32(level.rates[k]) * (other - own), k + one
            x[i] = own + left * level.inverse[i]


@compiled
def _subtract(start: int, end: int, level: Level, x: Any, gain: float, b: Any) -> None:
    for i in range(np.uint64(start), np.uint64(end)):
        b[i] -= row_times(level, x, gain, i)


def _coarser(fine: Level, by: _Transfer, taken_out: float) -> Level:
    size, empty = len(by.starts) - 1, np.empty(0)
    first, inverse = np.zeros(size + 1, np.uint32), np.empty(size, np.float32)
    level = Level(first, empty, empty, np.empty(size), np.empty(size), inverse)

    def fill(start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        members = by.members[by.starts[start] : by.starts[end]]
        room = fine.first[members.max() + 1] - fine.first[members.min()]
        out = level._replace(to=np.empty(room, np.uint32), rates=np.empty(room))
        used = _sum_rows(start, end, fine, by, out, np.zeros(size, np.int32))
        return out.to[:used].copy(), out.rates[:used].copy()

    # The work is in proportion to the fine level.
    count = len(blocks(len(by.labels)))
    by_block = on_threads(lambda k: fill(size * k // count, size * (k + 1) // count), range(count))
    to, rates = map(np.concatenate, zip(*by_block, strict=True))
    np.cumsum(first, out=first)
    del by_block
    level, less = level._replace(to=to, rates=rates), np.empty_like(rates)
    in_blocks(_take_out_flow, size, level, taken_out, less)
    return level._replace(rates=less)


def _is_cheap_to_eliminate(level: Level, states: int) -> bool:
    size = len(level.sizes)
    if size * _SMALLER > states:
        return False
    rows = np.repeat(np.arange(size), np.diff(level.first))
    band = int(np.abs(rows - level.to).max(initial=0))
    return size * band**2 <= _ELIMINATION * states


class Multigrid:
    """The levels for `rates` and `excess`. A `singular` A belongs to a chain without a discount."""

    def __init__(
        self,
        rates: sparse.csr_array,
        excess: np.ndarray,
        coarsenings: list[Coarsening],
        singular: bool,
        row_weights: np.ndarray = _ONE,
        column_weights: np.ndarray = _ONE,
    ) -> None:
        rows = unsigned(rates.indptr), unsigned(rates.indices), rates.data
        self.levels = [Level(*rows, excess, np.ones(1), np.empty(rates.shape[0], np.float32))]
        self._singular = singular
        self._transfers = [_Transfer(*by, _ONE, _ONE) for by in coarsenings]
        self._transfers[0] = _Transfer(*coarsenings[0], row_weights, column_weights)
        for depth, by in enumerate(self._transfers):
            in_blocks(_invert_diagonal, len(by.labels), self.levels[-1])
            taken_out = _FLOW_TAKEN_OUT[min(depth, len(_FLOW_TAKEN_OUT) - 1)]
            self.levels.append(_coarser(self.levels[-1], by, taken_out))
            # Very coarse levels can amplify an error, and a W-cycle squares that at each level.
            if _is_cheap_to_eliminate(self.levels[-1], rates.shape[0]):
                break
        del self._transfers[len(self.levels) - 1 :]
        self._work = [np.empty((3, len(level.sizes)), np.float32) for level in self.levels[1:]]
        self._lu = factorised(self._coarsest_matrix())

    def _coarsest_matrix(self) -> sparse.csr_array:
        """With a last column for the gain, and a last row for the sum of x over all states."""
        level = self.levels[-1]
        size = len(level.sizes)
        own, last = np.arange(size), np.full(size, size)
        rows = np.repeat(own, np.diff(level.first))
        diagonal = level.excess + np.bincount(rows, level.rates, size)
        parts: list[Any] = [(-level.rates, rows, level.to), (diagonal, own, own)]
        if self._singular:
            parts += [(level.sizes, own, last), (level.sizes, last, own)]
        else:
            parts += [([1.0], [size], [size])]
        entries, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((entries, tuple(places)))

    def cycle(self, b: np.ndarray, x: np.ndarray, total: float = 0.0, depth: int = 0) -> float:
        """Set x and return the gain. If A is singular, x sums to about `total`."""
        if depth == len(self._transfers):
            answer = self._lu.solve(np.append(b, total))
            x[:] = answer[:-1]
            return float(answer[-1])
        by, (summed, coarse, second) = self._transfers[depth], self._work[depth]
        in_blocks(_restrict, len(summed), by, b, summed)
        gain = self.cycle(summed, coarse, total, depth + 1)
        if depth + 1 < len(self._transfers):
            in_blocks(_subtract, len(summed), self.levels[depth + 1], coarse, gain, summed)
            gain += self.cycle(summed, second, 0.0, depth + 1)
            coarse += second
        sweep_in_blocks(_smooth, len(b), self.levels[depth], by, coarse, gain, b, x)
        return gain

"""Markov chains of many states, whose linear systems go to multigrid.

That takes a discount, or one closed class. Other chains, and those on which it fails, are solved
as small ones are.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.solvers.aggregates import Aggregates
from qgym.solvers.blocks import in_blocks, unsigned
from qgym.solvers.chain import Chain
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.graph import reached_in_chain
from qgym.solvers.krylov import Krylov
from qgym.solvers.linear import NARROW_BAND
from qgym.solvers.multigrid import Multigrid
from qgym.solvers.weights import local_weights

# Below this many states the incomplete LU is as quick, and a second core gains nothing.
LARGE = 60_000
# A part of the chain is copied out and solved alone if it has less than this share of the states.
_WORTH_A_COPY = 0.75
_MOST_SWEEPS = 6
# The flow that may be out of balance in a distribution, as a share of the fastest rate.
_IMBALANCE = 1e-12


def chain_of(rates: sparse.csr_array, discount: float, aggregates: Aggregates | None) -> Chain:
    """The chain with these rates, in the form that suits its size."""
    if aggregates is None or rates.shape[0] < LARGE:
        return Chain(rates, discount)
    return LargeChain(rates, discount, aggregates)


@compiled
def _survey(start: int, end: int, rows: Any, entered: np.ndarray, stuck: np.ndarray) -> Any:
    """Mark the states that others lead to, and those that lead nowhere.

    Returns the widest span of a row, and the fastest rate of leaving a state.
    """
    first, to, rates = rows
    widest, fastest = 0, 0.0
    for i in range(start, end):
        leaving, low, high = 0.0, i, i
        for k in range(first[i], first[i + 1]):
            j = np.int64(to[k])
            if j != i:
                entered[to[k]] = True
                leaving += rates[k]
                low, high = min(low, j), max(high, j)  # type: ignore[assignment]
        stuck[i], widest, fastest = leaving == 0.0, max(widest, high - low), max(fastest, leaving)
    return widest, fastest


@compiled
def _mark_reaching(rows: Any, marked: np.ndarray, upwards: bool) -> None:
    first, to, rates = rows
    for n in range(len(marked)):
        i = np.uint64(n if upwards else len(marked) - 1 - n)
        for k in range(first[i], first[i + np.uint64(1)]):
            if marked[to[k]] and rates[k] > 0.0:
                marked[i] = True
                break


@compiled
def _extend(
    start: int, end: int, rows: Any, known: Any, costs: Any, gain: float, discount: float, h: Any
) -> None:
    """The values of the states that lead only to `known` ones."""
    first, to, rates = rows
    for i in range(np.uint64(start), np.uint64(end)):
        if not known[i]:
            total, leaving = costs[i] - gain, discount
            for k in range(first[i], first[i + 1]):
                if to[k] != i:
                    total, leaving = total + rates[k] * h[to[k]], leaving + rates[k]
            h[i] = total / leaving if leaving else 0.0


class LargeChain(Chain):
    def __init__(self, rates: sparse.csr_array, discount: float, aggregates: Aggregates) -> None:
        super().__init__(rates, discount)
        self._aggregates = aggregates
        self._entered, self._stuck = np.zeros(self.size, bool), np.empty(self.size, bool)
        by_block = in_blocks(_survey, self.size, self._rows, self._entered, self._stuck)
        self._widest, self._fastest = map(max, zip(*by_block, strict=True))

    @property
    def _rows(self) -> tuple[np.ndarray, ...]:
        rates = self._rates.tocsr()
        return unsigned(rates.indptr), unsigned(rates.indices), rates.data

    @cached_property
    def _recurrent(self) -> int | None:
        """A state that all others lead to, if there is one. In queues it is mostly the first."""
        marked = np.zeros(self.size, bool)
        marked[0] = True
        for sweep in range(_MOST_SWEEPS):
            _mark_reaching(self._rows, marked, sweep % 2 == 0)
            if marked.all():
                return 0
        return int(self.closed_classes[0][0]) if len(self.closed_classes) == 1 else None

    def _suits_multigrid(self) -> bool:
        if self._widest <= NARROW_BAND or self._aggregates.failed:
            return False
        return bool(self.discount) or self._recurrent is not None

    def _is_worth_a_copy(self, kept: np.ndarray) -> bool:
        return 0 < np.count_nonzero(kept) < _WORTH_A_COPY * self.size

    def _part(self, kept: np.ndarray) -> Chain:
        """The chain on a set of states that it never leaves."""
        rows = self._rates.tocsr()[np.flatnonzero(kept)]
        number, size = np.cumsum(kept, dtype=np.int32) - 1, rows.shape[0]
        rates = sparse.csr_array((rows.data, number[rows.indices], rows.indptr), (size, size))
        return chain_of(rates, self.discount, self._aggregates.among(kept))

    def _multigrid(self) -> Multigrid:
        excess, weights = np.full(1, float(self.discount)), local_weights(self._rows, self._widest)
        coarsenings = self._aggregates.coarsenings
        return Multigrid(self._rates.tocsr(), excess, coarsenings, not self.discount, weights)

    def values(
        self,
        costs: np.ndarray,
        tolerance: float,
        guess: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        old_gain, old_bias = guess or (np.zeros(self.size), np.zeros(self.size))
        if self._is_worth_a_copy(self._entered):
            return self._values_from_entered(costs, tolerance, old_gain, old_bias)
        if self._suits_multigrid():
            pin = 0 if self.discount else self._recurrent
            with np.errstate(all="ignore"), suppress(ConvergenceError):
                multigrid = self._multigrid()
                start = old_bias.copy(), 0.0 if self.discount else float(old_gain[pin])
                krylov = Krylov(multigrid, np.ascontiguousarray(costs, float), *start)
                if krylov.solve(tolerance, self._fastest):
                    krylov.x -= 0.0 if self.discount else krylov.x[pin]
                    return np.broadcast_to(krylov.gain, self.size), krylov.x
            self._aggregates.fail()
        return super().values(costs, tolerance, guess)

    def _values_from_entered(
        self, costs: np.ndarray, tolerance: float, old_gain: np.ndarray, old_bias: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where a state records the last choice, a policy enters few of them. The rest follow."""
        kept, size, discount = self._entered, self.size, float(self.discount)
        states = np.flatnonzero(kept)
        guess = old_gain[states], old_bias[states]
        gain, bias = np.zeros(size), np.empty(size)
        gains, bias[states] = self._part(kept).values(costs[states], tolerance, guess)
        stuck = np.flatnonzero(self._stuck)
        stuck = stuck[~kept[stuck]]
        if discount or not (len(stuck) or np.ptp(gains)):
            in_blocks(_extend, size, self._rows, kept, costs, float(gains[0]), discount, bias)
            return np.broadcast_to(gains[0], size), bias
        gain[states] = gains
        in_blocks(_extend, size, self._rows, kept, np.zeros(size), 0.0, 0.0, gain)
        gain[stuck] = costs[stuck]
        in_blocks(_extend, size, self._rows, kept, costs - gain, 0.0, 0.0, bias)
        return gain, bias

    def _shares(self, start: np.ndarray, directly: bool) -> np.ndarray:
        kept = self._entered | (start > 0)
        if self._is_worth_a_copy(kept):
            return self._shares_within(kept, start[kept], directly)
        if not directly and self._suits_multigrid():
            if not self.discount:
                kept = reached_in_chain(self._rates.tocsr(), self._recurrent or 0)
                if self._is_worth_a_copy(kept):
                    return self._shares_within(kept, np.ones(kept.sum()) / kept.sum(), False)
            with np.errstate(all="ignore"), suppress(ConvergenceError):
                if (shares := self._balanced(start)) is not None:
                    shares[~kept | (shares < 0)] = 0.0
                    return shares if self.discount else shares / shares.sum()
            self._aggregates.fail()
        return super()._shares(start, directly)

    def _shares_within(self, kept: np.ndarray, start: np.ndarray, directly: bool) -> np.ndarray:
        shares = np.zeros(self.size)
        shares[kept] = self._part(kept)._shares(start, directly)
        return shares

    def _balanced(self, start: np.ndarray) -> np.ndarray | None:
        """The solution of the balance equations, which are the transpose of those for values."""
        weights, inflow = local_weights(self._rows, self._widest), self._rates.T.tocsr()
        # This is the peak of a solve's memory, so one copy of the rates serves both ways.
        self._rates, ones = inflow.T, np.ones(self.size)
        excess = self._rates @ ones - inflow @ ones + self.discount
        del ones
        options = self._aggregates.coarsenings, not self.discount
        multigrid = Multigrid(inflow, excess, *options, column_weights=weights)
        x = np.zeros(self.size)
        if not self.discount:
            # From a single state, the corrections could cancel the whole of the mass.
            rough = np.empty(self.size, np.float32)
            multigrid.cycle(np.zeros(self.size, np.float32), rough, total=1.0)
            x[:] = rough
            del rough
        krylov = Krylov(multigrid, self.discount * start if self.discount else np.zeros(1), x, 0.0)
        tolerance = _IMBALANCE * (self.discount or self._fastest)
        return x if krylov.solve(tolerance, self._fastest, shares=True) else None

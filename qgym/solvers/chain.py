"""Continuous-time Markov chains with costs: gain, bias and long-run occupancy.

The gain g and the bias h solve Q g = 0 and c + Q h = g. The chain may have several closed
classes, each with a gain of its own. A discounted value solves (discount - Q) v = c.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.solvers.direct import AnchoredChains
from qgym.solvers.linear import LinearSystem

_SMALL_CLASS, _MOST_ELIMINATED = 2000, 100_000
# A state is an instant if it is left this many times as fast as the chain jumps on average.
_INSTANT = 1e4


@compiled
def _negate(
    first: np.ndarray, to: np.ndarray, rates: np.ndarray, extra: float, out: tuple[np.ndarray, ...]
) -> None:
    """Rows of extra I - Q, sorted and with a diagonal, from rates that may repeat or loop."""
    starts, columns, entries = out
    end = 0
    for i in range(len(first) - 1):
        begin, leaving = end, extra
        columns[end], entries[end] = i, 0.0
        end += 1
        for k in range(first[i], first[i + 1]):
            j = to[k]
            if j == i or rates[k] == 0.0:
                continue
            leaving += rates[k]
            place = begin
            while place < end and columns[place] < j:
                place += 1
            if place == end or columns[place] != j:
                for m in range(end, place, -1):
                    columns[m], entries[m] = columns[m - 1], entries[m - 1]
                columns[place], entries[place] = j, 0.0
                end += 1
            entries[place] -= rates[k]
        for place in range(begin, end):
            if columns[place] == i:
                entries[place] = leaving
        starts[i + 1] = end


class Chain:
    """The chain with transition `rates`. With a `discount` rate, values are discounted."""

    def __init__(self, rates: sparse.csr_array, discount: float = 0.0) -> None:
        self._rates, self.size, self.discount = rates, rates.shape[0], discount

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        rates = self._rates.tocsr()
        room = rates.nnz + self.size
        out = np.zeros(self.size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
        first, to = np.asarray(rates.indptr, np.int32), np.asarray(rates.indices, np.int32)
        _negate(first, to, np.asarray(rates.data, float), float(self.discount), out)
        used = out[0][-1]
        return sparse.csr_array((out[2][:used], out[1][:used], out[0]), shape=rates.shape)

    @cached_property
    def closed_classes(self) -> list[np.ndarray]:
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self._matrix, connection="strong")
        if count == 1:
            return [np.arange(self.size)]
        sources = np.repeat(labels, np.diff(self._matrix.indptr))
        closed = np.ones(count, bool)
        closed[sources[sources != labels[self._matrix.indices]]] = False
        states = np.flatnonzero(closed[labels])
        states = states[np.argsort(labels[states], kind="stable")]
        return np.split(states, np.flatnonzero(np.diff(labels[states])) + 1)

    @cached_property
    def _transient(self) -> np.ndarray:
        return np.delete(np.arange(self.size), np.concatenate(self.closed_classes))

    @cached_property
    def _large_classes(self) -> list[np.ndarray]:
        classes = self.closed_classes
        return classes if len(classes) == 1 else [c for c in classes if len(c) > _SMALL_CLASS]

    @cached_property
    def _small_classes(self) -> tuple[np.ndarray, AnchoredChains] | None:
        """There may be one for each length of a queue, so they are solved in one go."""
        small = [c for c in self.closed_classes if len(c) <= _SMALL_CLASS]
        if not small or len(self.closed_classes) == 1:
            return None
        states, sizes = np.concatenate(small), np.array(list(map(len, small)))
        labels = np.repeat(np.arange(len(small)), sizes)
        return states, AnchoredChains(
            self._matrix[states][:, states], labels, np.cumsum(sizes) - sizes
        )

    @cached_property
    def _is_stiff(self) -> bool:
        rates = self._rates
        return bool(rates.nnz and rates.data.max() > _INSTANT * rates.data.min())

    def _within(self, states: np.ndarray) -> sparse.csr_array:
        return self._matrix if len(states) == self.size else self._matrix[states][:, states]

    def values(
        self,
        costs: np.ndarray,
        tolerance: float,
        guess: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each state's gain and bias; under discounting, zero and its value."""
        gain, bias = (np.zeros(self.size), np.zeros(self.size))
        old_gain, old_bias = guess or (gain.copy(), bias.copy())
        if self.discount:
            return gain, LinearSystem(self._matrix).solve(costs, tolerance, old_bias)
        single = len(self.closed_classes) == 1
        if self._small_classes is not None:
            states, chains = self._small_classes
            gain[states], bias[states] = chains.values(costs[states])
        for closed in self._large_classes:
            states = np.arange(self.size) if single else closed
            pin = int(closed[0]) if single else 0
            equations = LinearSystem(self._within(states), pin)
            start = old_bias[states] - old_bias[closed[0]] + old_gain[closed[0]] / equations.weight
            x = equations.solve(costs[states], tolerance, start)
            gain[states], bias[states] = equations.weight * x[pin], x - x[pin]
        if not single and len(rest := self._transient):
            equations, leaving = LinearSystem(self._within(rest)), self._matrix[rest]
            flow = -(leaving @ gain)
            gain[rest] = equations.solve(flow, 1e-13 * np.abs(flow).max())
            bias[rest] = equations.solve(costs[rest] - gain[rest] - leaving @ bias, tolerance)
        return gain, bias

    def transient_times(self, start: np.ndarray) -> np.ndarray:
        """The mean time in each state before a closed class is entered."""
        times = np.zeros(self.size)
        if len(rest := self._transient):
            equations = LinearSystem(self._within(rest), transposed=True)
            times[rest] = equations.solve(start[rest], 1e-14)
        return times

    def occupancy(self, start: np.ndarray, directly: bool = False) -> np.ndarray:
        """The long-run (or discounted) share of time in each state, from the distribution given.

        `directly` asks for elimination where that is affordable, which keeps tiny shares exact.
        """
        shares, rates = self._shares(start, directly), self._rates
        if not self._is_stiff:
            return shares
        # A residual is measured against the fastest rate, so a huge one hides the others' errors.
        leaving = rates @ np.ones(self.size) - rates.diagonal() + self.discount
        fastest = leaving.max()
        while True:
            jumps = max(np.einsum("i,i", shares, leaving), self.discount)
            if not 0 < _INSTANT * jumps < fastest:
                return shares
            fastest = 10 * jumps
            shares = self._shares_when_slowed(np.maximum(leaving / fastest, 1.0), start, directly)

    def _shares_when_slowed(
        self, factors: np.ndarray, start: np.ndarray, directly: bool
    ) -> np.ndarray:
        """The shares, from a chain that makes the same jumps but stays `factors` times as long."""
        slowed = Chain(self._rates, self.discount)
        slowed._matrix.data /= np.repeat(factors, np.diff(slowed._matrix.indptr))
        found = slowed._shares(start, directly)
        shares = found / factors
        if not self.discount:
            # Each closed class keeps its chance of being entered.
            classes = slowed.closed_classes
            states = np.concatenate(classes)
            labels = np.repeat(np.arange(len(classes)), list(map(len, classes)))
            chances, sums = (np.bincount(labels, each[states]) for each in (found, shares))
            shares[states] *= (chances / np.where(sums > 0, sums, 1.0))[labels]
        return shares

    def _shares(self, start: np.ndarray, directly: bool) -> np.ndarray:
        if self.discount:
            equations = LinearSystem(self._matrix, transposed=True)
            return equations.solve(self.discount * start, 1e-14 * self.discount).clip(0)
        entering = start
        if len(self.closed_classes) > 1 and len(rest := self._transient):
            entering = start - self._matrix[rest].T @ self.transient_times(start)[rest]
        shares = np.zeros(self.size)
        if self._small_classes is not None:
            states, chains = self._small_classes
            weights = np.bincount(chains.labels, entering[states])
            shares[states] = weights[chains.labels] * chains.stationary.clip(0)
        for states in self._large_classes:
            weight = entering[states].sum() if len(self.closed_classes) > 1 else 1.0
            if weight > 0 and directly and len(states) <= _MOST_ELIMINATED:
                alone = np.zeros(len(states), int)
                chains = AnchoredChains(self._within(states), alone, alone[:1])
                shares[states] = weight * chains.stationary.clip(0)
            elif weight > 0:
                equations = LinearSystem(self._within(states), 0, transposed=True)
                b = np.zeros(len(states))
                b[0] = equations.weight
                x = equations.solve(b, 1e-12 * equations.weight)
                # A slow queue's imbalance is small however wrong its distribution is.
                shares[states] = weight * (equations.refined(b, x) if self._is_stiff else x).clip(0)
        return shares / shares.sum()

"""Sparse (semi-)Markov decision processes in post-decision form.

There are two kinds of node. In a *resting* state time passes, cost accrues at a rate, and events
lead on at given rates. At a *decision* no time passes, and each choice leads to another node for
a lump cost. Values need storing for the resting states alone, and a choice is one edge instead
of a row of probabilities.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.solvers.aggregates import Aggregates
from qgym.solvers.blocks import blocks, in_blocks, on_threads


@dataclass(frozen=True)
class MDP:
    """Nodes are numbered with the resting states first, then the decisions.

    `rates` has a row for each resting state and a column for each node. Decision d owns the
    choices `first_choice[d]` to `first_choice[d + 1] - 1`, which lead to lower-numbered nodes.
    `aggregates` groups neighbouring resting states, where it is known which those are.
    """

    rates: sparse.csr_array
    cost_rates: np.ndarray
    first_choice: np.ndarray
    targets: np.ndarray
    lump_costs: np.ndarray
    start: int = 0
    aggregates: Aggregates | None = None

    @property
    def resting(self) -> int:
        return self.rates.shape[0]

    @property
    def decisions(self) -> int:
        return len(self.first_choice) - 1

    def leaving(self) -> np.ndarray:
        """The rate of all events in each resting state."""
        return np.asarray(self.rates @ np.ones(self.rates.shape[1]))

    @cached_property
    def has_lump_costs(self) -> bool:
        return bool(self.lump_costs.any())

    @cached_property
    def layers(self) -> list[list[tuple[int, int]]]:
        """The decisions in order, as lists of blocks that do not lead to each other."""
        found: list[list[tuple[int, int]]] = []
        if len(blocks(self.decisions)) > 1 and self.targets.max() < self.resting:
            return [blocks(self.decisions)]
        start = 0
        if len(blocks(self.decisions)) > 1:
            furthest = np.maximum.accumulate(self.targets)[self.first_choice[1:] - 1]
            while True:
                end = int(np.searchsorted(furthest, np.int32(self.resting + start)))
                if len(own := blocks(end - start)) == 1:
                    break
                found.append([(start + low, start + high) for low, high in own])
                start = end
        return [*found, [(start, self.decisions)]]

    def by_layers(self, kernel: Any, *arguments: Any) -> list[Any]:
        """`kernel(start, end, *arguments)` for blocks of decisions, after those they lead to."""
        answers = []
        for layer in self.layers:
            answers += on_threads(lambda block: kernel(*block, *arguments), layer)
        return answers

    @classmethod
    def from_arrays(cls, transitions: ArrayLike, costs: ArrayLike, times: ArrayLike = 1.0) -> Self:
        """The textbook form: `transitions[s, a, t]`, `costs[s, a]` and mean `times[s, a]`.

        State s becomes decision s, and its action a becomes choice `s * actions + a`.
        """
        transitions, costs = np.asarray(transitions, float), np.asarray(costs, float)
        states, actions = costs.shape
        times = np.broadcast_to(np.asarray(times, float), costs.shape).ravel()
        if transitions.shape != (states, actions, states):
            raise ValueError(f"transitions must have the shape {(states, actions, states)}")
        if not ((transitions >= 0).all() and np.allclose(transitions.sum(axis=2), 1)):
            raise ValueError("each state and action needs probabilities that sum to 1")
        if not (np.isfinite(costs).all() and np.isfinite(times).all() and (times > 0).all()):
            raise ValueError("costs must be finite, and times finite and positive")
        pairs = states * actions
        onward = sparse.csr_array(transitions.reshape(pairs, states) / times[:, None])
        rates = sparse.hstack([sparse.csr_array((pairs, pairs)), onward], format="csr")
        first = np.arange(0, pairs + 1, actions, dtype=np.int32)
        targets = np.arange(pairs, dtype=np.int32)
        return cls(rates, costs.ravel() / times, first, targets, np.zeros(pairs), pairs)

    def ends(
        self, choices: np.ndarray, lumps: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each node comes to rest under these choices, and what it pays on the way.

        `lumps` takes the place of the lump costs.
        """
        ends = np.arange(self.rates.shape[1], dtype=np.int32)
        paid = np.zeros(len(ends))
        lumps = self.lump_costs if lumps is None else np.ascontiguousarray(lumps, float)
        self.by_layers(_follow, choices, self.targets, lumps, ends, paid)
        return ends, paid

    def follow(self, choices: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The rates among resting states, and their cost rates, under these choices."""
        (ends, paid), rates = self.ends(choices), self.rates
        to = np.empty(rates.nnz, np.int32)
        in_blocks(lambda a, b: ends.take(rates.indices[a:b], out=to[a:b], mode="clip"), len(to))
        among = sparse.csr_array((rates.data, to, rates.indptr), (self.resting, self.resting))
        return among, self.cost_rates + rates @ paid if self.has_lump_costs else self.cost_rates

    def spread(self, chances: np.ndarray, lumps: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """With a probability for each choice: where each node comes to rest, and the sum of the
        rows of `lumps` (one for each choice) that it expects on the way."""
        count, nodes = self.resting, self.rates.shape[1]
        rows = np.concatenate([np.zeros(count, np.int32), self.first_choice])
        taken = sparse.csr_array((chances, np.arange(len(chances)), rows), (nodes, len(chances)))
        hop = sparse.csr_array((chances, self.targets, rows), (nodes, nodes), copy=True)
        hop.eliminate_zeros()
        paid = direct = taken @ lumps
        hop = hop + sparse.diags_array((np.arange(nodes) < count).astype(float), format="csr")
        landing = hop
        while landing.indices.max() >= count:
            landing, paid = hop @ landing, direct + hop @ paid
        return landing[:, :count], paid


@compiled
def _follow(
    start: int, end: int, choices: Any, targets: Any, lumps: Any, ends: Any, paid: Any
) -> None:
    resting = len(ends) - len(choices)
    for d in range(start, end):
        target = targets[choices[d]]
        ends[resting + d] = ends[target]
        # Zeros that are never written take no memory.
        total = lumps[choices[d]] + paid[target]
        if total != 0.0:
            paid[resting + d] = total

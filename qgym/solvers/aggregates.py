"""Ever coarser grids on the states of an MDP, for multigrid.

An *aggregate* is a set of states that count as one on the next level. Its states have the same
variables once the longest of these are halved. Short variables, such as a phase, stay apart until
the queues are as short as they are.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from qgym.engine.index import RowIndex
from qgym.solvers.blocks import pieces, unsigned

# A level of this size is solved by elimination.
COARSEST = 500
_MOST_HALVED = 3
# A W-cycle visits each level twice as often as the last, so it must shrink by more than that.
_LEAST_SHRINKING = 3.5


class Coarsening(NamedTuple):
    """Each state's aggregate. Aggregate a has `members[starts[a] : starts[a + 1]]`."""

    labels: np.ndarray
    starts: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> Self:
        rows = np.arange(len(labels) + 1, dtype=np.int32)
        belongs = sparse.csr_array((np.ones(len(labels), bool), labels, rows)).tocsc()
        return cls(*map(unsigned, (labels, belongs.indptr, belongs.indices)))

    @property
    def size(self) -> int:
        return len(self.starts) - 1


class Aggregates:
    """The coarsenings, finest first. They are worked out on first use, and serve every policy."""

    def __init__(self, labels: Callable[[], list[np.ndarray]], whole: Self | None = None) -> None:
        self._find, self._whole, self._failed = labels, whole, False

    @classmethod
    def of(cls, states: np.ndarray) -> Self:
        return cls(lambda: _labels(states))

    def among(self, kept: np.ndarray) -> Self:
        """The same aggregates, with only the states marked in `kept`."""
        return type(self)(lambda: _kept_labels(self._labels, kept), self)

    @cached_property
    def _labels(self) -> list[np.ndarray]:
        return self._find()

    @cached_property
    def coarsenings(self) -> list[Coarsening]:
        return list(map(Coarsening.of, self._labels))

    @property
    def failed(self) -> bool:
        """Whether multigrid has failed on these states, so that it is not worth another try."""
        return self._failed if self._whole is None else self._whole.failed

    def fail(self) -> None:
        self._failed = True
        if self._whole is not None:
            self._whole.fail()


def _labels(states: np.ndarray) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    while len(states) > COARSEST:
        labels, coarser = _halved(states)
        while len(coarser) * _LEAST_SHRINKING > len(states):
            further, coarser = _halved(coarser)
            labels = further[labels]
        found.append(labels)
        states = coarser
    return found


def _halved(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's aggregate, and the aggregates' variables."""
    low = np.array([column.min() for column in states.T], np.int32)
    lengths = np.array([column.max() for column in states.T], np.int64) - low
    longest = np.argsort(-lengths, kind="stable")[:_MOST_HALVED]
    shifts = np.zeros(len(low), np.int32)
    shifts[longest] = 3 * lengths[longest] > lengths.max()
    index, labels = RowIndex(len(low)), np.empty(len(states), np.int32)
    for piece in pieces(len(states), 1 << 15):
        labels[piece] = index.add((states[piece] - low).view(np.uint32) >> shifts.view(np.uint32))
    return labels, index.rows


def _kept_labels(levels: list[np.ndarray], kept: np.ndarray) -> list[np.ndarray]:
    found = []
    for labels in levels:
        if len(own := labels[kept]) <= COARSEST:
            break
        kept = np.zeros(labels.max() + 1, bool)
        kept[own] = True
        found.append((np.cumsum(kept, dtype=np.int32) - 1)[own])
    return found

"""Every transition seen so far, counted by its observation and action."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qgym.agents.learned import Arrays
from qgym.engine.index import RowIndex

# A continuous variable's cells are this wide near zero, in its standard deviations. They widen
# in proportion beyond one deviation.
_CELL = 0.2
_MASK_BITS = 30


class Steps(NamedTuple):
    """What the environment's `step` showed."""

    obs: np.ndarray
    masks: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    spans: np.ndarray
    times: np.ndarray
    next_obs: np.ndarray
    next_masks: np.ndarray


class Experience:
    """A state is an observation with its mask. Continuous observations share a state by cells.

    `widths` has each variable's cell width near zero, or 0 if it takes whole numbers.
    Row `state * actions + action` of `moves` counts the states that followed, and that of `sums`
    holds the number of tries, and their total cost and span. That of `outcomes` holds the sums of
    the time taken, of the next observation's entries, and of the squares of those. That of
    `starts` holds the sum of the observations themselves.
    """

    def __init__(self, variables: int, actions: int) -> None:
        self.widths, self.actions = np.zeros(variables), actions
        self.forget()

    def forget(self) -> None:
        self._index = RowIndex(len(self.widths) + -(-self.actions // _MASK_BITS))
        # For each state: how often it was seen, and the sum of those observations.
        self._seen = np.zeros((0, 1 + len(self.widths)))
        self.sums, self.outcomes = np.zeros((0, 3)), np.zeros((0, 2 + 2 * len(self.widths)))
        self.starts = np.zeros((0, len(self.widths)))
        self.moves = sparse.csr_array((0, 0), dtype=np.float32)

    @property
    def obs(self) -> np.ndarray:
        """Each state's mean observation."""
        return self._seen[:, 1:] / self._seen[:, :1]

    @property
    def visits(self) -> np.ndarray:
        return self._seen[:, 0]

    @property
    def masks(self) -> np.ndarray:
        words, bits = np.divmod(np.arange(self.actions), _MASK_BITS)
        return (self._index.rows[:, len(self.widths) + words] >> bits & 1).astype(bool)

    def rounding(self) -> np.ndarray:
        """For each state and action, how far its starts and ends lie from their cells' means."""
        cells, tries = np.flatnonzero(self.widths), self.sums[:, :1]
        means = self.obs[:, cells]
        start = self.starts[:, cells] - tries * means.repeat(self.actions, axis=0)
        end = self.outcomes[:, 1 + cells] - self.moves @ means
        return np.hstack([start, end]) / np.maximum(tries, 1) / np.tile(self.widths[cells], 2)

    def add(self, steps: Steps) -> None:
        if not self._index.count:
            whole = (steps.obs == steps.obs.round()).all(axis=0)
            self.widths = np.where(whole, 0.0, _CELL * np.maximum(steps.obs.std(axis=0), 1e-9))
        start = self._states(steps.obs, steps.masks)
        end = self._states(steps.next_obs, steps.next_masks)
        rows, count = start * self.actions + steps.actions, self._index.count
        shape = count * self.actions, count
        ones = np.ones(len(rows), np.float32)
        self.sums = _added(self.sums, shape[0], rows, [ones, steps.costs, steps.spans])
        shown = [steps.times, *steps.next_obs.T]
        self.outcomes = _added(self.outcomes, shape[0], rows, shown + [x * x for x in shown])
        self.starts = _added(self.starts, shape[0], rows, list(steps.obs.T))
        self.moves.resize(shape)
        self.moves += sparse.csr_array((ones, (rows, end)), shape)

    def _states(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        scaled = obs / np.where(self.widths > 0, self.widths, 1.0)
        cells = np.arcsinh(scaled * _CELL) / _CELL
        # Rounding up gives zero, an empty queue, a cell of its own.
        keys = np.ceil(np.where(self.widths > 0, cells, obs)).clip(-(2**30), 2**30)
        parts = np.split(masks, range(_MASK_BITS, self.actions, _MASK_BITS), axis=1)
        words = [part @ 2 ** np.arange(part.shape[1]) for part in parts]
        states = self._index.add(np.column_stack([keys, *words]))
        self._seen = _added(self._seen, self._index.count, states, [np.ones(len(obs)), *obs.T])
        return states

    def state(self) -> Arrays:
        moves = self.moves
        own = {"widths": self.widths, "keys": self._index.rows, "seen": self._seen}
        counted = {"counts": moves.data, "ends": moves.indices, "pointers": moves.indptr}
        return {
            **own,
            "sums": self.sums,
            "outcomes": self.outcomes,
            "starts": self.starts,
            **counted,
        }

    def restore(self, state: Arrays) -> None:
        self.forget()
        self.widths, self._seen = state["widths"], state["seen"]
        self.sums, self.outcomes, self.starts = state["sums"], state["outcomes"], state["starts"]
        self._index.add(state["keys"])
        shape = len(self.sums), self._index.count
        self.moves = sparse.csr_array((state["counts"], state["ends"], state["pointers"]), shape)
        self.moves.check_format()


def _added(table: np.ndarray, length: int, rows: np.ndarray, columns: list) -> np.ndarray:
    """`table`, made `length` long, with the entries of `columns` added to their rows."""
    sums = np.column_stack([np.bincount(rows, column, length) for column in columns])
    sums[: len(table)] += table
    return sums

"""Batches whose episodes do not simply start empty: in steady state, or with drawn parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qgym.engine.batch import RESTART, SKIP, Batch
from qgym.engine.system import System
from qgym.envs.draws import Draws
from qgym.envs.steady import Choice, steady_sample, steady_state

# Sets the numbers that pick a start apart from those of the episode, and of any replication.
_BRANCH = 2**31


class _Drawing(Batch):
    """Each copy has a generator of its own for its starts, so no copy depends on another."""

    def __init__(self, system: System, count: int) -> None:
        super().__init__(system, count)
        self.generators: dict[int, np.random.Generator] = {}

    def seed(self, row: int, seed: int | None, *branch: int) -> None:
        super().seed(row, seed, *branch)
        sequence = np.random.SeedSequence(seed, spawn_key=(*branch, _BRANCH))
        self.generators[row] = np.random.default_rng(sequence)


class SteadyBatch(_Drawing):
    """A restart picks one of the states that a long run met."""

    def __init__(self, system: System, count: int, choice: Choice) -> None:
        super().__init__(system, count)
        self._choice = choice
        self._starts: np.ndarray | None = None

    def advance(self, actions: np.ndarray) -> None:
        if actions.min() <= RESTART and (rows := actions == RESTART).any():
            if self._starts is None:
                self._starts = steady_sample(self.system, self._choice).states
            count = len(self._starts)
            picks = [self.generators[row].integers(count) for row in np.flatnonzero(rows).tolist()]
            actions = self.placed(rows, self._starts[picks], actions)
        super().advance(actions)


class DrawnBatch(_Drawing):
    """A restart draws the copy's parameters. So each copy is a batch of its own, and steps alone.

    `drawn` and `reference_costs` have an entry for each copy.
    """

    def __init__(
        self, draws: Draws, count: int, choice: Choice | None, reference: Callable[[System], float]
    ) -> None:
        super().__init__(draws.system, count)
        self._draws, self._choice, self._reference = draws, choice, reference
        self._copies: dict[int, Batch] = {}
        self.drawn: dict[int, dict[str, Any]] = {}
        self.reference_costs = np.zeros(count)

    def restart(self, rows: np.ndarray | None = None, state: Any = None) -> None:
        for row in range(len(self.obs)) if rows is None else np.flatnonzero(rows).tolist():
            self._begin(row, state)

    def advance(self, actions: np.ndarray) -> None:
        for row, action in enumerate(actions.tolist()):
            if action == RESTART:
                self._begin(row, None)
            elif action != SKIP:
                self._copies[row].advance(actions[row : row + 1])

    def _begin(self, row: int, state: Any) -> None:
        generator = self.generators[row]
        system, drawn = self._draws.draw(generator)
        self.reference_costs[row], self.drawn[row] = self._reference(system), drawn
        copy = self._copies[row] = Batch(system, 1)
        self._share(row)
        if state is not None or self._choice is None:
            return copy.restart(state=state)
        start = steady_state(system, self._choice, int(generator.integers(2**63)))
        copy.advance(copy.placed(np.ones(1, bool), start[None], np.full(1, SKIP)))

    def _share(self, row: int) -> None:
        """Have a copy work in its row of this batch's arrays."""
        for name in ("rng", "obs", "masks", "outcome"):
            setattr(self._copies[row], name, getattr(self, name)[row : row + 1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for row in self._copies:
            self._share(row)

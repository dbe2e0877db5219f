"""Copies of a system that advance together, one decision at a time."""

from functools import cache
from typing import Any

import numpy as np

from qgym.base.budget import STATES, current_budget, note_use
from qgym.base.compiler import Constants, Kernel, bind, compiled
from qgym.base.fingerprint import is_built_in
from qgym.base.limits import MAX_ENVS
from qgym.base.streams import seed_streams
from qgym.engine.markov import broken
from qgym.engine.states import enlarged, enlarged_to, read_state
from qgym.engine.system import (
    BROKEN,
    COST,
    CROWDED,
    FULL,
    NO_ACTION,
    SPAN,
    TIME,
    WAITING,
    Dynamics,
    System,
)

# Two more things to ask of a copy, besides an action.
RESTART, SKIP = -2, -3
# Columns of `Batch.outcome` after SPAN, TIME and COST.
STATUS, MASKED = 3, 4
_PATIENCE = 1000


class Batch:
    """After `advance`, `obs`, `masks` and `outcome` describe each copy; they are reused.

    A masked action counts as the first allowed one, and sets MASKED. A STATUS of ENDED, or of
    WAITING (millions of events brought no decision), calls for a RESTART. With `metered`, each
    copy has its own row of `totals`.
    """

    def __init__(
        self, system: System, count: int, smooth: bool = False, metered: bool = False
    ) -> None:
        if not 1 <= count <= MAX_ENVS:
            raise ValueError(f"the number of environments must be 1 to {MAX_ENVS:,}, got {count}")
        self.system, self._smooth = system, smooth
        # The extra last row is the state that a RESTART begins from.
        self._states = np.tile(system.initial_state(None, smooth), (count + 1, 1))
        self.rng = np.tile(seed_streams(0), (count, 1, 1))
        # Copies whose metrics nobody reads share one row, which then stays in the cache.
        self.totals = np.zeros((count if metered else 1, system.totals_size))
        self.obs = np.zeros((count, len(system.observed)))
        self.masks = np.zeros((count, len(system.actions)), bool)
        self.outcome = np.zeros((count, MASKED + 1))
        self._kernel: Kernel | None = None

    def seed(self, row: int, seed: int | None, *branch: int) -> None:
        """Restart one copy's random streams. Every copy needs this before it first advances."""
        self.rng[row] = seed_streams(seed, *branch)

    def restart(self, rows: np.ndarray | None = None, state: Any = None) -> None:
        """Begin anew in all copies or the marked ones: from empty, or from a user's state."""
        rows = np.ones(len(self.obs), bool) if rows is None else rows
        if state is None:
            return self.advance(np.where(rows, RESTART, SKIP))
        note_use(STATES)
        start = self.system.initial_state(read_state(self.system, state), self._smooth)[None]
        self.advance(self.placed(rows, start, np.full(len(rows), SKIP)))

    def placed(self, rows: np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Put the marked copies in these states. Returns `actions`, changed to start them off."""
        states = enlarged_to(self.system, states, self._states.shape[1])
        self._states = enlarged_to(self.system, self._states, states.shape[1])
        self._states[:-1][rows] = states
        return np.where(rows, NO_ACTION, actions)

    def get_states(self, rows: np.ndarray) -> np.ndarray:
        return self._states[rows]

    def set_states(self, rows: np.ndarray, states: np.ndarray) -> None:
        """Put the copies with these ascending indices in states at which a decision is due."""
        marked = np.isin(np.arange(len(self.obs)), rows)
        self.advance(self.placed(marked, states, np.full(len(marked), SKIP)))

    def advance(self, actions: np.ndarray) -> None:
        """Apply one checked 64-bit action, RESTART or SKIP to each copy."""
        if (budget := current_budget()) is not None:
            budget.charge(int(np.count_nonzero(actions >= 0)))
        arguments = (
            self._states,
            actions,
            self.system.step_constants,
            self.rng,
            self.totals,
            self.obs,
            self.masks,
            self.outcome,
        )
        if self._kernel is None:
            self._kernel = bind(advancing(self.system.dynamics), *arguments)
        trouble = self._kernel(*arguments)
        if trouble == WAITING:
            trouble = self._past_waiting(actions, arguments[2:])
        if trouble:
            self.mend(trouble)

    def mend(self, trouble: int) -> None:
        """Raise, or make room, as the worst status of the last advance asks."""
        if trouble == BROKEN:
            raise broken(self.system, self._states[(self.outcome[:, STATUS] == BROKEN).argmax()])
        if trouble in (CROWDED, FULL):
            self._states = enlarged(self.system, self._states)
        if trouble == FULL:
            self._resume(self.outcome[:, STATUS] == FULL)

    def _past_waiting(self, actions: np.ndarray, arguments: tuple[Any, ...]) -> int:
        """The kernel stops at a restart that meets no decision. Returns the worst other trouble.

        In a user's own dynamics that is a slip. In built-in ones decisions are only rare, so the
        later copies go on, and the episode is truncated.
        """
        kind = type(self.system)
        deciding = "fire" if hasattr(kind, "fire") else "dynamics"
        if not is_built_in(next(base for base in kind.__mro__ if deciding in vars(base))):
            raise ValueError(
                f"{kind.__name__} reaches no decision in millions of events from its "
                "start; `fire` must return True when one is due"
            )
        assert self._kernel is not None
        left, status, trouble = actions.copy(), self.outcome[:, STATUS], WAITING
        while trouble == WAITING:
            left[: ((left == RESTART) & (status == WAITING)).argmax() + 1] = SKIP
            trouble = self._kernel(self._states, left, *arguments)
        troubled = (actions != SKIP) & np.isin(status, (CROWDED, BROKEN, FULL))
        return int(status[troubled].max(initial=0))

    def _resume(self, rows: np.ndarray) -> None:
        """Finish the steps that ran out of room."""
        begun = self.outcome[rows]
        self.advance(np.where(rows, NO_ACTION, SKIP))
        begun[:, STATUS] = 0
        self.outcome[rows] += begun

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kernel": None}


@cache
def advancing(dynamics: Dynamics) -> Kernel:
    step, allowed, constants_of = dynamics.step, dynamics.allowed, dynamics.constants_of

    @compiled
    def advance(
        states: np.ndarray,
        actions: np.ndarray,
        p: Constants,
        rng: np.ndarray,
        totals: np.ndarray,
        obs: np.ndarray,
        masks: np.ndarray,
        outcome: np.ndarray,
    ) -> int:
        trouble, size = 0, obs.shape[1]
        for row in range(len(actions)):
            state, action = states[row], actions[row]
            if action == SKIP:
                continue
            masked = action >= 0 and not masks[row, action]
            if masked:
                action = NO_ACTION
                for other in range(masks.shape[1] - 1, -1, -1):
                    action = other if masks[row, other] else action
            elif action == RESTART:
                for i in range(len(state)):
                    state[i] = states[len(actions), i]
                action = NO_ACTION
            # The step adds to zeros, so that its own amounts keep their precision.
            sums = totals[min(row, len(totals) - 1)]
            before = sums[SPAN], sums[TIME], sums[COST]
            sums[SPAN] = sums[TIME] = sums[COST] = 0.0
            status = WAITING
            for _ in range(_PATIENCE):
                status = step(state, action, p, rng[row], sums)
                action = NO_ACTION
                if status != WAITING:
                    break
            for i in range(STATUS):
                outcome[row, i] = sums[i]
                sums[i] += before[i]
            outcome[row, STATUS], outcome[row, MASKED] = status, masked
            for i in range(size):
                obs[row, i] = state[i]
            for other in range(masks.shape[1]):
                masks[row, other] = allowed(state[:size], other, constants_of(p))
            if status in (CROWDED, BROKEN, FULL):
                trouble = max(trouble, status)
            elif status == WAITING and actions[row] == RESTART:
                return WAITING
        return trouble

    return advance

"""What the functions of a Markov declaration reveal: its counters and its slowest phase change."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from qgym.base.compiler import Constants
from qgym.base.numba_random import isolate_all_generators
from qgym.engine.declaration import Declaration
from qgym.engine.system import Variable, is_unbounded

_WALK_LENGTH = 64
# How far from its start a variable is set, to see whether anything depends on it.
_OFFSETS = (1, 2, 1001, 1_000_000)

# A rate, the cost, the change in each variable, and whether a decision follows.
Transition = tuple[float, float, tuple[int, ...], bool]


class Structure:
    """Calls the declaration's functions from Python, on states along a random walk."""

    def __init__(
        self,
        functions: Declaration,
        variables: Sequence[Variable],
        constants: Constants,
        *,
        event_count: int,
        action_count: int,
        tally_count: int,
    ) -> None:
        self._functions, self._constants, self._variables = functions, constants, variables
        self._counts = event_count, action_count, tally_count
        self._start = np.array([variable.start for variable in variables], np.int64)
        self._unbounded = np.array(list(map(is_unbounded, variables)))

    def _get_transitions(self, state: np.ndarray, deciding: bool) -> dict[Any, Transition]:
        """Each allowed action, or each possible event. The key None holds the cost rate."""
        with isolate_all_generators(0) if self._functions.generators else nullcontext():
            return self._call_functions(state, deciding)

    def _call_functions(self, state: np.ndarray, deciding: bool) -> dict[Any, Transition]:
        functions, p = self._functions, self._constants
        event_count, action_count, tally_count = self._counts
        transitions: dict[Any, Transition] = {}
        if deciding:
            rates = np.array([functions.allowed(state, a, p) for a in range(action_count)], float)
        else:
            rates, tally = np.zeros(event_count), np.zeros(tally_count)
            functions.rates(state, p, rates)
            functions.accrue(state, p, 1.0, tally)
            transitions[None] = 0.0, tally[0], (), False
        for label in np.flatnonzero(rates).tolist():
            after, tally = state.copy(), np.zeros(tally_count)
            due = (functions.act if deciding else functions.fire)(after, label, p, tally)
            transitions[label] = rates[label], tally[0], tuple(after - state), bool(due)
        return transitions

    def _walk(self, length: int) -> list[tuple[np.ndarray, bool, list[Transition]]]:
        """The states of a walk that takes every possible transition with equal probability."""
        rng, state, deciding, visited = np.random.default_rng(0), self._start, False, []
        # A user's table may be meant only for the queue lengths that a sensible policy reaches.
        with suppress(IndexError):
            for _ in range(length):
                moves = [x for x in self._get_transitions(state, deciding).values() if x[0] > 0]
                if not moves:
                    break
                visited.append((state, deciding, moves))
                *_, change, deciding = moves[rng.integers(len(moves))]
                state = state + change
        return visited

    def find_counters(self) -> list[int]:
        """The unbounded variables that only move away from zero, and on which nothing depends."""
        visited = self._walk(_WALK_LENGTH) if self._unbounded.any() else []
        return [i for i in np.flatnonzero(self._unbounded).tolist() if self._is_counter(i, visited)]

    def _is_counter(self, index: int, visited: list[Any]) -> bool:
        changes = [move[2][index] for *_, moves in visited for move in moves]
        if not any(changes) or min(changes) < 0 < max(changes):
            return False
        direction = np.sign(sum(changes)) * (np.arange(len(self._start)) == index)
        try:
            return all(
                self._get_transitions(state + offset * direction, deciding)
                == self._get_transitions(state, deciding)
                for state, deciding, _ in visited
                for offset in _OFFSETS
            )
        except IndexError:
            return False

    def find_slowest_phase_rate(self) -> float:
        """The lowest rate of an event that changes bounded variables alone, or infinity."""
        if self._unbounded.all():
            return np.inf
        rates = [
            rate
            for _, deciding, moves in self._walk(_WALK_LENGTH)
            for rate, _, change, _ in moves
            if not deciding and any(change) and not np.compress(self._unbounded, change).any()
        ]
        return float(min(rates, default=np.inf))

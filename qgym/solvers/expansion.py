"""The edges that leave the nodes of a Markov declaration, listed a piece at a time."""

import copy
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, numba_random_state
from qgym.base.limits import MAX_MARKOV_STATES, TooLargeError
from qgym.engine.declaration import MOST_PROBABILITY, Declaration
from qgym.engine.index import number_row
from qgym.engine.markov import MarkovSystem, checker_of

# States are kept in 32 bits.
LONGEST_CUT = 2**30
# So are the numbers of edges, with room for a diagonal entry in each state's row.
_MOST_EDGES = 2**31 - 1 - MAX_MARKOV_STATES
_EDGES_PER_CALL = 1 << 16
_MOST_ENTRIES_PER_STATE = 1 << 22
_NO_STRIDES = np.zeros(0, np.int64)


class _Limits(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    cut: np.ndarray
    actions: int
    most_rate: float


class Edges(NamedTuple):
    """The edges that leave some nodes: `counts` and `accruals` by node, and the rest by edge."""

    counts: np.ndarray
    accruals: np.ndarray
    lumps: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    crossed: np.ndarray
    lengths: np.ndarray


@cache
def _expanding(declaration: Declaration) -> Kernel:
    rates, fire, act, accrue, allowed, *_ = declaration

    @compiled
    def expand(
        index: Any, done: int, strides: Any, p: Constants, limits: _Limits, scratch: Any, out: Edges
    ) -> Any:
        """List the edges of the nodes from `done` on, and number the new nodes that they reach.

        A node's last column says whether it is a decision. Returns the nodes expanded, the edges
        listed (or -1 if the next node breaks a rule), and the nodes known.

        With `strides`, no node is numbered. A target is then its columns times the strides, plus
        the last stride.
        """
        nodes, slots, known = index
        s, key, now, tally = scratch
        width, edge, n = len(s), 0, 0
        while n < len(out.counts) and done + n < known:
            node, begin, total = nodes[done + n], edge, 0.0
            deciding = node[width]
            for i in range(len(tally)):
                out.accruals[n, i] = 0.0
            if not deciding:
                for i in range(width):
                    s[i] = node[i]
                rates(s, p, now)
                accrue(s, p, 1.0, out.accruals[n])
            for label in range(limits.actions if deciding else len(now)):
                weight = 1.0 if deciding else now[label]
                if not 0.0 <= weight < np.inf:
                    return n, -1, known
                for i in range(width):
                    s[i] = node[i]
                if weight == 0.0 or (deciding and not allowed(s, label, p)):
                    continue
                for i in range(len(tally)):
                    tally[i] = 0.0
                again = act(s, label, p, tally) if deciding else fire(s, label, p, tally)
                crossed, length = -1, 0
                for i in range(width):
                    if not limits.low[i] <= s[i] <= limits.high[i]:
                        return n, -1, known
                    if abs(s[i]) > limits.cut[i]:
                        crossed, length = i, min(abs(s[i]), LONGEST_CUT)
                    key[i] = max(min(s[i], limits.cut[i]), -limits.cut[i])
                key[width] = 1 if again else 0
                target = done + n
                if len(strides):
                    target = strides[width + 1]
                    for i in range(width + 1):
                        target += strides[i] * (key[i] if deciding or crossed < 0 else node[i])
                elif deciding or crossed < 0:
                    target = number_row(nodes, slots, known, key)
                    known += target == known
                for i in range(len(tally)):
                    out.lumps[edge, i] = tally[i]
                    out.accruals[n, i] += weight * tally[i]
                out.targets[edge], out.weights[edge], out.labels[edge] = target, weight, label
                out.crossed[edge], out.lengths[edge] = crossed, length
                edge, total = edge + 1, total + weight
            sound = edge > begin if deciding else total <= limits.most_rate
            if not (sound and out.accruals[n, 0] > -np.inf):
                return n, -1, known
            out.counts[n] = edge - begin
            n += 1
        return n, edge, known

    return expand


class Expander:
    """Lists edges within a cut, for up to `chunk` nodes in a call. Each thread needs its own."""

    def __init__(self, system: MarkovSystem, cut: Sequence[int], max_states: int) -> None:
        self.system, self.max_states = system, max_states
        self._name, variables = type(system).__name__, system.variables
        width, fan = len(variables), max(len(system.events), len(system.actions))
        self.width, self.tallies = width, 1 + len(system.measures)
        if fan * (width + self.tallies) > _MOST_ENTRIES_PER_STATE:
            raise TooLargeError(f"{self._name} has too many variables to solve")
        if max(abs(v.start) for v in variables) > LONGEST_CUT:
            raise TooLargeError(f"the solver takes variables up to {LONGEST_CUT:,}")
        low, high = np.array([(v.low, v.high) for v in variables], np.int64).T.copy()
        self._guarded = system.declaration.guarded
        most_rate = MOST_PROBABILITY if system.slotted and self._guarded else np.inf
        reach = np.minimum(np.array(cut, np.int64), LONGEST_CUT)
        self.limits = _Limits(low, high, reach, len(system.actions), most_rate)
        s, key = np.zeros(width, np.int64), np.zeros(width + 1, np.int32)
        self._scratch: Any = s, key, np.zeros(len(system.events)), np.zeros(self.tallies)
        self.chunk = max(_EDGES_PER_CALL // max(fan, fan * width // 16), 1)
        self.room = room = self.chunk * fan
        by_node = np.empty(self.chunk, np.int32), np.empty((self.chunk, self.tallies))
        by_edge = (np.empty(room, kind) for kind in (np.int32, float, np.int32, np.int16, np.int32))
        self._out = Edges(*by_node, np.empty((room, self.tallies)), *by_edge)
        self._expand = _expanding(system.declaration)

    def copy(self) -> "Expander":
        """One for another thread."""
        other = copy.copy(self)
        # The margins keep two threads from writing to one cache line.
        other._scratch = tuple(np.zeros(len(a) + 32, a.dtype)[16:-16] for a in self._scratch)
        other._out = Edges(*map(np.empty_like, self._out))
        return other

    def __call__(
        self, index: Any, done: int, strides: np.ndarray = _NO_STRIDES
    ) -> tuple[Edges, int]:
        """The edges, which the next call overwrites, and the number of nodes now known."""
        system, out = self.system, self._out
        generators = self._guarded and numba_random_state()
        count, edges, known = self._expand(
            index, done, strides, system.constants, self.limits, self._scratch, out
        )
        if edges < 0:
            *values, deciding = index[0][done + count]
            checker, s = checker_of(system), np.array(values, np.int64)
            checker.check_state(s, bool(deciding))
            raise checker.fault("act" if deciding else "fire", "the costs add up to nan", s)
        if self._guarded and numba_random_state() != generators:
            raise TooLargeError(
                f"{self._name} draws random numbers in its functions, so it can only be simulated; "
                "declare each outcome as an event to solve it"
            )
        by_edge = [column[:edges] for column in out[2:]]
        return Edges(out.counts[:count], out.accruals[:count], *by_edge), known

    def require_room(self, resting: int, nodes: int, edges: int = 0) -> None:
        # Wide states and long chains of decisions cost memory too.
        if resting > self.max_states or nodes * max(self.width, 16) > 128 * self.max_states:
            raise TooLargeError(
                f"{self._name} has more than {self.max_states:,} states here, the limit in "
                "solver.max_states"
            )
        if edges > _MOST_EDGES:
            raise TooLargeError(f"{self._name} has more than {_MOST_EDGES:,} transitions here")


@compiled
def _depths(first: np.ndarray, targets: np.ndarray, depths: np.ndarray, stack: np.ndarray) -> int:
    """Turn each decision's -1 in `depths` into the most decisions in a row from there.

    Returns a node on a cycle of decisions, or -1. Nodes on the current path hold -2.
    """
    for root in range(len(depths)):
        height, stack[0] = int(depths[root] == -1), root
        while height:
            node, deepest, waits = stack[height - 1], 0, False
            depths[node] = -2
            for k in range(first[node], first[node + 1]):
                depth = depths[targets[k]]
                if depth == -2:
                    return node
                if depth == -1:
                    stack[height], waits = targets[k], True
                    break
                deepest = max(deepest, depth)
            height += 1 if waits else -1
            depths[node] = -2 if waits else deepest + 1
    return -1


def gather(counts: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of `counts` edges taken in `order`: the new row starts and the old edge numbers."""
    first = np.concatenate([[0], np.cumsum(counts[order])]).astype(np.int32)
    old_first = (np.cumsum(counts) - counts).astype(np.int32)
    shifts = np.repeat(old_first[order] - first[:-1], counts[order])
    return first, np.arange(first[-1], dtype=np.int32) + shifts


def decision_depths(
    system: MarkovSystem, first: np.ndarray, targets: np.ndarray, deciding: np.ndarray, states: Any
) -> np.ndarray:
    """For each node, the most decisions in a row from there. `states(node)` has its variables."""
    if not deciding[targets[np.repeat(deciding, np.diff(first))]].any():
        return deciding.astype(np.int32)
    depths = -deciding.astype(np.int32)
    if (node := _depths(first, targets, depths, np.empty(len(depths), np.int32))) >= 0:
        what = "decisions follow each other in a cycle in which no time passes"
        raise checker_of(system).fault("act", what, states(node))
    return depths

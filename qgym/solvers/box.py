"""The MDP of a declaration whose states fill much of the box that their ranges span.

A node's *code* is its place in the box, in lexicographic order with the resting states first. A
bit for each code marks the nodes, and a node's number is the count of marks before its own. So
nothing is hashed or sorted. One pass finds the nodes. A second lists their edges again, straight
into arrays of the right length and the narrowest type. Both run on all cores.
"""

import math
import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.base.limits import require_memory
from qgym.solvers.aggregates import Aggregates
from qgym.solvers.blocks import on_threads, pieces, unsigned
from qgym.solvers.expansion import LONGEST_CUT, Edges, Expander, decision_depths, gather
from qgym.solvers.mdp import MDP
from qgym.solvers.state_space import Crossings, StateSpace

_MANY_NODES = 100_000
# Codes for each known node: at the most, and in a box that counts as full.
_MOST_CODES, _FULL = 4096, 10
# Each layer of the search costs some calls from Python, and waking a thread costs more.
_NARROWEST_LAYER, _SHORTEST_PIECE = 256, 2048
_TYPES = np.int8, np.int16, np.float32, np.float64
_NO_SLOTS = np.zeros(1, np.int32)
# What solving takes beside the tallies: for each resting state, event, decision and choice.
_BYTES = 90, 24, 30, 14


@compiled
def _decode(codes: np.ndarray, low: np.ndarray, strides: np.ndarray, rows: np.ndarray) -> None:
    width = len(low)
    for n in range(len(codes)):
        rows[n, width] = codes[n] >= strides[width]
        left = np.uint32(codes[n] - rows[n, width] * strides[width])
        for i in range(width):
            digit = np.uint32(left // np.uint32(strides[i]))
            rows[n, i], left = low[i] + digit, np.uint32(left - digit * strides[i])


@compiled
def _keep_new(codes: np.ndarray, marks: np.ndarray, marking: bool) -> int:
    """Move the codes that have no mark to the front, and count them."""
    new = 0
    for code in codes:
        word, bit = np.uint64(code >> 6), np.uint64(1) << np.uint64(code & 63)
        codes[np.uint64(new)] = code
        new += (marks[word] & bit) == 0
        if marking:
            marks[word] |= bit
    return new


@compiled
def _number(codes: np.ndarray, marks: np.ndarray, before: np.ndarray, out: np.ndarray) -> None:
    """`before` counts the marks in earlier words. The inner loop compiles to a popcount."""
    one = np.uint64(1)
    for n in range(len(codes)):
        word = np.uint64(codes[n] >> 6)
        bits, count = marks[word] & ((one << np.uint64(codes[n] & 63)) - one), 0
        while bits:
            bits, count = bits & (bits - one), count + 1
        out[n] = before[word] + count


@compiled
def _narrowest(values: np.ndarray) -> int:
    """The first of `_TYPES` that holds the values exactly, and their absolute values."""
    largest, whole, single = 0.0, True, True
    for value in values:
        if value:
            largest = max(largest, abs(value))
            whole &= value == np.floor(value)
            single &= value == np.float32(value)
    return int(largest > 127) if whole and largest < 2**15 else 3 - single


def _signed(largest: int) -> Any:
    return np.min_scalar_type(-1 - int(largest))


class _Found(NamedTuple):
    """What the first pass keeps of a piece: its edges, and what the arrays' types must hold."""

    counts: np.ndarray
    new: np.ndarray
    accruals: int
    lumps: int
    longest: int


class Box:
    def __init__(self, expander: Expander) -> None:
        self._expander, self._system, limits = expander, expander.system, expander.limits
        self._low, high = np.maximum(limits.low, -limits.cut), np.minimum(limits.high, limits.cut)
        self._lengths, self._largest = high - self._low + 1, max(high.max(), -self._low.min())
        # Thousands of variables would make a very long number.
        fits = np.log2(np.maximum(self._lengths, 1)).sum() < 29.99
        self._half = math.prod(self._lengths.tolist()) if fits else 0

    def suits(self, known: np.ndarray, waiting: int) -> bool:
        """Whether to take over a search that knows some nodes, and has yet to expand the last."""
        codes = 2 * self._half
        if waiting < _NARROWEST_LAYER or not _MANY_NODES <= codes <= _MOST_CODES * len(known):
            return False
        if len(known) >= _MANY_NODES:
            return True
        # A small model is not worth compiling for, but one that fills its box will not be small.
        return math.prod((np.ptp(known, axis=0) + 1).tolist()) <= _FULL * len(known)

    def explore(self, known: np.ndarray, listed: list[Edges]) -> StateSpace:
        """Go on from the `known` nodes, the first of which have their edges `listed`."""
        strides = np.append(self._half // np.cumprod(self._lengths), self._half)
        self._strides = np.append(strides, -(strides[:-1] * self._low).sum())
        self._own, self._marks = threading.local(), np.zeros(self._half // 32 + 1, np.uint64)
        codes = (known @ strides + self._strides[-1]).astype(np.int32)
        _keep_new(codes, self._marks, True)
        done = sum(len(piece.counts) for piece in listed)
        summaries = [self._summary(piece, codes[:0], piece.lumps) for piece in listed]
        found, counts, needs = self._search(codes, done, summaries)
        self._before = np.append(0, np.cumsum(np.bitwise_count(self._marks))).astype(np.int32)
        numbers = self._numbers(found)
        codes, first = np.empty_like(found), np.zeros(len(found) + 1, np.int64)
        codes[numbers], first[1:][numbers] = found, counts
        start, resting = int(numbers[0]), int(np.searchsorted(codes, np.int32(self._half)))
        del found, counts, numbers
        np.cumsum(first, out=first)
        self._require_room(resting, first, needs)
        space = self._allocate(resting, first, start, needs)
        del first
        return _by_depth(self._system, self._fill(space, codes))

    def _numbers(self, codes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty_like(codes) if out is None else out
        _number(codes, self._marks, self._before, out)
        return out

    def _edges(self, codes: np.ndarray) -> tuple[np.ndarray, Edges]:
        """These nodes' variables, and their edges with codes as targets."""
        if not hasattr(self._own, "expander"):
            self._own.expander = self._expander.copy()
        rows = np.empty((len(codes), len(self._low) + 1), np.int32)
        _decode(unsigned(codes), self._low, self._strides, rows)
        return rows[:, :-1], self._own.expander((rows, _NO_SLOTS, len(rows)), 0, self._strides)[0]

    @staticmethod
    def _summary(edges: Edges, new: np.ndarray, lumps: np.ndarray) -> _Found:
        types = _narrowest(edges.accruals.ravel()), _narrowest(lumps.ravel())
        return _Found(edges.counts.copy(), new, *types, int(edges.lengths.max(initial=0)))

    def _visit(self, codes: np.ndarray) -> _Found:
        edges = self._edges(codes)[1]
        new = edges.targets[: _keep_new(edges.targets, self._marks, False)].copy()
        return self._summary(edges, new, edges.lumps)

    def _search(self, codes: np.ndarray, done: int, found: list[_Found]) -> tuple[Any, Any, Any]:
        """All codes, layer by layer; their numbers of edges; and what the types must hold."""
        # Memory that is never written costs nothing, and long arrays go back to the system whole.
        room = min(2 * self._half, 8 * self._expander.max_states + len(codes))
        queue, counts = np.empty(room, np.int32), np.empty(room, np.int32)
        queue[: len(codes)], resting, needs = codes, np.count_nonzero(codes < self._half), [0, 0, 0]
        known, counted = len(codes), 0
        while True:
            for piece in found:
                new = piece.new[: _keep_new(piece.new, self._marks, True)]
                resting += np.count_nonzero(new < self._half)
                self._expander.require_room(int(resting), int(known) + len(new))
                queue[known : known + len(new)] = new
                counts[counted : counted + len(piece.counts)] = piece.counts
                known, counted = known + len(new), counted + len(piece.counts)
                needs = list(map(max, needs, piece[2:]))
            if done == known:
                return queue[:known], counts[:known], needs
            layer, done, chunk = queue[done:known], known, self._expander.chunk
            parts = max(math.ceil(len(layer) / chunk / 2) * 2 * (len(layer) > _SHORTEST_PIECE), 1)
            most = min(math.ceil(len(layer) / parts), chunk)
            found = on_threads(self._visit, [layer[piece] for piece in pieces(len(layer), most)])

    def _require_room(self, resting: int, first: np.ndarray, needs: list[int]) -> None:
        name, events = type(self._system).__name__, int(first[resting])
        counts = resting, events, len(first) - 1 - resting, int(first[-1]) - events
        self._expander.require_room(resting, len(first) - 1, int(first[-1]))
        tallies = resting * self._expander.tallies * np.dtype(_TYPES[needs[0]]).itemsize
        need = tallies + sum(count * size for count, size in zip(counts, _BYTES, strict=True))
        require_memory(need, f"solving {name} on {resting:,} states")

    def _allocate(self, resting: int, first: np.ndarray, start: int, needs: Any) -> StateSpace:
        system, nodes, events = self._system, len(first) - 1, int(first[resting])
        decisions, choices = nodes - resting, int(first[-1]) - events
        width, tallies, actions = len(self._low), self._expander.tallies, len(system.actions)
        rows = np.empty(events), np.empty(events, np.int32), first[: resting + 1].astype(np.int32)
        states = np.empty((nodes, width), _signed(max(2 * self._largest, 1000)))
        # Lump costs are often all zero, and zeros that are never written take no memory.
        mdp = MDP(
            sparse.csr_array(rows, (resting, nodes)),
            np.empty(resting),
            (first[resting:] - events).astype(np.int32),
            np.empty(choices, np.int32),
            np.zeros(choices),
            start,
            Aggregates.of(states[:resting]),
        )
        kinds = _signed(width), np.min_scalar_type(needs[2]), bool
        return StateSpace(
            mdp,
            states[:resting],
            states[resting:],
            np.empty(choices, _signed(actions)),
            np.empty((decisions, actions), _signed(actions)),
            np.empty((resting, tallies), _TYPES[needs[0]]),
            np.zeros((choices, tallies), _TYPES[needs[1]]),
            sparse.csc_array((1, 1)),
            np.full(width, LONGEST_CUT),
            Crossings(*(np.zeros(choices, kind) for kind in kinds)),
        )

    def _fill(self, space: StateSpace, codes: np.ndarray) -> StateSpace:
        mdp, chunk = space.mdp, self._expander.chunk
        rests, decides = codes[: mdp.resting], codes[mdp.resting :]

        def events(nodes: slice) -> tuple[np.ndarray, ...]:
            space.states[nodes], edges = self._edges(rests[nodes])
            own = slice(mdp.rates.indptr[nodes.start], mdp.rates.indptr[nodes.stop])
            mdp.rates.data[own] = edges.weights
            targets = self._numbers(edges.targets, mdp.rates.indices[own])
            space.accruals[nodes], mdp.cost_rates[nodes] = edges.accruals, edges.accruals[:, 0]
            stopped = np.flatnonzero(edges.crossed >= 0)
            # A blocked event leads back to its own state.
            return tuple(c[stopped] for c in (edges.weights, targets, edges.crossed, edges.lengths))

        def choices(nodes: slice) -> None:
            space.decision_states[nodes], edges = self._edges(decides[nodes])
            first = mdp.first_choice[nodes.start : nodes.stop + 1]
            own, places = slice(first[0], first[-1]), space.places[nodes]
            space.actions[own] = edges.labels
            self._numbers(edges.targets, mdp.targets[own])
            space.crossing.variables[own], space.crossing.lengths[own] = edges[-2:]
            _place(edges.counts, edges.labels, places)
            if edges.lumps.any():
                space.lumps[own] = edges.lumps
                if edges.lumps[:, 0].any():
                    mdp.lump_costs[own] = edges.lumps[:, 0]

        stopped = zip(*on_threads(events, pieces(mdp.resting, chunk)), strict=True)
        weights, sources, variables, lengths = map(np.concatenate, stopped)
        on_threads(choices, pieces(mdp.decisions, chunk))
        np.minimum.at(space.blocked_lengths, variables, lengths.astype(np.int64))
        cells = sources, variables.astype(np.int32)
        return replace(space, blocked=sparse.csc_array((weights, cells), space.states.shape))


@compiled
def _place(counts: np.ndarray, actions: np.ndarray, places: np.ndarray) -> None:
    first = 0
    for d in range(len(counts)):
        for action in range(places.shape[1]):
            places[d, action] = -1
        for place in range(counts[d]):
            places[d, actions[first + place]] = place
        first += counts[d]


def _by_depth(system: Any, space: StateSpace) -> StateSpace:
    """With each decision after those that it leads to."""
    mdp, resting = space.mdp, space.mdp.resting
    if mdp.targets.max(initial=0) < resting:
        return space
    first = np.append(np.zeros(resting, np.int64), mdp.first_choice)
    deciding = np.arange(len(first) - 1) >= resting
    depths = decision_depths(
        system, first, mdp.targets, deciding, lambda node: space.decision_states[node - resting]
    )
    order = np.argsort(depths[resting:], kind="stable")
    number = np.arange(len(depths), dtype=np.int32)
    number[resting + order] = number[resting:].copy()
    first, moved = gather(np.diff(mdp.first_choice), order)
    mdp.rates.indices[:] = number[mdp.rates.indices]
    targets, lump_costs = number[mdp.targets[moved]], mdp.lump_costs[moved]
    return replace(
        space,
        mdp=replace(mdp, first_choice=first, targets=targets, lump_costs=lump_costs),
        decision_states=space.decision_states[order],
        actions=space.actions[moved],
        places=space.places[order],
        lumps=space.lumps[moved],
        crossing=Crossings(*(column[moved] for column in space.crossing)),
    )

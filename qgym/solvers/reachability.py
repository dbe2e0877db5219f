"""The MDP of a Markov declaration: every state reachable from the start, within a cut.

An event that would cross the cut does not happen. An action that would cross it lands on it.
The result records both, and `truncation` moves the cut out until they do not matter.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.base.limits import require_memory
from qgym.engine.declaration import Declaration
from qgym.engine.index import RowIndex
from qgym.engine.markov import MarkovSystem
from qgym.engine.system import UNBOUNDED, is_unbounded
from qgym.solvers.aggregates import Aggregates
from qgym.solvers.box import Box
from qgym.solvers.expansion import LONGEST_CUT, Edges, Expander, decision_depths, gather
from qgym.solvers.mdp import MDP
from qgym.solvers.state_space import Crossings, StateSpace


def _search(expander: Expander, index: RowIndex) -> Iterator[Edges]:
    """Breadth first: fill `index` with the nodes, and yield their edges piece by piece."""
    index.add(np.array([[*(v.start for v in expander.system.variables), 0]]))
    done = resting = edges = 0
    while done < index.count:
        out, index.count = expander(index.reserve(expander.room), done)
        rests = index.rows[done : done + len(out.counts), -1] == 0
        yield Edges(
            out.counts.copy(),
            out.accruals[rests],
            out.lumps[np.repeat(~rests, out.counts)],
            *(column.copy() for column in out[3:]),
        )
        done, resting = done + len(rests), resting + int(rests.sum())
        edges += len(out.targets)
        expander.require_room(resting, index.count, edges)


def first_cut(system: MarkovSystem) -> tuple[int, ...]:
    """Each variable's greatest absolute value in the first space that is solved."""
    ends = [(v.low, v.high, v.start, v.cut * is_unbounded(v)) for v in system.variables]
    return tuple(int(max(abs(x) for x in each if abs(x) < UNBOUNDED)) for each in ends)


@cache
def _climbing(declaration: Declaration) -> Kernel:
    rates, fire, act, _, allowed, *_ = declaration

    @compiled
    def climb(rows: np.ndarray, p: Constants, actions: int, work: Any, wanted: int) -> bool:
        """Whether always taking the step to the largest state passes `wanted` ever larger ones."""
        s, trial, best = rows[0], rows[1], rows[2]
        now, tally = work
        deciding, record, records, since = False, -1, 0, 0
        while records <= wanted and since < 1000:
            if not deciding:
                rates(s, p, now)
            largest, follows = -1, False
            for label in range(actions if deciding else len(now)):
                if allowed(s, label, p) if deciding else now[label] > 0:
                    size = 0
                    for i in range(len(s)):
                        trial[i] = s[i]
                    again = (
                        act(trial, label, p, tally) if deciding else fire(trial, label, p, tally)
                    )
                    for i in range(len(s)):
                        size += abs(trial[i])
                    if size > largest:
                        largest, follows = size, again != 0
                        for i in range(len(s)):
                            best[i] = trial[i]
            if largest < 0:
                return False
            for i in range(len(s)):
                s[i] = best[i]
            deciding, since = follows, since + 1
            if not deciding and largest > record:
                record, records, since = largest, records + 1, 0
        return records > wanted

    return climb


def finite_extent(system: MarkovSystem, max_states: int) -> tuple[np.ndarray, int] | None:
    """Each variable's greatest absolute value and the nodes, if few enough can be reached."""
    index = RowIndex(len(system.variables) + 1)
    rows = np.tile(np.array([v.start for v in system.variables], np.int64), (3, 1))
    work = np.zeros(len(system.events)), np.zeros(1 + len(system.measures))
    climb = _climbing(system.declaration)
    try:
        # One path settles most infinite models in a fiftieth of the time.
        if climb(rows, system.constants, len(system.actions), work, max_states):
            return None
        for piece in _search(Expander(system, [LONGEST_CUT] * len(rows[0]), max_states), index):
            if (piece.crossed >= 0).any():
                return None
    # A table or a formula may be meant only for the queue lengths that matter.
    except (ValueError, IndexError):
        return None
    return np.abs(index.rows[:, :-1]).max(axis=0).astype(int), index.count


def explore(system: MarkovSystem, cut: Sequence[int], max_states: int) -> StateSpace:
    """Build the MDP in which no variable exceeds its entry of `cut` in absolute value."""
    expander, index = Expander(system, cut, max_states), RowIndex(len(system.variables) + 1)
    box, pieces, done, held = Box(expander), [], 0, 0
    name = type(system).__name__
    for piece in _search(expander, index):
        pieces.append(piece)
        done += len(piece.counts)
        if box.suits(index.rows, index.count - done):
            return box.explore(index.rows, pieces)
        held += sum(column.nbytes for column in piece)
        # The pieces are copied when they are joined, so this much is needed at the least.
        require_memory(2 * held + index.rows.nbytes, f"the part of {name} listed so far")
    columns = map(np.concatenate, zip(*pieces, strict=True))
    counts, accruals, lumps, targets, weights, labels, crossed, lengths = columns
    del pieces
    states, deciding = index.rows[:, :-1], index.rows[:, -1] == 1
    starts = np.append(0, np.cumsum(counts))
    depths = decision_depths(system, starts, targets, deciding, states.__getitem__)
    # Lexicographic order keeps neighbours close, which suits the cache and the incomplete LU.
    order = np.lexsort((*states.T[::-1], depths))
    number = np.empty(len(order), np.int32)
    number[order] = np.arange(len(order))
    resting, decisions = np.split(order, [len(accruals)])

    first, events = gather(counts, resting)
    entries = weights[events], number[targets[events]], first
    rates = sparse.csr_array(entries, shape=(len(resting), len(order)))
    accruals = accruals[(np.cumsum(~deciding) - 1)[resting]]
    stopped = events[crossed[events] >= 0]
    # A blocked event leads back to its own state.
    cells = number[targets[stopped]], crossed[stopped]
    blocked = sparse.csc_array((weights[stopped], cells), shape=(len(resting), states.shape[1]))
    blocked_lengths = np.full(states.shape[1], LONGEST_CUT)
    np.minimum.at(blocked_lengths, crossed[stopped], lengths[stopped])

    first, edges = gather(counts, decisions)
    places = np.full((len(decisions), len(system.actions)), -1, np.int32)
    owners = np.repeat(np.arange(len(decisions), dtype=np.int32), counts[decisions])
    places[owners, labels[edges]] = np.arange(len(edges), dtype=np.int32) - first[owners]
    lumps = lumps[(np.cumsum(np.repeat(deciding, counts)) - 1)[edges]]

    costs, lump_costs = accruals[:, 0].copy(), lumps[:, 0].copy()
    rests, start = states[resting], int(number[0])
    mdp = MDP(rates, costs, first, number[targets[edges]], lump_costs, start, Aggregates.of(rests))
    return StateSpace(
        mdp,
        rests,
        states[decisions],
        labels[edges],
        places,
        accruals,
        lumps,
        blocked,
        blocked_lengths,
        Crossings(crossed[edges].astype(np.int32), lengths[edges], np.zeros(len(edges), bool)),
    )

"""Searches on an MDP's graph, which ignore how likely each edge is."""

from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.solvers.mdp import MDP

_MOST_PRUNINGS = 20


def _edges(mdp: MDP) -> tuple[np.ndarray, ...]:
    arrays = mdp.rates.indptr, mdp.rates.indices, mdp.first_choice, mdp.targets
    return tuple(np.asarray(array, np.int32) for array in arrays)


def reached(mdp: MDP, taken: np.ndarray) -> np.ndarray:
    """Which nodes the start leads to, through the choices marked in `taken`."""
    seen, stack = np.zeros(mdp.rates.shape[1], bool), np.empty(mdp.rates.shape[1], np.int32)
    _reach(_edges(mdp), taken, mdp.start, seen, stack)
    return seen


def reached_in_chain(rates: sparse.csr_array, start: int) -> np.ndarray:
    """Which states of a Markov chain `start` leads to."""
    none = np.zeros(0, np.int32)
    return reached(MDP(rates, none, np.zeros(1, np.int32), none, none, start), np.zeros(0, bool))


@compiled
def _reach(edges: Any, taken: np.ndarray, start: int, seen: np.ndarray, stack: np.ndarray) -> None:
    first, to, first_choice, targets = edges
    resting, height = len(first) - 1, 1
    stack[0], seen[start] = start, True
    while height:
        height -= 1
        node = stack[height]
        rests = node < resting
        starts, ends, row = (first, to, node) if rests else (first_choice, targets, node - resting)
        for k in range(starts[row], starts[row + 1]):
            if (rests or taken[k]) and not seen[ends[k]]:
                stack[height], seen[ends[k]] = ends[k], True
                height += 1


def marked_ahead(mdp: MDP, taken: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """For each node, a marked choice that can be taken before time passes again, or -1."""
    ahead = np.full(mdp.rates.shape[1], -1, np.int32)
    _look_ahead(_edges(mdp), taken, marked, ahead)
    return ahead


@compiled
def _look_ahead(edges: Any, taken: np.ndarray, marked: np.ndarray, ahead: np.ndarray) -> None:
    first, _, first_choice, targets = edges
    resting = len(first) - 1
    for d in range(len(first_choice) - 1):
        for c in range(first_choice[d], first_choice[d + 1]):
            if taken[c]:
                found = c if marked[c] else ahead[targets[c]]
                ahead[resting + d] = max(ahead[resting + d], found)


def _spread_back(
    mdp: MDP, usable: np.ndarray, needed: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark each node once `needed` of its edges lead to marked ones, using the usable choices.

    Returns the marks, and for each newly marked decision the choice that completed it.
    """
    first, to, first_choice, targets = _edges(mdp)
    nodes, events = len(marked), len(to)
    sources = np.repeat(np.arange(nodes), np.append(np.diff(first), np.diff(first_choice)))
    kept = np.flatnonzero(np.append(np.ones(events, bool), usable))
    places = np.append(to, targets)[kept], kept
    into = sparse.csr_array((np.ones(len(kept), bool), places), (nodes, len(sources)))
    marked, through, queue = marked.copy(), np.full(nodes, -1), np.empty(nodes, np.int64)
    reverse = into.indptr.astype(np.int64), into.indices.astype(np.int64), sources
    _spread(reverse, needed.astype(np.int64), marked, through, queue)
    return marked, through[mdp.resting :] - events


@compiled
def _spread(
    reverse: Any, needed: np.ndarray, marked: np.ndarray, through: np.ndarray, queue: np.ndarray
) -> None:
    first, edges, sources = reverse
    done = waiting = 0
    for node in range(len(marked)):
        marked[node] |= needed[node] == 0
        if marked[node]:
            queue[waiting] = node
            waiting += 1
    while done < waiting:
        for k in range(first[queue[done]], first[queue[done] + 1]):
            node = sources[edges[k]]
            needed[node] -= 1
            if needed[node] == 0 and not marked[node]:
                marked[node], through[node], queue[waiting] = True, edges[k], node
                waiting += 1
        done += 1


def unavoidably_reaching(mdp: MDP, usable: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The nodes from which every policy of usable choices may come to a marked node."""
    ways = np.diff(np.append(0, np.cumsum(usable))[mdp.first_choice])
    return _spread_back(mdp, usable, np.append(np.ones(mdp.resting), ways), marked)[0]


def surely_reaching(mdp: MDP, marked: np.ndarray) -> np.ndarray:
    """Choices that lead to the marked nodes with probability 1; negative where there are none."""
    everything, lost = np.ones(len(mdp.targets), bool), np.zeros(len(marked), bool)
    for _ in range(_MOST_PRUNINGS):
        reaching, choices = _spread_back(mdp, everything, np.where(lost, 2**40, 1), marked)
        if (reaching | lost).all():
            return choices
        lost = unavoidably_reaching(mdp, everything, ~reaching) & ~marked
    return np.full(mdp.decisions, -1)

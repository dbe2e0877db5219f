"""A Markov system's MDP together with what its nodes mean, and the parts of it that get solved."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from qgym.solvers.aggregates import Aggregates
from qgym.solvers.blocks import blocks, on_threads
from qgym.solvers.graph import reached, unavoidably_reaching
from qgym.solvers.mdp import MDP


class Crossings(NamedTuple):
    """For each choice: the variable that it takes beyond the cut (or -1), and to what length.

    Where `avoided`, these describe another choice of its decision, which is closed.
    """

    variables: np.ndarray
    lengths: np.ndarray
    avoided: np.ndarray


@dataclass(frozen=True)
class StateSpace:
    """`states` are the variables at each resting state, and `decision_states` at each decision.

    `accruals` and `lumps` are the declaration's tallies: per unit time in each resting state, and
    for each choice. `actions` gives each choice's action. `places[d, action]` is the reverse: the
    choice's place among those of decision d, or -1 where the action is masked.

    In a large space, each array but those of `mdp` has the narrowest type that holds it exactly.

    `blocked` has a row for each resting state, with the rate of the events that would take each
    variable across the cut; those events do not happen. `blocked_lengths` is the least that each
    variable's cut would have to be to let one of them through. A choice in `crossing` with a
    variable of 0 or more would cross the cut, and lands on it instead.
    """

    mdp: MDP
    states: np.ndarray
    decision_states: np.ndarray
    actions: np.ndarray
    places: np.ndarray
    accruals: np.ndarray
    lumps: np.ndarray
    blocked: sparse.csc_array
    blocked_lengths: np.ndarray
    crossing: Crossings

    @property
    def owners(self) -> np.ndarray:
        """Each choice's decision."""
        return np.repeat(
            np.arange(self.mdp.decisions, dtype=np.int32), np.diff(self.mdp.first_choice)
        )

    @property
    def choices(self) -> np.ndarray:
        """The choice for each decision and action, or -1."""
        return self.choices_at(slice(None))

    def choices_at(self, decisions: Any) -> np.ndarray:
        places = self.places[decisions]
        return np.where(places < 0, -1, self.mdp.first_choice[:-1][decisions, None] + places)

    @cached_property
    def cut_variables(self) -> np.ndarray:
        """For each variable, whether the cut stops it anywhere."""
        crossed = self.crossing.variables[self.crossing.variables >= 0]
        return np.diff(self.blocked.indptr) + np.bincount(crossed, None, self.states.shape[1]) > 0

    def within_cut(self) -> Self:
        """The space of the optimum: an action that would cross the cut is closed, unless all would.

        The open choices of such a decision count as crossing in its place, since a policy that
        comes here may have wanted it. In `places`, the first of them stands for it.
        """
        first = self.mdp.first_choice
        crosses = np.flatnonzero(self.crossing.variables >= 0).astype(np.int32)
        if not len(crosses):
            return self
        owners = np.searchsorted(first, crosses, "right") - 1
        decisions, counts = np.unique(owners, return_counts=True)
        closing = counts * (counts < first[decisions + 1] - first[decisions])
        closed = crosses[np.repeat(closing > 0, counts)]
        is_open, removed = np.ones(first[-1], bool), np.zeros(len(first), np.int32)
        is_open[closed], removed[decisions + 1] = False, closing
        space = self._with_choices(is_open, first - np.cumsum(removed, out=removed), self.places)

        before = self.choices_at(decisions)
        now, opened = before - np.searchsorted(closed, before), (before >= 0) & is_open[before]
        places, starts = self.places.copy(), space.mdp.first_choice[decisions, None]
        places[decisions] = np.where(opened, now - starts, np.minimum(before, 0))
        last = np.repeat(crosses[np.cumsum(counts) - 1], opened.sum(axis=1))
        for column, old in zip(space.crossing[:2], self.crossing[:2], strict=True):
            column[now[opened]] = old[last]
        space.crossing.avoided[now[opened]] = self.crossing.variables[before[opened]] < 0
        return replace(space, places=places)

    def restricted(self, taken: np.ndarray) -> tuple[Self, np.ndarray]:
        """The part that the start leads to through the `taken` choices, and the choices kept."""
        seen, resting = reached(self.mdp, taken), self.mdp.resting
        rests, decides = seen[:resting], seen[resting:]
        kept = taken & decides[self.owners]
        before, choices = np.append(0, np.cumsum(kept)).astype(np.int32), self.choices
        first = before[self.mdp.first_choice]
        # The last entry serves the masked actions' -1.
        places = np.append(np.where(kept, before[:-1], -1), -1)[choices] - first[:-1, None]
        space = self._with_choices(kept, first, np.maximum(places, -1).astype(self.places.dtype))
        if seen.all():
            return space, kept
        mdp, number = space.mdp, (np.cumsum(seen) - 1).astype(np.int32)
        rows = mdp.rates[rests]
        parts = {name: getattr(space, name)[rests] for name in ("states", "accruals", "blocked")}
        parts |= {name: getattr(space, name)[decides] for name in ("decision_states", "places")}
        entries = rows.data, number[rows.indices], rows.indptr
        smaller = MDP(
            sparse.csr_array(entries, shape=(rows.shape[0], number[-1] + 1)),
            mdp.cost_rates[rests],
            mdp.first_choice[np.append(decides, True)],
            number[mdp.targets],
            mdp.lump_costs,
            int(number[mdp.start]),
            Aggregates.of(parts["states"]),
        )
        return replace(space, mdp=smaller, **parts), kept

    def finite_part(self) -> Self | None:
        """Without the choices that lead to an infinite cost; None if the start does."""
        mdp = self.mdp
        if max(mdp.cost_rates.max(), mdp.lump_costs.max(initial=0.0)) < np.inf:
            return self
        infinite, usable = np.isinf(mdp.cost_rates), np.isfinite(mdp.lump_costs)
        doomed = unavoidably_reaching(
            mdp, usable, np.append(infinite, np.zeros(mdp.decisions, bool))
        )
        return None if doomed[mdp.start] else self.restricted(usable & ~doomed[mdp.targets])[0]

    def holding_crossings(self, cut: np.ndarray) -> np.ndarray:
        """A cut that lets every choice through which crosses this one, and at least doubles."""
        longer, (variables, lengths, _) = cut.copy(), self.crossing
        crosses = variables >= 0
        np.maximum.at(longer, variables[crosses], lengths[crosses])
        return np.where(longer > cut, np.maximum(longer, 2 * cut), cut)

    def meets_infinity_within_cut(self) -> bool:
        """Whether an infinite cost can be reached without landing on the cut."""
        mdp = self.mdp
        rests, decides = np.split(reached(mdp, self.crossing.variables < 0), [mdp.resting])
        costs = np.append(mdp.cost_rates[rests], mdp.lump_costs[decides[self.owners]])
        return bool(np.isinf(costs).any())

    def may_escape_infinity(self) -> bool:
        """Whether some policy has a finite cost, if all is well beyond the cut."""
        mdp = self.mdp
        # A choice that leads back to its own decision never meets another cost.
        targets = np.where(self.crossing.variables >= 0, mdp.resting + self.owners, mdp.targets)
        return replace(self, mdp=replace(mdp, targets=targets)).finite_part() is not None

    def _with_choices(self, kept: np.ndarray, first: np.ndarray, places: np.ndarray) -> Self:
        def select(column: np.ndarray) -> np.ndarray:
            # Zeros that are never written take no memory.
            if column.any():
                return column[kept]
            return np.zeros((first[-1], *column.shape[1:]), column.dtype)

        columns = self.mdp.targets, self.mdp.lump_costs, self.actions, self.lumps, *self.crossing
        large = len(blocks(len(kept))) > 1
        selected = on_threads(select, columns) if large else [column[kept] for column in columns]
        targets, lump_costs, actions, lumps, *crossing = selected
        mdp = replace(self.mdp, first_choice=first, targets=targets, lump_costs=lump_costs)
        return replace(
            self,
            mdp=mdp,
            actions=actions,
            places=places,
            lumps=lumps,
            crossing=Crossings(*crossing),
        )

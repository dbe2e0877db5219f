"""The optimum of a Markov system."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.engine.baselines import fallback_rule
from qgym.engine.index import RowIndex
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.engine.policy import action_masks_at
from qgym.engine.table import NearestEntry, Table
from qgym.solvers.blocks import on_threads, pieces
from qgym.solvers.evaluation import OUT_OF_REACH, assess
from qgym.solvers.iteration import Solution, solve_mdp
from qgym.solvers.mdp import MDP
from qgym.solvers.protocols import revealed
from qgym.solvers.reachability import LONGEST_CUT, finite_extent
from qgym.solvers.state_space import StateSpace
from qgym.solvers.truncation import Accuracy, Exact, Truncated

# A finite model of up to this many nodes is solved whole at once, and a larger one in the end.
_SOLVED_AT_ONCE = 20_000
# The states that each look beyond the cut may take, at the least.
_STATES_BEYOND = 50_000
_PENALTY_CUT, _LONG_ENOUGH = 100, 20_000
_DECISIONS_AT_ONCE = 1 << 15


class Optimisation(Truncated):
    def __init__(self, system: MarkovSystem, accuracy: Accuracy) -> None:
        super().__init__(system, accuracy)
        self._guide = fallback_rule(system)
        self._last: Exact | None = None
        # The round from which crossing the cut has a price.
        self._penalised_from: int | None = None

    @cached_property
    def _whole(self) -> tuple[np.ndarray, int] | None:
        """Built-in systems declare their bounds, but a user's may be finite without saying so."""
        if self.accuracy.cut is None and self.system.declaration.guarded and self.unbounded.any():
            return finite_extent(self.system, self.accuracy.max_states)
        return None

    def first_cut(self) -> np.ndarray:
        if self._whole is not None and self._whole[1] <= _SOLVED_AT_ONCE:
            return self._whole[0].copy()
        cut = super().first_cut()
        # An order that is cut short may lead to a forbidden state that the whole one avoids.
        while self.accuracy.cut is None and self.system.declaration.guarded:
            space = self.space(cut)
            if space.finite_part() is not None or not space.may_escape_infinity():
                break
            longer = space.holding_crossings(cut)
            if space.mdp.resting > _STATES_BEYOND or (longer == cut).all():
                break
            cut = longer
        return cut

    def solve(self, space: StateSpace) -> Exact:
        # Each step lets go of what the next does not need, since memory limits the size.
        space, pruned = self._open_part(space)
        mdp, solution = self._optimise_open(space, pruned, patient=True)
        details = {"lower": solution.lower, "upper": solution.upper}
        details["iterations"], self._last = solution.iterations, None
        chances = np.zeros(len(space.actions), bool)
        chances[solution.choices] = True
        extra = None if self._penalised_from is None else _extra(mdp, space.mdp, solution)
        del mdp, solution
        found = assess(self.system, space, chances, self.accuracy.discount)
        if extra is not None:
            found = replace(found, penalty=float(np.einsum("i,i", found.occupancy, extra)))
        found.details.update(details)
        if self._guide is None or self._guide.memory:
            self._last = found
        return found

    def _open_part(self, whole: StateSpace) -> tuple[StateSpace, bool]:
        """The choices that the optimum may take, and whether an infinite cost removed any."""
        finite = whole.finite_part()
        if finite is None:
            raise InfiniteCostError(
                f"every policy of {type(self.system).__name__} has an infinite cost"
            )
        return finite.within_cut(), finite is not whole

    def _optimise(self, whole: StateSpace, patient: bool) -> tuple[StateSpace, MDP, Solution]:
        space, pruned = self._open_part(whole)
        return space, *self._optimise_open(space, pruned, patient)

    def _optimise_open(
        self, space: StateSpace, pruned: bool, patient: bool
    ) -> tuple[MDP, Solution]:
        mdp = space.mdp if self._penalised_from is None else _penalised(space)
        options = self.accuracy.method, self.accuracy.tolerance, self.accuracy.discount
        return mdp, solve_mdp(mdp, *options, self._start(space, pruned), patient)

    def _start(self, space: StateSpace, pruned: bool) -> np.ndarray | None:
        """The choices to start from: the fallback baseline's, or else the last round's."""
        guide, count = self._guide, space.mdp.decisions

        def guided(piece: slice) -> np.ndarray | None:
            assert guide is not None
            seen = space.decision_states[piece, : len(self.system.observed)]
            masks = action_masks_at(self.system, seen) if pruned else space.places[piece] >= 0
            probabilities = guide.probabilities(seen, masks)
            return None if probabilities is None else probabilities.argmax(axis=1).astype(np.int32)

        if count and guide is not None and not guide.memory:
            by_piece: list[Any] = on_threads(guided, pieces(count, _DECISIONS_AT_ONCE))
            if any(actions is None for actions in by_piece):
                return None
            actions = np.concatenate(by_piece)
        elif self._last is not None and self._last.space.mdp.decisions:
            actions = self._nearest_actions(self._last, space.decision_states)
        else:
            return None
        return space.mdp.first_choice[:-1] + np.maximum(space.places[np.arange(count), actions], 0)

    def _nearest_actions(self, found: Exact, states: np.ndarray) -> np.ndarray:
        """Its actions well inside its cut, and beyond that those at the states scaled down."""
        known = found.space.decision_states
        reach = self._trusted_reach(found)
        shrink = np.maximum((np.abs(states) / reach).max(axis=1, keepdims=True), 1.0)
        scaled = np.sign(states) * np.ceil(np.abs(states) / shrink - 1e-9)
        index = RowIndex(known.shape[1])
        index.add(known)
        rows = index.add(np.where(np.isfinite(reach), scaled, states))
        actions = np.append(found.space.actions[found.chances], 0)
        return actions[np.minimum(rows, len(known))]

    def _trusted_reach(self, found: Exact) -> np.ndarray:
        """Near the cut, the choices are bent by it."""
        longest = np.abs(found.space.decision_states).max(axis=0, initial=0)
        return np.where(found.space.cut_variables, np.maximum(0.75 * longest // 1, 1), np.inf)

    def on_piling(self) -> None:
        """Jobs vanish at the cut, so to stay there may be cheapest until the cut is very long.

        If that gets dearer as the cut grows, it cannot be the true optimum. A price on crossing
        then rules it out sooner.
        """
        if self._penalised_from is None and len(self.rounds) > 1 and not self.accuracy.discount:
            before, last = self.rounds[-2:]
            dearer = last.cost - before.cost > 10 * self.accuracy.tolerance * abs(last.cost)
            if dearer and before.piling.any() and last.cut[last.piling].max() >= _PENALTY_CUT:
                self._penalised_from = len(self.rounds)

    def on_runaway(self, found: Exact, variable: int, exhausted: bool) -> None:
        if self._whole is not None or self._penalised_from == len(self.rounds):
            return
        self.refuse_counter(variable)
        if exhausted or self.rounds[-1].cut[variable] >= _LONG_ENOUGH:
            cause = "no policy keeps it stable"
            if self._penalised_from is None:
                cause += ", or nothing makes that worth while: give it a holding cost"
            raise self.unstable(
                variable,
                f" under the cheapest policy, so {cause}. If it is stable but longer still, raise "
                "its Variable's cut and solver.max_states",
            )

    def look_beyond(self, found: Exact, cut: np.ndarray) -> np.ndarray | None:
        """What the cut closes may be worth having, though the policy found never comes near it.

        So the cut is stretched far out, in all variables together and in each alone.
        """
        stopped, states = found.space.cut_variables, self.states
        if not (stopped.any() and self.system.declaration.guarded):
            return None
        if self._whole is not None:
            return self._whole[0].copy()
        budget = min(max(_STATES_BEYOND, 2 * states), 0.9 * self.accuracy.max_states)
        alone = np.eye(len(cut), dtype=bool)[stopped] if stopped.sum() > 1 else []
        checked, doubts = cut, []
        # A modest look comes first: most surprises lie near, and are then solved on a short cut.
        looks = [(stopped, 8 * states)] * (32 * states < budget)
        for stretched, most in looks + [(each, budget) for each in (stopped, *alone)]:
            factor = (most / states) ** (1 / stretched.sum())
            while factor > 1.1:
                further = np.where(stretched, np.minimum(cut * factor, LONGEST_CUT), cut).astype(
                    int
                )
                try:
                    if self._differs(found, further):
                        return further
                except OUT_OF_REACH as obstacle:
                    doubts += [obstacle] * isinstance(obstacle, _HugeCostError)
                    factor = math.sqrt(factor) if factor > 2 else 1
                    continue
                checked = np.maximum(checked, further)
                break
        found.details["checked_to"] = reach = self.by_name(checked)
        if doubts:
            found.details["notes"] = [f"beyond {reach} some costs are too large to be checked"]
        elif (checked == cut)[stopped].any():
            found.details["notes"] = [f"what lies beyond {reach} could not be checked"]
        return None

    def _differs(self, found: Exact, cut: np.ndarray) -> bool:
        space = self.space(cut)
        if _largest_cost(space) > 1e12 * _largest_cost(found.space) > 0:
            raise _HugeCostError
        solution = self._optimise(space, patient=False)[2]
        slack = 10 * self.accuracy.tolerance * abs(found.cost)
        return (
            solution.upper < found.details["lower"] - slack
            or solution.lower > found.details["upper"] + slack
        )

    def table(self, found: Exact) -> Table:
        seen = found.space.decision_states[:, : len(self.system.observed)]
        actions, outside = found.space.actions[found.chances], self._guide
        if seen.shape[1] < len(self.system.variables):
            # Decisions that differ only in hidden variables share a row, and the last one wins.
            order = np.argsort(_met_after_events(found), kind="stable")
            seen, actions = seen[order], actions[order]
        if outside is None and found.space.cut_variables.any():
            reach = self._trusted_reach(found)[: seen.shape[1]]
            outside = NearestEntry(Table(self.system, seen, actions), reach)
        table = Table(self.system, seen, actions, outside)
        table.name = "optimal"
        return table


class _HugeCostError(TooLargeError):
    """Costs so large that the ordinary ones are lost in their rounding error."""


class InfiniteCostError(ValueError):
    """No policy can avoid an infinite cost."""


def _met_after_events(found: Exact) -> np.ndarray:
    """The decisions that the policy meets after some event, and not only after other choices."""
    mdp = found.space.mdp
    onward, met = mdp.targets[found.chances], np.zeros(mdp.resting + mdp.decisions, bool)
    nodes = mdp.rates.indices
    while len(nodes := nodes[nodes >= mdp.resting]):
        met[nodes] = True
        nodes = onward[nodes - mdp.resting]
    return met[mdp.resting :]


def _largest_cost(space: StateSpace) -> float:
    costs = np.abs(np.append(space.mdp.cost_rates, space.mdp.lump_costs))
    return float(costs[np.isfinite(costs)].max(initial=0.0))


def price_of_vanishing(space: StateSpace, cost_rates: np.ndarray, lump_costs: np.ndarray) -> float:
    """A price for each job that vanishes at the cut, above what one more job could cost."""
    leaving = np.median(space.mdp.leaving()) or 1.0
    dearest = np.abs(cost_rates).max() / leaving + np.abs(lump_costs).max(initial=0.0)
    return float(dearest * np.abs(space.states).max())


def _penalised(space: StateSpace) -> MDP:
    mdp, blocked = space.mdp, space.blocked.sum(axis=1)
    price = price_of_vanishing(space, mdp.cost_rates, mdp.lump_costs)
    vanishing = (space.crossing.variables >= 0) & ~space.crossing.avoided
    return replace(
        mdp,
        cost_rates=mdp.cost_rates + price * blocked,
        lump_costs=mdp.lump_costs + price * vanishing,
    )


def _extra(penalised: MDP, plain: MDP, solution: Solution) -> np.ndarray:
    return penalised.follow(solution.choices)[1] - plain.follow(solution.choices)[1]


def solve_markov(system: MarkovSystem, accuracy: Accuracy) -> Optimum:
    problem = Optimisation(revealed(system), accuracy)
    found = problem.run()
    details = dict(found.details)
    slack = details.pop("cut_error")
    lower, upper = details.pop("lower") - slack, details.pop("upper") + slack
    if not found.space.mdp.decisions:
        details["notes"] = ["no decision ever falls due: `fire` must return True when one does"]
    table = problem.table(found)
    table.made_for = system
    table.bound = len(problem.system.observed) > len(system.observed)
    cost = min(max(found.cost, lower), upper)
    kind: Any = "bound" if table.bound else "exact"
    return Optimum(table, cost, lower, upper, kind, found.metrics, details)

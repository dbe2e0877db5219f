"""Two answers that enclose the best cost of a controller who cannot see the news on its way.

From below: a controller who is also told the whole state as it was one decision ago. That and the
present observation are all that it needs, so its problem is an MDP (the "fast informed bound" of
partially observed problems), and it can do all that a real controller does, with or without memory.

From above: a table of observations, improved for as long as its cost falls.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.limits import TooLargeError
from qgym.base.progress import track
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.engine.policy import Rule
from qgym.engine.table import Table
from qgym.solvers.chain import Chain
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.reachability import explore
from qgym.solvers.state_space import StateSpace
from qgym.solvers.truncation import Accuracy, Exact, Truncated

_MOST_PATHS = 4_000_000
_MOST_ROUNDS = 200
# Sweeps of value iteration between evaluations carry an improvement further, for little work.
_SWEEPS = 8


class _Steps:
    """The chain from just after one decision to the next decision."""

    def __init__(self, space: StateSpace, seen: int) -> None:
        mdp, self.space = space.mdp, space
        hidden, visible = mdp.rates[:, : mdp.resting], mdp.rates[:, mdp.resting :]
        hidden = hidden - sparse.diags_array(hidden.diagonal())
        stay = sparse.diags_array(1 / (hidden.sum(axis=1) + visible.sum(axis=1)), format="csr")
        # The time spent in each state. Completions cannot repeat, so the series ends.
        self.dwell, term, jump = stay, stay, stay @ hidden
        while term.nnz:
            term = jump @ term
            self.dwell = self.dwell + term
            if self.dwell.nnz > _MOST_PATHS:
                raise TooLargeError("the news on its way has too many states here")
        self.paths = (self.dwell @ visible).tocoo()
        self.times, self.costs = self.dwell.sum(axis=1), self.dwell @ mdp.cost_rates
        # An action that is closed at the cut has another's choice standing for it.
        closed = space.actions[space.choices] != np.arange(space.choices.shape[1])
        self.targets, self.masked = mdp.targets[space.choices], (space.choices < 0) | closed
        shown = space.decision_states[:, :seen]
        codes = np.ravel_multi_index(tuple(shown.T), shown.max(axis=0) + 1)
        _, first, self.showing = np.unique(codes, return_index=True, return_inverse=True)
        self.observations = shown[first]

    def actions_of(self, rule: Rule) -> np.ndarray:
        """A rule's action at each observation."""
        return rule.predict(self.observations)[0]

    def chain(self, actions: np.ndarray) -> Chain:
        """The chain under an action for each path."""
        paths, size = self.paths, len(self.times)
        ends = paths.row, self.targets[paths.col, actions]
        return Chain(sparse.csr_array((paths.data / self.times[paths.row], ends), (size, size)))

    def evaluate(self, chain: Chain, tolerance: float, guess: Any) -> tuple[np.ndarray, np.ndarray]:
        rates = self.costs / self.times
        return chain.values(rates, tolerance * rates[rates > 0].min(), guess)

    def visits(self, chain: Chain) -> np.ndarray:
        """How often each state follows a decision, per unit time."""
        start = np.arange(len(self.times)) == self.space.mdp.start
        return chain.occupancy(start.astype(float)) / self.times

    def action_values(self, values: np.ndarray) -> np.ndarray:
        """The value of each action at each decision."""
        return np.where(self.masked, np.inf, values[self.targets])


class _LaggedBound(Truncated):
    def __init__(self, system: MarkovSystem, accuracy: Accuracy, guide: Rule) -> None:
        super().__init__(system, accuracy)
        self._guide = guide

    def solve(self, space: StateSpace) -> Exact:
        system, accuracy, space = self.system, self.accuracy, space.within_cut()
        steps = _Steps(space, len(system.observed))
        paths, count = steps.paths, len(steps.observations)
        # A situation is the earlier state with the present observation.
        codes = paths.row.astype(np.int64) * count + steps.showing[paths.col]
        codes, situation = np.unique(codes, return_inverse=True)
        earlier, shown = np.divmod(codes, count)
        chances = sparse.csr_array((paths.data, (situation, paths.col)))
        actions, guess = steps.actions_of(self._guide)[shown], None
        for iteration in range(1, _MOST_ROUNDS):  # noqa: B007
            chain = steps.chain(actions[situation])
            gain, values = guess = steps.evaluate(chain, accuracy.tolerance / 100, guess)
            upper, lower = gain.max(), -math.inf
            for _ in range(_SWEEPS):
                q_values = chances @ steps.action_values(values)
                ahead = steps.costs + np.bincount(earlier, np.minimum.reduce(list(q_values.T)))
                # This bound holds for any values.
                lower = max(lower, ((ahead - values) / steps.times).min())
                values = ahead - upper * steps.times
            if upper - lower <= accuracy.tolerance * upper:
                break
            actions = q_values.argmin(axis=1)
        else:
            raise ConvergenceError(f"the bound lies between {lower:g} and {upper:g}")
        occupancy = steps.visits(chain) @ steps.dwell
        # Not through BLAS, whose sums depend on its threads.
        cost, *means = np.einsum("i,ij", occupancy, space.accruals)
        metrics = system.summarise(dict(zip(system.measures, map(float, means), strict=True)))
        rows = np.hstack([steps.observations[shown], space.states[earlier]])
        details = {
            "lower": lower,
            "upper": upper,
            "iterations": iteration,
            "rows": rows,
            "actions": actions,
        }
        return Exact(float(cost), space, occupancy, None, metrics, details)


def lagged_bound(
    system: MarkovSystem, lagged: MarkovSystem, guide: Rule, accuracy: Accuracy
) -> Optimum:
    """The lower bound. Its policy runs on `lagged`, which shows the earlier state too."""

    with track("solving"):
        found = _LaggedBound(system, accuracy, guide).run()
    details = dict(found.details)
    table = Table(lagged, details.pop("rows"), details.pop("actions"))
    table.bound = True
    slack = details.pop("cut_error")
    lower, upper = float(details.pop("lower") - slack), float(details.pop("upper") + slack)
    cost = min(max(found.cost, lower), upper)
    return Optimum(table, cost, lower, upper, "bound", found.metrics, details)


def improved_table(system: MarkovSystem, guide: Rule, cut: tuple[int, ...]) -> Table:
    """Policy iteration over observations, each weighing its hidden states by how often they occur.

    That need not converge, so the best table is kept. The fallback acts at the cut and beyond.
    """
    seen = len(system.observed)
    steps = _Steps(explore(system, cut, Accuracy().max_states).within_cut(), seen)
    decisions = np.arange(len(steps.showing))
    # An observation that never occurs is judged as if no news had been on its way.
    floor = np.where(steps.space.states[:, seen:].any(axis=1), 1e-18, 1e-13) / steps.times
    best = actions = steps.actions_of(guide)
    least, guess = math.inf, None
    for _ in range(_MOST_ROUNDS):
        chain = steps.chain(actions[steps.showing[steps.paths.col]])
        gain, values = guess = steps.evaluate(chain, 1e-7, guess)
        if gain.max() > least * (1 - 1e-5):
            break
        best, least = actions, gain.max()
        weights = (steps.visits(chain) + floor) @ steps.paths
        pooled = sparse.csr_array((weights, (steps.showing, decisions)))
        actions = (pooled @ steps.action_values(values)).argmin(axis=1)
    inside = (steps.observations < cut[:seen]).all(axis=1)
    return Table(system, steps.observations[inside], best[inside])

"""Column generation over deterministic policies (Dantzig and Wolfe), on one state space.

A policy's *column* holds its long-run averages: the cost, the measures, a 1, and the rate at which
jobs vanish at the cut. Objectives and limits are *rows* of weights on these. A small linear
programme, the master, finds the best mixture of the columns so far. Its duals weigh the limits into
one cost, and policy iteration on that cost gives the next column and a lower bound.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qgym.solvers.chain import Chain
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.iteration import Solution, solve_mdp
from qgym.solvers.large_chain import chain_of
from qgym.solvers.state_space import StateSpace
from qgym.solvers.truncation import Accuracy

# Places in a column. The means of the measures and the 1 lie between the first and the last.
COST, ONE, VANISHING = 0, -2, -1
MEANS = slice(1, -1)
_MOST_ROUNDS, _MOST_COLUMNS = 500, 40
# Elimination keeps tiny shares of time exact, and those decide how policies are blended.
_ELIMINATED = 5000


class Column(NamedTuple):
    """`choices` is None for a policy that randomises. `flows` is the rate of each choice."""

    choices: np.ndarray | None
    occupancy: np.ndarray
    flows: np.ndarray
    averages: np.ndarray


class Mixture(NamedTuple):
    """The master's answer: a share for each of its columns, and a dual for each limit."""

    columns: list[Column]
    shares: np.ndarray
    duals: np.ndarray

    def mean(self, part: str) -> np.ndarray:
        pairs = zip(self.shares, self.columns, strict=True)
        return np.asarray(sum(share * getattr(column, part) for share, column in pairs))

    @property
    def averages(self) -> np.ndarray:
        return self.mean("averages")


def best_mixture(columns: Sequence[Column], objective: np.ndarray, rows: np.ndarray) -> Mixture:
    """The master: the least `objective` with each of `rows`, in units of its limit, at most 0."""
    from scipy.optimize import linprog

    averages = np.array([column.averages for column in columns])
    costs, excess = averages @ objective, rows @ averages.T
    best = int(costs.argmin())
    if (excess[:, best] <= 0).all():
        return Mixture([columns[best]], np.ones(1), np.zeros(len(rows)))
    # The solver's tolerances are absolute, so the figures that matter are made large.
    unit = 1e-3 * (float(np.median(np.abs(costs))) or float(np.abs(costs).max()) or 1.0)
    units = np.maximum(1e-3, 1e-12 * np.abs(excess).max(axis=1))
    programme = (costs - costs[best]) / unit, excess / units[:, None], np.zeros(len(rows))
    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    for method, options in (("highs-ds", tight), ("highs-ds", {}), ("highs-ipm", {})):
        found = linprog(*programme, np.ones((1, len(costs))), [1.0], method=method, options=options)
        if found.success:
            used = np.flatnonzero(found.x > 0)
            duals = np.maximum(-found.ineqlin.marginals, 0.0) * unit / units
            return Mixture(
                [columns[i] for i in used.tolist()], found.x[used] / found.x[used].sum(), duals
            )
    raise ConvergenceError(f"no mixture of policies was found for the limits: {found.message}")


class Columns:
    """The policies found so far. `solution` is the last one, for the cost that `weights` gave."""

    def __init__(self, space: StateSpace, accuracy: Accuracy, start: np.ndarray | None) -> None:
        self.space, self._accuracy, self._start = space, accuracy, start
        self.found: list[Column] = []
        self.iterations = 0
        # Whether policy iteration may take long over the columns after the first.
        self.patient = True
        self.weights = np.zeros(0)
        self.solution: Solution
        self._owners = space.owners
        self._blocked = space.blocked.sum(axis=1)
        self._vanishing = (space.crossing.variables >= 0) & ~space.crossing.avoided
        self._origin = (np.arange(space.mdp.resting) == space.mdp.start).astype(float)

    def tallies(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the row counts, less its constant: per unit time in each state, and per choice."""
        used, space = np.flatnonzero(row[:ONE]), self.space
        return (
            space.accruals[:, used] @ row[used] + row[VANISHING] * self._blocked,
            space.lumps[:, used] @ row[used] + row[VANISHING] * self._vanishing,
        )

    def optimum(self, row: np.ndarray, tolerance: float, patient: bool = True) -> Solution:
        """The policy with the least value of the row, and bounds on that value."""
        rates, lumps = self.tallies(row)
        known = min(self.found, key=lambda column: column.averages @ row, default=None)
        solution = solve_mdp(
            replace(self.space.mdp, cost_rates=rates, lump_costs=lumps),
            self._accuracy.method,
            tolerance,
            choices=self._start if known is None else known.choices,
            patient=patient,
        )
        self.iterations += solution.iterations
        return replace(solution, lower=solution.lower + row[ONE], upper=solution.upper + row[ONE])

    def generate(self, row: np.ndarray, tighter: float = 1.0) -> Column:
        """Add the column of the best policy for this row."""
        if not np.array_equal(row, self.weights):
            patient = self.patient or not self.found
            self.solution = self.optimum(row, tighter * self._accuracy.tolerance, patient)
            self.weights, choices = row, self.solution.choices
            self.found.append(self.column(self.chances(choices))._replace(choices=choices))
        return self.found[-1]

    def chances(self, choices: np.ndarray | None) -> np.ndarray:
        taken = np.zeros(len(self.space.actions))
        taken[choices] = 1.0
        return taken

    def _chain(self, chances: np.ndarray, discount: float = 0.0) -> Chain:
        mdp = self.space.mdp
        landing = mdp.spread(chances, self.space.lumps[:, :1])[0]
        return chain_of(mdp.rates @ landing, discount, mdp.aggregates)

    def column(self, chances: np.ndarray) -> Column:
        space = self.space
        occupancy = self._chain(chances).occupancy(self._origin, space.mdp.resting <= _ELIMINATED)
        flows = self._flows(occupancy, chances)
        # Unlike einsum's, the rounding of BLAS depends on the number of threads.
        dot = partial(np.einsum, "i,i...")
        vanishing = dot(occupancy, self._blocked) + dot(flows, self._vanishing)
        means = dot(occupancy, space.accruals) + dot(flows, space.lumps)
        averages = np.append(means, [1.0, vanishing])
        return Column(None, occupancy, flows, averages)

    def measure_start_bias(self, chances: np.ndarray, mixture: Mixture, duration: float) -> float:
        """How far a run's time shares are from their limit, in total variation distance.

        The run has a mean length of `duration`, and starts in the steady state of whichever of the
        mixture's policies gives the largest distance.
        """
        limit, finite = self._chain(chances), self._chain(chances, 1 / duration)
        directly = self.space.mdp.resting <= _ELIMINATED
        starts = (column.occupancy for column in mixture.columns)
        errors = (finite.occupancy(x, directly) - limit.occupancy(x, directly) for x in starts)
        return max(float(np.abs(error).sum()) / 2 for error in errors)

    def passing_flows(self, column: Column) -> np.ndarray:
        """How often the policy takes each choice before it enters a closed class."""
        chances = self.chances(column.choices)
        return self._flows(self._chain(chances).transient_times(self._origin).clip(0), chances)

    def _flows(self, times: np.ndarray, chances: np.ndarray) -> np.ndarray:
        mdp, flows = self.space.mdp, np.zeros(len(chances))
        arriving = times @ mdp.rates
        while arriving[mdp.resting :].any():
            taken = arriving[mdp.resting + self._owners] * chances
            flows += taken
            arriving = np.bincount(mdp.targets, taken, len(arriving))
        return flows

    def minimise(self, objective: np.ndarray, rows: np.ndarray, enough: float = -np.inf) -> Mixture:
        """The best mixture of all policies, or the first whose objective is below `enough`.

        Some mixture of the columns so far must keep to the `rows`.
        """
        tolerance = self._accuracy.tolerance
        for _ in range(_MOST_ROUNDS):
            mixture = best_mixture(self.found, objective, rows)
            averages, weights = mixture.averages, objective + mixture.duals @ rows
            value = averages @ objective
            if value <= enough:
                return mixture
            if len(self.found) > _MOST_COLUMNS + len(rows):
                used = {id(column) for column in mixture.columns}
                del self.found[next(i for i, c in enumerate(self.found) if id(c) not in used)]
            # Policy iteration's tolerance is relative to the weighted cost, which may be larger.
            own, whole = (np.abs(averages * w).sum() for w in (objective, weights))
            tighter = max(own / (2 * whole), 0.01) if mixture.duals.any() and whole else 1.0
            least = min(column.averages @ weights for column in self.found)
            gain = least - self.generate(weights, min(tighter, 1.0)).averages @ weights
            if gain <= max(tolerance * own / 20, 1e-13 * whole):
                return mixture
        raise ConvergenceError(
            f"no convergence under the limits after {_MOST_ROUNDS} policies: the best value lies "
            f"between {self.solution.lower:.8g} and {value:.8g}"
        )

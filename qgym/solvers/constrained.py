"""The least cost of a Markov system under limits on its metrics. See docs/constraints.md."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.solvers.blending import Blending
from qgym.solvers.columns import COST, MEANS, ONE, VANISHING, Columns, Mixture
from qgym.solvers.constraints import InfeasibleError
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.evaluation import assess, chances_of
from qgym.solvers.iteration import Solution
from qgym.solvers.mdp import MDP
from qgym.solvers.optimisation import Optimisation, price_of_vanishing
from qgym.solvers.protocols import revealed
from qgym.solvers.ratios import Ratio, metric_at, not_a_ratio, ratio_of
from qgym.solvers.state_space import StateSpace
from qgym.solvers.truncation import Accuracy, Exact, UnstableError

_MOST_RATIOS = 50
# How closely the least achievable value of a metric is found, relative to its size; and how closely
# where it is extrapolated, or each further digit would take many states.
_SHOWN, _ROUGH, _MANY_STATES = 1e-6, 1e-3, 5000


class _Programme(NamedTuple):
    """The problem at one cut. Each of `rows` is a limit's excess, divided by its `scales`."""

    columns: Columns
    objective: np.ndarray
    rows: np.ndarray
    scales: np.ndarray
    mixture: Mixture


class ConstrainedOptimisation(Optimisation):
    """At a cut where some limit cannot be met, the least value of its metric stands for the cost.

    So the cut grows until the limit can be met, or that value has settled.
    """

    def __init__(self, system: MarkovSystem, accuracy: Accuracy) -> None:
        super().__init__(system, accuracy)
        self.limits = accuracy.constraints or ()
        self._ratios: list[Ratio] = []
        self._signed = np.zeros(len(system.measures), bool)
        # The dual of each limit at the last cut, before scaling.
        self._duals = np.zeros(len(self.limits))
        # At each cut so far, the first limit that could not be met.
        self._unmet: list[int | None] = []
        # The best value of that limit's metric, if it is known only roughly.
        self._rough: float | None = None
        self._programme: _Programme

    def _columns(self, whole: StateSpace) -> Columns:
        space, pruned = self._open_part(whole)
        return Columns(space, self.accuracy, self._start(space, pruned))

    def _row(self, columns: Columns, means: np.ndarray | None = None) -> np.ndarray:
        """The cost's row, or one with these weights, and the price of a job that vanishes."""
        row = np.zeros(len(self.system.measures) + 3)
        row[COST if means is None else MEANS] = 1.0 if means is None else means
        if self._penalised_from is not None:
            price = price_of_vanishing(columns.space, *columns.tallies(row))
            row[VANISHING] = price or float(means is None)
        return row

    def _excess(self, columns: Columns, k: int, value: float | None = None) -> np.ndarray:
        """The row that is positive where limit k, or this value in its place, is broken."""
        limit, (numerator, denominator) = self.limits[k], self._ratios[k]
        value = limit.value if value is None else value
        return self._row(columns, limit.sign * (numerator - value * denominator))

    def solve(self, space: StateSpace) -> Exact:
        free = self._penalised_from is None and self.accuracy.cut is None
        if free and space.cut_variables.any():
            # At some duals, to stay at the cut ties with serving, which stalls policy iteration.
            with suppress(ConvergenceError):
                return self._solved(space, patient=self.accuracy.method == "value_iteration")
            self._penalised_from = len(self.rounds)
        return self._solved(space, patient=True)

    def _solved(self, space: StateSpace, patient: bool) -> Exact:
        columns = self._columns(space)
        columns.patient = patient
        self._read_metrics(columns.space)
        objective = self._row(columns)
        # The duals move little from cut to cut, so policies on both sides of them come first.
        for factor in (0.98, 1.02):
            terms = (factor * x * self._excess(columns, k) for k, x in enumerate(self._duals) if x)
            columns.generate(objective + sum(terms))
        scales: list[Any] = []
        rows, unmet = np.zeros((0, len(objective))), None
        for k in range(len(self.limits)):
            if (met := self._met(columns, k, rows)) is None:
                unmet = k
                break
            rows, scales = np.vstack([rows, met[0]]), [*scales, met[1]]
        if unmet is None:
            mixture = columns.minimise(objective, rows)
            unmet = self._met_only_by_nothing(columns, rows, mixture)
        if unmet is None:
            self._duals, cost = mixture.duals / scales, mixture.averages[COST]
            penalty = columns.weights[VANISHING] * mixture.averages[VANISHING]
        else:
            mixture, cost, penalty = self._least(columns, unmet, rows[:unmet])
        self._unmet.append(unmet)
        self._check_ratios(np.array([column.averages[MEANS] for column in columns.found]))
        self._programme = _Programme(columns, objective, rows, np.array(scales), mixture)
        return self._found(float(cost), float(penalty))

    def _found(self, cost: float, penalty: float) -> Exact:
        columns, mixture = self._programme.columns, self._programme.mixture
        solution, taken = columns.solution, columns.chances(columns.solution.choices) > 0
        # The look beyond the cut solves at the same weights, and compares with these.
        size = np.abs(columns.weights * mixture.averages).sum()
        margin = self.accuracy.tolerance * size + penalty
        details = {"lower": solution.lower - margin, "upper": solution.upper + margin}
        self._last = Exact(cost, columns.space, mixture.mean("occupancy"), taken, {}, details)
        priced = None if self._penalised_from is None else penalty
        return replace(self._last, chances=mixture.mean("flows"), penalty=priced)

    def _read_metrics(self, space: StateSpace) -> None:
        tallies = space.accruals[:, 1:], space.lumps[:, 1:]
        if not all(np.isfinite(each).all() for each in tallies):
            raise ValueError("constraints need measures that are finite in every state")
        signed = self._signed | (tallies[0] < 0).any(axis=0) | (tallies[1] < 0).any(axis=0)
        if not self._ratios or (signed != self._signed).any():
            self._ratios = [ratio_of(self.system, limit.metric, signed) for limit in self.limits]
            self._signed, self._duals = signed, 0 * self._duals

    def _check_ratios(self, points: np.ndarray) -> None:
        """The ratios must hold for the policies that were met, too."""
        for limit, ratio in zip(self.limits, self._ratios, strict=True):
            below, noise = points @ ratio.denominator, np.abs(points) @ np.abs(ratio.denominator)
            if (below < -1e-6 * noise).any():
                raise not_a_ratio(limit.metric, "its denominator changes sign")
            clear = points[(below > 1e-6 * noise) & (below > 1e-6)]
            values = metric_at(self.system, limit.metric, clear)
            close = np.isclose(values, clear @ ratio.numerator / (clear @ ratio.denominator))
            if not close.all():
                raise not_a_ratio(limit.metric)

    def _denominator(self, k: int) -> np.ndarray:
        return np.pad(self._ratios[k].denominator, 1)

    def _largest_denominator(self, columns: Columns, k: int) -> float:
        """Among the columns, once the ratio has been turned so that this is positive."""
        for sign in (-1, 1, 0):
            row = self._denominator(k)
            values = np.array([column.averages @ row for column in columns.found])
            largest = values[np.abs(values).argmax()]
            if abs(largest) > 1e-9 * max(np.abs(c.averages * row).sum() for c in columns.found):
                if largest < 0:
                    self._ratios[k] = Ratio(*np.negative(self._ratios[k]))
                return abs(float(largest))
            if sign:
                columns.generate(sign * row)
        raise not_a_ratio(self.limits[k].metric, "its denominator is zero under every policy")

    def _met(self, columns: Columns, k: int, rows: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Find policies that meet limit k and the `rows`. Returns its row and scale, if any do."""
        value, tolerance = self.limits[k].value, self.accuracy.tolerance
        scale = self._largest_denominator(columns, k) * (abs(value) or 1e-3)
        row = self._excess(columns, k) / scale
        least = columns.minimise(row, rows, -tolerance if value else 0.0).averages @ row
        if least > tolerance / 2:
            return None
        # A limit that can only just be met is eased, or rounding error would decide the policy.
        if least > (-tolerance if value else 0.0):
            row[ONE] -= tolerance
        return row, scale

    def _met_only_by_nothing(
        self, columns: Columns, rows: np.ndarray, mixture: Mixture
    ) -> int | None:
        """To admit nobody makes a mean sojourn 0 / 0, which must not pass for meeting any limit."""
        for k, limit in enumerate(self.limits):
            most = self._largest_denominator(columns, k)
            if mixture.averages @ self._denominator(k) <= 1e-5 * most:
                weights, least = columns.weights, self._least(columns, k, rows[:k])[1]
                if limit.sign * (least - limit.value) > _SHOWN * abs(least):
                    return k
                columns.generate(weights)
        return None

    def _least(self, columns: Columns, k: int, rows: np.ndarray) -> tuple[Mixture, float, float]:
        """The best value of metric k under the `rows`, by Dinkelbach's method, and its penalty."""
        numerator, denominator = np.pad(self._ratios[k].numerator, 1), self._denominator(k)
        linear = self._ratios[k].is_linear
        row = self._excess(columns, k) if linear else -denominator
        best = columns.minimise(row, rows)
        if (most := best.averages @ denominator) <= 0:
            return best, np.nan, 0.0
        for count in range(_MOST_RATIOS):
            averages = best.averages
            below = averages @ denominator
            value = averages @ numerator / below
            if linear:
                break
            row = self._excess(columns, k, value)
            better = columns.minimise(row, rows)
            gain = (averages - better.averages) @ row / below
            if better.averages @ denominator <= 1e-9 * most:
                break
            if count and gain <= _SHOWN * abs(value) / 10:
                break
            best = better
        return best, value, row[VANISHING] * averages[VANISHING] / below

    def _remaining(self, found: Exact, cut: np.ndarray, edge: np.ndarray) -> float | None:
        self._rough = None
        remaining, unmet = super()._remaining(found, cut, edge), self._unmet[-1]
        if remaining is not None or unmet is None or found.penalty is None or not self.rounds:
            return remaining
        # The best value may be approached only by ever longer queues, which stay at the edge.
        move = max(abs(found.cost - self.rounds[-1].cost), found.penalty)
        gap = abs(found.cost - self.limits[unmet].value)
        size, steady = max(abs(found.cost), gap), self._unmet[-2] == unmet
        if steady and move <= _SHOWN * size:
            return move
        if steady and self.states > _MANY_STATES and move <= min(_ROUGH * size / 10, gap / 100):
            self._rough = found.cost
            return move
        if self._unmet[-3:] != [unmet] * 3 or len(self.rounds) < 2:
            return None
        # Such a value often falls as 1 / cut, as the power does that a batch of jobs shares.
        cuts = np.array([*(r.cut for r in self.rounds[-2:]), cut])
        values = np.array([*(r.cost for r in self.rounds[-2:]), found.cost])
        growth = (cuts[1:] / np.maximum(cuts[:-1], 1)).max(axis=1)
        ends = values[1:] + np.diff(values) / np.maximum(growth - 1, 1e-9)
        doubt, limit = max(abs(ends[1] - ends[0]), found.penalty), self.limits[unmet]
        if doubt <= min(move / 10, _ROUGH * size, limit.sign * (ends[1] - limit.value) / 10):
            self._rough = float(ends[1])
            return doubt
        return None

    def _grown(
        self, found: Exact, cut: np.ndarray, edge: np.ndarray, needed: np.ndarray
    ) -> np.ndarray:
        # A limit on the mean lets a share of 1 / cut stay at the edge, which falls but slowly.
        before = self.rounds[-1].edge.sum() if self.rounds else np.inf
        slow = edge.sum() > max(before / 2, self.accuracy.tolerance)
        if slow and self._penalised_from is None:
            self._penalised_from = len(self.rounds) + 1
        return super()._grown(found, cut, edge, needed)

    def _trusted_reach(self, found: Exact) -> np.ndarray:
        """A price on vanishing bends the choices near the cut the safe way: back from it."""
        reach = super()._trusted_reach(found)
        if self._penalised_from is None:
            return reach
        longest = np.abs(found.space.decision_states).max(axis=0, initial=1)
        return np.where(np.isfinite(reach), longest, np.inf)

    def _optimise(self, whole: StateSpace, patient: bool) -> tuple[StateSpace, MDP, Solution]:
        """The optimum at the last weights. While it stays the same, so does the lower bound."""
        columns, weights = self._columns(whole), self._programme.columns.weights.copy()
        if weights[VANISHING]:
            weights[VANISHING] *= np.abs(whole.states).max() / self._longest
        solution = columns.optimum(weights, self.accuracy.tolerance, patient)
        return columns.space, columns.space.mdp, solution

    @property
    def _longest(self) -> int:
        return max(int(np.abs(self._programme.columns.space.states).max()), 1)

    def _infeasible(self, least: float, is_bound: bool) -> InfeasibleError:
        k = self._unmet[-1] or 0
        limit, others = self.limits[k], " and ".join(map(str, self.limits[:k]))
        words = f"no policy meets {limit}" + f" together with {others}" * bool(k)
        if np.isnan(least):
            return InfeasibleError(f"{words}: the denominator of {limit.metric} is then zero")
        words += f": the {'least' if limit.sign > 0 else 'greatest'} achievable {limit.metric} is "
        words += "then " * bool(k)
        words += f"{least:.6g}" if self._rough is None else f"about {self._rough:.4g}"
        words += " at this cut" * (self.accuracy.cut is not None)
        return InfeasibleError(words + ", even with the hidden variables in view" * is_bound)

    def optimum(self, made_for: MarkovSystem) -> Optimum:
        is_bound = len(self.system.observed) > len(made_for.observed)
        try:
            found = self.run()
        except (TooLargeError, UnstableError) as refusal:
            if self._unmet and (k := self._unmet[-1]) is not None:
                refusal.args = (f"{refusal}; no policy met {self.limits[k]} at the cuts tried",)
            raise
        if self._unmet[-1] is not None:
            raise self._infeasible(found.cost, is_bound)
        columns, objective, rows, _, mixture = self._programme
        self._check_denominators(columns)
        assert self._last is not None
        blending = Blending(columns, objective, rows, self.table(self._last))
        policy, notes = blending.policy(mixture, self.accuracy.tolerance)
        policy.name, policy.made_for, policy.bound = "optimal", made_for, is_bound
        policy.notes += notes
        own = assess(self.system, columns.space, chances_of(columns.space, policy), 0.0)
        details = {k: x for k, x in found.details.items() if k not in ("lower", "upper")}
        slack = details.pop("cut_error")
        lower = min(float(columns.solution.lower) - slack, own.cost)
        upper = max(float(mixture.averages @ objective), own.cost) + slack
        details["notes"] = [*details.get("notes", []), *notes]
        details |= {"iterations": columns.iterations, **self._prices()}
        kind: Any = "bound" if is_bound else "exact"
        return Optimum(policy, own.cost, lower, upper, kind, own.metrics, details)

    def _check_denominators(self, columns: Columns) -> None:
        """A policy with a negative denominator would meet a limit unseen."""
        for k, limit in enumerate(self.limits):
            row = self._denominator(k)
            rates, lumps = columns.tallies(row)
            if (rates + row[ONE] < 0).any() or (lumps < 0).any():
                with suppress(ConvergenceError):
                    least = columns.optimum(row, 1e-5, patient=False).upper
                    if least < -1e-4 * self._largest_denominator(columns, k):
                        raise not_a_ratio(limit.metric, "its denominator changes sign")

    def _prices(self) -> dict[str, Any]:
        """A unit more of a ratio allows as much more of its numerator as the denominator is."""
        averages = self._programme.mixture.averages
        signed = dict.fromkeys((limit.metric for limit in self.limits), 0.0)
        for k, (metric, _, sign) in enumerate(self.limits):
            signed[metric] += sign * self._duals[k] * (averages @ self._denominator(k))
        prices = {metric: abs(float(price)) for metric, price in signed.items()}
        binding = [metric for metric, price in prices.items() if price > 0]
        assert self.accuracy.constraints is not None
        return {
            "constraints": self.accuracy.constraints.spec(),
            "prices": prices,
            "binding": binding,
        }


def solve_constrained(system: MarkovSystem, accuracy: Accuracy) -> Optimum:
    return ConstrainedOptimisation(revealed(system), accuracy).optimum(system)

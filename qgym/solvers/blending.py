"""One stationary policy with the averages of a mixture of policies.

At each decision it takes each choice in proportion to the mixture's flow through it. The mixture's
occupation measure then solves the policy's balance equations. That is enough unless the policy has
several closed classes, so each candidate is evaluated before it is believed.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qgym.engine.index import RowIndex
from qgym.engine.policy import Rule
from qgym.engine.table import RandomisedTable
from qgym.solvers.columns import ONE, Column, Columns, Mixture, best_mixture
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.evaluation import chances_of

_MOST_CORRECTIONS = 30
# A run of this many jobs should show the policy's averages. `_MAX_BIAS` is the start bias of two
# equal classes with a relaxation time of 5,000 jobs; beyond `_STUCK_BIAS` the run hardly switches.
_RUN_JOBS, _MAX_BIAS, _STUCK_BIAS = 1e6, 2.5e-3, 0.05
# The share of time given to the flows that join closed classes: at first, and at most.
_MIN_BRIDGE_SHARE, _MAX_BRIDGE_SHARE = 1e-6, 0.1
_MAX_OCCUPANCY_ERROR = 0.25
_SLOW_MIXTURE = (
    "the least cost, `lower`, shares time between closed sets of states, and only a policy that "
    "almost never switches between them approaches it"
)
_SWITCHING_NOTE = (
    f"{_SLOW_MIXTURE}; this one switches between them rarely, but often enough for a run of "
    f"{_RUN_JOBS:,.0f} jobs to show its cost, which includes the switches"
)
_NO_SWITCHING_NOTE = f"{_SLOW_MIXTURE}; this one stays in one set, since switching costs more"


class _Blend(NamedTuple):
    rule: Rule
    cost: float
    occupancy: np.ndarray


class Blending:
    """`plain` is the best policy at the prices. It acts where the mixture never comes."""

    def __init__(
        self, columns: Columns, objective: np.ndarray, rows: np.ndarray, plain: Rule
    ) -> None:
        self._columns, self._objective, self._rows, self._plain = columns, objective, rows, plain
        space = self._space = columns.space
        # Decisions that differ only in hidden variables share a row.
        index = RowIndex(len(plain.system.observed))
        self._places = index.add(space.decision_states[:, : len(plain.system.observed)])
        self._seen = index.rows

    def policy(self, mixture: Mixture, tolerance: float) -> tuple[Rule, list[str]]:
        """The policy, and notes on it. `tolerance` is relative, for the cost and the limits."""
        least = mixture.averages @ self._objective
        scale = np.abs(mixture.averages * (self._objective + mixture.duals @ self._rows)).sum()
        blends = (self._try_blend(mixture, passing, None, tolerance) for passing in (False, True))
        optimal = (x for x in blends if x and x.cost - least <= 10 * tolerance * scale)
        direct = next(optimal, None)
        if direct and self._measure_bias(direct, mixture) <= _STUCK_BIAS:
            return direct.rule, []
        if bridged := self._join_classes(mixture, tolerance):
            single = self._find_single_policy(tolerance)
            if single and single.cost < bridged.cost:
                return single.rule, [_NO_SWITCHING_NOTE]
            return bridged.rule, [_SWITCHING_NOTE]
        if direct:
            # No choice speeds the chain up, so the slowness is the system's own.
            return direct.rule, []
        raise ConvergenceError(
            f"the least cost under these limits is {least:.8g}, by a single draw at the start "
            f"among {len(mixture.columns)} policies, but no stationary policy was found to match "
            "it. That happens when they end in different closed sets of states. Add that draw to "
            "the model, as a first decision that a variable remembers"
        )

    def _try_blend(
        self, mixture: Mixture, passing: bool, bridge: np.ndarray | None, tolerance: float
    ) -> _Blend | None:
        """The blended policy, or None if it breaks a limit or cannot be evaluated."""
        with suppress(ConvergenceError):
            rule, column = self._corrected(mixture, passing, bridge, tolerance)
            if (self._rows @ column.averages <= tolerance).all():
                return _Blend(rule, float(column.averages @ self._objective), column.occupancy)
        return None

    def _measure_bias(self, blend: _Blend, mixture: Mixture) -> float:
        if len(mixture.columns) == 1:
            return 0.0
        duration = _RUN_JOBS / self._plain.system.job_rate
        chances = chances_of(self._space, blend.rule)
        return self._columns.measure_start_bias(chances, mixture, duration)

    def _join_classes(self, mixture: Mixture, tolerance: float) -> _Blend | None:
        """The blend with the least extra flow between its classes that keeps to `_MAX_BIAS`."""
        owners, occupancy = self._space.owners, mixture.mean("occupancy")
        own = np.mean([self._columns.chances(c.choices) for c in mixture.columns], axis=0)
        for chances in (own, 0.9 * own + 0.1 / np.bincount(owners)[owners]):
            flows, share = self._columns.column(chances).flows, _MIN_BRIDGE_SHARE
            while share <= _MAX_BRIDGE_SHARE:
                blend = self._try_blend(mixture, False, share * flows, tolerance)
                # A one-way bridge drains a class, and so loses the mixture's shares of time.
                if not blend or np.abs(blend.occupancy - occupancy).sum() > _MAX_OCCUPANCY_ERROR:
                    share *= 10
                    continue
                bias = self._measure_bias(blend, mixture)
                if bias <= _MAX_BIAS:
                    return blend
                # The bias falls in proportion to the share, once it is small.
                share *= 1.05 * bias / _MAX_BIAS
        return None

    def _find_single_policy(self, tolerance: float) -> _Blend | None:
        """The cheapest deterministic policy so far that meets the limits on its own."""
        feasible = [c for c in self._columns.found if (self._rows @ c.averages <= tolerance).all()]
        if not feasible:
            return None
        best = min(feasible, key=lambda column: column.averages @ self._objective)
        mixture = Mixture([best], np.ones(1), np.zeros(len(self._rows)))
        return self._try_blend(mixture, True, None, tolerance)

    def _corrected(
        self, mixture: Mixture, passing: bool, bridge: np.ndarray | None, tolerance: float
    ) -> tuple[Rule, Column]:
        """Blend, and aim off by as much as the blend misses the binding limits."""
        columns, rows, binding = self._columns, self._rows.copy(), mixture.duals > 0
        last = np.inf
        for _ in range(_MOST_CORRECTIONS):
            weights = self._by_row(mixture.mean("flows") + (0.0 if bridge is None else bridge))
            if passing:
                pairs = zip(mixture.shares, mixture.columns, strict=True)
                early = self._by_row(sum(x * columns.passing_flows(c) for x, c in pairs))
                weights = np.where(weights.any(axis=1, keepdims=True), weights, early)
            rule = self._rule(weights)
            column = columns.column(chances_of(self._space, rule))
            excess = self._rows @ column.averages
            miss = np.where(binding, excess, np.maximum(excess, 0))
            worst = np.abs(miss).max()
            if worst <= tolerance / 10 or worst > 0.9 * last:
                break
            rows[:, ONE] += miss
            try:
                mixture, last = best_mixture(columns.found, self._objective, rows), worst
            except ConvergenceError:
                break
        return rule, column

    def _by_row(self, flows: np.ndarray) -> np.ndarray:
        space = self._space
        weights = np.zeros((len(self._seen), len(self._plain.system.actions)))
        np.add.at(weights, (self._places[space.owners], space.actions), flows)
        return weights

    def _rule(self, weights: np.ndarray) -> Rule:
        listed = weights.any(axis=1)
        return RandomisedTable(self._plain, self._seen[listed], weights[listed])

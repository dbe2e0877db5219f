"""The baselines of `network`, and what theory knows of their stability."""

from functools import cache, partial
from typing import Annotated, NamedTuple

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.base.settings import Natural, Need
from qgym.engine.baselines import baseline
from qgym.engine.policy import Rule, Turn
from qgym.engine.policy_class import PolicyClass
from qgym.systems.scheduling.networks.choices import Allocation, jobs_are_scarce, may_idle, waiting
from qgym.systems.scheduling.networks.features import index_class, learned_index
from qgym.systems.scheduling.networks.indices import (
    TIE,
    IndexRules,
    index_of,
    index_terms,
    last_buffer_ranks,
    safety_stock_terms,
)
from qgym.systems.scheduling.networks.matching import UNDECIDED, matched_action
from qgym.systems.scheduling.networks.parameters import NetworkParameters

Plans = Annotated[int, Need("between 1 and 10,000", lambda n: 1 <= n <= 10_000)]
# Beyond the first number the fluid policy takes many seconds, and beyond the second many minutes.
_FEW_ACTIVITIES, _MOST_ACTIVITIES = 12, 200


class NetworkBaselines(NetworkParameters, IndexRules):
    @property
    def fallback(self) -> str:  # type: ignore[override]
        if self._stable_without_idling:
            return "cmu"
        return "lbfs" if self._is_line else "max_pressure"

    @property
    def _stable_without_idling(self) -> bool | None:
        """Every such policy is stable if all classes abandon, or if no job returns to a pool."""
        m = self.matrices
        if m.abandonment_rates.any():
            return bool(m.abandonment_rates.all()) or None
        return (m.is_feedforward and not m.shares_classes) or None

    @property
    def _is_line(self) -> bool:
        """Whether this is a re-entrant line, where LBFS is stable (Dai and Weiss)."""
        m = self.matrices
        if m.class_servers.max() > 1 or m.abandonment_rates.any():
            return False
        # In the first layout the short route goes ahead, and leaves a line behind it.
        if self.layout == "reentrant_1" and not (self.routing or self.service_rates):
            return not np.delete(m.arrival_rates, [0, 2]).any()
        fixed_route = np.isin(m.routing, (0, 1)).all()
        return bool(fixed_route and np.count_nonzero(m.arrival_rates) == 1)

    def _stable_under(self, ranks: np.ndarray) -> bool | None:
        server, last_first = self.matrices.activities[0], last_buffer_ranks(self.matrices)
        same = (np.lexsort((ranks, server)) == np.lexsort((last_first, server))).all()
        return True if same and self._is_line else self._stable_without_idling

    def _greedy_is_stable(self, pressure: bool) -> bool | None:
        # Dai and Lin's proof needs a server to idle when all its pressures are negative.
        m = self.matrices
        proven = not m.routing.any() or (pressure and self.idling)
        return True if proven and not m.abandonment_rates.any() else self._stable_without_idling

    def _index_rule(self, terms: Constants, stable: bool | None) -> Rule:
        varies = len(terms.weights.values) or terms.bonus.any()
        return Rule(self, _highest(index_of if varies else _rank_of), terms, stable=stable)

    def _weight_rule(self, terms: Constants, stable: bool | None) -> Rule:
        if not self.matrices.shares_classes:
            return self._index_rule(terms, stable)
        # Of equal allocations, prefer servers with fewer classes, and then later activities.
        server = self.matrices.activities[0]
        skills, places = np.bincount(server)[server], np.linspace(0.0, 0.9, len(server))
        tie_breaks = 1e-8 * (skills.max() - skills + places**2)
        return Rule(self, _best_matching, pack(terms=terms, tie_breaks=tie_breaks), stable=stable)

    @baseline()
    def cmu(self) -> Rule:
        """The c-mu rule: the greatest holding cost times service rate."""
        if not self.matrices.shares_classes:
            return super().cmu()
        return self._weight_rule(index_terms(self._cmu), self._stable_without_idling)

    @property
    def policy_class(self) -> PolicyClass:
        return index_class(
            self.matrices, self._natural_ranks, partial(Rule, self, _highest_learned)
        )

    @baseline(shown=lambda network: bool(network.matrices.abandonment_rates.any()))
    def cmu_theta(self) -> Rule:
        """The c-mu/theta rule: c-mu over the abandonment rate. Classes that never abandon lead."""
        rates = self.matrices.abandonment_rates[self.matrices.activities[1]]
        patient = rates == 0
        ratio = self._cmu / np.where(patient, 1.0, rates / (rates.max() or 1.0))
        return self._by_rank(1.0 * patient, ratio)

    @baseline(shown=lambda network: bool(network.matrices.routing.any()))
    def lbfs(self) -> Rule:
        """Last buffer first: the class with the fewest services left."""
        return self._by_rank(last_buffer_ranks(self.matrices))

    @baseline(threshold=(0, 1, 2, 3, 4, 6, 8, 12, 16, 24))
    def threshold(self, threshold: Natural = 1) -> Rule:
        """Last buffer first, but feed a server below `threshold` jobs, and help one above it."""
        plain = threshold == 0 and self._is_line
        terms = safety_stock_terms(self.matrices, threshold)
        return self._index_rule(terms, plain or self._stable_without_idling)

    def _has_quick_fluid_plans(self) -> bool:
        m = self.matrices
        return len(m.activities[0]) <= _FEW_ACTIVITIES and not m.abandonment_rates.any()

    @baseline(shown=_has_quick_fluid_plans)
    def fluid(self, plans: Plans = 64) -> Rule:
        """The priorities with which the fluid model is best drained from the present jobs."""
        from qgym.systems.scheduling.networks.fluid import fluid_plans

        m = self.matrices
        if m.abandonment_rates.any():
            raise ValueError("fluid needs a network without abandonment; try cmu_theta")
        if len(m.activities[0]) > _MOST_ACTIVITIES:
            raise ValueError(f"fluid takes up to {_MOST_ACTIVITIES} positive service_rates")
        planes, indices = fluid_plans(m, plans)
        stable = None if self.idling else self._stable_without_idling
        return Rule(self, _follow_plan, pack(planes=planes, indices=indices), stable=stable)


@compiled
def _rank_of(jobs: np.ndarray, activity: int, q: Constants) -> float:
    return q.base[activity]


@compiled
def _skills(server: int, p: Constants) -> int:
    return p.first[server + 1] - p.first[server]


@cache
def _highest(index_at: Kernel) -> Kernel:
    @compiled
    def gives_way(o: Allocation, activity: int, index: float, p: Constants, q: Constants) -> bool:
        """Whether to let later servers choose first, since they make more of too few jobs."""
        server, k = p.server[activity], p.job_class[activity]
        ahead = 0.0
        for i in range(p.class_first[k], p.class_first[k + 1]):
            rival = p.server[p.class_activities[i]]
            lead = index_at(o.jobs, p.class_activities[i], q) - index
            narrower = _skills(rival, p) < _skills(server, p)
            if rival > server and lead > (-TIE if narrower else TIE):
                ahead += p.pools[rival] - o.busy[rival]
        return ahead > 0 and waiting(o, k, p) < ahead + p.pools[server] - o.busy[server]

    @compiled
    def highest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        o = Allocation(obs, p)
        server, chosen, best = np.uint32(o.server), -1, -np.inf
        for a in range(p.first[server], p.first[server + 1]):
            index = index_at(o.jobs, a, q)
            better = (waiting(o, p.job_class[a], p) > 0) & (index >= best - TIE)
            chosen, best = int(np.int64(a)) if better else chosen, index if better else best
        if chosen < 0 or (q.idles and p.idling and best < -TIE):
            return p.classes
        if p.joint:
            if o.busy[server] >= p.pools[server]:
                return p.classes
            if gives_way(o, chosen, best, p, q) and may_idle(o, server, p):
                return p.classes
        return int(np.int64(p.job_class[np.uint32(chosen)]))

    return highest


class _Plan(NamedTuple):
    base: np.ndarray
    idles: bool


_highest_rank, _highest_index = _highest(_rank_of), _highest(index_of)


@compiled
def _best_matching(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    o = Allocation(obs, p)
    if jobs_are_scarce(o, o.server, p):
        action = matched_action(obs, p, q)
        if action != UNDECIDED and (action < p.classes or may_idle(o, o.server, p)):
            return action
    return _highest_index(obs, p, q.terms, turn)


@compiled
def _follow_plan(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    jobs, plan, highest = Allocation(obs, p).jobs, 0, -np.inf
    for i in range(len(q.planes)):
        height = 0.0
        for k in range(p.classes):
            height += q.planes[i, k] * jobs[k]
        if height > highest:
            plan, highest = i, height
    return _highest_rank(obs, p, _Plan(q.indices[plan], True), turn)


@compiled
def _highest_learned(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    o = Allocation(obs, p)
    server, action = np.uint32(o.server), p.classes
    if p.joint and o.busy[server] >= p.pools[server]:
        return action
    best = q.idle[server] if may_idle(o, server, p) else -np.inf
    for a in range(p.first[server], p.first[server + 1]):
        if waiting(o, p.job_class[a], p) > 0:
            index = learned_index(o.jobs, a, q)
            action, best = np.int64(p.job_class[a]) if index > best else action, max(index, best)
    return action

"""`periodic_dispatch`, with its heuristics and its theory."""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Need, NonNegative
from qgym.engine.baselines import baseline
from qgym.engine.information import NOTHING, QUEUE_LENGTHS
from qgym.engine.policy import TIES, Rule
from qgym.engine.system import Prediction, Variable
from qgym.systems.dispatching.periodic import rules
from qgym.systems.dispatching.periodic.cycle import (
    Cycle,
    all_orders,
    balanced_cycle,
    count_rotations,
    rotations,
)
from qgym.systems.dispatching.periodic.model import MOST_ENTRIES, Periodic
from qgym.systems.dispatching.periodic.slots import Observation, Tally, join, weight_of
from qgym.systems.dispatching.weights import band_means
from qgym.theory import gm1
from qgym.workload import Deterministic, Distribution

Ties = Literal["first", "last", "random"]
# With more orders than the first number, FPI prunes them by default. The second is its limit.
_FEW_ORDERS, _MOST_ORDERS = 48, 50_000
_MOST_ROTATIONS = 500


class PeriodicDispatch(Periodic):
    """One job in each interval, sent at once to one of K exponential servers."""

    fallback: ClassVar[str] = "jsq"

    # A job's cost is multiplied by its weight, of which the dispatcher sees the quantile band.
    weights: Distribution = Deterministic()
    weight_bands: Annotated[int, Need("between 1 and 1,000", lambda n: 1 <= n <= 1000)] = 16

    def _more_constants(self) -> dict[str, Any]:
        bands = 1 if isinstance(self.weights, Deterministic) else self.weight_bands
        return {"weights": band_means(self.weights, bands)}

    def _more_variables(self) -> list[Variable]:
        bands = len(self.constants.weights)
        return [Variable("weight_band", bands - 1)] if bands > 1 else []

    @staticmethod
    @compiled
    def act(s: np.ndarray, server: int, p: Constants, tally: np.ndarray) -> bool:
        join(s, server, weight_of(s, p), p, Tally(tally, p))
        if p.has_bands:
            Observation(s, p).weight_band[0] = 0
        return False

    @property
    def interchangeable(self) -> np.ndarray | None:
        return np.arange(self._servers)[:, None] if len(self.constants.rates) == 1 else None

    @cached_property
    def _cycle(self) -> Cycle:
        return balanced_cycle(np.array(self.service_rates))

    @property
    def _gaps(self) -> np.ndarray:
        """The time between the jobs of each kind of server, under round-robin."""
        p = self.constants
        return p.interval * sum(self.service_rates) / p.rates

    def theory(self) -> list[Prediction]:
        p, shares = self.constants, 1 / self._cycle.periods

        def split_root(rate: float, gap: float) -> float:
            # A random split leaves a geometric number of slots between a server's jobs.
            def complement(y: float) -> float:
                passed = -math.expm1(-y * rate * p.interval)
                return passed / (passed + (1 - passed) * p.interval / gap)

            return 1 - gm1.root_of(complement)

        roots = np.array(list(map(split_root, p.rates, self._gaps)))
        predictions = self._predictions("random", roots, shares)
        if self._cycle.even:
            roots = np.array(list(map(gm1.root, p.rates, self._gaps)))
            predictions += self._predictions("rr", roots, shares)
        return predictions

    def _values(self, leads: int, as_printed: bool = False) -> Constants:
        """Each kind of server's value under round-robin, by its lead and its number of jobs."""
        p, lengths = self.constants, self._lengths()
        table = np.zeros((len(p.rates), leads, len(lengths)))
        for kind, (rate, gap) in enumerate(zip(p.rates, self._gaps, strict=True)):
            terms = [(w, (rate, gap, self.delay, deadline)) for w, deadline in self._cost_terms()]
            values = np.asarray(sum(w * gm1.value(lengths, *queue) for w, queue in terms))
            mean = 0.0 if as_printed else sum(w * gm1.mean_cost(*queue) for w, queue in terms)
            # The lead of a server of period T is rarely above T, and never far above.
            for lead in range(min(leads, int(gap / p.interval) + 2 * self._servers + 1)):
                ahead = lead * p.interval
                table[kind, lead] = gm1.drained(values, rate * ahead) - mean * ahead / gap
        weight = p.weights.mean()
        curvature = weight * p.holding / (p.rates * (p.rates * self._gaps - 1))
        return pack(table=weight * table, curvature=curvature, mean_weight=weight)

    def potential(self, obs: np.ndarray) -> np.ndarray:
        p, values = self.constants, self._values(1)
        table, jobs = values.table[:, 0], Observation(obs, p).jobs
        listed = np.minimum(jobs, table.shape[1] - 1).astype(int)
        slope, beyond = (table[:, -1] - table[:, -2])[p.kinds], jobs - listed
        rest = beyond * (slope + values.curvature[p.kinds] * (beyond + 1) / 2)
        return (table[p.kinds, listed] + rest).sum(axis=1)

    @baseline(needs=NOTHING)
    def random(self, split: tuple[NonNegative, ...] | None = None) -> Rule:
        """A random split, by default in proportion to the service rates."""
        shares = np.array(split or self.service_rates)
        if len(shares) != self._servers or not shares.any():
            raise ValueError(f"split needs {self._servers} weights, not all zero")
        shares /= shares.sum()
        stable = bool((shares < self._interval * np.array(self.service_rates)).all())
        return Rule(self, rules.split, pack(shares=shares), stable=stable)

    @baseline(needs=NOTHING)
    def rr(self) -> Rule:
        """Round-robin, in proportion to the service rates."""
        cycle = pack(periods=self._cycle.periods, starts=self._cycle.starts)
        memory = rules.CycleMemory.length(self.constants)
        return Rule(self, rules.next_due, cycle, memory=memory, stable=True)

    @baseline(needs=QUEUE_LENGTHS)
    def jsq(self, ties: Ties = "first") -> Rule:
        """Join the shortest queue."""
        constants = pack(scale=np.ones(self._servers), ties=TIES[ties])
        return Rule(self, rules.shortest, constants, stable=True)

    @baseline(needs=QUEUE_LENGTHS)
    def sed(self, ties: Ties = "first") -> Rule:
        """Shortest expected delay: the least (n + 1) / rate."""
        constants = pack(scale=1 / np.array(self.service_rates), ties=TIES[ties])
        return Rule(self, rules.shortest, constants, stable=True)

    def _has_fpi(self) -> bool:
        p, leads = self.constants, self._cycle.periods.max() + 2 * self._servers
        if len(p.rates) * leads * len(self._lengths()) > MOST_ENTRIES:
            return False
        return count_rotations(self._cycle, p.kinds) <= _MOST_ROTATIONS

    @baseline(needs=QUEUE_LENGTHS, shown=_has_fpi, as_printed=(False, True))
    def fpi(self, pruned: bool | None = None, as_printed: bool = False) -> Rule:
        """One step of policy iteration from round-robin, resumed in the best order."""
        if not self._has_fpi():
            raise ValueError("fpi needs fewer servers, or service rates that are closer together")
        kinds = self.constants.kinds
        orders, sizes = rotations(self._cycle, kinds), np.bincount(kinds)
        count = len(orders) * math.prod(math.factorial(min(n, 20)) for n in sizes.tolist())
        values = self._values(orders.max() + 1, as_printed)
        # Holding costs make the values quadratic, and then no queue is abandoned.
        stable = True if self.constants.holding > 0 else None
        if count > _FEW_ORDERS if pruned is None else pruned:
            members, edges = np.argsort(kinds, kind="stable"), np.append(0, sizes.cumsum())
            constants = pack(values=values, orders=orders, members=members, edges=edges)
            return Rule(self, rules.best_sorted_order, constants, stable=stable)
        if count > _MOST_ORDERS:
            raise ValueError(f"there are more than {_MOST_ORDERS:,} orders; use pruned=true")
        constants = pack(values=values, orders=all_orders(orders, kinds), kinds=kinds)
        return Rule(self, rules.best_order, constants, stable=stable)

"""Index rules: each activity has an index, and a server takes its allowed one of the highest."""

from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count
from qgym.engine.baselines import baseline
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Rule
from qgym.systems.scheduling.networks.model import Matrices

# Indices this close are tied, so that rounding does not break a tie.
TIE = 1e-10


def index_terms(
    base: Any,
    weights: Any = None,
    bonus: Any = 0.0,
    watch: Any = None,
    threshold: Any = 0.0,
    idles: bool = False,
) -> Constants:
    """The index `base + weights @ jobs`, plus `bonus` while `watch @ jobs < threshold`.

    Each has an entry or a row for each activity. With `idles`, a server that may idle does so
    when all its indices are negative.
    """
    zeros = np.zeros(len(base))

    def compressed(matrix: Any) -> Constants:
        rows = sparse.csr_array((len(base), 1) if matrix is None else matrix, dtype=float)
        first, classes = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32)
        return pack(first=first, classes=classes, values=rows.data)

    return pack(
        base=zeros + base,
        weights=compressed(weights),
        bonus=zeros + bonus,
        watch=compressed(watch),
        threshold=zeros + threshold,
        idles=idles,
    )


@compiled
def _row_times(rows: Constants, row: int, jobs: np.ndarray) -> float:
    total = 0.0
    for i in range(rows.first[row], rows.first[row + 1]):
        total += rows.values[i] * jobs[rows.classes[i]]
    return total


@compiled
def index_of(jobs: np.ndarray, activity: int, q: Constants) -> float:
    index = q.base[activity] + _row_times(q.weights, activity, jobs)
    return index + q.bonus[activity] * (_row_times(q.watch, activity, jobs) < q.threshold[activity])


def ranks_of(*scores: np.ndarray) -> np.ndarray:
    """Ranks from 0 by the first scores, with ties to the next, and then to the later activity."""
    return np.argsort(np.lexsort([np.round(score, 12) for score in scores[::-1]]))


class IndexRules(MarkovSystem):
    """The baselines of every network. Activities are in the order of `Matrices.activities`."""

    @property
    def matrices(self) -> Matrices:
        raise NotImplementedError

    def _index_rule(self, terms: Constants, stable: bool | None) -> Rule:
        raise NotImplementedError

    def _weight_rule(self, terms: Constants, stable: bool | None) -> Rule:
        """The same for indices whose sum over the servers has a meaning."""
        return self._index_rule(terms, stable)

    def _stable_under(self, ranks: np.ndarray) -> bool | None:
        """What theory knows of a static priority."""
        return None

    def _greedy_is_stable(self, pressure: bool) -> bool | None:
        """What theory knows of MaxWeight, or of MaxPressure."""
        return None

    def _by_rank(self, *scores: np.ndarray) -> Rule:
        # Of two servers that tie for a job, the one with fewer classes takes it.
        server = self.matrices.activities[0]
        ranks = ranks_of(*scores, -np.bincount(server)[server])
        return self._index_rule(index_terms(ranks), self._stable_under(ranks))

    @property
    def _cmu(self) -> np.ndarray:
        """Holding cost times rate, on a scale where ties are ties in any unit of time."""
        m = self.matrices
        return self._relative_rates * m.holding_costs[m.activities[1]] / m.holding_costs.max()

    @property
    def _natural_ranks(self) -> np.ndarray:
        """Last buffer first, and by c-mu among the classes with as many services left."""
        m = self.matrices
        return ranks_of(-m.remaining_services[m.activities[1]], self._cmu)

    @property
    def _relative_rates(self) -> np.ndarray:
        m = self.matrices
        return m.service_rates[m.activities] / m.service_rates.max()

    def _pressure(self, routing: np.ndarray, stable: bool | None, idles: bool) -> Rule:
        m = self.matrices
        drop = (np.eye(m.classes) - routing) * m.holding_costs / m.holding_costs.max()
        weights = sparse.diags_array(self._relative_rates) @ sparse.csr_array(drop)[m.activities[1]]
        return self._weight_rule(index_terms(0 * self._cmu, weights, idles=idles), stable)

    @baseline()
    def cmu(self) -> Rule:
        """The c-mu rule: the greatest holding cost times service rate."""
        return self._by_rank(self._cmu)

    @baseline()
    def max_weight(self) -> Rule:
        """MaxWeight: the greatest holding cost times service rate times jobs."""
        return self._pressure(0 * self.matrices.routing, self._greedy_is_stable(False), False)

    @baseline(shown=lambda network: bool(network.matrices.routing.any()))
    def max_pressure(self) -> Rule:
        """MaxPressure: MaxWeight less the weight of the class that the job joins next."""
        return self._pressure(self.matrices.routing, self._greedy_is_stable(True), True)

    @baseline(shown=False)
    def priority(self, order: tuple[Count, ...] = (1,)) -> Rule:
        """Static priority to the classes in `order`, then to the rest by rising number."""
        classes = range(1, self.matrices.classes + 1)
        if len(set(order)) < len(order) or max(order) > len(classes):
            raise ValueError(f"order must list distinct classes from 1 to {len(classes)}")
        ranking = [*order, *classes]
        places = np.array([ranking.index(k + 1) for k in self.matrices.activities[1]])
        return self._by_rank(-places, self._relative_rates)


def last_buffer_ranks(m: Matrices) -> np.ndarray:
    """The fewer services a class has left, the higher. Of two servers the faster is higher."""
    job_class = m.activities[1]
    remaining = m.remaining_services[job_class]
    speeds = m.service_rates[m.activities] / m.service_rates.max()
    return ranks_of(-remaining / remaining.max(), job_class, speeds)


def safety_stock_terms(m: Matrices, threshold: int) -> Constants:
    """Last buffer first, but feed a server that is short of jobs, and help one that is behind.

    A class's own server is its fastest, and its other servers are helpers.
    """
    server, job_class = m.activities
    own = m.service_rates.argmax(axis=0)
    onward = m.routing.argmax(axis=1)[job_class]
    helps = server != own[job_class]
    feeds = m.routing[job_class].any(axis=1) & (own[onward] != server) & ~helps
    # Of the classes that feed, the one that brings work fastest goes first.
    work = m.routing[job_class, onward] / m.service_rates.max(axis=0)[onward]
    inflow = m.service_rates[m.activities] * work
    pace, count = ranks_of(inflow / (inflow.max() or 1.0)), len(server)
    watch = feeds[:, None] * (own[onward, None] == own)
    watch = watch - 1.0 * (helps[:, None] & (job_class[:, None] == np.arange(m.classes)))
    return index_terms(
        last_buffer_ranks(m) - count * helps,
        bonus=count * (feeds * (1 + pace) + 2 * helps),
        watch=watch,
        threshold=np.where(helps, -threshold, threshold),
    )

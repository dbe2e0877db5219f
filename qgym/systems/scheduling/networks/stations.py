"""The networks whose action is a choice for every station: `criss_cross`, `n_model`, `reentrant`.

Service is exponential and preemptive, and routes are fixed. A server with one activity works
whenever it can. The others are the *stations*, and after every event one action gives each of
them a class or idles it.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.base.settings import per_item
from qgym.engine.layout import Layout, array
from qgym.engine.policy import Rule, Turn
from qgym.engine.policy_class import PolicyClass
from qgym.engine.system import Prediction, Variable
from qgym.systems.scheduling.networks.features import index_class, learned_index
from qgym.systems.scheduling.networks.indices import TIE, IndexRules, index_of
from qgym.systems.scheduling.networks.model import (
    EXIT,
    Matrices,
    job_metrics,
    measure_names,
    traffic_predictions,
)

_IDLE = -1


class State(Layout):
    jobs: np.ndarray = array("holding")
    # A flag for each activity of a station. An event clears them, so a decision sees only jobs.
    serving: np.ndarray = array("scheduled")


class Tally(Layout):
    cost: float
    departures: float
    jobs: np.ndarray = array("holding")
    busy: np.ndarray = array(...)


class StationNetwork(IndexRules):
    """A subclass gives its parameters, its `matrices` and its `cuts`."""

    @property
    def cuts(self) -> Sequence[int]:
        """Where the solver first cuts each class off."""
        raise NotImplementedError

    @property
    def _reserved(self) -> Sequence[int]:
        """For each activity, the jobs of its class that it must leave to another server."""
        return [0] * len(self.matrices.activities[0])

    def _matrices(self, arrival_rates: Any, service_rates: Any, routing: Any) -> Matrices:
        servers, classes = np.shape(service_rates)
        holding = per_item("holding_costs", self.values()["holding_costs"], classes)
        given = arrival_rates, service_rates, routing, holding
        arrivals, rates, routes, costs = (np.array(x, float) for x in given)
        return Matrices(arrivals, rates, routes, costs, np.ones(servers, int), np.zeros(classes))

    @cached_property
    def _order(self) -> np.ndarray:
        """The activities of `matrices` in the order of the constants: the stations' first."""
        server = self.matrices.activities[0]
        return np.argsort(np.bincount(server)[server] == 1, kind="stable")

    @cached_property
    def constants(self) -> Constants:
        m = self.matrices
        server, job_class = (column[self._order] for column in m.activities)
        first = np.flatnonzero(np.diff(server, prepend=-1, append=-1))
        stations = np.count_nonzero(np.diff(first) > 1)
        # Idling comes last, since a masked action counts as the first allowed one.
        options = [[*range(first[i], first[i + 1]), _IDLE] for i in range(stations)]
        return pack(
            arrival_rate=m.arrival_rates.sum(),
            sources=np.flatnonzero(m.arrival_rates),
            source_rates=m.arrival_rates[m.arrival_rates > 0],
            holding=m.holding_costs,
            first=first,
            scheduled=first[stations],
            choices=list(product(*options)),
            idling=self.values().get("idling", False),
            server=server,
            job_class=job_class,
            rate=m.service_rates[server, job_class],
            onward=np.where(m.exits > 0, EXIT, m.routing.argmax(axis=1))[job_class],
            reserved=np.array(self._reserved)[self._order],
        )

    @property
    def loads(self) -> np.ndarray:
        """Each server's load, by the static planning problem."""
        return self.matrices.plan.loads

    def check(self) -> None:
        self.matrices.check_load()

    @property
    def _scheduled(self) -> list[int]:
        """The class of each activity of a station, counted from 1."""
        return (self.constants.job_class[: self.constants.scheduled] + 1).tolist()

    @property
    def variables(self) -> Sequence[Variable]:
        jobs = [Variable(f"jobs_{k}", cut=cut) for k, cut in enumerate(self.cuts, 1)]
        return jobs + [Variable(f"serving_{k}", 1) for k in self._scheduled]

    @property
    def events(self) -> Sequence[str]:
        p = self.constants
        completions = [f"completion_{server + 1}" for server in p.server[p.first[:-1]]]
        return completions + [f"arrival_{k + 1}" for k in p.sources]

    @cached_property
    def actions(self) -> Sequence[str]:
        names = [f"serve_{k}" for k in self._scheduled] + ["idle"]
        return ["+".join(names[a] for a in row) for row in self.constants.choices]

    @property
    def measures(self) -> Sequence[str]:
        return ["throughput", *measure_names(self.matrices)]

    @property
    def rate_bounds(self) -> Sequence[float]:
        p = self.constants
        return [*np.maximum.reduceat(p.rate, p.first[:-1]), *p.source_rates]

    @property
    def fixed_decision_rate(self) -> bool:
        # Each event brings a decision, and a job's route fixes how many events it causes.
        return True

    @staticmethod
    @compiled
    def rates(s: np.ndarray, p: Constants, out: np.ndarray) -> None:
        state, servers = State(s, p), len(p.first) - 1
        for i in range(servers):
            rate = 0.0
            for a in range(p.first[i], p.first[i + 1]):
                rate += p.rate[a] * _working(state, a, p)
            out[i] = rate
        for i in range(len(p.sources)):
            out[servers + i] = p.source_rates[i]

    @staticmethod
    @compiled
    def fire(s: np.ndarray, event: int, p: Constants, tally: np.ndarray) -> bool:
        state, servers = State(s, p), len(p.first) - 1
        if event >= servers:
            state.jobs[p.sources[event - servers]] += 1
        else:
            done = p.first[event]
            for a in range(done + 1, p.first[event + 1]):
                done = a if state.serving[a] else done
            state.jobs[p.job_class[done]] -= 1
            if p.onward[done] == EXIT:
                Tally(tally, p).departures += 1.0
            else:
                state.jobs[p.onward[done]] += 1
        for a in range(p.scheduled):
            state.serving[a] = 0
        return True

    @staticmethod
    @compiled
    def act(s: np.ndarray, action: int, p: Constants, tally: np.ndarray) -> bool:
        serving = State(s, p).serving
        for i in range(p.choices.shape[1]):
            for a in range(p.first[i], p.first[i + 1]):
                serving[a] = a == p.choices[action, i]
        return False

    @staticmethod
    @compiled
    def accrue(s: np.ndarray, p: Constants, dt: float, tally: np.ndarray) -> None:
        state, sums, cost = State(s, p), Tally(tally, p), 0.0
        for k in range(len(p.holding)):
            cost += p.holding[k] * state.jobs[k]
            sums.jobs[k] += dt * state.jobs[k]
        for a in range(len(p.rate)):
            sums.busy[p.server[a]] += dt * _working(state, a, p)
        sums.cost += dt * cost

    @staticmethod
    @compiled
    def allowed(s: np.ndarray, action: int, p: Constants) -> bool:
        state = State(s, p)
        for i in range(p.choices.shape[1]):
            a = p.choices[action, i]
            if not (_may_idle(state, i, p) if a == _IDLE else _has_work(state, a, p)):
                return False
        return True

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        return job_metrics(means, self.job_rate)

    def theory(self) -> list[Prediction]:
        return traffic_predictions(self.matrices, self.fallback)

    def _index_rule(self, terms: Constants, stable: bool | None) -> Rule:
        return Rule(self, _highest_index, pack(terms=terms, order=self._order), stable=stable)

    @property
    def policy_class(self) -> PolicyClass:
        def rule(terms: Constants) -> Rule:
            return Rule(self, _highest_learned, pack(terms=terms, order=self._order))

        return index_class(self.matrices, self._natural_ranks, rule)


@compiled
def _has_work(state: State, a: int, p: Constants) -> bool:
    return state.jobs[p.job_class[a]] > p.reserved[a]


@compiled
def _working(state: State, a: int, p: Constants) -> bool:
    return state.serving[a] > 0 if a < p.scheduled else _has_work(state, a, p)


@compiled
def _may_idle(state: State, station: int, p: Constants) -> bool:
    # Idling never beats sending a job out of the network.
    busy = False
    for a in range(p.first[station], p.first[station + 1]):
        busy |= _has_work(state, a, p) & ((p.onward[a] == EXIT) | (not p.idling))
    return not busy


def _choosing_by(index_at: Kernel, idling_index: Kernel) -> Kernel:
    @compiled
    def highest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        state, action = State(obs, p), 0
        for i in range(p.choices.shape[1]):
            first, idle = p.first[i], p.first[i + 1]
            chosen, best = idle, idling_index(p.server[first], q.terms)
            best = best if best > -np.inf and _may_idle(state, i, p) else -np.inf
            for a in range(first, idle):
                if _has_work(state, a, p):
                    index = index_at(state.jobs, np.uint32(q.order[a]), q.terms)
                    if index >= best - TIE:
                        chosen, best = a, index
            action = action * (idle - first + 1) + chosen - first
        return action

    return highest


@compiled
def _zero_if_idling(server: int, terms: Constants) -> float:
    return 0.0 if terms.idles else -np.inf


@compiled
def _learned_idling(server: int, terms: Constants) -> float:
    return terms.idle[server]


_highest_index = _choosing_by(index_of, _zero_if_idling)
_highest_learned = _choosing_by(learned_index, _learned_idling)

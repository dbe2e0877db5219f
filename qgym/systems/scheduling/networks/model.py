"""A multiclass network as matrices, its traffic equations and its static planning problem.

An *activity* is a server working on a class. Arrays count classes and servers from 0, and names
count them from 1, as the literature does.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from qgym.base.settings import require_stable
from qgym.engine.system import Prediction

EXIT = -1


class Plan(NamedTuple):
    """A solution of the static planning problem.

    `shares[server, class]` is the share of the server's time that the class gets. `bottleneck`
    lists servers that no plan can relieve of the highest load.
    """

    shares: np.ndarray
    bottleneck: np.ndarray

    @property
    def loads(self) -> np.ndarray:
        return self.shares.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Matrices:
    """`service_rates` is server by class, and `routing` class by class.

    A "server" is a pool of `pools[server]` identical ones. The other arrays are by class.
    """

    arrival_rates: np.ndarray
    service_rates: np.ndarray
    routing: np.ndarray
    holding_costs: np.ndarray
    pools: np.ndarray
    abandonment_rates: np.ndarray

    @property
    def classes(self) -> int:
        return len(self.routing)

    @property
    def servers(self) -> int:
        return len(self.pools)

    @property
    def activities(self) -> tuple[np.ndarray, ...]:
        """Each activity's server and class, in the order of the servers and then of the classes."""
        return np.nonzero(self.service_rates)

    @property
    def exits(self) -> np.ndarray:
        """The probability that a job of each class leaves after its service."""
        rest = 1 - self.routing.sum(axis=1)
        return np.where(rest > 1e-9, rest, 0.0)

    @property
    def class_servers(self) -> np.ndarray:
        """How many servers can work on each class at once."""
        return self.pools @ (self.service_rates > 0)

    @property
    def shares_classes(self) -> bool:
        """Whether some class has several pools."""
        return bool(((self.service_rates > 0).sum(axis=0) > 1).any())

    @cached_property
    def groups(self) -> np.ndarray:
        """A number for each server, shared by those that compete for jobs, directly or not."""
        serves = (self.service_rates > 0).astype(float)
        return connected_components(serves @ serves.T, directed=False)[1]

    @property
    def is_feedforward(self) -> bool:
        """Whether no job ever returns to a group of servers that it has left."""
        members = np.eye(self.groups.max() + 1)[self.groups[self.service_rates.argmax(axis=0)]]
        between = members.T @ self.routing @ members
        acyclic = connected_components(between > 0, connection="strong")[0] == len(between)
        return bool(acyclic)

    @property
    def remaining_services(self) -> np.ndarray:
        """The mean number of services that a job of each class has yet to get."""
        return np.linalg.solve(np.eye(self.classes) - self.routing, np.ones(self.classes))

    @cached_property
    def flows(self) -> np.ndarray:
        """The traffic equations: the rate of services that each class must get.

        A class that abandons needs none, and so sends no jobs on.
        """
        patient = self.abandonment_rates == 0
        passed_on = self.routing.T * patient
        flows = np.linalg.solve(np.eye(self.classes) - passed_on, self.arrival_rates)
        return np.maximum(flows, 0.0) * patient

    @cached_property
    def plan(self) -> Plan:
        """Harrison's static planning problem: split the flows so that the highest load is least."""
        server, job_class = self.activities
        # The load that each activity would put on its pool, if it served the whole class.
        whole = self.flows[job_class] / (self.service_rates[server, job_class] * self.pools[server])
        shares = np.zeros(self.service_rates.shape)
        if not (self.shares_classes and whole.any()):
            shares[server, job_class] = whole
            return Plan(shares, shares.sum(axis=1).argmax(keepdims=True))
        from scipy import optimize, sparse

        columns = np.arange(len(whole))
        least = np.full(self.classes, np.inf)
        np.minimum.at(least, job_class, whole)
        loading = sparse.coo_array((whole / least.max(), (server, columns)))
        splitting = sparse.coo_array((np.ones(len(whole)), (job_class, columns)))
        found = optimize.linprog(
            np.append(np.zeros(len(whole)), 1.0),
            A_ub=sparse.hstack([loading, -np.ones((self.servers, 1))]),
            b_ub=np.zeros(self.servers),
            A_eq=sparse.hstack([splitting, np.zeros((self.classes, 1))]),
            b_eq=np.ones(self.classes),
        )
        if not found.success:
            raise ValueError(f"the static planning problem has no solution: {found.message}")
        shares[server, job_class] = whole * found.x[:-1]
        return Plan(shares, np.flatnonzero(found.ineqlin.marginals < -1e-9))

    @property
    def load(self) -> float:
        """The load of the bottleneck."""
        return float(self.plan.loads.max())

    def check_routes(self) -> None:
        """Refuse a class that nobody serves or whose jobs never leave, and an idle server."""
        serves = self.service_rates > 0
        for k in np.flatnonzero(~serves.any(axis=0))[:1]:
            raise ValueError(f"service_rates: no server can serve class {k + 1}")
        for server in np.flatnonzero(~serves.any(axis=1))[:1]:
            raise ValueError(f"service_rates: server {server + 1} can serve no class")
        for k in np.flatnonzero(self.routing.sum(axis=1) > 1 + 1e-9)[:1]:
            total = self.routing[k].sum()
            raise ValueError(f"routing: the row of class {k + 1} sums to {total:g}, more than 1")
        leaves = self.exits > 0
        while (more := ~leaves & (self.routing @ leaves > 0)).any():
            leaves |= more
        if not leaves.all():
            trapped = _listed("class", "classes", np.flatnonzero(~leaves))
            raise ValueError(f"routing: jobs of {trapped} never leave the network")

    def check_load(self) -> None:
        """Refuse a network that no policy can keep stable, and name its bottleneck."""
        # A load of exactly 1 may come out of the equations a rounding error short of it.
        servers, load = self.plan.bottleneck, round(self.load, 12)
        if load < 1:
            return
        condition = f"the load of {_listed('server', 'servers', servers)} < 1"
        if self.shares_classes:
            served = np.flatnonzero(self.plan.shares[servers].sum(axis=0) > 1e-9)
            condition += f" under the best split of {_listed('class', 'classes', served)}"
        require_stable(condition, load)


def _listed(one: str, several: str, indices: Iterable[int]) -> str:
    *first, last = (str(index + 1) for index in indices)
    return f"{several} {', '.join(first)} and {last}" if first else f"{one} {last}"


def measure_names(m: Matrices) -> list[str]:
    jobs = [f"mean_jobs_{k + 1}" for k in range(m.classes)]
    return jobs + [f"utilisation_{server + 1}" for server in range(m.servers)]


def job_metrics(means: dict[str, float], job_rate: float) -> dict[str, float]:
    """`means`, behind the jobs of all classes and their sojourn by Little's law."""
    jobs = sum(value for name, value in means.items() if name.startswith("mean_jobs_"))
    return {"mean_sojourn": jobs / job_rate, "mean_jobs": jobs, **means}


def traffic_predictions(m: Matrices, policy: str | None) -> list[Prediction]:
    """What holds under every stable policy, if nobody abandons."""
    known = [("throughput", m.arrival_rates.sum())]
    if not m.shares_classes:
        known += [(f"utilisation_{i}", load) for i, load in enumerate(m.plan.loads, 1)]
    return [Prediction(metric, value, "traffic equations", policy) for metric, value in known]


def reentrant_routing(stations: int, routes: int) -> np.ndarray:
    """Class k becomes k + 3, and the first `routes` classes of the last station start again."""
    routing = np.eye(3 * stations, k=3)
    for route in range(routes):
        routing[route - 3, route + 1] = 1.0
    return routing


def tail_cut(ratio: float, mass: float) -> int:
    """Where a geometric tail of that ratio has `mass` left; within what a solver could hold."""
    return min(max(math.ceil(math.log(mass) / math.log(max(ratio, mass))), 4), 100_000)


def row_starts(rows: np.ndarray, count: int) -> np.ndarray:
    """Compressed rows: where each of `count` rows begins among entries sorted by `rows`."""
    return np.searchsorted(rows, np.arange(count + 1)).astype(np.uint32)

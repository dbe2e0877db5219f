"""The system with its heuristics, its theory and its optimum."""

import math
from typing import Any, ClassVar, Literal

import numpy as np

from qgym.base.compiler import Constants, pack
from qgym.base.settings import Natural, NonNegative, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.information import JOB_SIZES, NOTHING
from qgym.engine.optimum import Optimum, Stored
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction
from qgym.systems.dispatching.deadline import rules
from qgym.systems.dispatching.deadline.dynamics import Observation
from qgym.systems.dispatching.deadline.grid import Grid, greedy_rule, grid_optimum, grid_states
from qgym.systems.dispatching.deadline.model import DeadlineModel
from qgym.theory import md1

Split = Literal["balanced", "waiting", "cost"] | tuple[NonNegative, ...]


class Deadline(DeadlineModel):
    """Poisson arrivals of several classes, each sent at once to a FIFO server of fixed speed."""

    fallback: ClassVar[str] = "lwl"

    def potential(self, obs: np.ndarray) -> np.ndarray:
        backlogs = np.ascontiguousarray(Observation(obs, self.constants).backlogs)
        return rules.total_value(backlogs, self._values(self._random_routes("balanced")))

    def optimum(self, **options: Any) -> Optimum:
        return grid_optimum(self, Grid.create(**options))

    def optimal_rule(self, stored: Stored) -> Rule:
        return greedy_rule(self, stored)

    def optimum_states(self, stored: Stored) -> dict[str, np.ndarray]:
        return grid_states(self, stored)

    def _random_routes(self, split: Split) -> np.ndarray:
        """The chance that each class (a row) goes to each server."""
        p = self.constants
        if split == "balanced":
            shares = 1 / p.service_times
        elif split == "waiting":
            shares = md1.optimal_split(p.arrival_rate, p.service_times, costs=0, waiting_cost=1)
        elif split == "cost":
            costs = (p.shares * p.mean_weights)[:, None] * p.costs
            terms = p.deadlines.ravel(), costs.ravel(), p.waiting_cost
            sojourn = self.deadline_on == "sojourn"
            shares = md1.optimal_split(p.arrival_rate, p.service_times, *terms, sojourn)
        else:
            shares = np.array(split)
            if len(shares) != self._servers or not shares.any():
                raise ValueError(f"split needs {self._servers} weights, not all zero")
        return np.tile(shares / shares.sum(), (self._classes, 1))

    def _class_routes(self) -> np.ndarray:
        if self._classes != self._servers:
            raise ValueError(
                f"class-is-queue needs a class for each of the {self._servers} servers, "
                f"got {self._classes}"
            )
        return np.eye(self._servers)

    def _loads(self, routes: np.ndarray) -> np.ndarray:
        p = self.constants
        return p.arrival_rate * (p.shares @ routes) * p.service_times

    def _is_stable(self, routes: np.ndarray) -> bool:
        return bool(self._loads(routes).max() < md1.SATURATED)

    def _has_ciq(self) -> bool:
        return self._classes == self._servers > 1 and self._is_stable(self._class_routes())

    def _values(self, routes: np.ndarray) -> Constants:
        """The M/D/1 queues that a static policy makes, as the compiled rules read them."""
        p, loads = self.constants, self._loads(routes)
        require_stable("every load under the static policy < 1", loads.max(), md1.SATURATED)
        flows = p.shares[:, None] * routes
        mix = (flows / np.maximum(flows.sum(axis=0), 1e-300)).T
        costs = ((mix * p.mean_weights)[:, :, None] * p.costs).reshape(self._servers, -1)
        deadlines = p.deadlines.ravel() - p.lead[:, None]
        tables = [md1.tabulate(*queue) for queue in zip(loads, p.service_times, strict=True)]
        means = np.array(list(map(md1.violation_cost, tables, deadlines, costs)))
        return pack(
            tables=tables,
            service_times=p.service_times,
            deadlines=deadlines,
            costs=costs,
            waiting_cost=p.waiting_cost,
            means=means,
            slopes=loads * means / ((1 - loads) * p.service_times),
        )

    def theory(self) -> list[Prediction]:
        p = self.constants
        static = {"random": self._random_routes("balanced")}
        static["best_split"] = self._random_routes("cost")
        if self._has_ciq():
            static["ciq"] = self._class_routes()
        predictions = []
        for name, routes in static.items():
            if not self._is_stable(routes):
                continue
            queues, sent = self._values(routes), p.shares @ routes
            wait = sent @ md1.mean_wait(self._loads(routes), p.service_times)
            late = sum(
                md1.violation_cost(table, p.deadlines[:, 0] - p.lead[i], p.shares * routes[:, i])
                for i, table in enumerate(queues.tables)
            )
            values = {
                "cost": sent @ queues.means + p.waiting_cost * wait,
                "violation_probability": late,
                "mean_wait": wait,
            }
            source = "independent M/D/1 queues"
            predictions += [Prediction(key, value, source, name) for key, value in values.items()]
        return predictions

    def _static(self, routes: np.ndarray) -> Rule:
        return Rule(self, rules.static, pack(routes=routes), stable=self._is_stable(routes))

    @baseline(needs=NOTHING)
    def random(self, split: Split = "balanced") -> Rule:
        """A random split, by default the one that balances the loads."""
        return self._static(self._random_routes(split))

    @baseline(needs=NOTHING)
    def best_split(self) -> Rule:
        """The random split with the least cost."""
        return self.random("cost")

    @baseline(needs=NOTHING, shown=_has_ciq)
    def ciq(self) -> Rule:
        """Class is queue: class i goes to server i."""
        return self._static(self._class_routes())

    @baseline(needs=JOB_SIZES)
    def lwl(self) -> Rule:
        """Least work left."""
        return Rule(self, rules.least_work, pack(protected=0), stable=True)

    @baseline(
        needs=JOB_SIZES,
        shown=lambda self: self._servers > 1,
        k=lambda self: range(1, self._servers),
    )
    def dead_k(self, k: Natural = 1) -> Rule:
        """Least work left, but the first k servers refuse a job that would be late there."""
        if k >= self._servers:
            raise ValueError(f"k must be below the number of servers, {self._servers}; got {k}")
        return Rule(self, rules.least_work, pack(protected=k))

    def _improved(self, routes: np.ndarray, switch: bool) -> Rule:
        values = self._values(routes)
        if switch:
            orders = rules.renumberings(self.constants.service_times)
            return Rule(self, rules.switching, pack(values=values, orders=orders))
        return Rule(self, rules.cheapest, values)

    def _switches(self) -> list[bool]:
        orders = rules.count_renumberings(self.constants.service_times)
        return [False, True] if 1 < orders <= math.factorial(4) else [False]

    @baseline(needs=JOB_SIZES, split=("balanced", "waiting", "cost"))
    def fpi_random(self, split: Split = "balanced", switch: bool = False) -> Rule:
        """One step of policy iteration from a random split."""
        return self._improved(self._random_routes(split), switch)

    @baseline(needs=JOB_SIZES, shown=_has_ciq, switch=_switches)
    def fpi_ciq(self, switch: bool = False) -> Rule:
        """One step of policy iteration from class-is-queue."""
        return self._improved(self._class_routes(), switch)

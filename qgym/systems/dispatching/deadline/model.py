"""The parameters, the observation and the metrics."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from qgym.base.compiler import Constants, pack
from qgym.base.limits import MAX_SERVERS
from qgym.base.settings import Load, NonNegative, Positive, per_item, require_stable
from qgym.engine.information import JOB_SIZES
from qgym.engine.layout import Layout
from qgym.engine.system import Dynamics, System, Variable
from qgym.systems.dispatching.deadline.dynamics import (
    DeadlineTotals,
    Observation,
    State,
    after,
    step,
)
from qgym.workload import Deterministic, Distribution
from qgym.workload.sampling import stack_codes

_DEFAULT_LOAD = 0.8
_MOST_CLASSES, _MOST_ENTRIES = 1000, 10_000_000


class DeadlineModel(System):
    """Poisson arrivals of several classes, each sent at once to a FIFO server of fixed speed."""

    cost_name: ClassVar[str] = "cost per job"
    reveals: ClassVar[str] = JOB_SIZES
    totals_layout: ClassVar[type[Layout]] = DeadlineTotals

    service_times: tuple[Positive, ...] = (1.0, 4.0)
    load: Load | None = None
    arrival_rate: Positive | None = None
    # The next four have an entry for each class, or one for all.
    class_shares: tuple[Positive, ...] = (1.0,)
    deadlines: tuple[tuple[NonNegative, ...], ...] = ((4.0,),)
    violation_costs: tuple[tuple[NonNegative, ...], ...] = ((1.0,),)
    # A job's violation costs are multiplied by its own random weight.
    weights: tuple[Distribution, ...] = (Deterministic(),)
    weights_known: bool = True
    deadline_on: Literal["waiting", "sojourn"] = "waiting"
    waiting_cost: NonNegative = 0.0

    def check(self) -> None:
        if len(self.service_times) > MAX_SERVERS:
            raise ValueError(f"service_times lists more than {MAX_SERVERS:,} servers")
        if self._classes > _MOST_CLASSES:
            raise ValueError(f"there are more than {_MOST_CLASSES:,} classes of jobs")
        if self._servers * self._classes * max(map(len, self.deadlines)) > _MOST_ENTRIES:
            raise ValueError(f"servers * classes * deadlines of a class exceeds {_MOST_ENTRIES:,}")
        if self._classes * max(len(weight.code) for weight in self.weights) > _MOST_ENTRIES:
            raise ValueError(f"classes * samples of weights exceeds {_MOST_ENTRIES:,}")
        # Backlogs and weights are observed, and must stay far below the space's bound.
        sizes = [*self.service_times, *(weight.moment(1) for weight in self.weights)]
        if not 1e-30 < min(sizes) <= max(sizes) < 1e15:
            raise ValueError("service_times and mean weights must lie between 1e-30 and 1e15")
        if self.load is not None and self.arrival_rate is not None:
            raise ValueError("give load or arrival_rate, not both")
        load = self.constants.arrival_rate / self.capacity
        require_stable("load = arrival_rate / sum(1 / service_times) < 1", load)

    @property
    def capacity(self) -> float:
        return sum(1 / time for time in self.service_times)

    @cached_property
    def constants(self) -> Constants:
        classes = self._classes
        shares = np.array(per_item("class_shares", self.class_shares, classes))
        weights = per_item("weights", self.weights, classes)
        deadlines = per_item("deadlines", self.deadlines, classes)
        costs = per_item("violation_costs", self.violation_costs, classes)
        # Rows are sorted, and padded with their last deadline at no cost.
        times, prices = np.zeros((2, classes, max(map(len, deadlines))))
        for j, row in enumerate(deadlines):
            order = np.argsort(row)
            times[j] = max(row)
            times[j, : len(row)] = np.array(row)[order]
            given_costs = per_item(f"violation_costs[{j}]", costs[j], len(row))
            prices[j, : len(row)] = np.array(given_costs)[order]
        random = not all(isinstance(weight, Deterministic) for weight in weights)
        return pack(
            arrival_rate=self.arrival_rate or (self.load or _DEFAULT_LOAD) * self.capacity,
            service_times=self.service_times,
            # How much of a deadline each server's own service uses up.
            lead=np.array(self.service_times) * (self.deadline_on == "sojourn"),
            shares=shares / shares.sum(),
            deadlines=times,
            costs=prices,
            weight_codes=stack_codes([weight.code for weight in weights]),
            mean_weights=[weight.moment(1) for weight in weights],
            shows_class=classes > 1,
            shows_weight=random and self.weights_known,
            hides_weight=random and not self.weights_known,
            waiting_cost=self.waiting_cost,
        )

    @property
    def _servers(self) -> int:
        return len(self.service_times)

    @property
    def _classes(self) -> int:
        given = self.class_shares, self.deadlines, self.violation_costs, self.weights
        return max(map(len, given))

    @cached_property
    def observed(self) -> Sequence[Variable]:
        variables = [Variable(f"backlog_{i}") for i in range(self._servers)]
        if self._classes > 1:
            variables.append(Variable("job_class", self._classes - 1))
        if self.constants.shows_weight:
            variables.append(Variable("weight", start=self.constants.mean_weights[0]))
        return variables

    @property
    def actions(self) -> Sequence[str]:
        return [f"server_{i}" for i in range(self._servers)]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(step, after=after)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        state = State.zeros(self.constants)
        state.smooth = smooth
        if values is not None:
            state.flat[: len(values)], state.due = values, True
        if (state.job_class % 1).any():
            raise ValueError(f"state: job_class must be whole, got {state.job_class[0]}")
        return state.flat

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = DeadlineTotals(totals, self.constants)
        metrics = {
            "violation_probability": sums.late.sum() / sums.span,
            "mean_wait": sums.wait / sums.span,
            "mean_sojourn": sums.sojourn / sums.span,
            "mean_jobs": sums.job_time / sums.time,
        }
        for name, values in [
            ("violation_probability", sums.late / sums.arrived if self._classes > 1 else []),
            ("utilisation", sums.busy / sums.time),
            ("share", sums.sent / sums.span),
        ]:
            metrics.update({f"{name}_{i}": value for i, value in enumerate(values)})
        return metrics

    @property
    def fixed_decision_rate(self) -> bool:
        return True

    @property
    def afterstate_size(self) -> int:
        return self._servers

    @property
    def interchangeable(self) -> np.ndarray | None:
        return np.arange(self._servers)[:, None] if len(set(self.service_times)) == 1 else None

    def congestion(self, obs: np.ndarray) -> np.ndarray:
        return (Observation(obs, self.constants).backlogs / self.constants.service_times).sum(
            axis=1
        )

    def class_weights(self) -> tuple[Distribution, ...]:
        return per_item("weights", self.weights, self._classes)

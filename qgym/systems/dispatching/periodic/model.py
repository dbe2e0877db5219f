"""What `periodic_dispatch` and `appointments` share: exponential servers seen at fixed intervals.

A job pays its expected cost when it joins a queue. The chain's unit of time is one job, so its cost
rate is the cost per job. For the solver a slot passes in stages, one server at a time, which keeps
the outcomes few; `stage` is zero at every decision. Simulation passes the whole slot at once, from
the same tables.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qgym.base.compiler import Constants, pack
from qgym.base.limits import MAX_SERVERS
from qgym.base.settings import Load, NonNegative, Positive, require_stable
from qgym.engine.information import QUEUE_LENGTHS
from qgym.engine.layout import Layout
from qgym.engine.markov import MarkovSystem
from qgym.engine.system import (
    Dynamics,
    Prediction,
    Variable,
)
from qgym.systems.dispatching.periodic import slots
from qgym.theory import gm1

_DEFAULT_LOAD = 0.8
# Tables have a column for each service that fits in a slot, or in the deadline.
_MOST_SERVICES = 10_000
MOST_ENTRIES = 20_000_000


class Periodic(MarkovSystem):
    """Exponential servers that are given jobs at fixed intervals."""

    cost_name: ClassVar[str] = "cost per job"
    reveals: ClassVar[str] = QUEUE_LENGTHS
    slotted: ClassVar[bool] = True
    totals_layout: ClassVar[type[Layout]] = slots.PeriodicTotals

    service_rates: tuple[Positive, ...] = (2.0, 1.0, 1.0)
    load: Load | None = None
    interval: Positive | None = None
    delay: gm1.Delay = "sojourn"
    # With a deadline, a job pays 1 if its delay is longer.
    deadline: NonNegative | None = None
    # Per unit of delay: by default 1 without a deadline, and 0 with one.
    holding_cost: NonNegative | None = None

    @property
    def _batch(self) -> int:
        """The jobs that arrive in each slot."""
        return 1

    def _more_constants(self) -> dict[str, Any]:
        """`weights`, the equally likely factors on a job's cost, and what the subclass needs."""
        raise NotImplementedError

    def _more_variables(self) -> list[Variable]:
        raise NotImplementedError

    @property
    def _servers(self) -> int:
        return len(self.service_rates)

    @property
    def _interval(self) -> float:
        load = self.load or _DEFAULT_LOAD
        return self.interval or self._batch / (load * sum(self.service_rates))

    def check(self) -> None:
        if self._servers > MAX_SERVERS:
            raise ValueError(f"service_rates lists more than {MAX_SERVERS:,} servers")
        if self.load is not None and self.interval is not None:
            raise ValueError("give load or interval, not both")
        if self.holding_cost == 0 and self.deadline is None:
            raise ValueError("holding_cost must be positive unless there is a deadline")
        load = self._batch / (self._interval * sum(self.service_rates))
        require_stable("load = jobs per slot / (interval * sum(service_rates)) < 1", load)
        for name, time in [("interval", self._interval), ("deadline", self.deadline or 0.0)]:
            if time * max(self.service_rates) > _MOST_SERVICES:
                raise ValueError(f"the {name} must not exceed {_MOST_SERVICES:,} mean services")
            if (
                len(set(self.service_rates)) * _poisson_bound(time * max(self.service_rates))
                > MOST_ENTRIES
            ):
                raise ValueError(f"the {name} is too long for so many different service_rates")

    @cached_property
    def constants(self) -> Constants:
        from scipy.special import pdtrc

        # Servers of one rate are a kind, and share a row of each table.
        rates, kinds = np.unique(self.service_rates, return_inverse=True)
        served = np.arange(_poisson_bound(rates[-1] * self._interval))
        more = np.minimum.accumulate(pdtrc(served, rates[:, None] * self._interval), axis=1)
        more = more[:, : max(1, np.count_nonzero(more[-1] > 1e-17))]
        # The job at place i + 1 in the queue is served during the slot with probability more[i].
        busy = np.pad(more, ((0, 0), (1, 0))).cumsum(axis=1) / (rates[:, None] * self._interval)
        late = np.zeros((len(rates), 1))
        if self.deadline is not None:
            found = np.arange(_poisson_bound(rates[-1] * self.deadline))
            late = np.array([gm1.own_cost(found, mu, self.delay, self.deadline) for mu in rates])
        own = self._more_constants()
        return pack(
            interval=self._interval,
            batch=self._batch,
            kinds=kinds,
            rates=rates,
            more=more,
            busy=busy,
            busy_sums=busy.cumsum(axis=1),
            late=late,
            own_service=int(self.delay == "sojourn"),
            holding=float(self.deadline is None)
            if self.holding_cost is None
            else self.holding_cost,
            has_bands=len(own["weights"]) > 1,
            has_bookings=self._batch > 1,
            measures=len(self.measures),
            **own,
        )

    @cached_property
    def variables(self) -> Sequence[Variable]:
        # The first cut must reach the queue lengths at which the deadline is missed.
        cuts = [max(12, math.ceil(rate * (self.deadline or 0)) + 4) for rate in self.service_rates]
        queues = [Variable(f"jobs_{i}", cut=cut) for i, cut in enumerate(cuts)]
        return [*queues, *self._more_variables(), Variable("stage", self._servers, hidden=True)]

    def revealed(self) -> Self:
        return self

    @property
    def events(self) -> Sequence[str]:
        # Departures from the server whose stage it is, or at the last stage the next job's weight.
        p = self.constants
        return [f"outcome_{j}" for j in range(max(p.more.shape[1] + 1, len(p.weights)))]

    @property
    def actions(self) -> Sequence[str]:
        return [f"server_{i}" for i in range(self._servers)]

    @property
    def measures(self) -> Sequence[str]:
        names = ["mean_wait", "mean_sojourn", "violation_probability", "mean_jobs", "rescheduled"]
        return names + [f"{x}_{i}" for x in ("utilisation", "share") for i in range(self._servers)]

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        meant = {"violation_probability": self.deadline is not None, "rescheduled": self._batch > 1}
        return {name: mean for name, mean in means.items() if meant.get(name, True)}

    @property
    def fixed_decision_rate(self) -> bool:
        return True

    rates = staticmethod(slots.rates)
    fire = staticmethod(slots.fire)
    accrue = staticmethod(slots.accrue)

    @cached_property
    def step_constants(self) -> Constants:
        return self.constants

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = slots.PeriodicTotals(totals, self.constants)
        means = sums.measures / sums.span
        return self.summarise(dict(zip(self.measures, means, strict=True)))

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(slots.whole_slot_step(self.declaration.act), self.declaration.allowed)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        state = slots.State.zeros(self.constants, dtype=np.int64)
        if values is not None:
            if slots.Variables(values, self.constants).stage:
                raise ValueError("state: the stage is 0 at every decision")
            if (values % 1).any():
                raise ValueError(f"state must hold whole numbers, got {values.tolist()}")
            state.flat[: len(values)], state.due = values, True
        return state.flat

    def _cost_terms(self) -> list[tuple[float, float | None]]:
        """The weight and the `deadline` argument of each term of a job's cost."""
        holding = self.constants.holding
        return [(holding, None)] * (holding > 0) + [(1.0, self.deadline)] * (
            self.deadline is not None
        )

    def _predictions(self, policy: str, roots: np.ndarray, shares: np.ndarray) -> list[Prediction]:
        """For a policy that makes G/M/1 queues with these roots, one for each kind of server."""
        p = self.constants

        def mean(delay: gm1.Delay, deadline: float | None) -> float:
            queues = zip(roots, p.rates, strict=True)
            return (
                shares @ np.array([gm1.mean_at_root(*q, delay, deadline) for q in queues])[p.kinds]
            )

        cost = sum(weight * mean(self.delay, deadline) for weight, deadline in self._cost_terms())
        values = {
            "cost": cost * p.weights.mean(),
            "mean_wait": mean("waiting", None),
            "mean_sojourn": mean("sojourn", None),
        }
        if self.deadline is not None:
            values["violation_probability"] = mean(self.delay, self.deadline)
        return [
            Prediction(name, float(value), "G/M/1 queues", policy) for name, value in values.items()
        ]

    def _lengths(self) -> np.ndarray:
        """The queue lengths that tables list. Value functions are polynomials beyond them."""
        return np.arange(200 + 2 * self.constants.late.shape[1])


def _poisson_bound(mean: float) -> int:
    """A bound that a Poisson variable of this mean exceeds with negligible probability."""
    return int(mean + 9 * math.sqrt(mean)) + 24

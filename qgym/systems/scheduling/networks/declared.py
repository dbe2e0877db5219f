"""`network` as a Markov system: its variables, its metrics, and the limits of exact solution."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.engine.system import Prediction, Variable
from qgym.systems.scheduling.networks import chain, choices
from qgym.systems.scheduling.networks.baselines import NetworkBaselines
from qgym.systems.scheduling.networks.model import (
    job_metrics,
    measure_names,
    tail_cut,
    traffic_predictions,
)

_TOLERANCE = 1e-5
# The cut of the population limits each class, so to the solver a class has a bound, far away.
_MOST_JOBS = 2**30


class DeclaredNetwork(NetworkBaselines):
    """The network of `chain.py`, whose controller sees every variable."""

    rates = staticmethod(chain.rates)
    fire = staticmethod(chain.fire)
    act = staticmethod(chain.act)
    accrue = staticmethod(chain.accrue)
    allowed = staticmethod(choices.allowed)

    @cached_property
    def variables(self) -> Sequence[Variable]:
        p = self.constants
        classes, pools = range(1, p.classes + 1), p.pools.tolist()
        pairs = zip(p.server.tolist(), p.job_class.tolist(), strict=True)
        activities = [(f"{server + 1}_{k + 1}", pools[server]) for server, k in pairs]
        servers = zip(classes, p.class_servers.tolist(), strict=True)
        return [
            *(Variable(f"jobs_{k}", _MOST_JOBS) for k in classes),
            Variable("server", p.servers - 1),
            *(Variable(f"in_service_{k}", count) for k, count in servers),
            *(Variable(f"busy_{server}", count) for server, count in enumerate(pools, 1)),
            *(Variable(f"serving_{name}", count) for name, count in activities),
            Variable("population", cut=self._first_cut),
            *(Variable(f"working_{name}", count) for name, count in activities),
            *(Variable(f"gap_phase_{k}", p.gap_rates.shape[1]) for k in classes),
            *(
                Variable(f"phase_{phase + 2}_{name}", count)
                for name, count in activities
                for phase in range(p.later_phases)
            ),
        ]

    @property
    def events(self) -> Sequence[str]:
        return [f"transition_{i}" for i in range(len(self.constants.transitions))]

    @cached_property
    def actions(self) -> Sequence[str]:
        return [*(f"serve_{k + 1}" for k in range(self.matrices.classes)), "idle"]

    @property
    def measures(self) -> Sequence[str]:
        return ["throughput", "abandonment_rate", *measure_names(self.matrices)]

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        means = dict(means)
        abandoning = means.pop("abandonment_rate")
        leaving = np.float64(means["throughput"] + abandoning)
        if self.matrices.abandonment_rates.any():
            means["abandoned_fraction"] = abandoning / leaving
        return job_metrics(means, leaving)

    def theory(self) -> list[Prediction]:
        m = self.matrices
        return [] if m.abandonment_rates.any() else traffic_predictions(m, self.fallback)

    @cached_property
    def _first_cut(self) -> int:
        """The jobs in service or about to abandon, and the tail of a queue at the bottleneck."""
        m = self.matrices
        visits = np.linalg.solve(np.eye(m.classes) - m.routing.T, m.arrival_rates)
        fastest = m.service_rates.max(axis=0)
        overflow = np.maximum(visits - m.pools @ m.service_rates / 2, 0.0)
        patience = 1 / np.where(m.abandonment_rates > 0, m.abandonment_rates, np.inf)
        present = visits @ (1 / np.maximum(fastest, m.abandonment_rates)) + overflow @ patience
        spread = max((self.service_phases.scv.max() + self.arrival_phases.scv.max()) / 2, 1.0)
        return int(present + 3 * math.sqrt(present) + spread * tail_cut(m.load, 10 * _TOLERANCE))

    @property
    def accuracy(self) -> dict[str, Any]:
        return {"tolerance": _TOLERANCE}

    def require_solvable(self, cut: tuple[int, ...] | None, max_states: int) -> None:
        m, p = self.matrices, self.constants
        if self.is_piecewise:
            raise TooLargeError("a network whose arrival rates change can only be simulated")
        if self.preemptive and p.joint and p.later_phases:
            raise TooLargeError(
                "preemptive phase-type service with pools, shared classes or abandonment can only "
                "be simulated"
            )
        # A second, longer cut must confirm the first.
        population = int(1.5 * self._first_cut) if cut is None else max(cut)
        states = math.comb(population + m.classes, m.classes)
        phases = np.count_nonzero(p.phase_rates, axis=1)
        for serves, pool in zip(m.service_rates > 0, m.pools.tolist(), strict=True):
            options = int((serves * (1 if self.preemptive else phases)).sum()) + self.idling
            states *= options if self.preemptive else math.comb(pool + options - 1, pool)
        hidden = np.count_nonzero(p.gap_rates[m.arrival_rates > 0], axis=1).tolist()
        states *= math.prod(hidden + phases.tolist() * self.preemptive)
        # Near the edges of the state space, and so all over a small one, fewer choices are open.
        if states > max_states * (1 if cut is None else 100):
            raise TooLargeError(
                f"this network has about 10^{math.log10(states):.0f} states, more than the limit "
                f"of {max_states:,} in solver.max_states"
            )

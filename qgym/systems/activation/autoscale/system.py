"""The system with its controllers, its theory and its yardstick."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.engine.baselines import find_baseline
from qgym.engine.histogram import PERCENTILES
from qgym.engine.optimum import Optimum, Stored
from qgym.engine.policy import Rule
from qgym.engine.system import Prediction, System
from qgym.systems.activation.autoscale import export, hindsight, markov
from qgym.systems.activation.autoscale.model import mean_of
from qgym.systems.activation.autoscale.staffing import Staffing
from qgym.theory import erlang
from qgym.workload import Exponential, Poisson

_MOST_SETUP_SERVERS, _MOST_TABLE_ENTRIES = 40, 20_000_000


class Autoscale(Staffing):
    """A pool of replicas or agents that is resized as traffic moves."""

    def native_settings(
        self, baseline_name: str, options: Mapping[str, Any]
    ) -> tuple[str, str] | None:
        """A baseline's settings in the form that its real counterpart reads.

        Args:
            baseline_name: The name of one of this system's baselines.
            options: Its options. Those left out take their defaults.

        Returns:
            A file's name and its text, or None for a baseline that has no such form.

        Raises:
            ValueError: If the name or an option is wrong.

        Examples:
            >>> qgym.make_system("autoscale").native_settings("hpa", {"target": 0.6})[0]
            'hpa.yaml'
        """
        rule = find_baseline(self, baseline_name).build(self, options)
        if baseline_name in export.MANIFESTS:
            return f"{baseline_name}.yaml", export.format_manifest(
                self, baseline_name, rule.options
            )
        if isinstance(rule, Rule) and baseline_name in ("schedule", "erlang", "offered_load"):
            return "staffing.csv", export.format_roster(
                self, rule.constants, rule.options.get("shrinkage")
            )
        return None

    def theory(self) -> list[Prediction]:
        asked = {"fixed": {}, "keep_alive": {"timeout": 0.0}}
        predictions = [found for name in asked for found in self._predictions(name, asked[name])]
        # The service level says the same.
        return [found for found in predictions if found.metric != "late_fraction"]

    def theory_of(self, policy: str, options: Mapping[str, Any]) -> list[Prediction]:
        return [found for found in self._predictions(policy, options) if not found.approximate]

    def _predictions(self, policy: str, options: Mapping[str, Any]) -> list[Prediction]:
        central = self.balancer == "central" and self.abandonment == "queue"
        if self.finite or self.arrivals != Poisson() or self._max_retries or not central:
            return []
        if self.discipline != "fifo":
            return []
        metrics: dict[str, float] = {}
        source, exact = "", isinstance(self.sizes, Exponential)
        if policy == "fixed" and self.idle_timeout is None:
            replicas = options.get("replicas")
            source, metrics = self._erlang(self._usual_replicas if replicas is None else replicas)
            # The loss formula holds for any sizes.
            exact = self.patience == 0 or (exact and isinstance(self.patience, Exponential | None))
        elif policy == "keep_alive" and options["timeout"] == options.get("min_replicas", 0) == 0:
            source, metrics = "M/M/c with set-up times", self._with_setup()
        if metrics and (not self.late_cost or "service_level" in metrics):
            each = self.delay_cost * metrics["mean_wait"]
            each += self._loss_cost * metrics.get("abandoned_fraction", 0.0)
            each += self.late_cost * (1 - metrics.get("service_level", 1.0))
            metrics["cost"] = self.replica_cost * metrics["mean_replicas"] + self._rate * each
        return [Prediction(k, x, source, policy, options, not exact) for k, x in metrics.items()]

    def _erlang(self, replicas: int) -> tuple[str, dict[str, float]]:
        servers, service = replicas * self.slots, self._service
        load = self._rate * service
        patience = math.inf if self.patience is None else mean_of(self.patience) / service
        if not (0 < servers <= erlang.MOST and load <= erlang.MOST):
            return "", {}
        if patience == math.inf and servers <= load:
            return "", {}
        found = erlang.erlang_a(servers, load, patience, self.answer_time / service)
        metrics = {name: float(value) for name, value in found.items()}
        metrics |= {"mean_replicas": float(replicas), "mean_wait": metrics["mean_wait"] * service}
        metrics["utilisation"] = load * (1 - metrics["abandoned_fraction"]) / servers
        metrics["late_fraction"] = 1 - metrics["service_level"]
        if self.patience is not None:
            return f"Erlang {'A' if patience else 'B'}", metrics
        del metrics["abandoned_fraction"]
        if not isinstance(self.sizes, Exponential):
            wait = metrics["mean_wait"] * (1 + self.sizes.variability()) / 2
            return "Allen and Cunneen", {"mean_replicas": float(replicas), "mean_wait": wait}
        # One less the service level would lose a rare lateness to rounding.
        beyond = math.exp(-(servers - load) * self.answer_time / service)
        metrics["late_fraction"] = metrics["waiting_fraction"] * beyond
        for name, share in PERCENTILES.items():
            metrics[name] = service * erlang.get_sojourn_quantile(servers, load, share)
        return "Erlang C", {**metrics, "mean_sojourn": metrics["mean_wait"] + service}

    def _with_setup(self) -> dict[str, float]:
        if not markov.is_markov(self) or self.patience is not None:
            return {}
        if self._most > _MOST_SETUP_SERVERS:
            return {}
        setup = mean_of(self.startup) / self._service
        found = erlang.setup_queue(self._most, self._offered, setup)
        return {**found, "mean_wait": found["mean_wait"] * self._service}

    def constrained_optimum(self, constraints: Any, **options: Any) -> Optimum:
        """A bound under limits, in the Markov case."""
        return self.optimum(constraints=constraints, **options)

    def optimal_rule(self, stored: Stored) -> Rule:
        return markov.tabled_rule(self, stored)

    def optimum_states(self, stored: Stored) -> dict[str, np.ndarray]:
        return markov.tabled_states(stored)

    def bound_systems(self) -> list[System]:
        return [markov.Chain.of(self)] if markov.is_markov(self) else []

    def optimum(self, **options: Any) -> Optimum:
        """The Markov optimum, which takes the solver's options, or else a lower bound."""
        if not markov.is_markov(self):
            if options:
                raise TooLargeError(
                    f"solver.{next(iter(options))} needs the Markov case: Poisson arrivals, "
                    "exponential sizes and startup, one slot, a central fifo queue, no retries and "
                    "no late_cost"
                )
            return Optimum(hindsight.Bound(self), kind="bound")
        from qgym.solvers.exact import find_optimum

        found = find_optimum(markov.Chain.of(self), **options)
        longest = found.details["cut"].get("waiting", 1)
        fits = (longest + 1) * (self._most + 1) ** 2 <= _MOST_TABLE_ENTRIES
        own = self._interval == 0 and not self._relative and self.idle_timeout is None
        if own and fits and not options.get("constraints"):
            return replace(found, policy=markov.as_rule(self, found.policy, longest))
        policy = copy.copy(found.policy)
        policy.bound = True
        notes = [*found.details.get("notes", []), "optimal if it may act after every event"]
        return replace(
            found, policy=policy, kind="bound", details={**found.details, "notes": notes}
        )

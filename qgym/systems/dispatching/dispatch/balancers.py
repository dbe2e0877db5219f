"""The baselines that load balancers run, and the central queue."""

import math
from typing import Annotated, Literal

import numpy as np

from qgym.base.compiler import pack
from qgym.base.settings import Need, Positive, per_item, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.information import JOB_SIZES, NOTHING, QUEUE_LENGTHS
from qgym.engine.policy import TIES, Rule
from qgym.systems.dispatching.dispatch import balancer_rules, rules, stability
from qgym.systems.dispatching.dispatch.baselines import MANY, Heuristics
from qgym.systems.dispatching.dispatch.model import DispatchModel

Weights = tuple[Annotated[float, Need("between 1e-9 and 1e9", lambda w: 1e-9 <= w <= 1e9)], ...]
Choices = Annotated[int, Need("between 2 and 1000", lambda n: 2 <= n <= 1000)]
Bias = Annotated[float, Need("between 0 and 10", lambda x: 0 <= x <= 10)]
Tightness = Annotated[float, Need("1 or more", lambda x: x >= 1)]
# Sizes beyond this factor from the mean share the lowest or the highest rank.
_RANKED_RANGE = 1e9
_MOST_COUNTERS = 2**24


def _in_service(system: DispatchModel) -> bool:
    """Whether the parameters describe a real service, for which these rules are the choice."""
    return system.trace is not None or not system._informed or system._slots > 1


def _models_back_ends(system: DispatchModel) -> bool:
    return system._slots > 1 or getattr(system._trace, "response_times", None) is not None


def _has_guardrails(system: DispatchModel) -> bool:
    few = system.servers * system._dispatchers <= 1000
    return system.discipline == "srpt" and system._identical and system._load < 1 and few


class _SimulatedOnly(Rule):
    """A rule that runs on a variant of the system, and cannot act on the system's observations."""

    simulated_only = True

    def predict(self, *args: object, **kwargs: object) -> tuple[np.ndarray, None]:
        raise self._no_decisions()

    def _weigh(self, obs: np.ndarray, memories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise self._no_decisions()

    def _no_decisions(self) -> ValueError:
        return ValueError(
            f"'{self.name}' acts when jobs leave, which the environment does not show; "
            "score it with evaluate or compare"
        )


class Balancers(Heuristics):
    """Stored comparisons list rows by place, so these baselines follow the others."""

    @baseline(needs=NOTHING, shown=lambda s: _in_service(s) and s.interchangeable is None)
    def weighted_rr(self, weights: Weights | None = None) -> Rule:
        """Weighted round-robin, by default in proportion to the service rates."""
        if weights is None:
            return self._in_turn(stability.blind_rates(self))
        return self._in_turn(np.array(per_item("weights", weights, self.servers)))

    @baseline(needs=QUEUE_LENGTHS, shown=_in_service)
    def least_request(
        self, choices: Choices = 2, weights: Weights | None = None, bias: Bias = 1.0
    ) -> Rule:
        """Envoy's least request: the fewest active requests among draws with replacement."""
        values = np.array(per_item("weights", weights or (1.0,), self.servers))
        if (values != values[0]).any():
            return self._envoy(values, bias=bias) if bias else self._in_turn(values)
        return self._envoy(
            values,
            choices=choices,
            stable=stability.drawing_is_stable(self, choices),
            infinite=stability.long_jobs_block(self),
        )

    @baseline(needs=QUEUE_LENGTHS, shown=_in_service)
    def peak_ewma(self, decay: Positive = 10.0, initial: Positive = 1.0) -> Rule:
        """Peak EWMA: of two servers, the lower recent latency times pending requests plus one."""
        timed = self._on("deployed", decay=decay, first_latency=initial)
        infinite = not self.finite and stability.always_infinite(self)
        return _SimulatedOnly(timed, balancer_rules.peak_ewma, infinite=infinite, whole_state=True)

    @baseline(needs=QUEUE_LENGTHS, shown=_in_service)
    def central_queue(self) -> Rule:
        """One FIFO queue, from which each server takes a job whenever it is free."""
        # Each job gets the server that is free first, which is the one of the least true backlog.
        rates = np.repeat(stability.blind_rates(self) / self._slots, self._slots)
        constants, per_slot = pack(ties=TIES["first"]), {}
        if self._slots > 1:
            if self._varied:
                raise ValueError(
                    "central_queue with slots above 1 needs sizes common to all servers"
                )
            speeds = self._speeds.repeat(self._slots)
            per_slot = {"servers": len(speeds), "speed": speeds, "skills": 1, "mix": 1}
        engine, choose = "backlogs", rules.least_backlog
        if (rates != rates[0]).any():
            choose = balancer_rules.first_free
            constants = pack(order=np.argsort(-rates, kind="stable"))
        elif len(rates) >= MANY:
            engine, choose = "backlog_tree", rules.least_backlog_in_tree
        queue = self._on(engine, discipline="fifo", size_error=None, slots=1, **per_slot)
        rule = _SimulatedOnly(queue, choose, constants, whole_state=engine == "backlog_tree")
        if not self.finite:
            rule.stable = stability.below_one(self._rate / rates.sum())
            rule.infinite = stability.always_infinite(queue) or stability.long_jobs_overload(queue)
        if self.discipline != "fifo":
            rule.notes.append(f"its servers take one job at a time, in place of {self.discipline}")
        if self._slots > 1:
            rule.notes.append("each slot counts as a server in its utilisation metrics")
        if self._dispatchers > 1:
            rule.notes.append("all dispatchers share its queue")
        return rule

    @baseline(needs=JOB_SIZES, shown=_has_guardrails)
    def guardrails(
        self, base: Literal["random", "rr", "jsq", "lwl"] = "lwl", tightness: Tightness = 2.0
    ) -> Rule:
        """Guardrails: `base`, among the servers that keep the work of each size rank level."""
        if not self._identical:
            raise ValueError("guardrails needs servers of one speed and sizes common to all")
        require_stable("load < 1 for the width of guardrails' ranks", self._load)
        log_width = math.log1p(1 / (1 - math.log1p(-self._load)))
        constants = pack(
            servers=self.servers,
            dispatchers=self._dispatchers,
            base=balancer_rules.BASES.index(base),
            tightness=tightness,
            log_width=log_width,
            lowest_rank=math.floor(math.log(self._mean_size / _RANKED_RANGE) / log_width),
            ranks=math.ceil(2 * math.log(_RANKED_RANGE) / log_width),
        )
        memory = self._dispatchers * balancer_rules.Counters.length(constants)
        if memory > _MOST_COUNTERS:
            raise ValueError(
                f"guardrails allows {_MOST_COUNTERS:,} counters, and these servers and "
                f"dispatchers need {memory:,}"
            )
        return self._rule(balancer_rules.guarded, constants, engine=None, memory=memory)

    @baseline(needs=QUEUE_LENGTHS, shown=_models_back_ends)
    def least_conn(self, weights: Weights | None = None) -> Rule:
        """Least connections as in nginx: the fewest jobs per weight, and round-robin among ties."""
        values = np.array(per_item("weights", weights or (1.0,), self.servers))
        return self._rule(
            balancer_rules.choose_least_connections,
            pack(weights=values, dispatchers=self._dispatchers),
            needs=QUEUE_LENGTHS,
            engine="counts",
            memory=self._dispatchers * balancer_rules.SmoothWeights.length(self.constants),
            stable=stability.sampling_is_stable(self, self.servers),
            infinite=stability.long_jobs_overload(self),
        )

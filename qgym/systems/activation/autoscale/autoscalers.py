"""The controllers that react to what monitoring shows. Their times are in seconds."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from qgym.base.compiler import Constants, Kernel, pack
from qgym.base.settings import Natural, Need, Probability, given
from qgym.engine.baselines import baseline
from qgym.engine.information import NOTHING, QUEUE_LENGTHS
from qgym.engine.policy import Rule
from qgym.engine.policy_class import PolicyClass
from qgym.systems.activation.autoscale import kubernetes_rules, rules
from qgym.systems.activation.autoscale.controller import add_overload_guard, get_window_size
from qgym.systems.activation.autoscale.model import Amount, AutoscaleModel, Scale, mean_of
from qgym.systems.activation.autoscale.schema import clamp_options

Share = Annotated[float, Need("between 0.001 and 1", lambda x: 0.001 <= x <= 1)]
Factor = Annotated[float, Need("above 1 and at most 1000", lambda x: 1 < x <= 1000)]
# `search` takes its scale from the first member, and saved policies depend on that scale.
CpuTarget = (
    Annotated[float, Need("between 0.001 and 10", lambda x: 0.001 <= x <= 1)]
    | Annotated[float, Need("between 0.001 and 10", lambda x: 1 < x <= 10)]
)

_MOST_TICKS = 1_000_000
# A rule that never changes its mind need be asked only once in this many requests.
_JOBS_PER_CONSTANT_DECISION = 100
KNATIVE_TICK_SECONDS, SYNC_SECONDS, DEFAULT_TOLERANCE = 2, 15, 0.1
# Knative removes the last pod this long after it recommends zero, if no retention period is set.
_KNATIVE_REMOVAL_SECONDS = 3
_DEFAULT_BEHAVIOR = {
    "behavior": True,
    "tolerance": DEFAULT_TOLERANCE,
    "up_window": 0,
    "up_pods": 4,
    "up_percent": 100,
    "down_period": SYNC_SECONDS,
}
# A backlog is an overload only if it would take this many mean service times to clear.
_MIN_BACKLOG_SERVICE_TIMES = 10
_TARGETS = (0.05, 0.1, 0.15, *(round(0.05 * k, 2) for k in range(4, 20)))
_WINDOWS = (0.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1200.0, 1800.0, 3600.0)


def has_intervals(system: AutoscaleModel) -> bool:
    return system._interval > 0


def _counts(system: AutoscaleModel) -> list[int]:
    """Every number near the load, and steps of 5% elsewhere."""
    most, load = system._most, system._offered
    low = math.floor(load) + 1 if system._keeps_all_work and not system.finite else 1
    spread = np.geomspace(low, most, math.ceil(20 * math.log(most / low)) + 1).round()
    near = np.arange(math.floor(load), load + 6 * math.sqrt(load) + 20)
    return sorted({int(n) for n in (*spread, *near) if low <= n <= most})


def floors(system: AutoscaleModel, least: int = 0) -> list[int]:
    """Candidates for the fewest replicas, up to a few times the mean load."""
    top = min(4 * system._offered + 8, system._most)
    return sorted({least, *np.geomspace(1, top, 12).round().astype(int).tolist()})


class Autoscalers(AutoscaleModel):
    def _rule(self, choose: Kernel, q: Constants, memory: int = 0, **platform: Any) -> Rule:
        """A controller. Runs give it exact counts, and the `platform` that it really has."""
        rule = Rule(self, choose, q, memory=memory)
        if self._relative or platform:
            rule.equivalent = Rule(
                self._with(control="count", **platform), choose, q, memory=memory
            )
            rule.approximate = True
        return rule

    def _ticks(self, seconds: float, name: str) -> int:
        """The decisions that lie less than this long ago, the present one included."""
        if not has_intervals(self):
            raise ValueError("this controller acts at intervals, so interval must not be 0")
        if (ticks := seconds * self.second / self._interval) > _MOST_TICKS:
            raise ValueError(f"{name} must be at most {_MOST_TICKS:,} intervals")
        return max(math.ceil(ticks - 1e-9), 1)

    def _checked_count(self, replicas: int, name: str) -> float:
        if replicas > self._most:
            raise ValueError(f"{name} must be at most max_replicas, {self._most:,}; got {replicas}")
        return float(replicas)

    @property
    def _lead(self) -> float:
        """How far ahead a decision must look: until the next one's replicas can be ready."""
        return mean_of(self.startup) + self._interval

    @property
    def _long_interval(self) -> float:
        return _JOBS_PER_CONSTANT_DECISION / self._rate

    @property
    def _usual_replicas(self) -> int:
        """Square-root staffing for the mean load."""
        slots = self._offered * self.slots
        return self._enough_for((slots + math.sqrt(slots)) / self.slots)

    def _judge(self, rule: Rule, replicas: float) -> Rule:
        """Say whether a rule that keeps this many replicas on average is stable."""
        if self.finite or self.idle_timeout is not None:
            return rule
        if self._keeps_all_work and replicas <= self._offered * (1 + 1e-12):
            rule.stable = False
        elif not self._max_retries:
            rule.stable = True
        return rule

    @baseline(needs=NOTHING, replicas=_counts)
    def fixed(self, replicas: Natural | None = None) -> Rule:
        """Always the same number of replicas."""
        count = self._usual_replicas if replicas is None else replicas
        q = pack(replicas=self._checked_count(count, "replicas"))
        rule = self._rule(rules.fixed, q)
        if not self._max_retries:
            # With retries the timeouts of an interval measure congestion, so it must stay.
            quick = self._with(control="count", interval=self._long_interval)
            rule.equivalent = Rule(quick, rules.fixed, q)
        return self._judge(rule, count)

    def _pack_behavior(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The constants of HPA's `behavior` block. Missing options take Kubernetes' defaults."""
        options = _DEFAULT_BEHAVIOR | given(**options)
        up_syncs = self._ticks(SYNC_SECONDS, "15 seconds")
        down_syncs = self._ticks(options["down_period"], "down_period")
        # Without a scale-down policy, all pods may go at once.
        down_percent = options.get("down_percent", 0 if "down_pods" in options else 100)
        return {
            "behavior": options["behavior"],
            "tolerance": float(options["tolerance"]),
            "down_size": get_window_size(self._ticks(options["down_window"], "down_window")),
            "up_size": get_window_size(self._ticks(options["up_window"], "up_window")),
            "history_size": max(up_syncs, down_syncs),
            "up_period_syncs": up_syncs,
            "up_pods": float(options["up_pods"]),
            "up_percent": float(options["up_percent"]),
            "down_period_syncs": down_syncs,
            "down_pods": float(options.get("down_pods", 0)),
            "down_percent": float(down_percent),
        }

    @baseline(
        shown=has_intervals,
        needs=QUEUE_LENGTHS,
        target=_TARGETS,
        down_window=_WINDOWS,
        min_replicas=lambda system: floors(system, 1),
    )
    def hpa(
        self,
        target: CpuTarget = 0.8,
        down_window: Amount = 300.0,
        min_replicas: Annotated[int, Need("1 or more", lambda n: n >= 1)] = 1,
        up_window: Amount = 0.0,
        tolerance: Probability = 0.1,
        up_pods: Natural = 4,
        up_percent: Amount = 100.0,
        behavior: bool = True,
        down_pods: Natural | None = None,
        down_percent: Amount | None = None,
        down_period: Annotated[int, Need("between 1 and 1800", lambda n: 1 <= n <= 1800)] = 15,
        cpu_ratio: Annotated[float, Need("between 0.01 and 100", lambda x: 0.01 <= x <= 100)]
        | None = None,
    ) -> Rule:
        """The Kubernetes Horizontal Pod Autoscaler, on the CPU utilisation of the pods."""
        if not behavior and (down_pods, down_percent) != (None, None):
            raise ValueError("down_pods and down_percent need behavior=true")
        requested = {"target": target, "tolerance": tolerance, "behavior": behavior}
        requested |= {"up_window": up_window, "up_pods": up_pods, "up_percent": up_percent}
        down = {"down_window": down_window, "down_pods": down_pods, "down_percent": down_percent}
        options, notes = clamp_options("hpa", {**requested, **down, "down_period": down_period})
        q = pack(
            **self._pack_behavior(options),
            target_percent=float(round(100 * options["target"])),
            cpu_ratio=cpu_ratio or 1.0,
            instant_startup=self.startup == 0,
            min_replicas=self._checked_count(min_replicas, "min_replicas"),
        )
        rule = self._rule(kubernetes_rules.hpa, q, kubernetes_rules.HpaMemory.length(q))
        rule.notes += notes
        if options["target"] * (1 + q.tolerance) >= q.cpu_ratio:
            rule.notes.append(
                f"it never scales up: a saturated pod is at cpu_ratio={q.cpu_ratio:g}, which does "
                f"not exceed target={options['target']:g} by more than the tolerance"
            )
        return rule

    @baseline(
        shown=has_intervals,
        needs=QUEUE_LENGTHS,
        target=(*_TARGETS, 1.0),
        stable_window=(6.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1800.0),
        min_replicas=floors,
    )
    def knative(
        self,
        target: Share = 0.7,
        stable_window: Scale = 60.0,
        min_replicas: Natural = 0,
        panic_window: Share = 0.1,
        panic_threshold: Factor = 2.0,
        max_scale_down_rate: Factor = 2.0,
        scale_down_delay: Amount = 0.0,
        grace: Amount = 30.0,
    ) -> Rule:
        """The Knative Pod Autoscaler, on concurrency, with its panic mode and scale to zero."""
        requested = {"target": target, "stable_window": stable_window, "grace": grace}
        requested |= {"panic_window": panic_window, "panic_threshold": panic_threshold}
        options, notes = clamp_options(
            "knative", requested | {"scale_down_delay": scale_down_delay}
        )
        pod_target, window = float(options["target"] * self.slots), options["stable_window"]
        # The activator's first report makes the autoscaler ask for this many at once.
        standby_replicas = (
            self.standby_replicas if min_replicas else self._enough_for(1 / pod_target)
        )
        platform = {"standby_replicas": standby_replicas}

        def build_rule(system: Autoscalers, **changes: Any) -> Rule:
            stable_ticks = system._ticks(window, "stable_window")
            delay_ticks = system._ticks(options["scale_down_delay"], "scale_down_delay")
            grace_ticks = system._ticks(options["grace"], "grace") * (options["grace"] > 0)
            removal_ticks = round(
                _KNATIVE_REMOVAL_SECONDS / (system._interval / self.second) + 1e-9
            )
            q = pack(
                target=pod_target,
                stable_ticks=stable_ticks,
                ring_size=stable_ticks + 1,
                panic_ticks=system._ticks(options["panic_window"] * window, "panic_window"),
                threshold=float(options["panic_threshold"]),
                down_rate=max_scale_down_rate,
                delay_size=get_window_size(delay_ticks),
                retention_ticks=max(grace_ticks, removal_ticks),
                min_replicas=self._checked_count(min_replicas, "min_replicas"),
            )
            memory = kubernetes_rules.KnativeMemory.length(q)
            return system._rule(kubernetes_rules.knative, q, memory, **changes)

        rule = build_rule(self, **platform)
        if self.interval is None:
            interval = KNATIVE_TICK_SECONDS * self.second
            rule.equivalent = build_rule(self._with(control="count", interval=interval, **platform))
        rule.notes += notes
        return rule

    @baseline(
        shown=has_intervals,
        needs=QUEUE_LENGTHS,
        target=(0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0),
        down_window=_WINDOWS,
        min_replicas=floors,
    )
    def keda(
        self,
        target: Scale = 5.0,
        down_window: Amount = 300.0,
        min_replicas: Natural = 0,
        polling: Scale = 30.0,
        cooldown: Amount = 300.0,
        activation: Amount = 0.0,
        tolerance: Probability | None = None,
    ) -> Rule:
        """KEDA on the requests present: it polls to leave and reach zero, and HPA does the rest."""
        requested = {"target": target, "down_window": down_window, "polling": polling}
        options, notes = clamp_options(
            "keda", {**requested, "cooldown": cooldown, "tolerance": tolerance}
        )
        q = pack(
            **self._pack_behavior(options),
            threshold=float(options["target"] * self.slots),
            min_replicas=self._checked_count(min_replicas, "min_replicas"),
            sync_interval=self._interval,
            poll_interval=options["polling"] * self.second,
            cooldown=options["cooldown"] * self.second,
            activation=activation,
        )
        # Polls and HPA's syncs both fall on multiples of their greatest common divisor.
        sync_seconds = max(round(self._interval / self.second), 1)
        divisor = sync_seconds // math.gcd(sync_seconds, options["polling"])
        platform = (
            {"interval": self._interval / divisor} if divisor > 1 and not min_replicas else {}
        )
        memory = kubernetes_rules.HpaMemory.length(q)
        rule = self._rule(kubernetes_rules.keda, q, memory, **platform)
        rule.notes += notes
        return rule

    def _serverless(
        self, choose: Kernel, q: Constants, own: int, timeout: float, **more: Any
    ) -> Rule:
        ticks = self._ticks(timeout, "timeout") if has_intervals(self) else 1
        memory = own + get_window_size(ticks)
        rule = self._rule(choose, q, memory, idle_timeout=timeout * self.second, **more)
        rule.simulated_only = self.idle_timeout != timeout * self.second
        if not self.finite and not self._max_retries:
            rule.stable = True
        return rule

    @baseline(needs=QUEUE_LENGTHS, timeout=sorted({1.0, 3.0, 7.0, *_WINDOWS}), min_replicas=floors)
    def keep_alive(self, timeout: Amount = 600.0, min_replicas: Natural = 0) -> Rule:
        """A request that finds no free slot starts a replica, which stops once idle for a time."""
        q = pack(min_replicas=self._checked_count(min_replicas, "min_replicas"))
        return self._serverless(rules.keep_alive, q, 0, timeout)

    @baseline(
        shown=has_intervals,
        needs=QUEUE_LENGTHS,
        timeout=sorted({1.0, 3.0, 7.0, *_WINDOWS}),
        tail=(0.9, 0.95, 0.99, 0.999),
    )
    def hybrid(
        self,
        timeout: Amount = 60.0,
        tail: Probability = 0.99,
        head: Probability = 0.05,
        margin: Probability = 0.1,
        bin_width: Scale = 60.0,
        bins: Annotated[int, Need("between 1 and 10,000", lambda n: 1 <= n <= 10_000)] = 240,
    ) -> Rule:
        """Keep-alive that learns the idle times, and warms a replica just before one ends."""
        self._ticks(bin_width, "bin_width")
        if head > tail:
            raise ValueError(f"head must be at most tail; got {head} and {tail}")
        q = pack(
            bin=bin_width * self.second,
            bins=bins,
            head=head,
            tail=tail,
            margin=margin,
            lead=self._lead,
            least_variation=2.0,
            least_samples=10.0,
        )
        return self._serverless(
            rules.hybrid, q, rules.Hybrid.length(q), timeout, unload_when_idle=True
        )

    def guard_fallback(self, fallback: Rule, is_trained: bool) -> Rule:
        """A learned policy's fallback, changed so that it never scales down under overload."""
        horizon = max(self._lead, _MIN_BACKLOG_SERVICE_TIMES * self._service)
        q = pack(
            rule=fallback.constants,
            replicas_per_queued=self._service / (horizon * self.slots),
            hold_busy_replicas=is_trained,
        )
        return Rule(self, add_overload_guard(fallback.choose), q, memory=fallback.memory)

    @property
    def policy_class(self) -> PolicyClass:
        """Eight weights, whatever the number of replicas. The system's page has the form."""
        ticks = 1 / self._ticks(self._lead / self.second, "startup")

        def rule(weights: np.ndarray) -> Rule:
            fast, slow, mix, scale, headroom, backlog, spare, decay = weights.clip(-30, 30).tolist()
            q = pack(
                service=self._service,
                fast_gain=min(ticks * math.exp(fast / 2), 1.0),
                slow_gain=min(ticks / 10 * math.exp(slow / 2), 1.0),
                mix=1 / (1 + math.exp(-mix)),
                scale=math.exp(scale / 20),
                headroom=1 + headroom / 3,
                backlog=self._service / (4 * self._lead) * math.exp(backlog / 2),
                spare=spare / 2,
                decay=min(ticks / 4 * math.exp(decay / 2), 1.0),
            )
            return Rule(self, rules.learned, q, memory=rules.Learned.length())

        return PolicyClass(np.zeros(8), rule, None)

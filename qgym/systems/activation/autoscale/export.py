"""A controller's options, in the form that the real controller reads."""

import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import yaml

from qgym.base.compiler import Constants
from qgym.systems.activation.autoscale.autoscalers import (
    DEFAULT_TOLERANCE,
    KNATIVE_TICK_SECONDS,
    SYNC_SECONDS,
)
from qgym.systems.activation.autoscale.model import AutoscaleModel, mean_of
from qgym.systems.activation.autoscale.schema import clamp_options

Options = Mapping[str, Any]
# A Kubernetes resource, and the sentences of its header.
Manifest = tuple[dict[str, Any], list[str]]
_NAME = "my-service"
_MAX_CONTAINER_CONCURRENCY = 1000
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def _format_number(value: float) -> str:
    """Without an exponent or binary rounding error."""
    return np.format_float_positional(float(f"{value:.15g}"), trim="-")


def _build_resource(version: str, kind: str, spec: dict[str, Any]) -> dict[str, Any]:
    return {"apiVersion": version, "kind": kind, "metadata": {"name": _NAME}, "spec": spec}


def _build_policies(pods: int | None, percent: int | None, period: int) -> dict[str, Any]:
    limits = {"Percent": percent, "Pods": pods}
    policies = [{"type": k, "value": n, "periodSeconds": period} for k, n in limits.items() if n]
    return (
        {"selectPolicy": "Max", "policies": policies} if policies else {"selectPolicy": "Disabled"}
    )


def _build_behavior(options: Options) -> Manifest:
    """The `behavior` block, without the fields that KEDA's options leave at their defaults."""
    down: dict[str, Any] = {"stabilizationWindowSeconds": options["down_window"]}
    up: dict[str, Any] = {"stabilizationWindowSeconds": options.get("up_window", 0)}
    if "up_pods" in options:
        up |= _build_policies(options["up_pods"], options["up_percent"], SYNC_SECONDS)
    if (options.get("down_pods"), options.get("down_percent")) != (None, None):
        down |= _build_policies(
            options["down_pods"], options["down_percent"], options["down_period"]
        )
    remarks = []
    if options["tolerance"] not in (None, DEFAULT_TOLERANCE):
        down["tolerance"] = up["tolerance"] = _format_number(options["tolerance"])
        remarks.append("The tolerance needs the feature gate HPAConfigurableTolerance.")
    return {"behavior": {"scaleDown": down, "scaleUp": up}}, remarks


def _build_hpa(system: AutoscaleModel, options: Options) -> Manifest:
    target = {"type": "Utilization", "averageUtilization": round(100 * options["target"])}
    spec = {
        "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": _NAME},
        "minReplicas": options["min_replicas"],
        "maxReplicas": system._most,
        "metrics": [{"type": "Resource", "resource": {"name": "cpu", "target": target}}],
    }
    if options["behavior"]:
        behavior, remarks = _build_behavior(options)
        spec |= behavior
    else:
        flags = {"downscale-stabilization": f"{options['down_window']}s"}
        flags["tolerance"] = _format_number(options["tolerance"])
        remarks = [f"Needs --horizontal-pod-autoscaler-{k}={v}." for k, v in flags.items()]
    assumption = (
        f"Assumes that a pod uses {_format_number(100 * (options['cpu_ratio'] or 1))}% of its CPU "
        "request with all slots busy (policy.cpu_ratio), and none when idle."
    )
    resource = _build_resource("autoscaling/v2", "HorizontalPodAutoscaler", spec)
    return resource, [assumption, *remarks]


def _build_knative(system: AutoscaleModel, options: Options) -> Manifest:
    values = {
        "class": "kpa.autoscaling.knative.dev",
        "metric": "concurrency",
        "target": str(system.slots),
        "target-utilization-percentage": _format_number(100 * options["target"]),
        "window": f"{options['stable_window']}s",
        "panic-window-percentage": _format_number(100 * options["panic_window"]),
        "panic-threshold-percentage": _format_number(100 * options["panic_threshold"]),
        "scale-down-delay": f"{options['scale_down_delay']}s",
        "scale-to-zero-pod-retention-period": f"{options['grace']}s",
        "min-scale": str(options["min_replicas"]),
        "max-scale": str(system._most),
    }
    rate = _format_number(options["max_scale_down_rate"])
    remarks = [f"The ConfigMap config-autoscaler needs max-scale-down-rate {rate}."]
    # 0 lifts the hard limit, and leaves the `target` annotation.
    hard_limit = system.slots if system.discipline == "fifo" else 0
    if hard_limit > _MAX_CONTAINER_CONCURRENCY:
        hard_limit = 0
        remarks.append(
            f"containerConcurrency is at most {_MAX_CONTAINER_CONCURRENCY}, so it is unlimited "
            f"here. The container itself must queue requests beyond {system.slots}."
        )
    template = {
        "metadata": {"annotations": {f"autoscaling.knative.dev/{k}": v for k, v in values.items()}},
        "spec": {"containerConcurrency": hard_limit, "containers": [{"image": "my-image"}]},
    }
    return _build_resource("serving.knative.dev/v1", "Service", {"template": template}), remarks


def _build_keda(system: AutoscaleModel, options: Options) -> Manifest:
    behavior, remarks = _build_behavior(options)
    query = "sum(my_gateway_requests_in_flight)"
    remarks.append(
        "The query must count the requests that wait or are in service, at a gateway or broker "
        "that runs while the service has no pods."
    )
    if options["min_replicas"] == 0:
        # KEDA treats an empty result as inactive, so a gauge of the pods would never wake them.
        query += f" or vector({math.floor(options['activation']) + 1})"
        remarks.append("If the series is absent, 'or vector' activates the service.")
    metadata = {
        "serverAddress": "http://my-prometheus:9090",
        "query": query,
        "threshold": _format_number(options["target"] * system.slots),
        "activationThreshold": _format_number(options["activation"]),
        "ignoreNullValues": "false",
    }
    spec = {
        "scaleTargetRef": {"name": _NAME},
        "pollingInterval": options["polling"],
        "cooldownPeriod": options["cooldown"],
        "minReplicaCount": options["min_replicas"],
        "maxReplicaCount": system._most,
        "advanced": {"horizontalPodAutoscalerConfig": behavior},
        "triggers": [{"type": "prometheus", "metricType": "AverageValue", "metadata": metadata}],
    }
    return _build_resource("keda.sh/v1alpha1", "ScaledObject", spec), remarks


# For each autoscaler, the builder of its resource, and the seconds between its real decisions.
MANIFESTS: dict[str, tuple[Callable[[AutoscaleModel, Options], Manifest], float]] = {
    "hpa": (_build_hpa, SYNC_SECONDS),
    "knative": (_build_knative, KNATIVE_TICK_SECONDS),
    "keda": (_build_keda, SYNC_SECONDS),
}


def _describe_model(system: AutoscaleModel, default_interval: float) -> list[str]:
    def format_seconds(time: Any) -> str:
        return f"{mean_of(time) / system.second:.4g} s"

    clients = "Clients never time out."
    if system.patience is not None:
        retries = (
            f"retries={system.retries}" if system.redial is None else f"redial={system.redial}"
        )
        clients = (
            f"Clients time out after a mean of {format_seconds(system.patience)} "
            f"(abandonment={system.abandonment}, {retries})."
        )
    lines = [
        f"Assumes a mean of {system._rate * system.second:.4g} requests a second, "
        f"{'as in the trace' if system.finite else 'from a model of the arrivals'}, and a mean "
        f"service time of {format_seconds(system._service)}. {clients}",
        f"Assumes pods with slots={system.slots}, discipline={system.discipline} and "
        f"balancer={system.balancer}, and a mean startup of {format_seconds(system.startup)}.",
        "Assumes that metrics have no lag, pods never fail and nodes never run out.",
    ]
    interval = default_interval if system.interval is None else system.interval / system.second
    if not math.isclose(interval, default_interval):
        lines.append(
            f"Simulated with a decision every {interval:g} s; the default is {default_interval} s."
        )
    return lines


def format_manifest(system: AutoscaleModel, name: str, options: Options) -> str:
    build, default_interval = MANIFESTS[name]
    clamped, notes = clamp_options(name, options)
    resource, remarks = build(system, clamped)
    header = [*_describe_model(system, default_interval), *remarks, *(f"{x}." for x in notes)]
    header.append("Replace what begins with 'my'.")
    lines = [line for text in header for line in textwrap.wrap(text, 98, break_on_hyphens=False)]
    return "".join(f"# {line}\n" for line in lines) + yaml.safe_dump(resource, sort_keys=False)


def format_roster(system: AutoscaleModel, q: Constants, shrinkage: float | None) -> str:
    """A schedule as CSV. `start` is in the system's unit, and `time` is the time on a clock."""
    day, lines = system._calendar.day, ["start,time,replicas" + ",scheduled" * bool(shrinkage)]
    spans_days = q.period * len(q.replicas) > day * (1 + 1e-9)
    has_dates = system._trace is not None and system._trace.start is not None
    for index, replicas in enumerate(q.replicas):
        start = q.start + index * q.period
        days, seconds = divmod(round(start / day * 86_400), 86_400)
        label = f"{_WEEKDAYS[days % 7] if has_dates else f'day {days + 1}'} " * spans_days
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        scheduled = f",{math.ceil(replicas / (1 - shrinkage) - 1e-9)}" if shrinkage else ""
        lines.append(f"{start:.10g},{label}{clock},{replicas:.0f}{scheduled}")
    return "\n".join(lines) + "\n"

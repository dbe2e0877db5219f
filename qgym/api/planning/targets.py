"""The limits that a plan must keep."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from qgym.api.estimates import is_fraction
from qgym.api.objective import Objective
from qgym.base.settings import checked, unknown

_ALSO_GAINS = ("energy_saving",)
_WINDOW_PREFIXES = {False: "window_max_", True: "window_min_"}
_COSTS = ("sojourn", "wait", "delay", "loss", "lost", "abandon", "violation", "cost", "mean_jobs")


class Target(NamedTuple):
    """`metric` must be at most `limit`, or at least that if it is a `floor`."""

    metric: str
    limit: float
    floor: bool = False

    def __str__(self) -> str:
        return f"{self.metric} {'>=' if self.floor else '<='} {self.limit:g}"

    @property
    def windowed_metric(self) -> str | None:
        """The system's metric, if this target is on its worst window."""
        prefix = _WINDOW_PREFIXES[self.floor]
        return self.metric.removeprefix(prefix) if self.metric.startswith(prefix) else None

    def for_worst_window(self) -> "Target":
        return self._replace(metric=_WINDOW_PREFIXES[self.floor] + self.metric)

    def shortfall(self, value: float | None) -> float:
        """By what share of the limit a value misses it; negative if it has room to spare."""
        if value is None or not math.isfinite(value):
            return math.inf
        return (self.limit - value if self.floor else value - self.limit) / (abs(self.limit) or 1.0)


def read_targets(given: Any, metrics: Collection[str]) -> list[Target]:
    if not (isinstance(given, Mapping) and given):
        raise ValueError(
            f"target must map metrics to limits, as in target={{mean_sojourn:2}}; got {given!r}"
        )
    targets = []
    for metric, limits in given.items():
        if metric not in metrics:
            raise unknown("metric in target", metric, metrics)
        targets += _targets_on(metric, limits)
    return targets


def _is_gain(metric: str) -> bool:
    return Objective.read(metric).higher or metric.startswith(_ALSO_GAINS)


def _targets_on(metric: str, limits: Any) -> list[Target]:
    if not isinstance(limits, Mapping):
        limits = {"min" if _is_gain(metric) else "max": limits}
    if not limits or limits.keys() - {"min", "max"}:
        raise ValueError(f"target.{metric} must be a number, {{min:x}} or {{max:x}}; got {limits}")
    values = {side: checked(x, float, f"target.{metric}") for side, x in limits.items()}
    if values.get("min", -math.inf) > values.get("max", math.inf):
        raise ValueError(f"target.{metric} has its min above its max")
    targets = [Target(metric, limit, side == "min") for side, limit in values.items()]
    for target in targets:
        if is_fraction(metric) and not 0 <= target.limit <= 1:
            raise ValueError(f"{metric} is a share of 1, so its target cannot be {target.limit:g}")
    return targets


def remarks_on(given: Mapping[str, Any], targets: list[Target]) -> tuple[list[str], list[str]]:
    """Notes on plain numbers that were read as floors, and warnings of limits the wrong way."""
    notes, warnings = [], []
    for target in targets:
        metric, limits, gain = target.metric, given[target.metric], _is_gain(target.metric)
        wrong = any(word in metric for word in _COSTS) if target.floor else gain
        if target.floor and not isinstance(limits, Mapping):
            other = f"{{{metric}:{{max:{target.limit:g}}}}} would set a ceiling"
            notes.append(f"{metric} is better when higher, so its target is a floor; {other}.")
        elif wrong and len(limits) == 1:
            better = f"{metric} is better when {'higher' if gain else 'lower'}"
            warnings.append(f"the target {target} seems to point the wrong way: {better}")
    return notes, warnings

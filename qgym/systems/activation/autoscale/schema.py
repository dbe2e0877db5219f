"""The values that Kubernetes, KEDA and Knative accept.

A baseline and its manifest both pass the options through `clamp_options`, so the printed values are
the simulated ones.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

_INT32_MAX = 2**31 - 1


class Field(NamedTuple):
    """A closed range, and the number of decimals that the controller keeps."""

    low: float
    high: float
    decimals: int


_WINDOW, _INT32, _TOLERANCE = Field(0, 3600, 0), Field(0, _INT32_MAX, 0), Field(0, 1, 3)
_FIELDS = {
    "hpa": {
        "target": Field(0.01, math.inf, 2),
        "down_window": _WINDOW,
        "up_window": _WINDOW,
        "tolerance": _TOLERANCE,
        "up_pods": _INT32,
        "up_percent": _INT32,
        "down_pods": _INT32,
        "down_percent": _INT32,
    },
    "knative": {
        "target": Field(0.01, 1, 6),
        "stable_window": Field(6, 3600, 0),
        "panic_window": Field(0.01, 1, 6),
        "panic_threshold": Field(1.1, 10, 6),
        "scale_down_delay": _WINDOW,
        "grace": _WINDOW,
    },
    "keda": {
        # Metric values are in thousandths.
        "target": Field(0.001, math.inf, 3),
        "down_window": _WINDOW,
        "polling": Field(1, _INT32_MAX, 0),
        "cooldown": _INT32,
        "tolerance": _TOLERANCE,
    },
}


def clamp_options(controller: str, options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The nearest options that the controller accepts, and a note for each one that changed."""
    clamped, notes = dict(options), []
    for name, (low, high, decimals) in _FIELDS[controller].items():
        if (value := options[name]) is None:
            continue
        # A positive whole number must not round to 0, which disables a policy.
        nearest = round(value, decimals or None) or int(value > 0 and not decimals)
        clamped[name] = min(max(nearest, low), high)
        if not math.isclose(clamped[name], value, rel_tol=1e-9):
            notes.append(
                f"{name}={value:.10g} is simulated and printed as {clamped[name]:.10g}, the "
                f"nearest value that {controller} accepts"
            )
    return clamped, notes

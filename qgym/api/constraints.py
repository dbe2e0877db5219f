"""Which rows of a comparison keep to the limits of `solver.constraints`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from qgym.api.results import Result
from qgym.base.table import number
from qgym.solvers.constraints import Constraints, Limit

# Keys in `details`: the metrics whose limits a row breaks, and those that it may break.
BROKEN, IN_DOUBT = "broken", "in_doubt"
_BREAKS, _MAY_BREAK = "breaks the limit", "may break the limit"


def mark_limits(row: Result, constraints: Any, optimum: Result | None = None) -> None:
    """Note each limit that the row breaks, or may break. Earlier marks give way."""
    limits = Constraints.parse(constraints)
    if not limits or not math.isfinite(row.cost):
        return
    row.notes = [note for note in row.notes if not note.startswith((_BREAKS, _MAY_BREAK))]
    # An exact metric is only as close as the cut allows.
    edge = max(each.details.get("edge_mass", 0.0) for each in (row, optimum or row))
    accuracy = min(1e-6 + 100 * edge, 1e-3)
    marks: dict[str, list[str]] = {BROKEN: [], IN_DOUBT: []}
    for limit in limits:
        value, width = row.metrics.get(limit.metric), row.metric_half_widths.get(limit.metric)
        if value is None or math.isnan(value) or row.get_estimate(limit.metric)[1] is None:
            marks[IN_DOUBT].append(limit.metric)
            row.notes.append(f"{_MAY_BREAK} {limit}: it has no converged value for that metric")
            continue
        excess = limit.sign * (value - limit.value) - accuracy * (abs(limit.value) or 1e-3)
        if excess > (width or 0.0):
            marks[BROKEN].append(limit.metric)
            row.notes.append(f"{_BREAKS} {limit}, with {number(value, width)}")
        elif width and excess > -width:
            marks[IN_DOUBT].append(limit.metric)
            row.notes.append(f"{_MAY_BREAK} {limit}, with {number(value, width)}")
    kept = {key: value for key, value in row.details.items() if key not in marks}
    row.details = kept | {key: names for key, names in marks.items() if names}


def breach_of(row: Result, limits: Iterable[Limit]) -> float:
    """The sum of the shares by which the row breaks the limits, at the far end of its intervals."""
    total = 0.0
    for metric, value, sign in limits:
        excess = sign * (row.metrics.get(metric, math.nan) - value)
        excess += row.metric_half_widths.get(metric) or 0.0
        total += math.inf if math.isnan(excess) else max(excess / (abs(value) or 1.0) - 1e-6, 0.0)
    return total


def price_notes(row: Mapping[str, Any]) -> list[str]:
    """What a constrained optimum's row says of each limit."""
    details, notes = row["details"], []
    limits = Constraints.parse(details.get("constraints"))
    for metric, price in details.get("prices", {}).items():
        state = "binds" if price else "is slack"
        stated = " and ".join(str(limit) for limit in limits if limit.metric == metric)
        notes.append(f"the limit {stated} {state}, at a price of {price:.4g} per unit of {metric}")
    return notes

"""Named tallies: one declaration gives a system's measures and the fields that it adds to."""

from collections.abc import Sequence
from typing import Any

from qgym.engine.layout import Layout
from qgym.engine.system import Totals


class Tally(Layout):
    """The cost. A subclass adds measures, each named for its total divided by the span."""

    cost: float


def measures_of(tally: type[Tally], **labels: Sequence[Any]) -> list[str]:
    """The names of the measures. An array field has one for each of its `labels`."""
    names = []
    for name, _, shape in tally.fields[len(Tally.fields) :]:
        names += [f"{name}_{label}" for label in labels[name]] if shape else [name]
    return names


def totals_with(tally: type[Tally]) -> Any:
    """`Totals` followed by a tally's measures. Code that adds to the tally can add to these."""
    fields = tally.fields[len(Tally.fields) :]
    body = {field.name: field.shape for field in fields}
    annotations = dict.fromkeys(body, float)
    return type(f"{tally.__name__}Totals", (Totals,), {**body, "__annotations__": annotations})

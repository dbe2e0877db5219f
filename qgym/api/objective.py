"""The figure by which policies are tuned and ranked."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from qgym.base.settings import unknown

if TYPE_CHECKING:
    from qgym.engine.system import System

COST = "cost"
# Without a direction, these are better when higher, and every other metric when lower.
_GAINS = ("throughput", "sleep_fraction", "service_level")


class Objective(NamedTuple):
    metric: str = COST
    higher: bool = False

    @classmethod
    def read(cls, rank_by: str | None) -> "Objective":
        """From a metric's name, which may follow "min:" or "max:"."""
        direction, _, metric = (rank_by or COST).rpartition(":")
        if direction not in ("", "min", "max"):
            raise ValueError(f"rank_by must be a metric, min:<metric> or max:<metric>: {rank_by!r}")
        if metric == COST and direction == "max":
            raise ValueError("rank_by: a lower cost is always better")
        return cls(metric, direction == "max" if direction else metric.startswith(_GAINS))

    def check(self, system: "System") -> None:
        # Commands that only show tables import this module, and start quickly without NumPy.
        import numpy as np

        if self.metric != COST:
            with np.errstate(all="ignore"):
                known = system.metrics(np.ones(system.totals_size))
            if self.metric not in known:
                raise unknown("metric for rank_by", self.metric, [COST, *known])

    @property
    def text(self) -> str | None:
        """What a row keeps as `ranked_by`."""
        return None if self.metric == COST else f"{'max' if self.higher else 'min'}:{self.metric}"

    @property
    def sign(self) -> int:
        return -1 if self.higher else 1

    @property
    def direction(self) -> str:
        return f"{'higher' if self.higher else 'lower'} is better"

    def loss(self, cost: float | None, metrics: Mapping[str, float | None]) -> float:
        """A row's figure, signed so that lower is better. It is infinite if the row has none."""
        value = cost if self.metric == COST else metrics.get(self.metric)
        return math.inf if value is None or not math.isfinite(value) else self.sign * value

    def half_width(self, of_cost: float | None, widths: Mapping[str, float | None]) -> float | None:
        if self.metric == COST or of_cost is None:
            return of_cost
        return widths.get(self.metric, 0.0)

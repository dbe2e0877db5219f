"""What a simulation returns, and the tests on it that need no knowledge of the system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qgym.engine.run import BATCH_COUNT, Schedule
from qgym.engine.statistics import half_width, in_phase, significant_sign, trend
from qgym.engine.system import COST, SPAN

# The share of the cost up to which a swing that all replications share only widens the interval.
_MAX_SWING = 0.01


@dataclass(frozen=True)
class Output:
    """`totals[replication, batch]`, and the congestion at the end of each batch.

    A finite run has one batch and no `schedule`. If it drew no random number, it has a single
    replication. `initial_congestion` is each replication's at the end of its warm-up.
    """

    totals: np.ndarray
    congestion: np.ndarray
    schedule: Schedule | None = None
    initial_congestion: np.ndarray | None = None

    @property
    def cycles(self) -> int | None:
        return self.schedule.cycles if self.schedule else None

    @property
    def has_comparable_batches(self) -> bool:
        """False if there is one batch, or each has a different part of a cycle."""
        return self.totals.shape[1] > 1 and (self.cycles or BATCH_COUNT) >= BATCH_COUNT

    @cached_property
    def batch_costs(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.totals[..., COST] / self.totals[..., SPAN]

    @cached_property
    def is_in_phase(self) -> bool:
        """Whether the replications' costs rise and fall together, and so agree too well."""
        comparable = self.has_comparable_batches and np.isfinite(self.batch_costs).all()
        return bool(comparable and in_phase(self.batch_costs))

    @property
    def has_swing(self) -> bool:
        """Whether the cost changes over the run in all replications alike, and by much."""
        if not self.is_in_phase:
            return False
        means = self.batch_costs.mean(axis=0)
        return half_width(means) > _MAX_SWING * abs(means.mean())

    @cached_property
    def congestion_trend(self) -> int:
        """1 if congestion rose significantly during the run, -1 if it fell, and else 0."""
        if self.has_comparable_batches:
            return trend(self.congestion)
        if self.initial_congestion is None:
            return 0
        # Only these two readings lie at the same point of the cycle.
        return significant_sign(self.congestion[:, -1] - self.initial_congestion)

    @property
    def is_rising(self) -> bool:
        # Readings of a short cycle that all replications follow in phase can rise by chance.
        chance = self.has_comparable_batches and in_phase(self.congestion) and not self.has_swing
        return self.congestion_trend > 0 and not chance

    @property
    def is_transient(self) -> bool:
        """Whether the run shows that it has not reached its steady state."""
        return self.is_rising or self.has_swing

"""The time scales that a system knows of itself, from which a run gets its minimum length."""

import math
from typing import Any, NamedTuple, Self

from qgym.workload.arrivals import Arrivals, Cycle

_MIN_WARMUP_JOBS = 1000
# A controller needs this many decisions to leave its initial pool, and this many to be scored.
_WARMUP_DECISIONS, _SCORED_DECISIONS = 40, 8
# A run must expect this many visits to the rarest phase of a modulating process.
_MIN_PHASE_VISITS = 50


class TimeScales(NamedTuple):
    """Each is a number of jobs, and zero where the system has no such scale.

    Attributes:
        startup: Until the initial state is forgotten: fill times, start-up times and the windows
            of a controller.
        recurrence: Between two visits to the rarest phase of a modulating process.
        decision_interval: Between two decisions of a controller that acts on a timer.
        cycle: The cycle that the arrival rate follows.
    """

    startup: float = 0.0
    recurrence: float = 0.0
    decision_interval: float = 0.0
    cycle: Cycle | None = None

    @classmethod
    def from_arrivals(cls, arrivals: Arrivals, rate: float, load: float, **scales: Any) -> Self:
        return cls(recurrence=arrivals.recurrence, cycle=arrivals.cycle(rate, load), **scales)

    @property
    def min_warmup(self) -> float:
        """The jobs that each replication must discard, before rounding to whole cycles."""
        return max(_MIN_WARMUP_JOBS, self.startup, _WARMUP_DECISIONS * self.decision_interval)

    def get_min_jobs(self, replications: int) -> tuple[int, str]:
        """The jobs that a run must score in all replications, and the scale that needs them."""
        cycle_jobs = self.cycle.jobs * self.cycle.least if self.cycle else 0.0
        jobs, scale = max(
            (_MIN_PHASE_VISITS * self.recurrence, "the rarest modulating phase"),
            (_SCORED_DECISIONS * self.decision_interval * replications, "the decision interval"),
            (cycle_jobs * replications, "the cycle of the arrivals"),
        )
        return math.floor(jobs), scale

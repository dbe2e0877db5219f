"""The options of a simulation, and the warm-up and batches that follow from them."""

import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from qgym.base.settings import Count, Natural, Need, NonNegative, Positive, Settings
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Policy, Rule
from qgym.engine.time_scales import TimeScales

BATCH_COUNT = 8
# The default `max_jobs` of a compiled policy, and that of a Python policy at one decision a job.
COMPILED_BUDGET, _PYTHON_BUDGET = 1_000_000_000, 50_000_000
# A Markov system scans its events at each step. Beyond this many, its budget falls in proportion.
_EVENTS_AT_FULL_BUDGET = 32
# A run grows to this many jobs for the cycles that it prefers, and to `max_jobs` for required ones.
_PREFERRED_CYCLE_JOBS = 20_000_000


class Schedule(NamedTuple):
    """The lengths of one replication, in jobs.

    Replication r of n discards `warmup + stagger * r / n` jobs and then scores `scored` jobs.
    `cycles` counts the cycles of the arrivals among those, if they are whole ones.
    """

    warmup: float
    scored: float
    stagger: float = 0.0
    cycles: int | None = None

    @property
    def total(self) -> float:
        """The mean length of a replication."""
        return self.warmup + self.stagger / 2 + self.scored

    def get_lengths(self, replications: int) -> np.ndarray:
        """A row for each replication: its warm-up, and then its batches."""
        lengths = np.full((replications, 1 + BATCH_COUNT), self.scored / BATCH_COUNT)
        lengths[:, 0] = self.warmup + self.stagger * np.arange(replications) / replications
        return lengths


class Run(Settings):
    """`jobs` are scored over all replications; each first discards `warmup` times its share.

    Without `jobs` the run is automatic: it starts at `initial_jobs`, and `api/run_length.py`
    lengthens it to `precision` within `max_jobs`. With a `horizon` in time, or `horizon_events`,
    each replication is one whole run from empty.
    """

    jobs: Count | None = None
    precision: Annotated[float, Need("above 0 and below 1", lambda x: 0 < x < 1)] | None = None
    max_jobs: Count | None = None
    initial_jobs: Count = 1_000_000
    seed: Natural = 0
    replications: Annotated[int, Need("between 2 and 4096", lambda n: 2 <= n <= 4096)] = 16
    warmup: NonNegative = 0.2
    threads: Count | None = None
    horizon: Annotated[Positive, Need("at most 1e15", lambda x: x <= 1e15)] | None = None
    horizon_events: Annotated[Count, Need("at most 1e15", lambda n: n <= 1e15)] | None = None

    def check(self) -> None:
        if self.horizon and self.horizon_events:
            raise ValueError("give horizon or horizon_events, not both")
        if self.jobs and self.max_jobs and self.jobs > self.max_jobs:
            raise ValueError(f"jobs must be at most max_jobs, {self.max_jobs:,}; got {self.jobs:,}")

    def values(self) -> dict[str, Any]:
        # What takes only long runs is handed no horizon.
        given = super().values().items()
        return {k: value for k, value in given if value is not None or not k.startswith("horizon")}

    @property
    def has_horizon(self) -> bool:
        return bool(self.horizon or self.horizon_events)

    @property
    def job_count(self) -> int:
        """The jobs of a fixed run, or of the first stage of an automatic one."""
        affordable = math.floor(self.max_jobs / (1 + self.warmup)) if self.max_jobs else math.inf
        return self.jobs or int(max(min(self.initial_jobs, affordable), 1))

    @property
    def share(self) -> float:
        return 0.0 if self.has_horizon else self.job_count / self.replications

    def with_jobs(self, jobs: float, **changes: Any) -> Self:
        """A fixed run of this many jobs, with a budget that has room for them."""
        jobs = max(round(jobs), 1)
        changes.setdefault("max_jobs", self.max_jobs and max(self.max_jobs, jobs))
        return self.replace(jobs=jobs, **changes)

    def get_budget(self, policy: Policy) -> int:
        """The most jobs that one run may simulate, warm-up included."""
        if self.max_jobs:
            return self.max_jobs
        system, budget = policy.system, float(COMPILED_BUDGET)
        if isinstance(system, MarkovSystem):
            budget /= max(len(system.rate_bounds) / _EVENTS_AT_FULL_BUDGET, 1)
        if not isinstance(policy, Rule):
            budget = min(budget, _PYTHON_BUDGET * max(policy.time_scales.decision_interval, 1))
        return round(max(budget, (2 + 2 * self.warmup) * self.job_count))

    def get_schedule(self, scales: TimeScales, budget: float = math.inf) -> Schedule:
        """The schedule that the time scales call for, or the plain one if that exceeds `budget`."""
        plain = Schedule(self.warmup * self.share, self.share)
        if cycle := scales.cycle:
            per_cycle = cycle.jobs * self.replications
            preferred = min(cycle.wanted, int(_PREFERRED_CYCLE_JOBS / per_cycle))
            count = max(round(self.share / cycle.jobs), preferred, cycle.least)
            if count > BATCH_COUNT:
                count = math.ceil(count / BATCH_COUNT) * BATCH_COUNT
            discarded = max(self.warmup * count, scales.min_warmup / cycle.jobs, cycle.warmup)
            discarded = math.ceil(discarded) if self.warmup else 0
            if (room := budget / per_cycle - discarded) < count:
                count = int(room // BATCH_COUNT * BATCH_COUNT if room > BATCH_COUNT else room)
            schedule = Schedule(discarded * cycle.jobs, count * cycle.jobs, cycles=count)
            return schedule if count > 0 else plain
        warmup = max(plain.warmup, scales.min_warmup) if self.warmup else 0.0
        # A controller can oscillate. Replications that were all scored from the same phase of
        # that oscillation would share an error, which their spread could not show.
        schedule = Schedule(warmup, self.share, warmup * bool(scales.decision_interval))
        return schedule if schedule.total * self.replications <= budget + 1 else plain

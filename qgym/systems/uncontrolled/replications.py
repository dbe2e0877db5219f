"""Independent replications of a model that holds no decision."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.base.progress import say, track
from qgym.base.settings import Count, Natural, Need, checked
from qgym.base.streams import seed_streams
from qgym.engine.layout import Layout
from qgym.engine.statistics import Estimate, jackknife

# The events in one compiled call, so that Ctrl-C is heard.
EVENTS_PER_CALL = 1 << 20
FEW = Need("at most 1,000 values", lambda values: len(values) <= 1000)
Weights = Annotated[
    tuple[Annotated[float, Need("between 0 and 1e100", lambda x: 0 <= x <= 1e100)], ...],
    Need("weights that are not all zero", any),
]
_REPLICATIONS = 16
# A warm-up up to this many jobs is run even if fewer were asked for.
_FREE_WARMUP = 1_000_000


class JobTotals(Layout):
    """The jobs that are done. A subclass adds the model's own totals."""

    jobs: float


def shares(weights: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.array(weights) / math.fsum(weights)


def above(name: str, thresholds: Sequence[float]) -> list[str]:
    """The names of the metrics P(name > threshold)."""
    return [f"{name}_above_{threshold:.15g}" for threshold in thresholds]


@compiled
def count_above(value: float, thresholds: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(thresholds)):
        counts[i] += value > thresholds[i]


def get_min_jobs(relaxation: float) -> float:
    """The jobs that a run needs if the queue's memory is `relaxation` jobs."""
    return 1.01 * _get_min_warmup(relaxation) * _REPLICATIONS


def _get_min_warmup(relaxation: float) -> float:
    return max(10 * relaxation, 1000)


def replicate(
    advance: Kernel,
    start: Callable[[np.ndarray], np.ndarray],
    constants: Constants,
    metrics: Callable[[np.ndarray], Mapping[str, float]],
    *,
    totals_layout: type[JobTotals],
    jobs: int,
    seed: int,
    relaxation: float | None,
) -> dict[str, Estimate]:
    """Estimate `metrics` of the totals. `start(rng)` makes a replication's first state.

    advance(state, p, rng, totals, jobs) returns once the totals count `jobs`, or sooner.
    `relaxation` is the queue's memory in jobs, or None if the jobs are independent.
    """
    length = math.ceil(checked(jobs, Count, "jobs") / _REPLICATIONS)
    seed, warmup = checked(seed, Natural, "seed"), 0
    if relaxation is not None:
        needed = _get_min_warmup(relaxation)
        if not needed <= max(length, _FREE_WARMUP):
            least = get_min_jobs(relaxation)
            raise ValueError(
                f"this queue settles so slowly that it needs jobs={least:.3g} or more, got {jobs}"
            )
        warmup = math.ceil(max(needed, length / 10))
        if warmup > length:
            length = warmup
            say(f"The queue settles slowly, so the run is {length * _REPLICATIONS:,} jobs long.")
    totals = np.zeros((_REPLICATIONS, totals_layout.length(constants)))
    with track("simulating", _REPLICATIONS * (warmup + length)) as report:
        for replication, row in enumerate(totals):
            rng = seed_streams(seed, replication)
            state = start(rng)
            for target in (warmup, length):
                row[:] = 0
                while (done := JobTotals(row).jobs) < target:
                    advance(state, constants, rng, row, float(target))
                    report(JobTotals(row).jobs - done)
    return jackknife(totals, metrics)[0]

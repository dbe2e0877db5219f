"""The checks that a run must pass for its intervals to hold. docs/simulation.md lists them."""

import math
from typing import NamedTuple

import numpy as np

from qgym.api.estimates import summarise_output
from qgym.api.results import Result
from qgym.api.stability import MIN_JOBS_PER_REPLICATION, lengthen_run
from qgym.base.limits import RunawayError
from qgym.engine.output import Output
from qgym.engine.policy import Policy
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.statistics import in_phase, serial_correlation, skewness_of_mean, trend
from qgym.engine.system import COST, SPAN, System
from qgym.workload import Distribution

_TOO_SHORT = "the run is too short"
# By what factor a run grows if a check fails that cannot say how long it must be.
_DEFAULT_GROWTH = 4
# Half-way between independent batches and ones so short that the intervals miss.
_MAX_BATCH_CORRELATION = 0.4
# A longer run that ranges this many times as widely shows that the first saw part of a cycle.
_WIDER_RANGE = 3
# One batch then holds about 60% of the variance.
_MAX_SKEWNESS, _MIN_BATCH_COUNT = 0.5, 16
# A batch that moves the cost by less than this share dominates nothing.
_MIN_DOMINANT_SHARE = 1e-3
# How much of a moment may lie in values too rare to be drawn; less if the variance is infinite.
_MAX_UNSEEN, _MAX_UNSEEN_WITHOUT_VARIANCE = 0.02, 0.002
_MAX_DRAW_COUNT = 1e14


class Shortfall(NamedTuple):
    """Why a run has not converged, and the least factor by which its scored jobs must grow."""

    reason: str
    factor: float = _DEFAULT_GROWTH


def check_time_scales(policy: Policy, run: Run, output: Output) -> Shortfall | None:
    """Whether the run covers the time scales that its system states."""
    if (schedule := output.schedule) is None:
        return None
    scales, scored = policy.time_scales, schedule.scored * run.replications
    min_jobs, scale = scales.get_min_jobs(run.replications)
    if scored + 1 < min_jobs or (scales.cycle and not schedule.cycles):
        return Shortfall(f"{_TOO_SHORT} for {scale}", max(min_jobs / scored, 1))
    if run.warmup and schedule.warmup < scales.min_warmup:
        return Shortfall(f"{_TOO_SHORT} for the system's warm-up", 1)
    if schedule.scored < MIN_JOBS_PER_REPLICATION:
        return Shortfall(_TOO_SHORT, MIN_JOBS_PER_REPLICATION / schedule.scored)
    return None


def check_output(policy: Policy, run: Run, output: Output, result: Result) -> Shortfall | None:
    """Whether the output looks stationary, with batches that are nearly independent and normal."""
    costs = output.batch_costs
    if output.is_rising:
        risk = "" if policy.stable else ", so the policy may even be unstable"
        return Shortfall(f"{_TOO_SHORT}: congestion was still rising{risk}")
    if output.has_comparable_batches:
        if not np.isfinite(costs).all():
            return Shortfall(f"{_TOO_SHORT}: a batch has no job")
        if output.has_swing:
            return Shortfall(f"{_TOO_SHORT}: it shows a slow start or a long cycle")
        is_flat = bool(np.ptp(costs) <= 1e-9 * np.abs(costs).max())
        has_moved = bool(output.congestion_trend or trend(costs))
        if (has_moved or is_flat) and _differs_when_longer(policy, run, output, result, is_flat):
            return Shortfall(f"{_TOO_SHORT}: a longer one behaves differently")
        # Each replication can stay apart from the others for ever: its cost through a controller's
        # dead band, and its congestion through the point of the cycle at which that is read.
        series = [costs] if output.cycles else [output.congestion]
        series += [] if policy.time_scales.decision_interval else [costs]
        if max(map(_get_residual_correlation, series)) > _MAX_BATCH_CORRELATION:
            return Shortfall(f"{_TOO_SHORT}: its batches are correlated")
    if _is_dominated(output):
        return Shortfall("heavy tail: one rare stretch of the run dominates the cost's variance")
    return None


def _get_residual_correlation(means: np.ndarray) -> float:
    # Among readings that are mostly zero, two neighbours could decide by chance.
    if np.count_nonzero(means) < means.size / 4:
        return 0.0
    # A swing that all replications share is in the interval already.
    shared = means.mean(axis=0) - means.mean() if in_phase(means) else 0.0
    return serial_correlation(means - shared)


def _differs_when_longer(
    policy: Policy, run: Run, output: Output, result: Result, is_flat: bool
) -> bool:
    try:
        later = simulate(policy, lengthen_run(policy, run, output))
    except RunawayError:
        return True
    second = summarise_output(policy, later)
    # A cost that never varied claims to have no noise at all.
    noise = 0.0 if is_flat else (result.half_width or 0) + (second.half_width or 0)
    tolerance = 2 * noise + 1e-3 * abs(result.cost)
    drifts = output.congestion_trend == later.congestion_trend != 0
    is_wider = np.ptp(later.congestion) > _WIDER_RANGE * np.ptp(output.congestion)
    return bool(abs(result.cost - second.cost) > tolerance or (drifts and is_wider))


def _is_dominated(output: Output) -> bool:
    costs, spans = output.totals[..., COST].ravel(), output.totals[..., SPAN].ravel()
    if output.cycles and not output.has_comparable_batches:
        # The batches differ by design, so only the replications can be compared.
        costs, spans = (output.totals[..., column].sum(axis=1) for column in (COST, SPAN))
    residuals = costs - spans * costs.sum() / spans.sum()
    is_material = np.abs(residuals).max() > _MIN_DOMINANT_SHARE * abs(costs.sum())
    is_testable = is_material and len(costs) >= _MIN_BATCH_COUNT
    return bool(is_testable and abs(skewness_of_mean(residuals)) > _MAX_SKEWNESS)


def check_tails(system: System, job_count: int) -> Shortfall | None:
    """Whether this many jobs draw the values that make up the moments of each distribution."""
    # A job of length x holds up about x others for about x each, unless they can get past it.
    is_blocking = getattr(system, "jobs_can_block", True) and not system.finite
    for name, value in system.values().items():
        order = 2 if is_blocking and name != "weights" else 1
        for each in value if isinstance(value, tuple) else [value]:
            if isinstance(each, Distribution) and (found := _check_tail(each, order, job_count)):
                return found._replace(reason=f"heavy tail in {name}: {found.reason}")
    return None


def _check_tail(distribution: Distribution, order: int, draw_count: int) -> Shortfall | None:
    moment = distribution.moment(order)
    if math.isinf(moment):
        return Shortfall("the variance is infinite, so the mean may be too", math.inf)

    def get_unseen_share(count: float) -> float:
        # Rounding must not leave out an atom at the quantile.
        largest = distribution.quantile(1 - 1 / max(count, 10_000)) * (1 + 1e-9)
        return 1 - float(distribution.partial_moment(order, largest)) / moment

    has_variance = math.isfinite(distribution.moment(2 * order))
    limit = _MAX_UNSEEN if has_variance else _MAX_UNSEEN_WITHOUT_VARIANCE
    required = float(draw_count)
    while required < math.inf and get_unseen_share(required) > limit:
        required = 2 * required if required < _MAX_DRAW_COUNT else math.inf
    if required == draw_count:
        return None
    return Shortfall(
        f"{get_unseen_share(draw_count):.1%} of the {'mean square' if order == 2 else 'mean'} "
        "comes from values too rare for this run, so the cost is likely too low",
        required / draw_count,
    )

"""Quick scores by which tuning and `plan` compare many candidates. None is ever reported."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from qgym.api.bootstrap import add_bootstrap
from qgym.api.constraints import breach_of
from qgym.api.diagnostics import check_time_scales
from qgym.api.estimates import summarise_output
from qgym.api.horizon import over_horizon
from qgym.api.metastability import find_metastability
from qgym.api.results import Result
from qgym.api.run_length import make_unstable_result
from qgym.api.scoring import Scoring, make_infinite_result, solve_policy
from qgym.api.stability import (
    MIN_JOBS_PER_REPLICATION,
    STAGE_REPLICATIONS,
    keeps_growing,
    lengthen_run,
)
from qgym.base.limits import RunawayError
from qgym.engine.output import Output
from qgym.engine.policy import Policy
from qgym.engine.simulate import simulate
from qgym.engine.system import COST

_QUICK_SOLVER = {"tolerance": 1e-4, "quick": True}
# Where time scales make each replication long, a candidate gets fewer, for about this many jobs.
_SCREENING_JOBS = 4_000_000


class Trial(NamedTuple):
    """A tuning candidate's score: its cost, or the signed metric that stands in for the cost.

    `to_confirm` is its output if the run may have been too short for it, and `converged` is false
    if a longer one was too short as well. `breach` is how far it breaks the limits.
    """

    cost: float
    half_width: float = 0.0
    exact: bool = False
    to_confirm: Output | None = None
    converged: bool = True
    breach: float = 0.0

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        return self.cost == math.inf, not self.converged, self.breach, self.cost


def screen_policy(policy: Policy, scoring: Scoring, solver: dict[str, Any]) -> Result:
    """A row for a search: solved quickly, or from one run without the checks that need more.

    A run that is too short keeps its intervals. One that still rises counts as converged, since a
    longer run could only be worse, and every setting that seems good is scored again in full.
    """
    if (result := _solve_quickly(policy, scoring, solver)) is not None:
        return result
    scoring = _fit_run(policy, scoring)
    result, output = _simulate_once(policy, scoring)
    if output is not None:
        is_falling = output.has_swing and not output.is_rising
        result.converged = not (is_falling or check_time_scales(policy, scoring, output))
        add_bootstrap(result, policy, scoring, "cost")
    return result


def score_candidate(policy: Policy, scoring: Scoring) -> Trial:
    """A quick score, by which to compare a baseline's options."""
    if scoring.has_horizon:
        return _make_trial(over_horizon(policy, scoring), scoring)
    if policy.known_cost is not None and not scoring.needs_metrics:
        return Trial(policy.known_cost, exact=True)
    if (result := _solve_quickly(policy, scoring, {})) is not None:
        return _make_trial(result, scoring)._replace(half_width=0.0, exact=True)
    scoring = _fit_run(policy, scoring)
    result, output = _simulate_once(policy, scoring)
    trial = _make_trial(result, scoring)
    if output is None or output.schedule is None or scoring.share < MIN_JOBS_PER_REPLICATION:
        return trial
    if check_time_scales(policy, scoring, output):
        return trial._replace(converged=False)
    if output.is_transient:
        # Only the congestion is read again, and a search keeps hundreds of trials.
        return trial._replace(to_confirm=replace(output, totals=output.totals[..., :0].copy()))
    return trial


def rescore_with_longer_run(policy: Policy, scoring: Scoring, first: Output) -> Trial:
    """A candidate's score from a longer run, after a first that was still transient."""
    result, output = _simulate_once(policy, lengthen_run(policy, scoring, first))
    is_transient = output is not None and (keeps_growing(first, output) or output.has_swing)
    return _make_trial(result, scoring)._replace(converged=not is_transient)


def _solve_quickly(policy: Policy, scoring: Scoring, solver: dict[str, Any]) -> Result | None:
    if policy.stable is False or policy.infinite:
        return make_infinite_result(policy)
    options = _QUICK_SOLVER if scoring.method == "auto" else {}
    found = solve_policy(policy, scoring, {**options, **solver})
    return found if isinstance(found, Result) else None


def _fit_run(policy: Policy, scoring: Scoring) -> Scoring:
    """The cheapest fixed run of at least `job_count` jobs that covers the stated time scales."""
    if policy.system.finite:
        return scoring
    scales, count, budget = policy.time_scales, scoring.replications, scoring.get_budget(policy)
    affordable = max(_SCREENING_JOBS, 2 * scoring.job_count) / scoring.get_schedule(scales).total
    # Days that vary need their number of cycles, however those are spread over replications.
    if not (scales.cycle and scales.cycle.least > 1):
        count = min(count, max(math.ceil(affordable), STAGE_REPLICATIONS))
    min_jobs = scales.get_min_jobs(count)[0]
    jobs = max(scoring.job_count, min_jobs if 2 * min_jobs <= budget else 0)
    return scoring.with_jobs(jobs, replications=count, max_jobs=budget)


def _simulate_once(policy: Policy, run: Scoring) -> tuple[Result, Output | None]:
    """The row, and the output unless the cost is infinite or the policy is metastable."""
    try:
        output = simulate(policy, run)
    except RunawayError as limit:
        return make_unstable_result(policy, limit), None
    if not math.isfinite(output.totals[..., COST].sum()):
        return Result(policy.name, math.inf, False, None, notes=["the mean is infinite"]), None
    # Only a congested state that the system names is tried here; a search for one costs more.
    if policy.system.congested_state is not None and (sign := find_metastability(policy, output)):
        return make_unstable_result(policy, sign), None
    return summarise_output(policy, output), output


def _make_trial(row: Result, scoring: Scoring) -> Trial:
    objective, breach = scoring.objective, breach_of(row, scoring.constraints or ())
    width = row.get_estimate(objective.metric)[1]
    return Trial(objective.loss(row.cost, row.metrics), width or 0.0, breach=breach)

"""The long-run cost of a run's policy, found quickly however poor the policy is.

A benchmark scores hundreds of policies, so a simulation stops once it is sharp enough for the gap
that it shows. The verdict on stability is that of `evaluate`. docs/bench.md has the method.
"""

import math
import warnings
from contextlib import suppress

import numpy as np

from qgym.api.diagnostics import check_tails, check_time_scales
from qgym.api.estimates import summarise_output
from qgym.api.metastability import find_metastability
from qgym.api.policies import as_policy
from qgym.api.results import Result, ShortRunWarning
from qgym.api.run_length import make_unstable_result, mark_metastable
from qgym.api.scoring import Scoring, score
from qgym.api.stability import explain_runaway, find_instability
from qgym.base.limits import RunawayError, TooLargeError
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Policy, Rule
from qgym.engine.python_policy import PythonPolicy
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.statistics import half_width
from qgym.engine.system import COST
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.exact import NotStationaryError
from qgym.systems.suites import SuiteTask

# A run's seed is below 2**32, so no training meets these random numbers.
_FIRST_SEED = 2**60
_FEW_STATES, _MANY_STATES, _TOLERANCE = 60_000, 600_000, 1e-5
_FIRST_RUN, _FACTOR = Run(jobs=128_000, replications=64, warmup=0.5), 4
# The most jobs for a Python policy that decides for many rows at once, and for a slow or poor one.
_MANY_JOBS, _FEW_JOBS = 2_048_000, 512_000
# An interval is sharp enough at this share of the reference cost, or at that share of the gap.
_SHARP, _SHARP_FOR_ITS_GAP = 0.0025, 0.1
# A policy that is still transient after those goes to the run-length controller, with this budget.
_TRANSIENT = Scoring(method="simulate", initial_jobs=2_048_000, precision=0.25, max_jobs=12_000_000)
# In half-widths.
_CLEARLY = 1.5
# Beyond this gap a policy is not worth a large model or a long simulation.
_POOR = 0.5


def judged(policy: Policy, task: SuiteTask, seed: int) -> Result:
    with warnings.catch_warnings():
        # The row carries it as a note.
        warnings.simplefilter("ignore", ShortRunWarning)
        return _score_on_task(policy, task, seed)


def _score_on_task(policy: Policy, task: SuiteTask, seed: int) -> Result:
    if policy.bound:
        raise ValueError(f"'{policy.name}' is a bound, which no controller could run")
    if policy.stable is False or policy.infinite:
        return score(policy, Scoring())
    if (row := _exactly(policy, _FEW_STATES)) is not None:
        return row
    baseline = as_policy(policy.system, task.baseline, Scoring())
    run = first = _FIRST_RUN.replace(seed=_FIRST_SEED + seed)
    while True:
        row, longer = _stage(policy, baseline, task, run)
        solvable = run is first and task.reference_kind == "exact" and not _is_poor(row, task)
        if solvable and (exact := _exactly(policy, _MANY_STATES)) is not None:
            return exact
        if longer is None:
            row.notes = list(dict.fromkeys([*policy.notes, *row.notes]))
            return row
        run = longer


def _is_poor(row: Result, task: SuiteTask) -> bool:
    return row.cost - task.reference_cost > _POOR * abs(task.reference_cost)


def _is_batched(policy: Policy) -> bool:
    """Whether it is a Python policy for which more replications cost little more time."""
    return isinstance(policy, PythonPolicy) and policy.actor.layout.batched and not policy.remembers


def _most_jobs(policy: Policy, row: Result, task: SuiteTask) -> int:
    if isinstance(policy, Rule):
        return max(task.jobs, _MANY_JOBS)
    return _MANY_JOBS if _is_batched(policy) and not _is_poor(row, task) else _FEW_JOBS


def _exactly(policy: Policy, states: int) -> Result | None:
    if isinstance(policy.system, MarkovSystem):
        with suppress(NotStationaryError, TooLargeError, ConvergenceError):
            solver = {"max_states": states, "tolerance": _TOLERANCE, "quick": True}
            return score(policy, Scoring(method="exact"), solver)
    return None


def _stage(
    policy: Policy, baseline: Policy, task: SuiteTask, run: Run
) -> tuple[Result, Run | None]:
    """The row from this run, and the longer run that is needed, if any."""
    system = policy.system
    try:
        output = simulate(policy, run)
    except RunawayError as limit:
        return make_unstable_result(policy, explain_runaway(policy, run, limit)), None
    if not math.isfinite(output.totals[..., COST].sum()):
        return make_unstable_result(policy, "the cost is not finite"), None
    if sign := find_instability(policy, run, output):
        return make_unstable_result(policy, sign), None
    control = summarise_output(baseline, simulate(baseline, run))
    # A run in which the baseline falls short of its known cost is too short for any policy.
    error = math.hypot(control.half_width or 0, task.baseline_half_width)
    short = task.baseline_cost - control.cost > _CLEARLY * error
    row = _with_control(summarise_output(policy, output), control, task, short)
    shortfall = check_time_scales(policy, run, output) or check_tails(system, run.job_count)
    last, settled = (
        run.job_count >= _most_jobs(policy, row, task),
        not (short or output.is_transient or shortfall),
    )
    excess = abs(row.cost - task.reference_cost)
    sharp = row.details["noise"] <= max(_SHARP * task.reference_cost, _SHARP_FOR_ITS_GAP * excess)
    if last and not settled:
        return score(policy, _TRANSIENT.replace(seed=run.seed)), None
    if last or (settled and sharp):
        mark_metastable(row, find_metastability(policy, output))
        return row, None
    widened = _FACTOR if settled and _is_batched(policy) and not _is_poor(row, task) else 1
    return row, run.replace(jobs=_FACTOR * run.job_count, replications=widened * run.replications)


def _with_control(row: Result, beside: Result, task: SuiteTask, short: bool) -> Result:
    """The baseline is a control variate: it met the same random numbers, and its cost is known."""
    own, control = np.array(row.replicates), np.array(beside.replicates)
    (_, shared), (_, variance) = np.cov(own, control)
    slope = float(shared / variance) if variance > 0 else 0.0
    if short and beside.cost > 0:
        # The start from empty is taken to flatter both by the same factor, at the least.
        slope = max(slope, row.cost / beside.cost)
    row.cost -= slope * (beside.cost - task.baseline_cost)
    row.details["noise"] = noise = half_width(own - slope * control)
    row.half_width = math.hypot(noise, slope * task.baseline_half_width)
    return row

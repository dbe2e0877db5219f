"""The run-length controller: simulate, check, and lengthen the run until it converges.

This is the sequential procedure of Heidelberger and Welch (1983), on independent replications. Each
stage is an ordinary fixed run, whose warm-up grows with it. So a seed fixes the result, and every
policy meets the same random numbers. docs/simulation.md describes it for users.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

from qgym.api.diagnostics import Shortfall, check_output, check_tails, check_time_scales
from qgym.api.estimates import is_fraction, summarise_output
from qgym.api.metastability import find_metastability
from qgym.api.results import Result
from qgym.api.stability import explain_runaway, find_instability
from qgym.base.limits import RunawayError
from qgym.engine.output import Output
from qgym.engine.policy import Policy, Rule
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.system import COST
from qgym.workload.traces import replay_of

# The figures that must reach the precision, each with the limits that a plan sets on it.
Goals = Mapping[str, tuple[float, ...]]

DEFAULT_PRECISION = 0.05
# The half-width falls like the square root of the jobs; a stage aims this far beyond that.
_PROJECTION_MARGIN = 1.2
# A projection from a short run is rough, so one stage grows by at most this factor.
_MAX_GROWTH = 16
# A run ends at once if it is projected to need this many budgets.
_HOPELESS_BUDGETS = 4
# The percentiles' intervals hold once the mean sojourn is within this multiple of the precision.
_SOJOURN_SLACK = 3
# A Python policy is slow, so a pilot of this many jobs a replication looks for instability first.
_PILOT_JOBS, _MIN_PILOT_SAVING = 1000, 8
_MORE_DRAWS = "raise both replications and jobs, so that the trace is drawn more often"


def simulate_until_converged(policy: Policy, run: Run, figure: str, goals: Goals) -> Result:
    """The simulated row, with the replicates of `figure`. It says if it has not converged."""
    budget, replay = run.get_budget(policy), replay_of(policy.system)
    stage = _plan_first_stage(policy, run, budget)
    if sign := _run_pilot(policy, stage):
        return make_unstable_result(policy, sign)
    while True:
        try:
            output = simulate(policy, stage)
        except RunawayError as limit:
            return make_unstable_result(policy, explain_runaway(policy, stage, limit))
        cost = output.totals[..., COST].sum()
        if cost == math.inf:
            return Result(policy.name, math.inf, False, None, notes=["the mean is infinite"])
        if not math.isfinite(cost):
            raise ValueError(f"the simulated cost of policy '{policy.name}' is {cost}")
        if sign := find_instability(policy, stage, output):
            return make_unstable_result(policy, sign)
        result = summarise_output(policy, output, figure)
        if result.exact:
            return result
        stage = stage.with_jobs(result.details.get("jobs", stage.job_count))
        shortfall = _find_shortfall(policy, run, stage, output, result, goals)
        # A known congested state is quick to try, and no longer run would converge if it persists.
        if shortfall is None or policy.system.congested_state is not None:
            mark_metastable(result, find_metastability(policy, output))
        if shortfall is None or result.metastable:
            return result
        required = _count_jobs(policy, stage, stage.job_count * shortfall.factor)
        if replay and replay.trace.reading.drawn:
            # The draws of a trace are its replications, so more jobs would add none.
            result.mark_not_converged(f"not converged: {shortfall.reason}; {_MORE_DRAWS}")
            return result
        is_final = run.jobs or required > _HOPELESS_BUDGETS * budget
        longer = None if is_final else _plan_next_stage(policy, stage, shortfall.factor, budget)
        if longer is None:
            _mark_short(
                result, run, shortfall, stage.job_count * shortfall.factor, required, budget
            )
            return result
        stage = longer


def make_unstable_result(policy: Policy, sign: object) -> Result:
    return Result(policy.name, math.inf, False, None, stable=False, notes=[f"unstable: {sign}"])


def mark_metastable(result: Result, sign: str | None) -> None:
    if sign is not None:
        result.metastable = True
        result.mark_not_converged(f"metastable: {sign}; the cost holds only until then")


def _mark_short(
    result: Result, run: Run, shortfall: Shortfall, jobs: float, required: float, budget: int
) -> None:
    if math.isinf(required):
        advice = "no run is long enough"
    elif run.jobs and required <= budget:
        advice = f"it needs jobs={_round_up(jobs):.2g} or more, or jobs left unset"
    else:
        required = max(required, _PROJECTION_MARGIN * budget)
        advice = f"it needs max_jobs={_round_up(required):.2g} or more"
        advice += ", and jobs left unset" * bool(run.jobs)
    result.details["required_jobs"] = _round_up(required)
    result.mark_not_converged(f"not converged: {shortfall.reason}; {advice}")


def _round_up(count: float) -> float:
    """To two significant digits."""
    if math.isinf(count):
        return count
    unit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit


def _count_jobs(policy: Policy, run: Run, scored_jobs: float) -> float:
    """The jobs that a run simulates to score this many, with all the warm-up that it needs."""
    if policy.system.finite or scored_jobs > 1e18:
        return scored_jobs
    return run.with_jobs(scored_jobs).get_schedule(policy.time_scales).total * run.replications


def _plan_first_stage(policy: Policy, run: Run, budget: int) -> Run:
    stage = run.with_jobs(run.job_count, max_jobs=budget)
    if run.jobs or policy.system.finite:
        return stage
    min_jobs = policy.time_scales.get_min_jobs(run.replications)[0]
    if min_jobs > stage.job_count and _count_jobs(policy, stage, min_jobs) <= budget:
        return stage.with_jobs(min_jobs)
    return stage


def _plan_next_stage(policy: Policy, stage: Run, factor: float, budget: int) -> Run | None:
    """Lengths are powers of two apart, so that similar policies mostly end at the same one."""
    growth = min(2.0 ** math.ceil(math.log2(max(factor, 2))), _MAX_GROWTH)
    while _count_jobs(policy, stage, stage.job_count * growth) > budget:
        growth /= 2**0.25
        if growth < _PROJECTION_MARGIN:
            return None
    longer = stage.with_jobs(stage.job_count * growth)
    # Rounding to whole cycles can undo a small growth.
    lengths = [_count_jobs(policy, each, each.job_count) for each in (stage, longer)]
    return longer if lengths[1] > lengths[0] else None


def _run_pilot(policy: Policy, stage: Run) -> str | None:
    if isinstance(policy, Rule) or policy.stable or policy.system.finite:
        return None
    pilot = stage.with_jobs(_PILOT_JOBS * stage.replications)
    lengths = [_count_jobs(policy, stage, each.job_count) for each in (pilot, stage)]
    if _MIN_PILOT_SAVING * lengths[0] <= lengths[1]:
        with suppress(RunawayError):
            return find_instability(policy, pilot, simulate(policy, pilot))
    return None


def _find_shortfall(
    policy: Policy, run: Run, stage: Run, output: Output, result: Result, goals: Goals
) -> Shortfall | None:
    """The first check that the stage fails, with the largest growth that any of them asks for."""
    shortfalls = [
        check_time_scales(policy, stage, output),
        check_tails(policy.system, stage.job_count),
    ]
    if not any(shortfalls):
        shortfalls.append(check_output(policy, stage, output, result))
    is_automatic = run.jobs is None and not policy.system.finite
    precision = run.precision or (DEFAULT_PRECISION if is_automatic else math.inf)
    shortfalls += [check_precision(result, name, precision, goals[name]) for name in goals]
    if is_automatic:
        slack = _SOJOURN_SLACK * max(precision, DEFAULT_PRECISION)
        shortfalls.append(check_precision(result, "mean_sojourn", slack))
    failed = [shortfall for shortfall in shortfalls if shortfall]
    return failed[0]._replace(factor=max(x.factor for x in failed)) if failed else None


def check_precision(
    result: Result, name: str, precision: float, limits: tuple[float, ...] = ()
) -> Shortfall | None:
    """A fraction with `limits` need only be known to lie on one side of each."""
    value, width = result.get_estimate(name)
    if value is None or not math.isfinite(value):
        return None
    if width is None or not math.isfinite(width):
        return Shortfall(f"the run is too short to give {name} an interval")
    if precision == math.inf:
        return None
    tolerance = precision * abs(value)
    if limits and (is_fraction(name) or value == 0):
        tolerance = max(tolerance, min(abs(value - limit) for limit in limits))
    # An event that was never seen has a bound, which falls in proportion to the jobs.
    if width <= tolerance or tolerance == 0:
        return None
    factor = _PROJECTION_MARGIN * (width / tolerance) ** (2 if value else 1)
    return Shortfall(f"{name} is {value:.3g} with an error of about {width:.2g}", factor)

"""The cost of one policy: exact where that is possible, and simulated otherwise."""

import inspect
import math
import time
import warnings
from typing import Any, Literal

from qgym.api.bootstrap import add_bootstrap
from qgym.api.closed_forms import apply_closed_forms, get_closed_forms, make_formula_result
from qgym.api.diagnostics import check_tails
from qgym.api.horizon import over_horizon
from qgym.api.metastability import find_metastability
from qgym.api.objective import Objective
from qgym.api.replays import annotate, what_was_read
from qgym.api.results import Result, ShortRunWarning
from qgym.api.run_length import (
    Goals,
    make_unstable_result,
    mark_metastable,
    simulate_until_converged,
)
from qgym.base.limits import TooLargeError
from qgym.engine.information import needs_of
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.engine.policy import Policy
from qgym.engine.run import Run
from qgym.engine.system import System
from qgym.solvers.constraints import Constraints
from qgym.solvers.protocols import solver_defaults

# Past this many states a simulation is quicker than the exact answer.
_WORTH_SOLVING = 300_000
# If closed forms give every figure that matters, the other metrics get this share of the budget.
_SIDE_METRIC_BUDGET = 1 / 64


class Scoring(Run):
    """How to find a cost. Under "auto" it is exact for small Markov systems."""

    method: Literal["auto", "exact", "simulate"] = "auto"
    rank_by: str | None = None
    # The limits within which options are tuned.
    constraints: Constraints | None = None
    # Whether the row will be paired with others, which a closed form in its place would prevent.
    paired: bool = False
    # The metrics that a plan turns on, each with its limits.
    goals: Goals | None = None

    @property
    def objective(self) -> Objective:
        return Objective.read(self.rank_by)

    @property
    def needs_metrics(self) -> bool:
        return bool(self.objective.text or self.constraints)

    def check_on(self, system: System, solver: dict[str, Any]) -> None:
        """Refuse a metric to rank by, or to limit, that the rows will not have."""
        Constraints.on(system, solver.get("constraints"))
        self.objective.check(system)
        if self.objective.text and solver.get("discount"):
            raise ValueError("give rank_by or solver.discount, not both: metrics are averages")

    def check(self) -> None:
        super().check()
        if self.has_horizon and self.method == "exact":
            raise ValueError("a finite horizon can only be simulated; drop method=exact")


def score(policy: Policy, scoring: Scoring, solver: dict[str, Any] | None = None) -> Result:
    began = time.perf_counter()
    # A discounted cost is finite even where the long-run one is not.
    average = not (solver or {}).get("discount")
    if scoring.has_horizon:
        if not average:
            raise ValueError("give a discount or a horizon, not both")
        result = over_horizon(policy, scoring, scoring.objective.metric)
    elif average and (policy.stable is False or policy.infinite):
        result = make_infinite_result(policy)
    else:
        found = solve_policy(policy, scoring, solver or {})
        result = found if isinstance(found, Result) else _estimate(policy, scoring, found)
        if average and result.details.get("cut") and not result.details.get("fixed_cut"):
            usual_congestion = sum(result.details["cut"].values())
            mark_metastable(result, find_metastability(policy, usual_congestion))
    if not result.converged:
        message = f"{policy.name}: {'; '.join(result.notes)}"
        warnings.warn(message, ShortRunWarning, stacklevel=_level_of_caller())
    result.kind = "bound" if policy.bound else "policy"
    result.options, result.controller = dict(policy.options), policy
    result.needs = needs_of(policy)
    result.notes[:0] = policy.notes
    if policy.incomplete and result.exact:
        result.exact, result.half_width = False, None
    annotate(result, what_was_read(policy.made_for or policy.system))
    result.seconds = time.perf_counter() - began
    return result


def score_optimum(optimum: Optimum, scoring: Scoring) -> Result:
    if scoring.has_horizon:
        result = score(optimum.policy, scoring)
        result.notes.append("the best policy in the long run, which need not be best here")
        return result
    if optimum.cost is None:
        result = score(optimum.policy, scoring)
    else:
        result = Result("optimal", optimum.cost, True, metrics=dict(optimum.metrics))
    result.kind, result.controller = optimum.kind, optimum.policy
    result.needs = None if optimum.kind == "bound" else needs_of(optimum.policy)
    result.lower, result.upper = optimum.lower, optimum.upper
    result.details |= optimum.details
    _take_solver_notes(result)
    if math.isfinite(result.cost) and result.converged:
        result.gap = 0.0
    if optimum.kind == "grid":
        result.notes.append("optimal on a grid; a finer one may do slightly better")
    if optimum.kind == "bound":
        result.notes.append("a lower bound: it sees what a controller cannot")
    return result


def make_infinite_result(policy: Policy) -> Result:
    """The row of a policy that theory shows to be unstable, or to have an infinite mean."""
    stable = policy.stable is not False
    note = "the mean is infinite" if stable else "unstable: a queue grows without bound"
    return Result(policy.name, math.inf, True, None, stable=stable, notes=[note])


def solve_policy(policy: Policy, scoring: Scoring, solver: dict[str, Any]) -> Result | list[str]:
    """The exact row, or else what the solver has learnt that a simulated one should say."""
    insisting = scoring.method == "exact" or bool(solver.get("discount"))
    if not insisting:
        if scoring.method != "auto" or not isinstance(policy.system, MarkovSystem):
            return []
        if policy.system.counter_indices:
            return []
        most = min(_WORTH_SOLVING, solver_defaults(policy.system).get("max_states", _WORTH_SOLVING))
        solver = {"max_states": most, **solver}
    from qgym.solvers.blocks import using_threads
    from qgym.solvers.direct import ConvergenceError
    from qgym.solvers.exact import NotStationaryError, UnstableError, evaluate_exactly

    try:
        with using_threads(scoring.threads):
            found = evaluate_exactly(policy, **solver)
    except UnstableError as sign:
        # A rule known to be stable may be waiting for a queue longer than the solver will try.
        if policy.stable:
            return []
        return make_unstable_result(policy, sign)
    except (NotStationaryError, TooLargeError, ConvergenceError) as refusal:
        if not insisting:
            return [str(refusal)] if getattr(refusal, "critical", False) else []
        unsolvable = isinstance(refusal, NotStationaryError) and not solver.get("discount")
        if unsolvable and "cost" in (forms := get_closed_forms(policy, may_solve=True)):
            return make_formula_result(policy, forms)
        raise
    if found.cost == math.inf:
        return make_infinite_result(policy)
    details = dict(found.details)
    result = Result(policy.name, found.cost, True, metrics=found.metrics, details=details)
    _take_solver_notes(result)
    return result


def _take_solver_notes(result: Result) -> None:
    details = result.details
    result.notes += details.pop("notes", [])
    if details.get("fixed_cut"):
        edge = f"with {details['edge_mass']:.2g} of the time at the edge"
        result.notes.append(f"cut at {details['cut']}, {edge}")


def _estimate(policy: Policy, scoring: Scoring, solver_notes: list[str]) -> Result:
    """The simulated row, with closed forms for the figures that have one."""
    figure, forms = scoring.objective.metric, {}
    if scoring.method == "auto" and not policy.system.finite:
        has_heavy_tail = check_tails(policy.system, scoring.job_count) is not None
        forms = get_closed_forms(policy, may_solve=has_heavy_tail)
    goals = {"cost": (), figure: (), **(scoring.goals or {})}
    simulated_goals = {name: limits for name, limits in goals.items() if name not in forms}
    run: Run = scoring
    if not (simulated_goals or scoring.jobs or scoring.max_jobs):
        budget = max(_SIDE_METRIC_BUDGET * run.get_budget(policy), 2 * run.job_count)
        run = run.replace(max_jobs=round(budget))
    # A converged simulation stands if a fixed run was asked for, or other rows are paired with it.
    is_preferred = bool(scoring.jobs or scoring.paired) and scoring.goals is None
    result = simulate_until_converged(
        policy, run, figure, goals if is_preferred else simulated_goals
    )
    if not math.isfinite(result.cost):
        return result
    if solver_notes:
        # The solver has found a queue at its critical load, whose mean no simulation can show.
        result.mark_not_converged(f"not converged: {'; '.join(solver_notes)}")
    if result.converged:
        add_bootstrap(result, policy, scoring, figure)
    if result.metastable or (result.converged and is_preferred):
        return result
    converged = result.converged or not simulated_goals
    result = apply_closed_forms(result, policy, forms, figure)
    result.converged = converged
    return result


def _level_of_caller() -> int:
    """The `stacklevel` at which a warning points at the user's own call."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("qgym."):
        frame, level = frame.f_back, level + 1
    return level

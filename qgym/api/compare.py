"""Evaluate, solve and compare."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

from qgym.agents.store import has_ready_policy, registered_name
from qgym.api.arguments import EnvLike, Policies, PolicyLike, ScoringMethod
from qgym.api.breakdown import add_breakdown
from qgym.api.constraints import BROKEN, mark_limits
from qgym.api.environments import remarks_on
from qgym.api.export import check_out, save_solution
from qgym.api.failures import attempted, check_policy, check_solver, failed_row, refusals
from qgym.api.pairing import align_run_lengths, get_loss, ranked
from qgym.api.policies import as_policy, unwrapped, unwrapped_all
from qgym.api.ranking import Comparison
from qgym.api.rehearsal import rehearsed
from qgym.api.replays import annotate, what_was_read
from qgym.api.results import NO_OPTIMUM, Result
from qgym.api.scoring import Scoring, score, score_optimum
from qgym.api.tuning import BEST
from qgym.base.progress import say
from qgym.base.settings import checked, given, hints_at_keywords, plain
from qgym.engine.baselines import baselines_of
from qgym.engine.horizon import check_horizon
from qgym.engine.optimum import require_quick_optimum
from qgym.engine.system import System


@hints_at_keywords
def evaluate(
    env: EnvLike,
    policy: PolicyLike,
    *,
    solver: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    precision: float | None = None,
    max_jobs: int | None = None,
    seed: int = 0,
    replications: int = 16,
    warmup: float = 0.2,
    threads: int | None = None,
    method: ScoringMethod = "auto",
    horizon: float | None = None,
    horizon_events: int | None = None,
    rank_by: str | None = None,
) -> Result:
    """The average cost of one policy, in the long run or over a finite horizon.

    Args:
        env: A system: its name, a mapping such as `{"name": "routing", "load": 0.5}`, one of
            qgym's Gymnasium environments, or what `make_system` returns.
        policy: A baseline's name, "optimal", "ready", a saved policy's path, a function of the
            observation, or a model with `predict`. A mapping gives one of these under "name",
            with its options beside it. A function sees observations as `env` shows them, scaled
            or not.
        solver: Options for exact answers, as `solve` takes them.
        jobs: A fixed number of jobs to score, over all replications. By default it is automatic.
        precision: The relative half-width that the run must reach; 0.05 for an automatic one.
        max_jobs: The most jobs that an automatic run may simulate, its warm-up included.
        seed: Picks the random numbers.
        replications: The number of independent runs, each with an equal share of `jobs`.
        warmup: The jobs that each run discards first, as a multiple of its share.
        threads: The most cores to use; all by default. It never changes the result.
        method: "exact" never simulates, "simulate" always does, and "auto" does where it must.
        horizon: Score runs from empty to this time, one for each replication, in place of the
            long run.
        horizon_events: The same, over this many events of a `network`.
        rank_by: The metric for which options set to "best" are tuned, as in `compare`.

    Returns:
        The cost and the metrics, either exact or with 95% intervals.

    Raises:
        ValueError: A name, parameter or option is wrong.

    Examples:
        Joining the shortest queue, on two servers of unequal speed:

        >>> result = qgym.evaluate({"name": "routing", "load": 0.3}, "jsq")
        >>> round(result.cost, 3), result.exact
        (0.649, True)
    """
    system, policy = unwrapped(env, policy)
    scoring = Scoring(
        jobs=jobs,
        precision=precision,
        max_jobs=max_jobs,
        seed=seed,
        replications=replications,
        warmup=warmup,
        threads=threads,
        method=method,
        horizon=horizon,
        horizon_events=horizon_events,
        rank_by=rank_by,
    )
    row = row_of(system, policy, scoring, dict(solver or {}), compared=False)
    row.notes += remarks_on(env)
    return row


def solve(
    env: EnvLike,
    *,
    jobs: int | None = None,
    precision: float | None = None,
    max_jobs: int | None = None,
    seed: int = 0,
    method: Literal["policy_iteration", "value_iteration"] | None = None,
    tolerance: float | None = None,
    max_states: int | None = None,
    discount: float | None = None,
    cut: int | Sequence[int] | None = None,
    constraints: Mapping[str, float | Mapping[str, float]] | None = None,
    out: str | os.PathLike[str] | None = None,
    **solver: Any,
) -> Result:
    """The optimal policy and its cost.

    An option left at None takes the system's own default, which its page states if it is not the
    one given here.

    Args:
        env: A system, in any form that `evaluate` takes.
        jobs: How many jobs to simulate, where the optimum is found on a grid and then scored.
            By default that is automatic.
        precision: The relative half-width that the run must reach; 0.05 for an automatic one.
        max_jobs: The most jobs that an automatic run may simulate, its warm-up included.
        seed: Picks the random numbers of that simulation.
        method: How to solve a Markov system; policy iteration by default.
        tolerance: The relative accuracy of the cost; 1e-7 by default.
        max_states: Refuse a model with more post-decision states; by default 1,000,000, or
            3,000,000 for three or four queues.
        discount: A discount rate. The cost is then the discounted total from the start state.
        cut: Where to truncate the unbounded queues: one length for all, or one for each. By
            default the cut grows until the cost stops moving.
        constraints: The highest long-run value of each of some metrics, in a Markov system. A
            value of `{"min": x}` is a lower limit. The policy may then randomise, and
            `details["prices"]` has the cost saved per unit by which each limit is eased.
        out: A folder in which to save the policy, for `evaluate` and `make_policy` to load, and
            its table, as policy.csv.
        **solver: The options of a system that has its own solver, which its page lists.

    Returns:
        The optimum's row. `lower` and `upper` bound the cost, and `controller` is the policy.

    Raises:
        TooLargeError: No method finds the optimum at these parameters.
        ValueError: A name, parameter or option is wrong, no policy meets the constraints, or `out`
            holds another policy.
        RuntimeError: The solver did not converge.

    Examples:
        >>> best = qgym.solve({"name": "routing", "load": 0.3})
        >>> round(best.cost, 3)
        0.601
        >>> action, _ = best.controller.predict([5, 0])  # five jobs at server 0, none at server 1
        >>> int(action)
        1
    """
    solver |= given(
        method=method, tolerance=tolerance, max_states=max_states, discount=discount, cut=cut
    )
    solver |= given(constraints=constraints)
    system, policy = unwrapped(env, "optimal")
    folder = None if out is None else Path(checked(out, str, "out")).expanduser()
    if folder is not None:
        check_out(folder, system, solver)
    row = row_of(
        system,
        policy,
        Scoring(jobs=jobs, precision=precision, max_jobs=max_jobs, seed=seed),
        solver,
    )
    if folder is not None:
        save_solution(folder, system, row, solver)
    row.notes += remarks_on(env)
    return row


@hints_at_keywords
def compare(
    env: EnvLike,
    policies: Policies | None = None,
    *,
    solver: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    precision: float | None = None,
    max_jobs: int | None = None,
    seed: int = 0,
    replications: int = 16,
    warmup: float = 0.2,
    threads: int | None = None,
    method: ScoringMethod = "auto",
    horizon: float | None = None,
    horizon_events: int | None = None,
    rank_by: str | None = None,
) -> list[Result]:
    """Several policies on common random numbers, with gaps if "optimal" is among them.

    A row that cannot be computed has the cause in `error` and a cost of NaN, and the others go on.
    If the solver refuses the default optimum, every row has the reason in `details["no_optimum"]`.

    Args:
        env: A system, in any form that `evaluate` takes.
        policies: The policies, each in any form that `evaluate` takes. A mapping gives each row
            its label. By default: the optimum where it can be found, the tuned baselines, and the
            ready policy if there is one for these parameters.
        solver: Options for exact answers, as `solve` takes them. With `constraints`, tuning keeps
            to the limits where it can, and a row that breaks one is marked and has no gap.
        jobs: A fixed number of jobs to score, over all replications. By default it is automatic.
        precision: The relative half-width that the run must reach; 0.05 for an automatic one.
        max_jobs: The most jobs that an automatic run may simulate, its warm-up included.
        seed: Picks the random numbers.
        replications: The number of independent runs, each with an equal share of `jobs`.
        warmup: The jobs that each run discards first, as a multiple of its share.
        threads: The most cores to use; all by default. It never changes the result.
        method: "exact" never simulates, "simulate" always does, and "auto" does where it must.
        horizon: Score runs from empty to this time, one for each replication, in place of the
            long run.
        horizon_events: The same, over this many events of a `network`.
        rank_by: A metric, such as "p99_sojourn", that takes the cost's place in tuning, in the
            order and in `excess`. Lower is better, except for throughput and sleep_fraction;
            "min:" or "max:" before the name says otherwise.

    Returns:
        A list with a `Result` for each policy: in the order given, or with `rank_by` best first.
        It prints as a ranked table, in a terminal and in a notebook.

    Raises:
        ValueError: A name, parameter or option is wrong. This is checked before any work.

    Examples:
        >>> rows = qgym.compare({"name": "routing", "load": 0.3}, ["jsq", "optimal"])
        >>> [(row.policy, f"{row.gap:.1%}") for row in rows]
        [('jsq', '8.0%'), ('optimal', '0.0%')]
    """
    system, policies = unwrapped_all(env, policies)
    scoring = Scoring(
        jobs=jobs,
        precision=precision,
        max_jobs=max_jobs,
        seed=seed,
        replications=replications,
        warmup=warmup,
        threads=threads,
        method=method,
        horizon=horizon,
        horizon_events=horizon_events,
        rank_by=rank_by,
    )
    with rehearsed(system, scoring, policies):
        rows = list(_rows(system, policies, scoring, dict(solver or {})))
        align_run_lengths(rows, scoring)
    ranked(rows)
    remarks = remarks_on(env)
    for row in rows:
        row.notes += remarks
    if rank_by is not None:
        rows.sort(
            key=lambda row: (
                bool(row.error),
                not row.converged,
                BROKEN in row.details,
                get_loss(row),
            )
        )
    return Comparison(rows, registered_name(system) or type(system).__name__, system.cost_name)


def default_policies(system: System, solver: dict[str, Any]) -> list[Any]:
    """What `compare` shows unasked, besides the optimum."""
    shown = [b for b in baselines_of(system).values() if b.is_shown(system)]
    if solver.get("discount"):
        # A discounted cost is always exact, which a rule with a memory cannot be.
        shown = [b for b in shown if not getattr(b.build(system, {}), "memory", 0)]
    policies: list[Any] = [{"name": b.name, **dict.fromkeys(b.grids, BEST)} for b in shown]
    return [*policies, "ready"] if has_ready_policy(system) else policies


def optimum_or_reason(
    system: System, solver: dict[str, Any], solve: Callable[[], Result]
) -> Result | str:
    """The first row of a default comparison, or why the solver refuses to give one."""
    began = time.perf_counter()
    try:
        require_quick_optimum(system, solver)
        return solve()
    except refusals() as reason:
        say(f"No optimum: {reason}.")
        return str(reason)
    except Exception as error:
        return failed_row("optimal", error, began)


def _rows(
    system: System, policies: Any, scoring: Scoring, solver: dict[str, Any]
) -> Iterator[Result]:
    check_solver(system, solver)
    scoring.check_on(system, solver)
    check_horizon(system, scoring.horizon, scoring.horizon_events)
    details, read = {}, what_was_read(system, defaults_compared=policies is None)
    if policies is None:
        solved = partial(row_of, system, "optimal", scoring, solver)
        optimum = optimum_or_reason(system, solver, solved)
        if isinstance(optimum, str):
            details[NO_OPTIMUM] = optimum
        else:
            yield optimum
        policies = default_policies(system, solver)
    elif isinstance(policies, str):
        policies = [policies]
    elif not policies:
        raise ValueError("policies must not be empty")
    labelled = policies.items() if isinstance(policies, Mapping) else [(None, p) for p in policies]
    for _, policy in labelled:
        check_policy(system, policy)
    seen: set[str] = set()
    for label, policy in labelled:
        row = attempted(partial(row_of, system, policy, scoring, solver), policy)
        row.details = {**row.details, **details}
        annotate(row, read)
        if label is not None:
            row.policy = str(label)
        elif row.policy in seen:
            options = ", ".join(f"{key}={value}" for key, value in plain(row.options).items())
            row.policy += f"({options})" if options else f"({len(seen) + 1})"
        seen.add(row.policy)
        yield row


def row_of(
    system: System, policy: Any, scoring: Scoring, solver: dict[str, Any], compared: bool = True
) -> Result:
    """Only a row that is `compared` is held to the solver's constraints."""
    began = time.perf_counter()
    scoring.check_on(system, solver)
    if compared:
        scoring = scoring.replace(paired=True, constraints=solver.get("constraints") or None)
    if isinstance(policy, Mapping) and policy.get("name") == "optimal":
        policy, solver = "optimal", {**solver, **{k: v for k, v in policy.items() if k != "name"}}
    if isinstance(policy, str) and policy == "optimal":
        from qgym.solvers.blocks import using_threads
        from qgym.solvers.exact import find_optimum

        with using_threads(scoring.threads):
            optimum = find_optimum(system, **solver)
        result = score_optimum(optimum, scoring)
    else:
        result = score(as_policy(system, policy, scoring), scoring, solver)
    if "constraints" not in result.details:
        mark_limits(result, scoring.constraints)
    add_breakdown(result, scoring.seed)
    result.ranked_by = scoring.objective.text
    if result.ranked_by and result.cost == math.inf and result.stable:
        result.notes.append("it is not simulated, so it has no metric to be ranked by")
    result.seconds = time.perf_counter() - began
    return result

"""The cheapest setting that meets a target."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qgym.agents.store import registered_name
from qgym.api.arguments import EnvLike, PolicyLike, ScoringMethod
from qgym.api.failures import check_solver
from qgym.api.planning.display import miss_of, plan_figure, plan_table
from qgym.api.planning.outcome import find_plan
from qgym.api.planning.question import Question
from qgym.api.policies import as_seen_in, unwrapped
from qgym.api.results import Result, ShortRunWarning
from qgym.api.scoring import Scoring
from qgym.base.settings import hints_at_keywords
from qgym.engine.system import Model
from qgym.systems import class_and_parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Plan:
    """What `plan` found. It prints as a table. docs/plan.md describes an entry of the curve.

    Attributes:
        plan: Each varied key's value. If no setting meets the targets, those that come nearest.
        result: The row of that setting; on a trace, for the held-out part.
        met: Whether the setting meets every target; on a trace, in the held-out part too.
        message: The outcome, in words.
        targets: Each target's `metric` and `limit`, and whether that is a `floor`.
        cheapest: The `name` of the figure that was minimised, whether its `highest` value was
            sought instead, and the `reason` for it.
        chosen: The plan's own entry of the curve.
        runner_up: The entry of the next cheaper setting, which misses a target.
        held_out: On a trace, the plan's entry for the held-out part.
        windows: On a trace or periodic arrivals: the windows' `length`, whether the targets are
            `enforced` in each, and the `worst` one for each target and part.
        curve: An entry for every setting that was tried, cheapest first.
        notes: How to read the figures.
        warnings: What may be wrong with the question.
        native_settings: The plan in its controller's own configuration: `file` and `text`. It
            is None unless the targets are `met`.
        title: The system and the policy.
    """

    plan: dict[str, Any]
    result: Result
    met: bool
    message: str
    targets: list[dict[str, Any]]
    cheapest: dict[str, Any]
    chosen: dict[str, Any]
    runner_up: dict[str, Any] | None
    held_out: dict[str, Any] | None
    windows: dict[str, Any] | None
    curve: list[dict[str, Any]]
    notes: list[str]
    warnings: list[str]
    native_settings: dict[str, str] | None
    title: str

    @property
    def results(self) -> list[Result]:
        """`result` in a list, as the JSON has it."""
        return [self.result]

    def as_dict(self) -> dict[str, Any]:
        """`plan`, `planning` and `results`, as the command's JSON has them."""
        planning = {k: x for k, x in vars(self).items() if k not in ("plan", "result", "title")}
        return {"plan": self.plan, "planning": planning, "results": [self.result.as_dict()]}

    def plot(self) -> Figure:
        """The curve of cost against each target."""
        return plan_figure(vars(self), self.title)

    def __repr__(self) -> str:
        return plan_table(vars(self), self.title).text()

    def _repr_html_(self) -> str:
        return plan_table(vars(self), self.title).html()


@hints_at_keywords
def plan(
    env: EnvLike,
    policy: PolicyLike,
    *,
    vary: str | Iterable[str | Mapping[str, Any]] | Mapping[str, Any],
    target: Mapping[str, float | Mapping[str, float]],
    minimise: str | Iterable[str] | None = None,
    holdout: bool = True,
    window: float | None = None,
    solver: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    precision: float | None = None,
    max_jobs: int | None = None,
    seed: int = 0,
    replications: int = 16,
    warmup: float = 0.2,
    threads: int | None = None,
    method: ScoringMethod = "auto",
) -> Plan:
    """The cheapest values of some keys that meet every target.

    A setting meets a target only if its whole 95% interval does. If none does, the nearest is
    returned with `met` false, a warning and no `native_settings`. So is a plan that misses a target
    on the held-out part.

    Args:
        env: A system, in any form that `evaluate` takes. A mapping may be unstable as it stands.
        policy: A policy, in any form that `evaluate` takes.
        vary: A key such as "env.servers" or "policy.target", or a list of keys. "env." or
            "policy." may be left out where that is unambiguous. A mapping gives each key a list
            of values, or a range such as `{"min": 2, "max": 40}` with an optional "step".
        target: The highest value of each metric; the lowest for one that is better when higher,
            such as "service_level". `{"min": x}` or `{"max": x}` in a value's place says which.
        minimise: What "cheapest" means: a metric, "cost", a varied key, or a list to multiply.
            "max:" before a name seeks its highest value. By default it is the system's price of
            its resources, or else the capacity.
        holdout: On a trace, choose on the first part, `trace.split`, and report on the rest.
        window: A length in seconds. Each target must then also hold in every window of a trace,
            or of a cycle of periodic arrivals.
        solver: Options for exact answers, as `solve` takes them.
        jobs: How many jobs confirm the plan. The search runs fewer, and more in a close case.
            By default that is automatic.
        precision: The relative half-width that the run must reach; 0.05 for an automatic one.
        max_jobs: The most jobs that an automatic run may simulate, its warm-up included.
        seed: Picks the random numbers.
        replications: The number of independent runs, each with an equal share of `jobs`.
        warmup: The jobs that each run discards first, as a multiple of its share.
        threads: The most cores to use; all by default. It never changes the result.
        method: "exact" never simulates, "simulate" always does, and "auto" does where it must.

    Returns:
        The values in `plan` and their `result`, with `met`, `message`, `runner_up`, `held_out`,
        `windows`, `curve`, `native_settings`, `plot()` and `as_dict()`.

    Raises:
        ValueError: A name, parameter or option is wrong, or the system refuses every value.

    Examples:
        The fewest servers that keep the mean wait within 0.1:

        >>> env = {"name": "dispatch", "arrival_rate": 7.5}
        >>> found = qgym.plan(env, "lwl", vary="env.servers", target={"mean_wait": 0.1})
        >>> found.plan, found.runner_up["setting"]
        ({'env.servers': 11}, {'env.servers': 10})
    """
    model, parameters, policy = _parts(env, policy)
    question = Question(
        model,
        parameters,
        policy,
        vary=vary,
        target=target,
        minimise=minimise,
        holdout=holdout,
        window=window,
    )
    scoring = Scoring(
        jobs=jobs,
        precision=precision,
        max_jobs=max_jobs,
        seed=seed,
        replications=replications,
        warmup=warmup,
        threads=threads,
        method=method,
    )
    setting, planning, row = find_plan(question, scoring, checked_solver(question, solver))
    for words in [*planning["warnings"], *filter(None, [miss_of(planning)])]:
        warnings.warn(words, stacklevel=3)
    if not row.converged:
        warnings.warn(f"{row.policy}: {'; '.join(row.notes)}", ShortRunWarning, stacklevel=3)
    title = f"{registered_name(question.system) or model.__name__}, {row.policy}"
    return Plan(setting, row, **planning, title=title)


def _parts(env: Any, policy: Any) -> tuple[type[Model], dict[str, Any], Any]:
    if isinstance(env, str) or (isinstance(env, Mapping) and "name" in env):
        return *class_and_parameters(env), as_seen_in(env, policy)
    if isinstance(env, type) and issubclass(env, Model):
        return env, {}, policy
    system, policy = unwrapped(env, policy)
    return type(system), system.values(), policy


def checked_solver(question: Question, solver: Mapping[str, Any] | None) -> dict[str, Any]:
    options = dict(solver or {})
    check_solver(question.system, options)
    if options.get("discount"):
        raise ValueError("plan takes no solver.discount: its targets are long-run averages")
    return options

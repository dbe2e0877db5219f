"""A system's theory beside its simulation."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from qgym.api.arguments import EnvLike
from qgym.api.policies import as_model, as_policy
from qgym.api.replays import what_was_read
from qgym.api.results import finite_or_none
from qgym.api.run_length import DEFAULT_PRECISION
from qgym.api.scoring import Scoring, score
from qgym.base.limits import TooLargeError
from qgym.base.settings import hints_at_keywords, plain
from qgym.engine.markov import MarkovSystem
from qgym.engine.run import COMPILED_BUDGET
from qgym.engine.system import Model, Prediction, System


@dataclass(frozen=True)
class Finding:
    """One quantity by theory and by simulation; either may be missing.

    Attributes:
        metric: The quantity's name, such as "cost" or "mean_sojourn".
        theory: Its value by the closed form.
        simulated: Its value by simulation.
        half_width: Half the width of the simulated value's 95% interval; None if not converged.
        source: The name of the formula, or of its authors.
        policy: The baseline that the formula is about, if the system holds a decision.
        options: That baseline's options.
        trace: What was read, if the system replays a trace.

    Examples:
        >>> qgym.Finding("mean_wait", 4.0, 3.98, 0.05, "M/M/1").as_dict()["theory"]
        4.0
    """

    metric: str
    theory: float | None
    simulated: float | None
    half_width: float | None
    source: str = ""
    policy: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    trace: dict[str, Any] | None = field(default=None, repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The finding as strict JSON data."""
        return finite_or_none(plain({k: v for k, v in vars(self).items() if k != "trace"}))


@hints_at_keywords
def analyze(
    env: EnvLike,
    *,
    jobs: int | None = None,
    precision: float | None = None,
    max_jobs: int | None = None,
    seed: int = 0,
    replications: int = 16,
    warmup: float = 0.2,
    threads: int | None = None,
) -> list[Finding]:
    """Each closed form that holds for these parameters, with a simulation of the same quantity.

    A Markov system without closed forms shows its stationary analysis instead.

    Args:
        env: A system, in any form that `evaluate` takes. It need not hold a decision.
        jobs: A fixed number of jobs to score, over all replications. By default it is automatic.
        precision: The relative half-width that the run must reach; 0.05 for an automatic one.
        max_jobs: The most jobs that an automatic run may simulate, its warm-up included.
        seed: Picks the random numbers.
        replications: The number of independent runs, each with an equal share of `jobs`.
        warmup: The jobs that each run discards first, as a multiple of its share.
        threads: The most cores to use; all by default. It never changes the result.

    Returns:
        A `Finding` for each quantity.

    Raises:
        ValueError: A name, parameter or option is wrong.

    Examples:
        >>> found = qgym.analyze({"name": "routing", "load": 0.3}, jobs=200_000)[0]
        >>> found.policy, found.metric, round(found.theory, 3)
        ('random', 'cost', 0.857)
        >>> abs(found.simulated - found.theory) < 2 * found.half_width
        True
    """
    model = as_model(env)
    scoring = Scoring(
        jobs=jobs,
        precision=precision,
        max_jobs=max_jobs,
        seed=seed,
        replications=replications,
        warmup=warmup,
        threads=threads,
        method="simulate",
    )
    predictions = model.theory() or _stationary(model)
    runs: dict[str, dict[str, Any]] = {}
    findings = []
    for prediction in predictions:
        policy, options = prediction.policy, dict(prediction.options)
        key = repr((policy, options))
        if key not in runs:
            runs[key] = _simulate(model, policy, options, scoring)
        value, spread = runs[key].get(prediction.metric, (None, None))
        theory = float(prediction.value)
        findings.append(
            Finding(prediction.metric, theory, value, spread, prediction.source, policy, options)
        )
    if not isinstance(model, System):
        predicted = {prediction.metric for prediction in predictions}
        simulated = next(iter(runs.values()), None) or _simulate(model, None, {}, scoring)
        findings += [Finding(m, None, *e) for m, e in simulated.items() if m not in predicted]
    read = what_was_read(model)
    return [replace(finding, trace=read) for finding in findings]


def _stationary(model: Model) -> list[Prediction]:
    if not isinstance(model, MarkovSystem) or model.fallback is None:
        return []
    try:
        result = score(as_policy(model, model.fallback, Scoring()), Scoring(method="exact"))
    except TooLargeError:
        return []
    values = {"cost": result.cost, **result.metrics}.items()
    return [Prediction(k, v, "stationary distribution", model.fallback) for k, v in values]


def _simulate(
    model: Model, policy: str | None, options: dict[str, Any], scoring: Scoring
) -> dict[str, Any]:
    if not isinstance(model, System):
        return _simulate_uncontrolled(model, scoring)
    if policy is None:
        return {}
    result = score(as_policy(model, policy, scoring, **options), scoring)
    if not math.isfinite(result.cost):
        return {}
    return {name: result.get_estimate(name) for name in ("cost", *result.metrics)}


def _simulate_uncontrolled(model: Model, scoring: Scoring) -> dict[str, Any]:
    """A model without a decision sets its own warm-up. Its first metric is held to `precision`."""
    jobs, budget = scoring.job_count, scoring.max_jobs or COMPILED_BUDGET
    if scoring.jobs is None and 2 * (min_jobs := model.min_jobs) <= budget:
        jobs = max(jobs, math.ceil(min_jobs))
    precision = scoring.precision or (math.inf if scoring.jobs else DEFAULT_PRECISION)
    while True:
        estimates = model.simulate(jobs, scoring.seed)
        value, width = next(iter(estimates.values()))
        if not width > precision * abs(value):
            return dict(estimates)
        if scoring.jobs or 8 * jobs > budget:
            return {name: (estimate.value, None) for name, estimate in estimates.items()}
        jobs *= 4

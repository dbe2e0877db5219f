"""Train an agent, and score it on random numbers that it has not met."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qgym.agents.afterstates import has_afterstates
from qgym.agents.choice import AUTO, chosen_settings, has_infinite_costs, suitable_agent
from qgym.agents.learned import FIRST_ALLOWED, heuristic_rule
from qgym.agents.settings import DeepSettings, Training
from qgym.agents.store import registered_name
from qgym.agents.training import Trainer, check_folder, stored_round_steps
from qgym.api.arguments import EnvLike
from qgym.api.compare import solve
from qgym.api.environments import remarks_on
from qgym.api.pairing import ranked
from qgym.api.policies import as_system
from qgym.api.results import Result, ShortRunWarning, finite_or_none
from qgym.api.scoring import Scoring, score
from qgym.api.tuning import BEST, tuned
from qgym.base.limits import TooLargeError
from qgym.base.locks import lock_directory
from qgym.base.memo import remembered
from qgym.base.progress import say
from qgym.base.settings import checked, given, plain
from qgym.engine.baselines import baselines_of, find_baseline
from qgym.engine.optimum import require_quick_optimum
from qgym.engine.policy import Policy, Rule
from qgym.engine.system import System

# The heuristic is chosen on random numbers of its own, and roughly: learning does the rest.
_CHOOSING = Scoring(
    initial_jobs=300_000, precision=0.25, max_jobs=20_000_000, seed=2**61, paired=True
)


def train(
    env: EnvLike,
    agent: str | Mapping[str, Any] = "ppo",
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    jobs: int | None = None,
    precision: float | None = None,
    max_jobs: int | None = None,
    gap: bool = True,
    callback: Callable[[int, Policy], object] | None = None,
    steps: int | None = None,
    heuristic: str | Mapping[str, Any] | None = None,
    **settings: Any,
) -> Result:
    """Train an agent, and score the policy that it learns.

    Args:
        env: A system, in any form that `evaluate` takes.
        agent: One of `qgym.agents.AGENTS`, or a mapping with that under "name" and its settings.
        seed: Picks the random numbers of training and of scoring, which never overlap.
        out: A folder for the policy, the learning curve and a checkpoint.
        resume: Go on from the checkpoint in `out`.
        jobs: How many jobs to simulate, where the policy cannot be scored exactly.
            By default that is automatic.
        precision: The relative half-width that the run must reach; 0.05 for an automatic one.
        max_jobs: The most jobs that an automatic run may simulate, its warm-up included.
        gap: Whether to solve for the optimum too, so that the result has a `gap`.
        callback: Called as `callback(steps, policy)` with each policy that is validated.
        steps: How many decisions to learn from. The default depends on the agent and the system.
        heuristic: The baseline to start from, or a mapping with its name and options. By default
            it is the best of the tuned baselines, or none for "lspi".
        **settings: The agent's other settings, which the manual's page on agents lists.

    Returns:
        The policy's row. `controller` is the policy, and `details["curve"]` the learning curve.

    Raises:
        ValueError: A name, parameter or setting is wrong, or `out` does not suit `resume`.

    Examples:
        >>> env = {"name": "routing", "load": 0.3}
        >>> learnt = qgym.train(env, "tabular", steps=100_000, heuristic="jsq", validations=1)
        >>> learnt.gap < 0.05
        True
    """
    began = time.perf_counter()
    system, scoring = (
        as_system(env),
        Scoring.create(jobs=jobs, precision=precision, max_jobs=max_jobs, seed=seed),
    )
    settings = given(steps=steps, heuristic=heuristic) | settings
    if isinstance(agent, Mapping) and "name" in agent:
        settings = {**agent, **settings}
        agent = settings.pop("name")
    folder = None if out is None else Path(checked(out, str, "out")).expanduser()
    resume, gap = checked(resume, bool, "resume"), checked(gap, bool, "gap")
    with lock_directory(folder):
        if folder is not None:
            check_folder(folder, resume)
        elif resume:
            raise ValueError("resume needs the run's folder: give out")
        asked = agent
        agent, chosen = chosen_settings(agent, system, settings, stored_round_steps(folder))
        choice = [f"auto chose {agent}: {suitable_agent(system)[1]}"] if asked == AUTO else []
        for notice in choice:
            say(f"{notice}.")
        start = starting_heuristic(system, chosen.heuristic)
        trainer = Trainer(agent, system, chosen, start, scoring.seed, folder)
        try:
            trainer.run(callback)
        except ValueError as error:
            if agent != "search" and has_infinite_costs(system):
                raise ValueError(
                    f"'{agent}' cannot learn from the infinite costs of {type(system).__name__}; "
                    "forbid actions in `allowed`, make the costs finite, or use the agent 'search'"
                ) from error
            raise
        result = _score_kept_policy(trainer, chosen, scoring)
        result.details.update(_details(trainer, chosen, start))
        result.details["agent"] = agent
        result.notes += choice + remarks_on(env, "trained and scored")
        if trainer.origin is not None:
            result.notes.append(f"started from {trainer.origin}")
            if not result.details["improved"]:
                result.notes[-1] += ", and did not clearly improve on it"
        if isinstance(chosen, DeepSettings):
            helped = result.details["critic"] = chosen.shaping == "critic" and has_afterstates(
                system
            )
            shaped = "were shaped by a critic that learnt beside it"
            result.notes.append(f"its rewards {shaped if helped else 'had no help from a critic'}")
        if system.finite and result.exact:
            result.notes.append("scored on the jobs that it was trained on")
        result.seconds = time.perf_counter() - began
        if gap:
            with suppress(TooLargeError):
                require_quick_optimum(system)
                ranked(
                    [
                        solve(system, jobs=jobs, precision=precision, max_jobs=max_jobs, seed=seed),
                        result,
                    ]
                )
            result.excess = result.excess_half_width = None
        kept = {
            name: getattr(result, name)
            for name in ("cost", "exact", "half_width", "gap", "notes", "converged")
        }
        command = _command(system, agent, scoring.seed, settings)
        trainer.save(command=command, score=finite_or_none(plain(kept)))
    return result


def _score_kept_policy(trainer: Trainer, settings: Training, scoring: Scoring) -> Result:
    """A validation can be too short for a policy, so a gain must show in the final score too.

    If that is clearly worse than the start's, the start is kept.
    """
    history, result = trainer.history, score(trainer.best, scoring)
    is_sound = result.converged and math.isfinite(result.cost)
    if not history.improved or trainer.origin is None:
        history.improved &= is_sound
        return result
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShortRunWarning)
        start = score(trainer.start, scoring)
    history.improved = is_sound and start.converged and result.cost < start.cost
    margin = (result.half_width or 0) + (start.half_width or 0)
    if settings.keep != "last" and start.converged and result.cost > start.cost + margin:
        trainer.best, history.kept = trainer.start, 0
        return start
    return result


def _details(trainer: Trainer, settings: Training, heuristic: Rule) -> dict[str, Any]:
    history = trainer.history
    kept = history.curve[history.kept]
    return {
        "curve": history.curve,
        "training_seconds": history.seconds,
        "kept_steps": kept["steps"],
        "validation_cost": kept["cost"],
        "heuristic": {"name": heuristic.name, **plain(heuristic.options)},
        "started_from": trainer.origin,
        "improved": history.improved,
        "settings": settings.spec(),
    }


def _command(system: System, agent: str, seed: int, settings: dict[str, Any]) -> str | None:
    """The Python call that trains this policy again."""
    name = registered_name(system)
    if name is None:
        return None
    defaults = getattr(type(system), "__dataclass_fields__", {})
    changed = {k: v for k, v in system.values().items() if v != defaults[k].default}
    env = {"name": name, **plain(changed)} if changed else name
    options = "".join(f", {k}={plain(v)!r}" for k, v in settings.items() if v is not None)
    return f"qgym.train({env!r}, {agent!r}, seed={seed}{options})"


def starting_heuristic(system: System, named: Any) -> Rule:
    if named is None:
        return heuristic_rule(system, FIRST_ALLOWED, {})
    options = dict(named) if isinstance(named, Mapping) else {"name": named}
    name = checked(options.pop("name", None), str, "heuristic")
    if name == BEST and not options:
        name, options = _best_baseline(system)
    else:
        options = tuned(system, find_baseline(system, name), options, _CHOOSING).options
    rule = heuristic_rule(system, name, options)
    if rule.stable is False:
        raise ValueError(f"the heuristic '{name}' is unstable at these parameters")
    return rule


@remembered(maxsize=8)
def _best_baseline(system: System) -> tuple[str, dict[str, Any]]:
    """The cheapest tuned baseline that is a compiled function of the observation."""
    best: tuple[str, dict[str, Any]] = system.fallback or FIRST_ALLOWED, {}
    least = True, math.inf
    for name, baseline in baselines_of(system).items():
        if not baseline.is_shown(system):
            continue
        rule = tuned(system, baseline, dict.fromkeys(baseline.grids, BEST), _CHOOSING)
        if isinstance(rule, Rule) and rule.system is system and not (rule.memory or rule.bound):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ShortRunWarning)
                row = score(rule, _CHOOSING, {"tolerance": 1e-4})
            if math.isfinite(row.cost) and (rank := (not row.converged, row.cost)) < least:
                best, least = (name, rule.options), rank
    return best

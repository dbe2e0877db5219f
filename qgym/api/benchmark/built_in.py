"""A built-in agent as an entry: settings that fit the budget, and the help that they imply."""

from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

from qgym.agents.afterstates import has_afterstates
from qgym.agents.choice import chosen_settings
from qgym.agents.learned import heuristic_rule
from qgym.agents.sampling import WARM_UP
from qgym.agents.search.rollouts import jobs_per_decision
from qgym.agents.settings import (
    AfterstateSettings,
    DeepSettings,
    LspiSettings,
    Sampled,
    SearchSettings,
    TabularSettings,
    Training,
)
from qgym.agents.training import Trainer
from qgym.api.benchmark import kinds_of_help as helps
from qgym.api.train import starting_heuristic
from qgym.api.tuning import BEST
from qgym.base.budget import STATES, BudgetError, uncounted
from qgym.base.settings import given
from qgym.engine.policy import Policy
from qgym.engine.run import Run
from qgym.engine.system import System
from qgym.systems.suites import SuiteTask

_VALIDATION = ("validations", "validation_jobs", "keep")
_SHORTEST_ROUND = 1024
# Shares of the budget, and how many rounds it should have room for.
_FOR_WARM_UP, _FOR_VALIDATION, _ROUNDS = 0.07, 0.2, 40
# How many more decisions a job may take under a learned policy than under the fallback.
_MARGIN = 1.1
# The first pass of the pilot run of `search`.
_PILOT = 16_384


def _prices(settings: Training) -> tuple[int, float]:
    """The steps that a learner takes before its first round, and for each step of a round."""
    if isinstance(settings, Sampled):
        # The critic plays every decision twice. An SB3 agent has copies of its own beside those.
        copies = 2 + isinstance(settings, DeepSettings)
        pilot = 2 * (settings.round_steps + settings.envs)
        idle_critic = getattr(settings, "shaping", "critic") != "critic"
        return copies * settings.envs * WARM_UP + pilot, 1 if idle_critic else copies
    if isinstance(settings, SearchSettings):
        # Long rounds allow a longer pilot. Rollouts last a span, and not a number of decisions.
        steps = settings.round_steps or 0
        return _PILOT + 5 * steps * (steps >= 2 * _PILOT), 1.05
    return 0, 1


def _smaller(usual: Training, budget: int) -> dict[str, Any]:
    """Fewer copies and shorter rounds, where the usual ones would leave few rounds."""
    before, per_step = _prices(usual)
    if not before and usual.steps <= budget:
        return {}
    steps = min(usual.round_steps, max(int(budget / per_step / _ROUNDS), _SHORTEST_ROUND))
    if not isinstance(usual, Sampled):
        return {"round_steps": steps}
    envs = max(min(usual.envs, int(_FOR_WARM_UP * budget / (2 * WARM_UP)), steps // 8), 2)
    # The SB3 agents round a round up to four steps of every copy.
    return {"envs": envs, "round_steps": -(-steps // (4 * envs)) * 4 * envs}


def _validation_steps(system: System, settings: Training) -> int:
    """An agent that keeps its last policy is not validated."""
    if settings.keep == "last":
        return 0
    run = Run(jobs=settings.validation_jobs)
    jobs = run.get_schedule(system.get_time_scales({})).total * run.replications
    return (settings.validations + 1) * round(_MARGIN * jobs / jobs_per_decision(system))


def _fitted_validation(
    system: System, usual: Training, options: dict[str, Any], budget: int
) -> dict[str, Any]:
    """Fewer and shorter validations. Each must warm up, so a small budget has room for none."""
    if usual.keep == "last":
        return {}
    run = Run()
    room = _FOR_VALIDATION * budget * jobs_per_decision(system) / _MARGIN
    warm_up = run.replications * system.get_time_scales({}).min_warmup
    if room < 2 * warm_up and options.keys().isdisjoint(_VALIDATION):
        return {"keep": "last"}
    count = options.get("validations") or min(
        max(int(room / warm_up / 2) - 1, 1), usual.validations
    )
    each = room / (count + 1)
    jobs = min(each - warm_up, each / (1 + run.warmup), usual.validation_jobs)
    return {"validations": count, "validation_jobs": int(max(jobs, warm_up / 2))}


def fitted_settings(
    agent: str, options: dict[str, Any], system: System, task: SuiteTask, budget: int
) -> tuple[str, Training]:
    """The agent's name and its settings. What the user gave stands, and the rest is fitted."""
    options = given(**options)
    name, usual = chosen_settings(agent, system, options)
    chosen = _smaller(usual, budget)
    chosen |= _fitted_validation(system, usual, options, budget)
    if usual.heuristic == BEST and _can_start_from(system, task.baseline):
        chosen["heuristic"] = task.baseline
    settings = chosen_settings(name, system, {**chosen, **options})[1]
    before, per_step = _prices(settings)
    before += _validation_steps(system, settings)
    per_round = per_step * settings.round_steps
    rounds = settings.rounds if "steps" in options else max(int((budget - before) / per_round), 1)
    if (needed := round(before + rounds * per_round)) > budget:
        raise ValueError(
            f"with these settings '{name}' needs about {needed:,} steps on {task.name}, with its "
            f"warm-up and validation, but the budget is {budget:,}"
        )
    return name, settings.replace(steps=rounds * settings.round_steps)


def _can_start_from(system: System, baseline: dict[str, Any]) -> bool:
    options = dict(baseline)
    with suppress(ValueError):
        return not heuristic_rule(system, options.pop("name"), options).memory
    return False


def help_of(settings: Training, system: System) -> list[str]:
    """What an agent with these settings gets besides samples."""
    if isinstance(settings, LspiSettings):
        return [helps.START] * settings.warm
    found = [helps.START if getattr(settings, "warm_start", True) else helps.GUARD]
    if isinstance(settings, TabularSettings):
        return [helps.GUARD, helps.AFTERSTATES] + [helps.RATES] * settings.smooth
    # These agents' copies take mean holding times in place of sampled ones.
    found += [STATES, helps.RATES]
    shaping = getattr(settings, "shaping", None)
    if isinstance(settings, AfterstateSettings) or (
        shaping == "critic" and has_afterstates(system)
    ):
        return [*found, helps.AFTERSTATES, helps.CRITIC]
    return found + [helps.POTENTIAL] * (shaping in ("critic", "potential"))


def trained(name: str, settings: Training, system: System, seed: int) -> Policy:
    """Call this under the budget. An agent that meets it early keeps what it has learnt."""
    with uncounted():
        heuristic = starting_heuristic(system, settings.heuristic)
    trainer = Trainer(name, system, settings, heuristic, seed, None)
    with suppress(BudgetError), threadpool_limits(1, "blas"):
        if settings.keep != "last":
            trainer.run(None)
        while trainer.history.rounds < settings.rounds:
            trainer.play_round()
    return trainer.latest() if settings.keep == "last" else trainer.best

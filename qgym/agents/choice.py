"""The defaults that depend on the system: which agent `auto` is, and the budget of `search`."""

from typing import Any

import numpy as np

from qgym.agents.afterstates import has_afterstates
from qgym.agents.protocols import pool_of
from qgym.agents.search.classes import suitable_kind
from qgym.agents.search.rollouts import jobs_per_decision
from qgym.agents.settings import SearchSettings, Training, settings_for
from qgym.agents.store import registered_name
from qgym.engine.markov import MarkovSystem, checker_of
from qgym.engine.policy_class import HasPolicyClass
from qgym.engine.system import System
from qgym.solvers.protocols import revealed

AUTO = "auto"
# The critic's work grows with the actions, and with the square of its inputs.
_MOST_SERVERS, _MOST_ACTIONS, _MOST_OBSERVED = 6, 24, 48
_ROUNDS = 100
_USUAL_STEPS = 50_000_000
# An index's budget, at these numbers of weights. Between them it is linear, and beyond constant.
_INDEX_STEPS = {50: 1e8, 200: 4e8, 650: 4e8, 1650: 1e9}


def hides_state(system: System) -> bool:
    """Whether the past tells a controller something that the observation does not."""
    markov = isinstance(system, MarkovSystem)
    return markov and len(revealed(system).observed) > len(system.observed)  # type: ignore[arg-type]


def has_infinite_costs(system: System) -> bool:
    """Whether a user's system forbids something by a cost of `inf`, in a sample of its states."""
    if not (isinstance(system, MarkovSystem) and system.declaration.guarded):
        return False
    checker = checker_of(system)
    checker.check_sample()
    return checker.met_infinite_cost


def suitable_agent(system: System) -> tuple[str, str]:
    """The agent that `auto` stands for, and why."""
    pool = pool_of(system)
    if isinstance(system, HasPolicyClass):
        return "search", "the system has a policy class of its own"
    if pool is not None and len(pool.columns) > _MOST_SERVERS:
        return "search", "it shares its weights among the servers"
    if hides_state(system):
        return "search", "part of the state is hidden, and it has a memory"
    if has_infinite_costs(system):
        return "search", "a critic cannot learn from infinite costs"
    if not has_afterstates(system):
        return "search", "the system has no post-decision states"
    if len(system.actions) > _MOST_ACTIONS or len(system.observed) > _MOST_OBSERVED:
        return "search", "the system is too large for a critic"
    return "afterstate", "the system is small and has post-decision states"


def chosen_settings(
    agent: Any, system: System, given: dict[str, Any], round_steps: int | None = None
) -> tuple[str, Training]:
    """The agent that this name stands for, and its settings. `round_steps` is a checkpoint's."""
    if isinstance(agent, str) and agent == AUTO:
        agent = suitable_agent(system)[0]
    settings = settings_for(agent, registered_name(system), given)
    if isinstance(settings, SearchSettings):
        settings = _completed(settings, system, round_steps)
    return agent, settings


def _completed(settings: SearchSettings, system: System, round_steps: int | None) -> SearchSettings:
    """With every setting that was left open filled in."""
    kind: str = "options" if settings.tune is not None else settings.policy
    if kind == "auto":
        kind = "neural" if settings.history else suitable_kind(system)
    if settings.history and kind != "neural":
        raise ValueError(f"history goes with policy=neural, not with '{kind}'")
    if kind == "index":
        if not isinstance(system, HasPolicyClass):
            raise ValueError("policy=index needs a queueing network or autoscale")
        weights = len(system.policy_class.start)
        steps = round(np.interp(weights, list(_INDEX_STEPS), list(_INDEX_STEPS.values())))
    else:
        steps = _USUAL_STEPS
    # A decision that covers many jobs, as an autoscaler's does, takes as much longer.
    steps = round(steps / max(jobs_per_decision(system) / 2, 1))
    steps, usual = settings.steps or steps, steps
    heuristic = settings.heuristic if settings.tune is None else settings.tune
    # These kinds do not start from the heuristic, which only has to be stable.
    if heuristic == "best" and kind in ("index", "pool") and system.fallback:
        heuristic = system.fallback
    history = 2 * (kind == "neural" and hides_state(system))
    return settings.replace(
        policy=kind,
        heuristic=heuristic,
        steps=steps,
        round_steps=settings.round_steps or round_steps or max(min(usual, steps) // _ROUNDS, 1024),
        history=history if settings.history is None else settings.history,
    )

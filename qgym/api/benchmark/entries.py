"""An entry of the benchmark, and one run of it: a task, a seed and a budget."""

import inspect
import math
import os
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium

from qgym.agents.sb3_budget import stopping_at
from qgym.api.benchmark import built_in
from qgym.api.benchmark import kinds_of_help as helps
from qgym.api.benchmark.judging import judged
from qgym.api.failures import name_and_options
from qgym.api.policies import as_policy, as_system, unwrapped
from qgym.api.scoring import Scoring
from qgym.base.budget import SOLVER, Budget, budget_of
from qgym.base.errors import DISK_FULL, is_interrupt
from qgym.base.settings import plain
from qgym.engine.baselines import baselines_of
from qgym.engine.policy import Policy
from qgym.engine.system import System
from qgym.systems.suites import SuiteTask

SCORED, UNSTABLE, FAILED, OVER_BUDGET = "scored", "unstable", "failed", "over budget"
NOT_CONVERGED = "not converged"
_one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class Entry:
    """`agent` is a built-in agent's name, or a function. `options` are settings or keywords."""

    agent: str | Callable[..., Any]
    options: dict[str, Any]

    def check(self, tasks: list[SuiteTask], steps: int) -> list[str]:
        """Refuse now what would fail every run. Returns the help that the settings imply."""
        if not isinstance(self.agent, str):
            _check_call(self.agent, self.options)
            return []
        found = []
        for task in tasks:
            system = as_system(task.env)
            settings = built_in.fitted_settings(self.agent, self.options, system, task, steps)[1]
            found += built_in.help_of(settings, system)
        return list(dict.fromkeys(found))


def _check_call(function: Any, options: dict[str, Any]) -> None:
    if not callable(function):
        raise ValueError(
            "an agent is a built-in one's name, or a function (env, seed, steps) that returns a "
            f"policy; got {function!r}"
        )
    try:
        inspect.signature(function).bind("env", "seed", "steps", **options)
    except TypeError as error:
        keywords = "".join(f", {key}=" for key in options)
        raise ValueError(f"the agent is called as f(env, seed, steps{keywords}): {error}") from None
    except ValueError:
        # Some compiled functions have no signature.
        return


def run_entry(entry: Entry, task: SuiteTask, seed: int, steps: int) -> dict[str, Any]:
    """Train and score. Whatever goes wrong in the entry or its policy is in the record."""
    # The budget is the whole process's, so one thread's scoring would be charged to another's run.
    with _one_at_a_time:
        return _run(entry, task, seed, steps)


def _run(entry: Entry, task: SuiteTask, seed: int, steps: int) -> dict[str, Any]:
    record: dict[str, Any] = {"task": task.name, "seed": seed, "status": FAILED}
    record |= {"gap": None, "cost": None, "half_width": None, "exact": False, "steps": 0}
    record |= {"seconds": 0.0, "scoring_seconds": 0.0, "helped_by": [], "notes": []}
    system, env = as_system(task.env), None
    if isinstance(entry.agent, str):
        name, settings = built_in.fitted_settings(entry.agent, entry.options, system, task, steps)
        record["settings"] = {"name": name, **plain(settings.spec())}
        learn = partial(built_in.trained, name, settings, system, seed)
    else:
        env = gymnasium.make(task.env_id)
        env.reset(seed=seed)
        env.action_space.seed(seed)
        learn = partial(entry.agent, env, seed, steps, **entry.options)
    with budget_of(steps) as budget, stopping_at(budget):
        began = time.perf_counter()
        try:
            returned = learn()
        except (Exception, SystemExit) as error:
            record["error"] = _described(error, budget)
        record |= {"steps": budget.used, "seconds": time.perf_counter() - began}
        record["helped_by"] = budget.uses
        # Processes that step at the same moment can pass the limit together.
        if budget.used > steps or (budget.refused and "error" in record):
            record["status"] = OVER_BUDGET
            record.setdefault("error", f"it took {budget.used:,} steps of {steps:,}")
    if "error" not in record:
        began = time.perf_counter()
        try:
            policy = returned if env is None else _adopted(returned, task, system, record)
            _score(policy, task, record)
        except (Exception, SystemExit) as error:
            record["error"] = _described(error)
        record["scoring_seconds"] = time.perf_counter() - began
    return record


def _adopted(returned: Any, task: SuiteTask, system: System, record: dict[str, Any]) -> Policy:
    if returned is None:
        raise ValueError("the agent returned None, and not a policy")
    name = name_and_options(returned)[0]
    if isinstance(name, str):
        known = {"optimal": SOLVER, "ready": helps.READY}
        known |= dict.fromkeys(baselines_of(system), helps.BASELINE)
        record["helped_by"] += [known[name]] if name in known else []
    # The agent may have closed or changed its own environment.
    return as_policy(*unwrapped(gymnasium.make(task.env_id), returned), Scoring())


def _score(policy: Policy, task: SuiteTask, record: dict[str, Any]) -> None:
    row = judged(policy, task, record["seed"])
    record |= {"status": UNSTABLE, "exact": row.exact, "notes": row.notes}
    record["metastable"] = row.metastable
    if not (row.converged or row.metastable):
        record |= {"status": NOT_CONVERGED, "error": row.notes[-1]}
    elif math.isfinite(row.cost):
        gap = (row.cost - task.reference_cost) / abs(task.reference_cost)
        record |= {"status": SCORED, "gap": gap, "cost": row.cost, "half_width": row.half_width}


def _described(error: BaseException, budget: Budget | None = None) -> str:
    """One line, with the place in the user's code. What concerns every run is raised again."""
    refused = budget is not None and budget.refused
    debugging = os.environ.get("QGYM_DEBUG") and not refused
    if is_interrupt(error) or getattr(error, "errno", None) in DISK_FULL or debugging:
        raise error
    ours = str(Path(__file__).parents[2])
    frames = [
        f" ({Path(frame.filename).name}, line {frame.lineno})"
        for frame in traceback.extract_tb(error.__traceback__)
        if not (frame.filename.startswith((ours, "<frozen")) or "-packages" in frame.filename)
    ]
    text = f"{type(error).__name__}: {error}".removesuffix(": ") + "".join(frames[-1:])
    if budget is not None and refused and "the budget is" not in text:
        # A worker of a vector environment dies of the refusal, and its parent sees only that.
        return f"a step beyond the budget of {budget.limit:,} was refused, and then came {text}"
    return text

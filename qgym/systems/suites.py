"""The benchmark's suites. Their tasks and costs are data, in `suites.json` beside this file.

A released version of a suite never changes, and neither does a task: other parameters need another
name. This module imports no system, so that `import qgym` stays quick.
"""

import copy
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from qgym.base.settings import unknown

DATA = Path(__file__).with_name("suites.json")


@dataclass(frozen=True)
class SuiteTask:
    """A system at fixed parameters, with the costs that a policy is measured against.

    A policy's gap is its cost over `reference_cost`, less 1. Where the reference and the baseline
    are simulated, they meet the same random numbers, so their ratio is sharper than either cost.

    Attributes:
        name: The task's name, which is also its preset's.
        env_id: Its Gymnasium id.
        family: The family of its system.
        about: What it models, in a line.
        env: The system's name and every one of its parameters.
        options: The environment's keywords that the id turns on, besides `reference_cost`.
        jobs: How many jobs score a policy that cannot be evaluated exactly.
        reference_jobs: How many jobs the simulated costs here come from.
        seed: The seed that they come from.
        reference_cost: The optimal cost, or the lowest known.
        reference_half_width: Half the width of its 95% interval; zero if it is exact.
        reference_kind: "exact", "grid" or "best known".
        source: How the reference was found.
        baseline: The best tuned baseline, as `evaluate` takes it: its name and its options.
        baseline_cost: That baseline's cost.
        baseline_half_width: Half the width of its 95% interval; zero if it is exact.
    """

    name: str
    env_id: str
    family: str
    about: str
    env: dict[str, Any]
    options: dict[str, Any]
    jobs: int
    reference_jobs: int
    seed: int
    reference_cost: float
    reference_half_width: float
    reference_kind: Literal["exact", "grid", "best known"]
    source: str
    baseline: dict[str, Any]
    baseline_cost: float
    baseline_half_width: float

    @property
    def keywords(self) -> dict[str, Any]:
        """All that the task's id passes to an environment, besides the system."""
        return {**self.options, "reference_cost": self.reference_cost}


@dataclass(frozen=True)
class Suite:
    """One version of a suite. `steps` is the budget of environment steps for each task."""

    name: str
    version: int
    steps: int
    tasks: dict[str, SuiteTask]

    @property
    def versioned_name(self) -> str:
        return f"{self.name}-v{self.version}"


@cache
def _data() -> dict[str, Any]:
    return json.loads(DATA.read_text(encoding="utf-8"))


def versioned_names() -> list[str]:
    """Every version of every suite, oldest first."""
    return list(_data()["suites"])


def task_ids() -> dict[str, str]:
    """The Gymnasium id of each task of any suite."""
    return {name: task["env_id"] for name, task in _data()["tasks"].items()}


def find_task(name: object) -> SuiteTask | None:
    """The task of this name or id. It is a copy, so no caller can change a suite."""
    for known, task in _data()["tasks"].items():
        if name in (known, task["env_id"]):
            return SuiteTask(name=known, **copy.deepcopy(task))
    return None


def load_task(name: str) -> SuiteTask:
    if (task := find_task(name)) is None:
        raise unknown("task", name, task_ids())
    return task


def load_suite(name: str) -> Suite:
    """The suite of a versioned name such as "core-v1", or the newest version of a bare one."""
    names = {full.rpartition("-v")[0]: full for full in versioned_names()}
    names |= {full: full for full in versioned_names()}
    if not isinstance(name, str) or name not in names:
        raise unknown("suite", str(name), names)
    bare, _, version = names[name].rpartition("-v")
    entry = _data()["suites"][names[name]]
    return Suite(bare, int(version), entry["steps"], {n: load_task(n) for n in entry["tasks"]})


def suite(name: str) -> dict[str, dict[str, Any]]:
    """The tasks of a benchmark suite.

    Args:
        name: "core", "large" or "smoke" for the newest version, or one version, such as "core-v1".

    Returns:
        For each task's name, its `env` mapping: the system's name and every parameter. `solve`,
        `compare`, `evaluate` and `train` take that mapping.

    Raises:
        ValueError: There is no such suite.

    Examples:
        >>> env = qgym.suite("core-v1")["routing_fast_slow"]
        >>> env["name"], env["service_rates"]
        ('routing', [10.0, 1.0])
        >>> round(qgym.solve(env).cost, 3)
        4.549
    """
    return {task.name: task.env for task in load_suite(name).tasks.values()}

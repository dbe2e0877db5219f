"""What a command line asks for: its jobs, their directories and the launcher."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qgym.config.hydra_node import Plugin
from qgym.config.keys import Output


class Job(NamedTuple):
    """`point` has the values of the swept keys."""

    config: dict[str, Any]
    point: dict[str, Any]


class Tuning(NamedTuple):
    """An Optuna search. `job` maps a trial's index and arguments to its job and directory."""

    options: dict[str, Any]
    sampler: Plugin
    space: list[str]
    job: Callable[[int, Sequence[str]], tuple[Job, Path | None]]


@dataclass
class Invocation:
    """A resolved command line.

    Attributes:
        job_directories: For each job, a path that is absolute or relative to `output.out`, or None
            to derive it from the job's point.
        has_separate_outputs: Whether `out` differs between jobs. `output.out` is then only their
            common parent.
    """

    command: str
    jobs: list[Job]
    output: Output
    sweep: bool = False
    launcher: str = "basic"
    launcher_options: dict[str, Any] = field(default_factory=dict)
    job_directories: list[Path | None] = field(default_factory=list)
    has_separate_outputs: bool = False
    tuning: Tuning | None = None
    warnings: dict[str, None] = field(default_factory=dict)

"""Sweeps: a folder for each job, run here or by one of Hydra's launchers.

A job's folder is all that passes between the machines, so they must share a file system.
"""

import hashlib
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

from qgym.api.policies import as_system
from qgym.base.errors import DISK_FULL
from qgym.base.progress import polling, say, track
from qgym.base.settings import checked
from qgym.base.table import as_text
from qgym.config.invocation import Invocation, Job
from qgym.config.keys import Output
from qgym.config.user_code import load_model
from qgym.runs.jobs import TARGET_MISSED, Task, read_job_config
from qgym.runs.launchers import make_launcher
from qgym.runs.tasks import make_task
from qgym.storage import migrations, run_folder

_OF_A_JOB = ("error", "trace", "plan", "planning")


def point_name(job: Job) -> str:
    """Named by the swept values alone, so that a sweep can later be given more of them."""
    pairs = (f"{key}={as_text(value)}" for key, value in job.point.items())
    text = ",".join(pairs) or "job"
    # Some file systems ignore case.
    if run_folder.slug(text) == text.lower():
        return text
    return f"{run_folder.slug(text)}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def folder_names(jobs: list[Job], places: list[Path | None], folder: Path) -> list[str]:
    """Each job's folder, from that of the sweep. Jobs that share a place go side by side in it."""
    names = list(map(point_name, jobs))
    if len(set(names)) < len(names):
        raise ValueError("a swept value stands twice")
    if not any(places):
        return names
    paths = [Path(os.path.abspath(folder / (place or ""))) for place in places]
    shared = {path for path, count in Counter(paths).items() if count > 1}
    shared |= {Path(os.path.abspath(folder)), *(above for path in paths for above in path.parents)}
    return [
        migrations.locate_job_directory(
            folder, name, os.path.relpath(path / name if path in shared else path, folder)
        )
        for name, path in zip(names, paths, strict=True)
    ]


def _within(folder: Path, name: str) -> Path:
    """A name may lead out of the folder, which then need not exist."""
    return Path(os.path.normpath(folder / name))


def _weighted(job: Job) -> list[Job]:
    """A frontier is a sweep of `compare`: here are its jobs, one for each weight."""
    from qgym.api.frontier import swept_weights

    (config, point), found = job, []
    key = checked(config["weight"], str, "weight")
    for value in swept_weights(as_system(load_model(config["env"])), key, config["weights"]):
        changes = {"env": {**config["env"], key: value}, "weights": [value]}
        found.append(Job(config | changes, {**point, f"env.{key}": value}))
    return found


def _attempt(task: Task) -> None:
    """One job's failure is kept in its folder, and does not stop the others."""
    try:
        task.run()
    except Exception as error:
        # A full disk would fail every job alike.
        if getattr(error, "errno", None) in DISK_FULL or os.environ.get("QGYM_DEBUG"):
            raise


def _work(sweep: Path, output: Output, name: str) -> None:
    """What a launcher runs for each job."""
    folder = _within(sweep, name)
    document = run_folder.read_document(folder)
    job = Job(read_job_config(folder), document["point"])
    try:
        task = make_task(document["command"], job, output)
        task.keep_in(folder)
    except ValueError as error:
        # This machine may lack a file or a module that the first one had.
        run_folder.write_run(folder, {**document, "status": "failed", "error": str(error)})
        return
    _attempt(task)


class Sweep:
    """Building one checks every job, so that a misspelling shows at once.

    If `has_summary` is false, `folder` is not the sweep's own, and only the jobs' folders are kept.
    """

    def __init__(self, invocation: Invocation, folder: Path) -> None:
        self.invocation, self.folder, self.has_summary = invocation, folder, True
        self.points: dict[str, dict[str, Any]] = {}
        self.tasks: dict[str, Task] = {}
        self.documents: list[run_folder.Document] = []
        # A corner of a grid may be unstable, and the rest still worth running.
        self.refused: dict[str, str] = {}
        self._prepare()
        self.summary = self._summarised()

    def _prepare(self) -> None:
        invocation, folder = self.invocation, self.folder
        placed = list(zip_longest(invocation.jobs, invocation.job_directories))
        if invocation.command == "frontier":
            placed = [(one, place) for job, place in placed for one in _weighted(job)]
        jobs = [job for job, _ in placed]
        names = folder_names(jobs, [place for _, place in placed], folder)
        self.has_summary = all(Path(name).parts[0] != ".." for name in names)
        try:
            if self.has_summary:
                self._check_folder(names)
        except ValueError:
            if not invocation.has_separate_outputs:
                raise
            self.has_summary = False
        self.has_summary &= not (invocation.has_separate_outputs and folder.resolve() == Path.cwd())
        self._add(dict(zip(names, jobs, strict=True)))
        if not self.tasks:
            raise ValueError(self.refused[names[0]])

    def _add(self, jobs: dict[str, Job]) -> None:
        made = {}
        for name, job in jobs.items():
            try:
                made[name] = make_task(self.invocation.command, job, self.invocation.output)
            except ValueError as error:
                self.refused[name] = str(error)
        for name, task in made.items():
            task.keep_in(_within(self.folder, name))
        self.points |= {name: job.point for name, job in jobs.items()}
        self.tasks |= made
        self.documents += [task.document for task in made.values()]

    @property
    def exit_code(self) -> int:
        if self.summary["status"] != "complete":
            return 2 if self.refused else 1
        return TARGET_MISSED if any(task.is_target_missed for task in self.tasks.values()) else 0

    def verdict(self) -> list[str]:
        """The lines to say at the end, besides those on jobs that failed."""
        lines = [
            f"qgym: job {name} does not meet its target: {task.document['planning']['message']}"
            for name, task in self.tasks.items()
            if task.is_target_missed
        ]
        if self.has_summary:
            return lines
        first, *_, last = [os.path.relpath(self.folder / name) for name in self.tasks] * 2
        return [
            *lines,
            f"Results are in {first}{f' to {last}' * (last != first)}. The jobs share no folder of "
            "their own, so there is no joint table or plot; `qgym report` makes them.",
        ]

    def _check_folder(self, names: list[str]) -> None:
        advice = run_folder.ADVICE
        if not (self.folder / run_folder.RESULTS).exists():
            if run_folder.is_occupied(self.folder):
                raise ValueError(f"'{self.folder}' holds other files; {advice}")
            return
        stored = run_folder.read_document(self.folder)
        if "jobs" not in stored:
            raise ValueError(f"'{self.folder}' holds a single run; {advice}")
        for name in sorted({job["folder"] for job in stored["jobs"]} - set(names)):
            if (self.folder / name).exists():
                raise ValueError(f"'{self.folder}' holds another sweep, with {name}; {advice}")

    def _summarised(self, status: str = "running") -> run_folder.Document:
        jobs = []
        found: dict[str, list[Any]] = {"results": [], "findings": []}
        for name, point in self.points.items():
            if name in self.refused:
                jobs.append({"folder": name, "point": point, "status": "refused"})
                jobs[-1]["error"] = self.refused[name]
                continue
            document = self.tasks[name].document
            jobs.append({"folder": name, "point": point, "status": document["status"]})
            jobs[-1] |= {key: document[key] for key in _OF_A_JOB if key in document}
            for kind, rows in found.items():
                rows += [{**row, "job": name, "point": point} for row in document[kind]]
        return run_folder.new_document(self.invocation.command, status=status, jobs=jobs, **found)

    def _keep(self, status: str) -> None:
        self.summary = self._summarised(status)
        if self.has_summary:
            run_folder.write_run(self.folder, self.summary, self.documents)

    def run(self) -> None:
        """Run the jobs that are not complete. Whatever stops this, the finished ones are kept."""
        if done := sum(task.complete for task in self.tasks.values()):
            say(f"{self.folder} already holds {done} of the {len(self.tasks)} jobs.")
        self._complete(list(self.points))
        complete = all(document["status"] == "complete" for document in self.documents)
        self._keep("complete" if complete and not self.refused else "failed")

    def _complete(self, names: list[str]) -> None:
        waiting = {name: self.tasks[name] for name in names if name in self.tasks}
        waiting = {name: task for name, task in waiting.items() if not task.complete}
        work = partial(_work, self.folder.absolute(), self.invocation.output.replace(resume=True))
        launch = make_launcher(self.invocation, self.folder, list(waiting), work)
        for name in filter(self.refused.__contains__, names):
            say(f"{name} is left out: {self.refused[name]}")
        self._keep("running")
        for task in waiting.values():
            task.begin("waiting")
        try:
            if launch is None:
                self._run_here(waiting)
            elif waiting:
                with self._following(waiting):
                    launch()
        except BaseException as error:
            with suppress(OSError):
                self._keep("failed" if isinstance(error, Exception) else "interrupted")
            raise

    def _run_here(self, waiting: dict[str, Task]) -> None:
        with track("jobs", len(waiting)) as advance:
            for name, task in waiting.items():
                _attempt(task)
                # Tables and networks are large, and a sweep may have thousands.
                task.results.clear()
                say(f"{name}: {task.document['status']}")
                advance(1)

    @contextmanager
    def _following(self, waiting: dict[str, Task]) -> Iterator[None]:
        """Read the jobs' folders while a launcher fills them."""
        pending = dict(waiting)

        def look(advance: Any) -> None:
            for name, task in list(pending.items()):
                with suppress(ValueError, OSError):
                    task.document.update(run_folder.read_document(_within(self.folder, name)))
                if task.document["status"] in ("complete", "failed"):
                    say(f"{name}: {pending.pop(name).document['status']}")
                    advance(1)

        with (
            track("jobs", len(waiting)) as advance,
            polling(partial(look, advance), lambda: 0.5 + len(pending) / 200),
        ):
            yield

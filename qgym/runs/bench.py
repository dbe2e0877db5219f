"""`qgym.bench`: an entry's runs, one for each task and seed, here or on a launcher."""

import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from qgym.api.benchmark import kinds_of_help as helps
from qgym.api.benchmark.entries import FAILED, Entry, run_entry
from qgym.api.benchmark.identity import describe_code
from qgym.api.benchmark.standing import suite_of
from qgym.api.failures import name_and_options
from qgym.base.files import write_atomically
from qgym.base.locks import lock_directory
from qgym.base.progress import polling, say, track
from qgym.base.settings import Count, Need, checked, hints_at_keywords, plain, unknown
from qgym.base.table import settings_text
from qgym.config.files import as_yaml
from qgym.config.invocation import Invocation
from qgym.config.keys import Output
from qgym.config.overrides import MAX_JOBS
from qgym.config.user_code import compute_fingerprints, load_object, split_reference
from qgym.engine.adapters import name_of
from qgym.presentation.benchmark import Benchmark
from qgym.runs.launchers import make_launcher
from qgym.storage import bench_folder, run_folder
from qgym.systems.suites import Suite, SuiteTask, load_suite, load_task

_Seed = Annotated[int, Need("between 0 and 2**32 - 1", lambda n: 0 <= n < 2**32)]
_OF_A_TASK = ("name", "family", "reference_cost", "reference_kind", "baseline", "baseline_cost")


@hints_at_keywords
def bench(
    agent: str | Callable[..., object] | Mapping[str, Any],
    suite: str = "core",
    *,
    seeds: int | Iterable[int] = 5,
    tasks: Iterable[str] | None = None,
    steps: int | None = None,
    help: helps.Help | None = None,
    label: str | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = True,
    launcher: str | Mapping[str, Any] = "basic",
) -> Benchmark:
    """Train an agent on every task of a suite with several seeds, and score its policies.

    Args:
        agent: One of `qgym.agents.AGENTS`; or a function `f(env, seed, steps)` that returns a
            policy, or its "file.py:f" or "module:f". `env` is the task's Gymnasium environment. A
            mapping has one of these under "name", and the agent's settings or the function's
            keywords beside it.
        suite: "core", "large" or "smoke", or one version, such as "core-v1".
        seeds: How many seeds, counted from 0; or a list of them.
        tasks: Some of the suite's tasks. By default all of them.
        steps: The budget of each run, in place of the suite's. A step beyond it raises
            `BudgetError`, and the `learn` of Stable-Baselines3 returns before that.
        help: What a function learns from: "samples" alone, a "heuristic" too, or the "model". A
            built-in agent's follows from its settings.
        label: The entry's name in tables and figures.
        out: A folder for the runs, the tables and the figure.
        resume: Whether to go on if `out` holds this same entry, suite and budget.
        launcher: "basic", "joblib", "ray", "submitit_local" or "submitit_slurm"; or a mapping with
            that under "name" and the launcher's options beside it.

    Returns:
        The runs and their statistics. A run that is unstable, fails or passes the budget counts as
        the worst.

    Raises:
        ValueError: A name or setting is wrong, or `out` holds something else.

    Examples:
        >>> def shortest_queue(env, seed, steps):
        ...     return "jsq"
        >>> result = qgym.bench(shortest_queue, "core", tasks=["routing_fast_slow"], seeds=1)
        >>> result.help, result.steps, result.iqm > 0.05
        ('heuristic', 0, True)
    """
    study = Study(agent, suite, seeds=seeds, tasks=tasks, steps=steps, help=help, label=label)
    folder = None if out is None else Path(checked(out, str, "out")).expanduser()
    study.run(folder, checked(resume, bool, "resume"), launcher)
    result = Benchmark(study.document)
    if folder is not None:
        result.write(folder)
    return result


def _read_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        seeds = range(checked(seeds, Count, "seeds"))
    found = list(checked(seeds, tuple[_Seed, ...], "seeds"))
    if twice := [seed for seed, count in Counter(found).items() if count > 1]:
        raise ValueError(f"seeds lists {twice[0]} twice")
    return found


def _read_tasks(suite: Suite, names: Any) -> list[SuiteTask]:
    names = suite.tasks if names is None else checked(names, tuple[str, ...], "tasks")
    for name in names:
        if name not in suite.tasks:
            raise unknown(f"task of {suite.versioned_name}", name, suite.tasks)
    return [task for task in suite.tasks.values() if task.name in names]


def _as_data(value: Any) -> Any:
    """A keyword as JSON. An object stands for its name, and `describe_code` tells it apart."""
    return json.loads(json.dumps(plain(value), default=name_of, skipkeys=True), parse_constant=str)


def _work(entry: Entry, files: dict[str, str] | None, folder: Path, steps: int, name: str) -> None:
    """One run. With `files`, the entry names its code, which must still be what it was."""
    if files is not None:
        reference = str(entry.agent)
        if changed := [
            k for k, x in compute_fingerprints(reference).items() if files.get(k, x) != x
        ]:
            raise ValueError(f"{changed[0]} changed while the benchmark was running")
        entry = replace(entry, agent=load_object(reference))
    task, _, seed = name.rpartition("/")
    earlier = bench_folder.read_record(folder, task, int(seed))
    record = run_entry(entry, load_task(task), int(seed), steps)
    record["attempts"] = 1 + (earlier or {}).get("attempts", 0)
    bench_folder.write_record(folder, record)


class Study:
    """Building one checks the input. Whatever stops `run`, `document` has the finished runs."""

    def __init__(
        self, agent: Any, suite: Any, *, seeds: Any, tasks: Any, steps: Any, help: Any, label: Any
    ) -> None:
        found = load_suite(suite)
        self._tasks, self._seeds = _read_tasks(found, tasks), _read_seeds(seeds)
        if (count := len(self._tasks) * len(self._seeds)) > MAX_JOBS:
            raise ValueError(f"a benchmark may have {MAX_JOBS:,} runs, and this one has {count:,}")
        self._steps = found.steps if steps is None else checked(steps, Count, "steps")
        self._named, options = name_and_options(agent)
        label = checked(label or options.pop("label", None), str | None, "label")
        options.pop("label", None)
        own = load_object(self._named) if split_reference(self._named) else self._named
        self._entry = Entry(own, options)
        self.document = run_folder.new_document(
            "bench",
            entry=self._about_entry(checked(help, helps.Help | None, "help"), label),
            suite={**vars(found), "tasks": len(found.tasks)},
            budget=self._steps,
            tasks=[{key: getattr(task, key) for key in _OF_A_TASK} for task in self._tasks],
            seeds=self._seeds,
            versions=run_folder.versions(),
            runs=[],
        )

    def _about_entry(self, declared: str | None, label: str | None) -> dict[str, Any]:
        agent, options = self._entry.agent, _as_data(self._entry.options)
        helped_by = self._entry.check(self._tasks, self._steps)
        if isinstance(agent, str):
            level = helps.level_of("samples", helped_by)
            if declared not in (None, level):
                by = f", since it has {', '.join(helped_by)}" if helped_by else ""
                raise ValueError(f"the help of '{agent}' is '{level}', not '{declared}'{by}")
            declared, options = level, {k: x for k, x in options.items() if x is not None}
        name = agent if isinstance(agent, str) else name_of(getattr(agent, "func", agent))
        detail = settings_text(options)
        return {
            "label": label or re.sub("[<>]", "", name) + (f"({detail})" if detail else ""),
            "agent": name,
            "options": options,
            "declared_help": declared or helps.UNDECLARED,
            "helped_by": helped_by,
            "code": self._code(),
            "changed_by_running": [],
        }

    def _code(self) -> dict[str, str]:
        entry = self._entry
        return {} if isinstance(entry.agent, str) else describe_code(entry.agent, entry.options)

    def run(self, out: Path | None, resume: bool, launcher: Any) -> None:
        with nullcontext(out) if out else TemporaryDirectory() as place, lock_directory(out):
            self._folder = folder = Path(place).absolute()
            stored = bench_folder.check_folder(folder, self.document, resume)
            # Seed by seed, so that an interrupted benchmark has whole seeds to show.
            pairs = [(task.name, seed) for seed in self._seeds for task in self._tasks]
            self._records = {pair: bench_folder.read_record(folder, *pair) for pair in pairs}
            self._waiting = [k for k, x in self._records.items() if not x or x["status"] == FAILED]
            if stored is not None:
                run_folder.merge_versions(self.document, stored, not self._waiting)
            if done := len(pairs) - len(self._waiting):
                say(f"{out} already holds {done} of the {len(pairs)} runs.")
            launch = self._launcher(launcher)
            self._keep("running")
            self._keep_config()
            status = "interrupted"
            try:
                with track("runs", len(self._waiting)) as advance:
                    launch(advance)
                status = "complete"
            finally:
                self._note_what_running_changed()
                with nullcontext() if status == "complete" else suppress(OSError):
                    self._keep(status)

    def _launcher(self, launcher: Any) -> Callable[[Any], None]:
        name, options = name_and_options(launcher)
        invocation = Invocation(
            "bench", [], Output(), True, checked(name, str, "launcher"), options
        )
        names = [f"{task}/{seed}" for task, seed in self._waiting]
        here = elsewhere = partial(_work, self._entry, None, self._folder, self._steps)
        if split_reference(self._named):
            # A worker cannot import a file's module by its name.
            files = {k: x for k, x in compute_fingerprints(self._named).items() if k != self._named}
            named = replace(self._entry, agent=self._named)
            elsewhere = partial(_work, named, files, self._folder, self._steps)
        launch = make_launcher(invocation, self._folder, names, elsewhere)

        def run(advance: Any) -> None:
            if launch is None:
                for job in names:
                    here(job)
                    self._collect(advance)
            elif names:
                # The launcher writes the runs' files.
                collect = partial(self._collect, advance)
                with polling(collect, lambda: 0.5 + len(self._waiting) / 200):
                    launch()

        return run

    def _collect(self, advance: Any) -> None:
        before = len(self._waiting)
        for pair in list(self._waiting):
            record = bench_folder.read_record(self._folder, *pair)
            if record is not None and record != self._records[pair]:
                self._records[pair] = record
                self._waiting.remove(pair)
                outcome = record["status"] if record["gap"] is None else f"gap {record['gap']:z.2%}"
                say(": ".join([f"{pair[0]}, seed {pair[1]}", record.get("error") or outcome]))
                advance(1)
        if len(self._waiting) < before:
            self._keep("running")

    def _note_what_running_changed(self) -> None:
        """A log or a counter that the agent writes to is no sign of another agent."""
        entry, now = self.document["entry"], self._code()
        changed = {k for k in {**now, **entry["code"]} if now.get(k) != entry["code"].get(k)}
        entry["changed_by_running"] = sorted(changed.union(entry["changed_by_running"]))

    def _keep(self, status: str) -> None:
        self.document |= {"status": status, "runs": list(filter(None, self._records.values()))}
        write_atomically(self._folder / run_folder.RESULTS, run_folder.as_json(self.document))

    def _keep_config(self) -> None:
        """With this, `qgym bench experiment=<folder>` repeats the benchmark."""
        document, entry = self.document, self.document["entry"]
        if not isinstance(self._named, str) or entry["options"] != {
            k: x for k, x in plain(self._entry.options).items() if k in entry["options"]
        }:
            return
        declared = entry["declared_help"]
        config = {
            **{key: document[key] for key in ("format_version", "command", "seeds")},
            "agent": {"name": self._named, **entry["options"]},
            "suite": suite_of(document),
            "tasks": [task.name for task in self._tasks],
            "steps": self._steps,
            "help": None if declared == helps.UNDECLARED else declared,
            "label": entry["label"],
        }
        write_atomically(self._folder / run_folder.CONFIG, as_yaml(config))

"""A benchmark's folder: results.json for the entry, and under runs/ a file for each run.

Those files are all that passes between machines. docs/bench.md describes the format.
"""

import json
from pathlib import Path
from typing import Any

from qgym.base.files import write_atomically
from qgym.base.table import as_text
from qgym.storage import run_folder
from qgym.storage.run_folder import ADVICE, RESULTS, Document
from qgym.storage.version import FORMAT_VERSION

RUNS = "runs"
Record = dict[str, Any]


def _path(folder: Path, task: str, seed: int) -> Path:
    return folder / RUNS / run_folder.slug(task) / f"{seed}.json"


def write_record(folder: Path, record: Record) -> None:
    text = run_folder.as_json({"format_version": FORMAT_VERSION, **record})
    write_atomically(_path(folder, record["task"], record["seed"]), text)


def read_record(folder: Path, task: str, seed: int) -> Record | None:
    """A run that has ended, however it ended."""
    if not (path := _path(folder, task, seed)).is_file():
        return None
    record = run_folder.read_json(path)
    del record["format_version"]
    try:
        run_folder.check_bench_run(record, "")
        if (record["task"], record["seed"]) != (task, seed):
            raise ValueError("it holds another run")
    except ValueError as error:
        raise ValueError(f"{path} is corrupt: {error}; delete it to run it again") from None
    return record


def read_benchmark(folder: Path) -> Document:
    document = run_folder.read_document(folder)
    if document["command"] != "bench":
        raise ValueError(f"'{folder}' holds a run of {document['command']}, and no benchmark")
    return document


def _change(old: Document, new: Document) -> str | None:
    """What makes `new` another experiment than `old`. Tasks and seeds may come and go."""

    def facts(document: Document) -> dict[str, Any]:
        entry, suite = document["entry"], document["suite"]
        return {
            "the suite": f"{suite['name']}-v{suite['version']}",
            "the budget": document["budget"],
            "the agent": entry["agent"],
            "the declared help": entry["declared_help"],
            **{f"agent.{key}": value for key, value in entry["options"].items()},
        }

    before, now = facts(old), json.loads(json.dumps(facts(new)))
    for name in {**before, **now}:
        if before.get(name) != now.get(name):
            return f"{name} was {as_text(before.get(name))}, and is {as_text(now.get(name))}"
    tasks = {task["name"]: task for task in old["tasks"]}
    for task in json.loads(json.dumps(new["tasks"])):
        if tasks.get(task["name"], task) != task:
            return f"the task {task['name']} has changed"
    before, now = old["entry"]["code"], new["entry"]["code"]
    ignored = old["entry"].get("changed_by_running", [])
    changed = [k for k in {**before, **now} if before.get(k) != now.get(k) and k not in ignored]
    return f"{', '.join(changed[:4])} changed in the agent's code" if changed else None


def check_folder(folder: Path, document: Document, resume: bool) -> Document | None:
    """Accept an empty directory or this same entry's, whose stored document is returned."""
    if not (folder / RESULTS).exists():
        if run_folder.is_occupied(folder):
            raise ValueError(f"'{folder}' holds other files; {ADVICE}")
        return None
    stored = run_folder.read_document(folder)
    if stored["command"] != "bench":
        raise ValueError(f"'{folder}' holds a run of {stored['command']}; {ADVICE}")
    if not resume:
        raise ValueError(f"'{folder}' already holds a benchmark, and resume is off; {ADVICE}")
    if change := _change(stored, document):
        raise ValueError(f"'{folder}' holds another benchmark ({change}); {ADVICE}")
    document["entry"]["changed_by_running"] = stored["entry"].get("changed_by_running", [])
    return stored


def check_target(folder: Path, document: Document, names: list[str]) -> None:
    """Tables may replace older ones, but must not relabel the runs that another entry left."""
    if (folder / RUNS).is_dir() and (folder / RESULTS).exists():
        check_folder(folder, {**document, "entry": dict(document["entry"])}, resume=True)
    elif (folder / RESULTS).exists():
        read_benchmark(folder)
    elif taken := [name for name in names if (folder / name).exists()]:
        raise ValueError(f"'{folder}' holds a {taken[0]} that is no benchmark's; {ADVICE}")

"""Run folders. They hold only data, and reading one runs nothing from it.

docs/experiments.md describes the format.
"""

import csv
import hashlib
import io
import json
import math
import os
import platform
import re
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qgym
from qgym.api.results import Result, finite_or_none
from qgym.base.files import write_atomically
from qgym.base.table import as_text
from qgym.storage.version import FORMAT_VERSION, check_version

if TYPE_CHECKING:
    import pandas

CONFIG, RESULTS, TABLE = "config.yaml", "results.json", "results.csv"
CURVE, PLOT, MAP = "curve.csv", "results.png", "policy_map.png"
ADVICE = "choose another out=, or delete it"
# What results.json holds, and what `format=json` prints.
Document = dict[str, Any]

_LIBRARIES = ("numpy", "scipy", "numba", "gymnasium", "hydra-core", "torch", "stable-baselines3")
_COLUMNS = (
    *("policy", "cost", "half_width", "exact", "gap", "stable", "kind"),
    *("excess", "excess_half_width", "lower", "upper", "seconds"),
)
_NUMBER = (int, float, type(None))
# The shape of what readers rely on. A list stands for its items, and `str` as a key for any key.
_ROW = {
    **{"policy": str, "exact": bool, "stable": bool, "kind": str, "options": dict},
    **dict.fromkeys(("cost", "half_width", "gap", "excess", "excess_half_width"), _NUMBER),
    **{"lower": _NUMBER, "upper": _NUMBER, "seconds": (int, float), "details": dict},
    **{"metrics": {str: _NUMBER}, "metric_half_widths": {str: _NUMBER}},
    **{"notes": [str], "replicates": [_NUMBER]},
}
# What constraints add to a row's details.
_LIMITS = {"constraints": dict, "prices": {str: (int, float)}, "binding": [str], "broken": [str]}
# In format version 1, each of these may be null or absent.
_OPTIONAL = {
    **dict.fromkeys(("error", "needs", "ranked_by"), str),
    "over_time": {
        **{"step": (int, float), "start": _NUMBER, "edges": [(int, float)]},
        **{key: [_NUMBER] for key in ("load", "mean_jobs", "p99_sojourn")},
    },
    "groups": {
        str: {
            "jobs": int,
            **dict.fromkeys(("mean_size", "mean_sojourn"), _NUMBER),
            **dict.fromkeys(("p50_sojourn", "p95_sojourn", "p99_sojourn"), _NUMBER),
        }
    },
}
_FINDING = {
    **{"metric": str, "source": str, "policy": (str, type(None)), "options": dict},
    **dict.fromkeys(("theory", "simulated", "half_width"), _NUMBER),
}
_RUN = {
    **{"command": str, "status": str, "cost_name": str, "point": dict, "inputs": dict},
    **{"config": {"env": {"name": str}}, "versions": {str: str}},
    **{"results": [_ROW], "findings": [_FINDING], "agents": {str: str}},
}
_ENTRY = {
    **{"setting": dict, "cost": _NUMBER, "half_width": _NUMBER, "verdict": str},
    **{"metrics": {str: _NUMBER}, "metric_half_widths": {str: _NUMBER}},
}
_PLANNING = {
    **{"met": bool, "message": str, "notes": [str], "warnings": [str]},
    "targets": [{"metric": str, "limit": (int, float), "floor": bool}],
    **{"cheapest": {"name": str, "highest": bool}, "chosen": _ENTRY, "curve": [_ENTRY]},
}
_WORST_WINDOW = {
    **{"part": str, "metric": str, "floor": bool, "label": str, "jobs": int},
    **{"value": _NUMBER, "half_width": _NUMBER},
}
_WINDOWS = {"length": (int, float), "enforced": bool, "worst": [_WORST_WINDOW]}
# These may be null.
_PLAN_PARTS = {
    **{"runner_up": _ENTRY, "held_out": _ENTRY},
    "native_settings": {"file": str, "text": str},
}
_SWEEP = {"command": str, "jobs": [{"folder": str, "point": dict}]}
_BENCH = {
    **{"status": str, "budget": int, "seeds": [int], "versions": {str: str}, "runs": [dict]},
    "suite": {"name": str, "version": int, "steps": int, "tasks": int},
    "entry": {
        **dict.fromkeys(("label", "agent", "declared_help"), str),
        **{"options": dict, "helped_by": [str], "code": {str: str}, "changed_by_running": [str]},
    },
    "tasks": [
        {
            **{"name": str, "reference_kind": str},
            **dict.fromkeys(("reference_cost", "baseline_cost"), (int, float)),
        }
    ],
}
_BENCH_RUN = {
    **{"task": str, "seed": int, "status": str, "gap": _NUMBER},
    **{"steps": int, "seconds": (int, float)},
}
# A run that is kept for its gap alone may lack these.
_BENCH_DETAILS = {
    **{"cost": _NUMBER, "half_width": _NUMBER, "exact": bool, "scoring_seconds": (int, float)},
    **{"attempts": int, "error": str, "helped_by": [str], "notes": [str]},
}


@cache
def versions() -> dict[str, str]:
    found = {"qgym": qgym.__version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue
    return found


def merge_versions(document: Document, stored: Document, is_complete: bool) -> None:
    """Record in a resumed document every set of versions that contributed to its results."""
    earlier = stored.get("earlier_versions", [])
    if is_complete:
        document["versions"] = stored["versions"]
    elif stored["versions"] != document["versions"]:
        earlier = [*earlier, stored["versions"]]
    if earlier:
        document["earlier_versions"] = earlier


def fingerprint(path: Path, *others: Path) -> str:
    """The SHA-256 of a file, of several, or of the files in a folder."""
    if others or path.is_dir():
        files = [path, *others] if others else [p for p in sorted(path.iterdir()) if p.is_file()]
        return hashlib.sha256("".join(map(fingerprint, files)).encode()).hexdigest()
    status = path.stat()
    return _digest(path, status.st_size, status.st_mtime_ns)


@cache
def _digest(path: Path, size: int, changed: int) -> str:
    # Every job of a sweep asks, and a trace may be gigabytes.
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_occupied(folder: Path) -> bool:
    """Hidden files do not count: a killed write leaves one."""
    return folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir())


def slug(text: str) -> str:
    """Text as a short file name that is safe everywhere."""
    return re.sub(r"[^A-Za-z0-9=,.+-]+", "_", text).strip("._")[:80] or "_"


def new_document(command: str, **content: Any) -> Document:
    return {"format_version": FORMAT_VERSION, "command": command, "status": "running", **content}


def as_json(document: Document) -> str:
    return json.dumps(finite_or_none(document), indent=2, allow_nan=False, default=str) + "\n"


def as_result(row: dict[str, Any]) -> Result:
    """A stored row as it was before it was stored, less its controller."""
    values = {key: row[key] for key in _ROW} | {key: row.get(key) for key in _OPTIONAL}
    return Result(**{**values, "cost": _cost(row)})


def _cost(row: dict[str, Any]) -> float:
    """JSON has null for an infinite cost, and for the unknown one of a row that failed."""
    if row["cost"] is not None:
        return row["cost"]
    return math.nan if row.get("error") else math.inf


def _check(value: Any, shape: Any, where: str) -> None:
    kind: Any = type(shape) if isinstance(shape, dict | list) else shape
    if not isinstance(value, kind):
        raise ValueError(f"{where} is missing or of the wrong type")
    if isinstance(shape, list):
        for index, item in enumerate(value):
            _check(item, shape[0], f"{where}[{index}]")
    elif isinstance(shape, dict):
        for key in value if str in shape else shape:
            _check(
                value.get(key, ...),
                shape[key if key in shape else str],
                f"{where}.{key}".lstrip("."),
            )


def check_bench_run(run: dict[str, Any], where: str) -> None:
    _check(run, _BENCH_RUN | {key: x for key, x in _BENCH_DETAILS.items() if key in run}, where)
    gap = run["gap"]
    if (run["status"] == "scored") != (gap is not None) or not math.isfinite(gap or 0):
        raise ValueError(f"{where}.gap does not fit its status".lstrip("."))


def check_benchmark(document: Document) -> None:
    _check(document, _BENCH, "")
    for index, run in enumerate(document["runs"]):
        check_bench_run(run, f"runs[{index}]")
    pairs = [(run["task"], run["seed"]) for run in document["runs"]]
    if len(set(pairs)) < len(pairs) or len(set(document["seeds"])) < len(document["seeds"]):
        raise ValueError("a seed stands twice")
    if not all(task["reference_cost"] for task in document["tasks"]):
        raise ValueError("a reference cost is zero")


def read_json(path: Path) -> Document:
    """A JSON file of ours, in a version of the format that this release can read."""
    try:
        document = json.loads(path.read_bytes(), parse_constant=lambda _: None)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is corrupt: {error}") from None
    check_version(document.get("format_version") if isinstance(document, dict) else None, path)
    return document


def read_document(folder: Path) -> Document:
    """The checked results.json of a run, a sweep or a benchmark."""
    path = folder / RESULTS
    if not path.is_file():
        raise ValueError(f"'{folder}' is not a run folder: it has no {RESULTS}")
    document = read_json(path)
    try:
        if document.get("command") == "bench":
            check_benchmark(document)
            return document
        _check(document, _SWEEP if "jobs" in document else _RUN, "")
        if "trace" in document:
            _check(document["trace"], {"lines": [str], "warnings": [str]}, "trace")
        if "planning" in document:
            parts = {
                k: x for k, x in _PLAN_PARTS.items() if document["planning"].get(k, 0) is not None
            }
            # Plans of release 1.0.0 have no windows.
            parts |= {"windows": _WINDOWS} if document["planning"].get("windows") else {}
            _check(document, {"plan": dict, "planning": _PLANNING | parts}, "")
        _check(document.get("trials", {}), {str: {"length": (int, float)}}, "trials")
        for index, row in enumerate(document.get("results", []) if "jobs" not in document else []):
            shape = {key: part for key, part in _OPTIONAL.items() if row.get(key) is not None}
            _check(row, shape, f"results[{index}]")
            shape = {key: part for key, part in _LIMITS.items() if key in row["details"]}
            _check(row["details"], shape, f"results[{index}].details")
        inner = [job["folder"] for job in document.get("jobs", [])]
        for name in inner + list(document.get("agents", {}).values()):
            if not (folder / name).resolve().is_relative_to(folder.resolve()):
                raise ValueError(f"'{name}' lies outside the run folder")
    except (ValueError, AttributeError, TypeError) as error:
        raise ValueError(f"{path} is corrupt: {error}") from None
    return document


def job_folders(folder: Path) -> list[tuple[Path, dict[str, Any]]]:
    """The folder and the swept values of each job of a sweep; nothing for any other folder."""
    jobs = read_document(folder).get("jobs", []) if (folder / RESULTS).is_file() else []
    return [(folder / job["folder"], job["point"]) for job in jobs]


def folder_of(path: str | os.PathLike[str]) -> Path:
    """A run may be named by its folder or by one of its results files."""
    found = Path(path).expanduser()
    return found.parent if found.name in (RESULTS, TABLE) else found


def read_runs(path: str | os.PathLike[str]) -> list[tuple[Path, Document]]:
    """A run, or each job of a sweep that has begun. The jobs' own files are what counts."""
    folder = folder_of(path)
    document = read_document(folder)
    if document["command"] == "bench":
        raise ValueError(f"'{folder}' holds a benchmark, which cannot stand beside other runs")
    if "jobs" not in document:
        return [(folder, document)]
    begun = [job for job, _ in job_folders(folder) if (job / RESULTS).is_file()]
    return [(job, found) for job in begun if "jobs" not in (found := read_document(job))]


def records(documents: list[Document]) -> list[dict[str, Any]]:
    """One flat record for each row of each run."""
    found = []
    for document in documents:
        config = document["config"]
        run = {"env": config["env"]["name"], "seed": config.get("seed")}
        for key, value in document["point"].items():
            # The column `policy` is the row's name.
            column = "swept_policy" if key == "policy" else key
            run[column] = as_text(value) if isinstance(value, dict | list) else value
        if planning := document.get("planning"):
            run |= _plan_columns(document["plan"], planning)
        for row in document["results"]:
            record = {**run, **{key: row[key] for key in _COLUMNS}}
            record["cost"] = _cost(row)
            record["options"] = as_text(row["options"]) if row["options"] else None
            record["needs"] = row.get("needs")
            record["converged"] = row.get("converged", True)
            record["notes"] = "; ".join(row["notes"]) or None
            if row.get("error"):
                record |= {"stable": None, "error": row["error"]}
            for name, price in row["details"].get("prices", {}).items():
                record[f"price_{name}"] = price
            for key in ("binding", "broken"):
                if key in row["details"]:
                    record[key] = " ".join(row["details"][key]) or None
            for name, value in row["metrics"].items():
                column = f"metric_{name}" if name in record else name
                record[column] = value
                if name in row["metric_half_widths"]:
                    record[f"{column}_half_width"] = row["metric_half_widths"][name]
            found.append(record)
        for finding in document["findings"]:
            options = as_text(finding["options"]) if finding["options"] else None
            found.append({**run, **finding, "options": options})
    return found


def bench_records(document: Document) -> list[dict[str, Any]]:
    """One flat record for each run of a benchmark. A run that counts as the worst has no cost."""
    suite = "{name}-v{version}".format(**document["suite"])
    shared = {"entry": document["entry"]["label"], "suite": suite, "budget": document["budget"]}
    return [
        {
            **shared,
            **{key: run.get(key) for key in (*_BENCH_RUN, *_BENCH_DETAILS)},
            **{key: "; ".join(run.get(key, ())) or None for key in ("helped_by", "notes")},
            "gap": math.inf if run["gap"] is None else run["gap"],
        }
        for run in document["runs"]
    ]


def _plan_columns(setting: dict[str, Any], planning: dict[str, Any]) -> dict[str, Any]:
    entry = planning["held_out"] or planning["chosen"]
    return {
        **{key: as_text(x) if isinstance(x, dict | list) else x for key, x in setting.items()},
        "met": planning["met"] and entry["verdict"] == "meets",
        **({"held_out": entry["verdict"]} if planning["held_out"] else {}),
        "plan_cost": entry["cost"],
    }


def _inert(cell: Any) -> Any:
    """A spreadsheet would take text that starts with one of these signs for a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{cell}" if risky else cell


def as_csv(documents: list[Document]) -> str:
    return rows_as_csv(records(documents))


def rows_as_csv(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    csv.writer(text).writerows(map(_inert, line) for line in lines)
    return text.getvalue()


def write_run(folder: Path, document: Document, jobs: list[Document] | None = None) -> None:
    """results.json goes last, so that a run which says it is complete has all its files."""
    write_atomically(folder / TABLE, as_csv([document] if jobs is None else jobs))
    write_atomically(folder / RESULTS, as_json(document))


def load_results(path: str | os.PathLike[str]) -> "pandas.DataFrame":
    """The rows of a run or a sweep, finished or not, with a column for each swept key and metric.

    An unstable policy's cost is infinite. A failed row's is NaN, and the column `error` has the
    cause. Nothing in the folder is run or imported.

    Args:
        path: The folder that a command wrote with `out=`.

    Returns:
        A row for each policy of each job, or for each run of a benchmark.

    Raises:
        ValueError: The folder holds no run that can be read.

    Examples:
        >>> import subprocess, sys
        >>> line = "compare env=routing env.load=0.3 policies=[jsq] plot=false out=runs/light"
        >>> _ = subprocess.run([sys.executable, "-m", "qgym", *line.split()], capture_output=True)
        >>> qgym.load_results("runs/light")[["policy", "cost"]].round(3)
          policy   cost
        0    jsq  0.649
    """
    import pandas

    if (stored := read_document(folder_of(path)))["command"] == "bench":
        return pandas.DataFrame(bench_records(stored))
    return pandas.DataFrame(records([document for _, document in read_runs(path)]))

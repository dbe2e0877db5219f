"""What each command does. Results go to standard output, and all else to standard error."""

import json
import shutil
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qgym.api.planning.display import miss_of
from qgym.base.errors import is_interrupt
from qgym.base.files import write_atomically
from qgym.base.locks import lock_directory
from qgym.base.progress import say, showing_progress
from qgym.base.settings import plain, unknown
from qgym.base.table import printable
from qgym.config.files import as_yaml, is_yaml, read_yaml
from qgym.config.invocation import Invocation
from qgym.config.library import ConfigLibrary
from qgym.config.overrides import apply_overrides, parse_override
from qgym.presentation import tables
from qgym.presentation.readings import reading_lines
from qgym.storage import run_folder

_FORMATS = ("table", "json")
_MOST_NATIVE_LINES, _SOME_LINES = 60, 12


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


def _show(form: str, document: Any, shown: Sequence[tables.Table]) -> None:
    if form == "json":
        sys.stdout.write(run_folder.as_json(document))
    else:
        for table in shown:
            table.show()
    sys.stdout.flush()


def _say_what_was_read(form: str, documents: list[run_folder.Document]) -> None:
    """Before the work begins. Beside JSON, which holds them too, the lines go to standard error."""
    if lines := reading_lines(documents):
        out = sys.stderr if form == "json" else sys.stdout
        text, encoding = "\n".join(lines), out.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), end="\n\n", file=out, flush=True)


@contextmanager
def _working() -> Iterator[None]:
    """Bars and one-line warnings. What a user's code prints stays out of the JSON."""
    with showing_progress(), redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: say(f"Warning: {message}")
        yield


def _settings(words: Sequence[str], **defaults: Any) -> dict[str, Any]:
    """The keys of a command that has no config file."""
    overrides = list(map(parse_override, words))
    for override in overrides:
        if (key := override.key.partition(".")[0]) not in defaults:
            raise unknown("key", key, defaults)
        if override.is_sweep or not override.values:
            raise ValueError(f"{override.key} takes one value; quote text that holds commas")
    apply_overrides(defaults, overrides)
    if defaults.get("format", "table") not in _FORMATS:
        raise unknown("format", defaults["format"], _FORMATS)
    return defaults


def list_names(words: Sequence[str], folders: Sequence[str]) -> int:
    from qgym.cli import catalog

    forms = [word for word in words if word.startswith("format=")]
    form = _settings(forms, format="table")["format"]
    chosen = [word if "=" in word else f"env={word}" for word in words if word not in forms]
    if chosen:
        from qgym.config.command_line import read_invocation

        job = read_invocation("analyze", chosen, config_directories=folders).jobs[0]
        _show(form, *catalog.details(job.config["env"]))
    else:
        _show(form, *catalog.overview(ConfigLibrary(folders)))
    return 0


def _fresh_folder(invocation: Invocation) -> Path | None:
    """Claim a new folder under runs/, which a run started in the same second cannot also get."""
    config = invocation.jobs[0].config
    env = (config.get("env") or config["agent"])["name"].rpartition(":")[2]
    stem = f"runs/{time.strftime('%Y%m%d-%H%M%S')}-{invocation.command}-{env}"
    for attempt in count(1):
        folder = Path(stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            if isinstance(error, FileExistsError) and folder.exists():
                continue
            advice = "out=<a writable folder> keeps the results and the plot"
            _tell(f"Cannot make {folder} ({error.strerror}), so nothing is kept; {advice}.")
            return None
        break
    return folder


def run(
    command: str,
    words: Sequence[str],
    *,
    multirun: bool,
    config_dir: Sequence[str],
    config_name: str | None,
    show_config: bool,
    trust: bool,
    cfg: str | None,
    package: str | None,
    resolve: bool,
) -> int:
    # This imports Hydra, which `qgym list` does not need.
    from qgym.config.command_line import CommandLine

    line = CommandLine(command, words, multirun, config_dir, config_name, trust)
    if cfg is not None:
        configs = line.list_composed_configs(cfg, package, resolve)
        print("---\n".join(map(as_yaml, configs)), end="")
        return 0
    if package is not None or resolve:
        raise ValueError("--package and --resolve go with --cfg job")
    invocation = line.build_invocation()
    for notice in invocation.warnings:
        _tell(f"Warning: {printable(notice)}")
    if show_config:
        print("---\n".join(as_yaml(job.config) for job in invocation.jobs), end="")
        return 0
    if invocation.launcher != "basic" and not invocation.sweep and command != "bench":
        _tell(f"A single run stays on this machine; add -m to hand it to {invocation.launcher}.")
    out = invocation.output.out
    folder = _fresh_folder(invocation) if out == "auto" else Path(out).expanduser() if out else None
    # Jobs that differ in `out` share only a parent directory, which other commands may use too.
    with lock_directory(None if invocation.has_separate_outputs else folder) as is_new:
        return _run_in_directory(invocation, folder, is_new or out == "auto")


def _run_in_directory(invocation: Invocation, folder: Path | None, is_new: bool) -> int:
    try:
        if invocation.command == "bench":
            from qgym.cli import bench

            return bench.run(invocation, folder, _working)
        return (_sweep if invocation.sweep else _single)(invocation, folder)
    except BaseException as error:
        if folder is not None and is_new and _holds_nothing(folder):
            # So that the corrected command can have the folder.
            shutil.rmtree(folder, ignore_errors=True)
        if not is_interrupt(error):
            raise
        words = "nothing was kept"
        if folder is not None and folder.exists():
            words = f"what was finished is kept, and out={folder} goes on from there"
        raise KeyboardInterrupt(f"interrupted; {words}") from None


def _holds_nothing(folder: Path) -> bool:
    files = {path.name for path in folder.rglob("*") if path.is_file()}
    if not files <= {run_folder.CONFIG, run_folder.RESULTS, run_folder.TABLE}:
        return False
    if run_folder.RESULTS in files and run_folder.read_document(folder)["command"] == "bench":
        return True
    documents = [d for _, d in run_folder.read_runs(folder)] if run_folder.RESULTS in files else []
    scores = (trial.get("values") for d in documents for trial in d.get("trials", {}).values())
    return not (run_folder.records(documents) or any(scores))


def _single(invocation: Invocation, folder: Path | None) -> int:
    from qgym.runs.jobs import TARGET_MISSED
    from qgym.runs.tasks import make_task

    with _working():
        task = make_task(invocation.command, invocation.jobs[0], invocation.output)
    if folder is not None:
        task.keep_in(folder)
    document = task.document
    # A plan's load is known only at the end.
    if invocation.command != "plan":
        _say_what_was_read(invocation.output.format, [document])
    if task.begun:
        done = "already holds this run, which is shown" if task.complete else "is being resumed"
        _tell(f"{folder} {done}.")
    try:
        with _working():
            task.run()
    except BaseException:
        if document["results"]:
            _show(invocation.output.format, document, tables.tables_of(document))
        raise
    if invocation.command == "plan":
        _say_what_was_read(invocation.output.format, [document])
    _show(invocation.output.format, document, tables.tables_of(document))
    if invocation.command == "plan":
        _close_plan(invocation.output.format, document["planning"], folder)
    _conclude(invocation, folder, [document])
    if task.begun and invocation.output.maps and folder and not (folder / run_folder.MAP).exists():
        _tell("Stored rows hold no policies to map; run again with a new out=.")
    failed = [row for row in document["results"] if row.get("error")]
    for row in failed:
        _tell(f"qgym: row {row['policy']} failed: {' '.join(row['error'].split())}")
    return 1 if failed else TARGET_MISSED if task.is_target_missed else 0


def _close_plan(form: str, planning: dict[str, Any], folder: Path | None) -> None:
    """Print the controller's own settings, and repeat what must not be missed."""
    if form == "table" and (native := planning["native_settings"]):
        lines = list(map(printable, native["text"].splitlines()))
        if folder is not None and len(lines) > _MOST_NATIVE_LINES:
            lines[_SOME_LINES:] = [f"... and {len(lines) - _SOME_LINES:,} more lines"]
        name = printable(native["file"])
        print(f"{name if folder is None else folder / name}:", *lines, sep="\n", end="\n\n")
        sys.stdout.flush()
    for warning in planning["warnings"] if form == "json" else ():
        _tell(f"Warning: {printable(warning)}.")
    if miss := miss_of(planning):
        _tell(f"Warning: {printable(miss)}")


def _conclude(
    invocation: Invocation, folder: Path | None, documents: list[run_folder.Document]
) -> None:
    """Draw the plot, after the table has been shown, and say where things are."""
    if folder is None:
        return
    words = f"Results are in {folder}"
    worthwhile = invocation.sweep or invocation.command in ("compare", "train", "plan")
    # Optuna's trials seldom share a value, so only a single key gives a curve.
    worthwhile &= invocation.tuning is None or len(invocation.tuning.space) == 1
    if invocation.output.plot and worthwhile and any(document["results"] for document in documents):
        from qgym.presentation import plots

        if figure := plots.headline(
            [(folder, document) for document in documents], invocation.sweep
        ):
            plots.save_figure(figure, folder / run_folder.PLOT)
            words += f", and the plot is {folder / run_folder.PLOT}"
    if invocation.output.plot and not invocation.sweep and "trace" in documents[0]:
        from qgym.presentation import plots, timelines

        if figure := timelines.over_time(documents[0]):
            plots.save_figure(figure, folder / timelines.FILE)
            words += f"; {folder / timelines.FILE} shows them over time"
    _tell(words)


def _sweep(invocation: Invocation, folder: Path | None) -> int:
    from qgym.runs.optuna_sweep import OptunaSweep
    from qgym.runs.sweeps import Sweep

    with nullcontext(folder) if folder else TemporaryDirectory() as place:
        with _working():
            sweep = (OptunaSweep if invocation.tuning else Sweep)(invocation, Path(place))
        if invocation.command != "plan":
            _say_what_was_read(invocation.output.format, sweep.documents)
        try:
            with _working():
                sweep.run()
        finally:
            if invocation.command == "plan":
                _say_what_was_read(invocation.output.format, sweep.documents)
            if run_folder.records(sweep.documents):
                _show(invocation.output.format, sweep.summary, tables.sweep_tables(sweep.documents))
    _conclude(invocation, folder if sweep.has_summary else None, sweep.documents)
    failed = [job for job in sweep.summary["jobs"] if job["status"] != "complete"]
    for job in failed:
        _tell(f"qgym: job {job['folder']} failed: {' '.join(job.get('error', '').split())}")
    for line in sweep.verdict():
        _tell(printable(line))
    return sweep.exit_code


def report(words: Sequence[str]) -> int:
    from qgym.presentation.report import write_report

    keys = [word for word in words if "=" in word and not Path(word).exists()]
    keys = [word for word in keys if word.partition("=")[0].isidentifier()]
    folders = [Path(word) for word in words if word not in keys]
    titles = [word.partition("=")[2] for word in keys if word.startswith("title=")]
    settings = _settings(
        [w for w in keys if not w.startswith("title=")], out=None, title=None, format="table"
    )
    if not folders:
        raise ValueError("report needs a run folder, as in `qgym report runs/a`")
    out = None if settings["out"] is None else Path(str(settings["out"])).expanduser()
    with _working():
        if run_folder.read_document(run_folder.folder_of(folders[0]))["command"] == "bench":
            from qgym.cli import bench

            page = bench.report(folders, out)
        else:
            page = write_report(folders, out, titles[-1] if titles else None)
    print(json.dumps({"report": str(page)}) if settings["format"] == "json" else page)
    return 0


def fit(words: Sequence[str]) -> int:
    options = {"servers": 2, "load": 0.8, "sizes": None, "speed": None, "period": "auto"}
    settings = _settings(words, trace=None, **options, out=None, format="table")
    form, out = settings.pop("format"), settings.pop("out")
    if settings["trace"] is None:
        raise ValueError("fit needs trace.path=<file>")
    if out is not None and not is_yaml(out):
        raise ValueError(f"out must be a .yaml file, got '{out}'")
    with _working():
        from qgym.api.fit import fit as fit_trace
        from qgym.presentation import fits

        # The verdict is shown with the tables.
        warnings.filterwarnings("ignore", "Do not use this model")
        fitted = fit_trace(**settings)
    config = plain(fitted.config)
    if out is not None:
        path = Path(out).expanduser()
        if path.exists() and read_yaml(path) != config:
            raise ValueError(f"'{path}' holds another config; {run_folder.ADVICE}")
        lines = ["A model fitted to a trace by `qgym fit`.", *fits.conclusions(fitted)]
        write_atomically(path, "".join(f"# {line}\n" for line in lines) + as_yaml(config))
    _say_what_was_read(form, [{"trace": fitted.trace}])
    _show(form, plain(vars(fitted)), fits.tables_of(fitted))
    if form == "json" and not fitted.usable:
        _tell(fitted.verdict)
    if out is not None and fitted.usable:
        _tell(f"Try it with: qgym compare env={out}")
    return 0

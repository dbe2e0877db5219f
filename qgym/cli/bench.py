"""`qgym bench`, and `qgym report` on the folders of benchmarks."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from qgym.api.benchmark.standing import check_comparable
from qgym.base.settings import checked
from qgym.base.table import settings_text
from qgym.config.invocation import Invocation
from qgym.presentation.benchmark import Benchmark
from qgym.runs.bench import Study
from qgym.runs.sweeps import folder_names
from qgym.storage import run_folder

Working = Callable[[], AbstractContextManager[Any]]


def run(invocation: Invocation, folder: Path | None, working: Working) -> int:
    """Each job of a sweep is an entry, with a folder of its own."""
    output, jobs, places = invocation.output, invocation.jobs, invocation.job_directories
    given = folder_names(jobs, places, folder) if folder and any(places) else []
    several = len(jobs) > 1 or bool(given)
    launcher = {"name": invocation.launcher, **invocation.launcher_options}
    studies: dict[str, Study] = {}
    rivals: list[Benchmark] = []
    with working():
        for index, (config, point) in enumerate(jobs):
            config, name = dict(config), run_folder.slug(settings_text(point).replace(" ", ","))
            name = given[index] if given else name
            against = checked(config.pop("against") or None, tuple[str, ...] | None, "against")
            rivals = [Benchmark(path) for path in against or ()]
            studies[name + f"-{len(studies)}" * (name in studies)] = Study(**config)
        # Entries that cannot be compared are refused before any of them runs.
        check_comparable(*(x.document for x in studies.values()), *(x.as_dict() for x in rivals))
        for name, study in studies.items():
            study.run(folder / name if folder and several else folder, output.resume, launcher)
    first, *others = results = [Benchmark(study.document) for study in studies.values()]
    text = first.table(*others, *rivals, format="json" if output.format == "json" else "text")
    print(text.rstrip(), flush=True)
    if folder is not None:
        for name, result in zip(studies, results, strict=True) if several else ():
            result.write(folder / name, plot=False)
        # The folder above the entries' own may hold anything.
        if joint := not invocation.has_separate_outputs:
            first.write(folder, *others, *rivals, plot=output.plot)
        figure = f", and the figure is {folder / 'profile.pdf'}" * (output.plot and joint)
        print(f"Results are in {folder}{figure}", file=sys.stderr)
    broken = sum("error" in run for result in results for run in result.runs)
    if broken:
        print(f"qgym: runs that failed or passed the budget: {broken}", file=sys.stderr)
    return 1 if broken else 0


def report(folders: Sequence[Path], out: Path | None) -> Path:
    """The tables and the figure of stored entries, side by side. Returns their folder."""
    first, *others = map(Benchmark, folders)
    out = out or run_folder.folder_of(folders[0]) / "report"
    first.write(out, *others)
    return out

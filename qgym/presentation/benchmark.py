"""One entry's results on a suite, alone or beside other entries'."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from qgym.api.benchmark import statistics
from qgym.api.benchmark.standing import THRESHOLDS, Standing, check_comparable
from qgym.api.results import finite_or_none
from qgym.base.files import write_atomically
from qgym.base.settings import checked
from qgym.presentation import bench_tables
from qgym.storage import bench_folder, run_folder
from qgym.storage.version import check_version

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Format = Literal["text", "markdown", "latex", "csv", "json"]
_FIGURES = ("profile.pdf", "profile.png")


class Benchmark:
    """An entry's runs and their statistics, as `bench` returns them. It prints as tables.

    A gap is a share of the task's reference cost. It is infinite for a run that was unstable,
    failed or passed the budget. Only the seeds that have run on every task are counted.

    Args:
        source: The folder that `bench` wrote, or what `as_dict` gave.

    Attributes:
        label: The entry's name.
        help: "samples", "heuristic", "model" or "undeclared".
        helped_by: The help that qgym knows of, in words.
        seeds: The seeds that are counted.
        gaps: For each task, the gap of each of those seeds.
        iqm: The interquartile mean of all the gaps.
        steps: The most steps that a run used.
        seconds: The mean time of a run's training.
        runs: A mapping for each run, with its `task`, `seed`, `status`, `gap` and more.

    Raises:
        ValueError: The source holds no benchmark, or none of its seeds has run on every task.

    Examples:
        >>> one = {"tasks": ["routing_fast_slow"], "seeds": 2}
        >>> _ = qgym.bench(lambda env, seed, steps: "sed", **one, label="sed", out="runs/sed")
        >>> jsq = qgym.bench(lambda env, seed, steps: "jsq", **one, label="jsq")
        >>> qgym.Benchmark("runs/sed").probability_of_beating(jsq)
        (1.0, (1.0, 1.0))
    """

    def __init__(self, source: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        if isinstance(source, Mapping):
            document = copy.deepcopy(dict(source))
            check_version(document.get("format_version"), Path("the mapping"))
            run_folder.check_benchmark(document)
        else:
            folder = run_folder.folder_of(checked(source, str, "source"))
            document = bench_folder.read_benchmark(folder)
        self._standing = standing = Standing(document)
        self.label: str = standing.label
        self.help: str = standing.help
        self.helped_by: list[str] = standing.helped_by
        self.seeds: list[int] = standing.seeds
        self.gaps: dict[str, list[float]] = dict(
            zip(standing.tasks, standing.gaps.tolist(), strict=True)
        )
        self.iqm: float = standing.iqm
        self.steps: int = standing.steps
        self.seconds: float = standing.seconds
        self.runs: list[dict[str, Any]] = document["runs"]

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval of `iqm`, by a stratified bootstrap; None with one seed."""
        return self._standing.interval

    def profile(self, gaps: Iterable[float] = THRESHOLDS) -> dict[float, float]:
        """For each of these gaps, the share of the runs that are within it."""
        thresholds = checked(gaps, tuple[float, ...], "gaps")
        shares = statistics.profile(self._standing.gaps, np.array(thresholds))
        return dict(zip(thresholds, shares.tolist(), strict=True))

    def probability_of_beating(self, other: Benchmark) -> tuple[float, tuple[float, float] | None]:
        """The chance that a run beats one of `other` on a random task, and its 95% interval."""
        own, rival = self._beside([other])
        return own.beating(rival)

    def _beside(self, others: Iterable[Any]) -> list[Standing]:
        found = [x if isinstance(x, Benchmark) else Benchmark(x) for x in others]
        standings = [each._standing for each in (self, *found)]
        check_comparable(*(each.document for each in standings))
        return standings

    def as_dict(self, *others: Benchmark) -> dict[str, Any]:
        """What results.json holds, as strict JSON data: null stands for an infinite gap."""
        own, *rivals = self._beside(others)
        summaries = {"summary": own.summary(rivals), "against": [x.summary([]) for x in rivals]}
        return finite_or_none({**own.document, **summaries})

    def table(self, *others: Benchmark, format: Format = "text") -> str:
        """The tables of this entry and any others. As CSV they are a row for each run."""
        form, standings = checked(format, Format, "format"), self._beside(others)
        if form == "json":
            return run_folder.as_json(self.as_dict(*others))
        if form == "csv":
            rows = [row for each in standings for row in run_folder.bench_records(each.document)]
            return run_folder.rows_as_csv(rows)
        tables = bench_tables.tables_of(standings)
        if form == "latex":
            return bench_tables.as_latex(tables)
        if form == "markdown":
            return "\n".join(table.markdown() for table in tables)
        return "\n\n".join(table.text() for table in tables)

    def figure(self, *others: Benchmark) -> Figure:
        """The performance profiles of this entry and any others, with 95% bands."""
        from qgym.presentation.bench_plots import profiles

        return profiles(self._beside(others))

    def write(self, folder: str | os.PathLike[str], *others: Benchmark, plot: bool = True) -> None:
        """Write results.json, results.csv, tables.md, tables.tex, profile.pdf and profile.png."""
        path = Path(checked(folder, str, "folder")).expanduser()
        files: dict[str, Format] = {run_folder.TABLE: "csv", "tables.md": "markdown"}
        files |= {"tables.tex": "latex", run_folder.RESULTS: "json"}
        bench_folder.check_target(path, self._standing.document, [*files, *_FIGURES])
        for name, form in files.items():
            write_atomically(path / name, self.table(*others, format=form))
        if plot:
            from qgym.presentation.plots import save_figure

            figure = self.figure(*others)
            for name in _FIGURES:
                save_figure(figure, path / name)

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in bench_tables.tables_of([self._standing]))

"""What every study shares: its command line, and how it writes tables and figures."""

import argparse
import csv
import math
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from rich.console import Console
from rich.table import Table

import qgym

matplotlib.use("Agg")


def get_half_width(row: qgym.Result, name: str = "cost") -> float:
    """The half-width of the cost or of a metric. It is NaN if the run did not converge."""
    width = row.get_estimate(name)[1]
    return math.nan if width is None else width


class Study:
    """Reads `--quick` and `--out`. Files go to `<out>/<name>/`.

    `flags` adds arguments, each with the keywords of `add_argument`.
    """

    def __init__(self, script: str, about: str | None, **flags: dict[str, Any]) -> None:
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument("--quick", action="store_true", help="a few seconds, roughly")
        parser.add_argument("--out", type=Path, default=Path("runs/experiments"))
        for flag, keywords in flags.items():
            parser.add_argument(f"--{flag}", **keywords)
        self.arguments = arguments = parser.parse_args()
        self.quick: bool = arguments.quick
        self.folder: Path = arguments.out / Path(script).stem
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.quick:
            warnings.simplefilter("ignore", qgym.ShortRunWarning)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print a table and keep it as CSV."""
        rows = list(rows)
        shown = Table(*header, title=name, title_justify="left")
        for row in rows:
            shown.add_row(*(f"{x:.6g}" if isinstance(x, float) else str(x) for x in row))
        Console(markup=False, width=140).print(shown)
        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])

    def figure(self, name: str, figure: Any) -> None:
        from matplotlib import pyplot

        figure.savefig(self.folder / f"{name}.png", dpi=110, bbox_inches="tight")
        pyplot.close(figure)

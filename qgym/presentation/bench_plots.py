"""The figure of a benchmark, at the width of a page's text."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from qgym.api.benchmark import statistics
from qgym.api.benchmark.standing import Standing
from qgym.base.table import printable
from qgym.presentation.bench_tables import BASELINE, labels_of
from qgym.presentation.plots import COLOURS, styled

_LEAST, _MOST, _POINTS = 0.001, 10.0, 161
_DASHES = ("-", "--", "-.")


def profiles(standings: list[Standing]) -> Figure:
    return cast(Figure, styled(_profiles)(standings))


def _profiles(standings: list[Standing]) -> Figure:
    figure = Figure(figsize=(6.5, 3.1 + 0.1 * len(standings)), layout="constrained")
    axes, gaps = figure.add_subplot(), np.geomspace(_LEAST, _MOST, _POINTS)
    lines, labels = [], [printable(label)[:48] for label in labels_of(standings)]
    for place, each in enumerate(standings):
        colour, dashes = COLOURS[place % len(COLOURS)], _DASHES[place // len(COLOURS) % 3]
        shares = statistics.profile(each.gaps, gaps)
        lines += axes.step(gaps, shares, where="post", color=colour, linestyle=dashes)
        if (band := statistics.profile_band(each.gaps, gaps)) is not None:
            low, high = band
            axes.fill_between(gaps, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
    shares = statistics.profile(standings[0].baseline_gaps, gaps)
    lines += axes.step(gaps, shares, where="post", color="#222222", linestyle=":")
    axes.set(xscale="log", xlim=(_LEAST, _MOST), ylim=(-0.02, 1.02))
    axes.set(xlabel=f"gap on {standings[0].suite}", ylabel="runs within the gap")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:g}%"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.grid(True)
    figure.legend(lines, [*labels, BASELINE], loc="outside lower center", ncols=2)
    return figure

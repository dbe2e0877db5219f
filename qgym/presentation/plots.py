"""Figures of stored results. Each function returns None where a run has nothing for it."""

import csv
import io
import math
import re
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from qgym.api.planning.display import plan_figure
from qgym.api.ranking import (
    as_ranked,
    breaks_a_limit,
    by_cost,
    cost_text,
    figure_name,
    is_converged,
    objective_of,
)
from qgym.base.files import write_atomically
from qgym.base.table import as_text, printable, settings_text
from qgym.presentation.plans import priced
from qgym.presentation.tables import env_name, heading, plan_title, swept_keys
from qgym.storage import run_folder
from qgym.storage.run_folder import Document

P = ParamSpec("P")
_STYLE: Any = {
    # A dollar sign in a user's label is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#888888")
_OPTIMUM, _BASELINE, _AGENT = "#222222", COLOURS[0], COLOURS[1]
_MARKERS = "osD^vP<>X"
_TAILS = ("p50_sojourn", "p95_sojourn", "p99_sojourn")


def styled(draw: Callable[P, Figure | None]) -> Callable[P, Figure | None]:
    @wraps(draw)
    def drawing(*args: P.args, **kwargs: P.kwargs) -> Figure | None:
        with matplotlib.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return drawing


def figure_bytes(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=kind, dpi=130)
    return content.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, figure_bytes(figure, path.suffix[1:]))


def _short(text: str, most: int = 32) -> str:
    return printable(text if len(text) <= most else text[: most - 1] + "…")


def _name(row: dict[str, Any]) -> str:
    """A figure has no notes, so the name says whether the critic helped."""
    return row["policy"] + " + critic" * bool(row["details"].get("critic"))


def _canvas(title: str, height: float = 3.8) -> tuple[Figure, Any]:
    figure = Figure(figsize=(7.5, min(height, 40)), layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(_short(title, 75))
    return figure, axes


def _look(name: str, names: Sequence[str]) -> dict[str, Any]:
    if name == "optimal":
        return {"color": _OPTIMUM, "marker": "."}
    index = [other for other in names if other != "optimal"].index(name)
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def _legend(figure: Figure, handles: dict[str, Any]) -> None:
    # A leading space keeps a label that starts with an underscore from being hidden.
    labels = [f" {_short(name)}" for name in handles]
    figure.legend(list(handles.values()), labels, loc="outside right center")


def _scale(axis: Any, values: Sequence[float]) -> None:
    """Logarithmic for a wide range, and never so close that rounding error looks like a result."""
    from matplotlib.ticker import LogLocator, NullFormatter

    if values and min(values) > 0 and max(values) > 12 * min(values):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        narrow = max(values) < 1000 * min(values)
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    elif values and np.ptp(axis.get_view_interval()) < (least := 1e-3 * abs(values[0])):
        axis.axes.set(**{f"{axis.axis_name}lim": (values[0] - least, values[0] + least)})


@styled
def ranking(document: Document) -> Figure | None:
    """Each policy's cost with its interval, and the optimum as a line."""
    rows = list(map(as_ranked, by_cost(document["results"])))
    label = f"{figure_name(rows, document['cost_name'])} ({objective_of(rows).direction})"
    finite = [row for row in rows if row["cost"] is not None]
    if not finite:
        return None
    figure, axes = _canvas(heading(document), 1.2 + 0.36 * len(rows))
    for y, row in enumerate(rows):
        best = row["policy"] == "optimal"
        colour = _OPTIMUM if best else _AGENT if row["policy"] in document["agents"] else _BASELINE
        text = cost_text(row) + (f"  ({row['gap']:+.2%})" if row["gap"] and not best else "")
        text += "  (breaks a limit)" * breaks_a_limit(row)
        axes.text(1.02, y, text, transform=axes.get_yaxis_transform(), va="center", color=colour)
        if row["cost"] is not None:
            face = "white" if row["kind"] == "bound" else colour
            spread = row["half_width"] or None
            axes.errorbar(row["cost"], y, xerr=spread, fmt="o", c=colour, mfc=face, capsize=3)
            if best:
                axes.axvline(row["cost"], color=_OPTIMUM, linestyle=":", linewidth=1)
    axes.set_yticks(range(len(rows)), [_short(_name(row)) for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=label)
    axes.grid(axis="y")
    _scale(axes.xaxis, [row["cost"] for row in finite])
    return figure


@styled
def paired(document: Document) -> Figure | None:
    """The excess over the best policy, on common random numbers."""
    rows = [row for row in by_cost(document["results"]) if row["excess"] is not None]
    best = next((row for row in rows if row["excess"] == 0), None)
    rows = [row for row in rows if row is not best]
    if best is None or not rows:
        return None
    figure, axes = _canvas("Paired 95% intervals", 1.2 + 0.36 * len(rows))
    excess, spread = ([row[key] or 0 for row in rows] for key in ("excess", "excess_half_width"))
    axes.errorbar(excess, range(len(rows)), xerr=spread, fmt="o", ms=4, c=_BASELINE, capsize=3)
    axes.axvline(0, color=_OPTIMUM, linestyle=":", linewidth=1)
    axes.set_yticks(range(len(rows)), [_short(_name(row)) for row in rows])
    side = "below" if objective_of(rows).higher else "above"
    label = f"{figure_name(rows, document['cost_name'])} {side} that of {_short(_name(best))}"
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=label)
    axes.grid(axis="y")
    return figure


@styled
def tails(document: Document) -> Figure | None:
    rows = [row for row in by_cost(document["results"]) if row["metrics"].get(_TAILS[-1])]
    if not rows:
        return None
    figure, axes = _canvas("Tail percentiles", 1.2 + 0.36 * len(rows))
    handles, seen = {}, []
    for name, colour, marker in zip(_TAILS, COLOURS, _MARKERS, strict=False):
        values = [row["metrics"].get(name) or math.nan for row in rows]
        spread = [row["metric_half_widths"].get(name) or 0 for row in rows]
        handles[name[:3]] = axes.errorbar(
            values, range(len(rows)), xerr=spread, fmt=marker, c=colour
        )
        seen += [value for value in values if value > 0]
    axes.set_yticks(range(len(rows)), [_short(_name(row)) for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel="sojourn time")
    axes.grid(axis="y")
    _scale(axes.xaxis, seen)
    _legend(figure, handles)
    return figure


@styled
def utilisation(document: Document) -> Figure | None:
    """A row for each policy and a column for each server."""
    shares = {
        row["policy"]: {
            int(match[1]): value
            for name, value in row["metrics"].items()
            if (match := re.fullmatch(r"utilisation_([0-9]{1,6})", name)) and value is not None
        }
        for row in by_cost(document["results"])
    }
    shares = {name: found for name, found in shares.items() if found}
    servers = sorted({server for found in shares.values() for server in found})
    if len(servers) < 2:
        return None
    grid = np.array([[found.get(i, math.nan) for i in servers] for found in shares.values()])
    figure, axes = _canvas("Utilisation of each server", 1.2 + 0.36 * len(shares))
    image = axes.imshow(grid, vmin=0, vmax=1, cmap="Blues", aspect="auto", interpolation="nearest")
    if len(servers) <= 12:
        axes.set_xticks(range(len(servers)), map(str, servers))
        for (y, x), value in np.ndenumerate(grid):
            colour = "white" if value > 0.6 else "black"
            axes.text(x, y, f"{value:.3f}", ha="center", va="center", color=colour, size=9)
    axes.set_yticks(range(len(shares)), map(_short, shares))
    axes.set_xlabel("server")
    figure.colorbar(image)
    return figure


def _read_curve(path: Path) -> np.ndarray:
    try:
        with path.open(encoding="utf-8", newline="") as file:
            keys = ("steps", "cost", "half_width")
            cells = [[float(row[key] or "nan") for key in keys] for row in csv.DictReader(file)]
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise ValueError(f"{path} is corrupt: {error!r}") from None
    curve = np.array(cells).reshape(-1, 3)
    return np.where(np.isfinite(curve), curve, math.nan)


@styled
def learning(found: Sequence[tuple[Path, Document]]) -> Figure | None:
    """Each agent's cost as it trained, over the optimum and the best baseline of the first run."""
    curves = {}
    for folder, document in found:
        names = {row["policy"]: _name(row) for row in document["results"]}
        for label, place in document["agents"].items():
            if (path := folder / place / run_folder.CURVE).is_file():
                point = settings_text(document["point"]) if len(found) > 1 else ""
                curves[f"{names.get(label, label)} {point}".strip()] = _read_curve(path)
    if not curves:
        return None
    document = found[0][1]
    figure, axes = _canvas("Learning curves")
    handles, seen = {}, []
    for name, curve in curves.items():
        steps, cost, spread = curve.T
        look = _look(name, list(curves))
        (handles[name],) = axes.plot(steps, cost, ms=3, **look)
        axes.fill_between(steps, cost - spread, cost + spread, color=look["color"], alpha=0.15)
        seen += cost[np.isfinite(cost)].tolist()
    if all(other["config"]["env"] == document["config"]["env"] for _, other in found):
        rows = [r for r in by_cost(document["results"]) if r["policy"] not in document["agents"]]
        for row, style in zip(
            [r for r in rows if r["cost"] is not None], (":", "--"), strict=False
        ):
            handles[row["policy"]] = axes.axhline(row["cost"], c=_OPTIMUM, ls=style, lw=1)
            seen.append(row["cost"])
    axes.set(xlabel="steps", ylabel=document["cost_name"])
    axes.grid()
    _scale(axes.yaxis, seen)
    _legend(figure, handles)
    return figure


@styled
def frontier(documents: Sequence[Document]) -> Figure | None:
    """Energy against delay, from the jobs of `qgym frontier`."""
    from qgym.api.frontier import Frontier, Point

    weight, *axes = (str(documents[0]["config"].get(k)) for k in ("weight", "delay", "energy"))
    curves: dict[str, list[Point]] = {}
    for document in documents:
        for row in document["results"]:
            delay, energy = (row["metrics"].get(name) for name in axes)
            if None not in (delay, energy):
                value = document["config"]["env"].get(weight)
                point = Point(value, delay, energy, run_folder.as_result(row))
                curves.setdefault(row["policy"], []).append(point)
    return Frontier(weight, axes[0], axes[1], curves).plot() if curves else None


@styled
def plan_curve(document: Document) -> Figure | None:
    if "planning" not in document:
        return None
    return plan_figure(document["planning"], plan_title(document))


def headline(found: Sequence[tuple[Path, Document]], sweep: bool) -> Figure | None:
    """The one figure that a run folder keeps."""
    documents = [document for _, document in found]
    command = documents[0]["command"]
    if command == "frontier":
        return frontier(documents)
    if sweep:
        return next((against(x, panel) for x, panel in sweep_panels(documents)), None)
    if command == "plan":
        return plan_curve(documents[0])
    return learning(found) if command == "train" else ranking(documents[0])


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def sweep_panels(documents: Sequence[Document]) -> list[tuple[str, list[Document]]]:
    """A sweep as (key on the x axis, jobs): the load if it varies, and a panel for other keys."""
    documents = [document for document in documents if document["results"]]
    keys = swept_keys(documents)
    axes = [key for key in keys if key not in ("env", "experiment")]
    if not axes:
        return []

    def merit(key: str) -> tuple[bool, ...]:
        numeric = all(_is_number(d["point"].get(key)) for d in documents)
        return key != "seed", key.endswith("load"), numeric

    x = max(axes, key=merit)
    panels: dict[str, list[Document]] = {}
    for document in documents:
        rest = [document["point"].get(key) for key in keys if key not in (x, "seed")]
        if x in document["point"]:
            panels.setdefault(repr((env_name(document), rest)), []).append(document)
    return [(x, panel) for panel in panels.values()]


def _pooled(rows: list[dict[str, Any]]) -> tuple[float, float]:
    """One row's cost and interval, or the mean of several seeds and the interval over them."""
    costs = [
        row["cost"] if row["cost"] is not None and is_converged(row) else math.nan for row in rows
    ]
    if len(rows) == 1:
        return costs[0], rows[0]["half_width"] or 0.0
    from scipy.special import stdtrit

    error = float(np.std(costs, ddof=1)) / math.sqrt(len(costs))
    return float(np.mean(costs)), float(stdtrit(len(costs) - 1, 0.975)) * error


@styled
def against(x: str, documents: Sequence[Document]) -> Figure | None:
    """Cost against a swept key. An unstable point is left out."""
    documents = list(map(priced, documents))
    values = [document["point"][x] for document in documents]
    numeric = all(map(_is_number, values))
    places = values if numeric else list(map(as_text, values))
    order = sorted(set(places)) if numeric else list(dict.fromkeys(places))
    lines: dict[str, dict[Any, dict[str, Any]]] = {}
    for place, document in zip(places, documents, strict=True):
        for row in map(as_ranked, document["results"]):
            # Jobs that sweep `policy` repeat the rows they share, and those are not more seeds.
            seeds = lines.setdefault(_name(row), {}).setdefault(place, {})
            seeds[repr(document["point"].get("seed"))] = row
    first = documents[0]
    rest = {k: first["point"].get(k) for k in swept_keys(list(documents)) if k not in (x, "seed")}
    figure, axes = _canvas(heading({**first, "point": rest}), 4.2)
    handles, seen = {}, []
    for name, line in lines.items():
        pooled = [_pooled([*line[p].values()]) if p in line else (math.nan, 0) for p in order]
        cost, spread = np.array(pooled).T
        if np.isnan(cost).all():
            continue
        handles[name] = axes.errorbar(
            order if numeric else range(len(order)),
            cost,
            yerr=spread if spread.any() else None,
            ls="-" if numeric and x != "seed" else "none",
            ms=5,
            lw=1.3,
            capsize=2,
            **_look(name, list(lines)),
        )
        seen += cost[np.isfinite(cost)].tolist()
    if not handles:
        return None
    if not numeric:
        axes.set_xticks(range(len(order)), [_short(place, 18) for place in order])
    elif len(order) <= 8 and all(isinstance(place, int) for place in order):
        axes.set_xticks(order)
    axes.set(
        xlabel=_short(x.removeprefix("env.")),
        ylabel=figure_name(first["results"], first["cost_name"]),
    )
    axes.grid()
    _scale(axes.yaxis, seen)
    _legend(figure, handles)
    return figure

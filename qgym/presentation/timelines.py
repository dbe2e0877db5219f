"""The figure of a replay over time."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from qgym.api.ranking import by_cost
from qgym.presentation.plots import _legend, _look, _scale, _short, styled
from qgym.presentation.tables import heading
from qgym.storage.run_folder import Document
from qgym.workload.traces.summary import span_text

FILE = "over_time.png"
_MOST_POLICIES = 5
_PANELS = {"mean_jobs": "jobs present", "p99_sojourn": "p99 sojourn (s)"}
_POOL_PANELS = {"replicas": "replicas", "p99_sojourn": _PANELS["p99_sojourn"]}
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


@styled
def over_time(document: Document) -> Figure | None:
    """The load, and below it the queue and the tail latency under the best policies.

    A pool that is resized shows its traffic, its replicas and the tail latency.
    """
    rows = [row for row in by_cost(document["results"]) if row.get("over_time")]
    if not rows:
        return None
    shown, first = rows[:_MOST_POLICIES], rows[0]["over_time"]
    figure = Figure(figsize=(9, 6), layout="constrained")
    top, *panels = figure.subplots(1 + len(_PANELS), sharex=True)
    some = f", best {len(shown)} of {len(rows)} policies" * (len(rows) > len(shown))
    top.set_title(_short(f"{heading(document)}, in steps of {span_text(first['step'])}{some}", 90))
    edges = _time_axis(panels[-1], first)
    pool, load = (
        all("replicas" in row["over_time"] for row in shown),
        np.array(first["load"], float),
    )
    if pool:
        top.stairs(first["jobs"] / np.diff(first["edges"]), edges, fill=True, color="#9a9a9a")
        panels[0].stairs(load, edges, fill=True, color="#d9d9d9")
    else:
        top.stairs(load, edges, fill=True, color="#9a9a9a")
        top.axhline(1.0, color="#222222", linestyle=":", linewidth=1)
    top.set(ylabel="requests a second" if pool else "load", xlim=edges[[0, -1]])
    names, handles = [row["policy"] for row in shown], {}
    for axes, (name, label) in zip(
        panels, (_POOL_PANELS if pool else _PANELS).items(), strict=True
    ):
        series = [np.array(row["over_time"][name], float) for row in shown]
        for place, (policy, values) in enumerate(zip(names, series, strict=True)):
            look = {"color": _look(policy, names)["color"], "zorder": 10 - place}
            handles[policy] = axes.stairs(values, edges, baseline=None, linewidth=1.1, **look)
        axes.set_ylabel(label)
        axes.grid()
        if name == "p99_sojourn":
            _scale(axes.yaxis, [x for values in series for x in values if x > 0])
    _legend(figure, handles)
    return figure


def _time_axis(axes: Any, found: dict[str, Any]) -> np.ndarray:
    """Label the axis, and return the steps' edges on it."""
    edges = np.array(found["edges"], float)
    if found["start"] is None or edges[-1] < _UNITS["minutes"]:
        unit = next((name for name, size in _UNITS.items() if edges[-1] >= 3 * size), "seconds")
        axes.set_xlabel(f"{unit} since the first job")
        return edges / _UNITS[unit]
    axes.xaxis.set_major_locator(locator := AutoDateLocator())
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    start = datetime(1970, 1, 1) + timedelta(seconds=found["start"])
    return date2num(start) + edges / _UNITS["days"]

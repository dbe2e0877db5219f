"""What the studies of the sleep systems share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from _common import Study
from matplotlib import pyplot

import qgym


def measures(env: str, policy: Any, **parameters: Any) -> dict[str, float]:
    return qgym.evaluate({"name": env, **parameters}, policy).metrics


def grid(study: Study, values: Sequence[float]) -> Sequence[float]:
    """All of `values`, or their ends for a quick run."""
    return [values[0], values[-1]] if study.quick else values


def panels(
    study: Study,
    name: str,
    across: str,
    values: Sequence[float],
    metrics: Sequence[str],
    curves: Mapping[str, Callable[[Any], Mapping[str, float]]],
) -> None:
    """A panel for each metric, with a line for each curve over `values`."""
    figure, axes = pyplot.subplots(1, len(metrics), figsize=(5 * len(metrics), 3.8), squeeze=False)
    values = grid(study, values)
    for label, curve in curves.items():
        found = [curve(value) for value in values]
        for panel, metric in zip(axes[0], metrics, strict=True):
            panel.plot(values, [row[metric] for row in found], ".-", label=label)
            panel.set(xlabel=across, ylabel=metric.replace("_", " "))
    axes[0, 0].legend(fontsize="small")
    figure.tight_layout()
    study.figure(name, figure)


def frontier(study: Study, env: Any, name: str = "frontier", **run: Any) -> None:
    """The frontier, and at each weight what the optimum (or a bound) saves over each baseline."""
    if study.quick:
        run["weights"] = [1.0]
    found = qgym.frontier(env, **run)
    study.figure(name, found.plot())
    rows: dict[float, list[Any]] = {}
    for points in found.curves.values():
        for point in points:
            rows.setdefault(point.weight, []).append(point.result)
    table = []
    for weight, results in rows.items():
        least = next(row for row in results if row.kind != "policy")
        baselines = [row for row in results if row.kind == "policy"]
        best = min(baselines, key=lambda row: row.cost)
        options = ", ".join(f"{key}={value:.4g}" for key, value in best.options.items())
        savings = [f"{1 - least.cost / row.cost:z.2%}" for row in baselines]
        table.append([weight, least.cost, *savings, f"{best.policy} {options}"])
    header = ["delay weight", least.policy, *(row.policy for row in baselines), "best baseline"]
    study.table(f"{name}_savings", header, table)

"""A plan's table and figure, from what results.json keeps as `planning`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgym.base.table import Table, number, printable, settings_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Planning = dict[str, Any]
# The table has this many settings on each side of the plan, and the figure labels this many.
_EACH_SIDE, _MOST_LABELS = 5, 14
_MEETS, _MISSES, _UNDECIDED, _INK = "#0072b2", "#d55e00", "#888888", "#222222"


def _loss(planning: Planning, entry: dict[str, Any]) -> float:
    return -entry["cost"] if planning["cheapest"]["highest"] else entry["cost"]


def _margin(target: dict[str, Any], entry: dict[str, Any]) -> float:
    value = entry["metrics"][target["metric"]]
    return value - target["limit"] if target["floor"] else target["limit"] - value


def _scored(planning: Planning) -> list[dict[str, Any]]:
    known = (e for e in planning["curve"] if None not in (e["cost"], *e["metrics"].values()))
    return sorted(known, key=lambda entry: _loss(planning, entry))


def _efficient(planning: Planning, target: dict[str, Any]) -> list[dict[str, Any]]:
    """The settings that do better on a target than every cheaper one."""
    kept: list[dict[str, Any]] = []
    for entry in sorted(_scored(planning), key=lambda e: (_loss(planning, e), -_margin(target, e))):
        if not kept or _margin(target, entry) > _margin(target, kept[-1]):
            kept.append(entry)
    return kept


def _shown(planning: Planning) -> list[dict[str, Any]]:
    """The plan, the runner-up, and a few settings of the curve on each side."""
    chosen, runner_up = planning["chosen"], planning["runner_up"]
    curve = _scored(planning)
    if len(chosen["setting"]) > 1:
        efficient = [e for target in planning["targets"] for e in _efficient(planning, target)]
        # With them, the cheapest way to meet the targets at each value of the first key.
        meeting = (entry for entry in reversed(curve) if entry["verdict"] == "meets")
        best = {repr(next(iter(entry["setting"].values()))): entry for entry in meeting}
        kept = [*efficient, *best.values(), chosen, runner_up]
        curve = [entry for entry in curve if entry in kept]
    if chosen not in curve:
        return [chosen]
    # The plan leads the settings that cost the same.
    curve.sort(key=lambda entry: (_loss(planning, entry), entry not in (chosen, runner_up)))
    place = curve.index(chosen)
    cheaper, dearer = curve[:place][::-1], curve[place + 1 :]
    # The two nearest, and then an even sample of the rest.
    sides = [side[:2] + side[2 :: len(side) // (_EACH_SIDE - 1) or 1] for side in (cheaper, dearer)]
    cheaper, dearer = (side[:_EACH_SIDE] for side in sides)
    if runner_up is not None and runner_up not in cheaper + dearer:
        cheaper.insert(0, runner_up)
    return [*cheaper[::-1], chosen, *dearer]


def is_met(planning: Planning) -> bool:
    """Whether the plan meets every target. Release 1.0.0 left the held-out part out of `met`."""
    held_out = planning["held_out"]
    return bool(planning["met"]) and (held_out is None or held_out["verdict"] == "meets")


def miss_of(planning: Planning) -> str | None:
    """The message, if a target is not met."""
    return None if is_met(planning) else planning["message"]


def _get_role(planning: Planning) -> str:
    if planning["chosen"]["verdict"] != "meets":
        return "nearest"
    return "plan" if is_met(planning) else "rejected"


def figures_text(entry: dict[str, Any]) -> list[str]:
    """The figure of each target's metric."""
    return [number(x, entry["metric_half_widths"].get(m)) for m, x in entry["metrics"].items()]


def describe_worst_windows(planning: dict[str, Any]) -> list[str]:
    """A sentence for each target and part."""
    windows, lines = planning.get("windows") or {}, []
    for worst in windows.get("worst", ()):
        part = {"first": " in the first part", "held_out": " in the held-out part"}
        figure = number(worst["value"], worst["half_width"]) or "unknown"
        side = "lowest" if worst["floor"] else "highest"
        lines.append(
            f"Worst window of {windows['length']:g} s{part.get(worst['part'], '')}: the "
            f"{side} {worst['metric']} is {figure}, {worst['label']} ({worst['jobs']:,} jobs)."
        )
    return lines


def plan_table(planning: Planning, title: str) -> Table:
    """The curve of cost against the targets, cheapest first."""
    chosen, name = planning["chosen"], planning["cheapest"]["name"]
    keys, held_out = list(chosen["setting"]), planning["held_out"]
    own = name not in (*keys, *chosen["metrics"])
    roles = [
        (planning["runner_up"], "runner-up"),
        (chosen, _get_role(planning)),
    ]

    def cells(entry: dict[str, Any], role: str) -> list[str]:
        values = [settings_text({"": x}).lstrip("=") or "null" for x in entry["setting"].values()]
        cost = number(entry["cost"], entry["half_width"]) if own else ""
        return [*values, cost, *figures_text(entry), entry["verdict"], role]

    rows = [
        cells(entry, next((role for marked, role in roles if entry == marked), ""))
        for entry in _shown(planning)
    ]
    rows += [cells(held_out, "held out")] if held_out else []
    header = [*keys, name if len(name) < 30 else "cost", *chosen["metrics"], "target", "role"]
    tried = len(planning["curve"])
    more = [f"The JSON has all {tried} settings tried."] * (tried > len(rows) - bool(held_out))
    warnings = [f"Warning: {warning}." for warning in planning["warnings"]]
    notes = [planning["message"], *describe_worst_windows(planning), *warnings]
    notes += [*planning["notes"], *more]
    return Table(f"Plan: {title}", header, rows, ("target", "role"), notes)


def plan_figure(planning: Planning, title: str) -> Figure:
    """Cost against each target's metric, for every setting that has both."""
    from matplotlib.figure import Figure

    targets = planning["targets"]
    figure = Figure(figsize=(4 + 3.5 * len(targets), 4.6), layout="constrained")
    panels = figure.subplots(1, len(targets), sharey=True, squeeze=False)[0]
    for axes, target in zip(panels, targets, strict=True):
        _panel(axes, planning, target)
    side = "higher" if planning["cheapest"]["highest"] else "lower"
    name = planning["cheapest"]["name"]
    panels[0].set_ylabel(f"{name if len(name) < 40 else 'cost'} ({side} is better)")
    outcome = settings_text(planning["chosen"]["setting"]) if is_met(planning) else "target not met"
    panels[0].set_title(printable(f"{title}: {outcome}")[:80], loc="left")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    return figure


def _panel(axes: Any, planning: Planning, target: dict[str, Any]) -> None:
    metric, limit, chosen = target["metric"], target["limit"], planning["chosen"]
    entries = _in_view(planning, target)

    def draw(some: list[Any], label: str, **look: Any) -> None:
        some = [e for e in some if e and None not in (e["cost"], e["metrics"][metric])]
        if some:
            x, y = [e["metrics"][metric] for e in some], [e["cost"] for e in some]
            across = [e["metric_half_widths"].get(metric) or 0 for e in some]
            up = [e["half_width"] or 0 for e in some]
            xerr, yerr = (widths if any(widths) else None for widths in (across, up))
            axes.errorbar(x, y, yerr, xerr, label=label, elinewidth=0.8, **look)

    line = [entry for entry in _efficient(planning, target) if entry in entries]
    axes.plot([e["metrics"][metric] for e in line], [e["cost"] for e in line], c="#bbbbbb", lw=1)
    axes.axvline(limit, color=_INK, linestyle=":", linewidth=1, label="target")
    for verdict, colour in (("meets", _MEETS), ("undecided", _UNDECIDED), ("fails", _MISSES)):
        draw([e for e in entries if e["verdict"] == verdict], verdict, fmt="o", ms=4, c=colour)
    ring = {"ms": 11, "mfc": "none", "c": _INK}
    draw([chosen], _get_role(planning), fmt="o", **ring)
    if (runner_up := planning["runner_up"]) in entries:
        draw([runner_up], "runner-up", fmt="s", **ring)
    elif runner_up:
        figure = number(runner_up["metrics"][metric]) or runner_up["verdict"]
        words = f"runner-up, off the scale: {settings_text(runner_up['setting'])} ({figure})"
        corner = {"ha": "right", "va": "top", "transform": axes.transAxes, "parse_math": False}
        axes.text(0.99, 0.99, printable(words)[:80], color=_MISSES, size=9, **corner)
    draw([planning["held_out"]], "held out", fmt="D", ms=6, c="#009e73")
    key = next(iter(chosen["setting"]))
    if len(chosen["setting"]) == 1 and key != planning["cheapest"]["name"]:
        _label(axes, entries, target, key)
    values = [limit, *(entry["metrics"][metric] for entry in entries)]
    for axis, numbers in ((axes.xaxis, values), (axes.yaxis, [e["cost"] for e in entries])):
        if numbers and min(numbers) > 0 and max(numbers) > 20 * min(numbers):
            axes.set(**{f"{axis.axis_name}scale": "log"})
            axis.set_major_formatter("{x:g}")
        elif numbers and all(float(x).is_integer() for x in numbers):
            axis.get_major_locator().set_params(integer=True)
    axes.set_xlabel(f"{metric} ({'at least' if target['floor'] else 'at most'} {limit:g})")
    axes.grid(alpha=0.5)


def _in_view(planning: Planning, target: dict[str, Any]) -> list[dict[str, Any]]:
    """Without the far points that the search passed on its way, which would crowd the rest."""
    entries, chosen, metric = _scored(planning), planning["chosen"], target["metric"]
    meets = chosen["verdict"] == "meets"
    if chosen not in entries or not meets or min(chosen["cost"], target["limit"]) <= 0:
        return entries

    def is_near(entry: dict[str, Any]) -> bool:
        ratio = entry["metrics"][metric] / target["limit"]
        within = ratio <= 30 and (target["floor"] or ratio >= 0.01)
        return within and 1 / 3 <= entry["cost"] / chosen["cost"] <= 3

    near = [e for e in entries if is_near(e) or e == chosen]
    return near if len(near) > 3 else entries


def _label(axes: Any, entries: list[dict[str, Any]], target: dict[str, Any], key: str) -> None:
    """Write the key's value beside points that are far enough apart in cost."""
    costs = [entry["cost"] for entry in entries]
    # The curve falls towards the right for a ceiling, and rises for a floor.
    metric, offset, last = target["metric"], (7, -11 if target["floor"] else 4), None
    for entry in entries:
        if last is None or abs(entry["cost"] - last) > (max(costs) - min(costs)) / _MOST_LABELS:
            text = printable(settings_text({key.rpartition(".")[2]: entry["setting"][key]}))[:24]
            place, last = (entry["metrics"][metric], entry["cost"]), entry["cost"]
            axes.annotate(text, place, offset, textcoords="offset points", size=8, parse_math=False)

"""The header of a plan's manifest, and its worst windows in words."""

from typing import Any

from qgym.api.planning.display import describe_worst_windows
from qgym.api.planning.targets import Target
from qgym.api.replays import what_was_read
from qgym.base.table import number, printable, settings_text
from qgym.engine.system import System


def format_header(planning: dict[str, Any], system: System) -> str:
    """YAML comments that state the result of a plan that is met."""
    chosen, held_out = planning["chosen"], planning["held_out"]
    targets = [Target(**target) for target in planning["targets"]]
    scope = "overall"
    if (windows := planning["windows"]) and windows["enforced"]:
        scope += f" and in every window of {windows['length']:g} s"
    elif windows:
        scope += ", not in every window"
    own_targets = " and ".join(str(target) for target in targets if not target.windowed_metric)
    lines = [
        f"Planned by qgym: {settings_text(chosen['setting'])}.",
        f"Target, met {scope}: {own_targets}.",
        f"{'First part' if held_out else 'Result'}: {_format_figures(planning, chosen)}.",
        f"Held-out part: {_format_figures(planning, held_out) if held_out else 'none'}.",
        *(describe_worst_windows(planning) or ["Worst window: none, the traffic has no cycle."]),
        f"Traffic: {_describe_traffic(system)}",
        *(f"Warning: {warning}." for warning in planning["warnings"]),
    ]
    # A line break in a file name would end the comment.
    return "".join(f"# {printable(line)}\n" for line in lines)


def _format_figures(planning: dict[str, Any], entry: dict[str, Any]) -> str:
    figures = {
        name: number(value, entry["metric_half_widths"][name])
        for name, value in entry["metrics"].items()
    }
    figures[planning["cheapest"]["name"]] = number(entry["cost"], entry["half_width"])
    return ", ".join(f"{name} {text}" for name, text in figures.items())


def _describe_traffic(system: System) -> str:
    if summary := what_was_read(system):
        return " ".join(line for line in summary["lines"] if line.startswith(("Read", "Load")))
    arrivals, sizes = getattr(system, "arrivals", None), getattr(system, "sizes", None)
    text = f"{getattr(arrivals, 'name', 'modelled')} arrivals at a mean rate of {system.job_rate:g}"
    if hasattr(sizes, "moment") and sizes is not None:
        text += f", and {sizes.name} sizes of mean {sizes.moment(1):g}"
    return f"{text}."

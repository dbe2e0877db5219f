"""Tables of stored plans."""

from typing import Any

from qgym.api.planning.display import figures_text, is_met
from qgym.base.table import Table, as_text, number, settings_text
from qgym.storage.run_folder import Document


def sweep_table(title: str, keys: list[str], documents: list[Document]) -> Table:
    """A row for each job's plan."""
    cells, notes = [], []
    for document in documents:
        planning = document["planning"]
        entry = planning["held_out"] or planning["chosen"]
        figures = zip(entry["metrics"], figures_text(entry), strict=True)
        meets = planning["chosen"]["verdict"] == "meets"
        outcome = "meets" if meets else "not met; the nearest"
        if meets and planning["held_out"]:
            outcome = f"held out: {entry['verdict']}"
        cells.append(
            [
                *(as_text(document["point"].get(key, "")) for key in keys),
                document["results"][0]["policy"] if "policy" not in keys else "",
                settings_text(document["plan"]),
                number(entry["cost"], entry["half_width"]),
                ", ".join(f"{name} {text}" for name, text in figures if text),
                _format_worst_windows(planning),
                outcome,
            ]
        )
        notes += [*(f"Warning: {words}." for words in planning["warnings"]), planning["notes"][0]]
    if any("±" in cell for row in cells for cell in row):
        notes.append("± is a 95% interval.")
    header = [*keys, "policy", "plan", "cost", "figures", "worst window", "target"]
    words = (*keys, "policy", "plan", "figures", "worst window", "target")
    return Table(f"Plans: {title}", header, cells, words, list(dict.fromkeys(notes)))


def _format_worst_windows(planning: dict[str, Any]) -> str:
    """The figures of the part that the row shows."""
    worst_windows = (planning.get("windows") or {}).get("worst", [])
    return ", ".join(
        f"{worst['metric']} {number(worst['value'], worst['half_width'])}"
        for worst in worst_windows
        if worst["part"] != "first" and worst["value"] is not None
    )


def priced(document: Document) -> Document:
    """A plan's run with what it minimised in the cost's place, or with none if it has no plan."""
    if "planning" not in document:
        return document
    planning = document["planning"]
    entry = planning["held_out"] or planning["chosen"]
    figure = {
        "cost": entry["cost"] if is_met(planning) else None,
        "half_width": entry["half_width"],
    }
    rows = [row | figure for row in document["results"]]
    return {**document, "cost_name": planning["cheapest"]["name"], "results": rows}

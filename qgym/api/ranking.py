"""Rows of results as a ranked table, for the command line and for what `compare` returns."""

from collections.abc import Collection, Iterable
from typing import Any

from qgym.api.constraints import BROKEN, price_notes
from qgym.api.objective import Objective
from qgym.api.results import BELOW_OPTIMUM, NO_OPTIMUM, Result
from qgym.base.table import Table, number, settings_text


class Comparison(list[Result]):
    """A list of `Result`s, which shows as a ranked table."""

    def __init__(
        self, rows: Iterable[Result] = (), title: str = "Comparison", cost_name: str = "cost"
    ) -> None:
        super().__init__(rows)
        self._title, self._cost_name = title, cost_name

    def _table(self) -> Table | None:
        if not self or not all(isinstance(row, Result) for row in self):
            return None
        return ranked_table([row.as_dict() for row in self], self._title, self._cost_name)

    def __repr__(self) -> str:
        table = self._table()
        return super().__repr__() if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return None if table is None else table.html()


def ranked_table(
    results: list[dict[str, Any]],
    title: str,
    cost_name: str,
    agents: Collection[str] = (),
    said: Collection[str] = (),
) -> Table:
    """Best first. The options of `agents` are left out, as are the notes already `said`."""
    rows = by_cost(results)
    reference = next((row for row in rows if row["excess"] == 0), None)
    objective = objective_of(rows)
    cells = [
        [
            row["policy"],
            cost_text(as_ranked(row)) if objective.text else "",
            cost_text(row),
            _found_text(as_ranked(row)),
            gap_text(row),
            "reference" if row is reference else _excess_text(row),
            row.get("needs") or "",
            f"{row['seconds']:.1f}",
            "" if row["policy"] in agents else settings_text(row["options"])[:60],
        ]
        for row in rows
    ]
    notes = notes_of(rows, said)
    if any(row["half_width"] or as_ranked(row)["half_width"] for row in rows):
        paired = any(row["excess"] is not None for row in rows)
        words = " The excess over the reference is paired, on common random numbers."
        notes.insert(0, "± is a 95% interval." + words * paired)
    if objective.text:
        words = f"Ranked by {objective.metric}: {objective.direction}. Tuning and excess follow it."
        aside = f" The optimum and the gaps are those of the {cost_name}."
        notes.insert(0, words + aside * any(row["gap"] is not None for row in rows))
    header = [
        "policy",
        objective.metric,
        cost_name,
        "found",
        "gap",
        "excess",
        "needs",
        "seconds",
        "options",
    ]
    return Table(title, header, cells, ("policy", "found", "needs", "options"), notes)


def notes_of(rows: list[dict[str, Any]], said: Collection[str]) -> list[str]:
    """Each row's error or caveats, and why there is no optimum."""
    notes = [f"No optimum: {r['details'][NO_OPTIMUM]}." for r in rows if NO_OPTIMUM in r["details"]]
    for row in rows:
        if row.get("error"):
            notes.append(f"{row['policy']} failed: {row['error']}")
        own = [*price_notes(row), *row["notes"]]
        notes += [f"{row['policy']}: {note}." for note in own if note not in said]
    return list(dict.fromkeys(notes))


def objective_of(rows: Iterable[dict[str, Any]]) -> Objective:
    return Objective.read(next(filter(None, (row.get("ranked_by") for row in rows)), None))


def figure_name(rows: Iterable[dict[str, Any]], cost_name: str) -> str:
    """What the rows are ranked by."""
    objective = objective_of(rows)
    return objective.metric if objective.text else cost_name


def as_ranked(row: dict[str, Any]) -> dict[str, Any]:
    """The row with the metric that it is ranked by, if any, in the cost's place."""
    if not (objective := objective_of([row])).text:
        return row
    width = objective.half_width(row["half_width"], row["metric_half_widths"])
    value, exact = row["metrics"].get(objective.metric), row["exact"] and not width
    return {**row, "cost": value, "half_width": width, "exact": exact, "gap": None}


def cost_text(row: dict[str, Any]) -> str:
    if row.get("error"):
        return "failed"
    if row["cost"] is None:
        return "infinite" if row["stable"] else "unstable"
    return number(row["cost"], row["half_width"]) if is_converged(row) else _estimate_text(row)


def is_converged(row: dict[str, Any]) -> bool:
    return row.get("converged") is not False


def _estimate_text(row: dict[str, Any]) -> str:
    return f"~{row['cost']:.3g} ({'metastable' if row.get('metastable') else 'not converged'})"


def format_metric(row: dict[str, Any], name: str) -> str:
    """A metric with its interval, or marked if the run was too short to give it one."""
    value, width = row["metrics"].get(name), row["metric_half_widths"].get(name, 0.0)
    if value is None or width is not None:
        return number(value, width)
    return _estimate_text({**row, "cost": value})


def by_cost(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Best first. The optimum leads the rows that tie with it; those that break a limit trail."""

    def rank(row: dict[str, Any]) -> tuple[bool, bool, bool, float, bool]:
        cost = float(f"{objective_of([row]).loss(row['cost'], row['metrics']):.6g}")
        is_unsound = not is_converged(row) or row["cost"] is None
        return (
            bool(row.get("error")),
            breaks_a_limit(row),
            is_unsound,
            cost,
            row["policy"] != "optimal",
        )

    return sorted(rows, key=rank)


def breaks_a_limit(row: dict[str, Any]) -> bool:
    return BROKEN in row["details"]


def gap_text(row: dict[str, Any]) -> str:
    if breaks_a_limit(row):
        return "breaks a limit"
    if row["gap"] is None:
        return ""
    text = f"{row['gap']:.2%}" if abs(row["gap"]) >= 5e-5 else "0.00%"
    below = any(note.startswith(BELOW_OPTIMUM) for note in row["notes"])
    return text + " (see note)" * below


def _found_text(row: dict[str, Any]) -> str:
    if row.get("error"):
        return ""
    if not row["exact"] and row["half_width"] is None and row["metrics"]:
        # It has not converged, or a part of the policy is missing.
        return "see note"
    return "bound" if row["kind"] == "bound" else "exact" if row["exact"] else "simulated"


def _excess_text(row: dict[str, Any]) -> str:
    return number(row["excess"], row["excess_half_width"], "+")

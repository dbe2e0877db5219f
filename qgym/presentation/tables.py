"""The tables of a run or a sweep."""

from typing import Any

from qgym.api.planning.display import plan_table
from qgym.api.ranking import (
    as_ranked,
    by_cost,
    cost_text,
    figure_name,
    format_metric,
    gap_text,
    notes_of,
    ranked_table,
)
from qgym.base.table import Table, as_text, number, printable, settings_text
from qgym.presentation import plans
from qgym.storage.run_folder import Document

_MOST_METRICS = 40
_MOST_GROUP_ROWS = 60
_GROUP_FIGURES = ("mean_size", "mean_sojourn", "p50_sojourn", "p95_sojourn", "p99_sojourn")


def env_name(document: Document) -> str:
    name = document["config"]["env"]["name"]
    return name.rpartition(":")[2]


def heading(document: Document) -> str:
    point = {key: value for key, value in document["point"].items() if key != "env"}
    return ", ".join(filter(None, [env_name(document), settings_text(point)]))


def _trace_warnings(documents: list[Document]) -> set[str]:
    """These stand above the table, so its notes leave them out."""
    return {note for d in documents if "trace" in d for note in d["trace"]["warnings"]}


def _notes(documents: list[Document]) -> list[str]:
    rows = [row for document in documents for row in by_cost(document["results"])]
    return notes_of(rows, _trace_warnings(documents))


def failed_by_row(document: Document) -> bool:
    """Whether a failed run went through all its rows, and some of them failed."""
    errors = [row.get("error") for row in document["results"]]
    return "error" in document and document["error"] in errors


def ranking(document: Document) -> Table:
    rows, said = document["results"], _trace_warnings([document])
    table = ranked_table(rows, heading(document), document["cost_name"], document["agents"], said)
    if "planning" in document:
        part = ", on the held-out part" if document["planning"]["held_out"] else ""
        table.title = printable(f"{table.title}: {settings_text(document['plan'])}{part}")
    if document["status"] != "complete" and not failed_by_row(document):
        table.notes.append(
            printable(f"Rows may be missing: the run's status is '{document['status']}'.")
        )
    return table


def metrics(document: Document) -> Table:
    """A row for each metric and a column for each policy."""
    rows = [row for row in by_cost(document["results"]) if row["metrics"]]
    names = list(dict.fromkeys(name for row in rows for name in row["metrics"]))
    names.sort(key=lambda name: name.startswith("utilisation_"))
    cells = [[name, *(format_metric(r, name) for r in rows)] for name in names[:_MOST_METRICS]]
    more = len(names) - len(cells)
    notes = [f"{more} more are in results.csv."] if more else []
    header = ["metric", *(row["policy"] for row in rows)]
    return Table(f"Metrics: {heading(document)}", header, cells, ("metric",), notes)


def groups(document: Document) -> Table:
    """A row for each group of jobs and each policy, from the largest group and the best policy."""
    rows = [row for row in by_cost(document["results"]) if row.get("groups")]
    found = rows[0]["groups"] if rows else {}
    names = sorted(found, key=lambda name: -found[name]["jobs"])
    shown = names[: max(_MOST_GROUP_ROWS // max(len(rows), 1), 1)]
    cells = [
        [name, row["policy"], f"{own['jobs']:,}", *(number(own[x]) for x in _GROUP_FIGURES)]
        for name in shown
        for row in rows
        if (own := row["groups"].get(name))
    ]
    notes = [f"{more} smaller groups are in the JSON."] if (more := len(names) - len(shown)) else []
    if not all(row["exact"] for row in rows):
        notes.append("Each figure is from one replay, and has no interval.")
    header = ["group", "policy", "jobs", *_GROUP_FIGURES]
    return Table(f"By group: {heading(document)}", header, cells, ("group", "policy"), notes)


def pairs(title: str, values: dict[str, Any], header: str = "quantity") -> Table:
    cells = [
        [key, number(value) if isinstance(value, float) else as_text(value)]
        for key, value in values.items()
    ]
    return Table(title, [header, "value"], cells, (header, "value"))


def findings(document: Document) -> Table:
    cells = [
        [
            row["metric"],
            f"{row['policy'] or ''} {settings_text(row['options'])}".strip(),
            "infinite" if row["theory"] is None and row["source"] else number(row["theory"]),
            number(row["simulated"], row["half_width"])
            + " (not converged)" * (row["simulated"] is not None and row["half_width"] is None),
            row["source"],
        ]
        for row in document["findings"]
    ]
    header = ["metric", "policy", "theory", "simulated", "source"]
    notes = ["± is a 95% interval." if cells else "No closed form holds for these parameters."]
    return Table(heading(document), header, cells, ("metric", "policy", "source"), notes)


def frontier(documents: list[Document]) -> Table:
    axes = [str(documents[0]["config"].get(key)) for key in ("delay", "energy")]
    cells = [
        [
            row["policy"],
            settings_text(document["point"]).replace("env.", ""),
            *(format_metric(row, m) for m in axes),
            cost_text(row),
            gap_text(row),
            settings_text(row["options"])[:60],
        ]
        for document in documents
        for row in by_cost(document["results"])
    ]
    header = ["policy", "at", *axes, documents[0]["cost_name"], "gap", "options"]
    title = f"Frontier: {env_name(documents[0])}"
    notes = _notes(documents)
    return Table(title, header, cells, ("policy", "at", "options"), notes)


def plan_title(document: Document) -> str:
    return ", ".join([heading(document), *(row["policy"] for row in document["results"])])


def tables_of(document: Document) -> list[Table]:
    """What the terminal shows of one run."""
    if document["command"] == "analyze":
        return [findings(document)] if document["status"] == "complete" else []
    shown = (
        [plan_table(document["planning"], plan_title(document))] if "planning" in document else []
    )
    shown.append(ranking(document))
    if document["command"] not in ("compare", "frontier"):
        shown.append(metrics(document))
    shown.append(groups(document))
    if document["command"] == "solve":
        for row in document["results"]:
            bounds = {
                f"{k} bound": f"{row[k]:.10g}" for k in ("lower", "upper") if row[k] is not None
            }
            shown.append(pairs("Solver", {**bounds, **row["details"]}))
    return [table for table in shown if table.rows]


def swept_keys(documents: list[Document]) -> list[str]:
    """The keys that tell jobs apart. `policy` is not needed where the rows' names say as much."""
    keys = dict.fromkeys(key for document in documents for key in document["point"])
    named = (d["point"].get("policy") in [r["policy"] for r in d["results"]] for d in documents)
    return [key for key in keys if key != "policy" or not all(named)]


def sweep_tables(documents: list[Document]) -> list[Table]:
    """A row for each job and a column for each policy."""
    if any(document["findings"] for document in documents):
        return [findings(document) for document in documents if document["findings"]]
    if documents[0]["command"] == "frontier":
        return [frontier(documents)]
    shown = []
    for env in dict.fromkeys(map(env_name, documents)):
        group = [d for d in documents if env_name(d) == env and d["results"]]
        keys = swept_keys(group)
        if group and all("planning" in document for document in group):
            shown.append(plans.sweep_table(env, keys, group))
            continue
        points: dict[tuple[str, ...], dict[str, str]] = {}
        for document in group:
            point = tuple(as_text(document["point"].get(key, "")) for key in keys)
            costs = {row["policy"]: cost_text(as_ranked(row)) for row in document["results"]}
            points.setdefault(point, {}).update(costs)
        names = list(dict.fromkeys(name for costs in points.values() for name in costs))
        cells = [[*p, *(costs.get(name, "") for name in names)] for p, costs in points.items()]
        notes = _notes(group)
        if any("±" in cell for row in cells for cell in row):
            notes.insert(0, "± is a 95% interval.")
        if group:
            title = f"{env}: {figure_name(group[0]['results'], group[0]['cost_name'])}"
            shown.append(Table(title, keys + names, cells, tuple(keys), notes))
    return shown

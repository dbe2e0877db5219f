"""The tables of one or more entries of a benchmark."""

import math
from collections import Counter, defaultdict

import numpy as np

from qgym.api.benchmark import statistics
from qgym.api.benchmark.kinds_of_help import UNDECLARED
from qgym.api.benchmark.standing import THRESHOLDS, Standing
from qgym.api.benchmark.statistics import Interval
from qgym.base.table import Table

BASELINE = "best tuned heuristic"
_FEW_SEEDS, _MOST_NOTES, _LONGEST_NOTE = 5, 30, 300


def percent(gap: float) -> str:
    return f"{gap:z.2%}" if math.isfinite(gap) else "infinite"


def labels_of(standings: list[Standing]) -> list[str]:
    """Entries of one name are numbered."""
    counts = Counter(each.label for each in standings)
    return [
        each.label + f" ({place})" * (counts[each.label] > 1)
        for place, each in enumerate(standings, 1)
    ]


def _chance(found: tuple[float, Interval | None]) -> str:
    return f"{found[0]:.2f}" + (" ({:.2f} to {:.2f})".format(*found[1]) if found[1] else "")


def _caveats(label: str, standing: Standing) -> list[str]:
    document, notes = standing.document, []
    declared = document["entry"]["declared_help"]
    if standing.helped_by:
        raised = f", though it declared '{declared}'" * (
            declared not in (standing.help, UNDECLARED)
        )
        notes.append(f"{label} had {', '.join(standing.helped_by)}{raised}.")
    if document["budget"] != (usual := document["suite"]["steps"]):
        notes.append(f"{label} had a budget of {document['budget']:,} steps, not {usual:,}.")
    if unfinished := len(document["seeds"]) - len(standing.seeds):
        notes.append(f"{label}: {unfinished} of its seeds are unfinished, and are left out.")
    if again := sum(run.get("attempts", 1) > 1 for run in standing.runs):
        notes.append(f"{label}: {again} of its runs were repeated after they had failed.")
    return notes


def _overview(standings: list[Standing], title: str) -> Table:
    labels, first = labels_of(standings), standings[0]
    rows = [
        [
            label,
            each.help,
            str(len(each.seeds)),
            percent(each.iqm),
            " to ".join(map(percent, each.interval or ())),
            _chance(each.beating_baseline),
            ", ".join(
                f"{n} {kind}" for kind, n in Counter(r["status"] for r in each.worst).items()
            ),
            f"{each.steps:,}",
            f"{each.seconds:.1f}",
        ]
        for label, each in zip(labels, standings, strict=True)
    ]
    baseline = percent(float(statistics.interquartile_mean(first.baseline_gaps)))
    rows.append([BASELINE, "", "", baseline, *[""] * 5])
    header = ["entry", "help", "seeds", "IQM gap", "95% interval", "P(beats heuristic)"]
    header += ["worst runs", "steps", "seconds"]
    notes = [
        "IQM is the interquartile mean of all runs. Steps are the most that a run used, and "
        "seconds the mean time of its training."
    ]
    if any(each.interval for each in standings):
        few = any(1 < len(each.seeds) < _FEW_SEEDS for each in standings)
        narrow = f" With fewer than {_FEW_SEEDS} seeds they are too narrow."
        notes.append("Intervals are from a bootstrap over each task's seeds." + narrow * few)
    for label, each in zip(labels, standings, strict=True):
        notes += _caveats(label, each)
    return Table(title, header, rows, ("entry", "help", "worst runs"), notes)


def _notes_on_runs(standings: list[Standing]) -> list[str]:
    """Every run that counts as the worst is named. Other caveats are cut off at some length."""
    worst: list[str] = []
    others: list[str] = []
    for label, each in zip(labels_of(standings), standings, strict=True):
        said: dict[tuple[bool, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        for run in each.runs:
            scored, error = run["gap"] is not None, run.get("error")
            texts = run.get("notes", []) if scored else [": ".join([run["status"], error or ""])]
            for text in texts:
                said[scored, text.removesuffix(": ")][run["task"]].append(str(run["seed"]))
        for (scored, text), tasks in said.items():
            where = "; ".join(
                f"{t} (seed{'s' * (len(x) > 1)} {', '.join(x)})" for t, x in tasks.items()
            )
            if sum(map(len, tasks.values())) == len(each.runs) > 1:
                where = "every run"
            (others if scored else worst).append(f"{label}, {where}: {text[:_LONGEST_NOTE]}.")
    more = len(others) - _MOST_NOTES
    return worst + others[:_MOST_NOTES] + [f"{more} more notes are in the JSON."] * (more > 0)


def _tasks(standings: list[Standing]) -> Table:
    first, alone, rows = standings[0], len(standings) == 1, []
    for (name, task), (baseline,) in zip(first.tasks.items(), first.baseline_gaps, strict=True):
        gaps = [each.gaps[list(each.tasks).index(name)] for each in standings]
        row = [name, f"{task['reference_cost']:.5g}", task["reference_kind"], percent(baseline)]
        row += [percent(float(np.median(each))) for each in gaps]
        if alone:
            runs, several = [run for run in first.runs if run["task"] == name], len(first.seeds) > 1
            row += [percent(gaps[0].min()) * several, percent(gaps[0].max()) * several]
            widths = [run["half_width"] for run in runs if run.get("half_width")]
            row.append(f"± {max(widths) / abs(task['reference_cost']):.2%}" if widths else "")
            row.append(f"{max(run['steps'] for run in runs):,}")
            row.append(f"{np.mean([run['seconds'] for run in runs]):.1f}")
        rows.append(row)
    header = ["task", "reference", "kind", "heuristic"]
    header += ["median", "best", "worst", "noise", "steps", "seconds"] if alone else []
    header += [] if alone else labels_of(standings)
    notes = _notes_on_runs(standings)
    if alone and any(row[header.index("noise")] for row in rows):
        notes.insert(0, "Noise is the widest 95% interval of a simulated gap. The rest are exact.")
    title = f"Gaps of {first.label}, by task" if alone else "Median gap, by task"
    return Table(title, header, rows, ("task", "kind"), notes)


def _profile(standings: list[Standing]) -> Table:
    named = dict(zip(labels_of(standings), (each.gaps for each in standings), strict=True))
    rows = [
        [label, *(f"{share:.0%}" for share in statistics.profile(gaps, np.array(THRESHOLDS)))]
        for label, gaps in [*named.items(), (BASELINE, standings[0].baseline_gaps)]
    ]
    header = ["entry", *(f"{100 * gap:g}%" for gap in THRESHOLDS)]
    return Table("Performance profile: the share of runs within each gap", header, rows, ("entry",))


def _beating(standings: list[Standing]) -> Table:
    labels = labels_of(standings)
    rows = [
        [label, *("" if other is each else _chance(each.beating(other)) for other in standings)]
        for label, each in zip(labels, standings, strict=True)
    ]
    title = "The probability that a run of the row's entry beats one of the column's"
    return Table(title, ["entry", *labels], rows, ("entry",))


def tables_of(standings: list[Standing]) -> list[Table]:
    first = standings[0]
    count, whole = len(first.tasks), first.document["suite"]["tasks"]
    title = first.suite + f", on {count} of its {whole} tasks" * (count < whole)
    tables = [_overview(standings, title), _tasks(standings), _profile(standings)]
    return [*tables, _beating(standings)] if len(standings) > 1 else tables


def as_latex(tables: list[Table]) -> str:
    """A table that is wider than the text shrinks to fit."""
    begin, end = r"\begin{tabular}", r"\end{tabular}"
    fit = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%" + "\n"
    parts = [table.latex().replace(begin, fit + begin).replace(end, end + "}") for table in tables]
    return "\n".join(["% These tables need \\usepackage{booktabs, graphicx}.\n", *parts])

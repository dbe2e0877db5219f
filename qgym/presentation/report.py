"""A report on run folders: one HTML page that needs no other file, with its figures and tables."""

import base64
import html
import re
from collections.abc import Sequence
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from qgym.api.planning.display import is_met
from qgym.api.ranking import as_ranked, breaks_a_limit, figure_name, is_converged
from qgym.base.files import write_atomically
from qgym.base.progress import track
from qgym.config.files import as_yaml
from qgym.presentation import plots, tables, timelines
from qgym.presentation.readings import reading_lines
from qgym.storage import run_folder
from qgym.storage.run_folder import Document

PAGE = "report.html"
_MARK = b'<meta name="generator" content="qgym">'
# The figures of an earlier report, and not those that a user has put beside them.
_FIGURE = re.compile(
    r"[0-9]{2,}-(frontier|learning|(plan|ranking|paired|time|tails|utilisation|policy-map|against)-.*)"
    r"\.(png|pdf)"
)
_PNG = b"\x89PNG\r\n\x1a\n"
# A larger sweep keeps all its tables, but has figures for this many jobs and panels only.
_MOST_DRAWN = 12
_MOST_OPEN_LINES = 60
Found = list[tuple[Path, Document]]


class _Page:
    """Collects the page's parts and the files that go beside it."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.tables: list[tables.Table] = []
        self.files: dict[str, bytes] = {}

    def text(self, tag: str, text: str, kind: str = "") -> None:
        self.parts.append(f'<{tag} class="{kind}">{html.escape(text)}</{tag}>')

    def table(self, table: tables.Table) -> None:
        if table.rows:
            self.tables.append(table)
            self.parts.append(table.html())

    def image(self, name: str, png: bytes, caption: str) -> str:
        count = sum(file.endswith(".png") for file in self.files)
        stem = f"figures/{count + 1:02}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:60]}"
        self.files[f"{stem}.png"] = png
        source, words = base64.b64encode(png).decode(), html.escape(caption)
        self.parts.append(
            f'<figure><img src="data:image/png;base64,{source}" alt="{words}">'
            f"<figcaption>{words}</figcaption></figure>"
        )
        return stem

    def figure(self, name: str, figure: Figure | None, caption: str) -> None:
        if figure is not None:
            stem = self.image(name, plots.figure_bytes(figure), caption)
            self.files[f"{stem}.pdf"] = plots.figure_bytes(figure, "pdf")

    def fold(self, summary: str, opened: bool = False) -> None:
        self.parts.append(f"<details{' open' * opened}><summary>{html.escape(summary)}</summary>")

    def unfold(self) -> None:
        self.parts.append("</details>")


def _verdict(document: Document) -> str | None:
    """Which policy to use, and whether the run can tell it from the next."""
    rows = [row for row in tables.by_cost(document["results"]) if row["cost"] is not None]
    rows = [row for row in rows if row["policy"] != "optimal" and row["kind"] == "policy"]
    rows = [r for r in map(as_ranked, rows) if r["cost"] is not None and not breaks_a_limit(r)]
    rows = list(filter(is_converged, rows))
    if len(document["results"]) < 2 or not rows:
        return None
    best, *others = rows
    aside = any(row["policy"] == "optimal" for row in document["results"])
    words = f"Best{' after the optimum' * aside}: {best['policy']}, with a"
    words += f" {figure_name(rows, document['cost_name'])} of {tables.cost_text(best)}"
    words += "." if best["gap"] is None else f" and a gap of {tables.gap_text(best)}."

    def is_tied(row: Document) -> bool:
        spread = (row["half_width"] or 0) + (best["half_width"] or 0)
        if best["excess"] == 0 and row["excess_half_width"] is not None:
            spread = row["excess_half_width"]
        return abs(row["cost"] - best["cost"]) <= max(spread, 1e-6 * abs(best["cost"]))

    tied = ", ".join(row["policy"] for row in others if is_tied(row))
    return words + (f" This run cannot tell it from {tied}." if tied else "")


def _run(page: _Page, folder: Path, document: Document, drawn: bool, curves: bool) -> None:
    if "error" in document:
        whole = tables.failed_by_row(document)
        subject = "A row" if whole else "This run"
        page.text("p", f"{subject} failed: {document['error']}", "finding")
    if ("error" not in document or whole) and (verdict := _verdict(document)):
        page.text("p", verdict, "finding")
    if planning := document.get("planning"):
        page.text("p", planning["message"], "finding")
    shown = tables.tables_of(document)
    for table in shown:
        page.table(table)
    name = tables.heading(document)
    if planning and drawn:
        about = "Each point is a setting. The line joins those that no cheaper one beats."
        page.figure(f"plan-{name}", plots.plan_curve(document), about)
    if planning and is_met(planning) and (native := planning["native_settings"]):
        page.fold(native["file"], opened=native["text"].count("\n") < _MOST_OPEN_LINES)
        page.text("pre", native["text"])
        page.unfold()
    if drawn and len(document["results"]) > 1:
        page.figure(f"ranking-{name}", plots.ranking(document), "Best first; gaps are in brackets.")
        about = "An interval that leaves out zero is a real difference."
        page.figure(f"paired-{name}", plots.paired(document), about)
    if drawn:
        about = "A job counts in the step in which it arrives. " + (
            "The shade among the replicas shows how many the work would fill."
            if any("replicas" in (row.get("over_time") or ()) for row in document["results"])
            else "A load above 1 builds up a queue."
        )
        page.figure(f"time-{name}", timelines.over_time(document), about)
        about = "The times within which 50%, 95% and 99% of jobs leave."
        page.figure(f"tails-{name}", plots.tails(document), about)
        about = "The share of time that each server is busy."
        page.figure(f"utilisation-{name}", plots.utilisation(document), about)
        if curves:
            _learning(page, [(folder, document)])
        if (folder / run_folder.MAP).is_file() and not (folder / run_folder.MAP).is_symlink():
            if not (png := (folder / run_folder.MAP).read_bytes()).startswith(_PNG):
                raise ValueError(f"{folder / run_folder.MAP} is corrupt: it is not a PNG image")
            page.image(
                f"policy_map-{name}",
                png,
                "Each policy's commonest action, over the visited states.",
            )
    if (
        document["command"] in ("compare", "frontier")
        and (metrics := tables.metrics(document)).rows
    ):
        page.fold("Metrics")
        page.table(metrics)
        page.unfold()
    page.fold("Config and versions")
    page.text("pre", as_yaml({key: document[key] for key in ("config", "inputs", "versions")}))
    page.unfold()


def _learning(page: _Page, found: Found) -> None:
    page.figure(
        "learning",
        plots.learning(found),
        "The cost in training, simulated on random numbers of its own, with a 95% band.",
    )


def _sweep(page: _Page, found: Found) -> None:
    documents = [document for _, document in found]
    if unfinished := sum(document["status"] != "complete" for document in documents):
        page.text("p", f"{unfinished} of the {len(found)} jobs are not complete.", "finding")
    if not any(document["findings"] for document in documents):
        for table in tables.sweep_tables(documents):
            page.table(table)
    if documents[0]["command"] == "frontier":
        page.figure("frontier", plots.frontier(documents), "Each point is a policy at one weight.")
    for x, panel in plots.sweep_panels(documents)[:_MOST_DRAWN]:
        about = f"Cost against {x}. Unstable and failed points are left out."
        if x != "seed" and len({document["point"].get("seed") for document in panel}) > 1:
            about += " Each point is the mean over the seeds, with its 95% interval."
        page.figure(f"against-{x}", plots.against(x, panel), about)
    _learning(page, found[:_MOST_DRAWN])
    page.text("h3", "Each job")
    if len(found) > _MOST_DRAWN:
        page.text("p", f"Only the first {_MOST_DRAWN} have figures.", "note")
    with track("drawing", len(found)) as advance:
        for index, (folder, document) in enumerate(found):
            page.fold(tables.heading(document), opened=bool(document["findings"]))
            _run(page, folder, document, index < _MOST_DRAWN, curves=False)
            page.unfold()
            advance(1)


def write_report(
    folders: Sequence[Path], out: Path | None = None, title: str | None = None
) -> Path:
    """Write the report and return its page. It reads data only, and runs nothing from a folder."""
    sources = {run_folder.folder_of(folder): run_folder.read_runs(folder) for folder in folders}
    out = out or next(iter(sources)) / "report"
    ours = (out / PAGE).is_file() and _MARK in (out / PAGE).read_bytes()
    if run_folder.is_occupied(out) and not ours:
        raise ValueError(f"'{out}' holds other files than a report; choose another out=")
    page = _Page()
    for folder, found in sources.items():
        if not run_folder.records([document for _, document in found]):
            raise ValueError(f"'{folder}' holds no finished row yet")
        page.text("h2", f"{folder.resolve().name} ({found[0][1]['command']})")
        for line in reading_lines([document for _, document in found]):
            page.text("p", line, "finding" if line.startswith("Warning") else "note")
        if found[0][0] == folder:
            _run(page, *found[0], drawn=True, curves=True)
        else:
            _sweep(page, found)
    envs = dict.fromkeys(tables.env_name(d) for found in sources.values() for _, d in found)
    template = Template(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    heading = html.escape(title or f"qgym report: {', '.join(envs)}")
    write_atomically(out / PAGE, template.substitute(title=heading, body="\n".join(page.parts)))
    write_atomically(out / "tables.md", "\n".join(table.markdown() for table in page.tables))
    latex = ["% These tables need \\usepackage{booktabs}.\n", *(t.latex() for t in page.tables)]
    write_atomically(out / "tables.tex", "\n".join(latex))
    for stale in (out / "figures").glob("*"):
        if _FIGURE.fullmatch(stale.name):
            stale.unlink()
    for name, content in page.files.items():
        write_atomically(out / name, content)
    return out / PAGE

import base64
import csv
import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from qgym.base.table import Table
from qgym.presentation import plots, tables
from qgym.storage.run_folder import load_results, read_runs

SAMPLES = Path(__file__).parent / "samples"
HOSTILE = r"=<script>alert(1)</script> $\frac$ a_b|c & 5% [x](y) \input{z} 表"


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def figures(folder, suffix="png"):
    return {path.stem.split("-")[1] for path in Path(folder).glob(f"figures/*.{suffix}")}


@pytest.fixture
def document():
    return read_runs(SAMPLES / "run_v1")[0][1]


def test_the_page_stands_alone_and_has_each_figure(shell, document):
    shutil.copytree(SAMPLES / "run_v1", "a")
    for row in document["results"][1::2]:
        row["metrics"] |= {"p50_sojourn": 1.0, "p95_sojourn": 3.0, "p99_sojourn": 40.0}
    Path("a/results.json").write_text(json.dumps(document))
    code, out, _ = shell(f"report a {SAMPLES / 'sweep_v1'}")
    assert (code, out) == (0, "a/report/report.html\n")
    page = Parsed(Path(out.strip()).read_text(encoding="utf-8"))
    files = sorted(Path("a/report/figures").glob("*.png"))
    embedded = [source.removeprefix("data:image/png;base64,") for source in page.sources]
    assert list(map(base64.b64decode, embedded)) == [path.read_bytes() for path in files]
    drawn = {"ranking", "paired", "tails", "utilisation", "learning", "against"}
    assert figures("a/report") == figures("a/report", "pdf") == drawn
    cost = tables.cost_text(document["results"][1])
    assert cost in page.texts and "unstable" in page.texts
    assert cost in Path("a/report/tables.md").read_text(encoding="utf-8")
    assert cost.replace("±", r"$\pm$") in Path("a/report/tables.tex").read_text()


def test_policy_maps_come_from_the_run(shell):
    shell.json("solve env.load=0.5 out=a")
    assert shell("report a").code == 0
    (shown,) = Path("a/report/figures").glob("*policy-map*.png")
    assert shown.read_bytes() == Path("a/policy_map.png").read_bytes()
    Path("a/policy_map.png").write_text("<svg onload=alert(1)>")
    assert "not a PNG" in shell.refusal("report a")


def test_users_text_stays_text(shell):
    Path("e.yaml").write_text(json.dumps({"policies": {HOSTILE: "jsq", "_b": "sed"}}))
    code, out, _ = shell("compare experiment=e.yaml env.load=0.5 maps=true out=a")
    assert code == 0 and Path("a/policy_map.png").exists() and HOSTILE in out
    assert shell(f"report a 'title={HOSTILE}'").code == 0
    page = Parsed(Path("a/report/report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and page.texts.count(HOSTILE) >= 3

    markdown = Path("a/report/tables.md").read_text(encoding="utf-8")
    rendered = Parsed(MarkdownIt("commonmark").enable("table").render(markdown))
    assert HOSTILE in rendered.texts and not rendered.tags & {"script", "a", "em"}

    latex = Path("a/report/tables.tex").read_text(encoding="utf-8")
    (row,) = [line for line in latex.splitlines() if line.startswith("=")]
    assert set(re.findall(r"\\([a-z]+)", row)) == {
        "textless",
        "textgreater",
        "textbackslash",
        "textbar",
    }
    assert not re.search(r"(?<!\\)[%$_#]", row)

    with open("a/results.csv", newline="", encoding="utf-8") as file:
        assert next(csv.DictReader(file))["policy"] == "'" + HOSTILE
    assert load_results("a")["policy"][0] == HOSTILE


def test_control_characters_do_not_reach_the_terminal(capsys):
    tables.Table("\x1b[2Jtitle", ["policy"], [["[bold]a\nb"]]).show()
    out = capsys.readouterr().out
    assert "\x1b" not in out and "[bold]a b" in out


def test_the_page_says_when_two_policies_cannot_be_told_apart(shell):
    shell.json("compare env.load=0.5 policies=[random,sed,fpi] method=simulate jobs=1e5 out=a")
    shell("report a")
    page = Path("a/report/report.html").read_text(encoding="utf-8")
    assert re.search(r"Best: sed, with .* cannot tell it from fpi\.<", page)


def test_a_report_replaces_only_a_report(shell):
    assert "holds other files" in shell.refusal(f"report {SAMPLES / 'sweep_v1'} out=.")
    Path("report.html").write_text("A user's own page")
    assert "holds other files" in shell.refusal(f"report {SAMPLES / 'sweep_v1'} out=.")
    assert shell(f"report {SAMPLES / 'sweep_v1'} out=r").code == 0
    own, stale = Path("r/figures/2026-photo.png"), Path("r/figures/99-ranking-old.png")
    own.touch()
    stale.touch()
    assert shell(f"report {SAMPLES / 'sweep_v1'} out=r").code == 0
    assert own.exists() and not stale.exists()


def test_a_row_that_two_jobs_share_keeps_its_interval(document):
    row = document["results"][1]

    def job(name):
        rows = [row, {**row, "policy": name}]
        return {**document, "point": {"policy": name, "env.load": 0.5}, "results": rows}

    _, _, (bars,) = plots.against("env.load", [job("a"), job("b")]).axes[0].containers[0]
    assert bars.get_segments()[0][1, 1] == pytest.approx(row["cost"] + row["half_width"])


def test_seeds_are_pooled_with_a_t_interval(document):
    def job(load, seed, cost):
        row = {**document["results"][1], "cost": cost}
        return {**document, "point": {"seed": seed, "env.load": load}, "results": [row]}

    jobs = [job(load, seed, 10 * load + seed) for load in (0.5, 0.2) for seed in range(3)]
    ((x, panel),) = plots.sweep_panels(jobs)
    line, _, (bars,) = plots.against(x, panel).axes[0].containers[0]
    assert x == "env.load" and list(line.get_xdata()) == [0.2, 0.5]
    assert list(line.get_ydata()) == [3, 6]
    # Three costs with a standard deviation of 1, and t = 4.3027 on two degrees of freedom.
    assert bars.get_segments()[0][1, 1] == pytest.approx(3 + 4.3027 / 3**0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("value", "half_width", "text"),
    [
        (9.777641, 0.0, "9.77764"),
        (1.43219, 0.0203, "1.432 ± 0.020"),
        (12345.6, 321.0, "12346 ± 321"),
        (2.5e-12, 1.5e-14, "2.5e-12 ± 1.5e-14"),
    ],
)
def test_digits_follow_the_interval(value, half_width, text):
    assert tables.number(value, half_width) == text


def test_latex_spells_out_greek_letters_and_folds_a_long_heading():
    latex = Table("λ ≤ 1", ["policy", "my agent, from scratch"], [["cμ/θ", "∞"]]).latex()
    assert latex.isascii()
    assert r"c$\mu$/$\theta$ & $\infty$ \\" in latex
    assert r"policy & \shortstack[r]{my agent,\\from scratch} \\" in latex

import csv
import errno
import json
import math
import shutil
import signal
from pathlib import Path

import pytest

from qgym.config.command_line import read_invocation
from qgym.storage import run_folder
from qgym.storage.run_folder import load_results

SAMPLES = Path(__file__).parent / "samples"
RUN = "compare env.load=0.5 policies=[optimal,random,rr] plot=false"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def numbers(document):
    return [{**row, "seconds": None} for row in document["results"]]


def test_the_folder_holds_what_was_printed(shell):
    printed = shell.json(f"{RUN} method=simulate jobs=1e5 seed=4 out=a")
    assert json.loads(Path("a/results.json").read_text()) == printed
    assert printed["config"]["seed"] == 4 and "numba" in printed["versions"]
    frame = load_results("a").set_index("policy")
    assert frame.loc["random", "cost"] == printed["results"][1]["cost"]
    assert (
        frame.loc["random", "mean_sojourn_half_width"] > 0 and frame.loc["rr", "cost"] == math.inf
    )
    with open("a/results.csv", newline="") as file:
        assert [float(row["cost"]) for row in csv.DictReader(file)] == frame["cost"].tolist()


def test_a_run_repeats_itself_from_anywhere(shell, monkeypatch):
    line = "compare env.load=0.5 'policies={a:jsq,b:{name:jsq,label:x}}' method=simulate jobs=1e5"
    first = shell.json(f"{line} seed=9 out=a plot=false")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert numbers(shell.json("compare experiment=../a out=null")) == numbers(first)
    assert numbers(shell.json("compare experiment=../a seed=1 out=null")) != numbers(first)


def test_a_repeat_takes_nothing_from_the_systems_own_file(shell):
    first = shell.json("evaluate env=dispatch env.sizes={mean:1,scv:4} policy=rr jobs=1e4 out=a")
    again = shell.json("evaluate experiment=a out=null")
    assert again["config"] == first["config"] and numbers(again) == numbers(first)


@pytest.mark.parametrize(
    ("typed", "points"),
    [
        ("seed=1", [{"env.load": 0.25}, {"env.load": 0.5}]),
        ("env=routing", [{"env.load": 0.25}, {"env.load": 0.5}]),
        ("env.load=0.4", [{}]),
        ("env={name:routing,load:0.4}", [{}]),
        ("env.load=0.1,0.2", [{"env.load": 0.1}, {"env.load": 0.2}]),
    ],
)
def test_a_repeated_sweep_is_not_labelled_with_replaced_values(typed, points):
    invocation = read_invocation(
        "evaluate", [f"experiment={SAMPLES / 'sweep_v1'}", typed], multirun=True
    )
    assert [job.point for job in invocation.jobs] == points
    assert all(c["env"]["load"] == point.get("env.load", 0.4) for c, point in invocation.jobs)


def test_nothing_is_overwritten(shell):
    first = shell.json(f"{RUN} out=a")
    before = contents("a")
    assert "env.load was 0.5, and is 0.6" in shell.refusal(f"{RUN} env.load=0.6 out=a")
    assert "holds another run" in shell.refusal("solve env.load=0.5 out=a")
    assert "holds a single run" in shell.refusal(f"{RUN} -m seed=1,2 out=a")
    assert "resume=false" in shell.refusal(f"{RUN} out=a resume=false")
    assert "holds other files" in shell.refusal(f"{RUN} out=.")
    assert "already holds this run" in shell(f"{RUN} out=a").err
    assert shell.json(f"{RUN} out=a") == first and contents("a") == before


def test_stored_rows_are_not_shown_for_code_that_has_changed(shell):
    line = "evaluate env.load=0.5 policy=mine.py:shortest out=a"
    shell.json(line)
    Path("mine.py").write_text("def shortest(obs):\n    return 0\n")
    assert "mine.py changed" in shell.refusal(line)


def test_ctrl_c_keeps_the_finished_rows_and_the_run_goes_on(shell):
    line = "compare env.load=0.5 policies=[optimal,jsq,mine.py:Moody,sed] plot=false"
    Path("stall").write_text("0.5")
    # A shell's background job inherits an ignored SIGINT.
    process = shell.start(
        f"{line} out=a format=json",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    shell.wait_for("stalled")
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=120)
    kept = json.loads(out)
    assert process.returncode == 130 and "Traceback" not in err and "out=a goes on" in err
    assert kept["status"] == "interrupted"
    assert load_results("a")["policy"].tolist() == ["optimal", "jsq"]
    Path("stall").unlink()
    resumed = shell.json(f"{line} out=a")
    assert resumed["results"][:2] == kept["results"]
    assert numbers(resumed) == numbers(shell.json(f"{line} out=null"))


def test_a_default_comparison_goes_on_after_its_last_row(shell):
    whole = shell.json("compare env.load=0.5 plot=false out=a")
    part = {**whole, "status": "running", "results": whole["results"][:3]}
    Path("a/results.json").write_text(json.dumps(part))
    assert numbers(shell.json("compare env.load=0.5 plot=false out=a")) == numbers(whole)


@pytest.mark.parametrize(
    "command",
    ["train agent=tabular", "compare policies=[jsq] agents=[tabular]", "train -m agent=tabular"],
)
def test_an_agent_goes_on_with_more_steps(shell, command):
    line = f"{command} env.load=0.5 plot=false maps=false agent.round_steps=2048"
    line += " agent.heuristic=sed agent.validation_jobs=2e4 agent.validations=1 agent.keep=last"
    first = shell.json(f"{line} agent.steps=4096 out=a")["results"]
    longer = shell.json(f"{line} agent.steps=8192 out=a")["results"]
    assert [point["steps"] for point in longer[-1]["details"]["curve"]] == [0, 4096, 8192]
    assert [row["seconds"] for row in longer[:-1]] == [row["seconds"] for row in first[:-1]]
    unbroken = shell.json(f"{line} agent.steps=8192 out=null")["results"]
    assert longer[-1]["cost"] == unbroken[-1]["cost"]
    before = contents("a")
    assert "steps was 8192, and is 4096" in shell.refusal(f"{line} agent.steps=4096 out=a")
    assert "seed was 0" in shell.refusal(f"{line} agent.steps=9999 seed=1 out=a")
    assert contents("a") == before
    next(Path("a").rglob("checkpoint.npz")).unlink()
    assert "no checkpoint" in shell.refusal(f"{line} agent.steps=9999 out=a")


def test_a_later_version_goes_on_with_the_run_of_an_earlier_one(shell, monkeypatch):
    whole = shell.json(f"{RUN} out=a")
    # The earlier version had one parameter fewer.
    config = Path("a/config.yaml")
    before, line, after = config.read_text().partition("  running_costs: [0.0]\n")
    assert line
    config.write_text(before + after)
    later = {**whole["versions"], "qgym": "99.0"}
    monkeypatch.setattr(run_folder, "versions", lambda: later)
    assert shell.json(f"{RUN} out=a") == whole
    assert "running_costs was [0], and is [1]" in shell.refusal(
        f"{RUN} env.running_costs=[1] out=a"
    )
    part = {**whole, "status": "running", "results": whole["results"][:1]}
    Path("a/results.json").write_text(json.dumps(part))
    resumed = shell.json(f"{RUN} out=a")
    assert numbers(resumed) == numbers(whole) and resumed["results"][0] == whole["results"][0]
    assert (resumed["versions"], resumed["earlier_versions"]) == (later, [whole["versions"]])


def test_a_full_disk_is_named_and_leaves_whole_files(shell, monkeypatch):
    write = Path.write_bytes

    def filling(path, content):
        if b'"random",\n      "cost"' in content:
            write(path, content[:20])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", filling)
    code, out, err = shell(f"{RUN} out=a")
    assert code == 1 and "the disk is full, so a/results.json was not written" in err
    assert "random" in out and load_results("a")["policy"].tolist() == ["optimal"]
    assert not list(Path("a").glob(".*"))


def test_a_run_goes_ahead_where_no_folder_can_be_made(shell):
    Path("runs").touch()
    code, out, err = shell(RUN)
    assert code == 0 and "optimal" in out and "nothing is kept" in err


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "is corrupt"),
        (lambda text: "", "is corrupt"),
        (lambda text: "[" * 100_000, "is corrupt"),
        (lambda text: "[]", "is corrupt or not qgym's"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "newer qgym"),
        (lambda text: text.replace('"cost": null', '"cost": "x"'), "].cost is missing or of"),
        (lambda text: text.replace('"metrics"', '"metric"'), "results[0].metrics is missing"),
        (lambda text: text.replace('"agents/', '"../../'), "outside the run folder"),
    ],
)
def test_damaged_results_are_named(shell, damage, words):
    shutil.copytree(SAMPLES / "run_v1", "a")
    Path("a/results.json").write_text(damage(Path("a/results.json").read_text()))
    assert words in shell.refusal("report a")
    with pytest.raises(ValueError, match=r"results\.json"):
        load_results("a")


def test_a_stored_run_runs_no_code_unasked(shell):
    first = shell.json("evaluate env=mine.py:Gate policy=mine.py:admit_below out=a")
    # Changed, the file would be imported anew, and would say so.
    Path("mine.py").write_text(Path("mine.py").read_text() + "\n")
    Path("imported").unlink()
    assert len(load_results("a")) == 1 and shell("report a").code == 0
    config = Path("a/config.yaml")
    Path("stripped.yaml").write_text(config.read_text().replace("format_version: 1", ""))
    for source in ("experiment=a", "experiment=stripped.yaml", "-cd a -cn config"):
        assert "--trust" in shell.refusal(f"evaluate {source}")
    assert "mine.py:admit_below" in shell.refusal("evaluate experiment=a env=mine.py:Gate")
    assert not Path("imported").exists()
    assert numbers(shell.json("evaluate experiment=a --trust out=null")) == numbers(first)
    assert Path("imported").exists()
    shell.json("evaluate experiment=a env=mine.py:Gate policy=mine.py:admit_below out=null")


@pytest.mark.parametrize(
    "text",
    [
        "policies: [{name: model.zip, trust: true}]",
        "solver: {a: mine.py}\nenv: {name: routing}\npolicies: ['${solver.a}:shortest']",
        "hydra: {sweeper: {params: {env: 'routing,mine.py:Gate'}}}",
        "defaults: [{hydra/launcher: submitit_slurm}]\nhydra: {launcher: {setup: [ls]}}",
    ],
)
def test_nor_does_it_by_a_detour(shell, text):
    Path("theirs.yaml").write_text(text)
    assert "--trust" in shell.refusal("compare experiment=theirs.yaml")
    assert not Path("imported").exists()


def test_the_first_format_of_a_run_still_loads_and_repeats(shell):
    frame = load_results(SAMPLES / "run_v1").set_index("policy")
    assert frame.index.tolist() == ["optimal", "random", "rr", "jsq", "tabular"]
    assert frame.loc["random", "cost"] == pytest.approx(
        2, abs=2 * frame.loc["random", "half_width"]
    )
    again = shell.json(f"compare experiment={SAMPLES / 'run_v1'} agents=[] out=null")
    assert again["results"][0]["cost"] == pytest.approx(frame.loc["optimal", "cost"], rel=1e-6)
    stored = json.loads((SAMPLES / "run_v1/results.json").read_text())
    assert stored.keys() <= again.keys()
    assert stored["results"][0].keys() <= again["results"][0].keys()
    header = (SAMPLES / "run_v1/results.csv").read_text().partition("\n")[0].split(",")
    assert set(header) <= {"policy", *frame.columns}


def test_the_first_format_of_a_sweep_still_loads_and_repeats(shell):
    frame = load_results(SAMPLES / "sweep_v1")
    loads = frame["env.load"]
    assert loads.tolist() == [0.25, 0.5]
    assert frame["cost"].tolist() == pytest.approx((2 * loads / (1 - loads)).tolist(), rel=1e-6)
    shell.json(f"evaluate experiment={SAMPLES / 'sweep_v1'} out=b plot=false")
    assert load_results("b")["cost"].tolist() == pytest.approx(frame["cost"].tolist(), rel=1e-6)
    assert load_results("b")["env.load"].tolist() == [0.25, 0.5]

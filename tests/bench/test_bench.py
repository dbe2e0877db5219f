"""Scoring, failures, folders and the command line of the benchmark."""

import csv
import dataclasses
import json
import math
import shlex
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import qgym
from qgym.cli import main

SAMPLE = Path(__file__).parent / "samples" / "bench_v1"
TASK = "routing_fast_slow"
ENV = qgym.suite("smoke-v1")[TASK]
ONE = {"suite": "smoke-v1", "tasks": [TASK]}
AGENT = """
from pathlib import Path

RULE = "jsq"


def train(env, seed, steps, rule=None):
    with open("calls", "a") as calls:
        calls.write(f"{seed} ")
    if Path(f"stop{seed}").exists():
        raise KeyboardInterrupt
    if Path(f"fail{seed}").exists():
        raise OSError("no luck")
    return rule or RULE
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("QGYM_DEBUG", raising=False)
    Path("agent.py").write_text(AGENT)


def run_of(policy):
    return qgym.bench(lambda env, seed, steps: policy, **ONE, seeds=1).runs[0]


def split(share):
    """Random routing makes two M/M/1 queues."""
    rates = np.array(ENV["service_rates"])
    loads = ENV["load"] * rates.sum() * np.array([share, 1 - share]) / rates
    return (loads / (1 - loads)).sum()


def test_a_gap_is_exact_and_a_function_gets_the_environments_observations():
    row = run_of(lambda obs: [10 / 11, 1 / 11])
    assert row["exact"] and row["cost"] == pytest.approx(split(10 / 11), rel=1e-4)
    assert row["gap"] == pytest.approx(split(10 / 11) / qgym.solve(ENV).cost - 1, rel=1e-3)

    def agent(env, seed, steps):
        edge = gymnasium.make(env.spec.id).reset(options={"state": [8, 0]})[0][0]
        assert abs(edge) < 1
        return lambda obs: int(obs[0] >= edge)

    wanted = qgym.evaluate(ENV, lambda obs: int(obs[0] >= 8)).cost
    assert qgym.bench(agent, **ONE, seeds=1).runs[0]["cost"] == pytest.approx(wanted, rel=1e-4)


def test_the_best_heuristic_ties_with_the_reference_line():
    tuned = {"name": "sed", "ties": "last"}
    summary = qgym.bench(lambda env, seed, steps: tuned, **ONE, seeds=1).as_dict()["summary"]
    assert summary["iqm"] == pytest.approx(summary["baseline_iqm"], abs=1e-4)
    assert summary["beats_baseline"] == {"probability": 0.5, "interval": None}


@pytest.mark.parametrize("algorithm", ["MaskablePPO", "PPO", "DQN"])
def test_a_stock_model_is_scored_by_the_actions_of_its_own_predict(algorithm):
    import sb3_contrib
    import stable_baselines3
    import torch

    env = gymnasium.make("qgym/SensorBusyRadio-v0")
    kind = getattr(stable_baselines3, algorithm, None) or sb3_contrib.MaskablePPO
    model, (obs, info), played = kind("MlpPolicy", env, seed=1), env.reset(seed=0), set()
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights)
    policy = qgym.make_policy(model, env)
    for action in np.random.default_rng(0).integers(env.action_space.n, size=300):
        mask = info["action_mask"]
        masks = {"action_masks": mask} if algorithm == "MaskablePPO" else {}
        own = model.predict(obs, deterministic=True, **masks)[0]
        played.add(wanted := int(own if mask[own] else mask.argmax()))
        assert policy.predict(obs)[0] == wanted
        obs, _, _, _, info = env.step(action)
    assert len(played) > 1


def drawing(share):
    rng = np.random.default_rng(0)
    return qgym.declare(lambda obs: (rng.random(len(obs)) > share).astype(int), batched=True)


def test_a_simulated_cost_holds_the_closed_form():
    row = run_of(drawing(0.92))
    assert not row["exact"] and row["half_width"] < 0.1 * row["cost"]
    assert row["cost"] == pytest.approx(split(0.92), abs=2 * row["half_width"])


def test_a_simulation_too_short_for_its_load_does_not_flatter_the_policy():
    from qgym.api.benchmark.judging import judged
    from qgym.systems.suites import load_task

    # Random routing in proportion to the rates makes two M/M/1 queues at the system's load.
    env, cost = {**ENV, "load": 0.995}, 2 * 0.995 / 0.005
    known = {"baseline": {"name": "random"}, "baseline_cost": cost, "reference_cost": cost}
    task = dataclasses.replace(load_task(TASK), env=env, **known)
    row = judged(qgym.make_policy(drawing(10 / 11), env), task, 0)
    # The mean is 398, and a run from empty needs tens of millions of jobs to show it.
    assert (row.converged, row.half_width) == (False, None)


@pytest.mark.parametrize("policy", ["rr", lambda obs: 1, drawing(0.85)])
def test_an_unstable_policy_has_no_number(policy):
    row = run_of(policy)
    assert (row["status"], row["gap"], row["cost"]) == ("unstable", None, None)


def test_bad_runs_count_as_the_worst_and_are_named():
    def agent(env, seed, steps):
        while seed == 0:
            env.step(0)
        if seed == 4:
            raise ZeroDivisionError("division by zero")
        return {1: "rr", 2: None, 3: lambda obs: 7}.get(seed, "sed")

    result = qgym.bench(agent, **ONE, seeds=6, steps=10)
    statuses = ["over budget", "unstable", "failed", "failed", "failed", "scored"]
    assert [run["status"] for run in result.runs] == statuses
    assert result.gaps[TASK][:5] == [math.inf] * 5 and result.iqm == math.inf
    assert result.profile([1e9]) == {1e9: 1 / 6}
    for form in ("text", "markdown"):
        text = result.table(format=form).replace("\\", "")
        for seed, status in enumerate(statuses[:5]):
            assert f"{TASK} (seed {seed}): {status}" in text
    assert "ZeroDivisionError: division by zero (test_bench.py, line" in result.runs[4]["error"]
    assert json.loads(result.table(format="json"))["summary"]["iqm"] is None


def calls():
    return Path("calls").read_text().split()


def test_a_benchmark_resumes_grows_and_repeats_only_what_failed():
    Path("stop2").touch()
    Path("fail1").touch()
    with pytest.raises(KeyboardInterrupt):
        qgym.bench("agent.py:train", **ONE, seeds=3, out="a")
    partial = qgym.Benchmark("a")
    assert partial.seeds == [0, 1] and "1 of its seeds are unfinished" in repr(partial)
    for name in ("stop2", "fail1", "calls"):
        Path(name).unlink()
    result = qgym.bench("agent.py:train", **ONE, seeds=4, out="a")
    assert calls() == ["1", "2", "3"]
    assert len(set(result.gaps[TASK])) == 1 and "1 of its runs were repeated" in repr(result)
    assert qgym.Benchmark("a").as_dict() == result.as_dict()
    assert qgym.Benchmark(result.as_dict()).gaps == result.gaps
    assert qgym.load_results("a")["gap"].tolist() == result.gaps[TASK]


def test_benchmark_resumes_under_another_qgym_version():
    qgym.bench("agent.py:train", **ONE, seeds=1, out="a")
    path = Path("a/results.json")
    document = json.loads(path.read_text())
    document["versions"]["qgym"] = "0.0.1"
    path.write_text(json.dumps(document))
    unchanged = qgym.bench("agent.py:train", **ONE, seeds=1, out="a").as_dict()
    assert unchanged["versions"]["qgym"] == "0.0.1"
    resumed = qgym.bench("agent.py:train", **ONE, seeds=2, out="a").as_dict()
    assert calls() == ["0", "1"]
    assert resumed["versions"]["qgym"] == qgym.__version__
    assert [versions["qgym"] for versions in resumed["earlier_versions"]] == ["0.0.1"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"steps": 7}, "the budget was 20000, and is 7"),
        ({"help": "model"}, "the declared help was undeclared"),
        ({"agent": {"name": "agent.py:train", "rule": "sed"}}, "agent.rule was null, and is sed"),
        ({"agent": lambda env, seed, steps: "jsq"}, "the agent was train"),
        ({"suite": "core-v1", "steps": 20_000}, "the suite was smoke-v1, and is core-v1"),
        ({"resume": False}, "resume is off"),
        ({"out": "."}, "holds other files"),
        ({}, "RULE changed in the agent's code"),
    ],
)
def test_a_folder_refuses_another_entry_and_loses_nothing(change, words):
    given = {"agent": "agent.py:train", **ONE, "seeds": 1, "out": "a"}
    assert main(shlex.split(f"bench agent=agent.py:train {LINE} seeds=1 out=a plot=false")) == 0
    before = {path: path.read_bytes() for path in Path("a").rglob("*.*")}
    if not change:
        Path("agent.py").write_text(AGENT.replace("jsq", "sed"))
    with pytest.raises(ValueError, match=words):
        qgym.bench(**given | change)
    assert before == {path: path.read_bytes() for path in Path("a").rglob("*.*")}


def test_a_closures_values_tell_entries_apart_but_its_log_does_not():
    def make(rule):
        def agent(env, seed, steps):
            log.append(seed)
            return rule

        return agent

    log = []
    qgym.bench(make("jsq"), **ONE, seeds=1, out="a")
    qgym.bench(make("jsq"), **ONE, seeds=2, out="a")
    assert log == [0, 1]
    with pytest.raises(ValueError, match="rule changed in the agent's code"):
        qgym.bench(make("sed"), **ONE, seeds=3, out="a")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"suite": "cor"}, "did you mean 'core'"),
        ({"tasks": ["routing"]}, "unknown task of smoke-v1"),
        ({"tasks": []}, "tasks must not be empty"),
        ({"seeds": 0}, "seeds must be 1 or more"),
        ({"seeds": [1, 1]}, "lists 1 twice"),
        ({"seeds": [-1]}, "between 0 and"),
        ({"seeds": 10**12}, "more than"),
        ({"steps": 0.5}, "steps must be a whole number"),
        ({"help": "none"}, "unknown help"),
        ({"seed": 1}, "did you mean 'seeds'"),
        ({"launcher": "jobib"}, "did you mean 'joblib'"),
        ({"agent": "pop"}, "unknown agent"),
        ({"agent": 3}, "an agent is a built-in"),
        ({"agent": lambda obs: 0}, r"is called as f\(env, seed, steps\)"),
        ({"agent": {"name": "agent.py:train", "rul": 1}}, "rul"),
    ],
)
def test_bad_input_is_refused_before_any_run(given, words):
    with pytest.raises(ValueError, match=words):
        qgym.bench(**{"agent": "agent.py:train", **ONE, "out": "a"} | given)
    assert not Path("calls").exists() and not Path("a").exists()


LINE = f"suite=smoke-v1 tasks=[{TASK}]"


def shown(capsys, line, code=0):
    assert main(shlex.split(f"{line} format=json")) == code
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_the_command_compares_entries_writes_their_files_and_repeats_itself(capsys):
    line = f"bench agent=agent.py:train {LINE} seeds=2"
    shown(capsys, f"{line} label=a_&_b out=jsq plot=false")
    found = shown(capsys, f"{line} agent.rule=sed against=[jsq] out=sed")
    assert found == json.loads(Path("sed/results.json").read_text())
    assert found["summary"]["beats"] == [{"label": "a_&_b", "probability": 1, "interval": [1, 1]}]
    assert Path("sed/profile.pdf").read_bytes().startswith(b"%PDF")
    assert r"a\_\&\_b &" in Path("sed/tables.tex").read_text()
    rows = list(csv.DictReader(Path("sed/results.csv").read_text().splitlines()))
    assert [row["entry"] for row in rows] == ["train(rule=sed)"] * 2 + ["a_&_b"] * 2
    assert main(shlex.split("bench experiment=sed out=null")) == 2
    again = shown(capsys, "bench experiment=sed out=null --trust")
    assert again["summary"]["gaps"] == found["summary"]["gaps"]
    swept = shown(capsys, f"{line} -m agent.rule=sed,jsq out=both plot=false")
    assert swept["summary"]["beats"][0]["probability"] == 1
    Path("fail1").touch()
    assert shown(capsys, f"{line} out=null", code=1)["summary"]["worst_runs"][0]["seed"] == 1


def test_entries_on_other_tasks_are_not_compared_or_overwritten(capsys):
    shutil.copytree(SAMPLE, "old")
    assert main(shlex.split(f"bench agent=agent.py:train {LINE} against=[old]")) == 2
    assert "give both the same tasks" in capsys.readouterr().err and not Path("calls").exists()
    with pytest.raises(ValueError, match="holds another benchmark"):
        qgym.bench("agent.py:train", **ONE, seeds=1).write("old")
    Path("tables.tex").write_text("mine")
    with pytest.raises(ValueError, match=r"holds a tables\.tex"):
        qgym.Benchmark("old").write(".")


def test_a_launcher_gives_the_same_runs():
    launcher = {"name": "joblib", "n_jobs": 2}

    def agent(env, seed, steps):
        return ["sed", "jsq"][int(sum(env.step(0)[1] for _ in range(5 + seed)) > 0)]

    for entry in (agent, "agent.py:train"):
        here, there = (qgym.bench(entry, **ONE, seeds=2, launcher=x) for x in ("basic", launcher))
        assert (here.gaps, here.steps) == (there.gaps, there.steps)


def test_a_stored_benchmark_opens_and_so_do_its_runs():
    from qgym.storage.bench_folder import read_record

    stored, result = json.loads((SAMPLE / "results.json").read_text()), qgym.Benchmark(SAMPLE)
    assert result.as_dict()["summary"].items() >= stored["summary"].items()
    assert [read_record(SAMPLE, run["task"], run["seed"]) for run in result.runs] == stored["runs"]
    assert main(["report", str(SAMPLE), "out=paper"]) == 0
    assert "unstable" in Path("paper/tables.md").read_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version": 1', '"format_version": 2', "newer qgym"),
        ('"status": "unstable"', '"status": "scored"', "gap does not fit"),
        ('"seed": 1', '"seed": 0', "stands twice"),
        ('"budget": 20000', '"budget": "many"', "budget is missing or of the wrong type"),
    ],
)
def test_a_damaged_file_is_refused(old, new, words):
    shutil.copytree(SAMPLE, "a")
    Path("a/results.json").write_text(Path("a/results.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=words):
        qgym.Benchmark("a")

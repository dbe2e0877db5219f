import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qgym
from qgym.cli import _COMMANDS
from qgym.config.keys import KEYS
from qgym.systems import REGISTRY

LIGHT = "env=routing env.load=0.5"
TABULAR = "agent.steps=4096 agent.round_steps=2048 agent.validation_jobs=2e4 agent.heuristic=sed"


def costs(document):
    return {row["policy"]: row["cost"] for row in document["results"]}


def test_compare_prints_the_fixed_fields_and_the_costs_of_python(shell):
    document = shell.json(f"compare {LIGHT} out=null")
    fixed = {"policy", "cost", "exact", "half_width", "gap", "stable", "metrics", "seconds"}
    assert all(fixed <= row.keys() for row in document["results"])
    expected = qgym.compare({"name": "routing", "load": 0.5})
    assert costs(document) == {row.policy: row.as_dict()["cost"] for row in expected}
    rows = {row["policy"]: row for row in document["results"]}
    # Two M/M/1 queues at load 1/2 hold one job each.
    assert rows["random"]["cost"] == pytest.approx(2, rel=1e-6)
    assert rows["random"]["gap"] == pytest.approx(2 / rows["optimal"]["cost"] - 1)
    assert (rows["rr"]["stable"], rows["rr"]["cost"]) == (False, None)
    assert not Path("runs").exists()


def test_a_discounted_comparison_has_the_rows_of_python(shell):
    expected = qgym.compare({"name": "routing", "load": 0.5}, solver={"discount": 0.1})
    found = costs(shell.json(f"compare {LIGHT} solver.discount=0.1 out=null"))
    assert found == {row.policy: row.cost for row in expected}


def test_compare_shows_a_ranked_table_and_draws_a_plot(shell):
    code, out, err = shell(f"compare {LIGHT} policies=[rr,random,optimal]")
    lines = [line.split() for line in out.splitlines()[3:6]]
    assert code == 0 and [line[0] for line in lines] == ["optimal", "random", "rr"]
    assert lines[1][1:3] == ["2", "exact"] and lines[2][1] == "unstable"
    (plot,) = Path("runs").glob("*/results.png")
    assert plot.read_bytes().startswith(b"\x89PNG") and str(plot) in err


def test_simulation_follows_jobs_and_seed_and_says_when_it_is_too_short(shell):
    line = f"evaluate {LIGHT} policy=jsq policy.ties=last method=simulate out=null"
    (row,) = shell.json(f"{line} jobs=1e5 seed=3")["results"]
    env, policy = {"name": "routing", "load": 0.5}, {"name": "jsq", "ties": "last"}
    expected = qgym.evaluate(env, policy, method="simulate", jobs=100_000, seed=3)
    assert (row["cost"], row["half_width"]) == (expected.cost, expected.half_width)
    assert "too short" in shell(f"{line} jobs=1_000").out


def test_solve_shows_bounds_and_takes_solver_options(shell):
    (row,) = shell.json(f"solve {LIGHT} solver.cut=9 maps=false")["results"]
    assert row["policy"] == "optimal" and row["lower"] <= row["cost"] <= row["upper"]
    assert row["details"]["cut"] == {"jobs_0": 9, "jobs_1": 9}
    assert "lower bound" in shell(f"solve {LIGHT} out=null").out


def test_analyze_sets_theory_beside_simulation(shell):
    finding = shell.json(f"analyze {LIGHT} jobs=2e5")["findings"][0]
    assert finding["theory"] == 2
    assert abs(finding["simulated"] - 2) < 2 * finding["half_width"]


def test_an_option_can_be_tuned(shell):
    line = "evaluate env=sleep_timer policy=n_policy policy.threshold=best out=null"
    (row,) = shell.json(line)["results"]
    best = qgym.make_policy("n_policy", "sleep_timer", threshold="best")
    assert row["options"]["threshold"] == best.options["threshold"] > 1


def test_one_baseline_with_two_settings_gets_two_names(shell):
    line = f"compare {LIGHT} policies=[jsq,{{name:jsq,ties:last}},jsq_random_ties] out=null"
    found = costs(shell.json(line))
    assert list(found) == ["jsq", "jsq(ties=last)", "jsq_random_ties"]
    assert found["jsq"] < found["jsq_random_ties"] < found["jsq(ties=last)"]


def test_a_trained_policy_is_saved_and_scores_the_same_again(shell):
    (row,) = shell.json(f"train {LIGHT} agent=tabular {TABULAR} seed=1 out=a")["results"]
    assert row["gap"] >= 0 and Path("a/curve.csv").exists() and Path("a/results.png").exists()
    for path in ("a", "a/policy"):
        (again,) = shell.json(f"evaluate {LIGHT} policy={path} out=null")["results"]
        assert again["cost"] == row["cost"]
    shell.json(f"evaluate {LIGHT} policy=a out=b")
    Path("a/policy/card.json").write_text(Path("a/policy/card.json").read_text() + " ")
    assert "changed" in shell.refusal(f"evaluate {LIGHT} policy=a out=b")


def test_compare_trains_agents_as_rows_paired_with_the_others(shell):
    line = f"compare {LIGHT} policies=[random] agents=[tabular] {TABULAR} method=simulate jobs=1e5"
    random, agent = shell.json(f"{line} out=a plot=false maps=false")["results"]
    assert agent["policy"] == "tabular" and agent["details"]["settings"]["steps"] == 4096
    assert random["excess"] == pytest.approx(random["cost"] - agent["cost"])
    assert 0 < random["excess_half_width"] < random["excess"]


def test_frontier_gives_the_points_of_python(shell):
    document = shell.json("frontier env=sleep_timer policies=[optimal] weights=[1,4] out=f")
    points = qgym.frontier("sleep_timer", ["optimal"], weights=[1, 4]).curves["optimal"]
    assert [r["metrics"]["mean_power"] for r in document["results"]] == [p.energy for p in points]
    assert Path("f/results.png").exists()
    assert "mean_power" in shell.refusal("frontier env=sleep_timer energy=mean_powr")
    tuned = shell.json("frontier env=sleep_timer policies=[n_policy] weights=[4,64] out=null")
    assert [row["options"]["threshold"] for row in tuned["results"]] == [3, 1]


def test_a_fitted_model_is_an_env(shell):
    rng = np.random.default_rng(0)
    times, sizes = rng.exponential(0.5, 4000).cumsum(), rng.exponential(3, 4000)
    np.savetxt("lög (1).csv", np.c_[times, sizes], "%f", ",", header="At Time,size", comments="")
    trace = "'trace.path=lög (1).csv' 'trace.time=At Time' trace.size=size"
    summary = shell.json(f"fit {trace} out=model.yaml")["summary"]
    assert summary["mean_size"] == pytest.approx(sizes.mean())
    env = shell.json("list model.yaml")["parameters"]
    assert env["arrival_rate"] == summary["arrival_rate"]
    assert "holds another config" in shell.refusal(f"fit {trace} servers=3 out=model.yaml")


@pytest.mark.parametrize("env", ["mine.py:Gate", "own/gate.yaml", "gate -cd own"])
def test_a_users_system_and_policy(shell, env):
    for path, source in [("own/gate.yaml", "../mine.py"), ("own/env/gate.yaml", "../../mine.py")]:
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text(f"name: {source}:Gate\n")
    line = f"evaluate env={env} env.price=2 policy=mine.py:admit_below policy.limit=1 out=null"
    # M/M/1/1 at load 1/2 is full a third of the time, and then refuses 1/2 a job per unit time.
    assert costs(shell.json(line)) == {"admit_below": pytest.approx(1 / 3 + 2 / 6)}


def test_a_policy_from_a_module_may_print_without_spoiling_the_json(shell):
    line = f"compare {LIGHT} policies=[jsq,mine:shortest,mine:Chatty] out=null"
    try:
        found = costs(shell.json(line))
    finally:
        sys.modules.pop("mine", None)
    assert found["jsq"] == found["shortest"] == found["chatty"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("compair", "did you mean 'compare'"),
        ("compare --multirn", "did you mean '--multirun'"),
        ("compare routing", "expected key=value"),
        ("compare job=5", "did you mean 'jobs'"),
        ("compare env=routnig", "did you mean 'routing'"),
        ("compare env.lod=0.5", "did you mean 'load'"),
        ("compare env.load=1", "load must be above 0 and below 1"),
        ("compare env.load=nan", "finite"),
        ("compare env.load=", "load must be"),
        ("compare env.service_rates=[-1,2]", "service_rates[0] must be positive"),
        ("compare env.service_rates=[1,2", "cannot read"),
        ("compare env.load=0.5,0.6", "add -m"),
        ("compare env=null", "needs env="),
        ("compare env=3", "env must be a name"),
        ("compare env=absent.yaml", "no config file"),
        ("compare env=absent.py:Queue", "no Python file"),
        ("compare env=absent:Queue", "No module named 'absent'"),
        ("compare env=mine.py:Gaet", "did you mean 'Gate'"),
        ("compare env=mine.py:shortest", "not a subclass"),
        ("compare policies=[optimal,jsw]", "did you mean 'jsq'"),
        ("compare policies=[]", "must not be empty"),
        ("compare policies=[[jsq]]", "policy must be a name"),
        ("compare agents=[pop]", "unknown agent 'pop'"),
        ("compare agents=[ppo] agent.step=5", "did you mean 'steps'"),
        ("compare agent.steps=5", "needs an agent"),
        ("compare experiment=mian", "did you mean 'main'"),
        ("compare experiment.seed=1", "write seed="),
        ("compare out=", "out is empty"),
        ("compare format=jsno", "did you mean 'json'"),
        ("compare jobs=1.5", "whole number"),
        ("compare seed.many=1", "not a mapping"),
        ("compare seed=-1", "seed must be"),
        ("compare solver=fast", "solver must be a mapping"),
        ("compare solver.tolerence=1e-3", "did you mean 'tolerance'"),
        ("compare out=mine.py", "mine.py"),
        ("compare -cd absent", "no config directory"),
        ("compare -m format=json,table", "cannot be swept"),
        ("compare -m seed=range(1000000000)", "100,000"),
        ("compare -m seed=range(1000) jobs=range(1,1000)", "100,000"),
        ("compare -m seed=1,1", "stands twice"),
        ("compare -m seed=1,2 env.lod=1", "did you mean 'load'"),
        ("compare -m seed=1,2 hydra/launcher=joblb", "did you mean 'joblib'"),
        ("compare -m seed=1,2 hydra/launcher=joblib hydra.launcher.njobs=2", "mean 'n_jobs'"),
        ("compare -m seed=1,2 hydra.launcher=joblib", "hydra/launcher=joblib"),
        ("evaluate", "needs policy="),
        ("evaluate policy=jsq policy.tie=last", "did you mean 'ties'"),
        ("evaluate policy=runs/absent", "no saved policy"),
        ("evaluate policy=mine.py:shortest policy.k=1", "does not take"),
        ("solve policy=jsq", "solve takes no policy"),
        ("list routnig", "did you mean 'routing'"),
        ("report", "needs a run folder"),
        ("report absent", "not a run folder"),
        ("fit", "needs trace.path"),
        ("fit trace.path=absent.csv", "absent.csv"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(shell, line, words):
    assert words in shell.refusal(line)
    assert not list(Path().glob("runs/*"))


def test_a_policy_that_returns_nonsense_is_bad_input(shell):
    code, _, err = shell(f"evaluate {LIGHT} policy=mine.py:nonsense out=a")
    assert code == 2 and "gave a bad action" in err.splitlines()[-1]
    assert not Path("a").exists()


def test_list_names_every_system(shell):
    listing = shell.json("list")
    assert [env["name"] for env in listing["envs"]] == list(REGISTRY)
    assert all(entry["about"] for entry in listing["experiments"] + listing["agents"])
    assert re.search(
        r"jsq +Join the shortest queue\. +queue lengths +ties=first", shell("list routing").out
    )


@pytest.mark.parametrize("command", _COMMANDS)
def test_the_examples_in_help_resolve(shell, command):
    code, out, _ = shell(f"{command} --help")
    examples = re.findall(r"^  qgym (.*)$", out, re.MULTILINE)
    assert code == 0 and examples and command in shell("--help").out
    for example in examples if command in KEYS else ():
        assert shell(f"{example} --show-config").code == 0


def test_the_docs_name_every_key_and_their_commands_resolve(shell):
    docs = Path(qgym.__file__).parents[1] / "docs"
    reference = (docs / "cli.md").read_text()
    assert all(f"`{key}`" in reference for keys in KEYS.values() for key in keys)
    text = (reference + (docs / "experiments.md").read_text()).replace("\\\n", "")
    lines = re.findall(rf"^qgym ((?:{'|'.join(KEYS)}) [^#\n]*)", text, re.MULTILINE)
    own_files = re.compile(r"\.ya?ml|experiment=runs|-cd|--config-dir")
    checked = [line for line in lines if not own_files.search(line)]
    assert len(checked) > 10
    for line in checked:
        assert shell(f"{line} --show-config").code == 0, line


@pytest.mark.parametrize(
    "line",
    ["list", "--help", "compare --help", "compare env.load=0.5 policies=[sed,rr] --show-config"],
)
def test_quick_commands_load_no_heavy_library(line):
    script = (
        f"import json, sys; from qgym.cli import main; assert main({shlex.split(line)}) == 0;"
        "print(json.dumps(list(sys.modules)))"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    loaded = set(json.loads(out.splitlines()[-1]))
    assert not loaded & {"numba", "scipy", "matplotlib", "torch", "pandas"}
    assert "--show-config" in line or not loaded & {"hydra", "omegaconf"}

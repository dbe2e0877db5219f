import json
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

import qgym
from qgym.storage.run_folder import load_results

pytestmark = pytest.mark.skipif(
    find_spec("hydra_plugins.hydra_optuna_sweeper") is None,
    reason="hydra-optuna-sweeper is not installed",
)

OPTUNA = "-m hydra/sweeper=optuna plot=false"
# With `random`, these are two M/M/1 queues, and they are unstable from an arrival rate of 4 on.
RATES = f"evaluate {OPTUNA} policy=random env.arrival_rate=interval(2,6) out=a"


def test_a_baseline_is_tuned_to_the_best_of_a_grid(shell):
    line = f"evaluate {OPTUNA} env.load=0.5 policy=mine.py:slack out=a hydra.sweeper.n_trials=16"
    Path("mine.py").write_text("def slack(obs, by):\n    return int(obs[0] > obs[1] + by)\n")
    found = shell.json(f"{line} policy.by=int(interval(-1,5))")
    env = {"name": "routing", "load": 0.5}
    costs = {
        by: qgym.evaluate(env, lambda obs, by=by: int(obs[0] > obs[1] + by)).cost
        for by in (0, 1, 2, 3)
    }
    best = min(costs, key=costs.get)
    assert best in (1, 2) and found["best"]["point"] == {"policy.by": best}
    assert found["best"]["value"] == pytest.approx(costs[best], rel=1e-5)
    theirs = yaml.safe_load(Path("a/optimization_results.yaml").read_text())
    assert theirs["best_params"] == found["best"]["point"]
    assert load_results("a")["policy.by"].is_unique


def test_an_agent_is_tuned(shell):
    line = f"train {OPTUNA} env.load=0.5 agent=tabular agent.steps=4096 agent.round_steps=2048"
    line += " agent.heuristic=sed agent.validation_jobs=2e4 maps=false hydra.sweeper.n_trials=3"
    code, out, err = shell(f"{line} 'agent.learning_rate=tag(log,interval(0.01,0.5))' format=json")
    rows = json.loads(out)["results"]
    rates = [row["details"]["settings"]["learning_rate"] for row in rows]
    assert code == 0 and "partly luck" in err and len(set(rates)) == 3
    assert rates == [row["point"]["agent.learning_rate"] for row in rows]
    assert json.loads(out)["best"]["value"] == min(row["cost"] for row in rows)


def test_unstable_trials_count_as_the_worst(shell):
    found = shell.json(f"{RATES} hydra.sweeper.n_trials=6 hydra.sweeper.sampler.seed=1")
    rates = {job["point"]["env.arrival_rate"]: job["status"] for job in found["jobs"]}
    assert {*rates.values()} == {"complete", "refused"}
    assert all((rate >= 4) == (status == "refused") for rate, status in rates.items())
    assert found["best"]["value"] == pytest.approx(2 * min(rates) / (4 - min(rates)), rel=1e-5)


def test_failed_trials_and_unstable_policies_do_not_stop_it(shell):
    Path("crash").write_text("0.5")
    line = f"evaluate {OPTUNA} hydra/sweeper/sampler=grid env.load=0.5,0.6"
    found = shell.json(f"{line} policy=rr,mine.py:Moody out=a")
    assert sorted(job["status"] for job in found["jobs"]) == ["complete"] * 3 + ["failed"]
    assert found["best"]["point"] == {"env.load": 0.6, "policy": "mine.py:Moody"}
    code, _, err = shell(f"{line} policy=rr out=b")
    assert code == 1 and "no trial has a finite cost" in err
    assert not Path("b/optimization_results.yaml").exists()
    code, _, err = shell(f"{line} policy=mine.py:Moody hydra.sweeper.max_failure_rate=0")
    assert code == 2 and "max_failure_rate" in err and "out of sorts" in err


def test_a_metric_is_tuned_in_its_own_direction(shell):
    line = f"evaluate {OPTUNA} hydra/sweeper/sampler=grid env.load=0.3,0.6 policy=random out=null"
    best = shell.json(f"{line} rank_by=max:utilisation_0")["best"]
    assert best["point"] == {"env.load": 0.6} and best["value"] == pytest.approx(0.6)


def test_it_goes_on_with_more_trials_and_refuses_another_search(shell):
    line = RATES.replace("2,6", "1,2") + " hydra.sweeper.sampler.n_startup_trials=2"
    first = shell.json(f"{line} hydra.sweeper.n_trials=3")
    more = shell.json(f"{line} hydra.sweeper.n_trials=5")
    assert more["results"][:3] == first["results"] and len(more["results"]) == 5
    assert "n_trials was 5" in shell.refusal(f"{line} hydra.sweeper.n_trials=4")
    line += " hydra.sweeper.n_trials=5"
    assert "another sweep" in shell.refusal(line.replace("1,2", "1,3"))
    assert "seed was 0" in shell.refusal(f"{line} seed=1")
    assert "another sweep" in shell.refusal("evaluate -m policy=random env.load=0.1,0.2 out=a")
    assert json.loads(Path("a/results.json").read_text()) == more
    assert shell("report a").code == 0


def test_an_experiment_written_for_hydra(shell):
    Path("e.yaml").write_text("""\
# @package _global_
defaults:
  - override /hydra/sweeper: optuna
hydra:
  mode: MULTIRUN
  sweep: {dir: a, subdir: "${hydra.job.num}"}
  sweeper:
    _target_: hydra_plugins.hydra_optuna_sweeper.optuna_sweeper.OptunaSweeper
    storage: null
    n_trials: 2
    sampler: {_target_: optuna.samplers.RandomSampler, seed: 5}
    params: {env.load: "interval(0.1, 0.5)"}
""")
    found = shell.json("evaluate experiment=e.yaml policy=random")
    assert [job["folder"] for job in found["jobs"]] == ["0", "1"]
    assert found["sweeper"]["sampler"] == {"name": "random", "seed": 5}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (RATES.replace("evaluate", "compare"), "and not compare"),
        (RATES.replace("arrival_rate", "arival_rate"), "did you mean 'arrival_rate'"),
        (RATES.replace("interval(2,6)", "2"), "values to search"),
        (RATES.replace("hydra/sweeper=optuna", ""), "needs hydra/sweeper=optuna"),
        (RATES.replace("optuna", "optnua"), "did you mean 'optuna'"),
        (RATES.replace("out=a", "'out=a/${env.arrival_rate}'"), "share one out"),
        (f"{RATES} hydra.sweeper.trials=3", "did you mean 'n_trials'"),
        (f"{RATES} hydra.sweeper.n_jobs=0", "at least 1"),
        (f"{RATES} hydra.sweeper.storage=sqlite:///a.db", "the same out="),
        (f"{RATES} hydra/sweeper/sampler=tep", "did you mean 'tpe'"),
    ],
)
def test_bad_input(shell, line, words):
    assert words in shell.refusal(line)
    assert not Path("a").exists()

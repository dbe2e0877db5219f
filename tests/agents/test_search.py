"""`search` and `auto`: the estimate of the gradient, each policy class, and the stored policies."""

import json
import math

import numpy as np
import pytest
from support import HALF_WIDTHS, short_run

import qgym
from qgym.agents.choice import suitable_agent
from qgym.agents.search.rollouts import Pairs, autocorrelation_time, pilot_run
from qgym.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")
BRIEF = {"validations": 1, "validation_jobs": 50_000, "keep": "last", "gap": False}
SERVERS = {"name": "dispatch", "servers": 10, "load": 0.9}


def search(env, steps, **settings):
    return qgym.train(env, "search", **{**BRIEF, "jobs": 100_000, **settings}, steps=steps)


def assert_clearly_better(env, policy, rival):
    mine, other = qgym.compare(env, [policy, rival], method="simulate", jobs=400_000, seed=1)
    assert mine.cost < other.cost
    assert other.excess > HALF_WIDTHS * other.excess_half_width


def test_the_autocorrelation_time_of_an_autoregression_is_known():
    from scipy.signal import lfilter

    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=400_000))
    # Sokal gives the variance of the estimate as 2 (2 window + 1) time^2 / length: 0.2^2 here.
    assert autocorrelation_time(series) == pytest.approx(0.5 + 0.9 / 0.1, abs=0.8)


def test_paired_rollouts_estimate_the_difference_of_two_exact_costs():
    env = {"name": "routing", "load": 0.7}
    system = qgym.make_system(env)
    jsq, sed = (qgym.make_policy(name, system) for name in ("jsq", "sed"))
    pairs = Pairs(jsq, pilot_run(jsq, 0, 10**5, 64).states, seed=0)
    assert not pairs.differences([(jsq, jsq)] * 64, 100.0, 0).any()
    differences = pairs.differences([(jsq, sed)] * 64, 30_000.0, 1)
    exact = qgym.evaluate(env, "jsq").cost - qgym.evaluate(env, "sed").cost
    assert abs(differences.mean() - exact) < 4 * differences.std() / 8 < exact / 5


def test_a_heavier_load_gets_longer_rollouts():
    def relaxation(load):
        rule = qgym.make_policy("jsq", {"name": "routing", "load": load})
        return pilot_run(rule, 0, 10**7, 1).relaxation

    # In heavy traffic it grows like 1 / (1 - load)^2, which is 16 times here.
    assert 8 < relaxation(0.95) / relaxation(0.8) < 32


def test_an_index_beats_the_static_priorities_of_a_network():
    env = {"name": "network", "layout": "reentrant_1", "stations": 3}
    learnt = search(env, 10_000_000).controller
    assert learnt.kind == "index"
    assert_clearly_better(env, learnt, "lbfs")


def test_a_policy_learnt_on_ten_servers_beats_least_work_left_and_runs_on_a_hundred(tmp_path):
    learnt = search(SERVERS, 5_000_000, out=tmp_path).controller
    assert_clearly_better(SERVERS, learnt, "lwl")
    large = {**SERVERS, "servers": 100}
    assert len(
        search(large, 1024, validation_jobs=1000, jobs=1000).controller.arrays["weights"]
    ) == len(learnt.arrays["weights"])
    live, saved = (short_run(large, policy, jobs=50_000) for policy in (learnt, tmp_path))
    assert live.cost == saved.cost < short_run(large, "rr", jobs=50_000).cost
    with pytest.raises(ValueError, match="other observations"):
        qgym.evaluate("routing", tmp_path)


def test_a_history_beats_the_best_rule_without_one():
    result = search("spectrum_sensing", 20_000_000)
    assert result.notes[0].startswith("started from threshold")
    assert_clearly_better(
        "spectrum_sensing", result.controller, {"name": "threshold", "packets": "best"}
    )


def test_tuning_finds_the_square_root_split(tmp_path):
    # Bell and Stidham: the best split leaves spare capacity in proportion to the root of the rate.
    env, rates = {"name": "routing", "load": 0.7}, np.array([3.0, 1.0])
    spare = 0.3 * rates.sum() * np.sqrt(rates) / np.sqrt(rates).sum()
    least = ((rates - spare) / spare).sum()
    start = {"name": "random", "split": [0.7, 0.3]}
    result = search(env, 10_000_000, tune=start, out=tmp_path)
    assert least - 1e-6 < result.cost < least + 0.05 * (qgym.evaluate(env, start).cost - least)
    tuned = {"name": "random", **json.loads((tmp_path / "policy/card.json").read_text())["options"]}
    assert qgym.evaluate(env, tuned).cost == qgym.evaluate(env, tmp_path).cost == result.cost


def test_the_number_of_cores_does_not_change_the_policy(monkeypatch):
    def weights(cores):
        monkeypatch.setattr("qgym.agents.search.rollouts.available_cores", lambda: cores)
        return search(SERVERS, 100_000).controller.arrays["weights"]

    assert np.array_equal(weights(1), weights(3))


def test_the_heuristic_takes_over_beyond_the_limit():
    from qgym.agents.learned import Learned

    learnt = search({"name": "routing", "service_rates": [1, 1]}, 1024, heuristic="jsq").controller
    # Targets far above any queue make it join the longest.
    arrays = {**learnt.arrays, "weights": 1e3 + 0 * learnt.arrays["weights"], "limits": [9.0]}
    perverse = Learned(learnt.system, "pool", arrays, learnt.outside)
    assert perverse.predict([[0, 9], [0, 10]])[0].tolist() == [1, 0]
    assert math.isfinite(short_run(learnt.system, perverse).cost)


@pytest.mark.parametrize(
    ("env", "agent"),
    [
        ({"name": "routing"}, "afterstate"),
        ({"name": "activation"}, "afterstate"),
        ({"name": "dispatch", "servers": 32}, "search"),
        ({"name": "reentrant"}, "search"),
        ({"name": "spectrum_sensing"}, "search"),
    ],
)
def test_auto_suits_the_system(env, agent):
    assert suitable_agent(qgym.make_system(env))[0] == agent


def test_auto_says_what_it_chose_on_the_command_line(capsys):
    words = "env=dispatch env.servers=10 agent=auto agent.steps=2048 agent.validation_jobs=1000"
    assert main(["train", *words.split(), "jobs=1000", "out=null", "format=json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["results"]
    assert "auto chose search: it shares its weights among the servers" in row["notes"]


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        ("routing", {"tune": "jsq"}, "'jsq' has no continuous option"),
        ("routing", {"tune": "random"}, "give 'split' a starting value"),
        ("routing", {"policy": "index"}, "needs a queueing network"),
        ("routing", {"policy": "pool", "history": 2}, "history goes with policy=neural"),
        ("spectrum_sensing", {"policy": "pool"}, "similar servers"),
    ],
)
def test_bad_settings_are_refused(env, settings, message):
    with pytest.raises(ValueError, match=message):
        search(env, 1024, **settings)


def test_short_validation_does_not_report_a_worse_policy_as_improved():
    # Sleeping through a short run looks cheap, since the run never pays for the backlog.
    env = {"name": "sleep_timer", "delay_weight": 1e-4}
    start = {"name": "hysteresis", "sleep_at": 19, "threshold": 312}
    row = qgym.train(env, "search", steps=300_000, validation_jobs=8000, heuristic=start, gap=False)
    assert row.details["curve"][-1]["cost"] < row.details["curve"][0]["cost"]
    assert not row.details["improved"] and row.cost == pytest.approx(5.65, abs=0.02)

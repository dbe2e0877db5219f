"""Run folders, resuming, saved policies and bad input."""

import json
import math
import pickle
import random
import runpy
import subprocess
import sys

import numpy as np
import pytest
import yaml
from support import CONTROLLED, assert_covers

import qgym
from qgym.agents import AGENTS
from qgym.agents.settings import SETTINGS, settings_for
from qgym.agents.store import has_ready_policy, load_policy
from qgym.base.files import shipped
from qgym.presentation.policy_maps import policy_map

ENV = {"name": "routing", "load": 0.7}
BRIEF = {"heuristic": "sed", "keep": "last", "validations": 2, "validation_jobs": 5000}
GRID = np.array([[i, j] for i in range(30) for j in range(15)])


def train(agent="afterstate", **more):
    small = {"tabular": {"least_visits": 5}, "search": {}}.get(agent, {"envs": 64, "units": 8})
    settings = {**BRIEF, **small, "steps": 8192, "round_steps": 2048, "gap": False}
    return qgym.train(ENV, agent, **{**settings, **more})


def interrupt(steps, policy):
    raise KeyboardInterrupt


@pytest.fixture
def run(tmp_path):
    train(out=tmp_path)
    return tmp_path


@pytest.mark.parametrize("agent", AGENTS)
def test_an_interrupted_run_resumes_to_the_same_policy_which_loads_alike(agent, tmp_path):
    whole = train(agent)
    with pytest.raises(KeyboardInterrupt):
        train(agent, out=tmp_path, callback=interrupt)
    assert qgym.make_policy(tmp_path, ENV).name == agent
    seen = []
    train(agent, out=tmp_path, resume=True, callback=lambda steps, policy: seen.append(steps))
    assert seen == [8192]
    loaded = qgym.make_policy(tmp_path / "policy", ENV)
    for name, array in whole.controller.arrays.items():
        assert np.array_equal(loaded.arrays[name], array), name
    assert qgym.evaluate(ENV, loaded).cost == whole.cost
    lines = (tmp_path / "curve.csv").read_text().splitlines()
    assert lines[0] == "steps,seconds,cost,half_width"
    assert [line.split(",")[0] for line in lines[1:]] == ["0", "4096", "8192"]


def test_a_run_is_neither_overwritten_nor_resumed_as_another(run):
    with pytest.raises(ValueError, match="already holds a run"):
        train(out=run)
    with pytest.raises(ValueError, match="seed=0, not 1"):
        train(out=run, resume=True, seed=1)
    assert train(out=run, resume=True, steps=12_288).details["curve"][-1]["steps"] == 12_288
    (run / "checkpoint.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match="damaged"):
        train(out=run, resume=True)


def test_seeds_differ_and_global_generators_are_left_alone():
    import torch

    before = random.getstate(), np.random.get_state()[1].copy(), torch.get_rng_state()
    first, second = (train("ppo", seed=s, steps=1).controller.arrays["weights"] for s in (0, 1))
    assert not np.array_equal(first, second)
    assert random.getstate() == before[0]
    assert (np.random.get_state()[1] == before[1]).all()
    assert torch.equal(torch.get_rng_state(), before[2])


def test_the_exported_network_is_the_one_that_was_trained():
    from qgym.agents.deep import Ppo
    from qgym.agents.encoding import encoded

    system = qgym.make_system("routing", load=0.7)
    settings = settings_for("ppo", None, {"round_steps": 2048, "envs": 64})
    learner = Ppo(system, settings, qgym.make_policy("jsq", system), 0)
    learner.learn(0)
    policy = learner.policy()
    inside = (policy.arrays["limits"] >= GRID).all(axis=1)
    inputs = encoded(learner._env.encoding, GRID)[0]
    own = learner._model.predict(inputs, deterministic=True)[0]
    assert set(own[inside]) == {0, 1}
    assert not inside.all()
    # The second time round, actions are remembered.
    for _ in range(2):
        assert (policy.predict(GRID)[0] == np.where(inside, own, GRID.argmin(axis=1))).all()


def test_a_trained_policy_pickles():
    policy = train().controller
    assert (pickle.loads(pickle.dumps(policy)).predict(GRID)[0] == policy.predict(GRID)[0]).all()


def test_a_saved_policy_runs_without_torch(run):
    code = (
        "import qgym, sys; print(qgym.make_policy(sys.argv[1], 'routing').predict([0, 9])[0]);"
        "assert 'torch' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code, run], capture_output=True, check=True)
    assert done.stdout.strip() == b"0"


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("columns", lambda a: a + 5, "columns"),
        ("weights", lambda a: a[:, :-1], "weights"),
        ("outputs", lambda a: a * np.nan, "outputs"),
        ("limits", lambda a: a[:1], "limits"),
        ("scales", lambda a: a.astype(object), "allow_pickle"),
    ],
)
def test_damaged_weights_are_refused(run, name, change, message):
    with np.load(run / "policy/weights.npz") as file:
        arrays = dict(file)
    np.savez(run / "policy/weights.npz", **{**arrays, name: change(arrays[name])})
    with pytest.raises(ValueError, match=message):
        qgym.make_policy(run, ENV)


def test_a_newer_damaged_or_foreign_card_is_refused(run):
    with pytest.raises(ValueError, match="other observations"):
        qgym.make_policy(run, {"name": "routing", "service_rates": [1, 2, 3]})
    card = run / "policy/card.json"
    good = json.loads(card.read_text())
    for text, message in [
        (json.dumps({**good, "format": 3}), "newer qgym"),
        (json.dumps({**good, "kind": []}), "damaged"),
        ("{", "damaged"),
    ]:
        card.write_text(text)
        with pytest.raises(ValueError, match=message):
            qgym.make_policy(run, ENV)


@pytest.mark.parametrize(
    ("agent", "settings", "message"),
    [
        ("pop", {}, "did you mean 'ppo'"),
        ("ppo", {"step": 5}, "did you mean 'steps'"),
        ("ppo", {"steps": 0}, "steps must be"),
        ("ppo", {"resume": True}, "give out"),
        ("ppo", {"heuristic": "rr"}, "unstable"),
        ("ppo", {"heuristic": "sedd"}, "did you mean 'sed'"),
        ("tabular", {"heuristic": "sed", "box": 10_000}, "smaller box"),
        ("tabular", {"heuristic": "sed", "region": [[1]]}, "2 entries"),
        ("tabular", {"heuristic": "sed", "changes": [{"service_rates": [1]}]}, "as they are"),
    ],
)
def test_bad_settings_are_refused(agent, settings, message):
    with pytest.raises(ValueError, match=message):
        qgym.train(ENV, agent, **settings)


@pytest.mark.parametrize("agent", AGENTS)
def test_the_configs_list_every_setting_and_tune_only_real_environments(agent):
    folder = shipped("configs") / "agent"
    listed = yaml.safe_load((folder / f"{agent}.yaml").read_text())
    assert listed == {"name": agent, **dict.fromkeys(SETTINGS[agent]().values())}
    for name in ("common", agent):
        for env, tuned in yaml.safe_load((folder / "tuned" / f"{name}.yaml").read_text()).items():
            assert env in CONTROLLED
            assert tuned.items() <= settings_for(agent, env, {}).spec().items()


@pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")
@pytest.mark.parametrize(
    "card", sorted(shipped("policies").glob("*/card.json")), ids=lambda c: c.parent.name
)
def test_a_ready_policy_is_for_the_defaults_and_scores_what_its_card_says(card):
    system, score = qgym.make_system(card.parent.name), json.loads(card.read_text())["score"]
    assert has_ready_policy(system)
    policy = load_policy("ready", system)
    if score["exact"]:
        assert qgym.evaluate(system, policy).cost == pytest.approx(score["cost"], rel=1e-6)
    else:
        again = qgym.evaluate(system, policy, jobs=200_000, seed=99)
        assert_covers(again.cost, math.hypot(again.half_width, score["half_width"]), score["cost"])


@pytest.mark.parametrize("name", CONTROLLED)
def test_every_environment_has_a_ready_policy(name):
    assert has_ready_policy(qgym.make_system(name))


def test_no_ready_policy_is_offered_for_other_parameters():
    system = qgym.make_system("routing", load=0.61)
    assert not has_ready_policy(system)
    with pytest.raises(ValueError, match="no ready policy"):
        load_policy("ready", system)


def test_the_plain_example_beats_sed():
    example = runpy.run_path(str(shipped("policies") / "examples/plain.py"))
    assert qgym.evaluate("routing", example["spare_the_slow_server"]).cost < 10.2011


def test_the_compiled_example_beats_lwl():
    example = runpy.run_path(str(shipped("policies") / "examples/compiled.py"))
    lwl, own = qgym.compare("dispatch", ["lwl", example["short_jobs_first"]])
    assert lwl.cost - own.cost > lwl.excess_half_width


def test_the_map_shows_each_policys_actions_beside_the_optimum():
    figure = policy_map(ENV, ["jsq"])
    assert [panel.get_title() for panel in figure.axes] == ["optimal", "jsq"]
    shown = figure.axes[1].collections[0].get_array()
    second, first = np.nonzero(~shown.mask)
    assert len(first) > 50
    assert (shown[second, first] == (second < first)).all()
    with pytest.raises(ValueError, match="did you mean 'jobs_"):
        policy_map(ENV, ["jsq"], axes=["job_0", "jobs_1"])


def test_tensorboard_gets_the_curve(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    brief = {"steps": 1, "validation_jobs": 20_000, "gap": False}
    result = qgym.train("routing", "tabular", out=tmp_path, tensorboard=True, **brief)
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("validation/cost")
    expected = [point["cost"] for point in result.details["curve"]]
    assert [event.value for event in logged] == pytest.approx(expected)

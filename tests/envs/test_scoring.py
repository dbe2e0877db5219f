"""A policy that was trained on scaled observations is scored on them."""

import copy
import json
from functools import partial

import gymnasium
import numba
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import qgym
from qgym.agents import QueueVecEnv
from qgym.cli import main

ID, RAW = "qgym/Routing-v0", {"name": "routing", "load": 0.3}
KEYWORDS = {"load": 0.3, "scale_observations": [6, 2], "scale_rewards": True, "steady_start": True}
SCALED = {"name": "routing", **KEYWORDS}


def scaled(obs):
    return np.float32((obs - np.array([6, 2])) / (obs + np.array([6, 2])))


def on_scaled(obs):
    return int(obs[0] > obs[1])


@pytest.fixture(scope="module")
def cost():
    """Scales of 6 and 2 put the slow server's queue level with one three times as long."""
    return qgym.evaluate(RAW, lambda obs: int(obs[0] > 3 * obs[1])).cost


@pytest.fixture
def registered():
    spec = gymnasium.spec(ID)
    entries = spec.entry_point, spec.vector_entry_point
    name = "qgym/Scaled-v0"
    keywords = spec.kwargs | KEYWORDS
    gymnasium.register(
        name, entries[0], None, False, 7, vector_entry_point=entries[1], kwargs=keywords
    )
    yield name
    del gymnasium.registry[name]


def trained(env, algorithm=PPO):
    """A model that has taken steps, and then had its weights set to act as `on_scaled`."""
    settings = {"learning_starts": 99} if algorithm is DQN else {"n_steps": 8, "batch_size": 8}
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0, **settings).learn(8)
    layer = model.q_net.q_net[0] if algorithm is DQN else model.policy.action_net
    with torch.no_grad():
        layer.weight[:], layer.bias[:] = 0, torch.tensor([1e-6, 0])
        layer.weight[1, -2:] = torch.tensor([1, -1])
    return model


def test_a_function_sees_what_its_environment_shows(cost, registered):
    envs = [
        SCALED,
        registered,
        f"qgym:{registered}",
        gymnasium.make(ID, **KEYWORDS),
        gymnasium.make_vec(ID, 2, **KEYWORDS),
        gymnasium.make_vec(ID, 2, "sync", **KEYWORDS),
        QueueVecEnv(registered, 2),
        QueueVecEnv(gymnasium.make(registered), 2),
        make_vec_env(registered, 2),
    ]
    for env in envs:
        row = qgym.evaluate(env, on_scaled)
        assert (row.cost, row.exact, row.notes) == (cost, True, [])
    rows = qgym.compare(SCALED, {"mine": on_scaled, "compiled": numba.njit(on_scaled), "b": "jsq"})
    assert [row.cost for row in rows] == [cost, cost, qgym.evaluate(RAW, "jsq").cost]
    assert qgym.evaluate(RAW, {"name": on_scaled, "scale_observations": [6, 2]}).cost == cost
    assert qgym.evaluate(SCALED, {"name": on_scaled, "scale_observations": False}).cost != cost


def test_a_simulation_scales_as_the_solver_does():
    run = {"method": "simulate", "jobs": 20_000}
    on_raw = qgym.evaluate(RAW, lambda obs: on_scaled(scaled(obs)), **run)
    assert qgym.evaluate(SCALED, on_scaled, **run).cost == on_raw.cost


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN])
def test_a_model_brings_its_scales_wherever_it_goes(algorithm, cost, tmp_path):
    model = trained(QueueVecEnv(SCALED), algorithm)
    model.save(tmp_path / "model.zip")
    other = gymnasium.make(ID, load=0.3, scale_observations=[1, 1])
    archive = {"name": tmp_path / "model.zip", "trust": True}
    loaded = [algorithm.load(tmp_path / "model.zip", env) for env in (None, model.get_env())]
    for env in (RAW, other, model.get_env()):
        for row in qgym.compare(env, [model, archive, *loaded, model.policy]):
            assert (row.cost, row.exact) == (cost, True)
    assert qgym.evaluate(RAW, archive).notes == []
    assert (
        "other scale_obs"
        in qgym.evaluate(RAW, lambda obs: model.predict(obs, deterministic=True)[0] * 0).notes[0]
    )


def test_a_model_of_raw_observations_gets_raw_ones():
    model = trained(QueueVecEnv(RAW))
    assert qgym.evaluate(SCALED, model).cost == qgym.evaluate(RAW, on_scaled).cost


@pytest.mark.parametrize("kind", [DummyVecEnv, SubprocVecEnv, VecNormalize])
def test_a_model_cannot_go_on_learning_under_other_scales(kind, tmp_path):
    def env(scales):
        if kind is VecNormalize:
            return VecNormalize(QueueVecEnv(RAW, scale_observations=scales))
        return kind([lambda: gymnasium.make("qgym:qgym/Routing-v0", scale_observations=scales)])

    first, other = env([5, 5]), env([5, 6])
    model = PPO("MlpPolicy", first)
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match=r"do not match.*scale_observations=\[5.0, 6.0\]"):
        model.set_env(other)
    with pytest.raises(ValueError, match="do not match"):
        PPO.load(tmp_path / "model.zip", other)
    PPO.load(tmp_path / "model.zip", first)
    assert copy.deepcopy(first.observation_space) != copy.deepcopy(other.observation_space)
    assert first.observation_space == gymnasium.spaces.Box(-1, 1, (2,))
    first.close()
    other.close()


def test_a_normaliser_that_was_loaded_onto_other_scales_is_refused(tmp_path):
    def env(scales):
        return QueueVecEnv(RAW, scale_observations=scales)

    VecNormalize(env([5, 5])).save(path := tmp_path / "statistics.pkl")
    qgym.make_policy(PPO("MlpPolicy", VecNormalize.load(path, env([5, 5]))), RAW)
    with pytest.raises(ValueError, match="made under another scale_observations"):
        qgym.make_policy(PPO("MlpPolicy", VecNormalize.load(path, env([5, 6]))), RAW)


def test_wrappers_act_on_the_scaled_observations(tmp_path):
    raw = np.random.default_rng(0).integers(9, size=(50, 2)).astype(float)
    model = trained(normaliser := VecNormalize(QueueVecEnv(SCALED)))
    expected = model.predict(normaliser.normalize_obs(scaled(raw)), deterministic=True)[0]
    assert (qgym.make_policy(model, RAW).predict(raw)[0] == expected).all()
    assert qgym.evaluate(model.get_env(), "jsq").cost == qgym.evaluate(RAW, "jsq").cost
    assert qgym.compare(model.get_env())[0].cost == qgym.solve(model.get_env()).cost

    model = trained(VecFrameStack(QueueVecEnv(SCALED), 2))
    model.save(tmp_path / "stack.zip")
    expected = [on_scaled(row) for row in scaled(raw)]
    assert qgym.make_policy(model, RAW).predict(raw)[0].tolist() == expected
    with pytest.raises(ValueError, match="does not say how"):
        qgym.evaluate(RAW, PPO.load(tmp_path / "stack.zip"))
    policy = qgym.make_policy(tmp_path / "stack.zip", SCALED, trust=True)
    assert policy.predict(scaled(raw))[0].tolist() == expected


def test_a_made_policy_takes_the_observations_of_its_environment():
    raw = np.random.default_rng(0).integers(30, size=(200, 2)).astype(float)
    for name in ("sed", "optimal"):
        mine, plain = qgym.make_policy(name, SCALED), qgym.make_policy(name, RAW)
        assert (mine.predict(scaled(raw))[0] == plain.predict(raw)[0]).all()
        assert qgym.evaluate(SCALED, mine).cost == qgym.evaluate(RAW, plain).cost
        with pytest.raises(ValueError, match="are scaled"):
            mine.predict(raw)


def test_a_score_says_that_parameters_were_not_drawn(cost):
    env = gymnasium.make(ID, **KEYWORDS, random_parameters={"load": (0.1, 0.9)})
    env.reset(seed=0)
    row = qgym.evaluate(env, on_scaled)
    assert row.cost == cost
    assert "own load, without random_parameters" in row.notes[0]


@pytest.fixture
def command(tmp_path, capsys):
    """Runs a command with `on_scaled` as the policy, and gives its first row."""
    (tmp_path / "mine.py").write_text("def act(obs):\n    return int(obs[0] > obs[1])\n")

    def run(name, *words):
        policy = [] if name == "train" else [f"policy={tmp_path / 'mine.py'}:act"]
        assert main([name, *policy, *words, "format=json", "out=null"]) == 0
        return json.loads(capsys.readouterr().out)["results"][0]

    return run


@pytest.mark.parametrize("group", ["env", "policy"])
def test_the_command_line_scales_as_python_does(group, command, cost):
    words = "env=routing", "env.load=0.3", f"{group}.scale_observations=[6,2]"
    assert command("evaluate", *words)["cost"] == cost
    plan = "vary={load:[0.3]}", "target={cost:9}"
    assert command("plan", *words, *plan)["cost"] == pytest.approx(cost)


def test_a_tasks_id_brings_its_scales_to_the_command_line(command):
    costs = []
    for env in ("qgym/RoutingFastSlow-v0", "routing_fast_slow"):
        costs.append(command("evaluate", f"env={env}")["cost"])
        assert costs[-1] == qgym.evaluate(env, on_scaled).cost
    assert costs[0] != pytest.approx(costs[1], rel=0.01)


def test_training_and_the_command_line_say_that_parameters_were_not_drawn(command):
    drawn = "env=routing", "env.load=0.3", "env.random_parameters={load:[0.1,0.2]}"
    brief = {"steps": 1024, "round_steps": 1024, "validation_jobs": 1000, "heuristic": "jsq"}
    agent = ["agent=lspi", *(f"agent.{key}={value}" for key, value in brief.items())]
    remark = "scored at the environment's own load, without random_parameters"
    assert command("evaluate", *drawn)["notes"] == [remark]
    assert f"trained and {remark}" in command("train", *drawn, *agent)["notes"]
    env = {**RAW, "random_parameters": {"load": [0.1, 0.2]}}
    assert f"trained and {remark}" in qgym.train(env, "lspi", **brief).notes


def test_an_off_policy_archive_finds_its_normaliser_on_continuous_observations(tmp_path):
    task = "qgym/DispatchKnownSizes-v0"
    normaliser = VecNormalize(QueueVecEnv(task, steady_start=False))
    model = DQN("MlpPolicy", normaliser, learning_starts=99, buffer_size=99, seed=0).learn(8)
    # A normalised observation often lies where a scaled one could.
    model._last_obs[:] = 0.5
    model.save(tmp_path / "model.zip")
    normaliser.save(tmp_path / "vecnormalize.pkl")
    policy = qgym.make_policy(tmp_path / "model.zip", task, trust=True)
    assert policy.notes == ["normalised by 'vecnormalize.pkl', found beside it"]


def test_the_sb3_vector_steps_as_a_dummy_vec_env_does(registered):
    drawn = {"random_parameters": {"load": (0.1, 0.9)}}
    made = gymnasium.make(registered, **drawn)
    with pytest.raises(ValueError, match="not ClipReward"):
        QueueVecEnv(gymnasium.wrappers.ClipReward(made, -1, 1))
    for ours, more in ((QueueVecEnv(registered, 3), {}), (QueueVecEnv(made, 3), drawn)):
        theirs = DummyVecEnv([partial(gymnasium.make, registered, **more)] * 3)
        ours.seed(5), theirs.seed(5)
        np.testing.assert_equal(ours.reset(), theirs.reset())
        for actions in np.random.default_rng(0).integers(2, size=(16, 3)):
            np.testing.assert_equal(ours.step(actions), theirs.step(actions))
            np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)


def test_the_sb3_vector_takes_no_limit_and_strict_masks():
    endless = QueueVecEnv("routing", max_episode_steps=-1)
    endless.reset()
    assert not any(endless.step(np.zeros(1, int))[2] for _ in range(1001))
    strict = QueueVecEnv("criss_cross", 2, strict_masks=True, reference_cost=0)
    strict.reset()
    with pytest.raises(ValueError, match="masked"):
        for _ in range(100):
            strict.step(strict.action_masks().argmin(axis=1))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_copies_in_other_processes_tell_their_scales(cost):
    forked = {"start_method": "fork"}
    sb3 = make_vec_env(
        f"qgym:{ID}", 1, 0, env_kwargs=KEYWORDS, vec_env_cls=SubprocVecEnv, vec_env_kwargs=forked
    )
    plain = gymnasium.make_vec(ID, 1, "async", {"context": "fork"}, **KEYWORDS)
    wrappers = [gymnasium.wrappers.NormalizeObservation]
    wrapped = gymnasium.make_vec(ID, 1, "async", {"context": "fork"}, wrappers, **KEYWORDS)
    try:
        assert [qgym.evaluate(env, on_scaled).cost for env in (sb3, plain)] == [cost] * 2
        assert qgym.evaluate(RAW, trained(sb3)).cost == cost
        with pytest.raises(ValueError, match="NormalizeObservation is not applied"):
            qgym.evaluate(wrapped, on_scaled)
    finally:
        sb3.close(), plain.close(), wrapped.close()

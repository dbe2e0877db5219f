"""Scaled observations and rewards, steady starts, drawn parameters, and modes of autoreset."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import qgym
from qgym.engine.scaling import Scaling
from qgym.envs import steady
from qgym.envs.vector import QueueVectorEnv
from qgym.solvers import exact

ROUTING, RETRIAL = "qgym/Routing-v0", "qgym/PriorityRetrial-v0"
STOCK = {"scale_observations": True, "scale_rewards": True, "steady_start": True}
DRAWN = {"random_parameters": {"load": (0.3, 0.8), "service_rates": [[3, 1], [2, 2]]}}


def test_scaling_is_increasing_bounded_and_can_be_undone():
    scaling = Scaling.between([0, 1, -1e18, 0], [1e18, 1001, 1e18, 2000], [4, 1000, 4, 7])
    raw = np.arange(1001.0)[:, None] + [0, 1, -500, 0]
    shown = scaling(raw)
    assert shown.dtype == np.float32
    assert (np.diff(shown, axis=0) > 0).all()
    assert scaling(np.array([12, 251, -4, 7])).tolist() == [0.5, -0.5, -0.5, 0]
    assert scaling(np.array([1e18, 1001, -1e18, 0])).tolist() == [1, 1, -1, -1]
    assert np.array_equal(scaling.undone(shown), raw)
    assert np.allclose(scaling.undone(scaling(raw[:50] + 0.3)), raw[:50] + 0.3, rtol=1e-4)


@pytest.mark.parametrize("env_id", [ROUTING, RETRIAL, "qgym/Dispatch-v0"])
def test_scaling_changes_only_how_an_episode_is_shown(env_id):
    common = {"steady_start": True, "reference_cost": 0.5}
    raw, scaled = (gymnasium.make_vec(env_id, 64, **common | more) for more in ({}, STOCK))
    policy = qgym.make_policy(raw.system.fallback, raw)
    scaling = Scaling.of(scaled.single_observation_space)
    obs, shown, sizes = raw.reset(seed=0)[0], scaled.reset(seed=0)[0], []
    for _ in range(100):
        assert shown in scaled.observation_space
        assert np.array_equal(shown, scaling(obs))
        actions = policy.predict(obs)[0]
        (obs, rewards, *_), (shown, small, *_) = raw.step(actions), scaled.step(actions)
        assert np.allclose(small * scaled.reward_scale, rewards)
        sizes.append(abs(small).mean())
    assert 0.5 < np.mean(sizes) < 2
    assert shown[:, 0].std() > 0.1


def test_gymnasium_accepts_and_rescales_it():
    check_env(gymnasium.make(ROUTING, **STOCK, **DRAWN).unwrapped)
    env = gymnasium.make(ROUTING, scale_observations=[1, 3])
    env = gymnasium.wrappers.RescaleObservation(env, np.float32(0), np.float32(1))
    assert env.reset(options={"state": [3, 1]})[0].tolist() == [0.75, 0.25]


def test_given_numbers_need_no_run_and_no_solver(monkeypatch):
    first = gymnasium.make(RETRIAL, reference_cost=2.0, **STOCK).unwrapped
    steady.typical_sample.cache_clear(), steady.steady_sample.cache_clear()
    monkeypatch.setattr(exact, "find_optimum", None)
    again = gymnasium.make(RETRIAL, reference_cost=2.0, **STOCK).unwrapped
    assert again.keywords == first.keywords
    start = again.reset(seed=1)[0]
    steady.typical_sample.cache_clear(), steady.steady_sample.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(steady, "_Run", None)
        pinned = gymnasium.make(RETRIAL, **first.keywords)
    assert np.array_equal(pinned.reset(seed=1)[0], start)


@pytest.mark.parametrize("load", [0.5, 0.97])
def test_a_steady_start_has_the_geometric_queue_of_an_mm1(load):
    envs = gymnasium.make_vec(ROUTING, 4000, service_rates=[1], load=load, steady_start=True)
    jobs = envs.reset(seed=0)[0][:, 0]
    # 4,000 picks among 4,096 states with a correlation below 1/2 are worth 1,000 or more.
    errors = 4 / np.sqrt(1000)
    assert abs(jobs.mean() - load / (1 - load)) < errors * np.sqrt(load) / (1 - load)
    assert abs((jobs == 0).mean() - (1 - load)) < errors * np.sqrt(load * (1 - load))


class Stock(qgym.MarkovSystem):
    """Make to stock with back orders, and no baseline. Never producing is unstable."""

    demand: float = 0.5
    variables = (qgym.Variable("stock", low=None), qgym.Variable("on", high=1))
    events = ("demand", "completion")
    actions = ("idle", "produce")

    def rates(s, p, out):
        out[0], out[1] = p.demand, s[1]

    def fire(s, event, p, tally):
        s[0] += 2 * event - 1
        return True

    def act(s, action, p, tally):
        s[1] = action
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * max(s[0], -5 * s[0])


def test_a_system_without_baselines_starts_as_under_its_optimum():
    envs = QueueVectorEnv(Stock, 2000, **STOCK)
    shown = envs.reset(seed=0)[0]
    stock = Scaling.of(envs.single_observation_space).undone(shown)[:, 0]
    # The best base stock is the least S with 0.5^(S + 1) <= 1 / 6, and the shortfall is an M/M/1.
    # Counted at events, it is 0 a quarter of the time.
    assert stock.max() == 2
    assert stock.min() < -3
    assert abs((stock == 2).mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 800)


def test_short_episodes_of_a_named_baseline_have_its_long_run_cost():
    envs = gymnasium.make_vec(ROUTING, 2000, load=0.9, steady_start="jsq")
    policy, obs = qgym.make_policy("jsq", envs), envs.reset(seed=0)[0]
    sums = np.zeros((2, 2000))
    for _ in range(20):
        obs, *_, info = envs.step(policy.predict(obs)[0])
        sums += info["cost"], info["span"]
    cost, span = sums.mean(axis=1)
    error = np.std(sums[0] - cost / span * sums[1]) / span / np.sqrt(800)
    assert abs(cost / span - qgym.evaluate(envs, "jsq").cost) < 4 * error < 0.2 * cost / span


def test_each_episode_runs_and_starts_at_the_parameters_drawn_for_it():
    drawn = {"service_rates": [1], "random_parameters": {"load": [0.2, 0.9]}}
    envs = gymnasium.make_vec(ROUTING, 400, steady_start=True, **drawn)
    obs, info = envs.reset(seed=0)
    loads, gaps = info["parameters"]["load"], envs.step(np.zeros(400, int))[4]["elapsed"]
    for load in (0.2, 0.9):
        rows = loads == load
        errors = 4 / np.sqrt(rows.sum())
        assert 150 < rows.sum() < 250
        assert abs(gaps[rows].mean() * load - 1) < errors
        assert abs(obs[rows].mean() - load / (1 - load)) < errors * np.sqrt(load) / (1 - load)


def test_the_reward_is_measured_from_the_optimum_of_each_draw():
    env = gymnasium.make(
        "qgym/SleepTimer-v0", arrival_rate=0.1, random_parameters={"arrival_rate": [0.1, 0.2]}
    )
    assert env.unwrapped.reference_cost > 0
    optima = {x: qgym.solve({"name": "sleep_timer", "arrival_rate": x}).cost for x in (0.1, 0.2)}
    for seed in range(6):
        rate = env.reset(seed=seed)[1]["parameters"]["arrival_rate"]
        info = {"span": 0}
        while not info["span"]:
            _, reward, *_, info = env.step(0)
        assert reward == pytest.approx(optima[rate] * info["span"] - info["cost"])


def test_ranges_follow_the_type_of_their_parameter():
    ranges = {"episode_jobs": (5, 7), "load": (0.5, 0.6)}
    env = gymnasium.make("qgym/Dispatch-v0", episode_jobs=5, random_parameters=ranges)
    assert {env.reset(seed=s)[1]["parameters"]["episode_jobs"] for s in range(30)} == {5, 6, 7}
    ranges = {"service_rates": {"low": [3, 1], "high": [4, 1]}}
    fast, slow = gymnasium.make(ROUTING, random_parameters=ranges).reset(seed=0)[1]["parameters"][
        "service_rates"
    ]
    assert 3 < fast < 4
    assert slow == 1


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("keywords", [{}, STOCK, STOCK | DRAWN], ids=["plain", "stock", "drawn"])
def test_the_native_vector_steps_as_gymnasiums_own(mode, keywords):
    keywords = {**keywords, "max_episode_steps": 4}
    ours = gymnasium.make_vec(ROUTING, 3, autoreset_mode=mode.value, **keywords)
    theirs = gymnasium.make_vec(ROUTING, 3, "sync", {"autoreset_mode": mode}, **keywords)
    assert ours.metadata["autoreset_mode"] is mode

    def both(call):
        mine, other = call(ours), call(theirs)
        np.testing.assert_equal(mine[:-1], other[:-1])
        assert_same_entries(mine[-1], other[-1])
        return mine

    both(lambda envs: envs.reset(seed=5))
    for step, actions in enumerate(np.random.default_rng(0).integers(2, size=(14, 3))):
        over = both(lambda envs, actions=actions: envs.step(actions))[3]
        if mode is AutoresetMode.DISABLED and over.any():
            with pytest.raises(gymnasium.error.ResetNeeded):
                ours.step(actions)
            both(lambda envs, over=over: envs.reset(options={"reset_mask": over}))
        if step == 1:
            both(lambda envs: envs.reset(options={"reset_mask": np.array([True, False, False])}))


def assert_same_entries(ours, theirs):
    for key in (key for key in theirs if not key.startswith("_")):
        rows = theirs[f"_{key}"]
        assert ours[f"_{key}"][rows].all()
        assert key == "action_mask" or np.array_equal(ours[f"_{key}"], rows)
        if isinstance(theirs[key], dict):
            assert_same_entries(ours[key], theirs[key])
        else:
            np.testing.assert_equal(list(ours[key][rows]), list(theirs[key][rows]))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original(clone):
    envs = gymnasium.make_vec(ROUTING, 2, max_episode_steps=3, **STOCK, **DRAWN)
    envs.reset(seed=0)
    other = clone(envs)
    for _ in range(6):
        np.testing.assert_equal(envs.step([0, 1])[:4], other.step([0, 1])[:4])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scale_observations": [1]}, "needs 2 scales"),
        ({"scale_observations": [1, 0]}, "must be positive"),
        ({"scale_observations": {"job_0": 1}}, "did you mean 'jobs_0'"),
        ({"scale_observations": "yes"}, "scale_observations must be"),
        ({"scale_rewards": -1}, "scale_rewards must be positive"),
        ({"steady_start": "jsqq"}, "did you mean 'jsq'"),
        ({"steady_start": 2.5}, "true, false or a baseline"),
        ({"random_parameters": {"lod": (0.1, 0.2)}}, "did you mean 'load'"),
        ({"random_parameters": {"load": 0.5}}, "must be a range"),
        ({"random_parameters": {"load": (0.6, 0.5)}}, "low <= high"),
        ({"random_parameters": {"load": []}}, "must not be empty"),
        ({"random_parameters": ["load"]}, "must map each name"),
        ({"random_parameters": {"arrival_rate": (1, 5)}}, "arrival_rate=5.0, but then: unstable"),
        ({"random_parameters": {"service_rates": [[1, 1], [1] * 3]}}, "changes the observations"),
        ({"autoreset_mode": "sometimes"}, "unknown autoreset_mode"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make_vec(ROUTING, 2, **keywords)


def test_there_is_no_steady_start_without_a_steady_state():
    with pytest.raises(ValueError, match="runs for ever"):
        gymnasium.make("qgym/Dispatch-v0", episode_jobs=5, steady_start=True)
    with pytest.raises(ValueError, match="do not settle under 'random actions'"):
        system = qgym.make_system("routing")
        steady._Run(system, steady._at_random(system), 0).settled(64)


def test_an_unknown_keyword_is_also_pythons_type_error():
    for error in (TypeError, ValueError):
        with pytest.raises(error, match="unexpected keyword argument 'frameskip'"):
            gymnasium.make(ROUTING, frameskip=1)


def test_a_built_in_system_with_rare_decisions_truncates():
    envs = gymnasium.make_vec(RETRIAL, 2, arrival_rates=1e-9, reference_cost=0)
    envs.reset(seed=0)
    *_, truncated, info = envs.step([0, 0])
    assert truncated.all()
    single = gymnasium.make(RETRIAL, arrival_rates=1e-9, reference_cost=0)
    single.reset(seed=1)
    assert single.step(0)[4]["elapsed"] == info["elapsed"][1]

"""The environments and policy adapters, on `routing` and on a small declaration with a mask."""

import itertools

import gymnasium
import numba
import numpy as np
import pytest
from support import assert_covers, short_run

import qgym
from qgym.envs.env import QueueEnv
from qgym.envs.vector import QueueVectorEnv


class Admission(qgym.MarkovSystem):
    """An M/M/1 queue with room for three, where a refused job costs `penalty`."""

    arrival_rate: float = 1.0
    penalty: float = 4.0
    variables = (qgym.Variable("jobs", high=3),)
    events = ("arrival", "departure")
    actions = ("refuse", "admit")
    fixed_decision_rate = True

    def rates(s, p, out):
        out[0], out[1] = p.arrival_rate, s[0] > 0

    def fire(s, event, p, tally):
        s[0] -= event
        return event == 0

    def allowed(s, action, p):
        return s[0] + action <= 3

    def act(s, action, p, tally):
        s[0] += action
        tally[0] += p.penalty * (1 - action)
        return False

    def accrue(s, p, dt, tally):
        tally[0] += s.sum() * dt


def test_a_plain_python_declaration_is_solved_and_simulated():
    # With a limit of k the queue is uniform on 0..k, and costs k / 2 + 4 / (k + 1).
    optimum = qgym.solve(Admission())
    assert optimum.cost == pytest.approx(1 + 4 / 3)
    assert optimum.controller.predict([[0], [1], [2], [3]])[0].tolist() == [1, 1, 0, 0]
    simulated = qgym.evaluate(Admission(), optimum.controller, method="simulate", jobs=200_000)
    assert_covers(simulated.cost, simulated.half_width, optimum.cost)


def test_an_index_slip_in_a_declaration_raises():
    class Slip(Admission):
        def accrue(s, p, dt, tally):
            tally[1] += dt

    with pytest.raises(IndexError):
        QueueEnv(Slip).reset()


def test_a_negative_rate_in_a_declaration_is_reported():
    with pytest.raises(ValueError, match="a rate is negative"):
        qgym.solve(Admission(arrival_rate=-1))
    with pytest.raises(ValueError, match="a rate is negative"):
        QueueEnv(Admission, arrival_rate=-1).reset()


def test_a_masked_action_counts_as_the_first_allowed_one_or_raises():
    env = QueueEnv(Admission)
    _, info = env.reset(seed=0, options={"state": {"jobs": 3}})
    assert info["action_mask"].tolist() == [True, False]
    info = env.step(1)[-1]
    assert info["masked_action"]
    assert info["cost"] >= 4
    for strict, action in [(QueueEnv, 1), (QueueVectorEnv, [1])]:
        env = strict(Admission, strict_masks=True)
        env.reset(options={"state": [3]})
        with pytest.raises(ValueError, match="masked"):
            env.step(action)


def test_a_policy_that_takes_a_masked_action_is_refused():
    for policy in (lambda obs: 1, numba.njit(lambda obs: 1)):
        for method in ("exact", "simulate"):
            with pytest.raises(ValueError, match=r"not allowed at \[3"):
                qgym.evaluate(Admission(), policy, method=method)
    assert qgym.evaluate(Admission(), lambda obs, mask: mask[1]).cost == pytest.approx(2.5)


@pytest.mark.parametrize("action", [-1, 2, 0.5, np.nan, np.inf, "0", None, [0, 1, 0], 10**30])
def test_a_bad_action_never_reaches_compiled_code(action):
    env = gymnasium.make("qgym/Routing-v0")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    envs = gymnasium.make_vec("qgym/Routing-v0", 2)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        envs.step([0, action])
    for method in ("exact", "simulate"):
        with pytest.raises(ValueError, match="gave a bad action"):
            qgym.evaluate("routing", lambda obs: action, method=method)


def test_a_compiled_policy_that_returns_nonsense_is_refused():
    with pytest.raises(ValueError, match="not allowed"):
        short_run("routing", numba.njit(lambda obs: np.nan if obs[0] > 2 else 0.0))


def test_stepping_before_reset_is_refused():
    for env in (gymnasium.make("qgym/Routing-v0"), gymnasium.make_vec("qgym/Routing-v0", 1)):
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(env.action_space.sample())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": [1]}, "a value for each"),
        ({"state": [1, -1]}, "jobs_1 must be in"),
        ({"state": [1, 0.5]}, "whole numbers"),
        ({"state": {"job_0": 1}}, "did you mean 'jobs_0'"),
        ({"stat": [1, 1]}, "did you mean 'state'"),
    ],
)
def test_a_bad_starting_state_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make("qgym/Routing-v0").reset(options=options)


def test_episodes_truncate_and_results_are_not_aliased():
    env = gymnasium.make("qgym/Routing-v0", max_episode_steps=50)
    env.reset(seed=0)
    steps = [env.step(1) for _ in range(50)]
    assert [step[3] for step in steps] == [False] * 49 + [True]
    assert steps[0][0][1] < steps[-1][0][1]
    assert all(step[1] == -step[4]["cost"] for step in steps)


def test_elapsed_times_are_the_exponential_gaps_between_arrivals():
    from scipy import stats

    envs = gymnasium.make_vec("qgym/Routing-v0", 2000, arrival_rate=2)
    envs.reset(seed=0)
    elapsed = envs.step(np.zeros(2000, int))[-1]["elapsed"]
    assert stats.kstest(elapsed, stats.expon(scale=0.5).cdf).pvalue > 1e-3


def test_a_reset_mask_leaves_the_other_copies_alone():
    envs = gymnasium.make_vec("qgym/Routing-v0", 2)
    envs.reset(seed=0, options={"state": [5, 5]})
    obs, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert obs.tolist() == [[0, 0], [5, 5]]


def test_rendering_shows_the_queues():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = gymnasium.make("qgym/Routing-v0", render_mode=mode)
        for state in (1, 8):
            env.reset(options={"state": [state, 0]})
            frames[mode, state] = env.render()
    assert frames["ansi", 8].count("#") == 8 * frames["ansi", 1].count("#") > 0
    assert frames["rgb_array", 8].sum() < frames["rgb_array", 1].sum()


class Model:
    def predict(self, obs, deterministic=False):
        return obs.argmin(axis=1), None


@pytest.mark.parametrize(
    "policy", [lambda obs: obs.argmin(), numba.njit(lambda obs: np.argmin(obs)), Model()]
)
def test_every_kind_of_policy_gets_the_built_in_rules_numbers(policy):
    assert qgym.evaluate("routing", policy).cost == pytest.approx(10.4439, abs=5e-5)
    assert short_run("routing", policy).cost == pytest.approx(short_run("routing", "jsq").cost)


def test_a_function_with_dice_of_its_own_is_simulated():
    dice = np.random.default_rng(0)
    env = {"name": "routing", "service_rates": [1, 1], "load": 0.3}
    result = qgym.evaluate(env, lambda obs: dice.integers(2), jobs=20_000)
    assert not result.exact
    assert_covers(result.cost, result.half_width, 2 * 0.3 / 0.7)


def test_a_compiled_function_with_dice_is_simulated_and_seeded():
    env = {"name": "routing", "service_rates": [1, 1], "load": 0.3}
    coin = numba.njit(lambda obs: np.random.randint(2))
    result = qgym.evaluate(env, coin, jobs=100_000)
    assert not result.exact
    assert_covers(result.cost, result.half_width, 2 * 0.3 / 0.7)
    assert qgym.evaluate(env, coin, jobs=100_000).cost == result.cost


def test_a_function_with_a_memory_meets_one_replication_at_a_time():
    env, turns = {"name": "routing", "service_rates": [1, 1], "load": 0.5}, itertools.count()
    result = qgym.evaluate(env, lambda obs: next(turns) % 2, jobs=20_000)
    # Round-robin makes E2/M/1 queues.
    assert_covers(result.cost, result.half_width, 2 / (5**0.5 - 1))


def test_a_compiled_function_sees_todays_globals_and_checked_indices():
    space = {"SLACK": 0, "__name__": __name__}
    exec("def f(obs): return obs[0] > obs[1] + SLACK", space)
    for space["SLACK"] in (0, 3):
        ours, plain = (
            qgym.evaluate("routing", f).cost for f in (numba.njit(space["f"]), space["f"])
        )
        assert ours == plain
    with pytest.raises(IndexError):
        qgym.evaluate("routing", numba.njit(lambda obs: obs[2] > 0))


def test_a_rate_that_is_not_set_is_zero():
    class Forgetful(Admission):
        def rates(s, p, out):
            out[0] = p.arrival_rate
            if s[0] > 0:
                out[1] = 1.0

    assert qgym.solve(Forgetful()).cost == pytest.approx(1 + 4 / 3)


def test_a_wrapper_that_would_be_ignored_is_refused():
    env = gymnasium.wrappers.NormalizeObservation(gymnasium.make("qgym/Routing-v0"))
    with pytest.raises(ValueError, match="NormalizeObservation is not applied"):
        qgym.evaluate(env, "jsq")

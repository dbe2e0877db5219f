"""What every registered system must satisfy, at its default parameters."""

import dataclasses
import math
import pickle

import gymnasium
import numpy as np
import pytest
import yaml
from gymnasium.utils.env_checker import check_env
from support import CONTROLLED, assert_covers, solve_or_skip

import qgym
from qgym.base.files import shipped
from qgym.engine.baselines import baselines_of
from qgym.solvers.evaluation import assess
from qgym.solvers.iteration import solve_mdp
from qgym.solvers.protocols import revealed
from qgym.solvers.reachability import explore, first_cut
from qgym.systems import REGISTRY, env_id

every_env = pytest.mark.parametrize("name", CONTROLLED)


def markov_system(name):
    system = qgym.make_system(name)
    if not isinstance(system, qgym.MarkovSystem):
        pytest.skip("a job-level system")
    return system


def play(env, seed, steps=200):
    """Random allowed actions; returns all that the environment showed."""
    choices = np.random.default_rng(seed)
    obs, info = env.reset(seed=seed)
    trail = []
    for _ in range(steps):
        action = choices.choice(np.flatnonzero(info["action_mask"]))
        obs, reward, terminated, truncated, info = env.step(action)
        assert obs in env.observation_space
        assert not terminated
        assert math.isfinite(reward)
        assert info["elapsed"] >= 0
        trail.append((action, obs.tolist(), reward, truncated))
        if truncated:
            break
    return trail


@pytest.mark.parametrize("name", REGISTRY)
def test_the_config_lists_every_parameter_with_its_default(name):
    config = yaml.safe_load((shipped("configs") / "env" / f"{name}.yaml").read_text())
    assert config.pop("name") == name
    system = qgym.make_system(name)
    assert config.keys() == system.values().keys()
    assert qgym.make_system(name, **config) == system
    assert qgym.make_system(name, **system.spec()) == system


@every_env
def test_gymnasium_accepts_the_environment(name):
    check_env(gymnasium.make(env_id(name)).unwrapped)


@every_env
def test_stable_baselines_accepts_and_trains_on_the_environment(name):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_checker import check_env

    check_env(gymnasium.make(env_id(name)))
    model = PPO("MlpPolicy", gymnasium.make(env_id(name)), n_steps=64, n_epochs=1, seed=0).learn(64)
    assert all(parameter.isfinite().all() for parameter in model.policy.parameters())


@every_env
def test_the_seed_decides_the_episode(name):
    env = gymnasium.make(env_id(name))
    assert play(env, 1) == play(gymnasium.make(env_id(name)), 1) != play(env, 2)


@every_env
def test_a_pickled_environment_carries_on_alike(name):
    env = gymnasium.make(env_id(name))
    play(env, 1, steps=20)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(20):
        ours, theirs = env.step(0), twin.step(0)
        assert (ours[0].tolist(), ours[1]) == (theirs[0].tolist(), theirs[1])


@every_env
def test_the_vector_environment_keeps_step_with_single_ones(name):
    native = gymnasium.make_vec(env_id(name), 3, max_episode_steps=25)
    looped = gymnasium.make_vec(env_id(name), 3, "sync", max_episode_steps=25)
    np.testing.assert_equal(native.reset(seed=5), looped.reset(seed=5))
    native.action_space.seed(0)
    for _ in range(80):
        actions = native.action_space.sample()
        (*ours, info), (*theirs, expected) = native.step(actions), looped.step(actions)
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal({key: info[key] for key in expected}, expected)


@every_env
def test_an_episode_can_start_from_an_observation(name):
    env = gymnasium.make(env_id(name))
    _, obs, _, _ = play(env, 3, steps=30)[-1]
    again, info = env.reset(seed=0, options={"state": obs})
    np.testing.assert_allclose(again, obs)
    assert info["action_mask"].any()


@every_env
def test_every_shown_baseline_drives_the_environment_with_predict(name):
    env = gymnasium.make(env_id(name), strict_masks=True)
    system = env.unwrapped.system
    assert system.fallback in baselines_of(system)
    for baseline in baselines_of(system).values():
        assert baseline.about
        if baseline.is_shown(system) and not (policy := baseline.build(system, {})).bound:
            obs, _ = env.reset(seed=0)
            for _ in range(50):
                obs, *_ = env.step(policy.predict(obs)[0])
            assert obs in env.observation_space


@every_env
def test_the_environment_and_the_long_run_simulator_agree(name):
    system = qgym.make_system(name)
    policy = qgym.make_policy(system.fallback, system)
    envs = gymnasium.make_vec(env_id(name), 16, max_episode_steps=-1)
    obs, _ = envs.reset(seed=0)
    cost, span = np.zeros((2, 16))
    expected = qgym.evaluate(system, policy, method="simulate")
    width, mean = math.inf, None
    for step in range(1, 100_001):
        obs, _, _, _, info = envs.step(policy.predict(obs)[0])
        if step > 1500:
            cost, span = cost + info["cost"], span + info["span"]
        # A slowly mixing system needs more steps for a sharp answer.
        if step % 5000 == 0:
            mean = cost.sum() / span.sum()
            width = 2.13 * np.std(cost - mean * span, ddof=1) / (4 * span.mean())
            if width <= 0.2 * abs(expected.cost):
                break
    assert_covers(mean, math.hypot(width, expected.half_width), expected.cost)


@every_env
def test_no_baseline_beats_the_optimum_and_simulation_confirms_it(name):
    system = markov_system(name)
    optimum = solve_or_skip(name, system)
    assert optimum.lower <= optimum.cost <= optimum.upper
    simulated = qgym.evaluate(system, optimum.controller, method="simulate")
    assert_covers(simulated.cost, simulated.half_width, optimum.cost)
    for baseline in baselines_of(system).values():
        if baseline.is_shown(system):
            row = qgym.evaluate(system, baseline.name)
            slack = 2 * (row.half_width or 0) + 1e-5 * abs(optimum.cost)
            assert row.kind == "bound" or row.cost >= optimum.lower - slack


@every_env
def test_the_most_reward_per_step_has_the_least_cost_per_unit_time(name):
    system = revealed(markov_system(name))
    optimum = solve_or_skip(name, system)
    offset = gymnasium.make(env_id(name)).unwrapped.reference_cost
    limits = optimum.details["cut"]
    cut = [limits.get(v.name, n) for v, n in zip(system.variables, first_cut(system), strict=True)]
    space = explore(system, tuple(cut), 10**7).within_cut()
    counting = space.lumps.copy()
    counting[:, 0] = 1
    steps = dataclasses.replace(space, accruals=0 * space.accruals, lumps=counting)

    def cost_and_step_rate(choices):
        chances = np.isin(np.arange(len(space.actions)), choices)
        return (assess(system, s, chances, 0.0).cost for s in (space, steps))

    # Dinkelbach's method finds the least (cost - offset * time) per step, which the agent seeks.
    seen, masks = space.decision_states[:, : len(system.observed)], space.choices >= 0
    actions = qgym.make_policy(system.fallback, system).decide(seen, masks)
    choices = space.choices[np.arange(len(seen)), actions]
    ratio = math.inf
    while True:
        cost, rate = cost_and_step_rate(choices)
        previous, ratio = ratio, (cost - offset) / rate
        if ratio >= previous - 1e-5 * abs(optimum.cost) / rate:
            break
        charged = dataclasses.replace(
            space.mdp,
            cost_rates=space.mdp.cost_rates + abs(optimum.cost) - offset,
            lump_costs=space.mdp.lump_costs - ratio,
        )
        choices = solve_mdp(charged, tolerance=1e-6, choices=choices).choices
    assert cost == pytest.approx(optimum.cost, rel=1e-3)

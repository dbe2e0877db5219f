"""Tiny seeded runs that fail if learning breaks. They keep the last policy, not the best."""

import numpy as np
import pytest
from support import short_run

import qgym
from qgym.agents.critic import Critic
from qgym.agents.settings import AfterstateSettings

# SED is 7.1% above the optimum here, and JSQ 9.2%.
ROUTING = {"name": "routing", "load": 0.7}
BRIEF = {"heuristic": "sed", "keep": "last", "validations": 1, "validation_jobs": 20_000}
SMALL = {**BRIEF, "round_steps": 8192, "envs": 128, "units": 16}
TWINS = {"name": "routing", "service_rates": [1, 1], "arrival_rate": 1}


@pytest.mark.parametrize(
    ("agent", "settings", "most"),
    [
        ("afterstate", {**SMALL, "steps": 150_000}, 0.01),
        ("afterstate", {**SMALL, "steps": 150_000, "warm_start": False}, 0.01),
        ("tabular", {**BRIEF, "steps": 8_000_000, "box": 10}, 0.01),
        ("ppo", {**SMALL, "steps": 100_000}, 0.03),
        ("a2c", {**SMALL, "steps": 100_000}, 0.03),
        ("dqn", {**SMALL, "steps": 100_000}, 0.03),
    ],
)
def test_an_agent_closes_most_of_the_gap_on_routing(agent, settings, most):
    result = qgym.train(ROUTING, agent, **settings)
    assert (result.policy, result.exact) == (agent, True)
    assert -1e-6 <= result.gap < most


def test_exploration_does_not_bury_a_slow_server():
    env = {"name": "routing", "service_rates": [10, 1], "load": 0.8}
    runs = [qgym.train(env, "afterstate", steps=1_000_000, seed=seed, **BRIEF) for seed in range(3)]
    # SED is 12.1% above the optimum. Unconfined, the copies' slow queues grow past 150.
    assert -1e-6 <= np.median([run.gap for run in runs]) < 0.02
    assert all(run.controller.arrays["limits"][1] < 50 for run in runs)


@pytest.mark.parametrize("shaping", ["potential", "none"])
def test_ppo_learns_from_scratch_without_the_critic(shaping):
    env = {**TWINS, "service_rates": [1, 1.01]}
    settings = {**SMALL, "steps": 100_000, "warm_start": False, "gamma": 0.9}
    result = qgym.train(env, "ppo", shaping=shaping, **settings)
    # A random split is 40% above the optimum.
    assert result.gap < 0.05
    assert result.details["started_from"] is None


def test_the_objective_is_cost_per_time_where_the_policy_sets_the_pace():
    start = {"name": "n_policy", "threshold": 1}
    result = qgym.train("sleep_timer", "afterstate", **{**SMALL, "heuristic": start}, steps=200_000)
    assert qgym.compare("sleep_timer", ["optimal", start])[1].gap > 0.1
    assert result.gap < 0.02


def test_afterstate_beats_lwl_on_sizes():
    settings = {**SMALL, "heuristic": "lwl", "steps": 200_000, "gap": False, "jobs": 300_000}
    result = qgym.train("dispatch", "afterstate", **settings)
    # LWL is the M/M/2 queue.
    assert result.cost + 2 * result.half_width < 1 / (1 - 0.8**2)


def test_the_declared_rates_let_a_short_run_find_the_networks_optimum():
    settings = {**SMALL, "heuristic": "max_weight", "steps": 150_000, "use_rates": True}
    env = {"name": "criss_cross", "arrival_rate": 0.5}
    assert qgym.compare(env, ["optimal", "max_weight"])[1].gap > 0.02
    assert qgym.train(env, "afterstate", **settings).gap < 0.005


def test_the_critic_finds_the_values_of_a_random_split():
    system = qgym.make_system("routing", load=0.5)
    policy = qgym.make_policy("random", system)
    settings = AfterstateSettings(steps=2_000_000, units=0)
    critic = Critic(system, settings, policy, 0)
    for number in range(settings.rounds):
        critic.learn(policy, number)
    obs = np.array([[0, 0], [3, 0], [0, 2], [2, 2]], float)
    found = np.subtract(*(critic.action_values(obs, np.full(4, a)) for a in (0, 1)))
    # Joining n jobs in an M/M/1 queue costs (n + 1) / (mu - lambda).
    assert found == pytest.approx((obs[:, 0] + 1) / 1.5 - (obs[:, 1] + 1) / 0.5, abs=0.15)


@pytest.mark.parametrize("smooth", [True, False])
def test_tabular_evaluates_a_fixed_policy_as_the_papers_equation_5(smooth):
    settings = {**BRIEF, "heuristic": "random", "improve": False, "box": 4, "smooth": smooth}
    learnt = qgym.train(TWINS, "tabular", steps=10_000_000, decay=8, **settings).controller.arrays
    expected = (learnt["states"] * (learnt["states"] + 1)).sum(axis=1)
    assert len(expected) == 16
    assert learnt["values"] == pytest.approx(expected, rel=0.03, abs=0.1)


def test_tabular_leaves_all_outside_its_region_to_the_heuristic():
    region = [[i, j] for i in range(6) for j in range(6) if i + j <= 5]
    policy = qgym.train(ROUTING, "tabular", **BRIEF, steps=4_000_000, region=region).controller
    obs = np.array([[i, j] for i in range(12) for j in range(12)])
    differs = policy.predict(obs)[0] != qgym.make_policy("sed", ROUTING).predict(obs)[0]
    assert differs.any()
    assert (obs[differs].sum(axis=1) < 5).all()


def test_tabular_tracks_a_load_that_changes():
    env = {"name": "routing", "service_rates": [1, 1], "running_costs": [0, 10], "load": 0.3}
    loads, seen = (0.3, 0.8), []
    qgym.train(
        env,
        "tabular",
        **{**BRIEF, "validations": 2, "heuristic": "jsq"},
        steps=2**23,
        box=12,
        learning_rate=0.002,
        decay=0,
        forgetting=0.99999,
        changes=[{"load": load} for load in loads],
        callback=lambda steps, policy: seen.append(policy),
    )
    light, heavy = ([qgym.evaluate({**env, "load": x}, p).cost for p in seen] for x in loads)
    assert light[0] < light[1]
    assert heavy[1] < heavy[0]


def test_a_run_that_learns_nothing_keeps_the_heuristic_and_says_so():
    settings = {**BRIEF, "keep": "best", "learning_rate": 1, "decay": 0, "least_visits": 0}
    result = qgym.train(TWINS, "tabular", steps=1, **settings)
    # On identical servers SED is optimal, and values this noisy cannot match it.
    assert result.details["curve"][-1]["cost"] > result.details["curve"][0]["cost"]
    assert result.gap == pytest.approx(0, abs=1e-6)
    assert result.notes == ["started from sed, and did not clearly improve on it"]


def test_identical_servers_are_treated_alike():
    env = {"name": "routing", "service_rates": [1, 1, 1], "load": 0.7}
    policy = qgym.train(env, "ppo", **SMALL, steps=1, gap=False).controller
    obs = np.array([[0, 1, 2], [2, 0, 1], [1, 2, 0], [2, 1, 0]])
    assert obs[np.arange(4), policy.predict(obs)[0]].tolist() == [0] * 4


@pytest.mark.parametrize("agent", ["afterstate", "ppo", "dqn"])
def test_agents_keep_to_the_masks(agent):
    settings = {**SMALL, "heuristic": "cmu", "steps": 1, "warm_start": False, "gap": False}
    env = {"name": "criss_cross", "arrival_rate": 0.3}
    # The simulator refuses a masked action, and the heuristic beyond the limits keeps it stable.
    assert short_run(env, qgym.train(env, agent, **settings).controller).cost < 40

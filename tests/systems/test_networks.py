from collections import deque

import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation
from system_facts import Facts, service_flow

import qgym
from qgym.base.limits import TooLargeError
from qgym.systems import env_id

UNEVEN = {
    "name": "criss_cross",
    "arrival_rate": 0.4,
    "service_rates": [3, 1.2],
    "holding_costs": [1, 4, 2],
}
LIGHT_N = {"name": "n_model", "load": 0.6}


def chosen(env, policy, jobs):
    policy = qgym.make_policy(policy, env)
    obs = np.pad(jobs, (0, len(policy.system.observed) - len(jobs)))
    return policy.system.actions[policy.predict(obs)[0]]


@pytest.mark.parametrize(
    ("arrivals", "downstream", "cost"),
    [(0.3, 1.5, 0.671), (0.3, 1, 0.843), (0.6, 1.5, 2.084), (0.6, 1, 2.829)],
)
def test_criss_cross_optima_match_the_published_ones(arrivals, downstream, cost):
    env = {"name": "criss_cross", "arrival_rate": arrivals, "downstream_rate": downstream}
    optimum = qgym.solve(env)
    assert optimum.cost == pytest.approx(cost, abs=5e-4)
    assert optimum.metrics["throughput"] == pytest.approx(2 * arrivals, rel=1e-5)
    assert optimum.metrics["mean_sojourn"] == pytest.approx(optimum.cost / (2 * arrivals))


def test_idling_pays_only_if_jobs_cost_more_downstream():
    def saving(env):
        return qgym.solve({**env, "idling": False}).cost - qgym.solve(env).cost

    assert saving(UNEVEN) > 0.1
    assert saving({**UNEVEN, "holding_costs": [2, 2, 1]}) == pytest.approx(0, abs=1e-4)
    assert chosen(UNEVEN, "optimal", [1, 3, 0]) == "idle"


@pytest.mark.parametrize("collaboration", [False, True])
def test_the_n_model_optimum_matches_plain_value_iteration(collaboration):
    first, second = np.indices((60, 60))
    values, down, up = np.zeros((60, 60)), np.r_[0, :59], np.r_[1:60, 59]
    for _ in range(6000):
        one_less, two_less = values[down] - values, values[:, down] - values
        helping = 0.5 * one_less * (collaboration | (first > 1))
        arrivals = 0.78 * (values[up] - values) + 0.24 * (values[:, up] - values)
        drift = 3 * first + second + arrivals + one_less + np.minimum(helping, two_less)
        values += (drift - drift[0, 0]) / 3.1
    optimum = qgym.solve({**LIGHT_N, "collaboration": collaboration})
    assert optimum.cost == pytest.approx(drift[0, 0], rel=1e-4)


@pytest.mark.parametrize("env", [UNEVEN, LIGHT_N, {**LIGHT_N, "collaboration": True}])
def test_the_closed_forms_match_the_chain(env):
    for finding in qgym.analyze(env, jobs=200_000):
        exact = qgym.evaluate(env, {"name": finding.policy, **finding.options})
        value = {"cost": exact.cost, **exact.metrics}[finding.metric]
        assert value == pytest.approx(finding.theory, rel=2e-4)
        assert_covers(finding.simulated, finding.half_width, finding.theory)


@pytest.mark.parametrize("stations", [2, 3])
def test_the_reentrant_line_meets_its_traffic_equations(stations):
    env = {"name": "reentrant", "stations": stations, "arrival_rate": 0.05}
    assert qgym.make_policy("lbfs", env).system.loads == pytest.approx(0.7)
    assert_theory_matches_simulation(env, jobs=200_000)


def sojourns_under_lbfs(arrival_rate, count, rng):
    """The six-class network job by job, with work that resumes after preemption."""
    means, onward = {1: 8, 2: 2, 3: 4, 4: 6, 5: 7, 6: 1}, {1: 4, 4: 2, 2: 5, 3: 6}
    queues, now, stays = {k: deque() for k in means}, 0.0, []
    while len(stays) < count:
        fronts = (next((k for k in ks if queues[k]), 0) for ks in [(3, 2, 1), (6, 5, 4)])
        served = [k for k in fronts if k]
        gap = rng.exponential(0.5 / arrival_rate)
        step, done = min([(gap, 0)] + [(queues[k][0][0], k) for k in served])
        now += step
        for k in served:
            queues[k][0][0] -= step
        born = queues[done].popleft()[1] if done else now
        if joins := onward.get(done) if done else 1 + 2 * (rng.random() < 0.5):
            queues[joins].append([rng.exponential(means[joins]), born])
        else:
            stays.append(now - born)
    return np.array(stays)


def test_littles_law_gives_the_sojourns_of_a_job_by_job_simulation():
    batches = sojourns_under_lbfs(0.045, 68_000, np.random.default_rng(0)).reshape(17, -1)[1:]
    theirs = 2.13 * batches.mean(axis=1).std(ddof=1) / 4
    ours = qgym.evaluate({"name": "reentrant", "arrival_rate": 0.045}, "lbfs", method="simulate")
    width = np.hypot(theirs, ours.metric_half_widths["mean_sojourn"])
    assert_covers(ours.metrics["mean_sojourn"], width, batches.mean())


def test_the_reentrant_line_is_solved_only_within_a_given_cut():
    with pytest.raises(TooLargeError, match="6 unbounded queues"):
        qgym.solve("reentrant")
    light = {"name": "reentrant", "arrival_rate": 1e-4}
    # Jobs hardly meet, so each stays for its service times: 23 on one route and 5 on the other.
    optimum = qgym.solve(light, cut=3, max_states=100_000)
    assert optimum.cost == pytest.approx(28e-4, rel=3e-3)


@pytest.mark.parametrize("collaboration", [False, True])
def test_the_n_model_knows_which_thresholds_starve_class_2(collaboration):
    env = {"name": "n_model", "load": 0.95, "collaboration": collaboration}
    assert not qgym.evaluate(env, "cmu").stable
    verdicts = []
    for threshold in range(12):
        deaths = 1 + 0.5 * (np.arange(1, 400) > max(threshold, not collaboration))
        weights = np.cumprod(np.append(1, 1.235 / deaths))
        verdicts.append(weights[1:][deaths > 1].sum() / weights.sum() < 1 - 0.38)
        assert qgym.make_policy("threshold", env, threshold=threshold).stable == verdicts[-1]
    assert set(verdicts) == {False, True}
    unaware = qgym.make_policy("cmu", env)
    unaware.stable = None
    assert not qgym.evaluate(env, unaware, method="simulate").stable


@pytest.mark.parametrize(
    ("env", "policy", "jobs", "action"),
    [
        ("criss_cross", "cmu", [5, 0, 1], "serve_3"),
        (UNEVEN, "cmu", [1, 0, 5], "serve_1"),
        ("criss_cross", "max_weight", [3, 9, 2], "serve_1"),
        ("criss_cross", "max_pressure", [3, 2, 2], "serve_3"),
        ("criss_cross", "max_pressure", [3, 4, 0], "idle"),
        ({"name": "criss_cross", "idling": False}, "max_pressure", [3, 4, 0], "serve_1"),
        ("criss_cross", "threshold", [1, 1, 9], "serve_1"),
        ("criss_cross", "threshold", [9, 2, 1], "serve_3"),
        ("n_model", {"name": "threshold", "threshold": 4}, [4, 1], "serve_2"),
        ("n_model", {"name": "threshold", "threshold": 4}, [5, 9], "serve_1"),
        ("n_model", "cmu", [1, 0], "idle"),
        ({**LIGHT_N, "collaboration": True}, "cmu", [1, 0], "serve_1"),
        ("reentrant", "lbfs", [1, 1, 0, 1, 1, 1], "serve_2+serve_6"),
        ("reentrant", "cmu", [1, 1, 1, 1, 1, 0], "serve_2+serve_4"),
        ("reentrant", "threshold", [1, 1, 1, 0, 0, 0], "serve_2+idle"),
        ("reentrant", "threshold", [0, 0, 0, 1, 1, 1], "idle+serve_4"),
        ("reentrant", {"name": "priority", "order": [5, 3]}, [1] * 6, "serve_3+serve_5"),
    ],
)
def test_the_baselines_follow_their_rules(env, policy, jobs, action):
    assert chosen(env, policy, jobs) == action


@pytest.mark.parametrize("policy", ["optimal", "cmu", "max_weight", "max_pressure"])
def test_the_unit_of_time_does_not_matter(policy):
    slow = {"arrival_rate": 0.4e-9, "service_rates": [3e-9, 1.2e-9], "downstream_rate": 1e-9}
    expected = qgym.evaluate(UNEVEN, policy).cost
    assert qgym.evaluate({**UNEVEN, **slow}, policy).cost == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("policy", ["cmu", "max_pressure"])
def test_decisions_come_at_the_same_pace_under_any_stable_policy(policy):
    envs = gymnasium.make_vec(env_id("criss_cross"), 16, max_episode_steps=-1)
    policy, (obs, _), elapsed = qgym.make_policy(policy, "criss_cross"), envs.reset(seed=0), 0
    for _ in range(2000):
        obs, *_, info = envs.step(policy.predict(obs)[0])
        elapsed += info["elapsed"] / 2000
    # A job of class 1 causes three events, and one of class 3 causes two.
    assert_covers(elapsed.mean(), 2.13 * elapsed.std(ddof=1) / 4, 1 / (5 * 0.6))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("criss_cross", {"arrival_rate": 1, "downstream_rate": 2}, "load of server 1 < 1"),
        ("criss_cross", {"downstream_rate": 0.5}, "load of server 2 < 1, but 1.2"),
        ("criss_cross", {"holding_costs": [1, 2]}, "needs 1 or 3 values"),
        ("n_model", {"arrival_rates": [1.4, 0.4]}, "best split"),
        ("n_model", {"arrival_rates": [0.1, 1]}, "best split"),
        ("n_model", {"arrival_rates": [1, 0.1], "load": 0.5}, "not both"),
        ("reentrant", {"arrival_rate": 0.08}, "load of server 1 < 1"),
        ("reentrant", {"service_rates": [1, 1, 1, 1]}, "three values for each"),
        ("reentrant", {"stations": 8}, "between 2 and 7"),
    ],
)
def test_bad_parameters_are_refused_by_name(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_system(name, **parameters)


@pytest.mark.parametrize("order", [[1, 1], [4]])
def test_a_priority_order_lists_distinct_classes(order):
    with pytest.raises(ValueError, match="distinct classes from 1 to 3"):
        qgym.make_policy("priority", "criss_cross", order=order)


FACTS = {
    "criss_cross": Facts(
        {"arrival_rate": 0.3, "service_rates": [2, 3], "holding_costs": [1, 2, 1.5]},
        "arrival_rate downstream_rate service_rates holding_costs",
        "",
        lambda m: (0.6, m["throughput"]),
        lambda m: [(m["utilisation_1"], 0.3 / 2 + 0.3 / 3), (m["utilisation_2"], 0.3)],
    ),
    "n_model": Facts(
        {"arrival_rates": [1.1, 0.3], "service_rates": [1, 2, 2], "collaboration": True},
        "arrival_rates service_rates holding_costs",
        "",
        lambda m: (1.4, m["throughput"]),
        lambda m: [(1.4, service_flow(m, 1, 2, first=1))],
    ),
    "reentrant": Facts(
        {"stations": 3, "arrival_rate": 0.4, "service_rates": [1, 2, 4]},
        "arrival_rate service_rates holding_costs",
        "",
        lambda m: (0.8, m["throughput"]),
        lambda m: [(m[f"utilisation_{i}"], 0.4 * (1 + 1 / 2 + 1 / 4)) for i in (1, 2, 3)],
        solvable=False,
    ),
}

from itertools import permutations

import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation, short_run
from system_facts import LONG_LIST, Facts, service_flow

import qgym
from qgym.base.limits import TooLargeError
from qgym.engine.statistics import estimate
from qgym.theory import md1

PRIORITIES = {
    "name": "deadline",
    "service_times": [1, 1],
    "load": 0.5,
    "deadlines": [2, 4],
    "violation_costs": [10, 1],
}
EVERYTHING = {
    "name": "deadline",
    "service_times": [1, 1.7],
    "load": 0.6,
    "class_shares": [3, 2],
    "deadlines": [[5, 2], [1.5]],
    "violation_costs": [[4, 1], [2]],
    "weights": ["uniform", {"name": "exponential", "mean": 2}],
    "deadline_on": "sojourn",
    "waiting_cost": 0.2,
}


def backlogs(servers, rows=2000):
    return np.random.default_rng(0).uniform(-1, 8, (rows, servers)).clip(0)


def decisions(policy, env, obs, **options):
    return qgym.make_policy(policy, env, **options).predict(obs)[0]


@pytest.mark.parametrize("env", ["deadline", EVERYTHING, {**EVERYTHING, "weights_known": False}])
def test_static_policies_match_md1(env):
    assert_theory_matches_simulation(env)


def test_the_best_splits_of_the_slow_server_example():
    costs = {(p.policy, p.metric): p.value for p in qgym.make_system("deadline").theory()}
    assert costs["best_split", "cost"] == pytest.approx(0.230668, abs=5e-7)
    run = qgym.evaluate("deadline", {"name": "random", "split": "waiting"})
    assert_covers(run.metrics["mean_wait"], run.metric_half_widths["mean_wait"], 2.74829)
    assert_covers(run.metrics["share_0"], run.metric_half_widths["share_0"], 0.831067)


def test_flow_is_conserved_and_littles_law_holds():
    run = qgym.evaluate(EVERYTHING, "fpi_random")
    metrics, widths = run.metrics, run.metric_half_widths
    rate = 0.6 * (1 + 1 / 1.7)
    assert_covers(metrics["mean_jobs"], widths["mean_jobs"], rate * metrics["mean_sojourn"])
    for i, service in enumerate([1, 1.7]):
        name = f"utilisation_{i}"
        assert_covers(metrics[name], widths[name], rate * metrics[f"share_{i}"] * service)


def test_least_work_left_is_ciws_shared_queue():
    ciw = pytest.importorskip("ciw")
    late = []
    for seed in range(16):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(1.4)],
            service_distributions=[ciw.dists.Deterministic(1.0)],
            number_of_servers=[2],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(3000)
        records = [r for r in simulation.get_all_records() if r.arrival_date > 100]
        late.append(np.mean([r.waiting_time > 0.7 for r in records]))
    env = {"name": "deadline", "service_times": [1, 1], "load": 0.7, "deadlines": 0.7}
    theirs, ours = estimate(late), qgym.evaluate(env, "lwl")
    assert_covers(ours.cost, np.hypot(ours.half_width, theirs.half_width), theirs.value)


@pytest.mark.parametrize("switch", [False, True])
def test_fpi_from_the_even_split_is_least_work_left(switch):
    env = {**PRIORITIES, "service_times": [1, 1, 1]}
    obs = np.column_stack([backlogs(3), np.arange(2000) % 2])
    chosen = decisions("fpi_random", env, obs, switch=switch)
    np.testing.assert_equal(chosen, decisions("lwl", env, obs))
    np.testing.assert_equal(chosen, obs[:, :3].argmin(axis=1))


def test_fpi_takes_the_least_admission_cost():
    rate, weight = 0.6 * (1 + 1 / 1.7), 0.4
    obs = np.column_stack([backlogs(2), np.zeros(2000), np.full(2000, weight)])
    costs = [
        md1.admission_cost(
            obs[:, i],
            rate * share,
            service,
            np.array([5, 2, 1.5]) - service,
            [0.6 * 4, 0.6 * 1, 0.4 * 2 * 2],
            waiting_cost=0.2,
            own_costs=[weight * 4, weight, 0],
        )
        for i, (share, service) in enumerate([(0.7, 1), (0.3, 1.7)])
    ]
    chosen = decisions("fpi_random", EVERYTHING, obs, split=[0.7, 0.3])
    np.testing.assert_equal(chosen, np.argmin(costs, axis=0))


def test_the_switch_takes_the_best_renumbering_of_identical_servers():
    services, deadlines, costs = np.array([1, 1.5, 1]), [2, 3, 4], [10, 3, 1]
    env = {**PRIORITIES, "service_times": services, "deadlines": deadlines}
    obs, rate = backlogs(3, 500), 0.5 * (1 / services).sum() / 3
    scores = np.full((3, 500), np.inf)
    for server, roles in [(i, roles) for i in range(3) for roles in permutations(range(3))]:
        if roles[1] == 1:
            after = obs + services * (np.arange(3) == server)
            total = sum(
                md1.value(after[:, i], rate, services[role], deadlines[role], costs[role])
                for i, role in enumerate(roles)
            )
            scores[server] = np.minimum(scores[server], total + 10 * (obs[:, server] > 2))
    seen = np.column_stack([obs, np.zeros(500)])
    chosen = decisions("fpi_ciq", {**env, "violation_costs": costs}, seen, switch=True)
    np.testing.assert_allclose(scores[chosen, range(500)], scores.min(axis=0))


def test_dead_k_spares_the_first_servers():
    assert decisions("dead_k", "deadline", [[3, 9], [4.1, 9], [3, 2]]).tolist() == [0, 1, 1]


@pytest.mark.parametrize("env", ["deadline", PRIORITIES, EVERYTHING])
def test_no_baseline_beats_the_grid_optimum(env):
    optimum, *rows = qgym.compare(env)
    assert (optimum.policy, optimum.kind) == ("optimal", "grid")
    for row in rows:
        saving = estimate(np.subtract(row.replicates, optimum.replicates))
        assert saving.value > saving.half_width


def test_the_grids_cost_converges_at_second_order_to_its_policys_cost():
    rows = [qgym.solve(PRIORITIES, step=1 / n, tolerance=1e-6, max_backlog=12) for n in (4, 8, 16)]
    coarse, middle, fine = (row.details["grid_cost"] for row in rows)
    assert (coarse - middle) / (middle - fine) == pytest.approx(4, rel=0.15)
    assert_covers(rows[-1].cost, rows[-1].half_width, fine - (middle - fine) / 3)


def test_the_grid_handles_weights_and_services_between_its_nodes():
    row = qgym.solve(EVERYTHING, step=0.06, max_backlog=16)
    assert_covers(row.cost, row.half_width, row.details["grid_cost"])


def test_abandoning_a_server_is_cheap_but_reported_as_unstable():
    env = {"name": "deadline", "load": 0.99}
    assert not qgym.evaluate(env, "dead_k").stable
    assert not qgym.evaluate(env, "best_split").stable
    # The optimum may not do the same: it keeps the slow server within the limit.
    optimum = qgym.make_policy("optimal", env, max_backlog=20, step=1)
    obs = [[10, 19], [30, 40], [40, 30]]
    assert optimum.predict(obs)[0].tolist() == [0, 0, 1]
    assert decisions("dead_k", env, obs).tolist() == [1, 1, 1]


def test_the_optimum_is_refused_while_a_longer_backlog_keeps_paying():
    env = {**PRIORITIES, "load": 0.99}
    with pytest.raises(TooLargeError, match="still fell"):
        qgym.solve(env)
    with pytest.raises(TooLargeError, match="two servers"):
        qgym.solve({"name": "deadline", "service_times": [1, 1, 1]})


@pytest.mark.parametrize("policy", ["best_split", "dead_k", "fpi_ciq", "optimal"])
def test_the_unit_of_time_does_not_matter(policy):
    slow = {**PRIORITIES, "service_times": [64, 64], "deadlines": [128, 256]}
    assert short_run(slow, policy).cost == pytest.approx(short_run(PRIORITIES, policy).cost)


def test_an_unknown_weight_is_hidden_and_drawn():
    env = gymnasium.make("qgym/Deadline-v0", weights="uniform", weights_known=False)
    obs, _ = env.reset(seed=0, options={"state": [1000, 0]})
    paid = [-env.step(0)[1] for _ in range(900)]
    assert len(obs) == 2
    assert_covers(*estimate(paid), 1)
    assert_covers(*estimate(np.square(paid)), 4 / 3)


@pytest.mark.parametrize(
    ("parameters", "policy", "message"),
    [
        ({"arrival_rate": 1.25}, "lwl", "stability needs load"),
        ({"arrival_rate": 1, "load": 0.5}, "lwl", "not both"),
        ({"deadlines": [1, 2], "class_shares": [1, 2, 3]}, "lwl", "deadlines needs 1 or 3"),
        ({"violation_costs": [[1, 2]]}, "lwl", r"violation_costs\[0\] needs"),
        ({}, "ciq", "a class for each of the 2 servers"),
        ({}, {"name": "dead_k", "k": 2}, "k must be below"),
        ({}, {"name": "fpi_random", "split": [1, 1]}, "every load under the static policy"),
        ({}, {"name": "random", "split": [0, 0]}, "not all zero"),
        ({"service_times": [1] * 8}, {"name": "fpi_random", "switch": True}, "5,040 orders"),
        ({}, {"name": "optimal", "step": 2}, "step must not exceed"),
        ({}, {"name": "optimal", "max_backlog": 5}, "max_backlog must be at least"),
    ],
)
def test_bad_input_is_refused_by_name(parameters, policy, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_policy(policy, {"name": "deadline", **parameters})


def test_the_post_decision_state_and_the_potential():
    system, obs, out = qgym.make_system("deadline"), np.array([5.0, 2.0]), np.zeros(2)
    assert system.dynamics.after(obs, 0, system.constants, out) == 1
    assert out.tolist() == [6, 2]
    expected = md1.value(5, 0.8, 1, 4) + md1.value(2, 0.2, 4, 4)
    assert system.potential(obs[None]) == pytest.approx([expected])


FACTS = {
    "deadline": Facts(
        {
            "service_times": [1, 2],
            "arrival_rate": 1,
            "class_shares": [2, 1],
            "deadlines": [[2.3, 4.1], [3.2]],
            "weights": "exponential",
            "waiting_cost": 0.1,
        },
        "arrival_rate waiting_cost",
        "service_times deadlines",
        lambda m: (1, service_flow(m, 1, 0.5)),
        lambda m: [(m["mean_jobs"], m["mean_sojourn"]), (m["utilisation_1"], 2 * m["share_1"])],
        cost=0,
        own_tests=["test_no_baseline_beats_the_grid_optimum"],
        shapes=[{"class_shares": [4, 1], "weights": "exponential"}],
        products=[
            {"class_shares": LONG_LIST, "deadlines": [LONG_LIST]},
            {"class_shares": LONG_LIST, "weights": {"name": "empirical", "samples": LONG_LIST}},
        ],
        slow_baselines=["best_split"],
        slow_theory=True,
    ),
}

from itertools import permutations, product

import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation, short_run
from system_facts import Facts, service_flow

import qgym
from qgym.engine.statistics import estimate
from qgym.theory import gm1


def system(**parameters):
    return qgym.make_system("periodic_dispatch", **parameters)


def queues(servers, most, rows=300):
    return np.random.default_rng(0).integers(most, size=(rows, servers))


@pytest.mark.parametrize(
    ("policy", "cost"),
    [
        ("jsq", 1.11786),
        ("sed", 1.25450),
        ("fpi", 1.22688),
        ({"name": "fpi", "as_printed": True}, 1.12995),
    ],
)
def test_exact_and_simulated_sojourns_match_independent_values(policy, cost):
    exact = qgym.evaluate("periodic_dispatch", policy)
    assert exact.exact
    assert float(f"{exact.cost:.6g}") == cost
    simulated = qgym.evaluate("periodic_dispatch", policy, method="simulate")
    assert_covers(simulated.cost, simulated.half_width, cost)
    for name, value in exact.metrics.items():
        assert_covers(simulated.metrics[name], simulated.metric_half_widths[name], value)


def test_round_robin_follows_the_papers_sequence():
    policy = qgym.make_policy("rr", "periodic_dispatch")
    assert [policy.predict([0, 0, 0])[0] for _ in range(8)] == [0, 1, 0, 2] * 2
    costs = {(p.policy, p.metric): p.value for p in system().theory()}
    assert costs["rr", "cost"] == pytest.approx(2.01955, abs=5e-6)


@pytest.mark.parametrize(
    "parameters",
    [{}, {"delay": "waiting", "deadline": 2, "holding_cost": 0.3, "weights": "exponential"}],
)
def test_static_policies_match_gm1(parameters):
    assert_theory_matches_simulation(system(**parameters))


def test_rates_without_an_even_cycle_are_still_balanced_and_improved():
    uneven = system(service_rates=[3, 1.3, 1.3])
    rr, fpi = (qgym.evaluate(uneven, policy, method="simulate") for policy in ("rr", "fpi"))
    assert rr.metrics["share_0"] == pytest.approx(3 / 5.6, abs=1e-4)
    assert fpi.cost + fpi.half_width < rr.cost - rr.half_width


def test_flow_is_conserved_and_littles_law_holds():
    metrics = qgym.solve(system(service_rates=[2, 1], interval=0.5, weights="uniform")).metrics
    assert metrics["mean_jobs"] == pytest.approx(metrics["mean_sojourn"] / 0.5, rel=1e-6)
    for i, rate in enumerate([2, 1]):
        assert metrics[f"utilisation_{i}"] * rate == pytest.approx(metrics[f"share_{i}"] / 0.5)


def test_jsq_agrees_with_ciw():
    ciw = pytest.importorskip("ciw")
    sojourns = []
    for seed in range(16):
        ciw.seed(seed)
        balancer = ciw.routing.LoadBalancing(destinations=[2, 3, 4], tie_break="order")
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Deterministic(1 / 3.2), None, None, None],
            service_distributions=[
                ciw.dists.Deterministic(0.0),
                *map(ciw.dists.Exponential, [2, 1, 1]),
            ],
            number_of_servers=[1] * 4,
            routing=ciw.routing.NetworkRouting(
                [balancer, *(ciw.routing.Leave() for _ in range(3))]
            ),
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(2000)
        records = [r for r in simulation.get_all_records() if r.node > 1 and r.arrival_date > 40]
        sojourns.append(np.mean([r.exit_date - r.arrival_date for r in records]))
    assert_covers(*estimate(sojourns), qgym.evaluate("periodic_dispatch", "jsq").cost)


def test_jsq_is_optimal_and_is_fpi_on_identical_servers():
    twins = system(service_rates=[1, 1])
    assert qgym.solve(twins).cost == pytest.approx(qgym.evaluate(twins, "jsq").cost, rel=1e-6)
    obs = queues(5, 6)
    for pruned in (False, True):
        policy = qgym.make_policy("fpi", system(service_rates=[1] * 5), pruned=pruned)
        np.testing.assert_equal(policy.predict(obs)[0], obs.argmin(axis=1))


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("most", [5, 1000])
def test_fpi_is_the_papers_algorithm_with_job_specific_costs(pruned, most):
    # The cycle is A B c d A B e f: servers 1 and 3 are twice as fast as the rest.
    rates, interval = np.array([1, 2, 1, 2, 1, 1]), 0.16
    jobs, band = queues(6, 5) + most - 5, np.arange(300) % 4
    values = [
        [
            gm1.value(jobs[:, i], mu, 8 * interval / mu, "sojourn", None, n * interval)
            for n in range(8)
        ]
        for i, mu in enumerate(rates)
    ]
    scores = np.full((6, 300), np.inf)
    for shift in range(4):
        fast, slow = (np.array([0, 1]) - shift) % 4, (np.array([2, 3, 6, 7]) - shift) % 8
        for (a, b), (c, d, e, f) in product(permutations(fast), permutations(slow)):
            leads = [c, a, d, b, e, f]
            first = leads.index(0)
            own = ((band + 0.5) / 2 - 1) * (jobs[:, first] + 1) / rates[first]
            total = sum(values[i][lead] for i, lead in enumerate(leads)) + own
            scores[first] = np.minimum(scores[first], total)
    env = system(service_rates=rates, interval=interval, weights="uniform", weight_bands=4)
    chosen = qgym.make_policy("fpi", env, pruned=pruned).predict(np.column_stack([jobs, band]))[0]
    np.testing.assert_allclose(scores[chosen, range(300)], scores.min(axis=0), rtol=1e-11)


def test_fpi_runs_on_five_hundred_servers():
    many = system(service_rates=[1] * 500, load=0.9)
    assert (
        short_run(many, "fpi", replications=2).cost == short_run(many, "jsq", replications=2).cost
    )


def test_seeing_the_weights_lowers_the_optimum():
    blind, seeing = (
        qgym.solve(system(service_rates=[2, 1], weights="uniform", weight_bands=n)) for n in (1, 4)
    )
    assert blind.cost == pytest.approx(qgym.solve(system(service_rates=[2, 1])).cost)
    assert seeing.kind == "exact" and seeing.upper < blind.lower
    simulated = qgym.evaluate(seeing.controller.system, seeing.controller, method="simulate")
    assert_covers(simulated.cost, simulated.half_width, seeing.cost)


def test_the_deadline_optimum_gains_nothing_at_the_cut():
    env = system(service_rates=[2, 1], deadline=4)
    optimum = qgym.solve(env)
    simulated = qgym.evaluate(env, optimum.controller, method="simulate")
    assert optimum.details["edge_mass"] < 1e-6
    assert_covers(simulated.cost, simulated.half_width, optimum.cost)


def test_the_unit_of_time_does_not_matter():
    usual, slow = (system(service_rates=[2 / k, 1 / k, 1 / k], deadline=4 * k) for k in (1, 1000))
    assert qgym.evaluate(slow, "fpi").cost == pytest.approx(qgym.evaluate(usual, "fpi").cost)


def test_a_step_is_one_job_and_one_interval():
    env = gymnasium.make("qgym/PeriodicDispatch-v0", interval=0.4)
    env.reset(seed=0, options={"state": [3, 0, 0]})
    _, reward, _, _, info = env.step(0)
    assert (reward, info["span"], info["elapsed"]) == (-2, 1, 0.4)


@pytest.mark.parametrize(
    ("parameters", "policy", "message"),
    [
        ({"interval": 0.25}, "jsq", "stability needs load"),
        ({"interval": 1, "load": 0.5}, "jsq", "not both"),
        ({"holding_cost": 0}, "jsq", "unless there is a deadline"),
        ({"deadline": 1e9}, "jsq", "deadline must not exceed"),
        ({"load": 1e-9}, "jsq", "interval must not exceed"),
        ({}, {"name": "random", "split": [1, 1]}, "needs 3 weights"),
        ({"service_rates": [1] * 9}, {"name": "fpi", "pruned": False}, "use pruned=true"),
        ({"service_rates": [1, 1e-9]}, "fpi", "closer together"),
    ],
)
def test_bad_input_is_refused_by_name(parameters, policy, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_policy(policy, system(**parameters))


FACTS = {
    "periodic_dispatch": Facts(
        {
            "service_rates": [2, 1],
            "interval": 0.5,
            "deadline": 1.5,
            "holding_cost": 0.5,
            "weights": "uniform",
        },
        "service_rates holding_cost",
        "interval deadline",
        lambda m: (2, service_flow(m, 2, 1)),
        lambda m: [(m["mean_jobs"], 2 * m["mean_sojourn"]), (m["utilisation_0"], m["share_0"])],
        cost=0,
        shapes=[{"weights": "exponential", "deadline": 2, "service_rates": [1] * 5}],
    ),
}

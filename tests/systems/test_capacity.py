import numpy as np
import pytest
from scipy.stats import poisson
from support import assert_theory_matches_simulation
from system_facts import Facts

import qgym
from qgym.solvers.exact import evaluate_exactly
from qgym.theory.capacity import CapacityQueue

RULE = {"alpha": 0.5, "gamma": 0.6, "delta": 0.5}


def system(**parameters):
    return qgym.make_system("capacity", **parameters)


def test_the_chain_and_the_closed_forms_match_independent_values():
    m = qgym.evaluate("capacity", {"name": "randomised", **RULE}).metrics
    queue = CapacityQueue(arrival_rate=2, **RULE)
    for values in [
        [m["mean_servers"], m["throughput"], m["overflow_chance"], m["loss_fraction"]],
        [queue.mean_servers, queue.mean_customers, queue.overflow_chance, queue.loss_fraction],
    ]:
        assert [float(f"{x:.6g}") for x in values] == [3.14843, 1.52999, 0.262186, 0.235003]


@pytest.mark.parametrize(
    ("rate", "alpha", "gamma", "delta"), [(0.3, 1, 0, 0), (2, 1, 1, 0.8), (9, 0.2, 0.9, 0.95)]
)
def test_the_closed_forms_match_the_chain(rate, alpha, gamma, delta):
    rule = {"alpha": alpha, "gamma": gamma, "delta": delta}
    policy = qgym.make_policy("randomised", system(arrival_rate=rate), **rule)
    exact, queue = evaluate_exactly(policy), CapacityQueue(arrival_rate=rate, **rule)
    assert policy.known_cost == pytest.approx(exact.cost, rel=1e-6)
    servers, customers, _ = exact.space.states.T
    pgf = exact.occupancy @ (0.9 ** (servers - 1) * 0.7**customers)
    assert queue.pgf(0.9, 0.7) == pytest.approx(pgf, rel=1e-6)


@pytest.mark.parametrize("rate", [2, 6])
def test_theory_matches_simulation(rate):
    assert_theory_matches_simulation(system(arrival_rate=rate))


def test_the_rule_is_stable_exactly_under_the_reduced_condition():
    edge = 1 / np.expm1(2 * 0.5)
    stable, unstable = ({"alpha": x * edge, "gamma": 0.5, "delta": 0.5} for x in (0.9, 1.01))
    assert not qgym.evaluate("capacity", {"name": "randomised", **unstable}).stable
    with pytest.raises(ValueError, match=r"stability needs alpha .* but 1.01 is not below 1"):
        CapacityQueue(arrival_rate=2, **unstable)
    exact = evaluate_exactly(qgym.make_policy("randomised", "capacity", **stable), cut=150)
    shares = np.bincount(exact.space.states[:, 0], exact.occupancy)
    assert shares[41] / shares[40] == pytest.approx(0.9, rel=1e-5)


def test_fixed_staffing_is_the_newsvendor():
    counts = np.arange(60)
    costs = [m + 5 * poisson.pmf(counts, 2) @ (counts - m).clip(0) for m in range(1, 10)]
    row = qgym.evaluate("capacity", {"name": "fixed", "servers": "best"})
    assert (row.options["servers"], row.cost) == (np.argmin(costs) + 1, pytest.approx(min(costs)))


def test_the_optimum_matches_value_iteration_on_the_number_of_servers():
    servers, arrivals = np.arange(1, 31)[:, None, None], np.arange(50)[None, :, None]
    after = (servers + np.array([-1, 0, 1])).clip(1, 30)
    costs = after + 10 * (arrivals - after).clip(0) + 4 * (after > servers)
    values = np.zeros(30)
    for _ in range(2000):
        values = (costs + values[after - 1] - values[0]).min(axis=2) @ poisson.pmf(range(50), 5)
    best = qgym.solve(system(arrival_rate=5, loss_cost=10, setup_cost=4))
    assert best.cost == pytest.approx(values[0], rel=1e-6)
    assert best.metrics["throughput"] == pytest.approx(5 * (1 - best.metrics["loss_fraction"]))


def test_the_papers_rule_cannot_beat_fixed_staffing():
    cost = {row.policy: row.cost for row in qgym.compare("capacity")}
    assert cost["optimal"] - 1e-6 < cost["follow"] < cost["fixed"] < cost["randomised"] < 5.05


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"arrival_rate": 1e9}, "at most 1000"), ({"server_cost": 0}, "server_cost must be positive")],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        system(**parameters)


FACTS = {
    "capacity": Facts(
        {"arrival_rate": 3.5, "loss_cost": 3, "setup_cost": 0.5},
        "",
        "",
        lambda m: (3.5, m["throughput"] + 3.5 * m["loss_fraction"]),
        queued=False,
    ),
}

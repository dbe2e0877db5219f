from itertools import product

import gymnasium
import numpy as np
import pytest
from scipy.stats import poisson
from support import assert_covers, assert_theory_matches_simulation
from system_facts import Facts, service_flow

import qgym
from qgym.theory import gm1


def system(**parameters):
    return qgym.make_system("appointments", **parameters)


def test_keeping_the_bookings_makes_dm1_queues():
    exact = qgym.evaluate(system(service_rates=[1, 1], interval=1.25), "booked")
    assert exact.exact
    assert float(f"{exact.cost:.6g}") == 1.69273
    assert_theory_matches_simulation(system(service_rates=[2, 1.5, 1], interval=1.5, deadline=1))


def test_the_optimum_matches_value_iteration_over_whole_slots():
    rates, interval, penalty, top = np.array([1.5, 1.0]), 1.2, 0.7, 40
    n = np.arange(top + 3)
    moves = [poisson.pmf(n[:, None] - n[: top + 1], rate * interval) for rate in rates]
    for move in moves:
        move[:, 0] = 1 - move[:, 1:].sum(axis=1)
        # The queues all but never reach the top.
        move[top + 1 :] = move[top]
    values, x, y = np.zeros((top + 1, top + 1)), n[: top + 1, None], n[: top + 1]
    for _ in range(600):
        later = moves[0] @ values @ moves[1].T
        new = np.minimum.reduce(
            [
                x / rates[0] + y / rates[1] + later[x + 1, y + 1],
                (2 * x + 1) / rates[0] + penalty + later[x + 2, y],
                (2 * y + 1) / rates[1] + penalty + later[x, y + 2],
            ]
        )
        gain, values = new[0, 0], new - new[0, 0]
    optimum = qgym.solve(system(service_rates=rates, interval=interval, penalty=penalty))
    assert optimum.cost == pytest.approx(gain / 2, rel=1e-6)


@pytest.mark.parametrize("terms", [{}, {"delay": "sojourn", "deadline": 3}])
@pytest.mark.parametrize("most", [7, 1000])
def test_fpi_finds_the_cheapest_allocation_of_a_slot(terms, most):
    rates, penalty = [1, 1.3, 1, 2], 0.4
    env = system(service_rates=rates, interval=1.25, penalty=penalty, **terms)
    found = np.random.default_rng(0).integers(most, size=(200, 4))
    queue = 1.25, terms.get("delay", "waiting"), terms.get("deadline")
    costs = np.array(
        [
            [gm1.admission_cost(found[:, i], rate, *queue, added=k) for k in range(5)]
            for i, rate in enumerate(rates)
        ]
    )
    least = np.min(
        [
            costs[range(4), counts].sum(axis=0) + penalty * counts.count(0)
            for counts in product(range(5), repeat=4)
            if sum(counts) == 4
        ],
        axis=0,
    )
    policy, jobs, paid = qgym.make_policy("fpi", env), found.copy(), np.zeros(200)
    for booked in range(4):
        servers = policy.predict(np.column_stack([jobs, np.full(200, booked)]))[0]
        jobs[range(200), servers] += 1
        paid += penalty * (servers != booked)
    paid += sum(costs[i, (jobs - found)[:, i], range(200)] for i in range(4))
    np.testing.assert_allclose(paid, least, rtol=1e-9)


def test_the_simple_rules_move_a_customer_at_their_gap():
    obs = [[gap, 0, 0] for gap in range(6)]
    for policy, gap in [("jsq", 2), ({"name": "threshold", "gap": 4}, 4), ("myopic", 3)]:
        rule = qgym.make_policy(policy, system(service_rates=[1, 1], penalty=1.5))
        assert rule.predict(obs)[0].tolist() == [int(n >= gap) for n in range(6)]


def test_flow_is_conserved_and_the_cost_adds_up():
    env = system(service_rates=[2, 1], interval=0.9, penalty=1)
    exact = qgym.evaluate(env, "jsq")
    metrics, rate = exact.metrics, 2 / 0.9
    assert exact.cost == pytest.approx(metrics["mean_wait"] + metrics["rescheduled"])
    assert metrics["mean_jobs"] == pytest.approx(rate * metrics["mean_sojourn"], rel=1e-6)
    assert 2 * metrics["utilisation_0"] == pytest.approx(rate * metrics["share_0"], rel=1e-6)
    simulated = qgym.evaluate(env, "jsq", method="simulate")
    for name, value in metrics.items():
        assert_covers(simulated.metrics[name], simulated.metric_half_widths[name], value)


def test_an_overbooked_server_needs_rescheduling():
    env = system(service_rates=[2, 1], interval=0.9)
    assert not qgym.evaluate(env, "booked").stable
    assert env.theory() == []
    with pytest.raises(ValueError, match="at every server"):
        qgym.make_policy("fpi", env)


def test_time_passes_once_the_slots_customers_are_placed():
    env = gymnasium.make("qgym/Appointments-v0")
    env.reset(seed=0, options={"state": [4, 0, 1, 0]})
    steps = [env.step(server) for server in (1, 1, 2)]
    seen = [(reward, info["span"], info["elapsed"]) for _, reward, _, _, info in steps]
    np.testing.assert_allclose(seen, [(-5, 0, 0), (-1, 0, 0), (-1, 3, 1.25)])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"service_rates": [1]}, "at least two servers"),
        ({"interval": 1}, "stability needs load"),
        ({"penalty": -1}, "penalty must be zero or more"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        system(**parameters)


FACTS = {
    "appointments": Facts(
        {"service_rates": [2, 1], "interval": 1.25, "holding_cost": 2, "penalty": 1},
        "service_rates holding_cost",
        "interval",
        lambda m: (1.6, service_flow(m, 2, 1)),
        lambda m: [(m["mean_jobs"], 1.6 * m["mean_sojourn"])],
        cost=0,
    ),
}

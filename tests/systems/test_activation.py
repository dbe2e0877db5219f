import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation
from system_facts import Facts

import qgym

FIXED = {"name": "fixed", "servers": "best"}
HYSTERESIS = {"name": "hysteresis", "servers": "best", "upper": "best", "lower": "best"}
SMALL = {"arrival_rate": 1, "max_servers": 4, "max_orbit": 6, "setup_cost": 50}
EVERYTHING = {
    **SMALL,
    "service_scv": 0.4,
    "abandonment_rate": 0.3,
    "abandonment_cost": 40,
    "loss_cost": 200,
    "arrival_profile": [1, 4, 0],
    "cycle_length": 30,
}


def system(**parameters):
    return qgym.make_system("activation", **parameters)


def cell(holding_cost, retrial_rate, scv, **more):
    return system(holding_cost=holding_cost, retrial_rate=retrial_rate, service_scv=scv, **more)


@pytest.mark.parametrize(
    ("parameters", "minimal", "heuristic"),
    [
        ((10, 0.25, 0.6), 228.53, 228.53),
        ((10, 1, 1), 210.08, 210.08),
        ((10, 2, 4), 214.94, 215.84),
        ((1, 0.5, 2), 191.14, 191.40),
        ((1, 4, 8), 192.02, 193.98),
    ],
)
def test_cells_of_the_papers_tables(parameters, minimal, heuristic):
    rows = qgym.compare(cell(*parameters), ["optimal", "majority_tabulated"])
    assert [row.cost for row in rows] == pytest.approx([minimal, heuristic], abs=0.02)
    assert rows[0].kind == ("exact" if parameters[2] == 1 else "bound")


@pytest.mark.parametrize(
    ("parameters", "limits", "policy", "cost", "digits"),
    [
        ((10, 1, 1), {}, "optimal", 210.0730, 4),
        ((1, 4, 8), {}, "optimal", 192.0120, 4),
        ((1, 4, 8), {}, "majority_tabulated", 193.969, 3),
        ((1, 4, 8), {}, "majority", 195.171, 3),
        ((1, 4, 1), {}, "optimal", 178.415, 3),
        ((1, 4, 1), {"max_servers": 30, "max_orbit": 30}, "optimal", 172.027, 3),
        ((1, 4, 1), {"max_orbit": 120}, "optimal", 169.766, 3),
    ],
)
def test_costs_match_independent_values(parameters, limits, policy, cost, digits):
    row = qgym.evaluate(cell(*parameters, **limits), policy)
    assert row.cost == pytest.approx(cost, abs=10**-digits)


def test_an_orbit_of_200_converges_to_the_unlimited_one():
    limited, unlimited = (qgym.solve(cell(1, 4, 1, max_orbit=most)) for most in (200, None))
    assert limited.upper - limited.lower < 1e-6 * limited.cost
    assert limited.cost == pytest.approx(unlimited.cost, rel=1e-6)
    assert unlimited.metrics["mean_busy"] == pytest.approx(6, rel=1e-6)


def test_phases_are_hidden_unless_shown():
    shapes = [
        gymnasium.make("qgym/Activation-v0", **SMALL, **more).observation_space.shape
        for more in [{}, {"service_scv": 4}, {"service_scv": 4, "show_phases": True}]
    ]
    assert shapes == [(4,), (4,), (5,)]
    hidden, shown = (system(**SMALL, service_scv=4, show_phases=show) for show in (False, True))
    assert qgym.solve(shown).kind == "exact"
    bound, vote = qgym.solve(hidden).cost, qgym.evaluate(hidden, "majority").cost
    assert bound == qgym.solve(shown).cost < vote
    assert qgym.evaluate(shown, "majority").cost == pytest.approx(vote)


@pytest.mark.parametrize("scv", [0.3, 1, 4])
def test_one_server_is_the_mg1_retrial_queue(scv):
    lone = system(arrival_rate=0.25, service_scv=scv, max_servers=1, max_orbit=None)
    exact = qgym.evaluate(lone, "fixed")
    for finding in qgym.analyze(lone, jobs=200_000):
        value = {"cost": exact.cost, **exact.metrics}[finding.metric]
        assert value == pytest.approx(finding.theory, rel=1e-6)
        assert_covers(finding.simulated, finding.half_width, finding.theory)


def test_unlimited_orbits_match_littles_law():
    assert_theory_matches_simulation(system(max_orbit=None), jobs=100_000)


def test_starting_a_server_for_everyone_is_an_infinite_server_queue():
    eager = {"name": "hysteresis", "servers": 0, "upper": 0, "lower": 0}
    row = qgym.evaluate(system(arrival_rate=1, service_scv=3, max_orbit=1), eager)
    assert row.cost == pytest.approx(25 * 2 + 500)


def test_without_servers_the_impatient_orbit_is_an_infinite_server_queue():
    impatient = system(max_servers=1, max_orbit=None, abandonment_rate=2, abandonment_cost=7)
    row = qgym.evaluate(impatient, {"name": "fixed", "servers": 0})
    assert row.cost == pytest.approx(10 * 3 / 2 + 7 * 3)
    assert row.metrics["abandoned_fraction"] == pytest.approx(1)


def test_a_slow_cycle_averages_its_periods():
    rule = {"name": "hysteresis", "servers": 2, "upper": 4, "lower": 1}
    varying = system(**SMALL, arrival_profile=[1, 3], cycle_length=1e6)
    steady = [qgym.evaluate(system(**{**SMALL, "arrival_rate": r}), rule) for r in (0.5, 1.5)]
    expected = np.mean([row.cost for row in steady])
    assert qgym.evaluate(varying, rule).cost == pytest.approx(expected, rel=1e-4)


def test_scheduled_staffing_follows_the_period():
    rule = qgym.make_policy("scheduled", system(arrival_profile=[2, 10]), safety=0)
    actions, _ = rule.predict([[0, 5, 0, 1, 0], [0, 5, 0, 1, 1], [1, 4, 0, 3, 0], [1, 4, 0, 3, 1]])
    assert actions.tolist() == [0, 1, 1, 0]


def test_with_every_option_flows_balance_and_simulation_agrees():
    full = system(**EVERYTHING)
    rule = {"name": "hysteresis", "servers": 1, "upper": 4, "lower": 1}
    exact = qgym.evaluate(full, rule)
    m = exact.metrics
    assert min(m["loss_rate"], m["abandoned_fraction"]) > 0.005
    assert m["throughput"] + m["loss_rate"] + m["abandoned_fraction"] == pytest.approx(1)
    assert m["mean_busy"] == pytest.approx(2 * m["throughput"])
    assert m["abandoned_fraction"] == pytest.approx(0.3 * m["mean_orbit"])
    prices = {"mean_orbit": 10, "mean_idle": 20, "mean_busy": 25, "setup_rate": 50}
    prices |= {"loss_rate": 200, "abandoned_fraction": 40}
    assert exact.cost == pytest.approx(sum(m[name] * price for name, price in prices.items()))
    simulated = qgym.evaluate(full, rule, method="simulate", jobs=200_000)
    assert_covers(simulated.cost, simulated.half_width, exact.cost)
    assert qgym.solve(full).cost < exact.cost


def test_the_time_unit_does_not_matter():
    rates = ["arrival_rate", "retrial_rate", "abandonment_rate"]
    rates += ["holding_cost", "idle_cost", "busy_cost"]
    minutes = system(**{**EVERYTHING, "service_scv": 2})
    hours = minutes.replace(
        **{name: 60 * getattr(minutes, name) for name in rates},
        **{name: getattr(minutes, name) / 60 for name in ("mean_service", "cycle_length")},
    )
    assert qgym.solve(hours).cost == pytest.approx(60 * qgym.solve(minutes).cost, rel=1e-6)


def test_tuning_finds_the_best_staffing():
    best, fixed, hysteresis = qgym.compare("activation", ["optimal", FIXED, HYSTERESIS])
    levels = [qgym.evaluate("activation", {**FIXED, "servers": n}).cost for n in range(21)]
    assert best.cost < hysteresis.cost < fixed.cost == min(levels)
    assert hysteresis.gap < 1e-3


def test_a_staircase_is_nearly_optimal_where_the_orbit_may_grow():
    stairs = {"name": "staircase", "servers": 6, "step": 25}
    assert qgym.evaluate(cell(1, 4, 1, max_orbit=120), stairs).cost == pytest.approx(
        169.766, rel=1e-3
    )


def test_too_few_servers_for_an_unlimited_orbit_are_unstable():
    assert not qgym.evaluate(system(max_orbit=None), {"name": "fixed", "servers": 6}).stable


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"max_orbit": None, "max_servers": 6}, "mean_service < max_servers, but 6 is not below 6"),
        ({"service_scv": 0}, "service_scv must be between"),
        ({"arrival_profile": [0, 0]}, "must not be all zero"),
        ({"max_orbit": 0}, "max_orbit must be 1 or more"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        system(**parameters)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([3, 3, 0, 0, 0], "at most 4"),
        ([0, 1, 0, 0, 2], "later phase"),
        ([0, 1, 0, 2, 0], "nothing to decide"),
        ([0, 1, 0, 3, 0], "nothing to decide"),
    ],
)
def test_contradictory_starting_states_are_refused(state, message):
    env = gymnasium.make("qgym/Activation-v0", **SMALL, service_scv=4)
    with pytest.raises(ValueError, match=message):
        env.reset(options={"state": state})


FACTS = {
    "activation": Facts(
        {
            "arrival_rate": 1.5,
            "max_servers": 4,
            "max_orbit": 5,
            "setup_cost": 50,
            "abandonment_rate": 0.1,
            "arrival_profile": [1, 3],
            "cycle_length": 5,
        },
        "arrival_rate retrial_rate abandonment_rate holding_cost idle_cost busy_cost",
        "mean_service cycle_length",
        lambda m: (1.5, m["throughput"] + m["loss_rate"] + 1.5 * m["abandoned_fraction"]),
        lambda m: [
            (m["mean_busy"], 2 * m["throughput"]),
            (0.1 * m["mean_orbit"], 1.5 * m["abandoned_fraction"]),
        ],
        shapes=[
            {"service_scv": 0.4, "show_phases": True, "arrival_profile": [1, 2], "max_orbit": None}
        ],
        slow_baselines=["majority", "majority_tabulated"],
    ),
}

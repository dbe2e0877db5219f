import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation
from system_facts import LONG_LIST, Facts, service_flow

import qgym
from qgym.solvers.chain import Chain
from qgym.solvers.evaluation import chances_of
from qgym.solvers.reachability import explore

UNEQUAL = {"name": "routing", "service_rates": [3, 1]}
RENTED = {"name": "routing", "service_rates": [1, 1], "running_costs": [0, 10]}
ALL_COSTS = {
    "name": "routing",
    "service_rates": [2, 1],
    "load": 0.5,
    "holding_costs": [1, 3],
    "running_costs": [4, 0.5],
    "admission_costs": [[0, 1, 5], [2, 0]],
}


@pytest.mark.parametrize(
    ("env", "policy", "costs"),
    [
        (UNEQUAL, "optimal", [1.34367, 2.87295, 9.77764]),
        (UNEQUAL, "jsq", [1.45254, 3.13703, 10.4439]),
        (UNEQUAL, "sed", [1.42558, 3.07730, 10.2011]),
        (UNEQUAL, {"name": "sed", "ties": "last"}, [1.34553, 2.90201, 9.89406]),
        (RENTED, "optimal", [4.33898, 8.78151, 18.5928]),
        (RENTED, "jsq", [5.39168, 9.23586, 18.5928]),
        (RENTED, {"name": "jsq", "ties": "random"}, [6.42632, 9.95148, 18.8548]),
    ],
)
def test_exact_and_simulated_costs_match_independent_values(env, policy, costs):
    for load, cost in zip([0.5, 0.7, 0.9], costs, strict=True):
        exact = qgym.evaluate({**env, "load": load}, policy)
        assert exact.exact
        assert float(f"{exact.cost:.6g}") == cost
        simulated = qgym.evaluate({**env, "load": load}, exact.controller, method="simulate")
        assert_covers(simulated.cost, simulated.half_width, cost)


def test_the_random_split_matches_mm1_under_all_four_costs():
    theory = qgym.analyze(ALL_COSTS)[0].theory
    assert qgym.evaluate(ALL_COSTS, "random").cost == pytest.approx(theory, rel=1e-6)
    assert_theory_matches_simulation(ALL_COSTS)


def test_fpi_is_greedy_for_the_solved_values_of_the_random_split():
    split = qgym.make_policy("random", ALL_COSTS)
    space = explore(split.system, (60, 60), 10**6)
    mdp = space.mdp
    landing, paid = mdp.spread(chances_of(space, split), mdp.lump_costs)
    _, bias = Chain(mdp.rates @ landing).values(mdp.cost_rates + mdp.rates @ paid, 1e-10)
    inner = space.decision_states.max(axis=1) < 20
    values = (mdp.lump_costs + bias[mdp.targets])[space.choices[inner]]
    actions, _ = qgym.make_policy("fpi", ALL_COSTS).predict(space.decision_states[inner])
    np.testing.assert_allclose(values[np.arange(len(actions)), actions], values.min(axis=1))


def test_the_value_function_is_the_papers_matrix():
    system = qgym.make_system("routing", service_rates=[1, 1], arrival_rate=1)
    states = np.array([[0, 0], [0, 1], [1, 2], [3, 3]])
    assert system.potential(states).tolist() == [0, 2, 8, 24]


def test_round_robin_feeds_each_server_an_erlang_stream():
    # The root of E2/M/1 at load 1/2 solves s = (1 / (2 - s))^2.
    root = (3 - 5**0.5) / 2
    result = qgym.evaluate({"name": "routing", "service_rates": [1, 1], "load": 0.5}, "rr")
    assert not result.exact
    assert_covers(result.cost, result.half_width, 1 / (1 - root))


@pytest.mark.parametrize("method", ["auto", "simulate"])
def test_an_overloaded_server_is_reported_as_unstable(method):
    for policy in ["rr", lambda obs: 0]:
        result = qgym.evaluate("routing", policy, method=method, jobs=50_000)
        assert (result.stable, result.cost) == (False, float("inf"))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"service_rates": [3, -1]}, r"service_rates\[1\] must be positive"),
        ({"load": 1}, "load must be above 0 and below 1"),
        ({"arrival_rate": 4}, "stability needs load"),
        ({"arrival_rate": 1, "load": 0.5}, "not both"),
        ({"running_costs": [1, 2, 3]}, "needs 1 or 2 values"),
        ({"lod": 0.5}, "did you mean 'load'"),
        ({"load": float("nan")}, "finite number"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_system("routing", **parameters)


def test_the_solver_finds_free_admission_far_beyond_its_usual_cut():
    system = qgym.make_system(
        "routing",
        service_rates=[1, 1],
        arrival_rate=1.2,
        holding_costs=[0.01],
        admission_costs=[[10] * 60 + [0], [10]],
    )
    found = qgym.solve(system)
    # With short queues every job pays 10. A long first queue admits at most one job free per unit
    # of time, and the others still pay.
    assert 0.2 * 10 < found.cost < 1.2 * 10 / 2
    assert found.cost == pytest.approx(qgym.solve(system, cut=100).cost, rel=1e-4)


def test_rising_admission_costs_leave_the_first_cut_short():
    rising = qgym.make_system("routing", admission_costs=[list(range(5000))])
    assert rising.variables == qgym.make_system("routing").variables


FACTS = {
    "routing": Facts(
        {
            "service_rates": [2, 0.5],
            "arrival_rate": 1.5,
            "running_costs": 1,
            "admission_costs": [[0, 1]],
        },
        "service_rates arrival_rate holding_costs running_costs",
        "",
        lambda m: (1.5, service_flow(m, 2, 0.5)),
        products=[{"service_rates": LONG_LIST, "admission_costs": [LONG_LIST]}],
    ),
}

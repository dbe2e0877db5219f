import numpy as np
import pytest
from numpy.polynomial import Polynomial
from support import assert_theory_matches_simulation
from system_facts import Facts

import qgym

# Two states, with a capacity for each pair (state, next state).
SMALL = {
    "batches": [0.6, 0.3, 0.1],
    "demands": [0.7, 0.3],
    "transitions": [[0.7, 0.3], [0.2, 0.8]],
    "capacities": [[0.8, 0.2], [0.5, 0.3, 0.2], [0.1, 0.9], [0.1, 0.3, 0.6]],
}


def model(**parameters):
    return qgym.make_system("correlated_capacity", **parameters)


def theory(**parameters):
    return {p.metric: p.value for p in model(**parameters).theory()}


def small_tail(count):
    values = theory(**SMALL, thresholds=range(count))
    return np.array([values[f"sojourn_above_{n}"] for n in range(count)])


def small_capacity():
    """[i, j, n]."""
    rows = np.array([np.pad(row, (0, 3 - len(row))) for row in SMALL["capacities"]])
    return rows.reshape(2, 2, 3) * np.array(SMALL["transitions"])[:, :, None]


@pytest.mark.parametrize(("arrival", "service"), [(0.3, 0.5), (1e-5, 0.9), (0.499, 0.5)])
def test_the_geo_geo_1_delay_is_geometric(arrival, service):
    values = theory(
        batches=[1 - arrival, arrival],
        demands=[1],
        transitions=[[1]],
        capacities=[[1 - service, service]],
    )
    stay = (1 - service) / (1 - arrival)
    assert values["mean_sojourn"] == pytest.approx(1 / (1 - stay), rel=1e-9)
    assert values["sojourn_moment_2"] == pytest.approx((1 + stay) / (1 - stay) ** 2, rel=1e-9)
    third = (1 + 4 * stay + stay**2) / (1 - stay) ** 3
    assert values["sojourn_moment_3"] == pytest.approx(third, rel=1e-9)
    for n in (1, 10, 30, 100):
        assert values[f"sojourn_above_{n}"] == pytest.approx(stay**n, abs=1e-10)


@pytest.mark.parametrize("unit", [1, 2, 7])
def test_constant_capacity_gives_the_slotted_m_d_1_queue(unit):
    one_job = [0] * unit + [1]
    values = theory(load=0.8, demands=one_job[1:], transitions=[[1]], capacities=[one_job])
    assert values["mean_sojourn"] == pytest.approx(1 + 0.8 / (2 * 0.2), rel=1e-10)


def test_a_geometric_demand_is_a_coin_for_each_unit():
    common = {"batches": [0.8, 0.2], "transitions": [[1]]}
    by_demand = theory(**common, demands=[1], demand_tail=0.6, capacities=[[0, 1]])
    by_coin = theory(**common, demands=[1], capacities=[[0.6, 0.4]])
    for name in ("mean_sojourn", "sojourn_moment_3", "sojourn_above_10"):
        assert by_demand[name] == pytest.approx(by_coin[name], rel=1e-9)


def test_the_delay_matches_the_backlog_iterated_slot_by_slot():
    capacity, demand, size = small_capacity(), Polynomial([0, *SMALL["demands"]]), 150

    def serve(backlog):
        after = np.zeros_like(backlog)
        for n in range(3):
            np.add.at(after, np.maximum(np.arange(size) - n, 0), backlog @ capacity[:, :, n])
        return after

    def add(backlog, work):
        return np.column_stack([np.convolve(column, work.coef)[:size] for column in backlog.T])

    left, work = np.zeros((size, 2)), Polynomial(SMALL["batches"])(demand)
    left[0, 0] = 1
    for _ in range(2000):
        left = serve(add(left, work))
    # One job in five is the second of its slot.
    ahead, tail = add(left, demand * (0.8 + 0.2 * demand)), []
    for _ in range(400):
        tail.append(ahead[1:].sum())
        ahead = serve(ahead)
    assert small_tail(400) == pytest.approx(tail, abs=1e-10)
    values, n = theory(**SMALL), np.arange(400)
    for k, name in enumerate(["mean_sojourn", "sojourn_moment_2", "sojourn_moment_3"], 1):
        assert values[name] == pytest.approx(((n + 1) ** k - n**k) @ tail, rel=1e-8)


@pytest.mark.parametrize("z", [0.3, 0.9])
def test_the_delay_matches_the_papers_root_formulas(z):
    """Equations (17), (18), (21) and (32). The columns of R(1/x) have poles of order 1 and 2."""
    x, coefficients = Polynomial([0, 1]), small_capacity()
    r = [[Polynomial(coefficients[i, j]).trim() for j in (0, 1)] for i in (0, 1)]
    demand = Polynomial([0, *SMALL["demands"]])
    work = Polynomial(SMALL["batches"])(demand)
    kernel = [
        [int(i == j) * x ** (j + 1) - work * Polynomial(r[i][j].coef[::-1]) for j in (0, 1)]
        for i in (0, 1)
    ]

    def at(matrix, point, derivative=0):
        return np.array([[entry.deriv(derivative)(point) for entry in row] for row in matrix])

    def det(m):
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]

    def adj(m):
        return np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])

    def numerator(point):
        return np.array([[1, 0], [0, 1], [0, point]]) @ adj(at(kernel, point))

    inside = [root for root in det(kernel).roots() if abs(root) < 1 - 1e-6]
    equations = [numerator(root)[:, 0] for root in inside] + [numerator(1).sum(axis=1)]
    constants = np.linalg.solve(equations, [0, 0, det(kernel).deriv()(1)])
    total = 0
    for a in 1 / det([[int(i == j) - z * r[i][j] for j in (0, 1)] for i in (0, 1)]).roots():
        own = demand(a) / 0.5 * (work(a) - 1) / (demand(a) - 1)
        observed = own * (a - 1) * constants @ numerator(a) / det(kernel)(a)
        adjugate = adj(np.eye(2) - z * at(r, 1 / a))
        total += a / (a - 1) * (observed @ adjugate).sum() / np.trace(adjugate @ at(r, 1 / a, 1))
    ours = 1 - (1 - z) * small_tail(400) @ z ** np.arange(400)
    assert (z - 1) / z * total == pytest.approx(ours, rel=1e-8)


def test_capacity_by_the_next_state_gives_the_same_delay():
    by_next = [[0] * j + [1] for _ in range(5) for j in range(5)]
    assert theory(capacities=by_next) == pytest.approx(theory(), rel=1e-9)


def test_the_papers_vacations_leave_a_mean_capacity_of_6_15():
    transitions = 0.2 * np.eye(6) + 0.8 * np.eye(6, k=1)
    transitions[5] = [0.1, 0, 0, 0, 0, 0.9]
    values = theory(transitions=transitions, capacities=[[1]] * 5 + [[1] * 21])
    assert values["mean_capacity"] == pytest.approx(6.15, abs=0.005)


@pytest.mark.parametrize(
    "parameters",
    [
        {"load": 0.5},
        {**SMALL, "thresholds": [0, 1, 5, 15]},
        {"load": 0.4, "demands": [1], "demand_tail": 2 / 3},
        {"transitions": [[0, 1], [1, 0]], "capacities": [[1], [1] * 30], "thresholds": [2, 9]},
    ],
)
def test_simulation_matches_theory(parameters):
    assert_theory_matches_simulation(model(**parameters), jobs=1_000_000)


def test_a_seed_fixes_the_run():
    first, again, other = (model(**SMALL).simulate(20_000, seed) for seed in (1, 1, 2))
    assert first == again != other


def test_beyond_the_solvers_reach_only_the_flows_are_predicted():
    assert theory(load=0.99999).keys() == {"mean_capacity", "utilisation", "throughput"}


def test_a_run_too_short_to_settle_is_refused():
    with pytest.raises(ValueError, match="needs jobs="):
        model(load=0.999).simulate(1000, 0)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"arrival_rate": 2 / 3}, "unstable"),
        ({"load": 0.5, "batches": [1, 1]}, "only one"),
        ({"batches": [1]}, "arrivals per slot"),
        ({"demands": [0, 0]}, "not all zero"),
        ({"capacities": [[1]]}, "some work"),
        ({"capacities": [[1], [0, 1]]}, "one for each"),
        ({"transitions": [[0.5, 0.5]]}, "square"),
        ({"transitions": [[0.5]], "capacities": [[0, 1]]}, "sum to 1"),
        ({"transitions": [[1, 0], [0.5, 0.5]], "capacities": [[0, 1]]}, "every state"),
    ],
)
def test_bad_parameters_are_refused(parameters, words):
    with pytest.raises(ValueError, match=words):
        model(**parameters)


FACTS = {
    "correlated_capacity": Facts(
        own_tests=["test_simulation_matches_theory"],
    ),
}

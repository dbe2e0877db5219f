import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

import qgym
from qgym.base.limits import TooLargeError
from qgym.solvers import iteration, linear
from qgym.solvers.chain import Chain
from qgym.solvers.iteration import solve_mdp
from qgym.solvers.mdp import MDP


def random_problem(seed, shape):
    rng = np.random.default_rng(seed)
    states, actions = 2 * rng.integers(1, 6), rng.integers(1, 4)
    weights = rng.random((states, actions, states))
    if shape == "periodic":
        parity = np.arange(states) % 2
        weights *= parity[:, None, None] != parity
    if shape in ("multichain", "deterministic"):
        weights *= weights >= weights.max(axis=2, keepdims=True) * (shape != "multichain" or 0.9)
    costs = rng.integers(-3, 6, (states, actions)) * (shape != "zero_cost" or rng.random() < 0.5)
    if shape == "zero_cost":
        costs = np.abs(costs) * (np.arange(actions) > 0)
    times = rng.uniform(0.2, 3, costs.shape) if rng.random() < 0.5 else np.ones(costs.shape)
    return weights / weights.sum(axis=2, keepdims=True), costs, times


def linear_programme(transitions, costs, times):
    """The multichain primal (Puterman, section 9.3): the largest gains with g <= Pg and
    t g + h <= c + Ph."""
    states, actions = costs.shape
    own = np.repeat(np.eye(states), actions, axis=0)
    net = own - transitions.reshape(-1, states)
    matrix = np.block([[net, 0 * net], [own * times.reshape(-1, 1), net]])
    limits = np.concatenate([np.zeros(costs.size), costs.ravel()])
    objective = np.concatenate([-np.ones(states), np.zeros(states)])
    return linprog(objective, matrix, limits, bounds=(None, None)).x[0]


@pytest.mark.parametrize("shape", ["dense", "periodic", "multichain", "deterministic", "zero_cost"])
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6))
def test_the_bounds_enclose_the_linear_programme(shape, seed):
    problem = random_problem(seed, shape)
    expected, mdp = linear_programme(*problem), MDP.from_arrays(*problem)
    one_gain = shape not in ("multichain", "deterministic")
    for method in ["policy_iteration", "value_iteration"][: 1 + one_gain]:
        solution = solve_mdp(mdp, method)
        assert solution.lower - 1e-7 <= expected <= solution.upper + 1e-7
        assert solution.upper - solution.lower < 1e-5
        rates, costs = mdp.follow(solution.choices)
        start = np.arange(mdp.resting) == solution.choices[0]
        assert Chain(rates).occupancy(1.0 * start) @ costs == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["policy_iteration", "value_iteration"])
def test_discounting_matches_a_dense_fixed_point(method):
    transitions, costs, _ = random_problem(4, "dense")
    # An exponential stay of mean 1 at the discount rate 1/4 discounts by 0.8.
    values = np.zeros(len(costs))
    for _ in range(200):
        values = 0.8 * (costs + transitions @ values).min(axis=1)
    solution = solve_mdp(MDP.from_arrays(transitions, costs), method, discount=0.25)
    assert solution.cost == pytest.approx(values[0], rel=1e-6)


def test_a_discounted_mm1_queue_matches_its_transform():
    env = {"name": "routing", "service_rates": [1], "load": 0.6}
    root = (1.8 - (1.8**2 - 4 * 0.6) ** 0.5) / 2
    expected = root / (1 - root) / 0.2
    assert qgym.solve(env, discount=0.2).cost == pytest.approx(expected, rel=1e-6)
    assert qgym.evaluate(env, "jsq", solver={"discount": 0.2}).cost == pytest.approx(expected)


def test_value_iteration_raises_when_its_bounds_stay_apart(monkeypatch):
    monkeypatch.setattr(iteration, "_WORK_PER_CHECK", 1e6)
    monkeypatch.setattr(iteration, "_MOST_WORK", 2e6)
    two_traps = MDP.from_arrays(np.eye(2)[:, None], [[1.0], [2.0]])
    with pytest.raises(linear.ConvergenceError, match="lies between 1 and 2"):
        solve_mdp(two_traps, "value_iteration")


def test_both_methods_agree_on_a_queue():
    env = {"name": "routing", "load": 0.7}
    costs = [qgym.solve(env, method=m).cost for m in ("policy_iteration", "value_iteration")]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_the_iterative_solver_matches_a_product_form():
    size = 70
    up, down = sparse.eye_array(size, k=1), sparse.eye_array(size, k=-1)
    chain = Chain(sparse.csr_array(sparse.kronsum(0.8 * up + down, 0.5 * up + down)))
    expected = np.outer(0.5 ** np.arange(size), 0.8 ** np.arange(size)).ravel()
    expected /= expected.sum()
    costs = np.arange(size * size) % size * 1.0
    np.testing.assert_allclose(chain.occupancy(expected), expected, atol=1e-10)
    assert chain.values(costs, 1e-9)[0][0] == pytest.approx(expected @ costs, abs=1e-8)


def test_a_broken_down_iteration_falls_back_on_lu(monkeypatch):
    monkeypatch.setattr(linear, "_bicgstab", lambda *arguments: True)
    assert qgym.solve({"name": "routing", "load": 0.7}, cut=60).cost == pytest.approx(2.87295, 1e-5)


def test_a_tight_cut_shows_in_the_edge_mass_and_a_grown_one_does_not():
    tight, grown = qgym.solve("routing", cut=6), qgym.solve("routing")
    assert tight.details["edge_mass"] > 0.01 > 1e-6 > grown.details["edge_mass"]
    assert grown.lower <= qgym.solve("routing", cut=200).cost <= grown.upper


def test_too_many_states_are_refused():
    with pytest.raises(TooLargeError, match="more than 20,000 states"):
        qgym.solve({"name": "routing", "service_rates": [1] * 12}, max_states=20_000)

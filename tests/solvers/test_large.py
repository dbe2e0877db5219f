"""The methods for large models, on small ones, against the methods for small models."""

import dataclasses
import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import qgym
from qgym.base import limits
from qgym.solvers import (
    aggregates,
    blocks,
    box,
    evaluation,
    exact,
    expansion,
    krylov,
    large_chain,
    multigrid,
)
from qgym.solvers.aggregates import Aggregates
from qgym.solvers.chain import Chain
from qgym.solvers.columns import Columns
from qgym.solvers.large_chain import LargeChain
from qgym.solvers.optimisation import Optimisation
from qgym.solvers.protocols import revealed
from qgym.solvers.reachability import explore, first_cut
from qgym.solvers.truncation import Accuracy


class Stocks(qgym.MarkovSystem):
    """Two stocks with backlogs, filled in batches, and a forbidden corner."""

    variables = (qgym.Variable("first", low=None), qgym.Variable("second", 9, low=None))
    events = ("demand_1", "demand_2", "review")
    actions = ("wait", "order_1", "order_2")

    def rates(s, p, out):
        out[0], out[1], out[2] = 1.0, 0.5, 1.5

    def fire(s, event, p, tally):
        if event < 2:
            s[event] -= 1
        return event == 2

    def allowed(s, action, p):
        return action < 2 or s[1] <= 6

    def act(s, action, p, tally):
        if action:
            s[action - 1] += 3
            tally[0] += 2.5
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * (np.inf if s[0] + s[1] > 20 else abs(s[0]) + abs(s[1]))


THREE = {"name": "routing", "service_rates": [2, 1, 1], "load": 0.9}
MODELS = {
    "one decision after an arrival": (THREE, 14),
    "lump costs": ({**THREE, "admission_costs": [[0.1, 0.7]], "holding_costs": [1.1]}, 14),
    "choices that the state records": ({"name": "criss_cross"}, 14),
    "states that are stuck": ({"name": "reentrant"}, 2),
    "decisions in a row": ({"name": "activation"}, None),
    "negative variables and infinite costs": (Stocks(), 20),
}


def as_if_large(patch):
    patch.setattr(blocks, "_SHORTEST_BLOCK", 200)
    patch.setattr(aggregates, "COARSEST", 40)
    patch.setattr(expansion, "_EDGES_PER_CALL", 512)
    for module in (large_chain, evaluation):
        patch.setattr(module, "LARGE", 100)
    for name, value in ("_MANY_NODES", 1), ("_NARROWEST_LAYER", 1), ("_SHORTEST_PIECE", 16):
        patch.setattr(box, name, value)
    patch.setattr(box, "_MOST_CODES", 10**6)
    blocks.blocks.cache_clear()


@pytest.fixture
def enlarge(monkeypatch):
    yield lambda: as_if_large(monkeypatch)
    blocks.blocks.cache_clear()


def model(name):
    env, length = MODELS[name]
    system = revealed(qgym.make_system(**env) if isinstance(env, dict) else env)
    cut = np.array(first_cut(system))
    if length:
        cut[Optimisation(system, Accuracy()).unbounded] = length
    return system, cut


def solved(system, cut, **options):
    problem = Optimisation(system, Accuracy.create(**options))
    return problem.solve(explore(system, cut, 10**6))


def arrays(value):
    if sparse.issparse(value):
        return [value.indptr, value.indices, value.data]
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, tuple):
        return [array for part in value for array in arrays(part)]
    return [] if isinstance(value, Aggregates) else [value]


@pytest.mark.parametrize("name", MODELS)
def test_the_box_gives_the_same_space_as_the_hash_in_less_memory(name, enlarge):
    system, cut = model(name)
    hashed = explore(system, cut, 10**6)
    enlarge()
    boxed = explore(system, cut, 10**6)
    assert boxed.states.itemsize < hashed.states.itemsize
    for one, other in (hashed, boxed), (hashed.within_cut(), boxed.within_cut()):
        for ours, theirs in zip(arrays(one), arrays(other), strict=True):
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("discount", [0.0, 0.01])
@pytest.mark.parametrize("name", MODELS)
def test_multigrid_finds_the_same_optimum(name, discount, enlarge):
    system, cut = model(name)
    expected = solved(system, cut, discount=discount)
    enlarge()
    found = solved(system, cut, discount=discount)
    assert not found.space.mdp.aggregates.failed
    assert found.cost == pytest.approx(expected.cost, rel=2e-7)
    slack = 1e-9 * abs(found.cost)
    assert found.details["lower"] - slack <= found.cost <= found.details["upper"] + slack


@pytest.mark.parametrize("name", MODELS)
def test_threads_change_no_bit(name, enlarge):
    enlarge()
    answers = []
    for threads in (1, 3):
        with blocks.using_threads(threads):
            found = solved(*model(name))
        answers.append((found.details, found.metrics, found.occupancy.tobytes()))
    assert answers[0] == answers[1]


def two_queues(length, speed=1.0):
    up, down = sparse.eye_array(length, k=1), sparse.eye_array(length, k=-1)
    rates = sparse.csr_array(sparse.kronsum(speed * (0.8 * up + down), 0.5 * up + down))
    states = np.indices((length, length), np.int32).reshape(2, -1).T
    shares = 0.5 ** states[:, 0] * 0.8 ** states[:, 1]
    return rates, states, shares / shares.sum()


def test_multigrid_matches_a_product_form_in_cycles_that_hardly_grow(monkeypatch):
    cycles, multiply = [], krylov._multiply
    monkeypatch.setattr(krylov, "_multiply", lambda *a: cycles.append(a[0] == 0) or multiply(*a))
    counts = []
    for length in (60, 300):
        rates, states, expected = two_queues(length)
        chain, costs = LargeChain(rates, 0.0, Aggregates.of(states)), states.sum(axis=1) * 1.0
        assert chain.values(costs, 1e-8)[0][0] == pytest.approx(expected @ costs, abs=1e-8)
        np.testing.assert_allclose(chain.occupancy(expected), expected, atol=1e-10)
        counts.append(sum(cycles) - sum(counts))
    assert 0 < counts[1] < 2 * counts[0]


def test_multigrid_keeps_its_pace_through_many_levels(monkeypatch):
    cycles, multiply = [], krylov._multiply
    monkeypatch.setattr(krylov, "_multiply", lambda *a: cycles.append(a[0] == 0) or multiply(*a))
    env, counts = {"name": "routing", "service_rates": [2, 1], "load": 0.97}, []
    for cut in (300, 900):
        qgym.evaluate(env, "jsq", method="exact", solver={"cut": cut})
        counts.append(sum(cycles) - sum(counts))
    assert 0 < counts[1] < 2 * counts[0]


def test_a_large_chain_stops_at_a_level_that_is_cheap_to_eliminate(monkeypatch):
    rates, states, expected = two_queues(300)
    grids, costs = Aggregates.of(states), states.sum(axis=1) * 1.0
    monkeypatch.setattr(multigrid, "_SMALLER", 10)
    chain = LargeChain(rates, 0.0, grids)
    # The level of 75 by 75 is small enough, but its band is too wide.
    assert [len(level.inverse) for level in chain._multigrid().levels][-2:] == [75**2, 38**2]
    assert chain.values(costs, 1e-8)[0][0] == pytest.approx(expected @ costs, abs=1e-8)
    np.testing.assert_allclose(chain.occupancy(expected), expected, atol=1e-10)
    assert not grids.failed


def test_a_chain_on_which_multigrid_fails_is_solved_without_it(monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_CYCLES", 0)
    rates, states, expected = two_queues(60)
    grids, costs = Aggregates.of(states), states.sum(axis=1) * 1.0
    assert LargeChain(rates, 0.0, grids).values(costs, 1e-9)[0][0] == pytest.approx(
        expected @ costs
    )
    assert grids.failed


def test_closed_classes_keep_their_own_gains():
    rates, states, _ = two_queues(40)
    rates = sparse.block_diag([rates, rates], format="csr")
    states = np.vstack([states, states + np.int32([40, 0])])
    costs, start = states.sum(axis=1) * 1.0, (np.arange(len(states)) == 2000) * 1.0
    large, small = LargeChain(rates, 0.0, Aggregates.of(states)), Chain(rates)
    gains = large.values(costs, 1e-9)[0]
    assert gains[-1] - gains[0] == pytest.approx(40)
    np.testing.assert_allclose(large.occupancy(start), small.occupancy(start), atol=1e-10)


@pytest.mark.parametrize("discount", [0.0, 0.01])
@pytest.mark.parametrize("rate", [1e6, 1e12])
def test_states_that_last_an_instant_spoil_no_share(rate, discount):
    plain, states, _ = two_queues(60)
    speeds = np.where((states[:, 0] == 3) & (states[:, 1] > 0), rate, 1.0)
    rates, start = sparse.csr_array(sparse.diags_array(speeds) @ plain), np.eye(1, 3600)[0]
    # Elimination on the flows out of the states, in which the speeds all but cancel.
    matrix = sparse.diags_array(plain.sum(axis=1) + (discount or 1e-13) / speeds) - plain
    expected = spsolve(matrix.T.tocsc(), start) / speeds
    for chain in Chain(rates, discount), LargeChain(rates, discount, Aggregates.of(states)):
        mean = chain.occupancy(start) @ states.sum(axis=1)
        assert mean == pytest.approx(expected @ states.sum(axis=1) / expected.sum(), rel=1e-8)


def test_a_queue_that_is_a_million_times_slower_keeps_its_distribution():
    rates, states, expected = two_queues(60, speed=1e-6)
    for chain in Chain(rates), LargeChain(rates, 0.0, Aggregates.of(states)):
        mean = chain.occupancy(np.eye(1, 3600)[0]) @ states.sum(axis=1)
        assert mean == pytest.approx(expected @ states.sum(axis=1), rel=2e-6)


def test_an_instant_leaves_each_closed_class_its_chance():
    rates = np.zeros((5, 5))
    rates[0, [1, 3]], rates[[1, 2, 3, 4], [2, 1, 4, 3]] = (1, 3), (1e9, 1, 1, 1)
    shares = Chain(sparse.csr_array(rates)).occupancy(np.eye(5)[0])
    np.testing.assert_allclose(shares, [0, 0.25e-9, 0.25, 0.375, 0.375], rtol=1e-8)


def test_a_hashed_model_is_refused_before_memory_or_its_indices_run_out(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 100_000)
    with pytest.raises(qgym.TooLargeError, match="listed so far needs about"):
        explore(*model("lump costs"), 10**6)
    monkeypatch.undo()
    monkeypatch.setattr(expansion, "_MOST_EDGES", 5000)
    with pytest.raises(qgym.TooLargeError, match="more than 5,000 transitions"):
        explore(*model("lump costs"), 10**6)


def test_a_constrained_optimums_averages_ignore_the_threads_of_blas():
    space, found = explore(model("lump costs")[0], (24, 24, 24), 10**6), []
    at_random = 1 / np.diff(space.mdp.first_choice)[space.owners]
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"):
            found.append(Columns(space, Accuracy(), None).column(at_random).averages)
    assert found[0].tobytes() == found[1].tobytes()


def test_a_model_beyond_the_memory_is_refused_before_it_is_stored(enlarge, monkeypatch):
    enlarge()
    monkeypatch.setattr(limits, "_memory", lambda: 100_000)
    with pytest.raises(qgym.TooLargeError, match=r"3,375 states needs about .* GB of memory"):
        explore(*model("lump costs"), 10**6)
    with pytest.raises(qgym.TooLargeError, match="more than 3,000 states"):
        explore(*model("lump costs"), 3000)


def test_threads_raise_the_error_of_the_earliest_item():
    later_failed = threading.Event()

    def work(item):
        if item:
            later_failed.set()
        later_failed.wait(10)
        raise ValueError(item)

    with blocks.using_threads(2), pytest.raises(ValueError, match="0"):
        blocks.on_threads(work, [0, 1])


@pytest.mark.parametrize(("servers", "limit"), [(2, 10**6), (3, 3 * 10**6), (12, 10**6)])
def test_the_default_limit_is_higher_where_states_are_cheaper(servers, limit):
    system = qgym.make_system("routing", service_rates=[1] * servers)
    assert exact._accuracy(system, {}).max_states == limit
    assert exact._accuracy(system, {"max_states": 10}).max_states == 10

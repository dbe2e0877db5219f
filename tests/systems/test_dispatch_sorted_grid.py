"""The grid of sorted backlogs, for four to six identical servers."""

from itertools import product

import numpy as np
import pytest

import qgym
from qgym.solvers.blocks import using_threads
from qgym.systems.dispatching.dispatch import grid, lattice, sorted_grid
from qgym.systems.dispatching.dispatch.sorted_sweep import size_rule
from qgym.theory.erlang import erlang_c

FOUR = {"name": "dispatch", "servers": 4, "load": 0.7}


def points_of(caps):
    return np.array([a for a in product(*(range(c + 1) for c in caps)) if list(a) == sorted(a)])


@pytest.mark.parametrize("caps", [[2, 6], [2, 4, 4, 8], [2, 2, 4, 6, 6]])
def test_each_sorted_point_has_its_place_in_lexicographic_order(caps):
    points, table = points_of(caps), lattice.index_table(caps)
    assert table[np.arange(len(caps)), points].sum(axis=1).tolist() == list(range(len(points)))
    assert lattice.count_points(caps) == len(points)
    np.testing.assert_array_equal(lattice.rows_of(caps), np.unique(points[:, :-1], axis=0))


def test_interpolation_is_exact_for_a_quadratic():
    caps, draws = [2, 4, 4, 8], np.random.default_rng(0)
    form = draws.normal(size=(4, 4))

    def quadratic(x):
        return ((x @ form) * (x - 1)).sum(axis=-1)

    values, table = quadratic(points_of(caps)), lattice.index_table(caps)
    room = np.empty((lattice.SCRATCH_ROWS, 5))
    # Rounding makes ties, and clipping puts points on the caps.
    for at in np.minimum(np.sort(draws.exponential(3, (300, 4)).round(1)), caps):
        assert lattice.interpolate(values, table, at, room) == pytest.approx(quadratic(at))


@pytest.mark.parametrize("sizes", ["exponential", "deterministic", {"name": "lognormal", "scv": 2}])
def test_the_rule_for_sizes_keeps_their_mean_and_variance(sizes):
    distribution = qgym.make_system("dispatch", sizes=sizes).sizes
    steps, weights = size_rule(distribution, 0.3)
    assert weights @ (0.3 * steps) == pytest.approx(distribution.moment(1), rel=1e-9)
    assert weights @ (0.3 * steps) ** 2 == pytest.approx(distribution.moment(2), rel=2e-3)


def test_on_two_servers_it_finds_the_published_cost():
    system = qgym.make_system("dispatch", load=0.8)
    details = sorted_grid.solve(system, grid.GridOptions(step=0.25))[1]
    assert details["grid_upper"] == pytest.approx(2.402, abs=0.006)


def test_four_servers_cost_what_the_grid_says_and_less_than_under_any_baseline():
    policies = [{"name": "optimal", "step": 0.5}, "lwl", "lookahead", "fpi_sita"]
    best, *others = qgym.compare(FOUR, policies, jobs=400_000)
    assert best.kind == "grid"
    assert best.excess == 0
    assert all(row.excess > row.excess_half_width for row in others)
    # Least work left is M/M/4, so the paired saving gives the cost with little noise.
    cost = 1 + erlang_c(4, 2.8) / 1.2 - others[0].excess
    assert cost == pytest.approx(best.details["grid_upper"], rel=0.015)


def test_with_equal_sizes_five_servers_get_least_work_left():
    env = {"name": "dispatch", "servers": 5, "load": 0.5, "sizes": "deterministic", "speed": 4}
    best, lwl = qgym.compare(env, [{"name": "optimal", "limit": 1.5}, "lwl"], jobs=100_000)
    assert best.cost == pytest.approx(lwl.cost, rel=1e-3)


def test_the_number_of_threads_changes_no_bit():
    system, found = qgym.make_system(FOUR), []
    for cores in (1, 3):
        with using_threads(cores):
            found.append(sorted_grid.solve.__wrapped__(system, grid.GridOptions(step=0.5)))
    assert found[0][1] == found[1][1]
    np.testing.assert_array_equal(found[0][0]["values"], found[1][0]["values"])


def test_far_beyond_the_grid_no_server_idles_and_short_jobs_skip_long_queues():
    policy = qgym.make_policy("optimal", FOUR, step=0.5)
    rows = [[1e4, 500, 0, 90, 1], [1e4, 0, 0, 0, 500], [80, 70, 1, 1e9, 0.1]]
    assert policy.predict([[*row, 1, 1, 1, 1] for row in rows])[0].tolist() == [2, 1, 2]


def test_nothing_solves_four_servers_unasked(monkeypatch):
    monkeypatch.setattr(sorted_grid, "solve", lambda *_: pytest.fail("it was solved"))
    monkeypatch.setattr("qgym.api.compare.default_policies", lambda *_: ["lwl"])
    (row,) = qgym.compare(FOUR, jobs=50_000)
    assert "only on request" in row.details["no_optimum"]
    assert len(qgym.policy_map(FOUR, ["lwl"]).axes) == 1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"step": 3}, ValueError, "four mean gaps"),
        ({"step": 1, "limit": 2}, ValueError, "below the grid's limit"),
        ({"step": 1e-6}, qgym.TooLargeError, "states"),
        ({"max_states": 100}, qgym.TooLargeError, "default grid"),
    ],
)
def test_a_grid_that_cannot_serve_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        qgym.solve(FOUR, **options)

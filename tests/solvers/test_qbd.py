import numpy as np
import pytest
from scipy import linalg, optimize

from qgym.solvers import qbd
from qgym.solvers.qbd import solve_qbd


def mmc(servers, load, unit=1.0):
    return solve_qbd(lambda n: (min(n, servers) * unit, 0, load * servers * unit), servers)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.99, 1 - 1e-6])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_mm1_is_geometric_in_any_time_unit(load, unit):
    solution = mmc(1, load, unit)
    assert solution.mean_level == pytest.approx(load / (1 - load), rel=1e-8)
    assert solution.level(7)[0] == pytest.approx((1 - load) * load**7, rel=1e-8)


@pytest.mark.parametrize("servers", [2, 10, 1500])
def test_mmc_matches_erlangs_formula(servers):
    load, blocked = 0.9, 1.0
    for n in range(1, servers + 1):
        blocked = load * servers * blocked / (n + load * servers * blocked)
    waiting = blocked / (1 - load * (1 - blocked)) * load / (1 - load)
    solution = mmc(servers, load)
    assert solution.mean(lambda n: max(n - servers, 0)) == pytest.approx(waiting, rel=1e-9)


@pytest.mark.parametrize("load", [0.3, 0.9999])
def test_phase_type_service_matches_pollaczek_and_khinchine(load):
    start, inside = np.array([[0.7, 0.3]]), np.array([[-50.0, 10.0], [0.1, -0.3]])
    finish = -inside.sum(axis=1, keepdims=True)
    mean, square = (k * (start @ np.linalg.matrix_power(-inside, -k)).sum() for k in (1, 2))
    rate = load / mean

    def blocks(n):
        if n == 0:
            return None, 0, rate * start
        return finish if n == 1 else finish @ start, inside, rate * np.eye(2)

    expected = load + rate**2 * square / (2 * (1 - load))
    assert solve_qbd(blocks, 2).mean_level == pytest.approx(expected, rel=1e-9)


def test_erlang_arrivals_match_the_gm1_root():
    stages, load = 6, 0.8
    rate = stages * load
    blocks = np.eye(stages), rate * np.eye(stages, k=1), rate * np.eye(stages, k=1 - stages)
    root = optimize.brentq(lambda z: (rate / (rate + 1 - z)) ** stages - z, 0, 0.99, xtol=1e-15)
    assert solve_qbd(lambda n: blocks, 1).mean_level == pytest.approx(load / (1 - root))


def test_slots_take_probabilities_as_rates():
    arrive, serve = 0.3, 0.5
    solution = solve_qbd(lambda n: (serve * (1 - arrive), 0.5, arrive * (1 - serve * (n > 0))), 1)
    assert solution.mean_level == pytest.approx(arrive * (1 - arrive) / (serve - arrive))


def test_the_n_policy_has_phases_that_are_never_entered():
    threshold, load = 5, 0.6

    def blocks(n):
        # Phase 0 is asleep and phase 1 serves.
        up = [[1, 0], [0, 1]] if n + 1 < threshold else [[0, 1], [0, 1]]
        return [[0, 0], [n == 1, n > 1]], np.zeros((2, 2)), load * np.array(up)

    solution = solve_qbd(blocks, threshold)
    assert solution.mean_level == pytest.approx(load / (1 - load) + (threshold - 1) / 2)
    assert solution.mean(lambda n: [0, 1]) == pytest.approx(load)


def test_uneven_levels_match_a_dense_solve():
    sizes, rng = [1, 4, 2] + [3] * 80, np.random.default_rng(0)
    drawn = [
        [rng.random((sizes[n], sizes[n + step])) * (2 - step) for step in (-1, 0, 1)]
        for n in range(5)
    ]
    edges = np.cumsum([0, *sizes])
    spans = [slice(a, a + size) for a, size in zip(edges, sizes, strict=False)]
    generator = np.zeros((edges[-1], edges[-1]))
    for n in range(len(sizes)):
        for step in (-1, 0, 1):
            if 0 <= n + step < len(sizes):
                generator[spans[n], spans[n + step]] = drawn[min(n, 4)][step + 1]
    dense = linalg.null_space((generator - np.diag(generator.sum(axis=1))).T)[:, 0]
    solution = solve_qbd(lambda n: drawn[min(n, 4)], 4)
    for n in range(10):
        np.testing.assert_allclose(solution.level(n), dense[spans[n]] / dense.sum(), rtol=1e-7)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (lambda n: (1, 0, 1), "stability needs"),
        (lambda n: (1, 0, 1.5), "1.5 is not below 1"),
        (lambda n: (n, 0, 0.5), "do not repeat from level 1"),
        (lambda n: (1, 0, -0.5), "negative or not finite"),
        (lambda n: (np.nan, 0, 0.5), "negative or not finite"),
        (lambda n: ([1, 1], 0, 0.5), "do not fit"),
        (lambda n: (1, [0, 0], 0.5), "a row for each phase"),
        (lambda n: (np.eye(2), np.eye(2), np.eye(2) / 2), "more than one closed class"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(ValueError, match=message):
        solve_qbd(blocks, 1)


def test_a_mean_that_the_tail_cannot_give_is_refused():
    with pytest.raises(ValueError, match="linear in the level"):
        mmc(1, 0.5).mean(lambda n: n**2)


def test_a_wrong_reduction_is_caught_by_the_residual(monkeypatch):
    monkeypatch.setattr(qbd, "_first_passage", lambda *blocks: np.full((2, 2), 0.5))
    with pytest.raises(ArithmeticError, match="misses its equations"):
        solve_qbd(lambda n: (np.diag([1, 3]), np.ones((2, 2)), np.eye(2)), 1)

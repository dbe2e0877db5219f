import mpmath
import numpy as np
import pytest
from scipy.optimize import minimize
from support import assert_covers

from qgym.engine.statistics import estimate
from qgym.theory import md1


def erlang_sum(load, time):
    """P(W <= time) / (1 - load) by the paper's (2), for a service time of 1."""
    load, time = mpmath.mpf(load), mpmath.mpf(time)
    means = [load * (i - time) for i in range(int(mpmath.floor(time)) + 1)]
    return mpmath.fsum(z**i * mpmath.exp(-z) / mpmath.factorial(i) for i, z in enumerate(means))


def theorem_2(load, deadline, backlog):
    """v(backlog) - v(deadline) by the paper's (16)."""
    load, short = mpmath.mpf(load), mpmath.mpf(deadline) - mpmath.mpf(backlog)
    total = -load * erlang_sum(load, deadline) * short
    for i in range(int(mpmath.ceil(short))):
        z = load * (i - short)
        term = partial = mpmath.mpf(1)
        for j in range(1, i + 1):
            term *= z / j
            partial += term
        total += mpmath.exp(-z) * partial - 1
    return total


def test_the_papers_example():
    assert md1.wait_tail(2.5, 0.6, 1) == pytest.approx(0.0684840, abs=5e-8)
    costs = md1.admission_cost([0, 1, 2, 3], 0.6, 1, 2.5)
    assert [float(f"{cost:.6g}") for cost in costs] == [0.0684840, 0.342628, 1.04742, 2.39727]


@pytest.mark.parametrize("load", [0.05, 0.6, 0.99])
@pytest.mark.parametrize("deadline", [0.5, 12.25, 200])
def test_values_match_the_papers_sums_in_600_digits(load, deadline):
    if (load, deadline) == (0.05, 200):
        deadline = 140  # the probability at 200 is below the smallest float
    close = {"rel": 1e-10, "abs": 0}
    with mpmath.workdps(600):
        late = 1 - (1 - mpmath.mpf(load)) * erlang_sum(load, deadline)
        assert md1.wait_tail(deadline, load, 1) == pytest.approx(float(late), **close)
        empty = theorem_2(load, deadline, 0)
        for backlog in [0.25, deadline - 0.25, 1000]:
            value = theorem_2(load, deadline, backlog) - empty
            cost = theorem_2(load, deadline, backlog + 1) - empty - value + (backlog > deadline)
            queue = backlog, load, 1, deadline
            assert md1.value(*queue) == pytest.approx(float(value), **close)
            assert md1.admission_cost(*queue) == pytest.approx(float(cost), **close)


def test_values_match_coupled_simulation_with_two_classes():
    """Two queues meet the same jobs until the longer one empties."""
    rng, runs = np.random.default_rng(0), 200_000
    deadlines, own = np.array([1.0, 3.0, 7.0]), np.array([[10, 0, 0], [0, 1, 2]])
    queue = {"deadlines": deadlines, "costs": [0.3, 0.7] @ own, "waiting_cost": 0.1}

    def extra_cost(longer, shorter):
        backlogs, extra = np.tile([[longer], [shorter]], runs), np.zeros(runs)
        live = np.arange(runs)
        while len(live):
            backlogs = np.maximum(backlogs - rng.exponential(1 / 0.35, len(live)), 0)
            costs = own[(rng.random(len(live)) < 0.7).astype(int)]
            paid = ((backlogs[..., None] > deadlines) * costs).sum(axis=2) + 0.1 * backlogs
            extra[live] += paid[0] - paid[1]
            live, backlogs = live[backlogs[0] > 0], backlogs[:, backlogs[0] > 0] + 2
        return estimate(extra)

    assert_covers(*extra_cost(5.0, 0.0), md1.value(5, 0.35, 2, **queue))
    cost = md1.admission_cost(2.5, 0.35, 2, **queue, own_costs=own[0])
    assert_covers(*extra_cost(4.5, 2.5), cost - 10 - 0.25)


def test_a_ladder_of_deadlines_tends_to_the_waiting_cost():
    ladder = md1.value(3, 0.5, 1, np.arange(0.005, 30, 0.01), 0.01)
    assert ladder == pytest.approx(0.5 * 3**2 / (2 * 0.5), rel=1e-4)
    assert md1.value(3, 0.5, 1, 0, costs=0, waiting_cost=1) == pytest.approx(4.5)


def test_the_optimal_splits_of_the_slow_server_example():
    for terms, share, cost in [((0, 0, 1), 0.831067, 2.74829), ((4, 1, 0), 0.814049, 0.230668)]:
        shares = md1.optimal_split(1, [1, 4], *terms)
        mean = sum(p * md1.mean_cost(p, d, *terms) for p, d in zip(shares, [1, 4], strict=True))
        assert [float(f"{x:.6g}") for x in (shares[0], mean)] == [share, cost]


@pytest.mark.parametrize("on_sojourn", [False, True])
def test_the_optimal_split_agrees_with_a_general_optimiser(on_sojourn):
    services = np.array([1, 1.5, 1.5, 6])

    def cost(shares):
        return sum(
            p * md1.mean_cost(1.5 * p, d, np.array([2, 5]) - d * on_sojourn, [1, 3])
            for p, d in zip(shares, services, strict=True)
        )

    found = minimize(
        cost,
        0.4 / services,
        bounds=[(0, 0.66 / d) for d in services],
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-13,
    )
    shares = md1.optimal_split(1.5, services, [2, 5], [1, 3], on_sojourn=on_sojourn)
    np.testing.assert_allclose(shares, found.x, atol=1e-5)


def test_the_optimal_split_survives_tiny_and_flat_costs():
    # At 1e-40 the two servers' tails must decay at nearly one rate.
    shares = md1.optimal_split(1, [1, 4], 200)
    tails = [md1.wait_tail(200, p, d) for p, d in zip(shares, [1, 4], strict=True)]
    assert 0.1 < tails[0] / tails[1] < 10 and tails[0] < 1e-20
    np.testing.assert_allclose(md1.optimal_split(1, [1, 4], costs=0), [0.8, 0.2])
    np.testing.assert_allclose(md1.optimal_split(1, [1, 1, 1], 4), 1 / 3)
    assert md1.optimal_split(1.2, [1, 4], 4)[1] * 1.2 * 4 == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1, 1, 2), "stability needs"),
        ((-1, 0.5, 1, 2), "backlog must be"),
        ((np.nan, 0.5, 1, 2), "backlog must be"),
        ((1, 0.5, 0, 2), "service_time must be positive"),
        ((1, 0.5, 1, [1, 2], [1, 2, 3]), "costs needs 1 or 2"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        md1.value(*arguments)

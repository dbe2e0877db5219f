"""The Erlang formulas, against birth and death chains and published figures."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from qgym.theory.erlang import erlang_a, erlang_b, erlang_c, setup_queue, staffing


@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (10, 8), (10_000, 9900), (5, 3000)])
def test_erlang_b_follows_its_recursion(servers, load):
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    assert erlang_b(servers, load) == pytest.approx(blocked, rel=1e-9)


def test_erlang_c_gives_the_figures_in_the_manual_of_pyworkforce():
    assert staffing(10.0, 0.8, 20 / 180, max_occupancy=0.85) == 14
    assert erlang_c(14, 10.0) == pytest.approx(0.17413, abs=5e-6)
    assert erlang_a(14, 10.0, math.inf, 20 / 180)["service_level"] == pytest.approx(0.88835, 1e-5)


@pytest.mark.parametrize(
    ("servers", "load", "patience"),
    [(10, 8, 2), (3, 9, 0.5), (40, 2, 30), (2, 1.9, 40), (4, 3, 0.01)],
)
def test_erlang_a_matches_its_chain(servers, load, patience):
    jobs = np.arange(servers + 300)
    waiting = np.maximum(jobs - servers, 0)
    leaving = np.minimum(jobs, servers) + waiting / patience
    shares = np.append(1, np.cumprod(load / leaving[1:]))
    shares /= shares.sum()
    # A customer moves up the queue to service, which is state 0, unless it gives up.
    up = leaving[servers:]
    moves = np.diag(np.append(0, -up - 1 / patience)) + np.diag(up, -1)
    in_time = shares[:servers].sum() + shares[servers:] @ expm(0.3 * moves)[1:, 0]
    expected = {
        "waiting_fraction": shares[servers:].sum(),
        "abandoned_fraction": shares @ waiting / patience / load,
        "mean_wait": shares @ waiting / load,
        "service_level": in_time,
    }
    assert erlang_a(servers, load, patience, 0.3) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("patience", [0, 0.5, math.inf])
def test_staffing_is_the_fewest_servers_that_suffice(patience):
    loads = np.array([0.01, 3.3, 100, 9000])
    servers = staffing(loads, 0.9, 0.05, patience)
    assert (erlang_a(servers, loads, patience, 0.05)["service_level"] >= 0.9).all()
    assert (erlang_a(servers[1:] - 1, loads[1:], patience, 0.05)["service_level"] < 0.9).all()
    assert servers[0] == 1
    assert staffing(0, 0.9, 0.05, patience) == 0


def test_set_up_times_have_their_two_known_limits():
    # One server adds the set-up time to the wait of M/M/1 (Welch).
    assert setup_queue(1, 0.7, 3.0)["mean_wait"] == pytest.approx(0.7 / 0.3 + 3)
    assert setup_queue(5, 4.0, 1e-6)["mean_wait"] == pytest.approx(erlang_c(5, 4.0), rel=1e-4)


@pytest.mark.parametrize(("servers", "load"), [(0, 1), (1.5, 1), (2, -1), (2, math.nan)])
def test_arguments_out_of_range_are_refused(servers, load):
    with pytest.raises(ValueError, match="must be"):
        erlang_b(servers, load)

"""Many servers and Poisson arrivals: Erlang B, C and A, staffing, and set-up times.

Times are in mean service times, and `load` is the arrival rate times the mean service time. The
Erlang functions take arrays of servers and loads too.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.settings import Count, Need, NonNegative, Positive, checked, require_stable

__all__ = ["erlang_a", "erlang_b", "erlang_c", "setup_queue", "staffing"]

MOST = 1e11
# Beyond this many mean gaps, patience moves no digit that the formulas could hold.
_LONGEST_PATIENCE = 1e11
_Level = Annotated[float, Need("above 0 and below 1", lambda x: 0 < x < 1)]
_Share = Annotated[float, Need("above 0 and at most 1", lambda x: 0 < x <= 1)]


def _read(servers: ArrayLike, load: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    count, offered = np.broadcast_arrays(np.asarray(servers, float), np.asarray(load, float))
    if not ((count >= 1) & (count <= 10 * MOST) & (count == np.floor(count))).all():
        raise ValueError(f"servers must be whole numbers from 1 to {MOST:g}")
    if not ((offered > 0) & (offered <= MOST)).all():
        raise ValueError(f"load must be positive and at most {MOST:g}")
    return count, offered


def erlang_b(servers: ArrayLike, load: ArrayLike) -> np.ndarray:
    """The share of arrivals that find every server busy, and are lost, in M/G/c/c.

    Args:
        servers: The number of servers.
        load: The arrival rate times the mean service time.

    Returns:
        The blocking probability.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> from qgym.theory.erlang import erlang_b
        >>> round(float(erlang_b(2, 1.0)), 6)
        0.2
    """
    from scipy.special import gammaincc, gammaln

    count, offered = _read(servers, load)
    below = gammaincc(count + 1, offered)
    deep = below < 1e-100
    # Far in overload the Poisson probabilities underflow, and the series for 1 / B is short.
    inverse, term, left = np.ones(count.shape), deep * 1.0, count
    while term.max(initial=0) > 1e-17:
        term, left = term * np.maximum(left, 0) / offered, left - 1
        inverse = inverse + term
    chance = np.exp(count * np.log(offered) - offered - gammaln(count + 1))
    return np.where(deep, 1 / inverse, np.minimum(chance / np.maximum(below, 1e-100), 1.0))[()]


def erlang_c(servers: ArrayLike, load: ArrayLike) -> np.ndarray:
    """The share of arrivals that must wait in M/M/c. It is 1 if the load is too high.

    Args:
        servers: The number of servers.
        load: The arrival rate times the mean service time.

    Returns:
        The waiting probability.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> from qgym.theory.erlang import erlang_c
        >>> round(float(erlang_c(14, 10.0)), 5)
        0.17413
    """
    count, offered = _read(servers, load)
    blocked, busy = erlang_b(count, offered), np.minimum(offered / count, 1.0)
    return blocked / (1 - busy + busy * blocked)


def get_sojourn_quantile(servers: int, load: float, share: float) -> float:
    """The sojourn time that this share of the jobs stay within, in a stable first-come M/M/c."""
    from scipy.optimize import brentq
    from scipy.special import exprel

    waiting, drain = float(erlang_c(servers, load)), servers - load
    slower = min(drain, 1.0)

    def get_excess_tail(time: float) -> float:
        # A job that waits does so for an exponential time of rate `drain`.
        delayed = time * math.exp(-slower * time) * exprel(-abs(drain - 1) * time)
        return math.exp(-time) + waiting * delayed - (1 - share)

    return float(brentq(get_excess_tail, 0.0, 100 / slower, rtol=1e-14))


def _log_series(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The logarithm of the sum over j of y^j / ((x + 1) ... (x + j))."""
    from scipy.special import gammainc, gammaln

    x, y = np.broadcast_arrays(x, y)
    share, total = gammainc(x, y), np.ones(x.shape)
    # Where the incomplete gamma function is small or inexact, the series itself is short.
    direct = (share < 1e-100) | (y < 0.9 * x)
    term, taken = direct * 1.0, 0
    while term.max(initial=0) > 1e-17:
        taken += 1
        term = term * y / (x + taken)
        total = total + term
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(direct, np.log(total), gammaln(x + 1) + y - x * np.log(y) + np.log(share))


def erlang_a(
    servers: ArrayLike, load: ArrayLike, patience: float, answer_time: float = 0.0
) -> dict[str, np.ndarray]:
    """M/M/c in which each customer waits for at most an exponential time.

    Args:
        servers: The number of servers.
        load: The arrival rate times the mean service time.
        patience: The mean patience. 0 gives Erlang B, and infinity Erlang C.
        answer_time: The longest wait that counts towards the service level.

    Returns:
        `waiting_fraction`, `abandoned_fraction`, `mean_wait` and `service_level`, each over all
        arrivals. The service level is the share whose service begins within `answer_time`.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> from qgym.theory.erlang import erlang_a
        >>> round(float(erlang_a(1, 1.0, patience=1.0)["abandoned_fraction"]), 4)
        0.3679
    """
    count, offered = _read(servers, load)
    limit = checked(answer_time, NonNegative, "answer_time")
    patience = patience if patience == math.inf else checked(patience, NonNegative, "patience")
    if patience * float(offered.max(initial=0)) > _LONGEST_PATIENCE or patience == math.inf:
        waiting, spare = erlang_c(count, offered), np.maximum(count - offered, 0.0)
        lost, late = 1 - np.minimum(count, offered) / offered, waiting * np.exp(-spare * limit)
        with np.errstate(divide="ignore", invalid="ignore"):
            wait = np.where(spare > 0, waiting / spare, lost * patience)
        if patience == math.inf:
            lost, wait = 0 * lost, np.where(spare > 0, wait, np.inf)
    elif patience < 1e-100:
        waiting = lost = late = erlang_b(count, offered)
        wait = 0 * lost
    else:
        x, y, blocked = count * patience, offered * patience, erlang_b(count, offered)
        series = _log_series(x, y)
        waiting = blocked / (blocked + (1 - blocked) * np.exp(-series))

        def served_after(time: float) -> Any:
            """Of those who wait, the share whose service begins later than this."""
            gone = time / patience
            log = _log_series(x + 1, y * math.exp(-gone)) - y * math.expm1(-gone) - (x + 1) * gone
            return x / (x + 1) * np.exp(np.minimum(log - series, np.log1p(1 / x)))

        lost = waiting * np.maximum(1 - served_after(0.0), 0.0)
        late, wait = lost + waiting * served_after(limit), lost * patience
    return {
        "waiting_fraction": waiting,
        "abandoned_fraction": lost,
        "mean_wait": wait,
        "service_level": 1 - late,
    }


def staffing(
    load: ArrayLike,
    service_level: float,
    answer_time: float,
    patience: float = math.inf,
    max_occupancy: float = 1.0,
) -> np.ndarray:
    """The fewest servers that meet a service level, by Erlang C, or by Erlang A with `patience`.

    Args:
        load: The arrival rate times the mean service time. A load of zero needs no server.
        service_level: The share of arrivals whose service must begin within `answer_time`.
        answer_time: That time.
        patience: The mean patience.
        max_occupancy: The most that the servers may be busy, as a share of their time.

    Returns:
        The number of servers for each load.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        100 calls in 30 minutes that take 3 minutes each, with 80% answered in 20 seconds:

        >>> from qgym.theory.erlang import staffing
        >>> int(staffing(10.0, 0.8, 20 / 180, max_occupancy=0.85))
        14
    """
    level = checked(service_level, _Level, "service_level")
    occupancy, loads = checked(max_occupancy, _Share, "max_occupancy"), np.asarray(load, float)
    distinct, places = np.unique(loads, return_inverse=True)
    offered = _read(1, np.where(distinct == 0, 1.0, distinct))[1]

    def suffice(servers: np.ndarray) -> np.ndarray:
        found = erlang_a(servers, offered, patience, answer_time)
        carried = offered * (1 - found["abandoned_fraction"])
        return (found["service_level"] >= level) & (carried <= occupancy * servers * (1 + 1e-12))

    low, high = np.zeros(len(offered)), np.ceil(offered / occupancy + 10 * np.sqrt(offered) + 20)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        enough = suffice(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return (high * (distinct > 0)).astype(np.int64)[places].reshape(loads.shape)[()]


def setup_queue(servers: int, load: float, setup: float) -> dict[str, float]:
    """M/M/c whose servers stop when idle, and take an exponential time to start again.

    Each waiting job has a server starting for it, if one is left. A start that is no longer needed
    is cancelled. This is the ON/OFF policy of Gandhi, Harchol-Balter and Adan.

    Args:
        servers: The most servers.
        load: The arrival rate times the mean service time.
        setup: The mean set-up time.

    Returns:
        `mean_wait`, and `mean_replicas`: the mean number of servers that are busy or starting.

    Raises:
        ValueError: If an argument is out of range, or the load is not below `servers`.

    Example:
        >>> from qgym.theory.erlang import setup_queue
        >>> round(setup_queue(1, 0.5, setup=2.0)["mean_wait"], 6)
        3.0
    """
    from qgym.solvers.qbd import solve_qbd

    count = checked(servers, Annotated[Count, Need("at most 200", lambda n: n <= 200)], "servers")
    load, setup = checked(load, Positive, "load"), checked(setup, Positive, "setup")
    require_stable("load < servers", load, count)

    def blocks(jobs: int) -> tuple[Any, Any, Any]:
        # The phase is the number of busy servers.
        below, here, above = (min(jobs + change, count) + 1 for change in (-1, 0, 1))
        busy = np.arange(here)
        down = np.zeros((here, max(below, 1)))
        down[busy, np.minimum(busy, max(jobs - 1, 0))] = busy
        local = (here - 1 - busy)[:, None] / setup * np.eye(here, k=1)
        return down, local, load * np.eye(here, above)

    found = solve_qbd(blocks, count + 1)
    replicas = found.mean(lambda jobs: min(jobs, count))
    return {"mean_wait": found.mean_level / load - 1, "mean_replicas": replicas}

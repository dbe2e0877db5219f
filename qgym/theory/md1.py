"""The M/D/1 queue with deadlines on the waiting time.

Hyytiä, Righter, Bilenne and Wu, "Dispatching fixed-sized jobs with multiple deadlines to parallel
heterogeneous servers". With G(t) = P(W > t), which is 1 below zero, and one deadline T:

    v'(u) = arrival_rate (G(T - u) - G(T)) / (1 - load)
    a(u) = (G(T - u) - load G(T)) / (1 - load)

The paper's sum for G alternates and cancels. Here G is a Poisson mixture of the tail of the queue
length, which obeys a renewal equation, so every term is positive.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.compiler import compiled
from qgym.base.settings import NonNegative, Positive, checked, per_item, require_stable

__all__ = ["admission_cost", "mean_cost", "optimal_split", "value", "wait_tail"]

# Past this length the queue's tail is geometric to the last digit, or has underflowed.
_LEVELS = 128
# The rows of a table: P(queue > m), the sum of that over the levels above m, and three numbers.
_TAIL, _SUMS, _NUMBERS = range(3)
_LOAD, _SERVICE, _RATIO = range(3)
# A load this close to 1 counts as saturated.
SATURATED = 1 - 1e-9


def tabulate(load: float, service_time: float) -> np.ndarray:
    """What the compiled functions below need to know of one queue."""
    from scipy.special import pdtrc

    table = np.zeros((3, _LEVELS))
    table[_NUMBERS, _LOAD], table[_NUMBERS, _SERVICE] = load, service_time
    _fill(table, pdtrc(np.arange(2 * _LEVELS), load), np.zeros(2 * _LEVELS))
    return table


@compiled
def _fill(table: np.ndarray, heights: np.ndarray, higher: np.ndarray) -> None:
    """The queue is the maximum of a walk whose ladder heights are j with P(arrivals > j)."""
    for j in range(len(heights) - 2, -1, -1):
        higher[j] = higher[j + 1] + heights[j + 1]
    for m in range(_LEVELS):
        total = higher[m]
        for j in range(1, m + 1):
            total += heights[j] * table[_TAIL, m - j]
        table[_TAIL, m] = total / (1.0 - heights[0])
    last = table[_TAIL, _LEVELS - 1]
    ratio = last / table[_TAIL, _LEVELS - 2] if last > 1e-300 else 0.0
    table[_NUMBERS, _RATIO] = ratio
    table[_SUMS, _LEVELS - 1] = last * ratio / (1.0 - ratio)
    for m in range(_LEVELS - 2, -1, -1):
        table[_SUMS, m] = table[_SUMS, m + 1] + table[_TAIL, m + 1]


@compiled(inline=False)
def _mixture(table: np.ndarray, row: int, t: float) -> float:
    """The mean of a row at level floor(x) - A, where x = t / service_time >= 0 and A counts the
    arrivals while x rises to the next whole number."""
    x = min(t / table[_NUMBERS, _SERVICE], 1e15)
    level = int(x)
    mean = table[_NUMBERS, _LOAD] * (level + 1 - x)
    scale = math.exp(-mean)
    if level >= _LEVELS:
        scale *= table[_NUMBERS, _RATIO] ** float(level - _LEVELS + 1)
        level = _LEVELS - 1
    total, weight = 0.0, 1.0
    for j in range(2 * _LEVELS):
        m = level - j
        if m >= 0:
            term = weight * table[row, m]
        else:
            term = weight * (1.0 if row == _TAIL else table[_SUMS, 0] + table[_TAIL, 0] - m - 1)
        total += term
        weight *= mean * (1.0 / (j + 1))
        if term < 1e-17 * total or weight == 0.0:
            break
    return scale * total


@compiled
def tail(table: np.ndarray, t: float) -> float:
    """P(W > t)."""
    return 1.0 if t < 0.0 else _mixture(table, _TAIL, t)


@compiled
def _excess(table: np.ndarray, t: float) -> float:
    """arrival_rate E[max(W - t, 0)], which is the sum of P(W > t + j service_time) over j > 0."""
    if t >= 0.0:
        return _mixture(table, _SUMS, t)
    load = table[_NUMBERS, _LOAD]
    return load * (load / (2.0 * (1.0 - load)) - t / table[_NUMBERS, _SERVICE])


@compiled
def harm(
    table: np.ndarray, backlog: float, deadlines: np.ndarray, costs: np.ndarray, waiting_cost: float
) -> float:
    """What one more job costs later ones, plus load / (1 - load) times their mean violation cost.

    That constant is left for the caller to subtract once.
    """
    load, service = table[_NUMBERS, _LOAD], table[_NUMBERS, _SERVICE]
    total = waiting_cost * load * (backlog + service / 2)
    for k in range(len(deadlines)):
        if costs[k] > 0.0:
            late = backlog > deadlines[k]
            total += costs[k] * (load if late else tail(table, deadlines[k] - backlog))
    return total / (1.0 - load)


@compiled(inline=False)
def worth(
    table: np.ndarray, backlog: float, deadlines: np.ndarray, costs: np.ndarray, waiting_cost: float
) -> float:
    """The value function, plus a term linear in the backlog that the caller subtracts."""
    load = table[_NUMBERS, _LOAD]
    total = waiting_cost * load / table[_NUMBERS, _SERVICE] * backlog * backlog / 2
    for k in range(len(deadlines)):
        if costs[k] > 0.0:
            total += costs[k] * _excess(table, deadlines[k] - backlog)
    return total / (1.0 - load)


def violation_cost(table: np.ndarray, deadlines: np.ndarray, costs: np.ndarray) -> float:
    """The mean cost of a job's missed deadlines."""
    return sum(cost * tail(table, t) for t, cost in zip(deadlines, costs, strict=True))


def mean_wait(load: Any, service_time: Any) -> Any:
    return load * service_time / (2 * (1 - load))


def _schedule(deadlines: ArrayLike, costs: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    times = checked(deadlines, tuple[float, ...], "deadlines")
    prices = per_item("costs", checked(costs, tuple[NonNegative, ...], "costs"), len(times))
    return np.array(times), np.array(prices)


def _queue(arrival_rate: float, service_time: float) -> tuple[np.ndarray, float]:
    service_time = checked(service_time, Positive, "service_time")
    load = checked(arrival_rate, NonNegative, "arrival_rate") * service_time
    require_stable("arrival_rate * service_time < 1", load)
    return tabulate(load, service_time), load


def _each(function: Callable[[float], float], given: ArrayLike, name: str, least: float) -> Any:
    points = np.asarray(given)
    if points.dtype.kind not in "iuf" or not (np.isfinite(points) & (points >= least)).all():
        raise ValueError(f"{name} must be finite numbers{', zero or more' if least == 0 else ''}")
    return np.reshape([function(float(x)) for x in points.flat], points.shape)[()]


def wait_tail(time: ArrayLike, arrival_rate: float, service_time: float) -> np.float64 | np.ndarray:
    """The chance that a job waits longer than `time`.

    Args:
        time: A number or an array.
        arrival_rate: The rate of the Poisson arrivals.
        service_time: The time that every job needs.

    Returns:
        P(W > time), in the shape of `time`.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import md1
        >>> md1.wait_tail([0, 1], arrival_rate=0.5, service_time=1).round(4).tolist()
        [0.5, 0.1756]
    """
    table, _ = _queue(arrival_rate, service_time)
    return _each(lambda t: tail(table, t), time, "time", -math.inf)


def mean_cost(
    arrival_rate: float,
    service_time: float,
    deadlines: ArrayLike,
    costs: ArrayLike = 1.0,
    waiting_cost: float = 0.0,
) -> float:
    """The mean cost per job.

    A job pays `costs[k]` if it waits longer than `deadlines[k]`, and `waiting_cost` for each unit
    of its wait. With several classes, list all their deadlines, and let each cost be the class's
    share of the arrivals times its mean violation cost.

    Args:
        arrival_rate: The rate of the Poisson arrivals.
        service_time: The time that every job needs.
        deadlines: One limit on the waiting time, or several.
        costs: What a job pays for missing each deadline.
        waiting_cost: What a job pays for each unit of time that it waits.

    Returns:
        The long-run mean of what a job pays.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import md1
        >>> round(md1.mean_cost(0.5, 1, deadlines=1, costs=10), 3)
        1.756
    """
    table, load = _queue(arrival_rate, service_time)
    wait = mean_wait(load, table[_NUMBERS, _SERVICE])
    waiting = checked(waiting_cost, NonNegative, "waiting_cost") * wait
    return float(violation_cost(table, *_schedule(deadlines, costs)) + waiting)


def value(
    backlog: ArrayLike,
    arrival_rate: float,
    service_time: float,
    deadlines: ArrayLike,
    costs: ArrayLike = 1.0,
    waiting_cost: float = 0.0,
) -> np.float64 | np.ndarray:
    """v(backlog) - v(0): how much more future jobs pay than if the queue were empty.

    Args:
        backlog: The work in the queue: a number or an array.
        arrival_rate: The rate of the Poisson arrivals.
        service_time: The time that every job needs.
        deadlines: One limit on the waiting time, or several.
        costs: What a job pays for missing each deadline.
        waiting_cost: What a job pays for each unit of time that it waits.

    Returns:
        The extra cost, in the shape of `backlog`.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import md1
        >>> round(float(md1.value(2, 0.5, 1, deadlines=0)), 6)
        1.0
    """
    table, load = _queue(arrival_rate, service_time)
    times, prices = _schedule(deadlines, costs)
    terms = times, prices, checked(waiting_cost, NonNegative, "waiting_cost")
    empty = worth(table, 0.0, *terms)
    slope = load / table[_NUMBERS, _SERVICE] * violation_cost(table, times, prices) / (1 - load)
    return _each(lambda u: worth(table, u, *terms) - empty - slope * u, backlog, "backlog", 0)


def admission_cost(
    backlog: ArrayLike,
    arrival_rate: float,
    service_time: float,
    deadlines: ArrayLike,
    costs: ArrayLike = 1.0,
    waiting_cost: float = 0.0,
    own_costs: ArrayLike | None = None,
) -> np.float64 | np.ndarray:
    """What a job that joins `backlog` pays, plus what it makes later jobs pay.

    Args:
        backlog: The work in the queue: a number or an array.
        arrival_rate: The rate of the Poisson arrivals.
        service_time: The time that every job needs.
        deadlines: One limit on the waiting time, or several.
        costs: What a job pays for missing each deadline.
        waiting_cost: What a job pays for each unit of time that it waits.
        own_costs: This job's costs at each of the deadlines, if they differ from `costs`.

    Returns:
        The total cost, in the shape of `backlog`.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import md1
        >>> md1.admission_cost([0, 2], 0.5, 1, deadlines=0).round(6).tolist()
        [0.5, 1.5]
    """
    table, load = _queue(arrival_rate, service_time)
    times, prices = _schedule(deadlines, costs)
    own = prices if own_costs is None else _schedule(deadlines, own_costs)[1]
    rate = checked(waiting_cost, NonNegative, "waiting_cost")
    offset = load * violation_cost(table, times, prices) / (1 - load)

    def cost(u: float) -> float:
        return own @ (u > times) + rate * u + harm(table, u, times, prices, rate) - offset

    return _each(cost, backlog, "backlog", 0)


def optimal_split(
    arrival_rate: float,
    service_times: ArrayLike,
    deadlines: ArrayLike = 0.0,
    costs: ArrayLike = 1.0,
    waiting_cost: float = 0.0,
    on_sojourn: bool = False,
) -> np.ndarray:
    """The shares of the random split with the least mean cost per job.

    `costs=0, waiting_cost=1` gives the least mean wait. Violation costs are bounded, so with them
    alone the answer may load a server to 1.

    Args:
        arrival_rate: The rate of the Poisson arrivals to all servers.
        service_times: The time that a job needs at each server.
        deadlines: One limit on the waiting time, or several.
        costs: What a job pays for missing each deadline.
        waiting_cost: What a job pays for each unit of time that it waits.
        on_sojourn: Put the deadlines on the sojourn time, in place of the wait.

    Returns:
        Each server's share of the jobs.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import md1
        >>> md1.optimal_split(1.0, [1, 1], deadlines=2).round(6).tolist()
        [0.5, 0.5]
    """
    from scipy.optimize import brentq

    services = np.array(checked(service_times, tuple[Positive, ...], "service_times"))
    balanced = checked(arrival_rate, Positive, "arrival_rate") / (1 / services).sum()
    require_stable("arrival_rate / sum(1 / service_times) < 1", balanced)
    times, prices = _schedule(deadlines, costs)
    rate = checked(waiting_cost, NonNegative, "waiting_cost")
    kinds, kind_of = np.unique(services, return_inverse=True)
    lead = checked(on_sojourn, bool, "on_sojourn") * kinds

    def log_marginal(load: float, i: int, less: float = 0.0) -> float:
        """The cost of a little more traffic, which rises with the load. It may be 1e-200."""
        low, high = load * (1 - 1e-6), min(load * (1 + 1e-6) + 1e-12, 1 - 1e-12)
        rise = np.diff(
            [
                x * violation_cost(tabulate(x, kinds[i]), times - lead[i], prices)
                for x in (low, high)
            ]
        )
        waiting = rate * kinds[i] * ((1 - load) ** -2 - 1) / 2
        return math.log(max(rise[0] / (high - low) + waiting, 1e-300)) - less

    def load_at(price: float, i: int, low: float, high: float) -> float:
        if log_marginal(high, i) <= price:
            return high
        if log_marginal(low, i) >= price:
            return low
        return brentq(log_marginal, low, high, (i, price), xtol=1e-11)

    def carried(loads: np.ndarray) -> float:
        return (loads[kind_of] / services).sum() / (1 / services).sum()

    # At the optimum the servers in use share one marginal cost: bisect on it.
    marginals = [log_marginal(balanced, i) for i in range(len(kinds))]
    cheap, dear = min(marginals), max(marginals)
    under, over = np.zeros(len(kinds)), np.full(len(kinds), max(1 - 1e-10, balanced))
    while dear - cheap > 1e-9:
        price = (cheap + dear) / 2
        loads = np.array([load_at(price, i, under[i], over[i]) for i in range(len(kinds))])
        if carried(loads) < balanced:
            cheap, under = price, loads
        else:
            dear, over = price, loads
    # A price at the end of its range leaves one side of the bracket unvisited.
    for price in (cheap - 1e-8, dear + 1e-8):
        loads = np.array([load_at(price, i, under[i], over[i]) for i in range(len(kinds))])
        under, over = (loads, over) if carried(loads) < balanced else (under, loads)
    mix = (balanced - carried(under)) / (carried(over) - carried(under))
    rates = (under + mix * (over - under))[kind_of] / services
    return rates / rates.sum()

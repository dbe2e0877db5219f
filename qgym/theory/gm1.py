"""The G/M/1 queue, where a job that finds n others pays c(n). D/M/1 is the main case.

Hyytiä, Magnússon and Righter, "Controlling Queues with Constant Interarrival Times".

`interarrival` is a constant or a distribution. `cost` is "waiting" or "sojourn": the mean of that
time or, with a `deadline`, the chance that it is longer. It may also be any function c of an array
of queue lengths that grows no faster than a polynomial.

The paper's forward recursion amplifies rounding errors exponentially. The steps d(n) = v(n + 1) -
v(n) solve a Wiener-Hopf equation instead, whose two factors are recursions with positive weights.
With D the services that fit between two arrivals:

    y(n) = c(n + 1) - c(n) + root y(n + 1)
    d(n) = y(n) + sum over j <= n of l(j) d(n - j),  where l(j) = P(D = j + 1) + root l(j + 1)
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.compiler import compiled
from qgym.base.settings import Natural, NonNegative, Positive, checked, require_stable
from qgym.workload import Deterministic, Distribution, Empirical
from qgym.workload.distributions import DistributionLike

__all__ = ["admission_cost", "mean_cost", "root", "value"]

Delay = Literal["waiting", "sojourn"]
Cost = Delay | Callable[[np.ndarray], ArrayLike]
_MOST_LEVELS = 5_000_000


def _queue(service_rate: float, interarrival: Any) -> tuple[float, Distribution]:
    rate = checked(service_rate, Positive, "service_rate")
    if isinstance(interarrival, Distribution | Mapping | str):
        gaps = Distribution.parse(interarrival, "interarrival")
    else:
        gaps = Deterministic(mean=checked(interarrival, Positive, "interarrival"))
    require_stable("1 / (service_rate * mean interarrival) < 1", 1 / (rate * gaps.moment(1)))
    return rate, gaps


def root_of(complement: Callable[[float], float]) -> float:
    """1 - root, from the function y -> 1 - E[exp(-y service_rate interarrival)]."""
    from scipy.optimize import brentq

    low = 0.5
    while complement(low) <= low:
        low /= 2
        if low < 1e-14:
            raise ValueError("the load is too close to 1 to find the root")
    return brentq(lambda y: complement(y) / y - 1, low, 1.0, xtol=1e-300, rtol=1e-15)


def root(service_rate: float, interarrival: float | DistributionLike) -> float:
    """The x in (0, 1) for which an arrival finds n jobs with probability (1 - x) x^n.

    Args:
        service_rate: The rate of the exponential service.
        interarrival: The time between arrivals: a constant, or a distribution.

    Returns:
        x, which is also the chance that an arrival must wait.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import gm1
        >>> round(gm1.root(service_rate=2, interarrival=1), 4)
        0.2032
    """
    rate, gaps = _queue(service_rate, interarrival)
    if isinstance(gaps, Deterministic):
        return gaps.transform(rate * root_of(lambda y: -math.expm1(-y * rate * gaps.mean)))
    return gaps.transform(rate * root_of(lambda y: 1 - gaps.transform(rate * y)))


def own_cost(n: np.ndarray, rate: float, cost: Cost, deadline: float | None) -> np.ndarray:
    """c(n)."""
    from scipy.special import pdtr

    if callable(cost):
        if deadline is not None:
            raise ValueError("a deadline goes with the cost 'waiting' or 'sojourn'")
        costs = np.asarray(cost(n), float)
        if costs.shape != n.shape or not np.isfinite(costs).all():
            raise ValueError("cost must return a finite number for each queue length in an array")
        return costs
    services = n + (checked(cost, Delay, "cost") == "sojourn")
    if deadline is None:
        return services / rate
    done = rate * checked(deadline, NonNegative, "deadline")
    return np.where(services > 0, pdtr(np.maximum(services - 1, 0), done), 0.0)


def mean_at_root(x: float, rate: float, cost: Delay, deadline: float | None) -> float:
    """The mean of a named cost. The sojourn time is exponential, as is a wait that is not zero."""
    share = x if cost == "waiting" else 1.0
    if deadline is None:
        return share / (rate * (1 - x))
    return share * math.exp(-rate * (1 - x) * deadline)


def _horizon(x: float, most: int, rate: float, deadline: float | None) -> int:
    """How many levels matter to the first `most`."""
    reach = 0.0 if deadline is None else rate * checked(deadline, NonNegative, "deadline")
    levels = most + int(reach + 10 * math.sqrt(reach) + 60 / (1 - x)) + 2
    if levels > _MOST_LEVELS:
        raise ValueError(
            f"the queue lengths, load and deadline call for more than {_MOST_LEVELS:,} levels"
        )
    return levels


def mean_cost(
    service_rate: float,
    interarrival: float | DistributionLike,
    cost: Cost = "waiting",
    deadline: float | None = None,
) -> float:
    """The mean cost per job.

    Args:
        service_rate: The rate of the exponential service.
        interarrival: The time between arrivals: a constant, or a distribution.
        cost: "waiting" or "sojourn" for that time, or a function that maps an array of queue
            lengths to what a job pays that finds each.
        deadline: With this, a named cost is the chance that the time is longer.

    Returns:
        The long-run mean of what a job pays.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import gm1
        >>> round(gm1.mean_cost(service_rate=2, interarrival=1), 4)
        0.1275
    """
    rate, gaps = _queue(service_rate, interarrival)
    x = root(rate, gaps)
    if callable(cost):
        n = np.arange(_horizon(x, 1000, rate, None))
        return float((1 - x) * x**n @ own_cost(n, rate, cost, deadline))
    limit = checked(deadline, NonNegative | None, "deadline")
    return mean_at_root(x, rate, checked(cost, Delay, "cost"), limit)


def poisson(n: np.ndarray, mean: float) -> np.ndarray:
    from scipy.special import gammaln, xlogy

    return np.exp(xlogy(n, mean) - mean - gammaln(n + 1))


def _more_services(rate: float, gaps: Distribution, count: int) -> np.ndarray:
    """P(D > j) for j below `count`."""
    from scipy.integrate import quad_vec
    from scipy.special import pdtrc

    j = np.arange(count)
    if isinstance(gaps, Deterministic | Empirical):
        atoms = np.asarray(gaps.samples if isinstance(gaps, Empirical) else [gaps.moment(1)])
        times, repeats = np.unique(atoms, return_counts=True)
        return sum(k * pdtrc(j, rate * t) for t, k in zip(times, repeats, strict=True)) / len(atoms)
    # In s = sqrt(rate * time) all the Poisson peaks have the same width.
    end = math.sqrt(count) + 8
    bends = np.sqrt(rate * gaps.quantile([1e-15, 0.01, 0.5, 0.99, 1 - 1e-15]))
    points = [*np.arange(2, end, 2), *bends[(bends > 1e-9) & (bends < end)]]

    def density(s: float) -> np.ndarray:
        return 2 * s * (1 - gaps.cdf(s * s / rate)) * poisson(j, s * s)

    return quad_vec(density, 0, end, epsabs=1e-13, epsrel=1e-12, norm="max", points=points)[0]


@compiled
def _factor(steps: np.ndarray, ladder: np.ndarray, x: float, leaving: float, count: int) -> None:
    for n in range(len(steps) - 2, -1, -1):
        steps[n] += x * steps[n + 1]
        ladder[n] += x * ladder[n + 1]
    width = len(ladder) - 1
    while width > 0 and ladder[width] == 0.0:
        width -= 1
    for n in range(count):
        total = steps[n]
        for j in range(1, min(n, width) + 1):
            total += ladder[j] * steps[n - j]
        steps[n] = total / leaving


def _steps(
    rate: float, gaps: Distribution, cost: Cost, deadline: float | None, count: int
) -> np.ndarray:
    """v(n + 1) - v(n) for n below `count`."""
    x = root(rate, gaps)
    levels = _horizon(x, count + 1000 * callable(cost), rate, deadline)
    more = _more_services(rate, gaps, levels + 1)
    steps = np.diff(own_cost(np.arange(levels + 1), rate, cost, deadline))
    # This is 1 - l(0), without the subtraction.
    leaving = float(x ** np.arange(levels) @ more[1:])
    _factor(steps, -np.diff(more), x, leaving, count)
    return steps[:count]


def _lengths(given: ArrayLike) -> np.ndarray:
    n = np.asarray(given)
    if n.dtype.kind not in "iuf" or not ((n >= 0) & (n <= _MOST_LEVELS) & (n == np.floor(n))).all():
        raise ValueError(f"jobs must be whole numbers from 0 to {_MOST_LEVELS:,}")
    return n.astype(np.int64)


def drained(values: np.ndarray, services: float) -> np.ndarray:
    """E values[max(n - D, 0)] for each n, where D is Poisson and values[0] is zero."""
    chances = poisson(np.arange(len(values)), services)
    kept = 1 + np.flatnonzero(chances).max(initial=0)
    return np.convolve(values, chances[:kept])[: len(values)]


def value(
    jobs: ArrayLike,
    service_rate: float,
    interarrival: float | DistributionLike,
    cost: Cost = "waiting",
    deadline: float | None = None,
    ahead: float = 0.0,
) -> np.float64 | np.ndarray:
    """How much more future jobs pay than if the queue were empty and a job were arriving.

    Args:
        jobs: The number in the system: a number or an array.
        service_rate: The rate of the exponential service.
        interarrival: The time between arrivals: a constant, or a distribution.
        cost: "waiting" or "sojourn" for that time, or a function that maps an array of queue
            lengths to what a job pays that finds each.
        deadline: With this, a named cost is the chance that the time is longer.
        ahead: The time until the next arrival.

    Returns:
        The extra cost, in the shape of `jobs`.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import gm1
        >>> gm1.value([0, 1], service_rate=2, interarrival=1).round(3).tolist()
        [0.0, 0.942]
    """
    rate, gaps = _queue(service_rate, interarrival)
    n, ahead = _lengths(jobs), checked(ahead, NonNegative, "ahead")
    values = np.append(0.0, np.cumsum(_steps(rate, gaps, cost, deadline, int(n.max(initial=0)))))
    if ahead:
        spared = mean_cost(rate, gaps, cost, deadline) * ahead / gaps.moment(1)
        values = drained(values, rate * ahead) - spared
    return values[n]


def admission_cost(
    jobs: ArrayLike,
    service_rate: float,
    interarrival: float | DistributionLike,
    cost: Cost = "waiting",
    deadline: float | None = None,
    added: int = 1,
) -> np.float64 | np.ndarray:
    """What `added` jobs pay that join `jobs` others, plus what they make later jobs pay.

    They join at an arrival instant, in place of the job that is due; the alternative is that
    nobody joins.

    Args:
        jobs: The number in the system: a number or an array.
        service_rate: The rate of the exponential service.
        interarrival: The time between arrivals: a constant, or a distribution.
        cost: "waiting" or "sojourn" for that time, or a function that maps an array of queue
            lengths to what a job pays that finds each.
        deadline: With this, a named cost is the chance that the time is longer.
        added: How many jobs join.

    Returns:
        The total cost, in the shape of `jobs`.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import gm1
        >>> round(float(gm1.admission_cost(1, service_rate=2, interarrival=1)), 3)
        0.942
    """
    rate, gaps = _queue(service_rate, interarrival)
    n, added = _lengths(jobs), checked(added, Natural, "added")
    count = int(n.max(initial=0)) + added
    later = _steps(rate, gaps, cost, deadline, count)
    later += own_cost(np.arange(count), rate, cost, deadline)
    single = np.append(mean_cost(rate, gaps, cost, deadline), later)
    return sum((single[n + i] for i in range(added)), np.zeros(n.shape))[()]

"""The size-aware M/G/1 queue: values of states, admission costs and mean sojourn times.

Hyytiä, Penttinen and Aalto, "Size- and State-Aware Dispatching Problem with Queue-Specific Job
Sizes". A value is the sojourn time that a state adds, over all the future, to that of an empty
queue. Sizes are service times.

The paper's six value functions share one form. With a_j the work that is served before job j,

    v - v_0 = sum over j of (own_j + a_j * weight_j).

With rho(x) the load of the jobs shorter than x, the size-based disciplines need

    R(x) = 1 / (1 - rho(x)),    F(x) = integral of dR(y) / y over y >= x,
                                G(x) = integral of y dR(y) over y < x.

Written so, they also hold for sizes with atoms, if equal jobs are served in order of arrival.
"""

import math
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.settings import NonNegative, checked, require_stable
from qgym.workload import Distribution
from qgym.workload.distributions import DistributionLike

__all__ = ["admission_cost", "mean_sojourn", "priority_value", "value"]

Discipline = Literal["fifo", "lifo", "lifo_preemptive", "spt", "spt_preemptive", "srpt", "ps"]
SIZE_BASED = ("spt", "spt_preemptive", "srpt")
NON_PREEMPTIVE = ("fifo", "lifo", "spt")
# The error allowed in one cell of the integrals. Their relative error is then about 1e-8.
_TOLERANCE = 1e-11


def _moments_below(sizes: Distribution, x: np.ndarray) -> np.ndarray:
    """Rows of E[X^k; X < x] for k = 0, 1, 2."""
    just_below = np.nextafter(x, 0.0)
    return np.array([sizes.partial_moment(k, just_below) * (x > 0) for k in range(3)], float)


class _Integrals:
    """R, F and G, summed over cells that are split until each is smooth or holds one atom."""

    def __init__(self, rate: float, sizes: Distribution, tolerance: float) -> None:
        self.rate, self.sizes, mean = rate, sizes, sizes.moment(1)
        nodes = np.append(0.0, mean * 2.0 ** np.arange(-50, 100, 0.5))
        moments = _moments_below(sizes, nodes)
        while True:
            stretch = 1 / (1 - rate * moments[1])
            jobs, work = np.diff(moments[:2])
            width, rise = 1 - nodes[:-1] / nodes[1:], np.diff(np.log(stretch))
            rough = (jobs + work / mean + rise) * width * (width + rise) > tolerance
            cells = np.flatnonzero(rough & (width > 1e-9))
            cells = cells[cells > 0]
            if not len(cells):
                break
            middles = np.sqrt(nodes[cells]) * np.sqrt(nodes[cells + 1])
            nodes = np.insert(nodes, cells + 1, middles)
            moments = np.insert(moments, cells + 1, _moments_below(sizes, middles), axis=1)
        self.nodes, self.moments, self._stretch = nodes, moments, stretch
        steps = rate * np.diff(moments) * stretch[:-1] * stretch[1:]
        self._f = np.append(np.cumsum(steps[0, ::-1])[::-1], 0.0)
        self._g = np.append(0.0, np.cumsum(steps[2]))

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cell = np.searchsorted(self.nodes, x, side="right") - 1
        moments = _moments_below(self.sizes, x)
        stretch = 1 / (1 - self.rate * moments[1])
        part = self.rate * (moments - self.moments[:, cell]) * self._stretch[cell] * stretch
        return stretch, np.maximum(self._f[cell] - part[0], 0.0), self._g[cell] + part[2]


_integrals = lru_cache(maxsize=16)(_Integrals)


def coefficients(
    rate: float, sizes: Distribution, discipline: str, x: np.ndarray, tolerance: float = _TOLERANCE
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Four numbers for each job whose priority is the size x, if it has d left to do:

    own = a * d + b * d^2 and weight = c + e * d.
    """
    one, zero, busy_period = np.ones_like(x), np.zeros_like(x), 1 / (1 - rate * sizes.moment(1))
    if discipline == "fifo":
        return one, one * rate * busy_period / 2, one, one * rate * busy_period
    if discipline == "lifo":
        return one, one * rate * busy_period / 2, one * busy_period, zero
    if discipline == "lifo_preemptive":
        return one * busy_period, zero, one * busy_period, zero
    if discipline == "ps":
        raise ValueError("processor sharing has no size-aware value function for general sizes")
    integrals = _integrals(rate, sizes, tolerance)
    stretch, f, g = integrals.at(x)
    if discipline == "spt":
        return one, one * integrals.at(np.zeros(1))[1] / 2, stretch, f
    if discipline == "spt_preemptive":
        return stretch, f / 2, stretch, f
    # The job's own time in service is x R - G, and it delays later arrivals by G / 2.
    return stretch - g / (2 * np.where(x > 0, x, 1.0)), f / 2, stretch, f


def _read_queue(arrival_rate: Any, sizes: Any, discipline: Any) -> tuple[float, Distribution, str]:
    rate = checked(arrival_rate, NonNegative, "arrival_rate")
    sizes = Distribution.parse(sizes, "sizes")
    require_stable("arrival_rate * mean size < 1", rate * sizes.moment(1))
    return rate, sizes, checked(discipline, Discipline, "discipline")


def _read_list(values: Any, name: str, length: int | None = None, kind: Any = NonNegative) -> Any:
    empty = hasattr(values, "__len__") and np.ndim(values) == 1 and not len(values)
    numbers = np.array(() if empty else checked(values, tuple[kind, ...], name), float)
    if length is not None and len(numbers) != length:
        raise ValueError(f"{name} needs {length} values, got {len(numbers)}")
    return numbers


def _read_jobs(remaining: Any, initial: Any, discipline: str) -> tuple[np.ndarray, np.ndarray]:
    """The jobs' remaining work and the sizes that rank them, in order of service."""
    left = _read_list(remaining, "remaining")[::-1]
    ranks = left if initial is None else _read_list(initial, "initial", len(left))[::-1]
    if (ranks < left).any():
        raise ValueError("no initial size may be below its job's remaining work")
    if discipline != "spt_preemptive":
        ranks = left
    order = np.arange(len(left))
    if discipline in SIZE_BASED:
        fixed = int(discipline == "spt")
        order[fixed:] = fixed + np.argsort(ranks[fixed:], kind="stable")
    return left[order], ranks[order]


def value(
    remaining: ArrayLike,
    arrival_rate: float,
    sizes: DistributionLike,
    discipline: Discipline = "fifo",
    *,
    initial: ArrayLike | None = None,
) -> float:
    """The sojourn time that a queue's present jobs add, over all the future: v - v_0.

    Size-based disciplines put the jobs in their own order.

    Args:
        remaining: Each job's remaining work, with the job in service last.
        arrival_rate: The rate of the Poisson arrivals.
        sizes: The distribution of service times: an object, a name or a mapping.
        discipline: The order of service: "fifo", "lifo", "lifo_preemptive", "spt" (shortest first),
            "spt_preemptive" or "srpt" (least remaining work first).
        initial: The jobs' original sizes, by which preemptive SPT ranks them. By default they are
            the remaining ones.

    Returns:
        The total over present and later jobs, less that of an empty queue.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import mg1
        >>> mg1.value([2.0], arrival_rate=0.5, sizes="exponential")  # its own 2, and 2 for others
        4.0
    """
    queue = _read_queue(arrival_rate, sizes, discipline)
    left, ranks = _read_jobs(remaining, initial, discipline)
    a, b, c, e = coefficients(*queue, ranks)
    ahead = np.append(0.0, np.cumsum(left))[:-1]
    return float(np.sum((a + b * left) * left + ahead * (c + e * left)))


def admission_cost(
    size: float,
    remaining: ArrayLike,
    arrival_rate: float,
    sizes: DistributionLike,
    discipline: Discipline = "fifo",
    *,
    initial: ArrayLike | None = None,
) -> float:
    """What a new job of this `size` adds to `value`: its own sojourn and all that it delays.

    Args:
        size: The new job's service time.
        remaining: Each job's remaining work, with the job in service last.
        arrival_rate: The rate of the Poisson arrivals.
        sizes: The distribution of service times: an object, a name or a mapping.
        discipline: The order of service: "fifo", "lifo", "lifo_preemptive", "spt" (shortest first),
            "spt_preemptive" or "srpt" (least remaining work first).
        initial: The jobs' original sizes, by which preemptive SPT ranks them. By default they are
            the remaining ones.

    Returns:
        The rise in `value`.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import mg1
        >>> mg1.admission_cost(1.0, [2.0], arrival_rate=0.5, sizes="exponential")
        5.5
    """
    queue = _read_queue(arrival_rate, sizes, discipline)
    size = checked(size, NonNegative, "size")
    left, ranks = _read_jobs(remaining, initial, discipline)
    first = ranks <= size if discipline in SIZE_BASED else np.full(len(left), discipline == "fifo")
    first[:1] |= discipline in NON_PREEMPTIVE
    a, b, c, e = coefficients(*queue, np.append(ranks, size))
    weights = c + e * np.append(left, size)
    own = (a[-1] + b[-1] * size) * size
    return float(own + left[first].sum() * weights[-1] + size * weights[:-1][~first].sum())


def priority_value(
    remaining: ArrayLike, classes: ArrayLike, arrival_rates: ArrayLike, mean_sizes: ArrayLike
) -> float:
    """`value` under fixed preemptive priorities, where class 0 is served first.

    A class is served in order of arrival. Many narrow classes give the paper's continuum of
    priorities.

    Args:
        remaining: Each job's remaining work. Within a class the oldest job is listed last.
        classes: Each job's class.
        arrival_rates: Each class's rate of Poisson arrivals.
        mean_sizes: Each class's mean service time.

    Returns:
        The sojourn time that these jobs add, over all the future.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import mg1
        >>> mg1.priority_value([2.0], [0], arrival_rates=[0.5], mean_sizes=[1.0])
        4.0
    """
    rates = _read_list(arrival_rates, "arrival_rates")
    loads = np.append(0.0, np.cumsum(rates * _read_list(mean_sizes, "mean_sizes", len(rates))))
    require_stable("the total load < 1", loads[-1])
    left = _read_list(remaining, "remaining")[::-1]
    ranks = _read_list(classes, "classes", len(left), int)[::-1].astype(int)
    if ((ranks < 0) | (ranks >= len(rates))).any():
        raise ValueError(f"classes must be whole numbers from 0 to {len(rates) - 1}")
    order, stretch = np.argsort(ranks, kind="stable"), 1 / (1 - loads)
    present = np.cumsum(left[order]) @ stretch[ranks[order]]
    work = np.cumsum(np.bincount(ranks, left, len(rates)))
    return float(present + (rates * stretch[:-1] * stretch[1:]) @ work**2 / 2)


def mean_sojourn(
    arrival_rate: float, sizes: DistributionLike, discipline: Discipline = "fifo"
) -> float:
    """The mean sojourn time. Without preemption it is infinite if the sizes' variance is.

    Args:
        arrival_rate: The rate of the Poisson arrivals.
        sizes: The distribution of service times: an object, a name or a mapping.
        discipline: One of those that `value` takes, or "ps" for processor sharing.

    Returns:
        The mean time from a job's arrival to its departure.

    Raises:
        ValueError: An argument is wrong, or the queue is unstable.

    Examples:
        >>> from qgym.theory import mg1
        >>> mg1.mean_sojourn(0.5, "deterministic")
        1.5
    """
    rate, sizes, _ = _read_queue(arrival_rate, sizes, discipline)
    mean, square = sizes.moment(1), sizes.moment(2)
    if rate == 0 or discipline in ("ps", "lifo_preemptive"):
        return mean / (1 - rate * mean)
    # By the Poisson equation at the empty state, it is the mean value of a lone new job.
    if discipline in NON_PREEMPTIVE:
        a, b, _, _ = coefficients(rate, sizes, discipline, np.zeros(1))
        return float(a[0] * mean + b[0] * square) if math.isfinite(square) else math.inf
    integrals = _integrals(rate, sizes, _TOLERANCE)
    jobs, work = np.diff(integrals.moments[:2])
    centres = work / np.maximum(jobs, 1e-300)
    # Staying just short of a cell's mean size keeps an atom from being ranked behind itself.
    centres = np.clip(centres, integrals.nodes[:-1], integrals.nodes[1:]) * (1 - 1e-9)
    a, b, _, _ = coefficients(rate, sizes, discipline, centres)
    return float(work @ (a + b * centres))

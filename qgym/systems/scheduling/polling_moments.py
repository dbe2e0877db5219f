"""Mean fluid levels under cyclic gated service, by the paper's (21) and (47).

Time is counted in mean cycles, and each station's fluid in what reaches it during one, so that all
moments are of order 1.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from qgym.workload import Distribution

_MOST_UNKNOWNS = 1400
_HIGHEST_ORDER = 24
_TOLERANCE = 1e-6


class Scaled(NamedTuple):
    """A polling system in those units. `shares` is the stationary distribution of the phases."""

    generator: np.ndarray
    shares: np.ndarray
    inflows: np.ndarray
    drains: np.ndarray
    switchovers: Sequence[Distribution]


def cyclic_levels(system: Scaled) -> np.ndarray | None:
    """Two rows: each station's mean level, and its mean square level when polled.

    The truncation's order rises until they settle. None if they do not: the series behind (21)
    converges slowly, or not at all, where phases change quickly or a visit can be very long.
    """
    stations, phases = system.inflows.shape
    last = np.full((2, stations), np.nan)
    for order in range(2, _HIGHEST_ORDER + 1, 2):
        too_large = math.comb(stations + order, order) * phases > _MOST_UNKNOWNS
        if too_large or any(math.isinf(s.moment(order)) for s in system.switchovers):
            break
        try:
            with np.errstate(all="ignore"):
                found = _truncated(system, order)
        except np.linalg.LinAlgError:
            break
        # With constant inflows the second moments need no higher ones.
        if phases == 1 or (np.abs(found - last) <= _TOLERANCE * found).all():
            return found
        last = found
    return None


def _truncated(system: Scaled, order: int) -> np.ndarray:
    """The unknowns are the Taylor coefficients of E[exp(v . levels); phase], up to `order`."""
    from scipy import sparse

    stations, phases = system.inflows.shape
    # A term is the sorted list of the stations whose v it multiplies.
    terms = [t for n in range(order + 1) for t in combinations_with_replacement(range(stations), n)]
    rows = {term: phases * n + np.arange(phases) for n, term in enumerate(terms)}
    size = phases * len(terms)
    # Multiplication by Q + sum of R_i v_i.
    dense = np.kron(np.eye(len(terms)), system.generator)
    for term in terms:
        for i in range(stations if len(term) < order else 0):
            dense[rows[term], rows[tuple(sorted((*term, i)))]] = system.inflows[i]
    flow = sparse.csr_array(dense)

    visits, switches = [], []
    for i, switchover in enumerate(system.switchovers):
        visit, switch, power = np.zeros((size, size)), np.zeros((size, size)), np.eye(size)
        for k in range(order + 1):
            switch += switchover.moment(k) / math.factorial(k) * power
            for term in terms:
                if term.count(i) == k:
                    others = tuple(j for j in term if j != i)
                    visit[rows[term]] = power[rows[others]] / system.drains[i] ** k
            power = power @ flow
        visits.append(visit)
        switches.append(switch)
    cycle = np.linalg.multi_dot([m for pair in zip(visits, switches, strict=True) for m in pair])
    # The equations are homogeneous, so one gives way to the total probability.
    balance = cycle - np.eye(size)
    balance[:, 0] = np.arange(size) < phases
    polled = np.linalg.solve(balance.T, np.eye(size)[0])
    found = np.zeros((2, stations))
    for i in range(stations):
        left = polled @ visits[i]
        drops = [math.factorial(k) * (polled - left)[rows[(i,) * k]] for k in range(3)]
        found[:, i] = _mean_level(system, i, drops), 2 * polled[rows[i, i]].sum()
        polled = left @ switches[i]
    return found


def _mean_level(system: Scaled, station: int, drops: list[np.ndarray]) -> float:
    """(47), summed over the phases. `drops` are f - m for the moments 0, 1 and 2."""
    drain, one = system.drains[station], np.eye(len(system.shares))
    inflow, limit = np.diag(system.inflows[station]), np.tile(system.shares, (len(one), 1))
    net, slack = inflow - drain * one, 1 - drain
    inverse = np.linalg.inv(system.generator + limit)
    first, second, third = (-(k + 1) * drain * drop for k, drop in enumerate(drops))
    spread, drift = inverse @ (inflow @ limit - one), inverse @ net @ limit
    level = third @ limit / (6 * slack)
    level -= second @ ((one - limit @ net / slack) @ drift + limit @ spread) / (2 * slack)
    level += first @ inverse @ (net @ limit / slack - one) @ (spread - net @ drift / slack)
    return float((level + system.shares @ inflow @ spread).sum())

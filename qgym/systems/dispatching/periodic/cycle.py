"""Round-robin over unequal servers, and the orders in which it can be resumed.

Server i is visited every `periods[i]` jobs. An *order* gives each server its lead: the number of
jobs that go elsewhere before its next one.
"""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

# Without an even cycle, orders are drawn from this many visits to the slowest server.
_VISITS = 2
# The longest cycle that is searched for.
_LONGEST = 1_000_000


class Cycle(NamedTuple):
    """Job after job goes to the server whose next visit, `starts + visits * periods`, is earliest.

    In an `even` cycle every server's visits are equally spaced.
    """

    periods: np.ndarray
    starts: np.ndarray
    even: bool


def balanced_cycle(rates: np.ndarray) -> Cycle:
    """The cycle that gives each server jobs in proportion to its rate; even if one is found."""
    periods = rates.sum() / rates
    whole = np.rint(periods)
    if np.allclose(periods, whole, rtol=1e-9, atol=0) and whole.max() <= _LONGEST:
        taken, starts, free = np.zeros(int(whole.max()), bool), np.zeros(len(rates)), 0
        for i in np.argsort(whole, kind="stable"):
            while free < len(taken) and taken[free]:
                free += 1
            visits = taken[free :: int(whole[i])]
            if len(visits) * whole[i] != len(taken) or visits.any():
                break
            visits[:], starts[i] = True, free
        else:
            return Cycle(whole, starts, True)
    # Servers of one rate are spread over their period.
    _, kinds, counts = np.unique(rates, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(kinds, kind="stable")) - (counts.cumsum() - counts)[kinds]
    return Cycle(periods, periods * (ranks + 0.5) / counts[kinds], False)


def count_rotations(cycle: Cycle, kinds: np.ndarray) -> int:
    """The starting points to try. Those that only rename identical servers are left out."""
    if cycle.even:
        length = int(cycle.periods.max())
        pattern = kinds[_sequence(cycle, length)]
        shifts = (n for n in range(1, length + 1) if length % n == 0)
        return next(n for n in shifts if (np.roll(pattern, n) == pattern).all())
    return int(_VISITS * (cycle.periods / np.bincount(kinds)[kinds]).max()) + len(set(kinds))


def _sequence(cycle: Cycle, length: int) -> np.ndarray:
    visits = np.ceil((length + 2 * len(cycle.periods)) / cycle.periods).astype(int) + 1
    servers = np.repeat(np.arange(len(visits)), visits)
    visit = np.arange(len(servers)) - np.repeat(visits.cumsum() - visits, visits)
    # Rounding settles ties the same way in every unit of time.
    due = np.round(cycle.starts[servers] + visit * cycle.periods[servers], 6)
    return servers[np.argsort(due, kind="stable")[:length]]


def rotations(cycle: Cycle, kinds: np.ndarray) -> np.ndarray:
    """A row of leads for each starting point. Columns go by kind, and within one by lead."""
    count = count_rotations(cycle, kinds)
    sequence = _sequence(cycle, count + int(cycle.periods.max()) + 2 * len(kinds))
    leads = np.array([np.unique(sequence[n:], return_index=True)[1] for n in range(count)])
    return np.unique([row[np.lexsort((row, kinds))] for row in leads], axis=0)


def all_orders(rows: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The rotations with identical servers in every order; a column for each server."""
    members = np.argsort(kinds, kind="stable")
    groups = np.split(np.arange(len(kinds)), np.bincount(kinds).cumsum()[:-1])
    shuffles = np.array([np.concatenate(row) for row in product(*map(permutations, groups))])
    return np.ascontiguousarray(rows[:, shuffles].reshape(-1, len(kinds))[:, np.argsort(members)])

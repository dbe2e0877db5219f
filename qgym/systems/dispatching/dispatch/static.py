"""Policies that ignore the state, and the M/G/1 queue that each makes of every server."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qgym.theory import mg1
from qgym.workload import Distribution


class Bands(NamedTuple):
    """Size intervals, as shares of the work.

    Band i ends at `cuts[i]`, and of the jobs of exactly that size the share `kept[i]` falls in it
    or before it. `moments[i]` is E[X^k] over the bands before i, for k = 0, 1, 2.
    """

    cuts: np.ndarray
    kept: np.ndarray
    moments: np.ndarray


class Feed(NamedTuple):
    """What one server is sent: its share of the jobs, and their service times if there are any."""

    share: float
    times: Distribution | None = None

    @property
    def work(self) -> float:
        """Service time per job that arrives at the dispatcher."""
        return 0.0 if self.times is None else self.share * self.times.moment(1)


def _moments(sizes: Distribution, x: np.ndarray) -> np.ndarray:
    return np.column_stack([sizes.partial_moment(k, x) for k in range(3)]).astype(float)


def cell_means(sizes: Distribution, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rule of quadrature: the chance and the mean size of each cell that these edges make."""
    jobs, work, _ = np.diff(bands_at(sizes, edges).moments, axis=0).T
    kept = jobs > 1e-14
    return jobs[kept] / jobs[kept].sum(), work[kept] / jobs[kept]


def _bands(sizes: Distribution, cuts: np.ndarray, kept: np.ndarray) -> Bands:
    below, through = _moments(sizes, np.nextafter(cuts, 0.0)), _moments(sizes, cuts)
    inner = below + kept[:, None] * (through - below)
    return Bands(cuts, kept, np.vstack([np.zeros(3), inner, [sizes.moment(k) for k in range(3)]]))


def bands_at(sizes: Distribution, cuts: ArrayLike) -> Bands:
    return _bands(sizes, np.array(cuts, float), np.ones(np.shape(cuts)))


def bands_of(sizes: Distribution, shares: np.ndarray, whole: bool = False) -> Bands:
    """Bands with these shares of the work. `whole` keeps equal jobs together, as near as it can."""
    ends = np.minimum(np.cumsum(shares)[:-1], 1.0)
    cuts = np.atleast_1d(sizes.quantile(ends, 1)).astype(float)
    below = sizes.partial_moment(1, np.nextafter(cuts, 0.0))
    atom = sizes.partial_moment(1, cuts) - below
    kept, heavy = np.ones(len(cuts)), atom > 1e-12 * sizes.moment(1)
    kept[heavy] = np.clip((ends * sizes.moment(1) - below)[heavy] / atom[heavy], 0.0, 1.0)
    return _bands(sizes, cuts, kept.round() if whole else kept)


class _Pieces(Distribution):
    """A mixture of scaled bands of one distribution.

    Each piece is a weight, a scale, and the moments at the two ends of its band.
    """

    sizes: Distribution
    pieces: tuple[tuple[Any, ...], ...]

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        total = 0.0
        for weight, scale, *ends in self.pieces:
            low, high = ends[order], ends[3 + order]
            # Rounding must not carry a point just below an atom onto it.
            with np.errstate(over="ignore"):
                size = np.asarray(x, float) / scale * (1 - 1e-15)
            inside = np.clip(self.sizes.partial_moment(order, size), low, high) - low
            total = total + weight * scale**order * inside
        return total

    def moment(self, order: int) -> float:
        return sum(w * s**order * (ends[3 + order] - ends[order]) for w, s, *ends in self.pieces)


def banded_feed(
    sizes: Distribution, bands: Bands, chances: np.ndarray, mix: np.ndarray, unit_times: np.ndarray
) -> Feed:
    """What a server is sent if it gets each band's jobs with these `chances`.

    `unit_times` is its service time per unit of size, for each type of job.
    """
    jobs = np.diff(bands.moments[:, 0])
    share = float(chances @ jobs * mix.sum())
    if not share > 0:
        return Feed(0.0)
    pieces = [
        (
            chances[band] * weight / share,
            unit_time,
            *bands.moments[band : band + 2].ravel().tolist(),
        )
        for band in np.flatnonzero(chances * jobs > 0)
        for weight, unit_time in zip(mix, unit_times, strict=True)
        if weight > 0
    ]
    return Feed(share, _Pieces(sizes=sizes, pieces=tuple(pieces)))


class _Table(Distribution):
    """Partial moments, a row for each order, at rising nodes."""

    nodes: Any
    moments: Any

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        return np.interp(np.asarray(x, float), self.nodes, self.moments[order], left=0.0)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)


class ServiceTimes:
    """The service times of jobs of several types at several servers.

    `unit_times[t, i]` is the time per unit of size for type t at server i. Sizes that are
    drawn afresh for each server are `independent`.
    """

    def __init__(
        self, sizes: Distribution, mix: np.ndarray, unit_times: np.ndarray, independent: bool
    ) -> None:
        self._sizes, self._mix, self._independent = sizes, mix, independent
        # Servers that are alike are treated as one group.
        self._unit_times, group, self._copies = np.unique(
            unit_times, axis=1, return_inverse=True, return_counts=True
        )
        self._group = group.ravel()

    @cached_property
    def _table(self) -> _Table:
        fine = np.arange(-12, 8, 1 / 256)
        octaves = np.concatenate([np.arange(-48, -12, 0.25), fine, np.arange(8, 60, 1 / 16)])
        nodes = self._sizes.moment(1) * 2.0**octaves
        return _Table(nodes=nodes, moments=_moments(self._sizes, nodes).T)

    def _winners(self, prices: np.ndarray, coarseness: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Who has the least price * time, if sizes are independent.

        Returns nodes of price * time, and for each group the moments of the service time over the
        jobs up to each node that one server of the group wins.
        """
        table, copies = self._table, self._copies[:, None]
        nodes = table.nodes[::coarseness] * (prices * self._unit_times).min()
        won = np.zeros((3, len(prices), len(nodes)))
        points, weights = np.polynomial.legendre.leggauss(4)
        for chance, unit_times in zip(self._mix, self._unit_times, strict=True):
            sizes = nodes / (prices * unit_times)[:, None]
            cells = np.diff([table.partial_moment(k, sizes) for k in range(3)], prepend=0.0)
            beyond = np.maximum(1 - np.cumsum(cells[0], axis=1), 0.0)
            # Within a cell the order is taken as random, which is exact for ties.
            unbeaten = np.zeros_like(beyond)
            for point, weight in zip((points + 1) / 2, weights / 2, strict=True):
                survival = np.log(np.maximum(beyond + point * cells[0], 1e-300))
                unbeaten += weight * np.exp((copies * survival).sum(axis=0) - survival)
            won += chance * cells * unbeaten * unit_times[:, None] ** np.arange(3)[:, None, None]
        return nodes, np.cumsum(won, axis=2) / (won[0] * copies).sum()

    def _priced_feeds(self, prices: np.ndarray) -> list[Feed]:
        nodes, won = self._winners(prices)
        feeds = [
            Feed(rows[0, -1], _Table(nodes=nodes / price, moments=rows / rows[0, -1]))
            if rows[0, -1] > 1e-100
            else Feed(0.0)
            for rows, price in zip(won.swapaxes(0, 1), prices, strict=True)
        ]
        return [feeds[group] for group in self._group]

    def _typed_feeds(self, shares: np.ndarray) -> list[Feed]:
        """Each server of group g gets `shares[t, g]` of all jobs from type t."""
        whole = bands_at(self._sizes, [])
        feeds = [
            banded_feed(self._sizes, whole, np.ones(1), mix, unit_times)
            for mix, unit_times in zip(shares.T, self._unit_times.T, strict=True)
        ]
        return [feeds[group] for group in self._group]

    @cached_property
    def least_effort_feeds(self) -> list[Feed]:
        """The feeds when each job goes where it needs the least time."""
        if self._independent:
            return self._priced_feeds(np.ones(len(self._copies)))
        best = self._unit_times <= self._unit_times.min(axis=1, keepdims=True) * (1 + 1e-12)
        return self._typed_feeds(best * (self._mix / (best @ self._copies))[:, None])

    @cached_property
    def balanced(self) -> tuple[float, list[Feed]]:
        """The highest arrival rate that any policy can carry, and static feeds that carry it."""
        from scipy.optimize import linprog, minimize
        from scipy.special import softmax

        types, groups = self._unit_times.shape
        if self._independent and groups == 1:
            return 1 / self.least_effort_feeds[0].work, self.least_effort_feeds
        if self._independent:
            # By duality, the least possible load is the most of E[min price * time] over prices.
            def minus_log_load(logs: np.ndarray, coarseness: int = 8) -> tuple[float, np.ndarray]:
                shares = softmax(logs)
                spent = shares * self._winners(shares / self._copies, coarseness)[1][1, :, -1]
                return -np.log(spent.sum()), shares - spent / spent.sum()

            start = np.log(self._copies / (self._mix @ self._unit_times))
            best = minimize(minus_log_load, start, jac=True, method="L-BFGS-B").x
            rate = float(np.exp(minus_log_load(best, 1)[0]))
            return rate, self._priced_feeds(softmax(best) / self._copies)
        # The unknowns are the rate of each type at each group, and the total rate.
        unit = self._unit_times.min()
        loads = np.hstack([*map(np.diag, self._unit_times / unit), np.zeros((groups, 1))])
        flows = np.hstack([np.kron(np.eye(types), np.ones(groups)), -self._mix[:, None]])
        aim = np.append(np.zeros(types * groups), -1.0)
        rates = linprog(aim, loads, self._copies, flows, np.zeros(types)).x
        if rates is None or not rates[-1] > 0:
            raise ValueError("skills and speeds are too far apart to find the servers' capacity")
        shares = np.maximum(rates[:-1], 0.0).reshape(types, groups) / (rates[-1] * self._copies)
        return float(rates[-1] / (unit * self._sizes.moment(1))), self._typed_feeds(shares)


def mean_sojourn(feeds: list[Feed], rate: float, discipline: mg1.Discipline) -> float:
    means = {
        feed: feed.share * mg1.mean_sojourn(rate * feed.share, feed.times, discipline)
        for feed in set(feeds)
        if feed.times is not None
    }
    return sum(means.get(feed, 0.0) for feed in feeds)


_CANDIDATES = np.linspace(-1, 1, 9)
_ROUNDS = 60


def best_shares(sizes: Distribution, rates: np.ndarray, discipline: str) -> np.ndarray:
    """The shares of the work for which SITA has the least mean sojourn.

    `rates` holds the arrival rate over each server's speed. Starting from equal loads, dynamic
    programming picks the best of a few positions for every cut at once, in a window that narrows
    whenever the best lies inside it.
    """
    mean = sizes.moment(1)
    octaves = np.concatenate([np.arange(-30, 16, 1 / 64), np.arange(16, 80)])
    jobs, work, squares = _moments(sizes, mean * 2.0**octaves).T
    work = np.maximum.accumulate(work / mean)
    slices = np.linspace(0, 1, 65 if discipline in mg1.SIZE_BASED else 2)

    def mean_jobs(low: np.ndarray, high: np.ndarray, rate: float) -> np.ndarray:
        """For each pair of a low and a high end of the band."""
        width = high[None, :] - low[:, None]
        edges = low[:, None, None] + width[..., None] * slices
        loads = rate * mean * (edges - edges[..., :1])
        feasible = (width >= 0) & (loads[..., -1] < 1)
        loads[~feasible] = 0.0
        load, stretch = loads[..., -1], 1 / (1 - loads)
        if discipline in ("ps", "lifo_preemptive"):
            return np.where(feasible, load / (1 - load), np.inf)
        if discipline in mg1.NON_PREEMPTIVE:
            arrivals = np.diff(np.interp(edges, work, jobs) * (edges > 0))
            residual = rate**2 / 2 * np.diff(np.interp(edges[..., [0, -1]], work, squares))
            total = load + (residual * arrivals * stretch[..., 1:] * stretch[..., :-1]).sum(axis=-1)
        else:
            # Each slice is taken as one size. In the terms of `mg1`, a unit of its work then
            # costs R + F x / 2, less G / (2 x) under SRPT.
            x = 2.0 ** np.interp((edges[..., 1:] + edges[..., :-1]) / 2, work, octaves)
            rise = np.diff(stretch)
            costs = stretch[..., :-1] + np.cumsum((rise / x)[..., ::-1], axis=-1)[..., ::-1] * x / 2
            if discipline == "srpt":
                costs[..., 1:] -= np.cumsum(rise * x, axis=-1)[..., :-1] / (2 * x[..., 1:])
            total = load * costs.mean(axis=-1)
        return np.where(feasible, total, np.inf)

    ends = np.append(0.0, np.cumsum(1 / rates) / np.sum(1 / rates))
    window = 0.5 / len(rates)
    for _ in range(_ROUNDS):
        options = [ends[:1], *np.clip(ends[1:-1, None] + window * _CANDIDATES, 0, 1), np.ones(1)]
        least, back = np.zeros(1), []
        for low, high, rate in zip(options, options[1:], rates, strict=False):
            totals = least[:, None] + mean_jobs(low, high, rate)
            least = totals.min(axis=0)
            back.append(totals.argmin(axis=0))
        before, choice = ends.copy(), 0
        for cut in range(len(rates) - 1, 0, -1):
            choice = back[cut][choice]
            ends[cut] = options[cut][choice]
        if np.abs(ends - before).max() < 0.9 * window:
            window /= 3
        if window < 1e-7 / len(rates):
            break
    return np.maximum(np.diff(ends), 0.0)

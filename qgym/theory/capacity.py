"""The controllable capacity queue under its paper's randomised rule.

Saffer, Grill and Yue, "Controllable Capacity Queue with Synchronous Constant Service Time and
Loss".
"""

import math
from functools import cached_property
from typing import Annotated

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.base.settings import Need, Positive, Probability, Settings, checked, require_stable

__all__ = ["CapacityQueue"]

Alpha = Annotated[float, Need("above 0 and at most 1", lambda x: 0 < x <= 1)]
Delta = Annotated[float, Need("at least 0 and below 1", lambda x: 0 <= x < 1)]
# The logarithm of a probability that is too small to matter.
_NEGLIGIBLE = -45.0
_MOST_SERVERS = 2**21


class CapacityQueue(Settings):
    """A loss system whose number of servers changes at random after each period.

    Of m servers with k customers, one is dropped with probability (1 - delta^m) gamma^k.
    Otherwise one is added with probability alpha.

    Args:
        arrival_rate: The mean number of arrivals in a period.
        alpha: The chance of adding a server, if none is dropped.
        gamma: The factor by which each customer lowers the chance of dropping a server.
        delta: The lower it is, the more readily one of few servers is dropped.

    Examples:
        >>> from qgym.theory import capacity
        >>> queue = capacity.CapacityQueue(arrival_rate=2, alpha=0.2, gamma=0.6, delta=0.5)
        >>> round(queue.mean_servers, 3), round(queue.loss_fraction, 3)
        (1.466, 0.451)
    """

    arrival_rate: Positive
    alpha: Alpha
    gamma: Probability
    delta: Delta

    def check(self) -> None:
        growth = math.expm1(min(self.arrival_rate * (1 - self.gamma), 700))
        require_stable("alpha (exp(arrival_rate (1 - gamma)) - 1) < 1", self.alpha * growth)

    def _exceeding(self, most: int) -> np.ndarray:
        """P(more than m arrivals) for m = 0, ..., most - 1."""
        from scipy.special import pdtrc

        return pdtrc(np.arange(most), self.arrival_rate)

    def _admitted(self, z: float, most: int) -> np.ndarray:
        """a_m(z) = E[z^min(arrivals, m)] for m = 1, ..., most."""
        from scipy.special import pdtr

        below, rate = np.arange(most), self.arrival_rate
        fewer = math.exp(rate * (z - 1)) * pdtr(below, rate * z)
        return fewer + self._exceeding(most) * z ** (below + 1)

    def _dropping(self, most: int) -> np.ndarray:
        """The mean of (1 - delta^m) gamma^k for m = 1, ..., most."""
        return (1 - self.delta ** np.arange(1, most + 1)) * self._admitted(self.gamma, most)

    @cached_property
    def servers(self) -> np.ndarray:
        """P(m servers) for m = 1, 2, ... as far as it is not negligible, (27)."""
        most = 64
        while most <= _MOST_SERVERS:
            # By Theorem 1 the number of servers is a birth-death chain.
            down = self._dropping(most)
            with np.errstate(divide="ignore"):
                ratios = np.log(self.alpha * (1 - down[:-1]).clip(0) / down[1:])
            logs = np.concatenate([[0.0], np.cumsum(ratios)])
            logs -= logs.max()
            # Past the mean arrivals the ratios settle, so a negligible tail stays negligible.
            if logs[-1] < _NEGLIGIBLE and most > 2 * self.arrival_rate:
                return np.exp(logs) / np.exp(logs).sum()
            most *= 2
        raise TooLargeError("the rule is too close to instability: the servers spread too far")

    def pgf(self, u: float, z: float) -> float:
        """E[u^(servers - 1) z^customers] for u and z in [0, 1], (25).

        Args:
            u: The argument that counts servers.
            z: The argument that counts customers.
        """
        u, z, most = checked(u, Probability, "u"), checked(z, Probability, "z"), len(self.servers)
        return float(self.servers @ (u ** np.arange(most) * self._admitted(z, most)))

    @property
    def mean_servers(self) -> float:
        """One more than (29)."""
        return float(self.servers @ np.arange(1, len(self.servers) + 1))

    @property
    def mean_customers(self) -> float:
        """The customers served in a period, (30)."""
        return float(self.servers @ np.cumsum(self._exceeding(len(self.servers))))

    @property
    def overflow_chance(self) -> float:
        """P(a period loses anyone), (33)."""
        return float(self.servers @ self._exceeding(len(self.servers) + 1)[1:])

    @property
    def loss_fraction(self) -> float:
        """The share of customers who are lost."""
        return 1 - self.mean_customers / self.arrival_rate

    @property
    def setup_rate(self) -> float:
        """Servers added per period, which is also the number dropped."""
        return float(self.servers[1:] @ self._dropping(len(self.servers))[1:])

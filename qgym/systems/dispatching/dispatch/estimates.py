"""True sizes, sorted by their estimates: what a dispatcher can learn from the jobs it has seen.

Size intervals are cut on the estimates, but it is the true work in each that loads a server.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qgym.workload import Distribution

# The table for a stated error has cells of this width in the logarithm of the size.
_CELL = 1 / 256
_LOWEST, _HIGHEST = -30, 40
# Errors beyond this many standard deviations are left out of the table.
_REACH = 7


class ByEstimate(Distribution):
    """`partial_moment(k, x)` is E[X^k; estimate <= x], and a quantile is one of the estimates.

    `moments` has a row for each k, and a column for each of the rising `nodes`. It is interpolated,
    unless the nodes are `atoms`.
    """

    sizes: Distribution
    nodes: Any
    moments: Any
    atoms: bool

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        if not self.atoms:
            return np.interp(np.asarray(x, float), self.nodes, self.moments[order], left=0.0)
        passed = np.searchsorted(self.nodes, x, side="right")
        return self.moments[order][passed - 1] * (passed > 0)

    def moment(self, order: int) -> float:
        return self.sizes.moment(order)

    def quantile(self, share: ArrayLike, order: int = 0) -> Any:
        if not self.atoms:
            return super().quantile(share, order)
        sums = self.moments[order]
        return self.nodes[np.searchsorted(sums[:-1], np.asarray(share) * sums[-1])]

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)


def from_log(sizes: Distribution, true: np.ndarray, estimates: np.ndarray) -> ByEstimate:
    order = np.argsort(estimates)
    moments = np.cumsum(true[order] ** np.arange(3)[:, None], axis=1) / len(true)
    return ByEstimate(sizes=sizes, nodes=estimates[order], moments=moments, atoms=True)


def with_error(sizes: Distribution, error: float) -> ByEstimate:
    """On a logarithmic scale the error is normal, so the moments in each cell are convolved."""
    from scipy.special import ndtr

    logs = math.log(sizes.moment(1)) + np.arange(_LOWEST, _HIGHEST, _CELL)
    reach = math.ceil(_REACH * error / _CELL)
    shifts = np.diff(ndtr((np.arange(-reach, reach + 2) - 0.5) * _CELL / error))
    cells = [np.diff(sizes.partial_moment(k, np.exp(logs)), prepend=0.0) for k in range(3)]
    moments = np.cumsum([np.convolve(np.maximum(each, 0.0), shifts) for each in cells], axis=1)
    nodes = np.exp(logs[0] - error**2 / 2 + (np.arange(moments.shape[1]) - reach) * _CELL)
    return ByEstimate(sizes=sizes, nodes=nodes, moments=moments, atoms=False)

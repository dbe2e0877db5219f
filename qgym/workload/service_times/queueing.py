"""Whether a log's response times include queueing, judged without knowing the back ends."""

import math
from typing import Literal, NamedTuple, Self

import numpy as np

from qgym.workload.service_times.recovery import BackEndLog

# Queueing matters if it makes up this share of the mean response time.
MATERIAL_SHARE = 0.1
# The log is inconclusive if it cannot rule out this share.
_MAX_HIDDEN_SHARE = 0.5
_STANDARD_ERRORS = 4.0


class QueueingEstimate(NamedTuple):
    """The share of the mean response time that depends on concurrency, and its standard error."""

    share: float
    error: float

    @property
    def verdict(self) -> Literal["present", "absent", "inconclusive"]:
        if self.share > max(MATERIAL_SHARE, _STANDARD_ERRORS * self.error):
            return "present"
        return "absent" if self.share + 2 * self.error < _MAX_HIDDEN_SHARE else "inconclusive"

    def differs_from(self, other: Self) -> bool:
        """Whether one share is over twice the other, beyond their errors."""
        low, high = sorted((self.share, other.share))
        noise = _STANDARD_ERRORS * math.hypot(self.error, other.error)
        return high > 2 * low and high - low > max(MATERIAL_SHARE, noise)


def estimate_queueing(
    arrivals: np.ndarray, durations: np.ndarray, stamps: np.ndarray, resolution: float
) -> QueueingEstimate:
    """Regress each duration on the number of other requests in the system.

    Without queueing the two are independent. `stamps` are the times that the clock rounded.
    """
    if resolution > durations.mean():
        # By Little's law, the other requests of a clock step give its mean concurrency.
        steps = np.unique(np.rint((stamps - stamps[0]) / resolution), return_inverse=True)[1]
        others = (np.bincount(steps, durations)[steps] - durations) / resolution
        # Each pair of requests in a step enters the covariance twice.
        variance_factor = 2.0
    else:
        spread = arrivals + resolution * np.random.default_rng(0).random(len(arrivals))
        order = np.argsort(spread)
        durations, variance_factor = durations[order], 1.0
        others = BackEndLog(spread[order], spread[order] + durations).count_found().astype(float)
    capped = np.minimum(durations, np.quantile(durations, 0.99))
    x, y = others - others.mean(), capped - capped.mean()
    if not (x.any() and y.any()):
        return QueueingEstimate(0.0, 0.0)
    slope, scale = (x @ y) / (x @ x), others.mean() / capped.mean()
    # White's standard error, since durations vary more in a longer queue.
    error = math.sqrt(variance_factor * ((x * (y - slope * x)) ** 2).sum()) / (x @ x)
    return QueueingEstimate(float(slope * scale), float(error * scale))

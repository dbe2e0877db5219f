"""Aggregates of gaps over tasks and seeds, with intervals from a stratified bootstrap.

The methods are those of Agarwal and others, "Deep Reinforcement Learning at the Edge of the
Statistical Precipice". `gaps` has a row for each task and a column for each seed. A run without a
finite cost has an infinite gap, so it ranks last and ties with its like. Any axes before those two
hold resamples.
"""

from collections.abc import Iterator

import numpy as np

RESAMPLES = 10_000
_AT_ONCE = 250
# Gaps this close may be one policy's, solved to different tolerances.
TIE = 1e-4

Interval = tuple[float, float]


def interquartile_mean(gaps: np.ndarray) -> np.ndarray:
    """The mean of n runs without the lowest and the highest floor(n / 4)."""
    ordered = np.sort(gaps.reshape(*gaps.shape[:-2], -1))
    count = ordered.shape[-1]
    return ordered[..., count // 4 : count - count // 4].mean(axis=-1)


def profile(gaps: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The share of the runs whose gap is finite and at most each threshold."""
    flat = gaps.reshape(*gaps.shape[:-2], -1, 1)
    return ((flat <= thresholds) & np.isfinite(flat)).mean(axis=-2)


def probability_of_beating(gaps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """P(one run's gap < another's) on a random task, by Mann and Whitney's U. A tie counts half."""
    own, other = gaps[..., :, None], others[..., None, :]
    wins, losses = own + TIE < other, other + TIE < own
    return 0.5 + (wins.mean(axis=(-3, -2, -1)) - losses.mean(axis=(-3, -2, -1))) / 2


def _resampled(gaps: np.ndarray, stream: int = 0) -> Iterator[np.ndarray]:
    """Stacks of resamples, in each of which every task draws its own runs with replacement."""
    rng, (tasks, seeds) = np.random.default_rng(stream), gaps.shape
    for _ in range(RESAMPLES // _AT_ONCE):
        yield gaps[np.arange(tasks)[:, None], rng.integers(seeds, size=(_AT_ONCE, tasks, seeds))]


def _percentiles(stacks: list[np.ndarray]) -> np.ndarray:
    # Interpolating between a number and infinity would give NaN.
    return np.quantile(np.concatenate(stacks), [0.025, 0.975], axis=0, method="inverted_cdf")


def iqm_interval(gaps: np.ndarray) -> Interval | None:
    """The 95% percentile interval. One seed shows no spread, and has none."""
    if gaps.shape[1] < 2:
        return None
    low, high = _percentiles([interquartile_mean(stack) for stack in _resampled(gaps)])
    return float(low), float(high)


def profile_band(gaps: np.ndarray, thresholds: np.ndarray) -> np.ndarray | None:
    """The lower and the upper end of each threshold's own 95% interval."""
    if gaps.shape[1] < 2:
        return None
    return _percentiles([profile(stack, thresholds) for stack in _resampled(gaps)])


def beating_interval(gaps: np.ndarray, others: np.ndarray) -> Interval | None:
    """The two entries are resampled independently."""
    if min(gaps.shape[1], others.shape[1]) < 2:
        return None
    pairs = zip(_resampled(gaps), _resampled(others, 1), strict=True)
    low, high = _percentiles([probability_of_beating(*pair) for pair in pairs])
    return float(low), float(high)

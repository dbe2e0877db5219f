"""Output analysis: 95% intervals from independent replications, and checks on the run."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

_FALSE_ALARMS = 1e-4


class Estimate(NamedTuple):
    """A value and the half-width of its 95% interval."""

    value: float
    half_width: float


def half_width(samples: np.ndarray) -> float:
    """Student's 95% half-width for the mean of independent samples."""
    from scipy.special import stdtrit

    count = len(samples)
    if not np.isfinite(samples).all():
        return math.inf
    return float(stdtrit(count - 1, 0.975) * np.std(samples, ddof=1) / math.sqrt(count))


def skewed_half_width(samples: np.ndarray, min_skewness: float = 0.0) -> float:
    """The longer side of Student's interval with Johnson's (1978) correction for skewness.

    `min_skewness` is what is known of the mean's skewness without the samples.
    """
    from scipy.special import stdtrit

    width = half_width(samples)
    if not 0 < width < math.inf:
        return width
    quantile = float(stdtrit(len(samples) - 1, 0.975))
    skewness = max(abs(skewness_of_mean(samples)), min_skewness)
    return width * (1 + skewness * (2 * quantile**2 + 1) / (6 * quantile))


def estimate(samples: np.ndarray) -> Estimate:
    """The mean of independent samples."""
    return Estimate(float(np.mean(samples)), half_width(np.asarray(samples)))


def jackknife(
    totals: np.ndarray, statistics: Callable[[np.ndarray], Mapping[str, float]]
) -> tuple[dict[str, Estimate], dict[str, np.ndarray]]:
    """Intervals for functions of the totals summed over replications (the rows).

    Also returns each statistic's pseudo-values, one for each replication. Their differences
    between two policies on the same seed give a paired interval.
    """
    count, whole = len(totals), totals.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = statistics(whole)
        without = [statistics(whole - row) for row in totals]
        pseudo = {
            name: count * value - (count - 1) * np.array([w.get(name, np.nan) for w in without])
            for name, value in values.items()
        }
    return {
        name: Estimate(float(v), half_width(pseudo[name])) for name, v in values.items()
    }, pseudo


def _middle_and_end(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    quarter = levels.shape[1] // 4
    return levels[:, quarter : 2 * quarter].mean(axis=1), levels[:, -quarter:].mean(axis=1)


def significant_sign(samples: np.ndarray) -> int:
    """The sign of the mean of independent samples; 0 if it is within two half-widths of zero."""
    mean = float(np.mean(samples))
    return int(np.sign(mean)) if abs(mean) > 2 * half_width(samples) else 0


def trend(levels: np.ndarray) -> int:
    """1 if the levels rose significantly from mid-run to the end, -1 if they fell, and else 0.

    `levels` has a row of equally spaced readings for each replication.
    """
    middle, end = _middle_and_end(levels)
    return significant_sign(end - middle)


def growth(levels: np.ndarray) -> float:
    """By what factor the levels rose from mid-run to the end; 1 unless the rise is significant."""
    if trend(levels) <= 0:
        return 1.0
    middle, end = _middle_and_end(levels)
    return float(end.mean() / middle.mean()) if middle.mean() > 0 else math.inf


def in_phase(means: np.ndarray) -> bool:
    """Whether the replications' batch means rise and fall together, by an F test.

    `means` has a row for each replication. What the rows share, their spread cannot show.
    """
    from scipy.special import fdtri

    rows, columns = means.shape
    between, within = rows * means.mean(axis=0).var(ddof=1), means.var(axis=0, ddof=1).mean()
    critical = fdtri(columns - 1, columns * (rows - 1), 1 - _FALSE_ALARMS)
    return bool(between > critical * within + 1e-20 * means.mean() ** 2)


def skewness_of_mean(samples: np.ndarray) -> float:
    """Near 0 for a mean that is close to normal, and near 1 or -1 if one sample dominates it."""
    centred = samples - samples.mean()
    largest = np.abs(centred).max()
    if not largest > 0:
        return 0.0
    centred /= largest
    return float((centred**3).sum() / (centred**2).sum() ** 1.5)


def serial_correlation(means: np.ndarray) -> float:
    """The correlation between neighbouring batch means, with a row for each replication."""
    centred = means - means.mean()
    spread = float((centred**2).mean())
    if not spread > 1e-20 * means.mean() ** 2:
        return 0.0
    return float((centred[:, 1:] * centred[:, :-1]).mean() / spread)

"""From a run's totals to estimates with 95% intervals. docs/simulation.md has the methods."""

import math
import re
from functools import partial

import numpy as np

from qgym.api.results import Result
from qgym.engine.output import Output
from qgym.engine.policy import Policy
from qgym.engine.simulate import simulated_policy
from qgym.engine.statistics import jackknife, skewed_half_width
from qgym.engine.system import COST, SPAN, System

_FRACTION_WORDS = ("service_level", "fraction", "probability", "chance")
_PERCENTILE = re.compile(r"p(\d\d)_")
# A fraction is a rare event if fewer clusters than this make it up, unless its own relative
# half-width is below this, which shows that its clusters are smaller.
_RARE_CLUSTER_COUNT, _RARE_ERROR = 20, 0.2
# The measured design effect is noisy and comes from common events, so clusters get this margin.
_CLUSTER_MARGIN, _MIN_CLUSTER_JOBS = 2, 10
# Roughly the skewness of a queue's time average, over its relative standard error.
_SKEWNESS_PER_RELATIVE_ERROR = 5
# A percentile with fewer effective observations beyond it has no interval.
_MIN_TAIL_COUNT = 1


def compute_statistics(system: System, totals: np.ndarray) -> dict[str, float]:
    return {"cost": totals[COST] / totals[SPAN], **system.metrics(totals)}


def is_fraction(metric: str) -> bool:
    """Whether the metric's name says that it lies between 0 and 1."""
    return any(word in metric for word in _FRACTION_WORDS)


def summarise_output(policy: Policy, output: Output, figure: str = "cost") -> Result:
    """The cost and the metrics of a run, with their intervals, and the replicates of `figure`."""
    system = simulated_policy(policy).system
    statistics, totals = partial(compute_statistics, system), output.totals.sum(axis=1)
    if len(totals) == 1:
        values = {key: float(value) for key, value in statistics(totals[0]).items()}
        return Result(policy.name, values.pop("cost"), True, metrics=values)
    estimates, pseudo = jackknife(totals, statistics)
    values = {key: estimate.value for key, estimate in estimates.items()}
    widths: dict[str, float | None] = {key: x.half_width for key, x in estimates.items()}
    details = {}
    if output.schedule is not None:
        details["jobs"] = round(output.schedule.scored * len(totals))
        details |= {"cycles": output.cycles} if output.cycles else {}
        waits = pseudo.get("mean_wait", pseudo.get("mean_sojourn"))
        skewed = {k: skewed_half_width(x, _infer_skewness(x, waits)) for k, x in pseudo.items()}
        if output.is_in_phase:
            for key, swing in jackknife(output.totals.sum(axis=0), statistics)[0].items():
                skewed[key] = math.hypot(skewed[key], swing.half_width)
        errors = {key: _get_standard_error(samples) for key, samples in pseudo.items()}
        widths = {**skewed, **_widen_percentiles(values, errors, skewed)}
        # Replications that are all the same have no randomness, so what they missed cannot happen.
        if (totals != totals[0]).any():
            cluster_share = _estimate_cluster_share(values, errors, details["jobs"])
            for key, width in skewed.items():
                if is_fraction(key) and 0 <= values[key] <= 1:
                    rare = min(values[key], 1 - values[key])
                    widths[key] = _widen_fraction(rare, width, cluster_share)
                elif values[key] == width == 0:
                    amount = values.get("mean_sojourn", 1) if "wait" in key else system.job_rate
                    widths[key] = amount * _widen_fraction(0.0, 0.0, cluster_share)
    return Result(
        policy.name,
        values.pop("cost"),
        False,
        widths.pop("cost"),
        metrics=values,
        metric_half_widths=widths,
        details=details,
        replicates=pseudo[figure].tolist() if figure in pseudo else [],
    )


def _get_standard_error(samples: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.std(samples, ddof=1)) / math.sqrt(len(samples))


def _infer_skewness(samples: np.ndarray, waits: np.ndarray | None) -> float:
    """The skewness that a figure's mean inherits from the mean wait, with which it varies.

    A run that met no long busy period has a low estimate, a low variance and no sign of skewness.
    """
    if waits is None:
        return 0.0
    with np.errstate(all="ignore"):
        own = min(_SKEWNESS_PER_RELATIVE_ERROR * _get_standard_error(waits) / waits.mean(), 1.0)
        return float(np.nan_to_num(own * abs(np.corrcoef(samples, waits)[0, 1]) ** 3))


def _get_sojourn_variance(values: dict[str, float], errors: dict[str, float]) -> float:
    """The relative variance of the mean sojourn: one over the run's effective sample size."""
    mean = values.get("mean_sojourn", 0.0)
    return (errors["mean_sojourn"] / mean) ** 2 if 0 < mean < math.inf else 0.0


def _get_gamma_upper_limit(mean: float, variance: float) -> float:
    from scipy.special import gammaincinv

    return float(gammaincinv(mean**2 / variance, 0.975) * variance / mean)


def _widen_percentiles(
    values: dict[str, float], errors: dict[str, float], widths: dict[str, float]
) -> dict[str, float | None]:
    """A percentile rests on the excursions beyond it, whose count is Poisson and may be small.

    Its interval grows by the ratio of Garwood's upper limit for that count to the normal one.
    """
    variance = _get_sojourn_variance(values, errors)
    widened: dict[str, float | None] = {}
    for key, width in widths.items():
        if variance > 0 and (match := _PERCENTILE.match(key)):
            count = (1 - int(match[1]) / 100) / variance
            excess = _get_gamma_upper_limit(count + 1, count + 1) - count
            ratio = excess / (1.96 * math.sqrt(count)) if count < 1e6 else 1.0
            widened[key] = width * ratio if count >= _MIN_TAIL_COUNT else None
    return widened


def _estimate_cluster_share(values: dict[str, float], errors: dict[str, float], jobs: int) -> float:
    """The share of the run's jobs that one cluster of rare events would hold.

    It is the largest design effect among the figures that the run did see, over the run's length.
    """
    variances = [_get_sojourn_variance(values, errors)] + [
        errors[key] ** 2 / (value * (1 - value))
        for key, value in values.items()
        if is_fraction(key) and 0 < value < 1
    ]
    return max(
        _CLUSTER_MARGIN * max(filter(math.isfinite, variances), default=0), _MIN_CLUSTER_JOBS / jobs
    )


def _widen_fraction(fraction: float, width: float, cluster_share: float) -> float:
    """Fay and Feuer's gamma limit, which allows for one more cluster than the run has seen."""
    is_rare = fraction < _RARE_CLUSTER_COUNT * cluster_share and width >= _RARE_ERROR * fraction
    if not (is_rare and math.isfinite(width)):
        return width
    variance = (width / 1.96) ** 2 + cluster_share**2
    return min(_get_gamma_upper_limit(fraction + cluster_share, variance), 1.0) - fraction

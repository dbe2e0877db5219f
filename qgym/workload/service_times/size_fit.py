"""The size distribution with which a simulation of the logged pool gives the logged latencies."""

import math
from typing import Any

import numpy as np

from qgym.workload.distributions import Distribution, Gamma, Lognormal
from qgym.workload.service_times.model import LoggedPool
from qgym.workload.service_times.simulation import simulate_durations

_QUANTILE_LEVELS = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
# A shorter log is repeated with fresh sizes, to average out the simulation's noise.
_SIMULATED_JOBS = 50_000
_QUANTILE_COUNT, _MAX_EVALUATIONS = 8192, 80
_SCV_BOUNDS = (1e-3, 30.0)


def _get_unit_quantiles(family: type[Distribution], scv: float) -> np.ndarray:
    from scipy.special import gammaincinv, ndtri

    levels = (np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT
    if family is Gamma:
        return gammaincinv(1 / scv, levels) * scv
    return np.exp(math.sqrt(math.log1p(scv)) * ndtri(levels)) / math.sqrt(1 + scv)


def fit_size_distribution(
    arrivals: np.ndarray, durations: np.ndarray, resolution: float, pool: LoggedPool
) -> tuple[Distribution, np.ndarray, np.ndarray]:
    """The lognormal or gamma distribution that best reproduces the durations' mean and quantiles.

    Each arrival is drawn within the `resolution` that follows it. The arrivals and the durations
    of the simulation are returned too.
    """
    from scipy.optimize import minimize, minimize_scalar

    rng, repeats = np.random.default_rng(0), math.ceil(_SIMULATED_JOBS / len(arrivals))
    # Repeats are far enough apart for the pool to drain.
    period = np.ptp(arrivals) + resolution + 10 * durations.max()
    times = arrivals - arrivals.min() + period * np.arange(repeats)[:, None]
    times = np.sort((times + resolution * rng.random(times.shape)).ravel())
    ranks = rng.permutation(len(times)) * _QUANTILE_COUNT // len(times)
    floor = 0.01 * durations.mean()

    def summarise_durations(values: np.ndarray) -> np.ndarray:
        return np.log(np.append(np.quantile(values, _QUANTILE_LEVELS), values.mean()) + floor)

    observed = summarise_durations(durations)
    # The mean weighs as much as all quantiles together.
    weights = np.append(np.ones(len(_QUANTILE_LEVELS)), len(_QUANTILE_LEVELS))

    def simulate_point(point: Any, family: type[Distribution]) -> np.ndarray:
        mean, scv = np.exp(point)
        return simulate_durations(times, mean * _get_unit_quantiles(family, scv)[ranks], pool)

    def compute_loss(point: Any, family: type[Distribution]) -> float:
        return float(weights @ (summarise_durations(simulate_point(point, family)) - observed) ** 2)

    # The work is at most the response time, and at most what the pool can have done.
    span = np.max(arrivals + durations) - arrivals.min() + resolution
    capacity = pool.servers * pool.slots * span
    highest = math.log(1.1 * min(durations.mean(), capacity / len(arrivals)))
    bounds = [(highest - 5, highest), tuple(np.log(_SCV_BOUNDS))]
    first = minimize_scalar(
        lambda x: compute_loss([x, 0.0], Lognormal), bounds=bounds[0], options={"xatol": 0.01}
    ).x
    options = {"maxfev": _MAX_EVALUATIONS, "xatol": 2e-3, "fatol": 1e-4}
    simplex = [[first, 0.0], [first - 0.1, 0.0], [first, -1.0]]
    fits = {
        family: minimize(
            compute_loss,
            simplex[0],
            (family,),
            "Nelder-Mead",
            bounds=bounds,
            options={**options, "initial_simplex": simplex},
        )
        for family in (Lognormal, Gamma)
    }
    family = min(fits, key=lambda each: fits[each].fun)
    mean, scv = np.exp(fits[family].x).tolist()
    return family.create(mean=mean, scv=scv), times, simulate_point(fits[family].x, family)

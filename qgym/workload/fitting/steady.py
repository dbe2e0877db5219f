"""An arrival process with a steady rate, fitted to arrival times."""

import math

import numpy as np

from qgym.workload.arrivals import Arrivals, BatchArrivals, MarkovModulated, Poisson, Renewal
from qgym.workload.distributions import fit_two_moments
from qgym.workload.fitting.sizes import scv_of

# Counts are compared with Poisson's over windows of these many mean gaps.
_WINDOWS = (50, 200, 800, 3200, 12_800)
_FEWEST_WINDOWS = 20
# A fit has failed if it misses one of its targets by more than this factor.
_MOST_MISFIT = 2.0


def dispersion(times: np.ndarray, window: int = _WINDOWS[0]) -> float | None:
    """The variance of the counts in a window over their mean, which is 1 for Poisson arrivals."""
    windows = len(times) // window
    if windows < _FEWEST_WINDOWS:
        return None
    starts = np.searchsorted(times, np.linspace(times[0], times[-1], windows, endpoint=False))
    counts = np.diff(starts, append=len(times))
    return float(counts.var(ddof=1) / counts.mean())


def fit_steady(times: np.ndarray) -> tuple[Arrivals, str | None]:
    """The simplest process that accounts for the ties, the gaps' SCV and the counts' dispersion.

    Also returns how the fit has failed, if it has.
    """
    gaps = np.diff(times)
    scv, tied = scv_of(gaps), float(np.mean(gaps == 0))
    seen = {w: found for w in _WINDOWS if (found := dispersion(times, w)) is not None}
    if tied > 0.2:
        size = 1 / (1 - tied)
        failure = _misfit("batches", dict.fromkeys(list(seen)[:1], 2 * size - 1), seen)
        remedy = "; if the ties come from a coarse clock, set trace.ties and trace.interval"
        return BatchArrivals(size=size, geometric=True), failure and failure + remedy
    # A renewal process has a dispersion near its SCV. Much more means that gaps are correlated.
    if any(d > max(scv, 1) * (1.25 + 4 * math.sqrt(2 * w / len(gaps))) for w, d in seen.items()):
        return _two_phases(scv, seen, len(gaps))
    # The SCV of n exponential gaps has a standard error of 2 / sqrt(n).
    if abs(scv - 1) <= 6 / math.sqrt(len(gaps)):
        return Poisson(), None
    return Renewal(gaps=fit_two_moments(1.0, scv if scv > 1e-12 else 0.0)), None


def _misfit(what: str, fitted: dict[int, float], seen: dict[int, float]) -> str | None:
    """The worst miss, if it is too large. The window 0 stands for the gaps' SCV."""
    misses = {w: abs(math.log(fitted[w] / max(seen[w], 1e-9))) for w in fitted}
    if max(misses.values(), default=0.0) <= math.log(_MOST_MISFIT):
        return None
    window = max(misses, key=misses.__getitem__)
    target = f"dispersion of counts over {window:,} mean gaps" if window else "SCV of the gaps"
    return (
        f"the fit of the {what} failed: the {target} is {fitted[window]:.3g} in the model "
        f"and {seen[window]:.3g} in the trace"
    )


def _two_phases(scv: float, seen: dict[int, float], jobs: int) -> tuple[Arrivals, str | None]:
    """Two phases that bring half the jobs each, with the gaps' SCV and the counts' dispersions."""
    from scipy.optimize import least_squares

    windows, targets = np.array(list(seen)), {0: max(scv, 1e-9), **seen}
    # Few windows give a rough variance. No target counts as surer than 10%.
    errors = np.hypot(0.1, np.sqrt(2 * np.append(0, windows) / jobs))

    def process(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        busy, speed = 0.5 / (1 + math.exp(x[0])), math.exp(x[1])
        shares = np.array([1 - busy, busy])
        return 0.5 / shares, speed * (1 - shares)

    def statistics(x: np.ndarray) -> np.ndarray:
        rates, leaving = process(x)
        shares, speed = 0.5 / rates, leaving.sum()
        hidden = np.diag(rates + leaving) - np.fliplr(np.diag(leaving))
        gap_scv = 2 * shares @ np.linalg.solve(hidden, np.ones(2)) - 1
        variance, spans = shares @ rates**2 - 1, speed * windows
        return np.append(gap_scv, 1 + 2 * variance / speed * (1 + np.expm1(-spans) / spans))

    def misfit(x: np.ndarray) -> np.ndarray:
        return np.log(statistics(x) / np.maximum(list(targets.values()), 1e-9)) / errors

    starts = ([0.0, -3.0], [-2.0, -7.0])
    fits = [least_squares(misfit, start, bounds=([-10, -14], [10, 6])) for start in starts]
    best = min(fits, key=lambda fit: (not fit.success, fit.cost))
    rates, (up, down) = process(best.x)
    failure = _misfit("bursts", dict(zip(targets, statistics(best.x), strict=True)), targets)
    if not best.success:
        failure = "the fit of the bursts failed: least squares did not converge"
    return MarkovModulated(rates=tuple(rates), switching=((0.0, up), (down, 0.0))), failure

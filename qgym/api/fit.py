"""A trace's summary, and a `dispatch` model fitted to it."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from qgym.api.backtest import run_backtest
from qgym.api.fit_check import check_at, verdict
from qgym.api.replays import add_backtest
from qgym.base.settings import Load, Positive, Servers, checked, require_stable
from qgym.workload import Distribution, Periodic
from qgym.workload.distributions import DistributionLike
from qgym.workload.fitting.profiles import Fitted, fit_arrivals
from qgym.workload.fitting.sizes import fit_sizes, scv_of
from qgym.workload.fitting.steady import dispersion
from qgym.workload.traces import Replay, Trace, TraceFile, summarise

Period = Literal["auto", "trace", "none"] | Positive
_DEFAULT_LOAD = 0.8
# The model is also checked on servers this much faster.
_FASTER = 1.6
# At a lower load, the sizes are unlikely to be the times that the jobs took.
_LEAST_LOAD = 0.01
# With more jobs in a cycle, each check takes longer than reading the log did.
_MOST_CHEAP_JOBS = 1_000_000


@dataclass(frozen=True)
class Fit:
    """A model fitted to a trace, and how well it does.

    Attributes:
        summary: The trace's statistics, and the kinds of model chosen.
        config: The fitted model, usable as an `env`.
        trace: What was read, with its warnings.
        usable: Whether the model's mean sojourn under `lwl` is within 25% of the replay's.
        verdict: The same in words, with both figures.
        warnings: Numerical fits that failed, and other speeds or figures at which the model misses.
        checks: For each speed tried, `config`'s first: the `speed`, the `load`, whether the model
            `agrees`, its run's `notes`, and under `mean_sojourn` and `p99_sojourn` the values of
            the `replay` and the `model`, their half-widths and the relative `error`.
    """

    summary: dict[str, Any]
    config: dict[str, Any]
    trace: dict[str, Any] = field(default_factory=dict, repr=False)
    usable: bool = False
    verdict: str = ""
    warnings: list[str] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list, repr=False)


def fit(
    trace: str | os.PathLike[str] | Mapping[str, Any],
    servers: int = 2,
    load: float = 0.8,
    sizes: DistributionLike | None = None,
    *,
    speed: float | None = None,
    period: float | Literal["auto", "trace", "none"] = "auto",
) -> Fit:
    """Fit sizes and arrivals to a trace, and check the model against a replay.

    The model keeps the trace's mean size, and its cycle or shape if the rate is not steady. A
    model that should not be used comes with a UserWarning.

    Args:
        trace: The log's path, or a mapping of the `trace.*` options.
        servers: The number of servers.
        load: A log does not say how fast its servers are, so their speed is set to give this load.
        sizes: The distribution of sizes for a log that has none, such as one of counts.
        speed: The work that a server does in a second, in place of `load`. It is 1 if the sizes
            are the seconds that the jobs took.
        period: The length of the cycle in seconds. "auto" looks for one, "trace" keeps the shape
            of the whole trace, and "none" fits a steady rate.

    Returns:
        The trace's summary, the model's config, and the verdict of the check.

    Raises:
        ValueError: If the trace cannot be read, or the servers cannot carry its mean load.

    Example:
        >>> import pathlib, tempfile, qgym
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     log = pathlib.Path(folder, "log.csv")
        ...     _ = log.write_text("time,size\\n" + "".join(f"{t},3\\n" for t in range(500)))
        ...     fitted = qgym.fit(log, servers=4, speed=1)
        >>> fitted.usable, fitted.config["arrival_rate"]
        (True, 1.0)
    """
    servers, load = checked(servers, Servers, "servers"), checked(load, Load, "load")
    speed, period = checked(speed, Positive | None, "speed"), _period(period)
    if speed is not None and load != _DEFAULT_LOAD:
        raise ValueError("give load or speed, not both")
    file, given = TraceFile.parse(trace, "trace"), checked(sizes, Distribution | None, "sizes")
    jobs = file.load(given)
    size_model, distance = (jobs.drawn_from, 0.0) if jobs.drawn_from else fit_sizes(jobs.sizes)
    fitted = fit_arrivals(jobs, period)
    # A trace that ends within a cycle has another mean rate than its model. Neither may overload.
    pool = jobs.service_model.pool if jobs.service_model else None
    slots = pool.slots if pool else 1
    demand = max(jobs.rate, fitted.rate) * jobs.mean_size / (servers * slots)
    load_given, speed = speed is None, speed or demand / load
    read = Replay(jobs, speed * slots, servers, load_given=load_given, slots=slots)
    require_stable("a mean load below 1 (raise speed or servers)", demand / speed)
    config = {
        "name": "dispatch",
        "servers": servers,
        "speed": speed,
        **({"slots": slots, "discipline": pool.discipline} if pool else {}),
        "arrival_rate": fitted.rate,
        "arrivals": fitted.arrivals.spec(),
        "sizes": size_model.spec(),
    }
    replay = {"name": "dispatch", "servers": servers, "trace": file}
    replay |= {"sizes": given} if given else {}
    speeds = [speed, _FASTER * speed]
    if _LEAST_LOAD < demand < 1 and not any(math.isclose(s, 1) for s in speeds):
        speeds.append(1.0)
    cycle = fitted.arrivals.cycle(fitted.rate, read.load)
    costly = cycle is not None and cycle.jobs > _MOST_CHEAP_JOBS
    checks = [check_at(config, replay, each) for each in speeds[: 1 if costly else None]]
    words, doubts = verdict(checks, fitted.pattern)
    if costly:
        doubts.append("so large a model is checked at its own speed alone; speed= checks another")
    if not checks[0]["agrees"]:
        warnings.warn(words, stacklevel=2)
    summary = _summary(jobs, fitted)
    summary |= {"size_model": size_model.name, "size_model_distance": distance}
    doubts = [fitted.failure, *doubts] if fitted.failure else doubts
    trace_summary = summarise(read)
    add_backtest(trace_summary, run_backtest(file, given) if pool else None)
    return Fit(summary, config, trace_summary, checks[0]["agrees"], words, doubts, checks)


def _period(value: Any) -> Any:
    try:
        return checked(value, Period, "period")
    except ValueError:
        raise ValueError(f"period must be seconds, auto, trace or none, got {value!r}") from None


def _summary(jobs: Trace, fitted: Fitted) -> dict[str, Any]:
    gaps, sizes, arrivals = np.diff(jobs.times), jobs.sizes, fitted.arrivals
    p50, p95, p99 = np.quantile(sizes, [0.5, 0.95, 0.99]).tolist()
    summary = {
        "jobs": len(sizes),
        "skipped_rows": jobs.skipped,
        "duration": float(jobs.times[-1]),
        "arrival_rate": jobs.rate,
        "gap_scv": scv_of(gaps),
        "tied_arrivals": float(np.mean(gaps == 0)),
        "count_dispersion": dispersion(jobs.times),
        "mean_size": jobs.mean_size,
        "size_scv": scv_of(sizes),
        "p50_size": p50,
        "p95_size": p95,
        "p99_size": p99,
        "max_size": float(sizes.max()),
        "work_rate": jobs.rate * jobs.mean_size,
        "arrival_model": arrivals.name,
        "pattern": fitted.pattern,
    }
    if isinstance(arrivals, Periodic):
        summary |= {
            "period": arrivals.period,
            "peak_to_mean": float(max(arrivals.profile) / np.mean(arrivals.profile)),
            "day_variation": float(np.std(arrivals.levels or [1.0])),
        }
    return summary

"""The worst window of each target's metric. docs/plan.md has the method."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from qgym.api.breakdown import summarise_sojourns
from qgym.api.estimates import compute_statistics, is_fraction
from qgym.api.planning.targets import Target
from qgym.api.planning.window_grid import (
    MAX_WINDOWS,
    WindowGrid,
    WindowRun,
    choose_default_window,
    get_traffic_duration,
    make_grid,
)
from qgym.api.results import Result
from qgym.base.settings import Positive, checked
from qgym.engine.policy import Policy
from qgym.engine.run import Run
from qgym.engine.system import TIME, System
from qgym.engine.windows import simulate_windows
from qgym.workload.traces import replay_of

# The key in a row's details.
WORST_WINDOWS = "worst_windows"
# A window with fewer jobs is filled up with its neighbours' for a metric that averages over jobs.
_MIN_JOBS, _MIN_JOBS_FOR_P99 = 20, 100
_PER_JOB = re.compile(r"sojourn|wait|service_level|per_request|(late|abandoned|loss)_fraction")
_LOGGED = re.compile(r"(mean|p\d\d)_sojourn")
# A score of length 1 takes `_USUAL_RUNS`, or fewer if they would exceed `_USUAL_JOBS` together.
_MIN_RUNS, _USUAL_RUNS, _MAX_RUNS, _USUAL_JOBS = 4, 16, 256, 8_000_000
# With fewer runs, the interval over many windows would be too wide to decide anything.
_MIN_LENGTH = 0.5
# Keeps the seeds of these runs apart from those of the row's replications.
_SEED_BRANCH = 2**31 + 1


class Windows:
    """The windows of a plan. `length` is in seconds, and None if the traffic has no windows."""

    def __init__(self, system: System, window: Any, targets: Sequence[Target]) -> None:
        window, duration = checked(window, Positive | None, "window"), get_traffic_duration(system)
        self.is_enforced, self._targets = window is not None, list(targets)
        self.length: float | None = duration and (window or choose_default_window(duration))
        if window is None:
            return
        if duration is None:
            raise ValueError(
                "window needs traffic that varies with the clock: a trace, or periodic arrivals; "
                "without it, the targets are on the long-run figures"
            )
        if duration > MAX_WINDOWS * window:
            raise ValueError(
                f"window={window:g} cuts {duration:.6g} s of traffic into over {MAX_WINDOWS:,} "
                f"windows; it must be at least {_round_up(duration / MAX_WINDOWS):g} seconds"
            )

    @property
    def targets(self) -> list[Target]:
        """The targets that `window` adds."""
        return [target.for_worst_window() for target in self._targets if self.is_enforced]

    def add_metrics(self, row: Result, policy: Policy | None, run: Run, length: float) -> None:
        """Add the metrics of `targets` to the row. `length` scales the number of random runs."""
        worst_windows = (
            self.find_worst_windows(row, policy, run, length) if self.is_enforced else []
        )
        for target, worst in zip(self.targets, worst_windows, strict=False):
            # The row may share its metrics with a cached solution.
            row.metrics = {**row.metrics, target.metric: worst["value"]}
            if width := worst["half_width"]:
                row.metric_half_widths = {**row.metric_half_widths, target.metric: width}

    def find_worst_windows(
        self, row: Result, policy: Policy | None, run: Run, length: float
    ) -> list[dict[str, Any]]:
        """The worst window for each target, which is computed once and kept in the row."""
        if self.length is None or policy is None or not math.isfinite(row.cost):
            return []
        if WORST_WINDOWS not in row.details:
            jitter = "rounding" in row.details
            # Each run is as long as the row's replications had to be; `length` adds runs instead.
            replication_jobs = row.details.get("jobs", 0) / run.replications / max(length, 1)
            grid = make_grid(policy, self.length, replication_jobs, jitter)
            metrics = list(dict.fromkeys(target.metric for target in self._targets))
            has_interval = not (row.exact or (row.converged and row.half_width is None))
            is_fixed = not (grid.is_random or has_interval)
            runs = list(_simulate_runs(policy, grid, metrics, run.seed, length, is_fixed))
            values, job_counts = map(np.array, zip(*runs, strict=True))
            if jitter:
                # The true arrivals are one draw, so the interval must cover a draw, not their mean.
                means = values.mean(axis=0)
                values = means + math.sqrt(len(runs) + 1) * (values - means)
            worst_windows = [
                _find_worst(target, values[:, metrics.index(target.metric)], job_counts, grid)
                for target in self._targets
            ]
            row.details = {**row.details, WORST_WINDOWS: worst_windows}
        return list(row.details[WORST_WINDOWS])


def _round_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(value / unit) * unit


def _simulate_runs(
    policy: Policy, grid: WindowGrid, metrics: list[str], seed: int, length: float, is_fixed: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each independent run, the values by metric and window, and each window's job count."""
    usual_count = min(max(_USUAL_JOBS / grid.job_count, _MIN_RUNS), _USUAL_RUNS)
    random_count = min(max(round(usual_count * max(length, _MIN_LENGTH)), _MIN_RUNS), _MAX_RUNS)
    run_count = 1 if is_fixed else random_count
    seeds = np.random.SeedSequence(seed, spawn_key=(_SEED_BRANCH,)).generate_state(run_count)
    for run_seed in seeds.tolist():
        yield _measure_run(policy, grid.make_run(run_seed), metrics, run_seed, len(grid.edges) - 1)


def _measure_run(
    policy: Policy, run: WindowRun, metrics: list[str], seed: int, window_count: int
) -> tuple[np.ndarray, np.ndarray]:
    system, first_jobs, job_log = run.system, run.first_jobs, None
    # A bound may charge delays that belong to no job.
    if first_jobs is not None and not policy.bound and any(map(_LOGGED.fullmatch, metrics)):
        job_log = np.zeros(first_jobs[-1] + (getattr(replay_of(system), "servers", None) or 1))
    totals = simulate_windows(policy, system, seed, run.segments, job_log)[:window_count]
    values = {}
    if job_log is not None and first_jobs is not None:
        for metric in filter(_LOGGED.fullmatch, metrics):
            ranges = _widen_ranges(first_jobs, _get_min_jobs(metric))
            values[metric] = [summarise_sojourns(job_log[a:b])[metric] for a, b in ranges]
    job_counts = np.zeros(0)
    if other_metrics := [metric for metric in metrics if metric not in values]:
        other_values, job_counts = _read_totals(system, totals, other_metrics)
        values |= other_values
    table = np.array([values[metric] for metric in metrics], float)
    table[~np.isfinite(table)] = np.nan
    return table, job_counts if first_jobs is None else np.diff(first_jobs)


@np.errstate(divide="ignore", invalid="ignore")
def _read_totals(
    system: System, totals: np.ndarray, metrics: list[str]
) -> tuple[dict[str, list[Any]], np.ndarray]:
    """Each metric's value in each window, and the windows' job counts."""
    figures = [compute_statistics(system, window) for window in totals]
    rates = [each.get("throughput", 0.0) + each.get("loss_rate", 0.0) for each in figures]
    job_counts = np.nan_to_num(rates * totals[:, TIME]).round()
    values = {metric: [each[metric] for each in figures] for metric in metrics}
    for metric in filter(_PER_JOB.search, metrics):
        values[metric] = np.where(job_counts > 0, values[metric], np.nan).tolist()
        for index, pooled in _pool_sparse_windows(totals, job_counts, _get_min_jobs(metric)):
            values[metric][index] = compute_statistics(system, pooled)[metric]
    return values, job_counts


def _get_min_jobs(metric: str) -> int:
    return _MIN_JOBS_FOR_P99 if metric.startswith("p99") else _MIN_JOBS


def _widen_ranges(first_jobs: np.ndarray, min_jobs: int) -> Iterator[tuple[int, int]]:
    """Each window's range of job indices, widened to `min_jobs` unless it is empty."""
    job_count = int(first_jobs[-1])
    for start, end in pairwise(first_jobs.astype(int).tolist()):
        if 0 < end - start < min_jobs:
            start = max(min((start + end - min_jobs) // 2, job_count - min_jobs), 0)
            end = min(start + min_jobs, job_count)
        yield start, end


def _pool_sparse_windows(
    totals: np.ndarray, job_counts: np.ndarray, min_jobs: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Each sparse window's index, and its totals with a proportional part of its neighbours'."""
    first_jobs = np.append(0, job_counts.cumsum())
    for index, (start, end) in enumerate(_widen_ranges(first_jobs, min_jobs)):
        if 0 < job_counts[index] < min_jobs:
            overlaps = np.diff(first_jobs.clip(start, end))
            used = np.flatnonzero(overlaps)
            yield index, (overlaps[used] / job_counts[used]) @ totals[used]


def estimate_maximum(samples: np.ndarray) -> tuple[int, float, float]:
    """The column with the highest mean over the rows, that mean, and a 95% half-width.

    The interval is for the highest of the columns' expectations. Its upper end is the highest of
    their upper bounds, which holds if the bound of the truly highest column does. Its lower end
    takes Bonferroni's correction for the columns that noise could make the highest. NaN marks
    a missing sample, and at least one sample must be present.
    """
    from scipy.special import stdtrit

    counts = np.count_nonzero(~np.isnan(samples), axis=0)
    present = np.flatnonzero(counts)
    samples, counts = samples[:, present], counts[present]
    means = np.nanmean(samples, axis=0)
    # A column with a single sample has no variance of its own.
    degrees = np.maximum(counts - 1, 1)
    errors = np.sqrt(np.nansum((samples - means) ** 2, axis=0) / degrees / counts)
    highest = int(means.argmax())
    margins = stdtrit(degrees, 0.975) * errors
    simultaneous_margins = stdtrit(degrees, 1 - 0.025 / len(means)) * errors
    is_candidate = means + simultaneous_margins >= (means - margins).max()
    upper = (means + margins).max()
    lower = (means - stdtrit(degrees, 1 - 0.025 / is_candidate.sum()) * errors).max()
    value = float(means[highest])
    return int(present[highest]), value, float(max(upper - value, value - lower))


def _find_worst(
    target: Target, values: np.ndarray, job_counts: np.ndarray, grid: WindowGrid
) -> dict[str, Any]:
    """`values` and `job_counts` have a row for each run, and a column for each window."""
    sign, index, value, half_width = -1 if target.floor else 1, 0, math.nan, 0.0
    # A window that has jobs in few runs is covered by its neighbours, which are filled up with it.
    values = np.where(np.isnan(values).mean(axis=0) > 0.5, np.nan, values)
    if not np.isnan(values).all():
        index, value, half_width = estimate_maximum(sign * values)
        value *= sign
    if half_width <= 1e-9 * abs(value):
        half_width = 0.0
    if grid.is_random and is_fraction(target.metric) and value == target.floor and not half_width:
        # The rule of three, for an event that no run saw, in the window with the fewest jobs.
        totals = job_counts.sum(axis=0)
        half_width = 3 / max(totals[totals > 0].min(initial=np.inf), _MIN_JOBS * len(values))
    return {
        **target._asdict(),
        "value": value,
        "half_width": half_width,
        "start": float(grid.edges[index]),
        "end": float(grid.edges[index + 1]),
        "label": grid.describe_window(index),
        "jobs": round(float(job_counts[:, index].mean())),
        "runs": len(values),
    }

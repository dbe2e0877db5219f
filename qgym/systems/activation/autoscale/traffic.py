"""The time of day of the traffic, and the rates that a planner may know beforehand."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qgym.workload import Distribution, Periodic
from qgym.workload.bootstrap import ResampledFile
from qgym.workload.traces import TraceFile

DAY, WEEK = 86_400.0, 7
# The first day of 1970 was a Thursday, and weeks begin on Monday.
_MONDAY = 3 * DAY
_MOST_PERIODS = 100_000
# A weekday is staffed apart if it has less than this share of a busier one's jobs, and the
# difference is beyond Poisson noise.
_SIMILAR_TRAFFIC = 0.75


class Calendar(NamedTuple):
    """A cycle has `days` of length `day`. A run begins at `origin` in it.

    Decisions and periods of staffing are counted from `anchor`, where an interval of counts begins.
    """

    day: float
    days: int
    origin: float = 0.0
    anchor: float = 0.0

    def stretched(self, factor: float) -> "Calendar":
        return Calendar(self.day * factor, self.days, self.origin * factor, self.anchor * factor)


class Profile(NamedTuple):
    """The arrival rates in periods of equal length. They repeat, from `start` on."""

    rates: np.ndarray
    period: float
    start: float = 0.0


def calendar_of(file: TraceFile, sizes: Distribution | None) -> Calendar:
    """A log without dates begins at midnight on a Monday."""
    if isinstance(file, ResampledFile):
        # A roster must meet the resampled days at the same times of day.
        source, offset = file.source(sizes)
        calendar = calendar_of(source, sizes)
        return calendar._replace(origin=(calendar.origin + offset) % (WEEK * DAY))
    trace = file.load(sizes)
    if trace.start is not None:
        origin = trace.start + _MONDAY
    else:
        whole = file.replace(part="all").load(sizes)
        first_job = max(whole.job_count - trace.job_count, 0) * (file.part == "test")
        origin = whole.get_arrival_time(first_job)
        origin -= whole.intervals.edges[0] if whole.intervals else 0.0
    origin = float(origin) % (WEEK * DAY)
    anchor = round(origin + trace.intervals.edges[0], 3) if trace.intervals else 0.0
    return Calendar(DAY, WEEK, origin, float(anchor))


def known_part(file: TraceFile) -> TraceFile:
    """What a planner has seen. A plan for the test part must not look at it."""
    return file.replace(part="train") if file.part == "test" else file


def _count_periods(cycle: float, period: float) -> int:
    if cycle > _MOST_PERIODS * period:
        raise ValueError(f"period is too short: a cycle may have {_MOST_PERIODS:,} of them")
    return max(round(cycle / period), 1)


@lru_cache(maxsize=8)
def logged_profile(
    file: TraceFile, sizes: Distribution | None, period: float | None
) -> tuple[Profile, float]:
    """A log's arrival rates by time of day and weekday, and its mean size.

    A log of two weeks gives its mean week. A shorter one gives a mean day for each group of
    weekdays with similar traffic. A time of day that the log does not cover gets the mean rate.
    """
    trace, calendar = file.load(sizes), calendar_of(file, sizes)
    first, last = trace.intervals.edges[[0, -1]] if trace.intervals else trace.times[[0, -1]]
    if period is None:
        period = float(np.median(np.diff(trace.intervals.edges))) if trace.intervals else 900.0
        period = max(period, 60.0)
    cycle = DAY * (WEEK if last - first >= 2 * WEEK * DAY else 1)
    count = _count_periods(cycle, period)
    period = cycle / count
    start = calendar.anchor % period
    shift = calendar.origin - start
    # The edges of every period that the log touches, on the log's clock.
    numbers = np.arange(
        math.floor((first + shift) / period), math.ceil((last + shift) / period) + 1
    )
    edges = (numbers * period - shift).clip(first, last)
    before = np.append(trace.count_jobs_before(edges[:-1]), trace.job_count)
    indices, job_counts = numbers[:-1], np.diff(before)
    # The first index can be -1, so a week is added.
    day_indices = ((indices + 0.5) * period // DAY).astype(int) + WEEK
    durations = np.diff(edges)
    durations[_find_holidays(day_indices, job_counts, durations)] = 0.0
    cell_count = count if cycle > DAY else count * WEEK
    jobs, time = (
        np.bincount(indices % cell_count, x, cell_count).reshape(-1, count)
        for x in (job_counts, durations)
    )

    def compute_rates(rows: Any, default: Any) -> np.ndarray:
        covered = time[rows].sum(axis=0)
        observed = covered > 0.01 * min(period, last - first)
        return np.divide(
            jobs[rows].sum(axis=0), covered, out=np.full(count, default), where=observed
        )

    rates = compute_rates(slice(None), trace.rate)
    groups = _group_weekdays(jobs.sum(axis=1), time @ rates)
    if groups.any():
        busiest = compute_rates(groups == 0, rates)
        rates = np.concatenate([compute_rates(groups == group, busiest) for group in groups])
    return Profile(rates, period, start), trace.mean_size


def _find_holidays(
    day_indices: np.ndarray, job_counts: np.ndarray, durations: np.ndarray
) -> np.ndarray:
    """A mask of the periods in whole days without jobs, on a weekday that otherwise has some."""
    weekdays = day_indices % WEEK
    is_empty = np.bincount(day_indices, job_counts) == 0
    is_empty &= np.bincount(day_indices, durations) > 0.99 * DAY
    return is_empty[day_indices] & (np.bincount(weekdays, job_counts)[weekdays] > 0)


def _group_weekdays(job_counts: np.ndarray, expected_counts: np.ndarray) -> np.ndarray:
    """Each weekday's group, by its jobs over those that the mean day predicts for its coverage.

    Group 0 is the busiest, and includes the weekdays that the log does not cover.
    """
    groups, covered = np.zeros(len(job_counts), int), np.flatnonzero(expected_counts > 0)
    ratios = job_counts[covered] / expected_counts[covered]
    group, group_ratio = 0, ratios.max(initial=0.0)
    for ratio, weekday in sorted(zip(ratios, covered, strict=True), reverse=True):
        expected = group_ratio * expected_counts[weekday]
        if job_counts[weekday] < min(_SIMILAR_TRAFFIC * expected, expected - 4 * expected**0.5):
            group, group_ratio = group + 1, ratio
        groups[weekday] = group
    return groups


def smoothed_day(
    file: TraceFile, sizes: Distribution | None, periods: int, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """What a forecast has learnt by the end of a log: each period's rate, and its number of days.

    Each day has this weight against the days before it, or that of a plain mean if it is higher.
    """
    trace, origin, period = file.load(sizes), calendar_of(file, sizes).origin, DAY / periods
    numbers = np.arange(math.ceil(origin / period), math.floor((origin + trace.span) / period) + 1)
    seen = np.diff(trace.count_jobs_before(numbers * period - origin)) / period
    rates, days = np.zeros(periods), np.zeros(periods)
    for first in range(0, len(seen), periods):
        day = seen[first : first + periods]
        indices = numbers[first : first + len(day)] % periods
        days[indices] += 1
        rates[indices] += np.maximum(weight, 1 / days[indices]) * (day - rates[indices])
    return rates, days


def periodic_profile(arrivals: Periodic, rate: float, period: float | None) -> Profile:
    rates = np.array(arrivals.profile) / max(arrivals.profile)
    rates *= rate / rates.mean()
    count = len(rates) if period is None else _count_periods(arrivals.period, period)
    slots, periods = np.linspace(0, 1, len(rates) + 1), np.linspace(0, 1, count + 1)
    expected = np.interp(periods, slots, np.append(0.0, rates.cumsum()) / len(rates))
    return Profile(np.maximum(np.diff(expected) * count, 0.0), arrivals.period / count)


def offered_loads(profile: Profile, service: float) -> np.ndarray:
    """The mean in each period of the cyclic solution of m' = rate - m / service."""
    from scipy.signal import lfilter

    steady, length = profile.rates * service, profile.period / service
    gain = -math.expm1(-length)
    # The load at the end of each period from an empty start, and then from the cyclic one.
    ends = lfilter([gain], [1, gain - 1], steady)
    first = ends[-1] / -math.expm1(-length * len(steady))
    ends += first * np.exp(-length * np.arange(1, len(steady) + 1))
    return np.maximum(steady + (np.roll(ends, 1) - steady) * gain / length, 0.0)

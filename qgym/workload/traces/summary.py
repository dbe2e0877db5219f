"""What was read, in a few lines, with warnings about what it means for a replay."""

import math
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from qgym.workload.traces.trace import Trace

_HOUR = 3600.0
_NEAR_ZERO = 0.01
# The busiest hour is sought among those that begin at up to this many arrivals.
_MOST_HOURS = 200_000
_COMFORTABLE = 0.8


class Replay(NamedTuple):
    """A trace and the servers that it meets. A system that takes a trace offers it as `replay`.

    Attributes:
        trace: The jobs.
        speed: The work that a server does in a second, on average over the servers. It is
            0 for a system that does not say.
        servers: How many there are, or None for a system that has one and cannot have more.
        stretch: The factor by which the log's times are multiplied.
        default_speed: Whether `speed` is the system's default.
        load_given: Whether the user has chosen the load, which a speed then does not change.
        resized: Whether the servers are replicas that come and go, and `servers` the most of them.
        slots: The jobs that a server runs at once. `speed` is the total of all its slots.
    """

    trace: Trace
    speed: float = 0.0
    servers: int | None = None
    stretch: float = 1.0
    default_speed: bool = False
    load_given: bool = False
    resized: bool = False
    slots: int = 1

    @property
    def capacity(self) -> float:
        return self.speed * (self.servers or 1)

    @property
    def load(self) -> float:
        return self.trace.rate * self.trace.mean_size / (self.stretch * self.capacity)

    @property
    def peak_load(self) -> float | None:
        """The load in the log's busiest hour, if it is long enough to have one."""
        trace = self.trace
        if trace.span < _HOUR or not self.speed:
            return None
        jobs = np.arange(0, trace.job_count, math.ceil(trace.job_count / _MOST_HOURS))
        times = trace.get_arrival_time(jobs)
        starts, ends = trace.count_jobs_before(times), trace.count_jobs_before(times + _HOUR)
        if trace.drawn_from:
            work = (ends - starts).max() * trace.mean_size
        else:
            total = np.append(0.0, trace.sizes.cumsum())
            work = (total[ends] - total[starts]).max()
        peak = float(work / (_HOUR * self.stretch * self.capacity))
        # In a log of little over an hour, every hour may miss some of the work at its ends.
        return None if trace.span < 2 * _HOUR and peak < self.load else peak


def span_text(seconds: float) -> str:
    units = ((86_400, "days", 2), (_HOUR, "h", 2), (60, "min", 2), (1, "s", 1), (1e-3, "ms", 0))
    length, name = next((n, word) for n, word, least in units if seconds >= least * n)
    return f"{seconds / length:.4g} {name}"


def _date(seconds: float) -> str:
    return f"{datetime(1970, 1, 1) + timedelta(seconds=round(seconds, 3)):%Y-%m-%d %H:%M:%S}"


def summarise(replay: Replay) -> dict[str, Any]:
    """What was read, as JSON data. `lines` says it in words, and `warnings` what may be wrong."""
    trace, reading, peak = replay.trace, replay.trace.reading, replay.peak_load
    span = trace.span
    start = trace.start if trace.start is not None and abs(trace.start) + span < 1e10 else None
    source = reading.files[0] if len(reading.files) == 1 else f"{len(reading.files)} files"
    dates = "" if start is None else f", from {_date(start)} to {_date(start + span)}"
    jobs = f"{trace.job_count:,} jobs over {span_text(span)}{dates}"
    lines = [
        f"Read {source}{f' ({reading.format})' * (reading.format != 'table')}: {jobs}.",
        f"Columns: {'; '.join(_columns(trace))}.",
        f"Rows: {reading.left_out or 'none skipped'}.",
        *([f"Load: {_load_text(replay, peak)}."] if replay.speed else []),
        *(f"Note: {remark}." for remark in reading.remarks),
    ]
    return {
        "lines": lines,
        "warnings": [*reading.warnings, *(_warnings(replay, peak) if replay.speed else [])],
        "files": list(reading.files),
        "format": reading.format,
        "columns": {role: list(names) for role, names in reading.columns.items()},
        "guessed": list(reading.guessed),
        "units": dict(reading.units),
        "jobs": trace.job_count,
        "skipped": dict(+reading.skipped),
        "excluded": dict(+reading.excluded),
        "start": None if start is None else _date(start),
        "span": span,
        "assumed_times": reading.spread or trace.intervals is not None,
        "speed": replay.speed or None,
        "load": replay.load if replay.speed else None,
        "peak_hour_load": peak,
    }


def _columns(trace: Trace) -> list[str]:
    reading, parts = trace.reading, []
    for role, names in reading.columns.items():
        unit = reading.units.get(role)
        about = ["guessed"] * (role in reading.guessed)
        if unit or role == "size":
            about.append("no unit" if unit is None else unit if len(unit) > 4 else f"in {unit}")
        details = f" ({', '.join(about)})" if about else ""
        parts.append(f"{role} from {' and '.join(map(repr, names))}{details}")
    if sizes := trace.drawn_from:
        parts.append(f"sizes drawn ({sizes.name}, mean {trace.mean_size:.4g})")
    return parts


def _pool_text(replay: Replay, peak: float | None) -> str:
    most = replay.servers or 1
    words = f"the work would fill {replay.load * most:.3g} replicas on average"
    words += "" if peak is None else f" and {peak * most:.3g} in the peak hour"
    words += f", of at most {most:,}; a replica does {replay.speed:.4g} units of work a second"
    words += f", and the mean job brings {replay.trace.mean_size:.4g}"
    if not math.isclose(replay.stretch, 1):
        words += f"; times are multiplied by {replay.stretch:.4g} to give the arrival rate"
    return words


def _load_text(replay: Replay, peak: float | None) -> str:
    if replay.resized:
        return _pool_text(replay, peak)
    servers = f"{replay.servers} servers" if (replay.servers or 1) > 1 else "1 server"
    words = f"{replay.load:.3g} on average"
    words += " (too short for a peak hour)" if peak is None else f" and {peak:.3g} in the peak hour"
    speed = replay.speed / replay.slots
    servers += f" with {replay.slots} slots" * (replay.slots > 1)
    words += f", on {servers} of speed {speed:.4g}{' (the default)' * replay.default_speed}"
    words += f", where the mean job takes {span_text(replay.trace.mean_size / speed)}"
    if not math.isclose(replay.stretch, 1):
        words += f"; times are multiplied by {replay.stretch:.4g} to give this load"
    return words


def _describe_capacity_mismatch(replay: Replay) -> str | None:
    """The explanation of an overload that is in the model only, and not in the log."""
    trace = replay.trace
    if trace.service_model is None or not math.isclose(replay.stretch, 1):
        return None
    busy_slots = trace.rate * trace.mean_size
    if (pool := trace.service_model.pool) is None:
        return (
            f"the log itself shows no overload: its service ran {busy_slots:.3g} requests at once "
            "on average, so give its back ends' concurrency as env.slots, or set trace.logged"
        )
    if replay.capacity >= pool.servers * pool.slots:
        return None
    return (
        f"the model has less capacity than the logged service, which had servers={pool.servers} "
        f"slots={pool.slots} and a mean load of {busy_slots / (pool.servers * pool.slots):.3g}"
    )


def _warnings(replay: Replay, peak: float | None) -> list[str]:
    reading, load, found = replay.trace.reading, replay.load, []
    speed = replay.speed / replay.slots
    service = replay.trace.mean_size / speed
    unitless = "size" not in reading.units and not replay.trace.drawn_from

    def remedies(load: float) -> str:
        factor = load / _COMFORTABLE
        if load >= 1 and (mismatch := _describe_capacity_mismatch(replay)):
            return mismatch
        if replay.resized:
            most = math.ceil((replay.servers or 1) * factor)
            return f"env.max_replicas={most} would make it about {_COMFORTABLE}"
        if replay.load_given:
            return f"load={replay.load / factor:.3g} would make it about {_COMFORTABLE}"
        words = f"env.speed={speed * factor:.3g}"
        if replay.servers and load >= 1:
            words += f" or env.servers={math.ceil(replay.servers * factor)}"
        return f"{words} would make it about {_COMFORTABLE}"

    if load >= 1:
        unit = "if the sizes are in milliseconds, set trace.size_unit=ms; otherwise " * unitless
        found.append(
            f"overload: the load is {load:.3g}, so the queue grows for as long as the log lasts; "
            f"{unit}{remedies(load)}"
        )
    elif load < _NEAR_ZERO and not (replay.load_given or replay.resized):
        unit = "check trace.time_unit and trace.size_unit; if they are right, "
        found.append(
            f"the load is near zero ({load:.3g}), so hardly any job waits; {unit}{remedies(load)}"
        )
    elif peak is not None and peak >= 1 and service < _HOUR:
        found.append(
            f"overload in the peak hour, whose load is {peak:.3g}, so a queue builds up then; "
            f"{remedies(peak)}"
        )
    if replay.default_speed and not math.isclose(speed, 1):
        found.append(
            f"the default speed of {speed:g} applies, so a job takes its size divided by "
            f"{speed:g}; set env.speed=1 if the sizes are seconds"
        )
    if reading.tied > 0.01 and reading.tick * replay.stretch > service:
        found.append(
            f"the log's clock, in steps of {span_text(reading.tick)}, is coarser than its jobs: "
            f"{reading.tied:.0%} share their time with the one before, which makes them wait; "
            "set trace.ties=random or trace.ties=even to spread them"
        )
    return found

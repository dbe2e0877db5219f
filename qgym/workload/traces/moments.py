"""A column as moments, whether it holds numbers, timestamps or text."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.cells import Column
from qgym.workload.traces.compact import (
    CERTAIN,
    cast_to_text,
    find_compact_formats,
    insert_separators,
)
from qgym.workload.traces.numbers import looks_numeric, parse_numbers
from qgym.workload.traces.options import PER_SECOND, TraceOptions
from qgym.workload.traces.timestamps import (
    SECOND,
    SERIAL_1970,
    get_zone_offset,
    parse_nanoseconds,
    to_int64,
)

# A spreadsheet counts days, and these are the years 1982 to 2064.
_SERIAL_DATES = (30_000, 60_000)
# Seconds since 1970 from 1980 to 2128. Other numbers count from an unknown date.
_EPOCHS = (3.2e8, 5e9)
# As seconds this is the year 5138, so a larger number is in some smaller unit.
_LATEST_EPOCH = 1e11
_ZONE = re.compile(r":\d\d(?:[.,]\d+)? ?(?:UTC|GMT)?([+-]\d\d?:?(?:\d\d)?|[A-Z]+)\]?$")


class Timestamps(NamedTuple):
    """Counts of some unit, which are zero for a null.

    `origin` is what count 0 is in seconds since 1970 on the log's own clock, if that is known.
    `unit` is None for times that were written out.
    """

    counts: np.ndarray
    per_second: float
    origin: float | None = None
    unit: str | None = None


def parse_times(column: Column, options: TraceOptions, unit: str | None) -> Timestamps:
    """A column of numbers in `unit`, or of written times."""
    if pa.types.is_timestamp(column.cells.type):
        timestamps = pc.cast(column.cells, pa.timestamp("ns", column.cells.type.tz))
        offset = column.cells[int(column.present.argmax())].as_py().utcoffset()
        return Timestamps(to_int64(timestamps), SECOND, offset.total_seconds() if offset else 0.0)
    if options.time_format or not looks_numeric(column):
        return _parse_text_times(cast_to_text(column), options)
    time_formats = find_compact_formats(column)
    certain = bool(time_formats) and time_formats[0] in CERTAIN
    if certain and unit is None:
        return _parse_text_times(cast_to_text(column), options)
    if time_formats and unit is None:
        advice = " or ".join(f"trace.time_format={time_format}" for time_format in time_formats)
        raise column.make_error(
            column.present.argmax(),
            "may be a date or a time of day",
            f"set {advice}, or trace.time_unit for a number",
        )
    if certain:
        column.reading.warn(f"column {column.name!r} looks like dates; leave out trace.time_unit")
    return _parse_numeric_times(column, options, unit)


def _parse_numeric_times(column: Column, options: TraceOptions, unit: str | None) -> Timestamps:
    counts = parse_numbers(column, options)
    latest = counts.max()
    earliest = counts.min(where=counts != 0, initial=latest)
    if unit is None and latest >= _LATEST_EPOCH:
        units = [u for u in ("ms", "us", "ns") if _EPOCHS[0] < latest / PER_SECOND[u] < _EPOCHS[1]]
        advice = f"={units[0]} if it counts from 1970" if units else ", or trace.time_format"
        raise column.make_error(
            counts.argmax(), "is too large for seconds", f"set trace.time_unit{advice}"
        )
    serial = _SERIAL_DATES[0] <= earliest <= latest <= _SERIAL_DATES[1]
    if unit is None and serial:
        raise column.make_error(
            counts.argmax(),
            "may be a spreadsheet's count of days",
            "set trace.time_unit=d or trace.time_unit=s",
        )
    per_second = PER_SECOND[unit or "s"]
    origin = 0.0 if _EPOCHS[0] < earliest / per_second <= latest / per_second < _EPOCHS[1] else None
    if serial and unit == "d":
        origin = -86_400.0 * SERIAL_1970
    return Timestamps(counts, per_second, origin, unit or "s")


def _parse_text_times(column: Column, options: TraceOptions) -> Timestamps:
    column = column if options.time_format else insert_separators(column)
    counts, dated = parse_nanoseconds(column, options)
    zone = _ZONE.search(column.cells[int(column.present.argmax())].as_py() or "")
    origin = float(get_zone_offset(zone[1], options) or 0) if zone else 0.0
    return Timestamps(counts, SECOND, origin if dated else None)


def check_one_day(column: Column, clock: Timestamps) -> None:
    """Refuse times of day that seem to pass midnight."""
    if (wrap := np.diff(clock.counts[column.present]) < -43_200 * SECOND).any():
        raise column.make_error(
            np.flatnonzero(column.present)[wrap.argmax() + 1],
            "may be on the next day",
            "give trace.time=[date,clock], "
            "or if all rows are of one day, a trace.time_format such as %H:%M:%S",
        )

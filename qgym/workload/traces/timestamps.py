"""Written times, in nanoseconds.

ISO 8601 goes through Arrow. Any other spelling is split into a date, a clock and a zone. A log
holds few different dates, so those can be parsed one by one.
"""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.cells import Column, encode_cells, encode_texts, to_mask
from qgym.workload.traces.compact import cast_to_text
from qgym.workload.traces.options import TraceOptions

SECOND = 10**9
# The first day of 1970 in a spreadsheet's count of days.
SERIAL_1970 = 25_569
_DAY = 86_400 * SECOND
_LEAP_DAY_2000 = (date(2000, 2, 29) - date(1970, 1, 1)).days
_PARTS = (
    r"(?i)^\[?(?:(?P<before>.*?)(?:[ T:_,]|\x{a0}| at )+)??"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"[\s\x{a0}\x{202f}]*(?:(?P<half>[ap])\.?m\b\.?)?\s*"
    r"(?P<zone>(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|(?-i:[A-Z]{3,5}|Z|z))?(?P<after>(?: [^:]*)?)\]?$"
)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{2}|\d{4})")


def parse_nanoseconds(column: Column, options: TraceOptions) -> tuple[np.ndarray, bool]:
    """Nanoseconds, zero where a cell is null, and whether the cells have dates."""
    if options.time_format:
        return _parse_with_format(column, options.time_format), bool(
            re.search("%[djxc]", options.time_format)
        )
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        with suppress(pa.ArrowInvalid):
            # A cast that fails is slow, so a few cells go first.
            pc.cast(column.cells[:10], kind)
            return to_int64(pc.cast(column.cells, kind)), True
    return _parse_distinct(column, options)


def _parse_distinct(column: Column, options: TraceOptions) -> tuple[np.ndarray, bool]:
    """A busy log repeats each second many times, so only the different ones are taken apart."""
    cells = column.cells
    fractions: Any = 0
    first = cells[int(column.present.argmax())].as_py() or ""
    if match := re.search(r":\d\d:\d\d[.,](\d{1,9})$", first):
        digits = len(match[1])
        if pc.all(pc.match_substring_regex(cells, rf":\d\d:\d\d[.,]\d{{{digits}}}$")).as_py():
            ends = pc.cast(pc.utf8_slice_codeunits(cells, -digits), pa.int64())
            fractions = pc.fill_null(ends, 0).to_numpy() * 10 ** (9 - digits)
            cells = pc.utf8_slice_codeunits(cells, 0, -digits - 1)
    texts, which = encode_cells(cells)
    # An error then shows the first cell that has the text, and its row.
    firsts = np.zeros(len(texts), np.int64)
    firsts[which[::-1]] = np.arange(len(which))[::-1]
    once = replace(column, cells=column.cells.take(firsts), rows=column.rows[firsts])
    counts, dated = _parse_parts(once, pa.chunked_array([texts]), options)
    return counts[which] + fractions, dated


def to_int64(timestamps: Any) -> np.ndarray:
    return pc.fill_null(pc.cast(timestamps, pa.int64()), 0).to_numpy()


def _parse_with_format(column: Column, time_format: str) -> np.ndarray:
    import pandas as pd

    texts, full_format = column.cells.to_pandas(), time_format
    if lacks_year := bool(re.search("%[dj]", time_format) and not re.search("%[yY]", time_format)):
        texts, full_format = "2000 " + texts, f"%Y {time_format}"
    try:
        parsed = pd.to_datetime(texts, format=full_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(
            f"trace.time_format {time_format!r} is not a strptime format with each field at most "
            f"once: {error}"
        ) from None
    if (invalid := parsed.isna().to_numpy() & to_mask(column.cells.is_valid())).any():
        raise column.make_error(
            invalid.argmax(),
            f"does not fit {time_format!r}",
            "correct trace.time_format, or add it to trace.missing",
        )
    counts = to_int64(pc.cast(pa.array(parsed), pa.timestamp("ns", "UTC"))).copy()
    if lacks_year:
        days = counts[column.present] // _DAY
        counts[column.present] += (_assign_years(days, column) - days) * _DAY
    return counts


def _assign_years(days: np.ndarray, column: Column) -> np.ndarray:
    """Dates without a year, which were parsed as days of 2000, continued over New Year."""
    is_leap = (days == _LEAP_DAY_2000).any()
    year_length = 365 + is_leap
    if not is_leap:
        days = days + 365 + (days < _LEAP_DAY_2000)
    # A date lies within half a year of the one before it.
    jumps = np.rint(np.diff(days, prepend=days[:1]) / year_length).astype(np.int64)
    days = days - year_length * jumps.cumsum()
    if jumps.min() < 0 < jumps.max() and np.ptp(days) >= year_length:
        raise ValueError(
            f"column {column.name!r} has no years, and its order does not show them; "
            "sort the rows by time, or add the years"
        )
    remark = "the dates have no year, so the year and the weekdays that are shown are arbitrary"
    column.reading.remarks += [remark] * (remark not in column.reading.remarks)
    return days


def _parse_parts(column: Column, cells: Any, options: TraceOptions) -> tuple[np.ndarray, bool]:
    present = column.present
    # "8AM" is 8:00AM.
    cells = pc.replace_substring_regex(cells, r"(?i)(^|\s)(\d\d?)\s*([ap]\.?m\b)", r"\1\2:00\3")
    parts = pc.extract_regex(cells, _PARTS)

    def text(name: str) -> Any:
        return pc.fill_null(pc.struct_field(parts, name), "")

    def number(digits: Any) -> np.ndarray:
        return pc.cast(pc.utf8_lpad(digits, 1, "0"), pa.int64()).to_numpy()

    hour, minute, second = (number(text(name)) for name in ("hour", "minute", "second"))
    fraction = number(pc.utf8_rpad(pc.utf8_slice_codeunits(text("fraction"), 0, 9), 9, "0"))
    half = pc.ascii_lower(text("half"))
    twelve = to_mask(pc.not_equal(half, ""))
    if (invalid := (hour > np.where(twelve, 12, 24)) | (minute > 59) | (second > 60)).any():
        raise column.make_error(invalid.argmax(), "is not a time of day", "set trace.time_format")
    hour = np.where(twelve, hour % 12 + 12 * to_mask(pc.equal(half, "p")), hour)
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + fraction
    clocked = to_mask(parts.is_valid())
    clock -= _get_offsets(column, text("zone"), clocked, options)

    context = pc.binary_join_element_wise(text("before"), text("after"), " ")
    dates, which = encode_texts(pc.utf8_trim(pc.if_else(parts.is_valid(), context, cells), " ,"))
    dated = np.array([bool(d) for d in dates])[which]
    if not dated.any():
        return clock, False
    if (invalid := present & ~dated).any():
        raise column.make_error(invalid.argmax(), "has no date, though other rows have one")
    return np.where(
        present, _parse_dates(column, dates, which, options)[which] * _DAY + clock, 0
    ), True


def get_zone_offset(zone: str, options: TraceOptions) -> int | None:
    """The seconds that a zone is ahead of UTC, if that is known."""
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        sign, hours, minutes = match.groups("0")
        return int(sign + "60") * (60 * int(hours) + int(minutes))
    if options.zones and zone in options.zones:
        return round(3600 * options.zones[zone])
    return 0 if zone.upper() in ("Z", "UTC", "GMT") else None


def _get_offsets(
    column: Column, cells: Any, clocked: np.ndarray, options: TraceOptions
) -> np.ndarray:
    """Each row's offset from UTC. A zone's name alone will do if it is the same throughout."""
    zones, which = encode_texts(cells)
    used = np.unique(which[clocked])
    seconds = np.zeros(len(zones), np.int64)
    for i in used:
        if (offset := get_zone_offset(zones[i], options)) is None and len(used) > 1:
            raise column.make_error(
                ((which == i) & clocked).argmax(),
                "has no UTC offset, and other rows are in another zone",
                "give each zone's hours ahead of UTC, as in trace.zones={CET:1,CEST:2}",
            )
        seconds[i] = offset or 0
    return seconds[which] * SECOND


def _parse_dates(
    column: Column, dates: list[str], which: np.ndarray, options: TraceOptions
) -> np.ndarray:
    """Days since 1970 for each distinct date, if only one order of day and month fits them."""
    if (short := np.array([bool(re.fullmatch(r"\d{6}", text)) for text in dates])).any():
        row = short[which].argmax()
        clock = ":".join(["%H", "%M", "%S"][: 1 + str(column.cells[int(row)]).count(":")])
        raise column.make_error(
            row,
            "may start with the year or the day",
            f"set, say, 'trace.time_format=%y%m%d {clock}'",
        )
    numeric = [match for text in dates if (match := _NUMERIC_DATE.fullmatch(text))]
    # Points between the numbers are used only where the day comes first.
    dotted = bool(numeric) and all(match[2] == "." for match in numeric)
    orders = [True] if dotted or not numeric else [True, False]
    if options.day_first is not None:
        orders = [options.day_first]
    readings = [np.array([_parse_date(text, order) for text in dates], float) for order in orders]
    best = min(readings, key=lambda days: np.isnan(days).sum())
    filled = np.array([bool(text) for text in dates])
    if (invalid := np.isnan(best) & filled).any():
        raise column.make_error(
            invalid[which].argmax(),
            "is not a time that qgym can read",
            "set trace.time_format, or add it to trace.missing",
        )
    # Read wrongly, the days of 24/03/04 and 24/03/05 become years.
    other = np.array([_parse_date(text, False, year_first=True) for text in dates], float)[filled]
    if np.ptp(other) < np.ptp(best[filled]) and (options.day_first is None or np.ptp(other) < 31):
        raise column.make_error(
            filled[which].argmax(), "may start with the year", "set trace.time_format"
        )
    for days in readings:
        # Only differences matter, so readings that differ by a constant agree.
        shift = np.where(filled, days - best, (days - best)[filled][0])
        if not np.isnan(shift).any() and np.ptp(shift):
            raise column.make_error(
                (shift != 0)[which].argmax(),
                "may have the day or the month first",
                "set trace.day_first to true or false",
            )
    if len({days[filled][0] for days in readings if not np.isnan(days[filled]).any()}) > 1:
        column.reading.warn(
            f"{dates[filled.argmax()]!r} is read with the day first, which changes no gap, "
            "only the dates and weekdays; set trace.day_first to true or false"
        )
    days = np.nan_to_num(best).astype(np.int64)
    first = dates[filled.argmax()]
    if _parse_date(first, True, default_year=2004) > _parse_date(first, True):
        days[filled] = _assign_years(days[filled], column)
    return days


def _parse_date(
    text: str, day_first: bool, year_first: bool = False, default_year: int = 2000
) -> float:
    from dateutil import parser

    try:
        if match := _NUMERIC_DATE.fullmatch(text):
            a, b, year = int(match[1]), int(match[3]), int(match[4])
            if year_first and year < 100:
                year, a, b = a, b, year
            elif year_first:
                return np.nan
            year += 0 if year > 99 else 2000 if year < 70 else 1900
            found = date(year, b, a) if day_first else date(year, a, b)
        else:
            # With two sets of defaults, a missing month or day shows. A log may omit the year.
            one, other = (
                parser.parse(
                    text, default=datetime(default_year, n, n), ignoretz=True, yearfirst=year_first
                )
                for n in (1, 3)
            )
            if one != other or one.time() != datetime.min.time():
                return np.nan
            found = one.date()
    except (ValueError, OverflowError):
        return np.nan
    # Nanoseconds in 64 bits end in the year 2262.
    return (found - date(1970, 1, 1)).days if 1700 < found.year < 2250 else np.nan


def join_date_and_clock(day: Column, clock: Column) -> Column:
    """A date column and a clock column as one."""
    dates = day.cells
    if pa.types.is_timestamp(dates.type):
        dates = pc.cast(dates, pa.date32())
    elif day.is_text and pc.all(pc.match_substring_regex(dates, r"^[345]\d{4}$")).as_py():
        # A spreadsheet's count of days.
        days = pc.subtract(dates.cast(pa.int32()), pa.scalar(SERIAL_1970, pa.int32()))
        dates = days.cast(pa.date32())
    elif day.is_text:
        dates = pc.replace_substring_regex(dates, r"[ T]00:00(:00)?$", "")
    texts = [cast_to_text(column).cells for column in (day.with_cells(dates), clock)]
    cells = pc.binary_join_element_wise(*texts, " ")
    return replace(day, name=f"{day.name}+{clock.name}", cells=cells)

"""Cells as amounts: plain numbers, or durations such as 250ms, 2m3s, 04:35 and 1-02:03:04."""

import re
from decimal import Decimal
from string import ascii_letters
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.cells import Column, encode_cells, encode_texts, to_mask
from qgym.workload.traces.numbers import looks_numeric, parse_numbers
from qgym.workload.traces.options import PER_SECOND, TraceOptions

_SPELLINGS = {
    "d": "d day days",
    "h": "h hr hrs hour hours",
    "min": "m min mins minute minutes",
    "s": "s sec secs second seconds",
    "ms": "ms msec millis millisecond milliseconds",
    "us": "us \u00b5s \u03bcs usec microsecond microseconds",
    "ns": "ns nsec nanosecond nanoseconds",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# A capital M alone is more likely a million than a minute.
_UNITS |= {spell(w): u for w, u in _UNITS.items() for spell in (str.upper, str.title) if w != "m"}
_SPACES = " \u00a0\u202f"
_CLOCK = (
    r"^(?:(?P<d>\d+)(?:[-.]| ?days?,? |d ?))?"
    r"(?P<a>\d+):(?P<b>[0-5]\d)(?::(?P<c>[0-5]\d))?(?P<fraction>[.,]\d+)?$"
)
_COMPOUND = "".join(
    rf"(?:(?P<{unit}>\d+(?:\.\d+)?) ?(?:{'|'.join(words.split())}),? ?)?"
    for unit, words in _SPELLINGS.items()
)
_ISO = r"^P(?:(?P<d>\d+)D)?T?(?:(?P<h>\d+)H)?(?:(?P<min>\d+)M)?(?:(?P<s>\d+(?:\.\d+)?)S)?$"


def parse_amounts(
    column: Column, options: TraceOptions, unit: str | None, option: str
) -> tuple[np.ndarray, str | None]:
    """Non-negative amounts, and the unit that they were written in.

    They are in seconds if they have a unit. `option` is the one that gives `unit`.
    """
    if looks_numeric(column):
        try:
            amounts = parse_numbers(column, options) / PER_SECOND[unit or "s"]
        except ValueError:
            if not (column.is_text and _classify_suffixes(column)[1].any()):
                raise
            amounts, unit = _parse_durations(column, options, unit, option)
    elif column.is_text:
        amounts, unit = _parse_durations(column, options, unit, option)
    else:
        raise column.make_error(
            0, "is a moment, where an amount is needed", "set trace.size=[start,end]"
        )
    if (amounts < 0).any():
        raise column.make_error(
            (amounts < 0).argmax(), "is negative", "if it marks a missing value, set trace.missing"
        )
    return amounts, unit


def _classify_suffixes(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are bare numbers, and for a number with one unit, how many make a second."""
    words, which = encode_cells(pc.utf8_ltrim(column.cells, f"0123456789.,-{_SPACES}"))
    indices = pc.fill_null(pc.index_in(words, pa.array(["", *_UNITS])), len(_UNITS) + 1).to_numpy()
    per_second = np.array([0.0, *(PER_SECOND[unit] for unit in _UNITS.values()), 0.0])
    return (indices == 0)[which] & column.present, per_second[indices][which]


def _parse_durations(
    column: Column, options: TraceOptions, unit: str | None, option: str
) -> tuple[np.ndarray, str]:
    bare, per_second = _classify_suffixes(column)
    simple = bare | (per_second > 0)
    seconds, written = np.zeros(len(simple)), "durations"
    if (rest := column.present & ~simple).any():
        # A log of clock durations holds few different ones.
        texts, which = encode_cells(pc.if_else(pa.array(rest), column.cells, None))
        values, short = _parse_clocks(texts, hours=unit == "h")
        for pattern in (f"^{_COMPOUND}$", _ISO):
            values = np.where(np.isnan(values), _sum_units(texts, pattern), values)
        if (invalid := rest & np.isnan(values)[which]).any():
            raise column.make_error(invalid.argmax(), "is neither a number nor a duration")
        seconds = np.where(rest, values[which], 0.0)
        if short.any():
            written = "h:mm" if unit == "h" else "m:ss"
        if short.any() and unit not in ("s", "min", "h"):
            column.reading.warn(
                f"{texts[int(short.argmax())].as_py()!r} in column {column.name!r} is read as "
                f"minutes and seconds; set trace.{option}=h for hours and minutes, "
                f"or trace.{option}=min to confirm"
            )
    if simple.any():
        digits = pc.utf8_rtrim(column.cells, f"{ascii_letters}\u00b5\u03bc{_SPACES}")
        numbers = parse_numbers(
            column.with_cells(pc.if_else(pa.array(simple), digits, None)), options
        )
        if unit is None and (unclear := bare & (numbers != 0)).any():
            raise column.make_error(
                unclear.argmax(), "has no unit, though other rows have one", f"set trace.{option}"
            )
        seconds += numbers / np.where(per_second > 0, per_second, PER_SECOND[unit or "s"])
    return seconds, written


def _extract_numbers(parts: Any, name: str) -> np.ndarray:
    """A group of a regular expression as numbers, with NaN where it is empty."""
    digits = pc.replace_substring(pc.struct_field(parts, name), ",", ".")
    numbers = pc.cast(pc.if_else(pc.equal(digits, ""), None, digits), pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def _parse_clocks(texts: pa.Array, hours: bool) -> tuple[np.ndarray, np.ndarray]:
    """Seconds, and which texts have two fields that could be either m:ss or h:mm."""
    parts = pc.extract_regex(texts, _CLOCK)
    days, a, b, c, fraction = (
        _extract_numbers(parts, name) for name in ("d", "a", "b", "c", "fraction")
    )
    two = np.isnan(c) & ~np.isnan(a)
    short = two & np.isnan(days) & np.isnan(fraction)
    # Slurm writes days-hours:minutes.
    minutes = two & np.isnan(days) & ~(short & hours)
    last = np.where(minutes, b, np.nan_to_num(c)) + np.nan_to_num(fraction)
    whole = np.where(minutes, 60 * a, 86400 * np.nan_to_num(days) + 3600 * a + 60 * b)
    return whole + last, short


def _sum_units(texts: pa.Array, pattern: str) -> np.ndarray:
    parts = pc.extract_regex(texts, pattern)
    terms = np.array(
        [_extract_numbers(parts, unit.name) / PER_SECOND[unit.name] for unit in parts.type]
    )
    return np.where(np.isnan(terms).all(axis=0), np.nan, np.nansum(terms, axis=0))


def sum_attempts(column: Column) -> Column:
    """Cells such as "0.002, 0.400", which nginx writes after a retry, as their sum."""
    if not column.is_text or not pc.any(pc.match_substring(column.cells, " ")).as_py():
        return column
    texts, indices = encode_texts(column.cells)
    for index, text in enumerate(texts):
        if re.fullmatch(r"(\d+\.\d+|-)((,| :) (\d+\.\d+|-))+", text):
            texts[index] = str(sum(map(Decimal, re.findall(r"\d+\.\d+", text))))
    return column.with_cells(
        pa.chunked_array([pa.array([t or None for t in texts], pa.string()).take(indices)])
    )


def is_clock(column: Column) -> bool:
    """Whether the column holds times of day without dates."""
    pattern = r"(?i)^\d\d?(:\d\d(:\d\d([.,]\d+)?)?[\s\x{202f}]*([ap]\.?m\.?)?|\s*[ap]\.?m\.?)$"
    if not column.is_text or not (sample := column.sample()):
        return False
    return bool(to_mask(pc.match_substring_regex(pa.array(sample), pattern)).all())

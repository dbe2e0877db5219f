"""Cells as numbers, in either decimal style."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.cells import Column, encode_texts, match_cells, to_mask
from qgym.workload.traces.options import TraceOptions

_MISSING = ["", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none", "nil", "\\n"]
_MISSING += ["-", "--", "\u2013", "\u2014", "?", "."]
_SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
# Grafana's scales and units: "1.20K req/s", "3 Mil", "12 ops/min", "5 rps".
_SCALES = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "B": 1e9, "Bil": 1e9, "G": 1e9}
_PERIODS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hr": 3600, "hour": 3600}
_NOUNS = "req|reqs|requests|calls|jobs|ops|events|evt|msg|io|[rqcoetw]"
_FORMATTED_COUNT = (
    rf"^(?P<number>[^A-Za-z]*\d(?:[eE][+-]?\d+)?)[{_SPACES}]*(?P<scale>{'|'.join(_SCALES)})?"
    rf"[{_SPACES}]*(?i:(?:{_NOUNS})?(?P<period>/(?:{'|'.join(_PERIODS)})|p[sm])|requests|calls)?$"
)


def _build_number_pattern(point: str, group: str) -> str:
    groups = f"[{group}'\u2019_ \u00a0\u202f\u2009]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({groups}\d{{2,3}})*{groups}\d{{3}})"
    return rf"^[+-]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?$"


_STYLES = {".": _build_number_pattern(".", ","), ",": _build_number_pattern(",", ".")}


def clean_column(column: Column, marks: tuple[str | float, ...]) -> Column:
    """Trimmed cells, with null for every mark of a missing value."""
    cells = column.cells
    kind = cells.type
    if pa.types.is_duration(kind):
        per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        cells = pc.divide(pc.cast(cells, pa.int64()), per_second)
    elif pa.types.is_nested(kind):
        raise ValueError(f"column {column.name!r} holds lists or records; choose another")
    elif pa.types.is_floating(kind) or pa.types.is_integer(kind):
        cells = pc.cast(cells, pa.float64() if pa.types.is_floating(kind) else pa.int64())
    elif not pa.types.is_timestamp(kind):
        cells = pc.utf8_trim(pc.cast(cells, pa.string()), _SPACES)
        words = [*_MISSING, *(f"{m:.16g}" if isinstance(m, float) else m.lower() for m in marks)]
        cells = _set_null(cells, pc.is_in(pc.ascii_lower(cells), pa.array(words)))
    if cells.type in (pa.float64(), pa.int64()):
        values = [np.nan, *(mark for mark in marks if isinstance(mark, float))]
        cells = _set_null(
            cells, pc.is_in(pc.cast(cells, pa.float64(), safe=False), pa.array(values))
        )
    return replace(column, cells=cells)


def _set_null(cells: pa.ChunkedArray, mask: Any) -> pa.ChunkedArray:
    return pc.if_else(mask, None, cells) if pc.any(mask).as_py() else cells


def looks_numeric(column: Column) -> bool:
    """Whether most of the first cells are numbers, as opposed to times."""
    if not column.is_text:
        return not pa.types.is_timestamp(column.cells.type)
    sample = column.cells[:10_000].drop_null()[:100]
    if not len(sample):
        sample = column.cells.drop_null()[:100]
    return 2 * to_mask(pc.match_substring_regex(sample, "|".join(_STYLES.values()))).sum() >= len(
        sample
    )


def _find_decimal_mark(column: Column, options: TraceOptions) -> str:
    cells = column.cells
    invalid = {
        mark: to_mask(pc.invert(pc.match_substring_regex(cells, pattern)))
        for mark, pattern in _STYLES.items()
        if options.decimal in (None, mark)
    }
    mark = min(invalid, key=lambda mark: invalid[mark].sum())
    if invalid[mark].any():
        other = any(not misfit[invalid[mark].argmax()] for misfit in invalid.values())
        cause = "has another decimal mark than the other rows" if other else "is not a number"
        raise column.make_error(invalid[mark].argmax(), cause)
    if len(invalid) == 2 and not invalid[","].any():
        marked = to_mask(pc.match_substring_regex(cells, "[.,]"))
        if marked.any() and not invalid["."].any():
            raise column.make_error(
                marked.argmax(), "may be a decimal or grouped thousands", "set trace.decimal"
            )
    return mark


def _cast_numbers(column: Column, options: TraceOptions) -> pa.ChunkedArray:
    """64-bit whole numbers where all cells are, so that long ones stay exact; floats otherwise."""
    cells = column.cells
    if not column.is_text:
        return _require_finite(column, cells)
    with suppress(pa.ArrowInvalid):
        # A cast that fails is slow, so a few cells go first.
        pc.cast(cells[:100], pa.int64())
        # Arrow would accept hexadecimal.
        if not any(pc.any(pc.match_substring(cells, letter)).as_py() for letter in "xX"):
            return pc.cast(cells, pa.int64())
    if options.decimal == "." or not (options.decimal or column.semicolons):
        with suppress(pa.ArrowInvalid):
            return _require_finite(column, pc.cast(cells, pa.float64()))
    column = replace(column, cells=pc.replace_substring(cells, "\u2212", "-"))
    mark = _find_decimal_mark(column, options)
    digits = pc.replace_substring_regex(column.cells, rf"^\+|[^\deE+\-{mark}]", "")
    return _require_finite(column, pc.cast(pc.replace_substring(digits, mark, "."), pa.float64()))


def parse_numbers(column: Column, options: TraceOptions) -> np.ndarray:
    """The numbers, with zero for a null."""
    return pc.fill_null(_cast_numbers(column, options), 0).to_numpy()


def parse_counts(column: Column, options: TraceOptions) -> tuple[np.ndarray, bool]:
    """Counts, which a dashboard may format as in "1.20K req/s", and whether they are per second."""
    factors: Any = 1.0
    is_rate = False
    if column.is_text and match_cells(column.cells, "[A-Za-z]$").any():
        parts = pc.extract_regex(column.cells, _FORMATTED_COUNT)
        if (invalid := column.present & ~to_mask(parts.is_valid())).any():
            raise column.make_error(invalid.argmax(), "is not a count")
        scales, periods = (encode_texts(pc.struct_field(parts, k)) for k in ("scale", "period"))
        seconds = np.array([_PERIODS.get(text.lower().lstrip("/p"), 0) for text in periods[0]])
        seconds, is_rate = seconds[periods[1]], bool(seconds.any())
        factors = np.array([_SCALES.get(text, 1) for text in scales[0]])[scales[1]]
        factors = factors / np.maximum(seconds, 1)
        column = column.with_cells(pc.struct_field(parts, "number"))
    counts = parse_numbers(column, options) * factors
    if (negative := counts < 0).any():
        raise column.make_error(negative.argmax(), "is negative")
    return counts, is_rate


def count_decimals(column: Column) -> int:
    """The most digits after the decimal mark in a sample of a text column."""
    matches = (re.search(r"[.,](\d+)(?:Z|[+ -].*)?$", str(cell)) for cell in column.sample())
    return max((len(match[1]) for match in matches if match), default=0) * column.is_text


def find_resolution(values: np.ndarray, precision: float | None) -> float:
    """The common divisor of `values`, to 1e-6. Under 20 values may show only their `precision`."""
    steps = np.rint(np.minimum(values[:100_000], 1e12) * 1e6).astype(np.int64)
    divisor = max(int(np.gcd.reduce(steps)), 1) / 1e6
    return min(divisor, precision or 1.0) if len(steps) < 20 else divisor


def _require_finite(column: Column, numbers: pa.ChunkedArray) -> pa.ChunkedArray:
    if (invalid := to_mask(pc.invert(pc.is_finite(numbers)))).any():
        raise column.make_error(invalid.argmax(), "is not a finite number")
    return numbers

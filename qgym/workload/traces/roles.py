"""The columns besides the time, as arrays of numbers."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from qgym.workload.traces.cells import Column, encode_texts
from qgym.workload.traces.columns import RawTable
from qgym.workload.traces.dialects import RESPONSE_NAME, normalize_name, parse_percentile_name
from qgym.workload.traces.durations import is_clock, parse_amounts, sum_attempts
from qgym.workload.traces.moments import parse_times
from qgym.workload.traces.numbers import (
    clean_column,
    count_decimals,
    find_resolution,
    looks_numeric,
    parse_counts,
)
from qgym.workload.traces.options import PER_SECOND, TraceOptions
from qgym.workload.traces.trace import Reading

_MAX_GROUPS = 1000


class RoleParser:
    """Parses the columns of a table's roles.

    Attributes:
        values: An array for each role, with an entry for each row of the table.
        labels: For a role whose values are codes, the names that they stand for.
        metadata: The fields of `Trace` that describe the log as a whole.
        percentiles: The probability of each column of the role "percentiles".
    """

    def __init__(self, table: RawTable, options: TraceOptions) -> None:
        self.table, self.options, self.dialect = table, options, table.selection.dialect
        self.reading = table.columns[0].reading
        self.values: dict[str, np.ndarray] = {}
        self.labels: dict[str, tuple[str, ...]] = defaultdict(tuple)
        self.metadata: dict[str, Any] = {}
        self.percentiles: tuple[float, ...] = ()

    def get_columns(self, role: str) -> list[Column]:
        marks = (*(self.options.missing or ()), *self.dialect.missing)
        return [clean_column(column, marks) for column in self.table.role(role)]

    def parse_roles(self, time: Column) -> np.ndarray:
        """Fill in the attributes. Returns which rows have a time, and a size or a count."""
        sizes, counts = self.get_columns("size"), self.get_columns("count")
        complete = np.logical_and.reduce([column.present for column in (time, *sizes)])
        if counts:
            complete &= np.logical_or.reduce([column.present for column in counts])
        needed = "count" if counts else "size"
        if not complete.any():
            raise ValueError(
                f"none of its {len(complete):,} rows has both a time and a {needed} in the columns "
                f"{[c.name for c in (time, *sizes, *counts)]}; set trace.time and trace.{needed} "
                "to others"
            )
        self.reading.skipped[f"without a time or a {needed}"] += int((~complete).sum())
        if sizes:
            self._parse_sizes(sizes, complete)
        if counts:
            self._parse_counts(counts)
        else:
            self._parse_lags(sizes)
        for column in self.table.role("group"):
            self._parse_groups(column, complete)
        optional = {"server": self._parse_servers, "wait": self._parse_waits}
        for role, parse in (optional | {"percentiles": self._parse_percentiles}).items():
            # A column that the user did not ask for must not make the log unreadable.
            with suppress(*[ValueError] * (role in self.table.selection.optional)):
                if columns := self.get_columns(role):
                    parse(columns, complete)
        return complete

    def _parse_sizes(self, sizes: list[Column], complete: np.ndarray) -> None:
        options, own_unit = self.options, self.dialect.units.get(sizes[0].name)
        name, unit = sizes[-1].name, options.size_unit
        is_response = name in self.dialect.response or RESPONSE_NAME.search(normalize_name(name))
        if len(sizes) == 2:
            time_unit = unit or options.time_unit or own_unit
            self.values["size"] = _subtract_columns(
                sizes[0], sizes[1], options, time_unit, complete
            )
            self.reading.units["size"] = "the seconds between them"
        else:
            unit = unit or own_unit  # type: ignore[assignment]
            column = sum_attempts(sizes[0]) if is_response else sizes[0]
            self.values["size"], written_unit = parse_amounts(column, options, unit, "size_unit")
            self.reading.units |= {"size": written_unit} if written_unit else {}
        decimals = count_decimals(sizes[0])
        precision = 10.0**-decimals / PER_SECOND[unit or "s"] if decimals else None
        sample = self.values["size"][np.flatnonzero(complete[:1_000_000])]
        self.metadata["size_resolution"] = find_resolution(sample, precision)
        self.metadata["size_kind"] = options.size_kind or ("response" if is_response else "service")
        for column in self.get_columns("estimate"):
            estimate_unit = options.size_unit or self.dialect.units.get(column.name) or unit
            self.values["estimate"] = _read_estimates(column, options, estimate_unit, complete)

    def _parse_lags(self, sizes: list[Column]) -> None:
        """The time from each job's arrival to its timestamp, if that marks its end."""
        for column in self.get_columns("lag"):
            if [column.name] == [size.name for size in sizes]:
                self.values["lag"] = self.values["size"]
            else:
                lags = parse_amounts(sum_attempts(column), self.options, "s", "size_unit")
                self.values["lag"] = lags[0]
        if self.options.stamp != "end" or "lag" in self.values:
            return
        if sizes:
            self.values["lag"] = self.values["size"]
        elif "stamp" in self.table.selection.defaults:
            self.reading.warn(
                "the time column seems to hold the jobs' ends, but without sizes it is taken as "
                "their arrivals; set trace.stamp=start to confirm"
            )
        else:
            raise ValueError("trace.stamp=end needs durations to subtract; set trace.size")

    def _parse_counts(self, columns: list[Column]) -> None:
        count_type = self.options.count_type
        if len(columns) > 1 and count_type == "cumulative":
            raise ValueError("counters are reset one by one, so trace.count must be one column")
        parsed = [parse_counts(column, self.options) for column in columns]
        self.values["count"] = np.sum([counts for counts, _ in parsed], axis=0)
        if any(is_rate for _, is_rate in parsed):
            if count_type not in (None, "rate"):
                raise ValueError("its counts have the unit of a rate; leave out trace.count_type")
            self.table.selection.defaults["count_type"] = "rate"
        for role in ("series", "metric", "le", "quantile"):
            for column in self.table.role(role):
                texts, codes = encode_texts(column.text)
                if role in ("le", "quantile"):
                    self.values[role] = np.array([_parse_label(text) for text in texts])[codes]
                elif any(texts):
                    self.values[role], self.labels[role] = codes, tuple(texts)

    def _parse_groups(self, column: Column, complete: np.ndarray) -> None:
        texts, indices = encode_texts(column.text)
        used = sorted(np.flatnonzero(np.bincount(indices[complete])), key=texts.__getitem__)
        if len(used) > _MAX_GROUPS:
            raise ValueError(
                f"column {column.name!r} has {len(used):,} different values, and groups may have "
                f"{_MAX_GROUPS:,}; set trace.group to another, or keep some with trace.where"
            )
        codes = np.zeros(len(texts), np.int16)
        codes[used] = np.arange(len(used))
        self.values["group"] = codes[indices]
        self.labels["group"] = tuple(texts[i] or "(none)" for i in used)

    def _parse_servers(self, columns: list[Column], complete: np.ndarray) -> None:
        texts, indices = encode_texts(columns[0].text)
        # After retries nginx lists every back end. The last one sent the response.
        names = [re.split(", | : ", text)[-1] for text in texts]
        used = np.flatnonzero(np.bincount(indices[complete]))
        if labels := sorted({names[i] for i in used} - {"", "-"}):
            codes = {label: code for code, label in enumerate(labels)}
            self.values["server"] = np.array([codes.get(n, -1) for n in names], np.int32)[indices]
            self.metadata["server_labels"] = tuple(labels)

    def _parse_waits(self, columns: list[Column], complete: np.ndarray) -> None:
        # The sizes have caused any warning about the way that durations are written.
        first, *rest = (replace(c, reading=Reading(self.reading.files)) for c in columns)
        known = np.logical_and.reduce([column.present for column in columns]) & complete
        if not known.any():
            return
        if rest:
            waits = _subtract_columns(first, rest[0], self.options, self.options.time_unit, known)
        else:
            unit = self.dialect.units.get(first.name) or self.options.size_unit
            waits = parse_amounts(first, self.options, unit, "size_unit")[0]
        self.values["wait"] = np.where(known, waits, np.nan)

    def _parse_percentiles(self, columns: list[Column], complete: np.ndarray) -> None:
        def parse(column: Column) -> np.ndarray:
            suffix = re.search(r"(?i)[\W_](ms|us)\W*$", column.name)
            unit = self.options.size_unit or (suffix[1].lower() if suffix else "s")
            return parse_amounts(column, self.options, unit, "size_unit")[0]

        self.values["percentiles"] = np.column_stack([parse(column) for column in columns])
        self.percentiles = tuple(parse_percentile_name(c.name) or 0.0 for c in columns)


def _parse_label(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _subtract_columns(
    first: Column, last: Column, options: TraceOptions, unit: str | None, complete: np.ndarray
) -> np.ndarray:
    if looks_numeric(first) != looks_numeric(last):
        raise ValueError(
            f"columns {first.name!r} and {last.name!r} must both hold times or numbers; "
            "set trace.size to two such columns"
        )
    clocks = is_clock(first) and is_clock(last)
    if clocks:
        # The format is that of the arrivals, which have dates too.
        options = options.replace(time_format=None)
    if first.cells.type == last.cells.type:
        # Read as one column, both get the same order of day and month.
        cells = pa.chunked_array(first.cells.chunks + last.cells.chunks)
        name, rows = f"{first.name}/{last.name}", np.tile(first.rows, 2)
        both = parse_times(replace(first, name=name, cells=cells, rows=rows), options, unit)
        (start, end), per_second = np.split(both.counts, 2), both.per_second
    else:
        (start, per_second, *_), (end, *_) = (parse_times(c, options, unit) for c in (first, last))
    seconds = (end - start) / per_second
    if clocks and (overnight := (seconds < -43_200) & complete).any():
        seconds += 86_400 * overnight
        first.reading.remarks.append(f"{overnight.sum():,} jobs are taken to end after midnight")
    if (backwards := (seconds < 0) & complete).any():
        raise last.make_error(backwards.argmax(), f"lies before the start in column {first.name!r}")
    return seconds


def _read_estimates(
    column: Column, options: TraceOptions, unit: str | None, complete: np.ndarray
) -> np.ndarray:
    known = column.present
    if not (known & complete).any():
        raise ValueError(f"column {column.name!r} is empty; set trace.estimate to another")
    estimates, written = parse_amounts(column, options, unit, "size_unit")
    column.reading.units |= {"estimate": written} if written else {}
    if lacking := int((complete & ~known).sum()):
        # Dropping these jobs would lower the load.
        estimates = np.where(known, estimates, np.median(estimates[known & complete]))
        column.reading.remarks.append(f"{lacking:,} jobs lack an estimate and get the median one")
    return estimates

"""Leaving out the rows that are no jobs, or that the user does not want."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.cells import (
    Column,
    encode_cells,
    escape_pattern,
    filter_rows,
    match_cells,
    normalize_text,
    to_mask,
)
from qgym.workload.traces.columns import RawTable
from qgym.workload.traces.non_jobs import Dropped, Marks
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.trace import Reading


def _build_value_pattern(value: str) -> str:
    if value in ("true", "false"):
        return f"(?i:{value})"
    with suppress(ValueError):
        if (number := float(value)).is_integer() and value in (str(int(number)), str(number)):
            return rf"{int(number)}(?:\.0*)?"
    return ".*".join(map(escape_pattern, normalize_text(value).split("*")))


def match_condition(column: Column, condition: Any) -> np.ndarray:
    """The rows that meet one condition of `where`. A star stands for any text."""
    texts, which = encode_cells(column.text)
    negated = isinstance(condition, Mapping)
    found = np.zeros(len(texts), bool)
    for value in condition["not"] if negated else condition:
        equal = match_cells(texts, f"(?s)^{_build_value_pattern(value)}$")
        if not equal.any():
            common = texts.take(np.argsort(-np.bincount(which), kind="stable")[:8]).to_pylist()
            column.reading.warn(
                f"no row has {value!r} in column {column.name!r}, whose commonest values are "
                f"{[text[:40] for text in common]}; correct trace.where"
            )
        found |= equal
    return (found != negated)[which]


def drop_repeated_headers(table: RawTable) -> None:
    """Drop the header rows that joined files repeat."""
    columns = [*table.role("time"), *table.role("size")]
    if all(c.is_text for c in columns) and not columns[0].name.isdigit():
        named = [to_mask(pc.is_in(c.cells, pa.array([c.name, "\ufeff" + c.name]))) for c in columns]
        table.columns = filter_rows(table.columns, ~np.logical_and.reduce(named))


def select_rows(table: RawTable, options: TraceOptions, reading: Reading) -> np.ndarray:
    """Which rows to keep. `reading` counts each of the others under its first reason."""
    kept = np.ones(len(table.columns[0].cells), bool)
    selected, dropped = kept.copy(), Dropped({}, {})
    for column, condition in zip(table.role("where"), (options.where or {}).values(), strict=True):
        selected &= match_condition(column, condition)
    if (classify_rows := table.selection.dialect.classify_rows) and len(kept):
        marks = {column.name: column for column in table.role("marks")}
        dropped = classify_rows(Marks(marks, selected, options))
    if dropped.warning:
        reading.warn(dropped.warning)
    excluded = dropped.excluded | ({"not matching trace.where": ~selected} if options.where else {})
    for tally, reasons in ((reading.excluded, excluded), (reading.skipped, dropped.skipped)):
        for reason, rows in reasons.items():
            tally[reason] += int((kept & rows).sum())
            kept &= ~rows
    if len(kept) and not kept.any():
        reasons_given = "; ".join([reading.left_out, *reading.warnings])
        raise ValueError(
            f"no row is left: {reasons_given}" + "; widen trace.where" * bool(options.where)
        )
    return kept

"""Tables in text: delimited, fixed-width, and the Standard Workload Format."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from statistics import mode
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from qgym.workload.traces.cells import Block, encode_cells, filter_rows, match_cells, to_mask
from qgym.workload.traces.columns import RawTable, find_header, select_columns, stack_blocks
from qgym.workload.traces.dialects import SWF
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.source import HEAD_ROWS, Source, join_lines

_SWF_FIELDS = [
    *("job_number", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory"),
    *("requested_processors", "requested_time", "requested_memory", "status", "user", "group"),
    *("executable", "queue", "partition", "preceding_job", "think_time"),
]
# A "#" that a space does not follow may begin a value, such as a ticket number.
_COMMENT = r'"?#(\s.*)?$'


class Layout(NamedTuple):
    delimiter: str
    # The lines before the first row of data.
    skipped_lines: int
    names: Sequence[str]


def _split_lines(lines: Sequence[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """For a header search: each row's fields, with the number of its last line."""
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}; is a quote left open?") from None


def find_layout(source: Source, options: TraceOptions) -> Layout:
    """The first delimiter with which some row names the columns that are needed."""
    head, errors = source.head[:HEAD_ROWS], []
    filled = [line for line in head if line.strip()]

    def is_rare(delimiter: str) -> bool:
        return 2 * sum(delimiter not in line for line in filled) > len(filled)

    # Commas and spaces also occur inside fields, so they come last.
    for delimiter in options.delimiter or [*sorted("\t;|,", key=is_rare), " "]:
        try:
            numbered = _split_lines(head, delimiter)
            header_rows, names = find_header(options, [row for _, row in numbered])
        except ValueError as error:
            errors.append((is_rare(delimiter), error))
        else:
            return Layout(delimiter, numbered[header_rows - 1][0] if header_rows else 0, names)
    is_unsplit, best = min(errors, key=lambda pair: pair[0])
    if is_unsplit and filled:
        best.args = (f"{best}; if the columns are not split right, set trace.delimiter",)
    raise best


def score_delimited(source: Source, options: TraceOptions) -> float:
    """Above zero even without a header, since this format has the most helpful errors."""
    try:
        find_layout(source, options)
    except ValueError:
        return 1e-6
    return 0.5


def read_delimited(source: Source, options: TraceOptions) -> RawTable:
    delimiter, skipped_lines, names = find_layout(source, options)
    selection = select_columns(options, names)
    sample = _split_lines(source.head[skipped_lines : skipped_lines + 20], delimiter)
    parser = _RowParser(delimiter, len(names), selection.indices)
    # Where all rows have a trailing delimiter, or lack their last field, none needs a repair.
    parser.width = max(mode([len(row) for _, row in sample if row] or [0]), 1)
    if parser.width <= max(selection.indices):
        parser.width = len(names)
    blank = rf'^((\s|\x{{{ord(delimiter):x}}}|"")*$|\s*{_COMMENT})'

    def iter_parsed_blocks() -> Iterator[Block]:
        for rows, lines in source.iter_blocks(quoted=True):
            kept = rows > skipped_lines
            # The first character rules most lines out, far faster than the pattern does.
            is_blank = ~to_mask(pc.ascii_is_alnum(pc.utf8_slice_codeunits(lines, 0, 1)))
            is_blank[is_blank] = match_cells(lines.filter(is_blank), blank)
            if is_blank.any():
                # A line within a quoted field is part of that field, whatever it looks like.
                kept &= ~is_blank | ~_find_row_starts(lines) & match_cells(lines, '"')
            yield parser.parse(rows[kept], lines.filter(kept))

    return stack_blocks(selection, iter_parsed_blocks(), semicolons=delimiter == ";")


def _find_row_starts(lines: pa.Array) -> np.ndarray:
    quote_counts = pc.count_substring(lines, '"').to_numpy()
    return (quote_counts.cumsum() - quote_counts) % 2 == 0


class _RowParser:
    """Parses lines with Arrow. A row with other than `width` fields is padded or trimmed."""

    def __init__(self, delimiter: str, name_count: int, indices: Sequence[int]) -> None:
        self.delimiter, self.name_count, self.indices = delimiter, name_count, indices
        self.width, self.allows_short_rows = name_count, True

    def parse(self, rows: np.ndarray, lines: pa.Array) -> Block:
        if not len(lines):
            return rows, [lines] * len(self.indices)
        if self.delimiter == " ":
            lines = pc.binary_join(pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines)), " ")
        elif pc.any(pc.match_substring(lines, ' "')).as_py():
            padded_quote = rf'(^|\x{{{ord(self.delimiter):x}}}) +"'
            lines = pc.replace_substring_regex(lines, padded_quote, r'\1"')
        ragged: list[Any] = []
        table = self._read_csv(lines, self.width, ragged)
        if (row_count := len(table) + len(ragged)) < len(rows):
            starts = _find_row_starts(lines)
            if starts.sum() != row_count or pc.sum(pc.count_substring(lines, '"')).as_py() % 2:
                row = rows[max(int(np.argmin(starts)) - 1, 0)]
                raise ValueError(f"row {row} has a quote that is left open; close or remove it")
            rows = rows[starts]
        is_regular = np.ones(len(rows), bool)
        is_regular[[row.number - 1 for row in ragged]] = False
        cells = self._select_cells(table, rows[is_regular], self.width)
        ragged = [row for row in ragged if not row.text.lstrip().startswith("#")]
        if not ragged:
            return rows[is_regular], cells
        ragged_rows = rows[[row.number - 1 for row in ragged]]
        rows = np.append(rows[is_regular], ragged_rows)
        order = np.argsort(rows, kind="stable")
        pairs = zip(cells, self._parse_ragged(ragged, ragged_rows), strict=True)
        return rows[order], [pa.concat_arrays(pair).take(order) for pair in pairs]

    def _parse_ragged(self, ragged: list[Any], rows: np.ndarray) -> list[pa.Array]:
        if not self.allows_short_rows:
            raise ValueError(
                f"row {rows[0]} has {ragged[0].actual_columns} fields, and the format has "
                f"{self.name_count}"
            )
        width = max(self.name_count, *(row.actual_columns for row in ragged))
        lines = [row.text + self.delimiter * (width - row.actual_columns) for row in ragged]
        return self._select_cells(self._read_csv(pa.array(lines), width, []), rows, width)

    def _select_cells(self, table: pa.Table, rows: np.ndarray, width: int) -> list[pa.Array]:
        for index in reversed(range(self.name_count, width)):
            if (is_filled := match_cells(table[str(index)], r"\S")).any():
                raise ValueError(
                    f"row {rows[is_filled.argmax()]} has {index + 1} fields and the header "
                    f"{self.name_count}; quote the fields that hold the delimiter"
                )
        return [table[str(index)].combine_chunks() for index in self.indices]

    def _read_csv(self, lines: pa.Array, width: int, ragged: list[Any]) -> pa.Table:
        def skip_row(row: Any) -> str:
            ragged.append(row)
            return "skip"

        needed = [*self.indices, *range(self.name_count, width)]
        types = {str(index): pa.string() for index in needed}
        text = join_lines(lines)
        return arrow_csv.read_csv(
            text,
            arrow_csv.ReadOptions(
                use_threads=False,
                block_size=text.size() + 1,
                column_names=[str(index) for index in range(width)],
            ),
            arrow_csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=skip_row
            ),
            arrow_csv.ConvertOptions(column_types=types, include_columns=list(types)),
        )


def find_rule(source: Source) -> int | None:
    """The index of the line of dashes under a fixed-width header."""
    # One dash or two are marks of a missing value.
    lines = enumerate(source.head[1:HEAD_ROWS], 1)
    return next((i for i, s in lines if "---" in s and re.fullmatch(r"\s*-+( +-+)+\s*", s)), None)


def read_fixed_width(source: Source, options: TraceOptions) -> RawTable:
    """Columns as wide as the runs of dashes under their names, as sacct prints them."""
    if (rule := find_rule(source)) is None:
        raise ValueError("has no row of dashes under its header; set trace.delimiter=' '")
    starts = [0, *(match.start() + 1 for match in re.finditer(" -", source.head[rule].lstrip()))]
    indent = len(source.head[rule]) - len(source.head[rule].lstrip())
    starts[1:] = [start + indent for start in starts[1:]]
    spans = list(zip(starts, [*starts[1:], 1 << 30], strict=True))
    selection = select_columns(options, [source.head[rule - 1][a:b].strip() for a, b in spans])

    def iter_parsed_blocks() -> Iterator[Block]:
        for rows, lines in source.iter_blocks():
            kept = (rows > rule + 1) & match_cells(lines, r"[^-\s]")
            rest, cells = lines.filter(kept), []
            for start, end in spans[: max(selection.indices) + 1]:
                cell, rest = _split_field(rest, end - start)
                cells.append(cell)
            yield rows[kept], [pc.utf8_trim_whitespace(cells[i]) for i in selection.indices]

    return stack_blocks(selection, iter_parsed_blocks())


def _split_field(lines: pa.Array, width: int) -> tuple[pa.Array, pa.Array]:
    """The first field with the space after it, and the rest. A longer value shifts the rest."""
    cells, rest = pc.utf8_slice_codeunits(lines, 0, width), pc.utf8_slice_codeunits(lines, width)
    overflows = pc.and_not(pc.not_equal(rest, ""), pc.ends_with(cells, " "))
    if pc.any(overflows).as_py():
        parts = pc.extract_regex(rest, r"^(?P<overflow>\S*) ?(?P<rest>.*)")
        longer = pc.binary_join_element_wise(cells, parts.field("overflow"), "")
        return pc.if_else(overflows, longer, cells), pc.if_else(
            overflows, parts.field("rest"), rest
        )
    return cells, rest


def is_swf(source: Source) -> bool:
    lines = source.content_lines
    first_row = next((line.split() for line in lines if not line.startswith(";")), [])
    has_header = bool(lines) and lines[0].startswith(";") and len(first_row) == len(_SWF_FIELDS)
    return has_header or ".swf" in os.path.basename(source.path).lower()


def _find_swf_origin(source: Source) -> float | None:
    """The log's start on its local clock. A zone's name allows for summer time."""
    header = dict(re.findall(r";\s*(\w+):[ \t]*(\S+)", "\n".join(source.head)))
    with suppress(KeyError, ValueError, OverflowError):
        start = int(header["UnixStartTime"])
        with suppress(KeyError, ValueError, OSError):
            offset = datetime.fromtimestamp(start, ZoneInfo(header["TimeZoneString"])).utcoffset()
            return start + offset.total_seconds()  # type: ignore[union-attr]
        return start + float(header.get("TimeZone", 0))
    return None


def read_swf(source: Source, options: TraceOptions) -> RawTable:
    dialect = replace(SWF, origin=_find_swf_origin(source))
    selection = select_columns(options, _SWF_FIELDS, dialect)
    parser = _RowParser(" ", len(_SWF_FIELDS), selection.indices)
    parser.allows_short_rows = False

    def iter_parsed_blocks() -> Iterator[Block]:
        for rows, lines in source.iter_blocks():
            lines = pc.replace_substring_regex(lines, ";.*", "")
            kept = match_cells(lines, r"\S")
            yield parser.parse(rows[kept], lines.filter(kept))

    table = stack_blocks(selection, iter_parsed_blocks())
    _merge_partial_executions(table)
    return table


def _merge_partial_executions(table: RawTable) -> None:
    """A preempted job has a row for each execution, and may have a row that sums them too."""
    columns = {column.name: column for column in table.columns}
    is_partial = match_cells(columns["status"].cells, r"^[234](\.0*)?$")
    if not is_partial.any():
        return
    jobs = encode_cells(columns["job_number"].cells)[1]
    is_unsummed = is_partial & ~np.isin(jobs, jobs[~is_partial])
    kept = ~is_partial
    kept[np.flatnonzero(is_unsummed)[np.unique(jobs[is_unsummed], return_index=True)[1]]] = True
    if is_unsummed.any() and (run_times := columns.get("run_time")):
        totals = np.bincount(jobs, run_times.cells.cast(pa.float64()).to_numpy().clip(0))[jobs]
        cells = pc.if_else(is_unsummed, pa.array(totals).cast(pa.string()), run_times.cells)
        columns["run_time"] = run_times.with_cells(cells)
    table.columns = filter_rows(list(columns.values()), kept)
    table.excluded["partial executions"] = int((~kept).sum())

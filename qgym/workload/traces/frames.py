"""Tables whose cells have types: Parquet files, Excel workbooks and DataFrames."""

import warnings
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from qgym.base.settings import unknown
from qgym.workload.traces.cells import format_cell
from qgym.workload.traces.columns import (
    RawTable,
    find_header,
    select_columns,
    stack_blocks,
    stack_rows,
)
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.source import HEAD_ROWS, Source, check_row_limit


def read_parquet(source: Source, options: TraceOptions) -> RawTable:
    from pyarrow.parquet import ParquetFile

    with source.open_bytes() as stream:
        parquet = ParquetFile(stream)
        check_row_limit(parquet.metadata.num_rows)
        selection = select_columns(options, parquet.schema_arrow.names)
        names = [parquet.schema_arrow.names[i] for i in selection.indices]
        table = parquet.read(names, use_threads=False)
    return stack_blocks(selection, [(np.arange(1, len(table) + 1), [table[n] for n in names])])


def read_frame(frame: Any, options: TraceOptions) -> RawTable:
    """A pandas DataFrame. Rows are numbered from 1 in errors, whatever its index."""
    check_row_limit(len(frame))
    selection = select_columns(options, [str(name) for name in frame.columns])
    columns = [frame.iloc[:, index] for index in selection.indices]
    # A column of Python objects may mix types, so it is read as a file would be: as text.
    cells = [
        pa.array(
            c.map(format_cell, na_action="ignore") if c.dtype == object else c, from_pandas=True
        )
        for c in columns
    ]
    return stack_blocks(selection, [(np.arange(1, len(frame) + 1), cells)])


def read_workbook(source: Source, options: TraceOptions) -> RawTable:
    from openpyxl import load_workbook

    with source.open_bytes() as stream, warnings.catch_warnings():
        # It warns of styles and extensions, which do not concern the cells.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        try:
            sheets = load_workbook(stream, read_only=True, data_only=True).worksheets
        except (KeyError, SyntaxError):
            raise ValueError(
                "is a zip archive, but no readable .xlsx workbook; unpack it"
            ) from None
        if options.sheet is not None:
            titles = [sheet.title for sheet in sheets]
            sheets = [s for i, s in enumerate(sheets, 1) if options.sheet in (i, s.title)]
            if not sheets:
                raise unknown("sheet", options.sheet, titles)
        found, errors = {}, []
        for sheet in sheets:
            # Some writers record a wrong extent, which would hide rows.
            sheet.reset_dimensions()
            rows = ([format_cell(c) for c in row] for row in sheet.iter_rows(values_only=True))
            head = list(islice(rows, HEAD_ROWS))
            try:
                found[sheet.title] = (*find_header(options, head), chain(head, rows))
            except ValueError as error:
                errors.append(error)
        if len(found) > 1:
            raise ValueError(f"the sheets {list(found)} all hold the columns; set trace.sheet")
        if not found:
            raise errors[0]
        ((header_rows, names, body),) = found.values()
        selection = select_columns(options, names)
        indices = selection.indices
        return stack_rows(
            selection,
            (
                (number, [row[i] if i < len(row) else "" for i in indices])
                for number, row in islice(enumerate(body, 1), header_rows, None)
                if not _is_blank_or_comment(row)
            ),
        )


def _is_blank_or_comment(row: list[str]) -> bool:
    filled = [cell.strip() for cell in row if cell.strip()]
    return not filled or (filled[0][0] == "#" and (len(filled) == 1 or filled[0][1:2] == " "))

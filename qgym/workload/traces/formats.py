"""The table of formats, and reading the selected columns of any of them."""

import lzma
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from qgym.workload.traces import access_logs, delimited, frames, jmeter, monitoring, records, spans
from qgym.workload.traces.cells import FILE_BIT, Column, concatenate_cells
from qgym.workload.traces.columns import NoDataError, RawTable
from qgym.workload.traces.dialects import normalize_name
from qgym.workload.traces.filters import drop_repeated_headers
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.source import Source, check_row_limit
from qgym.workload.traces.trace import Reading


class Format(NamedTuple):
    """`score` is 1 for a file that is certainly in this format, and 0 for one that is not."""

    score: Callable[[Source, TraceOptions], float]
    read: Callable[[Source, TraceOptions], RawTable]


# The highest score wins, and of equal ones the first. `trace.format` also takes a dialect's name.
FORMATS = {
    "parquet": Format(lambda s, _: s.head_bytes.startswith(b"PAR1"), frames.read_parquet),
    "xlsx": Format(lambda s, _: s.head_bytes.startswith(b"PK\x03\x04"), frames.read_workbook),
    "xml": Format(lambda s, _: jmeter.is_xml(s), jmeter.read_xml),
    "prometheus": Format(lambda s, _: monitoring.is_prometheus(s), monitoring.read_prometheus),
    "cloudwatch": Format(lambda s, _: monitoring.is_cloudwatch(s), monitoring.read_cloudwatch),
    "spans": Format(spans.has_spans, spans.read_spans),
    "json": Format(lambda s, _: records.is_document(s), records.read_json),
    "jsonl": Format(lambda s, _: records.score_json_lines(s), records.read_json_lines),
    "swf": Format(lambda s, _: delimited.is_swf(s), delimited.read_swf),
    "fixed_width": Format(lambda s, _: bool(delimited.find_rule(s)), delimited.read_fixed_width),
    "access_log": Format(access_logs.score_access_log, access_logs.read_access_log),
    "csv": Format(delimited.score_delimited, delimited.read_delimited),
}


def detect_format(source: Source, options: TraceOptions) -> Format:
    """The format that `trace.format` names, or else the one that the content fits best."""
    if options.format in FORMATS:
        return FORMATS[options.format]
    if options.delimiter:
        return FORMATS["csv"]
    if source.head_bytes.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted Excel file; save it as .xlsx or CSV")
    scored = []
    for candidate in FORMATS.values():
        if (score := candidate.score(source, options)) == 1:
            return candidate
        scored.append((score, candidate))
    return max(scored, key=lambda pair: pair[0])[1]


def read_table(paths: list[str], options: TraceOptions, reading: Reading) -> RawTable:
    """The selected columns of `trace.data`, or of all the files, one after the other."""
    tables = {}
    if options.data is not None:
        tables[options.data.label] = frames.read_frame(options.data.frame, options)
    for path in paths:
        try:
            tables[path] = _read_file(path, options)
        except ValueError as error:
            if len(paths) == 1:
                raise
            # Rotating a log leaves empty files.
            if not isinstance(error, NoDataError):
                raise type(error)(f"{path}: {error}") from None
        check_row_limit(sum(len(each.columns[0].cells) for each in tables.values()))
    if not tables:
        raise NoDataError("the files hold no data")
    for path, table in tables.items():
        drop_repeated_headers(table)
        reading.files.append(path)
        reading.skipped.update(table.skipped)
        reading.excluded.update(table.excluded)
        for warning in table.warnings:
            reading.warn(warning)
    if len(tables) > 1:
        table = _concatenate_tables(list(tables.values()), reading.files)
    table.columns = [replace(column, reading=reading) for column in table.columns]
    return table


def _concatenate_tables(tables: list[RawTable], paths: list[str]) -> RawTable:
    """Joined before they are parsed, the files agree on the order of day and month."""
    for table in tables:
        table.discard(*(r for r in table.selection.optional if not all(t.role(r) for t in tables)))
    kinds = [
        (t.selection.dialect.name, *map(normalize_name, t.selection.selected_names)) for t in tables
    ]
    for path, kind in zip(paths, kinds, strict=True):
        if kind != kinds[0]:
            raise ValueError(
                f"{path} has the format and columns {kind}, and {paths[0]} has {kinds[0]}; "
                "give trace.path files of one kind"
            )
    rows = np.concatenate([t.columns[0].rows + (i << FILE_BIT) for i, t in enumerate(tables)])
    columns = []
    for parts in zip(*(table.columns for table in tables), strict=True):
        cells = concatenate_cells([part.cells for part in parts])
        columns.append(Column(parts[0].name, cells, rows, any(p.semicolons for p in parts)))
    return RawTable(tables[0].selection, columns)


def _read_file(path: str, options: TraceOptions) -> RawTable:
    try:
        source = Source(path, options.encoding)
        return detect_format(source, options).read(source, options)
    except IsADirectoryError:
        raise ValueError(f"is a folder; name its files, as in trace.path={path}/*") from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror or error}") from None
    except UnicodeError as error:
        raise ValueError(f"cannot be decoded ({error}); set trace.encoding") from None
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException) as error:
        raise ValueError(f"is damaged or cut short: {str(error).splitlines()[0]}") from None

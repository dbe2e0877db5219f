"""JSON: Arrow reads JSON Lines, and the standard library reads documents."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from qgym.base.limits import MAX_NESTING
from qgym.workload.traces.cells import Block, escape_pattern, format_cell, match_cells, to_mask
from qgym.workload.traces.columns import (
    NoDataError,
    RawTable,
    select_columns,
    stack_blocks,
    stack_rows,
)
from qgym.workload.traces.dialects import Dialect
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.source import HEAD_ROWS, Source, join_lines

# A whole document is held in memory, at some ten bytes for each character.
_MAX_DOCUMENT_LENGTH = 1 << 28
_BETWEEN_VALUES = re.compile(r"(?:[\s\ufeff\x1a\0,]|(?:#|//).*)*")
_JSON_START = re.compile(r"\{|(\[\s*)+($|[{\]])")
_SURROGATES = r"(?i)(\\\\|\\ud[89ab]..\\ud[c-f]..)|\\ud[89a-f].."
_DECODER = json.JSONDecoder()
# The keys that lead to a value in nested objects.
KeyPath = tuple[str, ...]


def _sample_line_values(source: Source) -> list[Any]:
    """The values of those first lines that are complete JSON."""
    values = []
    for line in source.content_lines:
        if _JSON_START.match(line):
            with suppress(ValueError, RecursionError):
                values.append(json.loads(line.rstrip(",")))
    return values


def starts_with_json(source: Source) -> bool:
    return any(_JSON_START.match(line) for line in source.content_lines[:1])


def _is_line_delimited(source: Source) -> bool:
    if not starts_with_json(source):
        return True
    with suppress(ValueError, RecursionError):
        return json.loads(source.content_lines[0].rstrip(",")) is not None
    return False


def is_document(source: Source) -> bool:
    """Whether the file is JSON, but not one record on each of several lines."""
    lines = source.content_lines
    return starts_with_json(source) and (
        len(lines) == 1 or lines[0].startswith("[") or not _is_line_delimited(source)
    )


def score_json_lines(source: Source) -> float:
    """A container's output mixes records with other messages."""
    lines = source.content_lines
    share = sum(line.startswith('{"') for line in lines) / max(len(lines), 1)
    return 1.0 if starts_with_json(source) else share


def _decode_values(text: str, first_row: int) -> Iterator[Any]:
    end = 0
    while (start := _BETWEEN_VALUES.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, end = _DECODER.raw_decode(text, start)
        except json.JSONDecodeError as error:
            row = first_row + error.lineno - 1
            raise ValueError(
                f"row {row} is not valid JSON: {error.msg}; fix or remove it"
            ) from None
        except RecursionError:
            raise ValueError(f"row {first_row} is nested too deeply") from None
        yield value


def iter_json_values(source: Source, skipped: Counter[str]) -> Iterator[Any]:
    """The file's top-level values. `skipped` counts the other lines of a line-delimited file."""
    with source.open_text() as stream:
        if not _is_line_delimited(source):
            if len(text := stream.read(_MAX_DOCUMENT_LENGTH)) == _MAX_DOCUMENT_LENGTH:
                raise ValueError("is too large for one JSON document; split it, or use JSON Lines")
            yield from _decode_values(text, 1)
            return
        for row, line in enumerate(stream, 1):
            if _JSON_START.match(line := line.strip().strip("\ufeff\x1a\0")):
                yield from _decode_values(line, row)
            elif line and not line.startswith(("#", "//")):
                skipped["not JSON"] += 1


def flatten_record(record: dict[str, Any], prefix: KeyPath = ()) -> dict[KeyPath, Any]:
    flat: dict[KeyPath, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and len(prefix) < MAX_NESTING:
            flat |= flatten_record(value, (*prefix, key))
        else:
            flat[(*prefix, key)] = value
    return flat


def read_json(source: Source, options: TraceOptions) -> RawTable:
    """Records that stand in lists, or in the one list of an object around them."""
    skipped: Counter[str] = Counter()
    values = iter_json_values(source, skipped)
    head = list(islice(values, 2))
    if len(head) == 1 and isinstance(head[0], dict):
        lists = [v for v in flatten_record(head[0]).values() if isinstance(v, list) and v]
        lists = [items for items in lists if isinstance(items[0], dict)]
        head = lists if len(lists) == 1 else head
    lists_of_records = (v if isinstance(v, list) else [v] for v in chain(head, values))
    table = tabulate_records(chain.from_iterable(lists_of_records), options)
    table.skipped.update(skipped)
    return table


def tabulate_records(
    records: Iterable[Any], options: TraceOptions, dialect: Dialect | None = None
) -> RawTable:
    """A row for each record. Nested keys become dotted names."""

    def iter_flat_records() -> Iterator[tuple[int, dict[KeyPath, Any]]]:
        for row, record in enumerate(records, 1):
            if not isinstance(record, dict):
                raise ValueError(f"row {row} is not a JSON object")
            yield row, flatten_record(record)

    rest = iter_flat_records()
    if not (head := list(islice(rest, HEAD_ROWS))):
        raise NoDataError("the file holds no data")
    known = list(dict.fromkeys(path for _, record in head for path in record))
    selection = select_columns(options, [".".join(path) for path in known], dialect)
    paths = [known[i] for i in selection.indices]
    rows = ((row, [format_cell(r.get(path)) for path in paths]) for row, r in chain(head, rest))
    return stack_rows(selection, rows)


def read_json_lines(source: Source, options: TraceOptions) -> RawTable:
    types: dict[KeyPath, pa.DataType] = {}
    containers: set[KeyPath] = set()
    for record in _sample_line_values(source):
        for path, value in flatten_record(record).items() if isinstance(record, dict) else ():
            # A float would round a time in nanoseconds, so that is read as text.
            is_float = type(value) in (int, float) and abs(value) < 2**53
            types.setdefault(path, pa.float64() if is_float else pa.string())
            containers.update(path[:end] for end in range(1, len(path) + isinstance(value, list)))
    if not types:
        raise NoDataError("the file holds no line that is a JSON object")
    known = list(types)
    selection = select_columns(options, [".".join(path) for path in known])
    for role in selection.optional:
        selection.roles[role] = [i for i in selection.roles[role] if known[i] not in containers]
    selected_types = {known[i]: types[known[i]] for i in selection.indices}
    skipped: Counter[str] = Counter()

    def iter_parsed_blocks() -> Iterator[Block]:
        for rows, lines in source.iter_blocks():
            lines = pc.ascii_trim(lines, " \t,")
            kept = to_mask(pc.starts_with(lines, "{"))
            skipped["not JSON"] += int(match_cells(lines.filter(~kept), "^([^#/]|/[^/])").sum())
            if kept.any():
                yield _parse_lines(rows[kept], lines.filter(kept), selected_types)

    table = stack_blocks(selection, iter_parsed_blocks())
    table.skipped.update(skipped)
    return table


def _build_fields(types: dict[KeyPath, pa.DataType]) -> dict[str, pa.DataType]:
    fields = {}
    for key in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == key}
        fields[key] = inner[()] if () in inner else pa.struct(_build_fields(inner))
    return fields


def _read_fields(lines: pa.Array, types: dict[KeyPath, pa.DataType]) -> list[pa.ChunkedArray]:
    text, schema = join_lines(lines), pa.schema(_build_fields(types))
    table = arrow_json.read_json(
        text,
        arrow_json.ReadOptions(use_threads=False, block_size=text.size() + 1),
        arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
    )
    return [pc.struct_field(table[k], list(rest)) if rest else table[k] for k, *rest in types]


def _parse_lines(rows: np.ndarray, lines: pa.Array, types: dict[KeyPath, pa.DataType]) -> Block:
    try:
        cells = _read_fields(lines, types)
    except pa.ArrowInvalid:
        # Arrow needs one type for a key, so values that mix types are all put in quotes.
        spellings = {json.dumps(p[-1], ensure_ascii=flag) for p in types for flag in (True, False)}
        keys = "|".join(map(escape_pattern, spellings))
        quoted = pc.replace_substring_regex(lines, rf"({keys})\s*:\s*([-+.\w]+)", r'\1:"\2"')
        # It also rejects half a surrogate pair, which a logger leaves when it truncates a message.
        quoted = pc.replace_substring_regex(quoted, _SURROGATES, r"\1")
        try:
            cells = _read_fields(quoted, dict.fromkeys(types, pa.string()))
        except pa.ArrowInvalid as error:
            for row, line in zip(rows.tolist(), lines.to_pylist(), strict=True):
                list(_decode_values(line, row))
            raise ValueError(
                f"a selected key holds a list or an object, or occurs twice in a record ({error}); "
                "choose another, or set trace.server or trace.wait to false"
            ) from None
        cells = [pc.if_else(pc.equal(column, "null"), None, column) for column in cells]
    # A line may hold several records.
    return np.resize(rows, len(cells[0])), cells

"""The spans of Zipkin, Jaeger and OpenTelemetry. A request is a span that is no other's child."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from qgym.base.limits import MAX_NESTING
from qgym.workload.traces.cells import filter_rows, format_cell
from qgym.workload.traces.columns import RawTable, select_columns, stack_rows
from qgym.workload.traces.dialects import Dialect, normalize_name
from qgym.workload.traces.filters import match_condition
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.records import iter_json_values
from qgym.workload.traces.source import HEAD_ROWS, Source, check_row_limit


def _make_dialect(name: str, time: str, size: str, unit: str) -> Dialect:
    units = dict.fromkeys([time, *size.split()], unit)
    remark = "only outermost spans count; trace.where={service:NAME} picks one service's"
    return Dialect(
        name,
        (time,),
        (size,),
        units,
        response=tuple(size.split()),
        servers=(),
        waits=(),
        remark=remark,
    )


_ZIPKIN = _make_dialect("Zipkin", "timestamp", "duration", "us")
_JAEGER = _make_dialect("Jaeger", "startTime", "duration", "us")
_OTLP = _make_dialect(
    "OpenTelemetry", "startTimeUnixNano", "startTimeUnixNano endTimeUnixNano", "ns"
)
# What the console exporters of OpenTelemetry's SDK print.
_CONSOLE = _make_dialect("OpenTelemetry", "start_time", "start_time end_time", "ns")
_RENAMED = {"start_time_unix_nano": "startTimeUnixNano", "end_time_unix_nano": "endTimeUnixNano"}
_KINDS = dict(enumerate(["", "internal", "server", "client", "producer", "consumer"]))
# A filter on these says whose requests are requested, so it applies before children are dropped.
_SCOPE = {"service", "name", "kind", "service.name", "operationname", "localendpoint.servicename"}
# Microseconds since 1970 passed this in 1973, and milliseconds will not reach it.
_EARLIEST_MICROSECOND = 1e14


class _Span(NamedTuple):
    trace: Any
    id: Any
    parent: Any
    kind: str


def _get_span_dialect(node: dict[str, Any]) -> Dialect | None:
    if "startTimeUnixNano" in node or "start_time_unix_nano" in node:
        return _OTLP
    if "startTime" in node and ("spanID" in node or {"spanId", "operationName"} <= node.keys()):
        return _JAEGER
    if {"context", "parent_id", "start_time"} <= node.keys():
        return _CONSOLE
    stamp = node.get("timestamp", _EARLIEST_MICROSECOND)
    stamp = float(stamp) if isinstance(stamp, str) and stamp.isdecimal() else stamp
    if {"traceId", "id"} <= node.keys() and isinstance(stamp, int | float):
        return _ZIPKIN if stamp >= _EARLIEST_MICROSECOND else None
    return None


def _iter_spans(
    node: Any, context: dict[str, Any], max_items: int | None = None, depth: int = 0
) -> Iterator[tuple[Any, Any]]:
    """Each span, with what the objects around it say of its trace and its service.

    With `most`, only that many items of each list are looked at.
    """
    if isinstance(node, dict) and _get_span_dialect(node):
        yield node, context
    elif isinstance(node, dict | list) and depth < MAX_NESTING:
        if isinstance(node, dict):
            context = context | {
                k: node[k] for k in ("traceID", "processes", "resource") if k in node
            }
        for child in node.values() if isinstance(node, dict) else node[:max_items]:
            yield from _iter_spans(child, context, max_items, depth + 1)


def has_spans(source: Source, options: TraceOptions) -> bool:
    keys = r'"(traceId|spanID|spanId|parent_id|startTimeUnixNano|start_time_unix_nano)"\s*:'
    if options.format == "table" or not any(re.search(keys, line) for line in source.head):
        return False
    try:
        return bool(_detect_dialect(list(islice(iter_json_values(source, Counter()), HEAD_ROWS))))
    except ValueError:
        return False


def _detect_dialect(values: list[Any]) -> Dialect | None:
    """The tracing system whose spans are among these JSON values."""
    for span, _ in _iter_spans(values, {}, HEAD_ROWS):
        if (dialect := _get_span_dialect(span)) is not _ZIPKIN or "timestamp" in span:
            return dialect
    return None


def _read_attributes(given: Any) -> dict[str, Any]:
    """Tags come as a mapping, or as a list of keys and values that may be wrapped in a type."""
    if not isinstance(given, list):
        return given or {}
    pairs = ((item.get("key"), item.get("value", item.get("vStr"))) for item in given)
    return {k: next(iter(v.values()), None) if isinstance(v, dict) else v for k, v in pairs}


def _flatten_span(span: dict[str, Any], context: dict[str, Any]) -> tuple[_Span, dict[str, Any]]:
    tags = _read_attributes(span.get("tags") or span.get("attributes"))
    resource = _read_attributes(
        (span.get("resource") or context.get("resource") or {}).get("attributes")
    )
    process = span.get("process") or (context.get("processes") or {}).get(span.get("processID"))
    service = (process or span.get("localEndpoint") or {}).get("serviceName")
    kind: Any = span.get("kind") or tags.get("span.kind") or ""
    kind = _KINDS.get(kind) or str(kind).lower().replace(".", "_").rpartition("_")[2]
    ids = {k.lower().replace("_", ""): v for k, v in (span | span.get("context", {})).items()}
    trace = ids.get("traceid") or context.get("traceID")
    parent = ids.get("parentspanid") or ids.get("parentid")
    for reference in span.get("references") or []:
        if (reference.get("traceID") or reference.get("traceId") or trace) == trace:
            parent = parent or reference.get("spanID") or reference.get("spanId")
    cells = {"service": service or resource.get("service.name"), "name": span.get("operationName")}
    for key, value in span.items():
        if isinstance(value, dict):
            cells |= {f"{key}.{inner}": item for inner, item in value.items()}
        elif not isinstance(value, list):
            # Protocol buffers write zero for a time that is not set.
            cells[_RENAMED.get(key, key)] = (
                None if "nano" in key.lower() and value in (0, "0") else value
            )
    link = _Span(
        trace, ids.get("spanid") or ids.get("id"), str(parent or "").strip("0") and parent, kind
    )
    return link, resource | tags | cells | {"kind": kind}


def read_spans(source: Source, options: TraceOptions) -> RawTable:
    """The requests among the spans in a JSON file."""
    skipped: Counter[str] = Counter()
    values = iter_json_values(source, skipped)
    head = list(islice(values, HEAD_ROWS))
    if (dialect := _detect_dialect(head)) is None:
        raise ValueError("holds no spans of Zipkin, Jaeger or OpenTelemetry")
    values = chain(head, values)
    own = [*dialect.times, *dialect.sizes[0].split(), "service", "name", "kind"]
    asked: list[Any] = [*(options.time or ()), *(options.size or ()), *(options.where or ())]
    asked += [options.estimate, options.group, options.server, options.wait]
    needed = {normalize_name(str(name)) for name in (*own, *asked)}
    known = dict.fromkeys(own, True)
    links, records = [], []
    try:
        for span, context in (found for value in values for found in _iter_spans(value, {})):
            link, cells = _flatten_span(span, context)
            known |= {key: normalize_name(key) in needed for key in cells if key not in known}
            links.append(link)
            records.append({key: value for key, value in cells.items() if known[key]})
            check_row_limit(len(links))
        hash(tuple(links))
    except (AttributeError, TypeError):
        raise ValueError(f"span {len(links) + 1} is not in {dialect.name}'s format") from None
    names = list(known)
    selection = select_columns(options, names, dialect)
    requested = [names[i] for i in selection.indices]
    rows = ((n, [format_cell(r.get(name)) for name in requested]) for n, r in enumerate(records, 1))
    table = stack_rows(selection, rows)
    table.skipped.update(skipped)
    scoped, in_scope = False, np.ones(len(links), bool)
    for column, condition in zip(table.role("where"), (options.where or {}).values(), strict=True):
        if normalize_name(column.name) in _SCOPE:
            scoped, in_scope = True, in_scope & match_condition(column, condition)
    repeated, inner = _find_nested_spans(links, in_scope, scoped)
    table.excluded = {"repeated spans": int(repeated.sum()), "child spans": int(inner.sum())}
    table.columns = filter_rows(table.columns, ~(repeated | inner))
    return table


def _find_nested_spans(
    spans: list[_Span], requested: np.ndarray, scoped: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Which spans stand twice, and which of the requested ones lie within another requested one."""
    # In Zipkin the two sides of a call may share an id; the server's is then the child.
    indices: dict[tuple[Any, Any, bool], int] = {}
    repeated, inner = np.zeros(len(spans), bool), np.zeros(len(spans), bool)
    for i, span in enumerate(spans):
        if span.id is not None:
            repeated[i] = indices.setdefault((span.trace, span.id, span.kind == "server"), i) != i

    def find_parent(span: _Span) -> int | None:
        sides = [(span.id, False)] * (span.kind == "server")
        sides += [(span.parent, True), (span.parent, False)]
        keys = ((span.trace, *side) for side in sides)
        return next((indices[key] for key in keys if key in indices), None)

    parents = [find_parent(span) for span in spans]
    rooted = {span.trace for span in spans if not span.parent}
    for i in np.flatnonzero(requested & ~repeated).tolist():
        above, seen = parents[i], {i}
        while above is not None and not requested[above] and above not in seen:
            seen.add(above)
            above = parents[above]
        span = spans[i]
        if above is not None:
            inner[i] = above not in seen
        elif span.parent and not scoped:
            # Its parent is not in the file: a caller elsewhere, or a span that was lost.
            inner[i] = span.trace in rooted or span.kind in ("client", "internal", "producer")
    return repeated, inner

"""JMeter's results in XML."""

import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from qgym.workload.traces.columns import RawTable, select_columns, stack_rows
from qgym.workload.traces.dialects import JMETER
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.source import Source

# Each attribute, under the name that it has in JMeter's CSV.
_ATTRIBUTES = {
    **{"timeStamp": "ts", "elapsed": "t", "label": "lb", "responseCode": "rc"},
    **{"responseMessage": "rm", "threadName": "tn", "success": "s", "bytes": "by"},
    **{"sentBytes": "sby", "Latency": "lt", "IdleTime": "it", "Connect": "ct", "Hostname": "hn"},
}
_CONTROL = re.compile(r"&#x[01]?[0-9a-fA-F];|\x1a")
_SAMPLES = ("sample", "httpSample")


def is_xml(source: Source) -> bool:
    return any(line.startswith(("<?xml", "<testResults")) for line in source.content_lines[:1])


def read_xml(source: Source, options: TraceOptions) -> RawTable:
    """The samples. Those inside another are its parts, unless that one is a transaction."""
    if "<testResults" not in "".join(source.head):
        raise ValueError("is XML, but not JMeter's results; export it as CSV")
    selection = select_columns(options, list(_ATTRIBUTES), JMETER)
    requested = [_ATTRIBUTES[name] for name in selection.selected_names]
    excluded = {"sub-results": 0}
    parser = expat.ParserCreate("utf-8")
    found: list[Any] = []
    # For each open sample, whether it is a request.
    inside: list[bool] = []

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        if tag not in _SAMPLES:
            return
        if any(inside):
            excluded["sub-results"] += 1
        else:
            found.append((parser.CurrentLineNumber, [attributes.get(key, "") for key in requested]))
        inside.append(not attributes.get("rm", "").startswith("Number of samples in transaction"))

    def reject_entity(*declaration: Any) -> None:
        raise ValueError("declares XML entities, which JMeter never does")

    def iter_rows() -> Iterator[Any]:
        try:
            with source.open_text() as text:
                block = (text.read(1 << 20) + text.readline(1 << 20)).lstrip("\ufeff \n")
                while block:
                    # JMeter writes control characters in responses, which XML forbids.
                    parser.Parse(_CONTROL.sub("", block))
                    yield from found
                    found.clear()
                    block = text.read(1 << 20) + text.readline(1 << 20)
        except expat.ExpatError as error:
            raise ValueError(f"is not valid XML ({error}); fix that line") from None

    parser.StartElementHandler, parser.EntityDeclHandler = start_element, reject_entity
    parser.EndElementHandler = lambda tag: inside.pop() if tag in _SAMPLES else None
    table = stack_rows(selection, iter_rows())
    table.excluded = excluded
    return table

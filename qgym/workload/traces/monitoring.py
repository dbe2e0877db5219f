"""The JSON of Prometheus range queries and of CloudWatch metrics, as tables of counts."""

import json
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from qgym.workload.traces.cells import format_cell
from qgym.workload.traces.columns import NoDataError, RawTable, select_columns, stack_blocks
from qgym.workload.traces.dialects import CLOUDWATCH, PROMETHEUS, Dialect, parse_percentile_name
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.records import iter_json_values, starts_with_json, tabulate_records
from qgym.workload.traces.source import Source, check_row_limit

# A series: its labels, its times and its values.
_Series = tuple[dict[str, Any], list[Any], list[Any]]
_CLOUDWATCH_UNITS = {"Seconds": "s", "Milliseconds": "ms", "Microseconds": "us"}


def _head_matches(source: Source, pattern: str) -> bool:
    return starts_with_json(source) and bool(re.search(pattern, " ".join(source.head[:50])))


def is_prometheus(source: Source) -> bool:
    series = r'"metric"\s*:\s*\{[^{}]*(\{[^{}]*\}[^{}]*)*\}\s*,\s*"values"\s*:\s*\[\s*\['
    return _head_matches(source, rf'"resultType"\s*:\s*"(matrix|vector)"|{series}')


def is_cloudwatch(source: Source) -> bool:
    return _head_matches(source, r'"(MetricDataResults|Datapoints)"\s*:\s*\[')


def _tabulate_series(series: list[_Series], options: TraceOptions, dialect: Dialect) -> RawTable:
    """A row for each sample, with `time`, `value`, `series` and a column for each label."""
    if not any(times for _, times, _ in series):
        raise NoDataError("the query returned no samples")
    check_row_limit(sum(len(times) for _, times, _ in series))
    label_names = [name for labels, _, _ in series for name in labels]
    names = list(dict.fromkeys(["time", "value", *dialect.marks, *label_names]))
    selection = select_columns(options, names, dialect)
    blocks, row_count = [], 0
    for labels, times, values in series:
        if len(times) != len(values):
            raise ValueError(f"the series {labels} has {len(times)} times and {len(values)} values")
        identity = {k: v for k, v in labels.items() if k not in ("le", "quantile")}
        labels = labels | {"series": json.dumps(identity, sort_keys=True)}
        samples = {"time": times, "value": values}
        cells = [
            pa.array(map(format_cell, samples[name]), pa.string())
            if name in samples
            else pa.repeat(format_cell(labels.get(name)), len(times))
            for name in (names[i] for i in selection.indices)
        ]
        blocks.append((np.arange(row_count + 1, (row_count := row_count + len(times)) + 1), cells))
    return stack_blocks(selection, blocks)


def read_prometheus(source: Source, options: TraceOptions) -> RawTable:
    """An answer of /api/v1/query_range, or its list of results alone, as promtool prints it."""
    series: list[_Series] = []
    try:
        for document in iter_json_values(source, Counter()):
            results = document
            if isinstance(document, dict):
                results = document.get("data", document).get("result", [document])
            for result in results:
                samples = result["values"]
                series.append((result["metric"], [s[0] for s in samples], [s[1] for s in samples]))
        return _tabulate_series(series, options, PROMETHEUS)
    except (KeyError, TypeError, AttributeError, IndexError):
        raise ValueError(
            "is not the result of a Prometheus range query, whose series have `metric` and "
            "`values`; export it from /api/v1/query_range"
        ) from None


def read_cloudwatch(source: Source, options: TraceOptions) -> RawTable:
    """The output of `aws cloudwatch get-metric-data` or `get-metric-statistics`."""
    documents = list(iter_json_values(source, Counter()))
    try:
        if all("Datapoints" in document for document in documents):
            return _read_datapoints([p for d in documents for p in d["Datapoints"]], options)
        series, statuses = [], {}
        for result in (r for document in documents for r in document["MetricDataResults"]):
            labels = {"Id": result.get("Id", ""), "Label": result.get("Label", "")}
            names = map(parse_percentile_name, labels.values())
            quantile = next(filter(None, names), None)
            labels |= {"quantile": quantile}
            series.append((labels, result["Timestamps"], result["Values"]))
            statuses[labels["Id"]] = result.get("StatusCode", "Complete")
    except (KeyError, TypeError, AttributeError):
        raise ValueError(
            "is not the JSON output of CloudWatch's get-metric-data or get-metric-statistics"
        ) from None
    table = _tabulate_series(series, options, CLOUDWATCH)
    table.warnings += [
        f"CloudWatch marks the series {name!r} as {status}; request the rest with its NextToken"
        for name, status in statuses.items()
        if status != "Complete"
    ]
    return table


def _read_datapoints(points: list[dict[str, Any]], options: TraceOptions) -> RawTable:
    """A metric that counts requests has them in Sum, and one that times them in SampleCount."""
    unit = _CLOUDWATCH_UNITS.get(points[0].get("Unit", "")) if points else None
    defaults = {"count": "SampleCount" if unit else "Sum", "count_type": "interval"}
    dialect = replace(CLOUDWATCH, defaults=defaults | ({"size_unit": unit} if unit else {}))
    return tabulate_records(points, options, replace(dialect, times=("Timestamp",), marks=()))

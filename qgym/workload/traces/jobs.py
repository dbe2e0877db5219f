"""From a log's columns to its rows as numbers, in order of time."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from qgym.workload.traces.cells import Column, filter_rows
from qgym.workload.traces.columns import RawTable, Selection
from qgym.workload.traces.dialects import JMETER, PLAIN, RESPONSE_NAME, Dialect, normalize_name
from qgym.workload.traces.durations import is_clock, parse_amounts
from qgym.workload.traces.filters import select_rows
from qgym.workload.traces.formats import read_table
from qgym.workload.traces.interval_labels import count_midnights, split_interval_labels
from qgym.workload.traces.moments import Timestamps, check_one_day, parse_times
from qgym.workload.traces.numbers import count_decimals, find_resolution
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.roles import RoleParser
from qgym.workload.traces.timestamps import SECOND, join_date_and_clock
from qgym.workload.traces.trace import Reading

# Skipping more than this share of the jobs changes the load enough to be worth a remark.
_SKIPPED_SHARE_LIMIT = 0.05
# The roles that the summary lists besides the time, if they were read.
_SHOWN_ROLES = ("size", "count", "estimate", "group", "server", "wait", "metric", "percentiles")


@dataclass(frozen=True)
class Log:
    """A log's usable rows.

    Attributes:
        values: An array for each role besides the time.
        labels: The names that the codes of the role "group" stand for.
        metadata: The fields of `Trace` that describe the log as a whole.
        defaults: What the log implies for options that the user has not set.
        metric_names: The names that the codes of the role "metric" stand for.
        percentiles: The probability of each column of the role "percentiles".
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    labels: tuple[str, ...]
    start: float | None
    reading: Reading
    metadata: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    metric_names: tuple[str, ...] = ()
    percentiles: tuple[float, ...] = ()

    def at(self, times: np.ndarray, rows: Any = slice(None)) -> Self:
        """Some rows, or repeats of them, at other times. They are sorted, and begin at 0."""
        values = {role: array[rows] for role, array in self.values.items()}
        if (np.diff(times) < 0).any():
            order = np.argsort(times, kind="stable")
            times, values = times[order], {role: array[order] for role, array in values.items()}
        start = None if self.start is None else self.start + float(times[0])
        return replace(self, times=times - times[0], values=values, start=start)

    def select_rows(self, rows: np.ndarray) -> Self:
        """Some rows, on the same clock."""
        values = {role: array[rows] for role, array in self.values.items()}
        return replace(self, times=self.times[rows], values=values)

    def list_metrics(self) -> list[str]:
        return [self.metric_names[code] for code in np.unique(self.values.get("metric", []))]

    def identify_series(self) -> np.ndarray:
        """A code for each row, which is equal for the rows of one time series."""
        codes = np.zeros(len(self.times), np.int64)
        for role in self.values.keys() & {"series", "group", "metric", "le", "quantile"}:
            labels, indices = np.unique(self.values[role], return_inverse=True)
            codes = np.unique(codes * len(labels) + indices, return_inverse=True)[1]
        return codes


def read_log(paths: list[str], options: TraceOptions) -> Log:
    reading = Reading()
    table = read_table(paths, options, reading)
    selection = table.selection
    selection.dialect = dialect = _confirm_dialect(table, options)
    parser = RoleParser(table, options.replace(**selection.defaults))
    options = parser.options
    kept = select_rows(table, options, reading)
    # A row that is left out still has its gap.
    timestamps = _accumulate_gaps(_get_time_column(parser), options, kept) if options.gaps else None
    table.discard("marks", "where")
    table.columns = filter_rows(table.columns, kept)
    time, lengths = _get_time_column(parser), None
    if timestamps is None:
        time, lengths = split_interval_labels(time)
    complete = parser.parse_roles(time)
    values, decimals = parser.values, count_decimals(time)
    table.columns = []
    if timestamps is None:
        timestamps = _parse_time_column(time, lengths, options, dialect)
    if lengths is not None and options.count is not None:
        values["length"] = lengths
    if timestamps.unit:
        reading.units["time"] = timestamps.unit
    del time
    pa.default_memory_pool().release_unused()

    counts, per_second = timestamps.counts[complete], timestamps.per_second
    order: Any = slice(None)
    if (counts[1:] < counts[:-1]).any():
        rising = (counts[1:] > counts[:-1]).any()
        # Jobs that arrive together keep their order, which a newest-first log has reversed.
        order = np.argsort(counts, kind="stable") if rising else slice(None, None, -1)
    counts = counts[order]
    for role, array in values.items():
        values[role] = np.ascontiguousarray(array[complete][order])
    origin = dialect.origin if timestamps.origin is None else timestamps.origin
    start = None if origin is None else origin + float(counts[0] / per_second)
    # Subtracting first keeps the precision of whole numbers.
    times = (counts - counts[0]) / per_second
    written = 10.0**-decimals / (per_second if timestamps.unit else 1) if decimals else None
    metadata = {"clock_resolution": find_resolution(np.diff(times[:100_000]), written)}
    log = Log(
        *(times, values, parser.labels["group"], start, reading),
        metadata=metadata | parser.metadata,
        defaults=selection.defaults,
        metric_names=parser.labels["metric"],
        percentiles=parser.percentiles,
    )
    _describe_log(selection, options, log)
    return _drop_repeated_samples(log) if dialect.metrics else log


def _drop_repeated_samples(log: Log) -> Log:
    """Exports of adjacent time ranges share their first and last samples."""
    keys = np.column_stack([log.identify_series(), log.times])
    rows = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    log.reading.excluded["repeated samples"] += len(keys) - len(rows)
    return log.select_rows(rows)


def _confirm_dialect(table: RawTable, options: TraceOptions) -> Dialect:
    """JMeter's two main names are common ones, so its times or other columns must fit too."""
    dialect, time = table.selection.dialect, table.role("time")[0]
    digits = (re.sub(r"[\s,']|\.0*$", "", str(stamp)) for stamp in time.sample())
    if (
        dialect != JMETER
        or options.format == "jmeter"
        or any(re.fullmatch(r"\d{13}", stamp) for stamp in digits)
    ):
        return dialect
    if {column.name for column in table.role("marks")} <= {"timeStamp", "elapsed"}:
        return PLAIN
    return replace(dialect, units={k: u for k, u in dialect.units.items() if k != time.name})


def _get_time_column(parser: RoleParser) -> Column:
    """Times of day get their dates from the column that has them."""
    columns = parser.get_columns("time")
    if (
        len(columns) == 1
        and parser.table.role("date")
        and is_clock(split_interval_labels(columns[0])[0])
    ):
        dates = [c for c in parser.get_columns("date") if len(c.cells.drop_null().unique()) > 1]
        dates = [c for c in dates if normalize_name(c.name) == "date"] or dates
        if len(dates) > 1:
            raise ValueError(
                f"the columns {[c.name for c in dates]} could each hold the date; "
                f"set trace.time=[{dates[0].name},{columns[0].name}], or to another of them"
            )
        columns = [*dates, *columns]
        columns[0].reading.columns["time"] = [column.name for column in dates]
    return join_date_and_clock(*columns) if len(columns) == 2 else columns[0]


def _parse_time_column(
    time: Column, lengths: np.ndarray | None, options: TraceOptions, dialect: Dialect
) -> Timestamps:
    if lengths is not None and is_clock(time):
        timestamps = parse_times(time, options.replace(time_format=None), None)
        days = count_midnights(timestamps.counts / SECOND, lengths)
        return timestamps._replace(counts=timestamps.counts + days * 86_400 * SECOND)
    timestamps = parse_times(time, options, options.time_unit or dialect.units.get(time.name))
    if timestamps.origin is None and timestamps.unit is None and not options.time_format:
        check_one_day(time, timestamps)
    return timestamps


def _accumulate_gaps(column: Column, options: TraceOptions, kept: np.ndarray) -> Timestamps:
    # The first job's gap does not matter, but any other shifts all that follow.
    if (unknown := ~column.present[1:]).any():
        raise column.make_error(
            unknown.argmax() + 1, "is a missing gap, so later times are unknown", "fill it in"
        )
    gaps, unit = parse_amounts(column, options, options.time_unit, "time_unit")
    return Timestamps(np.cumsum(gaps)[kept], 1.0, None, unit or "s")


def _describe_log(selection: Selection, options: TraceOptions, log: Log) -> None:
    """Note what was read, and what in it may be wrong."""
    reading, dialect = log.reading, selection.dialect
    roles = [role for role in _SHOWN_ROLES if role in log.values]
    for role in ("time", *roles):
        names = [selection.names[i] for i in selection.roles[role]]
        reading.columns[role] = [*reading.columns.get(role, []), *names]
    reading.format = dialect.name
    guessed = [role for role in ("server", "wait") if role in roles and role in selection.optional]
    reading.guessed = [*selection.guessed, *guessed]
    remarks = (dialect.remark, None if options.stamp else dialect.stamp_remark)
    reading.remarks += filter(None, remarks)
    if "lag" in log.values:
        reading.remarks.append(
            "a row is stamped when its request ends, so the arrival is that time less the "
            "duration; trace.stamp=start takes the time as it stands"
        )
    if len(reading.files) > 1 and log.start is None and not options.gaps:
        reading.remarks.append("the files have no dates, and are taken to share one clock")
    if (skipped := reading.skipped.total()) > _SKIPPED_SHARE_LIMIT * (skipped + len(log.times)):
        reading.remarks.append("skipped rows bring no work, so the true load may be higher")
    if "time" in reading.guessed and reading.columns["time"] == ["Start"]:
        reading.warn("Start is when a job left the queue, not when it came; export Submit too")
    for size in reading.columns.get("size", [])[-1:]:
        _warn_about_size(size, selection, reading)
    gaps = np.diff(log.times)
    if len(gaps) and gaps.any():
        reading.tied = float(np.mean(gaps == 0))
        steps = np.rint(np.minimum(gaps[gaps > 0][:100_000], 1e12) * 1e6).astype(np.int64)
        tick = min(
            max(int(np.gcd.reduce(steps)), 1) / 1e6, gaps.min(where=gaps > 0, initial=np.inf)
        )
        reading.tick = float(tick)


def _warn_about_size(size: str, selection: Selection, reading: Reading) -> None:
    rivals = [
        n
        for n in selection.names
        if RESPONSE_NAME.search(normalize_name(n)) or normalize_name(n) == "elapsed"
    ]
    if "size" in reading.guessed and normalize_name(size) == "size" and rivals:
        reading.warn(
            f"column {size!r} is taken for the work, but may count bytes; "
            f"set trace.size={rivals[0]}, or trace.size={size} to confirm"
        )
    suffix = re.search(r"(?i)[_ (\[](ns|us|ms|min)[)\]]?$|(?-i:[a-z](Ms|Us|Ns))$", size)
    if suffix and "size" not in reading.units:
        unit = suffix[suffix.lastindex or 1].lower()
        reading.warn(
            f"the sizes in {size!r} stand as written, so a speed is in {unit} per second; "
            f"set trace.size_unit={unit} to have them in seconds"
        )

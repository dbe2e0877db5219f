"""For each known program, the rows of its log that are not jobs, or cannot be used."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from qgym.workload.traces.cells import Column, encode_cells, encode_texts, match_cells
from qgym.workload.traces.moments import parse_times
from qgym.workload.traces.numbers import clean_column, parse_numbers
from qgym.workload.traces.options import TraceOptions

# Envoy's response flags for a request that no back end received.
_ENVOY_UNSERVED = r"\b(UF|UH|UO|NR|NC|RL|RLSE|UAEX|FI|DPE|DF|OM|DO)\b"
# JMeter may start a sample's first sub-result this many milliseconds after the sample.
_JMETER_START_SLACK = 5


class Marks(NamedTuple):
    """The columns that a dialect's `marks` name, where the file has them.

    `selected` holds the rows that `trace.where` keeps.
    """

    columns: dict[str, Column]
    selected: np.ndarray
    options: TraceOptions

    def match(self, name: str, pattern: str) -> np.ndarray:
        """False throughout if the file lacks the column."""
        if name not in self.columns:
            return np.zeros(len(self.selected), bool)
        return match_cells(self.columns[name].text, pattern)


class Dropped(NamedTuple):
    """For each reason, the rows that are no jobs, and the jobs that cannot be used."""

    excluded: dict[str, np.ndarray]
    skipped: dict[str, np.ndarray]
    warning: str | None = None


def classify_sacct_rows(marks: Marks) -> Dropped:
    match, names, warning = marks.match, marks.columns, None
    steps = match("JobID", r"^\d[\d_+]*\.") | match("JobIDRaw", r"^\d+\.")
    # If every id has a point, the ids have merely been saved as decimals.
    steps &= ~steps.all()
    # A narrow column cuts an id short, and ends it with a plus sign.
    unclear: Any = match("JobID", r"^[^.\[]*\+$") if "JobID" in names else np.True_
    if "JobIDRaw" not in names and unclear.any():
        steps |= unclear & (match("JobName", "^(batch|extern)$") | match("Partition", "^$"))
        if "Partition" not in names:
            warning = (
                "job steps may be counted as jobs, since JobID is missing or cut short; "
                "export with sacct --allocations"
            )
    unknown = "^(Unknown|None)$"
    waiting = match("Start", unknown) | match("State", "^(PENDING|PD)$") | match("JobID", r"\[")
    instant = match("Elapsed", "^[0:]+$") | match("ElapsedRaw", "^0$")
    waiting |= match("State", "^CANCELLED") & instant
    running = match("End", unknown) | match("State", "^(RUNNING|SUSPENDED|R)$")
    skipped = {"never started": waiting, "still running": running}
    return Dropped({"job steps": steps}, skipped, warning)


def classify_jmeter_rows(marks: Marks) -> Dropped:
    sums = marks.match("responseMessage", "^Number of samples in transaction")
    parts = np.zeros(len(sums), bool)
    if "label" in marks.columns:
        # JMeter names the redirects and embedded resources of "Home" Home-0, Home-1 and so on.
        labels, indices = encode_texts(marks.columns["label"].text)
        known, samples = set(labels), {labels[i] for i in np.unique(indices[~sums])}
        stems = [re.sub(r"-\d+$", "", label) for label in labels]
        pairs = zip(labels, stems, strict=True)
        parts = np.array([s != x and s in samples and f"{s}-0" in known for x, s in pairs])[indices]
        if len(labels) > 1 and {"threadName", "timeStamp", "elapsed"} <= marks.columns.keys():
            # An unreadable cell is reported later, unless `trace.where` leaves its row out.
            with suppress(ValueError):
                parts |= _find_nested_samples(marks, indices, sums)
    return Dropped(
        {"transactions that sum other rows": sums & ~sums.all(), "sub-results": parts}, {}
    )


def _find_nested_samples(marks: Marks, labels: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Sub-results with any labels. They follow their sample, in its thread and within its time."""
    options, missing = marks.options, marks.options.missing or ()
    time, size = (clean_column(marks.columns[n], missing) for n in ("timeStamp", "elapsed"))
    elapsed, timestamps = parse_numbers(size, options), parse_times(time, options, "ms")
    starts = np.rint((timestamps.counts - timestamps.counts[0]) * (1e3 / timestamps.per_second))
    starts -= elapsed * (options.stamp == "end")
    ends, threads = starts + elapsed, encode_cells(marks.columns["threadName"].text)[1]
    continues = np.append(False, threads[1:] == threads[:-1])
    # The first sub-result starts with its sample.
    is_parent = np.append(
        continues[1:]
        & (labels[1:] != labels[:-1])
        & (np.abs(np.diff(starts)) <= np.minimum(_JMETER_START_SLACK, elapsed[:-1] - 1))
        & (ends[1:] <= ends[:-1]),
        False,
    )
    if not (is_parent := is_parent & ~sums).any():
        return is_parent

    def find_nested(is_parent: np.ndarray) -> np.ndarray:
        """The rows within the last parent before them in their run of one thread."""
        rows = np.arange(len(starts))
        parents = np.append(
            0, np.maximum.accumulate(np.where(is_parent | ~continues, rows, 0))[:-1]
        )
        within = (starts >= starts[parents]) & (starts < ends[parents]) & (ends <= ends[parents])
        return continues & is_parent[parents] & within

    # A sub-result may have sub-results too, and must not hide its own parent.
    return find_nested(is_parent & ~find_nested(is_parent))


def classify_haproxy_rows(marks: Marks) -> Dropped:
    is_early = (marks.match("Ta", r"^\+") | marks.match("Tt", r"^\+")).any()
    warning = "option logasap leaves the transfer out of the total time; turn it off"
    excluded = {"never reached a server": marks.match("Tc", "^-1$")}
    return Dropped(excluded, {}, warning if is_early else None)


def classify_envoy_rows(marks: Marks) -> Dropped:
    """A sidecar also logs its own service's calls. A gateway, or a TCP proxy, logs nothing else."""
    is_inbound = marks.match("upstream_cluster", "(?i)^inbound")
    outbound = ~is_inbound & ~marks.match("upstream_cluster", "^-?$")
    outbound &= (is_inbound & marks.selected).any()
    tcp = marks.match("method", "^-?$") & marks.match("response_code", "^[0-]?$")
    tcp &= (~tcp & ~outbound & marks.selected).any()
    failed = marks.match("response_flags", _ENVOY_UNSERVED) & ~marks.match("response_code", "^[23]")
    reasons = {"TCP connections": tcp, "outbound calls": outbound, "never reached a server": failed}
    return Dropped(reasons, {})

"""Traces: the arrival times and sizes in a user's log. docs/traces.md describes the formats."""

from qgym.workload.traces.file import TraceFile, given_sizes, replay_of
from qgym.workload.traces.options import LoggedConfig
from qgym.workload.traces.summary import Replay, summarise
from qgym.workload.traces.trace import Intervals, Trace

__all__ = [
    "Intervals",
    "LoggedConfig",
    "Replay",
    "Trace",
    "TraceFile",
    "given_sizes",
    "replay_of",
    "summarise",
]

"""Other traces that the log's clock would have rounded to the same timestamps."""

from dataclasses import replace
from functools import lru_cache

from qgym.base.settings import Natural
from qgym.workload.distributions import Distribution
from qgym.workload.traces import Trace, TraceFile


def has_known_order(trace: Trace) -> bool:
    """Whether tied jobs are listed in order of arrival. An access log lists them as they end."""
    return trace.stamp == "start" and trace.response_times is None


class JitteredFile(TraceFile):
    """A trace file whose arrivals load as one draw within the clock's steps.

    Sizes that come from a distribution are drawn again too. `rows` is the range of jobs to keep.
    """

    draw: Natural = 0
    rows: tuple[Natural, ...] | None = None

    # A dataclass would replace these with its own, which miss an edit of the file.
    __eq__, __hash__ = TraceFile.__eq__, TraceFile.__hash__

    def load(self, sizes: Distribution | None = None) -> Trace:
        return _load_jittered(self, sizes)


@lru_cache(maxsize=1)
def _load_jittered(file: JitteredFile, sizes: Distribution | None) -> Trace:
    options = {key: value for key, value in file.values().items() if key not in ("draw", "rows")}
    trace = TraceFile(**options).load(sizes)
    if file.rows:
        trace = trace.part(slice(*file.rows))
    if trace.drawn_from:
        trace = replace(trace, sizes=trace.drawn_from.sample(trace.job_count, file.draw))
    if trace.reading.spread:
        return trace
    return trace.spread_arrivals(file.draw, keep_order=has_known_order(trace))

"""A trace file, read once and then recalled."""

import os
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

from qgym.base.files import matching_files
from qgym.base.progress import track
from qgym.workload.distributions import Distribution
from qgym.workload.service_times.model import ServiceModel
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.summary import Replay
from qgym.workload.traces.trace import Trace

if TYPE_CHECKING:
    from qgym.workload.traces.jobs import Log

# These act after the file has been read, so changing one does not read it again.
_AFTER_READING = {"part": "all", "split": 0.5, "seed": 0, "ties": "keep", "unobserved": "zero"}
_AFTER_READING |= {"bootstrap": False, "step": None, "logged": None}


class UnreadableFileError(ValueError):
    """A trace's file is missing or inaccessible. The message names it."""


class TraceFile(TraceOptions):
    """Where a trace is, and how to read it. docs/traces.md describes each option."""

    @property
    def _patterns(self) -> tuple[str, ...]:
        return (self.path,) if isinstance(self.path, str) else self.path or ()

    @cached_property
    def _paths(self) -> list[str]:
        found = (matching_files(p) or [os.path.expanduser(p)] for p in self._patterns)
        return list({os.path.realpath(path): path for paths in found for path in paths}.values())

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        # Caches are keyed by this object and by systems that hold it, so an edit must show.
        try:
            files = [(s.st_ino, s.st_mtime_ns, s.st_size) for s in map(os.stat, self._paths)]
        except OSError as error:
            raise UnreadableFileError(
                f"cannot read the trace {error.filename}: {error.strerror}"
            ) from None
        return *files, *self.values().values()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TraceFile) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def load(self, sizes: Distribution | None = None) -> Trace:
        """Read the file, or recall it if it has not changed since.

        Args:
            sizes: The distribution to draw sizes from, for a log that has none.

        Returns:
            The jobs.

        Raises:
            ValueError: If the file cannot be read, is ambiguous, or has sizes besides `sizes`.
        """
        try:
            return _jobs(self, sizes)
        except UnreadableFileError:
            raise
        except ValueError as error:
            names, cause = ", ".join(self._patterns) or "trace.data", str(error)
            if sizes is not None and self.sized:
                cause += (
                    "; if the log has sizes, give sizes or trace, not both, "
                    "or set trace.size=false to ignore them"
                )
            raise ValueError(f"{names}: {cause}") from None


def given_sizes(system: Any) -> Distribution | None:
    """A system's `sizes`, unless they are its default: the distribution for a log without sizes."""
    sizes = getattr(system, "sizes", None)
    given = isinstance(sizes, Distribution) and sizes != getattr(type(system), "sizes", None)
    return sizes if given else None


def replay_of(system: Any) -> Replay | None:
    """The jobs that a system replays, with its servers if it offers a `replay`."""
    if not isinstance(file := getattr(system, "trace", None), TraceFile):
        return None
    replay = getattr(system, "replay", None)
    return replay if isinstance(replay, Replay) else Replay(file.load(given_sizes(system)))


@lru_cache(maxsize=2)
def _log(file: TraceFile, sizes_given: bool) -> "Log":
    # Arrow takes a while to import.
    from qgym.workload.traces.columns import NoSizeError
    from qgym.workload.traces.jobs import read_log

    with track(f"reading {os.path.basename(file._patterns[0]) if file.path else 'the DataFrame'}"):
        try:
            return read_log(file._paths, file)
        except NoSizeError:
            if not sizes_given:
                raise
        return read_log(file._paths, file.replace(size=False))


@lru_cache(maxsize=8)
def _infer_model(file: TraceFile, sizes: Distribution | None) -> ServiceModel:
    """The service model of a whole log, which all its parts and draws share."""
    from qgym.workload.service_times.conversion import infer_service_model
    from qgym.workload.traces.arrivals import jobs_of

    log = _log(file.replace(**_AFTER_READING), sizes is not None)
    return infer_service_model(jobs_of(log, file, sizes), file.logged)


@lru_cache(maxsize=3)
def _jobs(file: TraceFile, sizes: Distribution | None) -> Trace:
    from qgym.workload.traces.arrivals import jobs_of

    log = _log(file.replace(**_AFTER_READING), sizes is not None)
    if sizes is not None and "size" in log.values:
        raise ValueError(f"has sizes in {log.reading.columns['size']}")
    trace = jobs_of(log, file, sizes)
    if trace.size_kind == "response":
        from qgym.workload.service_times.conversion import apply_service_model

        model = _infer_model(file.replace(**_AFTER_READING | {"logged": file.logged}), sizes)
        trace = apply_service_model(trace, model, file.seed)
    if file.part != "all":
        middle, whole = round(file.split * trace.job_count), trace.job_count
        trace = trace.part(slice(middle) if file.part == "train" else slice(middle, None))
        trace.reading.remarks.append(f"this is the {file.part} part of {whole:,} jobs")
    if trace.job_count < 2 or trace.span == 0:
        remedy = "; trace.ties=even with trace.interval spreads them" * (trace.job_count > 1)
        raise ValueError(
            "a trace needs jobs at two different times or more; "
            f"found {trace.job_count} jobs and skipped {trace.skipped} rows{remedy}"
        )
    if not trace.drawn_from and not trace.sizes.any():
        raise ValueError("every size is zero; set trace.size to another column")
    return trace

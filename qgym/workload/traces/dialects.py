"""What the columns of well-known exports mean: their roles and their units."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from qgym.workload.traces import non_jobs

USUAL_NAMES = {
    "time": {"time", "timestamp", "datetime", "arrival", "arrivaltime", "submittime"},
    "size": {"size", "jobsize", "duration", "service", "servicetime", "runtime", "work"},
}
# The names of response times in any log, after `normalize_name`.
RESPONSE_NAME = re.compile(
    "latency|responsetime|resptime|requesttime|requestduration|timetaken|sojourn"
)
_PERCENTILE_NAME = re.compile(r"(?i)(?:^|[\W_])p(\d\d)[._]?(\d*)(?:$|[\W_])|^(\d\d)\.?(\d*)th p")


@lru_cache(maxsize=4096)
def normalize_name(name: str) -> str:
    """A column's name without what people vary: letter case, spaces and punctuation."""
    return re.sub(r"[\s_\-\"'#\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


def split_words(name: str) -> list[str]:
    """The lower-case words of a name in snake case, camel case or prose."""
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def parse_percentile_name(name: str) -> float | None:
    """The probability that a name such as p99, latency_p99_9 or "95th percentile" stands for."""
    match = _PERCENTILE_NAME.search(name)
    if match is None or (match[1] == "10" and match[2] == "0"):
        return None
    return float("0." + "".join(match.groups("")))


@dataclass(frozen=True)
class Dialect:
    """The conventions of one program's log. Candidate columns are listed best first.

    Attributes:
        name: What the format is called.
        times: The columns that may hold the time.
        sizes: The same for the size. "a b" stands for the time between two columns.
        units: The unit of each numeric column that has one.
        missing: Its own marks of a missing value.
        response: The columns that hold response times.
        servers: The columns that may name the back end.
        waits: The same for the queueing time.
        lags: If a row is stamped when it ends, the columns that may say how long it took.
        metrics: The columns that may name the metric of a row of counts.
        marks: The columns that `classify_rows` looks at, where the file has them.
        classify_rows: Finds the rows that are not jobs, and the jobs that cannot be used.
        defaults: Values for the options that the user leaves unset.
        origin: The date of time 0, in seconds since 1970 on the local clock.
        remark: What a user should know about the way it is read.
        stamp_remark: The same, unless the user has set `trace.stamp`.
    """

    name: str
    times: tuple[str, ...] = ()
    sizes: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    response: tuple[str, ...] = ()
    servers: tuple[str, ...] = ("upstream_addr", "upstream_host", "upstream", "server", "backend")
    waits: tuple[str, ...] = ("wait", "wait_time", "waiting_time", "queue_time", "queue_wait")
    lags: tuple[str, ...] = ()
    metrics: tuple[str, ...] = ()
    marks: tuple[str, ...] = ()
    classify_rows: Callable[[non_jobs.Marks], non_jobs.Dropped] | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    origin: float | None = None
    remark: str | None = None
    stamp_remark: str | None = None

    def restore_spelling(self, name: str) -> str:
        """A column's name as the program writes it, after a spreadsheet may have changed it."""
        own, key = [*self.times, *self.units, *self.marks], normalize_name(name)
        return name if name in own else next((n for n in own if normalize_name(n) == key), name)


PLAIN = Dialect("table")
SWF = Dialect(
    "Standard Workload Format",
    ("submit_time",),
    ("run_time",),
    {"submit_time": "s"},
    missing=("-1", "-1.0", "-1.00"),
    marks=("job_number", "status"),
)
SACCT = Dialect(
    "Slurm sacct",
    ("Submit", "Eligible", "Start"),
    ("Elapsed", "ElapsedRaw", "Start End"),
    {"TimelimitRaw": "min"}
    | dict.fromkeys(("Elapsed", "ElapsedRaw", "CPUTimeRAW", "TotalCPU", "Timelimit"), "s"),
    missing=("unknown", "unlimited", "partition_limit", "invalid"),
    waits=("Submit Start",),
    marks=(
        *("JobID", "JobIDRaw", "JobName", "Partition", "State"),
        *("Start", "End", "Elapsed", "ElapsedRaw"),
    ),
    classify_rows=non_jobs.classify_sacct_rows,
    remark="each job takes one server, however many processors it had",
)
JMETER = Dialect(
    "JMeter",
    ("timeStamp",),
    ("elapsed",),
    dict.fromkeys(("timeStamp", "elapsed", "Latency", "Connect", "IdleTime"), "ms"),
    response=("elapsed", "Latency"),
    marks=("label", "responseMessage", "threadName", "timeStamp", "elapsed"),
    classify_rows=non_jobs.classify_jmeter_rows,
    stamp_remark="timeStamp is taken as the start; with sampleresult.timestamp.start=false, "
    "set trace.stamp=end",
)
JMETER_COLUMNS = (
    *("timeStamp", "elapsed", "label", "responseCode", "responseMessage", "threadName"),
    *("dataType", "success"),
)
_NGINX_TOTALS = ("request_time", "rt", "upstream_response_time", "urt")
_NGINX_TIMERS = (*_NGINX_TOTALS, "upstream_header_time", "uht", "uct")
NGINX = Dialect(
    "nginx",
    ("msec", "time_iso8601", "time_local", "@timestamp"),
    _NGINX_TOTALS,
    dict.fromkeys(("msec", *_NGINX_TIMERS), "s"),
    response=_NGINX_TIMERS,
    servers=("upstream_addr", "ua", "upstream"),
    lags=_NGINX_TOTALS,
)
APACHE = Dialect("Apache", ("time",), ("duration",), {"duration": "us"}, response=("duration",))
_ENVOY_TIMERS = (
    "duration",
    "upstream_service_time",
    "response_duration",
    "x-envoy-upstream-service-time",
)
ENVOY = Dialect(
    "Envoy",
    ("start_time",),
    ("duration",),
    dict.fromkeys(_ENVOY_TIMERS, "ms"),
    response=_ENVOY_TIMERS,
    marks=("method", "response_code", "response_flags", "upstream_cluster"),
    classify_rows=non_jobs.classify_envoy_rows,
)
HAPROXY = Dialect(
    "HAProxy",
    ("time",),
    ("Ta", "Tt"),
    dict.fromkeys(("TR", "Tw", "Tc", "Tr", "Ta", "Tt"), "ms"),
    missing=("-1",),
    response=("Ta", "Tt", "Tr"),
    servers=("server",),
    waits=("Tw",),
    marks=("Tc", "Ta", "Tt"),
    classify_rows=non_jobs.classify_haproxy_rows,
)
# A sample of rate() or increase() describes the time before it.
PROMETHEUS = Dialect(
    "Prometheus",
    ("time",),
    metrics=("__name__",),
    marks=("series", "__name__", "le", "quantile"),
    defaults={"count": "value", "stamp": "end"},
)
CLOUDWATCH = Dialect(
    "CloudWatch",
    ("time",),
    metrics=("Label",),
    marks=("series", "Id", "Label", "quantile"),
    defaults={"count": "value"},
)
# The names that `trace.format` takes besides those of the file formats.
DIALECTS = {
    **{"table": PLAIN, "sacct": SACCT, "jmeter": JMETER, "nginx": NGINX},
    **{"apache": APACHE, "haproxy": HAPROXY, "envoy": ENVOY},
}


def detect_dialect(names: Sequence[str]) -> Dialect:
    """The program that writes these column names."""
    exact, known = {name.strip() for name in names}, set(map(normalize_name, names))
    ids = known & {"jobid", "jobidraw"}
    slurm = (
        (ids and known & {"submit", "elapsed", "elapsedraw"})
        or (ids and all(name.isdigit() for name in known - ids))
        or exact >= {"Submit", "Elapsed"}
        or exact >= {"JobID", "Start", "End"}
    )
    if slurm and not known & (USUAL_NAMES["time"] | USUAL_NAMES["size"]):
        return SACCT
    if exact >= {"timeStamp", "elapsed"} or known >= {"timestamp", "elapsed", "threadname"}:
        return JMETER
    timers = known & {"requesttime", "upstreamresponsetime"}
    variables = {"msec", "timeiso8601", "timelocal", "remoteaddr", "bodybytessent", "upstreamaddr"}
    if len(timers) == 2 or (timers and known & variables):
        return NGINX
    operators = {"responseflags", "upstreamhost", "upstreamcluster", "upstreamservicetime"}
    if known >= {"starttime", "duration"} and known & {*operators, "responsecode"}:
        return ENVOY
    return PLAIN


def get_implied_header(rows: Sequence[Sequence[str]]) -> tuple[int, list[str]] | None:
    """The rows before the data, and the names, of exports that have no ordinary header."""
    first, count = rows[0], len(JMETER_COLUMNS)
    first_cells = [row[0] if row else "" for row in rows[:8]]
    if first_cells[:2] == ["Id", "StatusCode"] and "Label" in first_cells:
        # The CloudWatch console describes each series in several rows.
        index = first_cells.index("Label")
        return index + 1, ["time", *rows[index][1:]]
    if len(first) < count or first[count - 1] not in ("true", "false"):
        return None
    if not (re.fullmatch(r"\d{13}", first[0]) and first[1].isdigit()):
        return None
    return 0, [*JMETER_COLUMNS, *(str(i + 1) for i in range(count, len(first)))]


def get_numbered_names(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names for a file without a header. Slurm's job steps identify its JobID column."""
    step = re.compile(r"\s*\d[\d_+]*\.(batch|extern)\s*")
    ids = {i for row in rows for i, cell in enumerate(row) if step.fullmatch(cell)}
    return ["JobID" if i == min(ids, default=-1) else str(i + 1) for i in range(len(rows[0]))]

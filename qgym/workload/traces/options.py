"""The options that say where a trace is and how to read it."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from qgym.base.limits import MAX_NESTING
from qgym.base.settings import Count, Natural, Need, Positive, Servers, Settings, checked

# A name, or a number counted from 1.
Columns = Annotated[tuple[str | Count, ...], Need("one or two columns", lambda c: len(c) <= 2)]
Unit = Literal["ns", "us", "ms", "s", "min", "h", "d"]
FormatName = Literal[
    "csv", "fixed_width", "jsonl", "json", "parquet", "xlsx", "xml", "swf", "access_log", "spans",
    "prometheus", "cloudwatch", "table", "sacct", "jmeter", "nginx", "apache", "haproxy", "envoy",
]  # fmt: skip
SizeKind = Literal["service", "response"]
PER_SECOND = {"ns": 1e9, "us": 1e6, "ms": 1e3, "s": 1.0, "min": 1 / 60, "h": 1 / 3600}
PER_SECOND["d"] = 1 / 86400


class _Frozen(Mapping[str, Any]):
    """A mapping that can be part of a cache's key."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


class Where(_Frozen):
    """For each column the values that keep a row, or under "not" those that drop it."""

    @classmethod
    def parse(cls, value: Any, name: str) -> Self:
        if not isinstance(value, Mapping):
            raise ValueError(f"{name} must map columns to values, as in {{status:200}}")
        return cls(dict(_iter_conditions(value, name)))


def _iter_conditions(
    given: Mapping[Any, Any], name: str, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    for key, requested in given.items():
        column = f"{prefix}{key}"
        if not isinstance(requested, Mapping):
            yield column, _to_texts(requested, f"{name}.{column}")
        elif list(requested) == ["not"]:
            yield column, _Frozen({"not": _to_texts(requested["not"], f"{name}.{column}.not")})
        elif column.count(".") < MAX_NESTING:
            # The command line splits a column such as http.method at its dots.
            yield from _iter_conditions(requested, name, f"{column}.")
        else:
            raise ValueError(f"{name} is nested too deeply")


def _to_texts(requested: Any, name: str) -> tuple[str, ...]:
    values = checked(requested, tuple[Any, ...], name)
    if any(isinstance(value, Mapping | list | tuple) for value in values):
        raise ValueError(f"{name} must be a value, a list of values, or {{not:values}}")
    return tuple("" if v is None else str(v).lower() if v is bool(v) else str(v) for v in values)


class Zones(_Frozen):
    """The hours that each named time zone is ahead of UTC."""

    @classmethod
    def parse(cls, value: Any, name: str) -> Self:
        if not isinstance(value, Mapping):
            raise ValueError(f"{name} must map names to hours, as in {{CET:1,CEST:2}}")
        hours = Annotated[float, Need("between -24 and 24", lambda x: abs(x) < 24)]
        return cls({str(key): checked(x, hours, f"{name}.{key}") for key, x in value.items()})


class Delimiter(str):
    """One character between fields. A space stands for any run of spaces and tabs."""

    @classmethod
    def parse(cls, value: Any, name: str) -> str:
        names = {
            "\\t": "\t",
            "tab": "\t",
            "space": " ",
            "comma": ",",
            "semicolon": ";",
            "pipe": "|",
        }
        text = names.get(str(value), str(value))
        if len(text) != 1 or not text.isascii() or text in '"\r\n\0':
            raise ValueError(
                f"{name} must be one ASCII character, or tab, space, comma, semicolon or pipe; "
                f"got {value!r}"
            )
        return text


class FrameData:
    """A copy of a user's DataFrame. It is compared by content, so it can be in a cache's key."""

    label = "DataFrame"

    def __init__(self, frame: Any) -> None:
        import pandas as pd

        if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
            frame = frame.rename_axis("time")
        # An index with a name, or of times, becomes a column.
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        self.frame = (frame.reset_index(levels) if levels else frame).copy()
        digest = hashlib.sha256(repr(list(self.frame.dtypes.items())).encode())
        for _, column in self.frame.items():
            # Python objects, such as lists, may not be hashable.
            values = column.map(repr) if column.dtype == object else column
            digest.update(pd.util.hash_pandas_object(values, index=False).to_numpy().tobytes())
        self.digest = digest.hexdigest()

    @classmethod
    def parse(cls, value: Any, name: str) -> Self:
        if isinstance(value, cls):
            return value
        import pandas as pd

        # Polars and Arrow tables convert themselves.
        value = value.to_pandas() if hasattr(value, "to_pandas") else value
        if not isinstance(value, pd.DataFrame):
            raise ValueError(
                f"{name} must be a DataFrame, got {type(value).__name__}; a stored config does not "
                "hold its rows, so pass it again from Python, or save it and give path"
            )
        if value.empty:
            raise ValueError(f"{name} is an empty DataFrame")
        return cls(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrameData) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<DataFrame of {len(self.frame):,} rows, sha256 {self.digest[:16]}>"


class LoggedConfig(Settings):
    """The configuration of the system that wrote the log. None means not given."""

    servers: Servers | None = None
    policy: str | None = None
    slots: Count | None = None
    discipline: str | None = None
    dispatchers: Count | None = None


class TraceOptions(Settings):
    """docs/traces.md describes each option."""

    path: str | tuple[str, ...] | None = None
    time: Columns | None = None
    size: Columns | Literal[False] | None = None
    gaps: bool = False
    time_unit: Unit | None = None
    time_format: str | None = None
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str | float, ...] | None = None
    encoding: str | None = None
    sheet: str | Count | None = None
    part: Literal["all", "train", "test"] = "all"
    split: Annotated[float, Need("above 0 and below 1", lambda x: 0 < x < 1)] = 0.5
    size_unit: Unit | None = None
    where: Where | None = None
    estimate: str | Count | None = None
    group: str | Count | None = None
    stamp: Literal["start", "end"] | None = None
    zones: Zones | None = None
    ties: Literal["keep", "even", "random"] = "keep"
    count: str | Count | tuple[str | Count, ...] | None = None
    count_type: Literal["interval", "rate", "cumulative"] | None = None
    interval: Positive | None = None
    unobserved: Literal["zero", "drop", "interpolate"] = "zero"
    seed: Natural = 0
    bootstrap: Positive | bool = False
    step: Positive | None = None
    size_kind: SizeKind | None = None
    server: str | Count | Literal[False] | None = None
    wait: str | Count | Literal[False] | None = None
    logged: LoggedConfig | None = None
    format: FormatName | None = None
    delimiter: Delimiter | None = None
    data: FrameData | None = None

    def check(self) -> None:
        if (self.path is None) == (self.data is None):
            raise ValueError("give either path, or a DataFrame as data")
        if self.count is not None and (self.gaps or self.ties != "keep"):
            raise ValueError("gaps and ties are for single jobs; leave them out with count")
        if not self.sized and (self.estimate or (self.size_unit and self.size is False)):
            raise ValueError("size_unit and estimate need size, a column of sizes")

    def spec(self) -> dict[str, Any]:
        return super().spec() | ({} if self.data is None else {"data": repr(self.data)})

    @property
    def sized(self) -> bool:
        """Whether the sizes come from the file."""
        return bool(self.size) or (self.size is None and self.count is None)

    @classmethod
    def parse(cls, value: Any, name: str) -> Self:
        if isinstance(value, str | os.PathLike | list | tuple):
            value = {"path": value}
        elif hasattr(value, "columns"):
            value = {"data": value}
        if isinstance(value, Mapping):
            value = {key: item for key, item in value.items() if item is not None}
        return super().parse(value, name)

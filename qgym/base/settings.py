"""Checked parameters: a frozen dataclass whose annotations say what each field accepts."""

import dataclasses
import difflib
import inspect
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sized
from contextlib import suppress
from functools import cache, wraps
from itertools import islice
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    ParamSpec,
    Self,
    TypeVar,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

from qgym.base.limits import MAX_ITEMS, MAX_SERVERS

P = ParamSpec("P")
R = TypeVar("R")


class Need(NamedTuple):
    """A condition on a value, and the words that finish "<name> must be ..."."""

    words: str
    holds: Callable[[Any], bool]


Positive = Annotated[float, Need("positive", lambda x: x > 0)]
NonNegative = Annotated[float, Need("zero or more", lambda x: x >= 0)]
Probability = Annotated[float, Need("between 0 and 1", lambda x: 0 <= x <= 1)]
Load = Annotated[float, Need("above 0 and below 1 for a stable system", lambda x: 0 < x < 1)]
Count = Annotated[int, Need("1 or more", lambda n: n >= 1)]
Natural = Annotated[int, Need("zero or more", lambda n: n >= 0)]
Servers = Annotated[int, Need(f"between 1 and {MAX_SERVERS:,}", lambda n: 1 <= n <= MAX_SERVERS)]


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one as a hint."""
    names = sorted(known)
    close = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f"did you mean '{close[0]}'? " if close else ""
    return ValueError(f"unknown {kind} {name!r}; {hint}(known: {', '.join(names) or 'none'})")


def hints_at_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with `unknown`'s ValueError, in place of Python's TypeError."""
    parameters = inspect.signature(function).parameters
    options = [name for name, p in parameters.items() if p.default is not p.empty]

    @wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> R:
        for name in keywords:
            if name not in parameters:
                raise unknown("parameter", name, options)
        return function(*args, **keywords)

    return call


def given(**options: Any) -> dict[str, Any]:
    """The options that are not None, which stands for a default that is decided later."""
    return {name: value for name, value in options.items() if value is not None}


def require_stable(condition: str, value: float, limit: float = 1.0) -> None:
    """Refuse parameters unless `value < limit`; `condition` spells that inequality out."""
    if not value < limit:
        raise ValueError(
            f"unstable parameters: stability needs {condition}, "
            f"but {value:.6g} is not below {limit:.6g}"
        )


def per_item(name: str, values: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    """One value for each of `count` servers or classes; a single value serves them all."""
    if len(values) not in (1, count):
        raise ValueError(f"{name} needs 1 or {count} values, got {len(values)}")
    return values * count if len(values) == 1 else values


def _refusal(name: str, words: str, value: Any) -> ValueError:
    return ValueError(f"{name} must be {words}, got {' '.join(reprlib.repr(value).split())}")


def _number(value: Any, kind: type, name: str) -> Any:
    number = math.nan
    if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            number = float(value)
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise _refusal(name, "a whole number" if kind is int else "a finite number", value)
    if kind is int and abs(number) >= 2**63:
        raise _refusal(name, "smaller", value)
    return int(value) if kind is int and isinstance(value, numbers.Integral) else kind(number)


def _sequence(value: Any, item: Any, name: str) -> tuple[Any, ...]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        value = [value]
    items: Any = value if isinstance(value, Sized) else list(islice(value, MAX_ITEMS + 1))
    if len(items) > MAX_ITEMS:
        raise ValueError(f"{name} lists more than {MAX_ITEMS:,} values")
    values = tuple(checked(v, item, f"{name}[{i}]") for i, v in enumerate(items))
    if not values:
        raise ValueError(f"{name} must not be empty")
    return values


def _first_fit(value: Any, options: tuple[Any, ...], name: str) -> Any:
    if value is None and NoneType in options:
        return None
    refusals = []
    for option in options:
        if option is not NoneType:
            try:
                return checked(value, option, name)
            except ValueError as refusal:
                refusals.append(refusal)
    raise refusals[0]


def checked(value: Any, annotation: Any, name: str) -> Any:
    """`value` converted to the annotated type, or a ValueError that names it.

    A class takes part by having a `parse(value, name)` class method.
    """
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        value = checked(value, arguments[0], name)
        for need in arguments[1:]:
            if isinstance(need, Need) and not need.holds(value):
                raise _refusal(name, need.words, value)
        return value
    if origin in (Union, UnionType):
        return _first_fit(value, arguments, name)
    if origin is Literal:
        if not isinstance(value, str | int) or value not in arguments:
            raise unknown(name, value, map(str, arguments))
        return value
    if origin is tuple:
        return _sequence(value, arguments[0], name)
    if annotation in (int, float):
        return _number(value, annotation, name)
    if annotation is str and isinstance(value, os.PathLike):
        return os.fspath(value)
    if annotation in (bool, str) and not isinstance(value, annotation):
        raise _refusal(name, "true or false" if annotation is bool else "text", value)
    if hasattr(annotation, "parse"):
        return annotation.parse(value, name)
    return value


def plain(value: Any) -> Any:
    """`value` as lists, dicts and numbers, fit for JSON and YAML."""
    if isinstance(value, Settings):
        return value.spec()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _read_annotations(cls: type) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


_annotations: Callable[[type], dict[str, Any]] = cache(_read_annotations)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings:
    """Subclasses become frozen, keyword-only dataclasses that check their fields when built."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    def __post_init__(self) -> None:
        for name, annotation in _annotations(type(self)).items():
            object.__setattr__(self, name, checked(getattr(self, name), annotation, name))
        self.check()

    def check(self) -> None:
        """Raise ValueError for values that are fine alone and wrong together."""

    @classmethod
    def create(cls, /, **values: Any) -> Self:
        """Build from a user's keywords, refusing unknown and missing ones by name."""
        for name in values:
            if name not in _annotations(cls):
                raise unknown("parameter", name, _annotations(cls))
        for field in dataclasses.fields(cls):  # type: ignore[arg-type]
            required = field.default is field.default_factory is dataclasses.MISSING
            if required and field.name not in values:
                raise ValueError(f"the parameter '{field.name}' is missing")
        return cls(**values)

    @classmethod
    def parse(cls, value: Any, name: str) -> Self:
        """Build from the mapping that was given as the parameter `name` of something else."""
        if isinstance(value, cls):
            return value
        if not isinstance(value, Mapping):
            keys = ", ".join(_annotations(cls))
            raise ValueError(f"{name} must be a mapping with keys among {keys}; got {value!r}")
        try:
            return cls.create(**{str(key): item for key, item in value.items()})
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def values(self) -> dict[str, Any]:
        """The fields by name."""
        return {name: getattr(self, name) for name in _annotations(type(self))}

    def spec(self) -> dict[str, Any]:
        """The fields as plain data, from which `parse` builds an equal object."""
        return plain(self.values())

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return self.create(**{**self.values(), **changes})

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties hold compiled code, and are cheap to make again.
        return self.values()

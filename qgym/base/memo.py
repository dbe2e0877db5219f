"""Results that are remembered only as long as the user's code behind them stays the same."""

import dataclasses
import sys
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, lru_cache, partial, wraps
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np

from qgym.base.fingerprint import OpaqueError, Walk, home, is_built_in, is_library, names_in
from qgym.base.recompile import CurrentWalk
from qgym.base.settings import Settings

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Libraries whose results follow from their arguments, bar the functions below.
_PURE = {"builtins", "abc", "collections", "copy", "dataclasses", "enum", "typing", "warnings"}
_PURE |= {"bisect", "functools", "heapq", "itertools", "operator"}
_PURE |= {"cmath", "fractions", "math", "numba", "numpy", "random", "statistics"}
_IMPURE = {"open", "input", "eval", "exec", "globals", "__import__"}
_IMPURE |= {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "loadmat", "load_npz"}
_WRITTEN_BY_DATACLASS = ("__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__")
_STAMP = "_fingerprint"


class _PythonWalk(CurrentWalk):
    """Describes code that Python runs, which reaches classes and their instances as well."""

    def is_given(self, thing: Any) -> bool:
        package = home(thing).partition(".")[0]
        if is_library(package) and package.lstrip("_") not in _PURE:
            raise OpaqueError
        return is_library(package) or package in ("qgym", "scipy")

    def add_code(self, function: FunctionType) -> None:
        names = names_in(function.__code__)
        if _IMPURE.intersection(names.all):
            raise OpaqueError
        super().add_code(function)
        self.add_all("attributes", vars(function).items())
        for name in names.imports:
            if name not in sys.modules:
                raise OpaqueError
            self.add_all("import", [sys.modules[name], sys.modules[name.partition(".")[0]]])

    def add_function(self, function: FunctionType) -> None:
        if not self.is_given(function):
            super().add_function(function)
            return
        # A library's decorator keeps the user's function in a cell.
        self.note(home(function), function.__code__.co_qualname)
        self.add_all("cells", [cell.cell_contents for cell in function.__closure__ or ()])

    def add_class(self, cls: Any) -> None:
        if self.is_given(cls):
            self.note("class", cls.__module__, cls.__qualname__)
            return
        if hasattr(cls, "_fields") or hasattr(cls, "__members__"):
            super().add_class(cls)
            members = {k: v for k, v in vars(cls).items() if _is_method(v) and k[0] != "_"}
        else:
            members = {k: v for k, v in vars(cls).items() if _matters(cls, k, v)}
        self.add_all(cls.__qualname__, [type(cls), *cls.__bases__, members])

    def add_other(self, value: Any) -> None:
        if isinstance(value, staticmethod | classmethod):
            parts: Any = value.__func__
        elif isinstance(value, property):
            parts = value.fget, value.fset
        elif isinstance(value, cached_property):
            parts = value.func
        elif isinstance(value, MethodType):
            parts = value.__func__, value.__self__
        elif isinstance(value, partial):
            parts = value.func, value.args, value.keywords
        elif isinstance(value, Fraction):
            parts = value.as_integer_ratio()
        elif isinstance(value, Settings):
            parts = type(value), value.values()
        elif type(value) is SimpleNamespace:
            parts = vars(value)
        elif all(map(_keeps_a_dict, type(value).__mro__[:-1])) and hasattr(value, "__dict__"):
            parts = type(value), vars(value)
        elif isinstance(value, np.ufunc) and _is_scipys(value):
            parts = value.__name__
        elif getattr(value, "__name__", "") in _IMPURE or not (
            isinstance(value, np.ufunc) or self.is_given(value)
        ):
            raise OpaqueError
        else:
            super().add_other(value)
            return
        self.add_all(type(value).__name__, [parts])


def _is_scipys(function: np.ufunc) -> bool:
    return getattr(sys.modules.get("scipy.special"), function.__name__, None) is function


def _is_method(member: Any) -> bool:
    return isinstance(member, FunctionType | property | staticmethod | classmethod)


def _matters(cls: type, name: str, member: Any) -> bool:
    if name.startswith("__") and name.endswith("__"):
        written = dataclasses.is_dataclass(cls) and name in _WRITTEN_BY_DATACLASS
        return _is_method(member) and not written
    return name != "_abc_impl"


def _keeps_a_dict(cls: type) -> bool:
    """Whether a class is written in Python, and its instances hold nothing but their `vars`."""
    written_in_c = cls.__flags__ & (1 << 8) or not cls.__flags__ & (1 << 9)
    return not (written_in_c or vars(cls).get("__slots__") or is_library(home(cls)))


def code_fingerprint(thing: Any) -> str | None:
    """A digest of a Python object and all the code and data it reaches; None if there is none."""
    return _PythonWalk().digest(thing)


def _is_users(thing: Any) -> bool:
    return isinstance(thing, Settings) and not is_built_in(type(thing))


def stamp_of(thing: Any) -> str | None:
    """The fingerprint that a user's system had when it was refreshed, if it had one."""
    return vars(thing).get(_STAMP)


def is_current(thing: Any) -> bool:
    """Whether all that a system has worked out and kept follows from the code as it is now."""
    if not _is_users(thing):
        return True
    stamp = stamp_of(thing)
    return stamp is not None and stamp == code_fingerprint(thing)


def refreshed(thing: T) -> T:
    """A system itself if it is current, or else an equal one that has worked nothing out yet."""
    if not _is_users(thing):
        return thing
    stamp, held = code_fingerprint(thing), vars(thing)
    if stamp is not None and held.get(_STAMP) == stamp:
        return thing
    kept = [name for name in held if isinstance(getattr(type(thing), name, 0), cached_property)]
    if kept or _STAMP in held:
        # Environments and policies may still be using the old one.
        thing = object.__new__(type(thing))
        vars(thing).update({name: value for name, value in held.items() if name not in kept})
    vars(thing)[_STAMP] = stamp
    return thing


def _is_hashable(system: Any) -> bool:
    """One with a dict among its parameters is not."""
    try:
        hash(system)
    except TypeError:
        return False
    return True


def remembered(maxsize: int) -> Callable[[F], F]:
    """`lru_cache` for a function whose first argument is a system.

    A result for a user's system is kept under the fingerprint of its code, or not at all.
    """

    def decorate(function: F) -> F:
        @lru_cache(maxsize)
        def recall(stamp: Any, /, *arguments: Any, **options: Any) -> Any:
            return function(*arguments, **options)

        @wraps(function)
        def call(system: Any, /, *arguments: Any, **options: Any) -> Any:
            if not _is_users(system):
                return recall(None, system, *arguments, **options)
            system = refreshed(system)
            # Equal systems may differ in their constants, if they draw them at random.
            stamp = stamp_of(system), Walk().digest(getattr(system, "constants", None))
            if None in stamp or not _is_hashable(system):
                return function(system, *arguments, **options)
            return recall(stamp, system, *arguments, **options)

        vars(call).update(cache_clear=recall.cache_clear, cache_info=recall.cache_info)
        return cast(F, call)

    return decorate

"""Digests of code and of everything that it reaches.

Only kinds of object that are known to be described whole are accepted. Code that reaches anything
else has no fingerprint, and nothing made from it may be kept.
"""

# Numba's type stubs leave out what is read here.
# mypy: disable-error-code="attr-defined, union-attr"

import builtins
import enum
import hashlib
import os
import sys
from collections.abc import Iterator
from functools import lru_cache
from opcode import opmap
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import builtin_registry
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc

# Their versions are part of every key, so their code need not be.
_LIBRARIES = ("numpy", "numba", "llvmlite")
_STANDARD_FOLDERS = tuple({sys.base_prefix + os.sep, sys.base_exec_prefix + os.sep})
_SCALARS = (bool, int, float, complex, str, bytes, range, type(None), type(...))


class OpaqueError(Exception):
    """An object that cannot be described whole."""


def is_library(module: Any) -> bool:
    """Whether the module of this name is part of Python, NumPy or Numba."""
    package = str(module).partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _LIBRARIES
    # A user's own `queue.py` may stand in for Python's.
    file = getattr(sys.modules.get(package), "__file__", None)
    return package in sys.modules and (file is None or file.startswith(_STANDARD_FOLDERS))


def home(thing: Any) -> str:
    """The name of the module that defines a function or class, whatever it claims to wrap."""
    if isinstance(thing, FunctionType):
        return str(thing.__globals__.get("__name__"))
    return str(thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", 0))


def is_built_in(thing: Any) -> bool:
    """Whether qgym itself defines this function, class or module."""
    return home(thing).partition(".")[0] == "qgym"


class Names(NamedTuple):
    """What a function's code, and the code nested in it, looks up."""

    globals: tuple[str, ...]
    imports: tuple[str, ...]
    all: tuple[str, ...]


@lru_cache(maxsize=4096)
def names_in(code: CodeType) -> Names:
    loaded, imported, names, high = [], [], list(code.co_names), 0
    # `dis` would take longer than all the rest of a fingerprint.
    for operation, low in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation == opmap["LOAD_GLOBAL"]:
            loaded.append(code.co_names[(high | low) >> 1])
        elif operation == opmap["LOAD_NAME"]:
            loaded.append(code.co_names[high | low])
        elif operation == opmap["IMPORT_NAME"]:
            imported.append(code.co_names[high | low])
        high = (high | low) << 8 if operation == opmap["EXTENDED_ARG"] else 0
    for inner in (names_in(c) for c in code.co_consts if isinstance(c, CodeType)):
        loaded += inner.globals
        imported += inner.imports
        names += inner.all
    return Names(*(tuple(dict.fromkeys(found)) for found in (loaded, imported, names)))


def overloads_of(function: Any) -> list[Any]:
    """The templates that `@overload` and `@register_jitable` have registered for a function."""
    kinds = [kind for target, kind in builtin_registry.globals if target is function]
    found = [template for kind in kinds for template in getattr(kind, "templates", ())]
    return [template for template in found if hasattr(template, "_overload_func")]


def is_jitable(template: Any) -> bool:
    """Whether an overload is the one by which `@register_jitable` compiles a function as it is."""
    return template._overload_func.__code__.co_qualname.startswith("register_jitable.")


def fixed_signatures(function: Any) -> list[Any]:
    """The signatures that a compiled or vectorised function is confined to, if any."""
    if isinstance(function, Dispatcher):
        return [] if function._can_compile else list(function.nopython_signatures)
    if isinstance(function, GUFunc):
        return list(function.gufunc_builder._sigs) if function._frozen else []
    compiled = function._dispatcher.overloads.values()
    return [result.signature for result in compiled] if function._frozen else []


class Walk:
    """One description of everything that Numba would freeze into some machine code."""

    def __init__(self) -> None:
        self.parts: list[Any] = []
        # Numba follows a module wherever it is passed, so any name may be looked up in any module.
        self.names: dict[str, None] = {}
        self.modules: list[ModuleType] = []
        # Holding the objects keeps their ids from being used again.
        self.seen: dict[int, tuple[int, Any]] = {}
        self.complete = True

    def digest(self, value: Any) -> str | None:
        try:
            self.add(value)
            self._add_module_attributes()
        except (OpaqueError, RecursionError):
            return None
        return hashlib.sha256(repr(self.parts).encode()).hexdigest()

    def note(self, *parts: Any) -> None:
        self.parts.append(parts)

    def add_all(self, label: Any, values: Any) -> None:
        values = list(values)
        self.note(label, len(values))
        for value in values:
            self.add(value)

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in _SCALARS:
            self.parts.append(value)
            if kind is str:
                # It may be handed to `getattr`.
                self.names[value] = None
        elif kind is tuple:
            self.add_all("tuple", value)
        elif kind in (frozenset, set):
            # The order of a set of strings differs from process to process.
            self.add_all("set", sorted(value, key=repr))
        elif kind is CodeType:
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
            names = value.co_qualname, value.co_names, value.co_varnames, value.co_freevars
            self.add_all((value.co_code, value.co_exceptiontable, counts, names), value.co_consts)
        elif hook := _hook(value):
            self.add_all("own", [hook()])
        elif isinstance(value, np.generic | np.dtype):
            self._add_array(value)
        elif isinstance(value, enum.Enum):
            self.add_all(("member", value.name), [kind, value.value])
        elif isinstance(value, tuple) and hasattr(value, "_fields"):
            self.add_all("namedtuple", [kind, *value])
        elif isinstance(value, types.Type):
            self._add_numba_type(value)
        elif id(value) in self.seen:
            self.note("again", self.seen[id(value)][0])
        else:
            self.seen[id(value)] = len(self.seen), value
            self.add_object(value)

    def add_object(self, value: Any) -> None:
        if isinstance(value, ModuleType):
            self.note("module", value.__name__)
            self.modules.append(value)
        elif isinstance(value, Dispatcher):
            self.add_compiled(value)
        elif isinstance(value, DUFunc | GUFunc):
            self.add_vectorised(value)
        elif isinstance(value, FunctionType):
            self.add_function(value)
        elif isinstance(value, type):
            self.add_class(value)
        elif type(value) in (np.ndarray, np.recarray, np.memmap):
            self._add_array(value)
        elif type(value) is list:
            self.add_all("list", value)
        elif type(value) is dict:
            self.add_all("dict", value.items())
        elif isinstance(value, _Intrinsic) and is_built_in(value._defn):
            self.add(value._defn)
        else:
            self.add_other(value)

    def is_given(self, thing: Any) -> bool:
        """Whether a function, class or module is fully described by its name."""
        return is_library(home(thing))

    def add_compiled(self, function: Any) -> None:
        options = sorted((name, _plain(value)) for name, value in function.targetoptions.items())
        declared = sorted(function.locals.items()), fixed_signatures(function)
        self.note("compiled", options, repr(declared))
        self.add_code(function.py_func)

    def add_vectorised(self, function: Any) -> None:
        inner = function.gufunc_builder if isinstance(function, GUFunc) else function._dispatcher
        options = sorted((name, _plain(value)) for name, value in inner.targetoptions.items())
        shape = getattr(inner, "signature", None), getattr(function, "_identity", None)
        identity = function.identity if isinstance(function, DUFunc) else None
        self.note("vectorised", options, shape, identity, repr(fixed_signatures(function)))
        self.add_code(inner.py_func)

    def add_function(self, function: FunctionType) -> None:
        if self.is_given(function):
            self.add_other(function)
            return
        self.add_code(function)
        for template in overloads_of(function):
            if not (is_jitable(template) or is_built_in(template._overload_func)):
                # It is Python that writes code, and it may consult anything.
                raise OpaqueError
            self.add(template._jit_options)
            if not is_jitable(template):
                self.add_code(template._overload_func)

    def add_code(self, function: FunctionType) -> None:
        names = names_in(function.__code__)
        self.names.update(dict.fromkeys(names.all))
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        self.add_all(home(function), [function.__code__, *defaults])
        for cell in function.__closure__ or ():
            try:
                content = cell.cell_contents
            except ValueError:
                content, self.complete = ..., False
            self.add(content)
        for name in names.globals:
            value = function.__globals__.get(name, vars(builtins).get(name, ...))
            self.complete &= value is not ...
            self.add(value)

    def add_class(self, cls: Any) -> None:
        self.note("class", cls.__module__, cls.__qualname__)
        if issubclass(cls, enum.Enum):
            members = [(name, member.value) for name, member in cls.__members__.items()]
            self.add_all(issubclass(cls, int), members)
        elif issubclass(cls, tuple) and hasattr(cls, "_fields"):
            self.add_all(cls._fields, [cls.__new__.__defaults__])
        elif not (self.is_given(cls) or is_built_in(cls)):
            raise OpaqueError

    def add_other(self, value: Any) -> None:
        """A library's function, which is known by the name that it is found under."""
        name = getattr(value, "__name__", "")
        owners = (getattr(value, "__module__", None), "numpy", "numpy.random", "random", "numba")
        for owner in filter(is_library, owners):
            if getattr(sys.modules.get(str(owner)), name, None) is value:
                self.note("library", owner, name)
                return
        raise OpaqueError

    def _add_array(self, value: Any) -> None:
        dtype = value if isinstance(value, np.dtype) else value.dtype
        if dtype.hasobject:
            raise OpaqueError
        self.note(type(value).__name__, str(dtype))
        if dtype is not value:
            layout = value.shape, value.flags.c_contiguous, value.flags.f_contiguous
            self.note(layout, hashlib.sha256(value.tobytes()).digest())

    def _add_numba_type(self, kind: Any) -> None:
        self.note("type", kind.name)
        if isinstance(kind, types.BaseNamedTuple):
            self.add_all("fields", [kind.instance_class, *kind.types])
        elif isinstance(kind, types.BaseTuple):
            self.add_all("items", kind.types)
        elif is_built_in(type(kind)):
            self.add(kind.key)
        elif not isinstance(kind, _PLAIN_TYPES):
            raise OpaqueError

    def _add_module_attributes(self) -> None:
        done: set[tuple[int, str]] = set()
        while pending := [found for found in self._attributes() if found[:2] not in done]:
            for index, name, value in pending:
                done.add((index, name))
                self.add_all((index, name), [value])

    def _attributes(self) -> Iterator[tuple[int, str, Any]]:
        for index, module in enumerate(self.modules):
            members, given = vars(module), self.is_given(module)
            if "__getattr__" in members and not (given or is_built_in(module)):
                raise OpaqueError
            for name in filter(members.__contains__, self.names):
                value = members[name]
                # A library's numbers are read too, since anyone can assign to them.
                if not given or type(value) in (int, float) or value is numba.objmode:
                    yield index, name, value


# Numba's types whose names say everything about them.
_PLAIN_TYPES = (
    types.Number,
    types.Boolean,
    types.NoneType,
    types.UnicodeType,
    types.Array,
    types.Record,
    types.Omitted,
    types.StringLiteral,
    types.RawPointer,
)


def _hook(value: Any) -> Any:
    """The object's `__fingerprint__`, unless it is a class whose instances have the method."""
    if isinstance(value, ModuleType):
        return None
    if not hasattr(value if isinstance(value, type) else type(value), "__fingerprint__"):
        return getattr(value, "__dict__", {}).get("__fingerprint__")
    hook = value.__fingerprint__
    unbound = isinstance(hook, FunctionType) and hook.__code__.co_argcount
    return None if unbound else hook


def _plain(option: Any) -> Any:
    if isinstance(option, set | frozenset):
        return sorted(option)
    return option if type(option) in _SCALARS else repr(option)


class KernelCode:
    """What one of qgym's kernels is compiled from.

    The kernel of a user's function is a copy that nothing can change. It has the function as its
    `origin`, and is given its digest.
    """

    def __init__(self, kernel: Any, origin: Any = None, digest: str | None = None) -> None:
        self.kernel, self.origin = kernel, origin
        self._digest = digest
        self._settled = origin is not None
        self._visiting = False
        self._reaches_users = origin is not None

    @property
    def built_in(self) -> bool:
        """Whether it reaches qgym's own code alone."""
        return self.digest() is not None and not self._reaches_users

    def digest(self) -> str | None:
        """The fingerprint of its machine code; None if there is no telling what that holds."""
        if self._settled or self._visiting:
            return self._digest if self._settled else self.kernel.__name__
        walk = _KernelWalk(self.kernel)
        self._visiting = True
        try:
            digest = walk.digest(self.kernel)
        finally:
            self._visiting = False
        self._reaches_users = walk.reaches_users
        if self._digest not in (None, digest):
            # Some of its machine code may hold the earlier values.
            self._digest, self._settled = None, True
            return None
        if walk.complete:
            self._digest, self._settled = digest, digest is None or not walk.changeable
        return digest


def code_of(kernel: Any) -> KernelCode | None:
    """The record that `compiled` has left on a kernel."""
    return vars(kernel).get("_qgym_code") if isinstance(kernel, Dispatcher) else None


class _KernelWalk(Walk):
    """Describes a kernel as it stands, with the kernels that it calls known by their digests."""

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self._kernel = kernel
        self.reaches_users = self.changeable = False

    def add_compiled(self, function: Any) -> None:
        if function is self._kernel:
            super().add_compiled(function)
            return
        code = code_of(function)
        # What Numba compiled for someone else may hold values that have changed since.
        if code is None or (digest := code.digest()) is None:
            raise OpaqueError
        self.note("kernel", digest)
        self.reaches_users |= code._reaches_users
        self.changeable |= not code._settled
        self.complete &= code._digest is not None

    def add_vectorised(self, function: Any) -> None:
        raise OpaqueError

    def add_function(self, function: FunctionType) -> None:
        if not (self.is_given(function) or is_built_in(function)):
            raise OpaqueError
        super().add_function(function)

    def add_code(self, function: FunctionType) -> None:
        if not is_built_in(function):
            self.reaches_users = self.changeable = True
        super().add_code(function)

"""Numba compilation with a disk cache that is keyed by the code itself.

Numba's own cache misses edits to functions in other files, and never hits for a closure over
compiled functions. The engine is made of such closures: a loop is specialised to one system and
one policy, so that both are inlined. Here the key is a digest of a function's bytecode and of
everything it reaches, which serves both cases.
"""

import uuid
from collections import namedtuple
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import CellType, FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from qgym.base.entries import Entries
from qgym.base.fingerprint import KernelCode, code_of, is_built_in
from qgym.base.pipeline import PACKED
from qgym.base.recompile import CurrentWalk, copy_of, python_function

Kernel = Callable[..., Any]
# What `pack` returns. Its fields differ from system to system.
Constants = Any
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Left unset, it is taken from the first caller, and would be cached for all later ones.
    "fastmath": False,
}


def compiled(
    function: Any = None, *, inline: bool = True, allocates: bool = False, guarded: bool = False
) -> Any:
    """Compile a function with Numba and cache it on disk.

    By default it runs without reference counting, which makes passing arrays free, and so it
    cannot create arrays or assign one slice to another. `allocates=True` lifts that.
    `inline=False` suits a long function that is called from several places: its machine code is
    made once and shared, but each call copies its arguments. `guarded=True` checks indices.
    """
    if function is None:
        return lambda function: compiled(
            function, inline=inline, allocates=allocates, guarded=guarded
        )
    if is_jitted(function):
        return function
    options: dict[str, Any] = {"_nrt": allocates, "forceinline": inline}
    if guarded:
        options["boundscheck"] = True
    return _kernel(function, options)


def _kernel(
    function: Any, options: dict[str, Any], origin: Any = None, digest: str | None = None
) -> Kernel:
    if numba.core.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    options = {"boundscheck": None, **_OPTIONS, **options}
    kernel: Any = Entries(function, options.pop("locals", {}), options)
    code = kernel._qgym_code = KernelCode(kernel, origin, digest)
    if not origin and (function.__closure__ or not is_built_in(function)):
        # Symbols are named after the function, and closures of one body must not share a name.
        function.__qualname__ += "_" + (code.digest() or uuid.uuid4().hex)[:12]
    return kernel


_kernels: dict[tuple[Any, ...], Kernel] = {}


def as_kernel(function: Any) -> Kernel:
    """The kernel of a user's function as it is now, with checked indices in all its helpers.

    It is the same kernel for as long as nothing that the function reaches has changed. Given a
    kernel that calls users' functions, this returns one that calls them as they are now.
    """
    if code := code_of(function):
        if code.origin:
            return as_kernel(code.origin)
        if is_built_in(code.kernel.py_func):
            return function if code.built_in else _with_current_cells(function)
    source = python_function(function)
    if not isinstance(source, FunctionType):
        raise ValueError(f"only a function can be compiled; got {function!r}")
    if numba.core.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return source
    digest = CurrentWalk().digest(function)
    # A `def` inside a method makes a new function at each call, with the same code and variables.
    variables = source.__globals__, source.__defaults__, *(source.__closure__ or ())
    key = (
        (digest, source.__code__, *map(id, variables)) if source is function else (digest, function)
    )
    if kernel := _kernels.get(key):
        return kernel
    options: dict[str, Any] = {"_nrt": True, "forceinline": True, "boundscheck": True}
    if is_jitted(function):
        options |= {k: v for k, v in function.targetoptions.items() if k == "fastmath"}
        options["locals"] = function.locals
    copy = copy_of(function, (digest or uuid.uuid4().hex)[:12])
    kernel = _kernel(copy, options, function, digest)
    if digest:
        _kernels[key] = kernel
    return kernel


def _with_current_cells(kernel: Any) -> Kernel:
    """One of qgym's closures, made again if a user's kernel in it is out of date."""
    old, inner = kernel.py_func, []

    def current(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple.__new__(type(value), map(current, value))
        if not is_jitted(value) or value is kernel:
            return value
        inner.append((value, as_kernel(value)))
        return inner[-1][1]

    cells = tuple(CellType(current(cell.cell_contents)) for cell in old.__closure__ or ())
    if all(before is now for before, now in inner):
        return kernel
    if (key := (kernel, *inner)) not in _kernels:
        new = FunctionType(old.__code__, old.__globals__, None, old.__defaults__, cells)
        _kernels[key] = _kernel(new, kernel.targetoptions)
    return _kernels[key]


_helperlib: Any = import_module("numba._helperlib")


def _generators() -> tuple[int, int]:
    return _helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr()


def numba_random_state(seed: int | None = None) -> list[Any]:
    """The state of `np.random` and `random` in this thread's compiled code, seeded if asked."""
    if seed is not None:
        for generator in _generators():
            _helperlib.rnd_seed(generator, seed)
    return [_helperlib.rnd_get_state(generator) for generator in _generators()]


def bind(kernel: Any, *arguments: Any, fixed: int = 0) -> Kernel:
    """The machine code of `kernel` for arguments of exactly these types, without dispatch.

    In the first `fixed` arguments, small lengths and whole numbers become constants, and a call
    with others raises ValueError. No array that such code writes to may overlap another argument.
    """
    if not is_jitted(kernel):
        return kernel
    if fixed:
        kernel = kernel.specialised(*arguments[:fixed])  # type: ignore[attr-defined]
    return kernel.compile(tuple(numba.typeof(argument) for argument in arguments))


def pack(**values: Any) -> Constants:
    """Bundle numbers and arrays for compiled code, which reads them as attributes.

    Sequences become arrays, so that a change of length does not recompile.
    """
    values = values or {"unused": 0}
    return _packed_type(tuple(values))(*map(_normalised, values.values()))


def _normalised(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int | float) or hasattr(value, "_fields"):
        return value
    return np.require(value, requirements=["C", "W"])


@cache
def _packed_type(fields: tuple[str, ...]) -> Any:
    return namedtuple(PACKED + "__".join(fields), fields, module=__name__)


def __getattr__(name: str) -> Any:
    # Cached code names its argument types, and pickle looks them up here.
    if name.startswith(PACKED):
        return _packed_type(tuple(name.split("__")[1:]))
    raise AttributeError(name)

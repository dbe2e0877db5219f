"""A kernel as Python sees it: machine code for a routine and for its wrapper."""

# Numba's type stubs leave out what is used here.
# mypy: disable-error-code="attr-defined, union-attr"

import copy
import hashlib
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, compiler, types
from numba.core.caching import NullCache
from numba.core.dispatcher import _FunctionCompiler
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.targetconfig import ConfigStack

from qgym.base.disk_cache import DiskCache
from qgym.base.fingerprint import code_of
from qgym.base.pipeline import Routines
from qgym.base.progress import keeping_ctrl_c
from qgym.base.routines import Needs, Routine, is_portable

# These files shape all machine code.
_SOURCES = [Path(__file__).with_stem(name) for name in ("entries", "pipeline", "routines")]
_VERSION = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()
# A loop gains little from knowing a greater length.
MOST_FIXED = 16


class Entries(CPUDispatcher):
    """Numba's dispatcher, with compiled callers sent to the kernel's `routines`."""

    # The `_sizes` of the first arguments, if the machine code is for those alone.
    fixed: tuple[Any, ...] = ()

    def __init__(self, function: Any, declared: Any, options: dict[str, Any]) -> None:
        super().__init__(function, declared, options)
        self._compiler, self._cache = _EntryCompiler(self), _EntryCache(self)
        self.variants: dict[tuple[Any, ...], Entries] = {}

    @cached_property
    def routines(self) -> Routines:
        routines = Routines(self.py_func, self.locals, self.targetoptions)
        routines._cache = _RoutineCache(self)
        return routines

    @property
    def _numba_type_(self) -> Any:
        return self.routines._numba_type_

    def compile(self, signature: Any) -> Any:
        with keeping_ctrl_c():
            return super().compile(signature)

    def specialised(self, *arguments: Any) -> "Entries":
        """This kernel for first arguments with the same small lengths and whole numbers."""
        fixed = _sizes(arguments)
        if fixed not in self.variants:
            variant = Entries(self.py_func, self.locals, self.targetoptions)
            variant.fixed, variant.routines = fixed, self.routines
            variant._cache = _EntryCache(self, fixed)
            self.variants[fixed] = variant
        return self.variants[fixed]


def _sizes(value: Any) -> Any:
    """A small whole number, an array's small lengths, or those of each part of a tuple."""
    if isinstance(value, np.ndarray):
        return _sizes(value.shape)
    if isinstance(value, tuple):
        return tuple(map(_sizes, value))
    return int(value) if isinstance(value, int) and 0 <= value <= MOST_FIXED else None


class _EntryCompiler(_FunctionCompiler):
    def __init__(self, kernel: Entries) -> None:
        parts = kernel.py_func, kernel.targetdescr, kernel.targetoptions, kernel.locals
        super().__init__(*parts, None)
        self._kernel = kernel

    def _compile_core(self, arguments: Any, return_type: Any) -> Any:
        inner, fixed = self._kernel.routines.result_for(tuple(arguments)), self._kernel.fixed
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        context = compiler._make_subtarget(self.targetdescr.target_context, flags)
        outer, description = Routine(context.codegen(), inner.library.name), copy.copy(inner.fndesc)
        suffix = hashlib.sha256(repr(fixed).encode()).hexdigest()[:16]
        # The wrapper adds Python constants, which the stored routine's environment lacks.
        description.env_name += suffix
        environment = Environment.from_fndesc(description)
        with ConfigStack().enter(flags), context.push_code_library(outer):
            if fixed:
                description.mangled_name += suffix
                description.inline = False
                outer.add_ir_module(_specialised(context, description, inner.fndesc, fixed))
            context.create_cpython_wrapper(outer, description, environment, None, flags.release_gil)
        outer.add_linking_library(inner.library)
        library = outer.machine_code({description.llvm_cpython_wrapper_name})
        return _entry(context, library, outer.needs, description, environment, inner.signature)


def _specialised(context: Any, description: Any, callee: Any, fixed: tuple[Any, ...]) -> Any:
    """A module whose function checks the sizes, and calls `callee` with constants for them."""
    module, convention = context.create_module("specialised"), context.call_conv
    function = context.declare_function(module, description)
    for argument in convention.get_arguments(function):
        if isinstance(argument.type, ir.PointerType):
            argument.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    convention.init_call_helper(builder)

    def with_sizes(kind: Any, value: Any, sizes: Any) -> Any:
        if sizes is None:
            return value
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.shape = with_sizes(types.UniTuple(types.intp, kind.ndim), array.shape, sizes)
            return array._getvalue()
        if isinstance(kind, types.BaseTuple):
            for place, part in enumerate(sizes):
                item = with_sizes(kind.types[place], builder.extract_value(value, place), part)
                value = builder.insert_value(value, item, place)
            return value
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", value, value.type(sizes))):
            convention.return_user_exc(builder, ValueError, ("it was compiled for other sizes",))
        return value.type(sizes)

    values = list(convention.decode_arguments(builder, callee.argtypes, function))
    values[: len(fixed)] = map(with_sizes, callee.argtypes, values, fixed)
    passed = context.get_arg_packer(callee.argtypes).as_arguments(builder, values)
    # The first two arguments receive the result and the exception.
    status = builder.call(context.declare_function(module, callee), [*function.args[:2], *passed])
    builder.ret(status)
    return module


def _result(
    context: Any, library: Any, entry_point: Any, description: Any, environment: Any, signature: Any
) -> Any:
    return compiler.compile_result(
        typing_context=context.typing_context,
        target_context=context,
        entry_point=entry_point,
        library=library,
        fndesc=description,
        environment=environment,
        signature=signature,
        objectmode=False,
        lifted=(),
    )


def _entry(
    context: Any, library: Any, needs: Needs, description: Any, environment: Any, signature: Any
) -> Any:
    library.needs = needs
    for name, callees in needs.environments.items():
        if library.codegen._engine.is_symbol_defined(name):
            library.codegen.set_env(name, callees)
    entry_point = context.get_executable(library, description, environment)
    return _result(context, library, entry_point, description, environment, signature)


class _Cache(NullCache):
    """The disk cache, as Numba's dispatchers use it."""

    def __init__(self, kernel: Entries, fixed: tuple[Any, ...] = ()) -> None:
        self._kernel, self._form = kernel, (_VERSION, type(self).__name__, fixed)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        # A kernel that came by pickle has no record of its code.
        code = code_of(self._kernel)
        stored = code and DiskCache(code, self._form).load(signature, context.codegen())
        if not stored:
            return None
        stored[0].load(context.codegen())
        return self.restored(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        code, library = code_of(self._kernel), result.library
        if code and library.needs.portable and is_portable(library):
            description = copy.copy(result.fndesc)
            description.typemap = description.calltypes = None
            parts = description, result.environment, result.signature
            stored = library.needs, self.body(library), *parts
            DiskCache(code, self._form).save(signature, result.codegen, stored)

    def body(self, library: Any) -> Any:
        raise NotImplementedError

    def restored(self, context: Any, needs: Needs, body: Any, *parts: Any) -> Any:
        raise NotImplementedError


class _RoutineCache(_Cache):
    def body(self, library: Any) -> Any:
        return library.stored()

    def restored(self, context: Any, needs: Needs, body: Any, *parts: Any) -> Any:
        routine = Routine.restored(context.codegen(), needs, *body)
        return _result(context, routine, routine, *parts)


class _EntryCache(_Cache):
    def body(self, library: Any) -> Any:
        return library.serialize_using_object_code()

    def restored(self, context: Any, needs: Needs, body: Any, *parts: Any) -> Any:
        return _entry(context, context.codegen().unserialize_library(body), needs, *parts)

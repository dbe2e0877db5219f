"""Private copies of users' functions, with every helper that they reach compiled anew.

Numba freezes a function's globals when it first compiles it, so a helper that has been used may
hold values that have changed since. A copy holds the values of the moment, and checks its indices.
"""

# Numba's type stubs leave out what is read here.
# mypy: disable-error-code="attr-defined, union-attr"

from collections.abc import Callable
from functools import lru_cache, partial
from opcode import opmap
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import builtin_registry
from numba.experimental.jitclass.base import JitClassType
from numba.extending import intrinsic, overload, register_jitable
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc

from qgym.base.fingerprint import (
    OpaqueError,
    Walk,
    code_of,
    fixed_signatures,
    home,
    is_built_in,
    is_jitable,
    is_library,
    names_in,
    overloads_of,
)

_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_SUBSCR", "STORE_ATTR")


def python_function(function: Any) -> Any:
    """The Python function behind a compiled or vectorised one."""
    if isinstance(function, DUFunc | GUFunc):
        return function._dispatcher.py_func
    return getattr(function, "py_func", function)


def _is_users(thing: Any) -> bool:
    return not (is_built_in(thing) or is_library(home(thing)))


class CurrentWalk(Walk):
    """Describes a function as its copy would be, if one were made now."""

    def digest(self, value: Any) -> str | None:
        digest = super().digest(value)
        extended = _extensions(len(builtin_registry.functions), len(builtin_registry.attributes))
        if not any(name is None or name in self.names for name, _ in extended):
            return digest
        # These are not reached through a global, so they cannot be copied. Numba must forget them.
        for _, template in extended:
            for own in [template, *overloads_of(template._overload_func)]:
                own._impl_cache.clear()
        return None

    def add_compiled(self, function: Any) -> None:
        code = code_of(function)
        if code and code.origin:
            self.add_all("kernel of", [code.origin])
        elif code and is_built_in(function.py_func) and code.built_in:
            self.note("kernel", code.digest())
        elif function.targetoptions.get("forceobj"):
            raise OpaqueError
        else:
            super().add_compiled(function)

    def add_other(self, value: Any) -> None:
        self.names[getattr(value, "__name__", "")] = None
        super().add_other(value)


@lru_cache(maxsize=1)
def _extensions(*sizes: int) -> list[tuple[str | None, Any]]:
    """Users' overloads of libraries' functions and methods, by name; an operator has none."""
    found = []
    for template in [*builtin_registry.functions, *builtin_registry.attributes]:
        if not (hasattr(template, "_overload_func") and _is_users(template._overload_func)):
            continue
        if hasattr(template, "_attr"):
            found.append((template._attr, template))
        elif home(template.key) == "_operator":
            found.append((None, template))
        elif not (isinstance(template.key, FunctionType) and _is_users(template.key)):
            found.append((getattr(template.key, "__name__", None), template))
    return found


def copy_of(function: Any, suffix: str) -> FunctionType:
    """A Python function that acts as `function` would if all that it reaches were compiled now.

    Symbols are named after functions, so `suffix` is added to the name of each copy.
    """
    copier = _Copier(suffix)
    copy = copier.function(python_function(function))
    copier.finish()
    return copy


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    # A parallel loop would swallow the IndexError.
    return {**{k: v for k, v in options.items() if k != "parallel"}, "boundscheck": True}


class _Copier:
    def __init__(self, suffix: str) -> None:
        self._suffix, self._count = suffix, 0
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._names: dict[str, None] = {}
        self._modules: list[tuple[ModuleType, ModuleType, set[str]]] = []
        # Copies are made empty and filled later, since functions may reach one another.
        self._unfilled: list[tuple[FunctionType, FunctionType]] = []
        self._last: list[Callable[[], Any]] = []

    def function(self, function: FunctionType) -> FunctionType:
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, dict(function.__globals__), None, None, cells)
        self._count += 1
        copy.__qualname__ = f"{function.__code__.co_qualname}_{self._suffix}_{self._count}"
        # Numba reads the signature when it wraps a function, which is before it is filled.
        copy.__defaults__, copy.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
        self._unfilled.append((function, copy))
        return copy

    def finish(self) -> None:
        while self._unfilled:
            while self._unfilled:
                self._fill(*self._unfilled.pop())
            while self._fill_modules():
                pass
        for step in reversed(self._last):
            step()

    def _fill(self, function: FunctionType, copy: FunctionType) -> None:
        names = names_in(function.__code__)
        self._names.update(dict.fromkeys(names.all))
        self._note_strings(function.__code__)
        for name in filter(copy.__globals__.__contains__, names.globals):
            copy.__globals__[name] = self._value(function.__globals__[name])
        for old, new in zip(function.__closure__ or (), copy.__closure__ or (), strict=True):
            try:
                content = old.cell_contents
            except ValueError:
                continue
            new.cell_contents = self._value(content)
        copy.__defaults__ = self._value(function.__defaults__)
        if function.__kwdefaults__:
            copy.__kwdefaults__ = {k: self._value(v) for k, v in function.__kwdefaults__.items()}

    def _note_strings(self, code: Any) -> None:
        for constant in code.co_consts:
            if isinstance(constant, type(code)):
                self._note_strings(constant)
            else:
                self._value(constant)

    def _fill_modules(self) -> bool:
        pending = [
            (module, copy, done, name)
            for module, copy, done in self._modules
            for name in self._names
            if name not in done
        ]
        for module, copy, done, name in pending:
            done.add(name)
            if name in vars(module):
                vars(copy)[name] = self._value(vars(module)[name])
        return bool(pending)

    def _value(self, value: Any) -> Any:
        if isinstance(value, str):
            self._names[value] = None
            return value
        if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_fields")):
            return tuple.__new__(type(value), map(self._value, value))
        if id(value) not in self._copies:
            self._copies[id(value)] = value, self._object(value)
        return self._copies[id(value)][1]

    def _object(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy(order="K")
        if isinstance(value, np.void):
            return value.copy()
        if isinstance(value, Dispatcher):
            return self._compiled(value)
        if isinstance(value, DUFunc | GUFunc):
            return self._vectorised(value)
        if isinstance(value, CFunc):
            copy = self.function(value._pyfunc)
            return _compiled_on_use(copy, {"boundscheck": True}, {}, [value._sig])
        if isinstance(value, JitClassType):
            return self._jitclass(value)
        if isinstance(value, _Intrinsic) and _is_users(value._defn):
            return intrinsic(self.function(value._defn))
        if isinstance(value, FunctionType) and _is_users(value):
            return self._plain(value)
        if isinstance(value, ModuleType) and _is_users(value):
            module = ModuleType(value.__name__)
            vars(module).update(vars(value))
            self._modules.append((value, module, set()))
            return module
        return value

    def _compiled(self, function: Any) -> Any:
        code = code_of(function)
        if code and is_built_in(function.py_func) and code.built_in:
            return function
        source = python_function(code.origin) if code and code.origin else function.py_func
        options = _checked(function.targetoptions)
        signatures = fixed_signatures(function)
        return _compiled_on_use(self.function(source), options, function.locals, signatures)

    def _vectorised(self, function: Any) -> Any:
        source, signatures = self.function(python_function(function)), fixed_signatures(function)
        if isinstance(function, DUFunc):
            options = _checked(function._dispatcher.targetoptions)
            identity = function.identity
            identity = "reorderable" if identity is None and function.reorderable else identity
            copy: Any = DUFunc(source, identity, targetoptions=options)
        else:
            builder = function.gufunc_builder
            copy = GUFunc(
                source,
                builder.signature,
                function._identity,
                is_dynamic=function._is_dynamic,
                targetoptions=_checked(builder.targetoptions),
                writable_args=builder.writable_args,
            )
        copy._lower_me.kernel = _raising(copy._lower_me.kernel)
        if signatures:
            self._last.append(partial(_confine, copy, signatures))
        return copy

    def _plain(self, function: FunctionType) -> FunctionType:
        """Compiled code calls it through its overloads; Python, in `objmode` or in an overload."""
        templates = overloads_of(function)
        if not templates and _assigns(function):
            return function
        copy = self.function(function)
        for template in templates:
            options: Any = _checked(template._jit_options)
            if is_jitable(template):
                register_jitable(**options)(copy)
            else:
                literal = template.prefer_literal
                register = overload(copy, options, template._strict, prefer_literal=literal)
                register(self.function(template._overload_func))
        return copy

    def _jitclass(self, cls: Any) -> Any:
        kind = cls.class_type
        members: dict[str, Any] = {k: self.function(v.py_func) for k, v in kind.jit_methods.items()}
        for name, static in kind.jit_static_methods.items():
            members[name] = staticmethod(self.function(static.py_func))
        for name, pair in kind.jit_props.items():
            getter, setter = (
                pair.get(k) and self.function(pair[k].py_func) for k in ("get", "set")
            )
            members[name] = property(getter, setter)
        copy = numba.experimental.jitclass(type(cls.__name__, (), members), dict(kind.struct))
        new = copy.class_type
        accessors = [accessor for pair in new.jit_props.values() for accessor in pair.values()]
        for method in [*new.jit_methods.values(), *new.jit_static_methods.values(), *accessors]:
            method.targetoptions["boundscheck"] = True
        return copy


def _assigns(function: FunctionType) -> bool:
    """Whether it may write to something; its copy would write where the user does not look."""
    return any(opmap[name] in function.__code__.co_code[::2] for name in _ASSIGNMENTS)


def _raising(kernel: type) -> type:
    """Numba's call of a vectorised function's body drops its errors; this one passes them on."""

    def generate(self: Any, *arguments: Any) -> Any:
        inner, outer = self.inner_sig, self.outer_sig
        cast = list(map(self.cast, arguments, outer.args, inner.args))
        self.context.add_linking_libs([self.cres.library])
        result = self.context.call_internal(self.builder, self.cres.fndesc, inner, cast)
        return self.cast(result, inner.return_type, outer.return_type)

    return type(kernel.__name__, (kernel,), {"generate": generate})


def _confine(function: Any, signatures: list[Any]) -> None:
    for signature in signatures:
        function.add(signature)
    if isinstance(function, GUFunc):
        function.build_ufunc()
    function.disable_compile()


def _compiled_on_use(
    function: FunctionType, options: dict[str, Any], declared: Any, signatures: list[Any]
) -> Any:
    """`numba.jit`, but even given signatures wait: the caller may come from the disk cache."""
    helper: Any = numba.jit(locals=dict(declared), **{"nopython": True, **options})(function)

    def first_call(*arguments: Any) -> Any:
        del helper.get_call_template
        try:
            for signature in signatures:
                helper.compile(signature)
        except BaseException:
            helper.get_call_template = first_call
            raise
        helper.disable_compile()
        return helper.get_call_template(*arguments)

    if signatures:
        helper.get_call_template = first_call
    return helper

"""Names for the entries of a flat array, in compiled code and in Python alike.

States and totals are flat arrays, so that they can be stacked, copied and stored. A layout
declares their fields once, and works out where each one lies:

    class Queues(Layout):
        backlogs: np.ndarray = array("servers")   # as long as p.servers says
        clock: float
        links: np.ndarray = array(...)            # all that is left

    s = Queues(state, p)
    s.clock += gap
    s.backlogs[server] += size

Lengths are read from the constants `p` at run time, so a change of parameters compiles nothing.
A field declared `int` or `bool` is converted by value as it is read and written. A subclass adds
its fields after those of its base.
"""

import hashlib
import inspect
import math
from collections.abc import Hashable
from functools import cache
from pathlib import Path
from types import EllipsisType
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from qgym.base.compiler import Constants

# A number, or the name of a number or an array in the constants.
Length = int | str
_REST = "..."
_SCALARS = {"float": types.float64, "int": types.int64, "bool": types.boolean}
# The code below shapes the machine code of every function that uses a layout.
_VERSION = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()


class Field(NamedTuple):
    """`kind` is "float", "int", "bool" or "array". A scalar's shape is empty."""

    name: str
    kind: str
    shape: tuple[Length, ...]


def array(*shape: Length | EllipsisType) -> Any:
    """Declare an array field by the length of each axis. `...` takes the rest of the flat array."""
    return tuple(_REST if length is ... else length for length in shape)


class Layout:
    """A view of `flat` by field. In Python, `flat` may also be rows of such arrays."""

    fields: ClassVar[tuple[Field, ...]] = ()
    flat: np.ndarray

    def __init_subclass__(cls) -> None:
        for name, annotation in inspect.get_annotations(cls).items():
            if cls.fields and _REST in cls.fields[-1].shape:
                raise TypeError(f"{cls.__name__}.{name} follows a field that takes the rest")
            if name == "flat" or any(hasattr(base, name) for base in cls.__bases__):
                raise TypeError(f"{cls.__name__}.{name}: the name is taken")
            shape = vars(cls).get(name, ())
            field = Field(name, "array" if shape else annotation.__name__, shape)
            cls.fields += (field,)
            setattr(cls, name, _accessor(field))
        _register(cls)

    def __init__(self, flat: np.ndarray, p: Constants = None) -> None:
        self.flat, self._p = flat, p

    @classmethod
    def offset(cls, name: str | None, p: Constants = None) -> int:
        """Where a field begins in the flat array."""
        scalar_count, arrays = _split_fields_before(cast(Hashable, cls), name)
        return scalar_count + sum(math.prod(_shape(field, p)) for field in arrays)

    @classmethod
    def length(cls, p: Constants = None) -> int:
        """The entries that the fields need, apart from one that takes the rest."""
        return cls.offset(None, p)

    @classmethod
    def zeros(cls, p: Constants = None, rest: int = 0, dtype: type = float) -> Self:
        """A view of a new flat array, with `rest` entries for a field that takes the rest."""
        return cls(np.zeros(cls.length(p) + rest, dtype), p)

    @classmethod
    def __fingerprint__(cls) -> str:
        return repr((_VERSION, cls.fields))


@cache
def _split_fields_before(layout: Any, name: str | None) -> tuple[int, list[Field]]:
    """The number of scalars before a field, and the arrays of a given length before it."""
    names = [field.name for field in layout.fields]
    before = layout.fields if name is None else layout.fields[: names.index(name)]
    arrays = [field for field in before if field.shape and _REST not in field.shape]
    return sum(not field.shape for field in before), arrays


def _shape(field: Field, p: Constants) -> list[int]:
    given = (getattr(p, n) if isinstance(n, str) else n for n in field.shape if n != _REST)
    return [len(n) if isinstance(n, np.ndarray) else int(n) for n in given]


def _accessor(field: Field) -> property:
    def view(layout: Layout) -> np.ndarray:
        flat, start = layout.flat, layout.offset(field.name, layout._p)
        if not field.shape:
            return flat[..., start]
        shape = _shape(field, layout._p)
        if _REST in field.shape:
            shape.insert(0, (flat.shape[-1] - start) // math.prod(shape))
        return flat[..., start : start + math.prod(shape)].reshape((*flat.shape[:-1], *shape))

    def read(layout: Layout) -> Any:
        kind = {"int": np.int64, "bool": np.bool_}.get(field.kind)
        return (view(layout) if kind is None else view(layout).astype(kind))[()]

    def write(layout: Layout, value: Any) -> None:
        view(layout)[...] = value

    return property(read, write)


class _ViewType(types.Type):
    """In compiled code a view is the flat array and the lengths that its fields name."""

    def __init__(self, fields: tuple[Field, ...], flat: types.Array) -> None:
        self.fields, self.flat = fields, flat
        named = (n for field in fields for n in field.shape if isinstance(n, str) and n != _REST)
        self.lengths = tuple(dict.fromkeys(named))
        digest = hashlib.sha256(repr(fields).encode()).hexdigest()[:12]
        super().__init__(f"Layout_{digest}({flat})")

    def field(self, name: str) -> Field | None:
        return next((field for field in self.fields if field.name == name), None)

    def type_of(self, field: Field) -> types.Type:
        return self.flat.copy(ndim=len(field.shape)) if field.shape else _SCALARS[field.kind]


@register_model(_ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: _ViewType) -> None:
        lengths = [(f"length_{name}", types.intp) for name in view.lengths]
        super().__init__(manager, view, [("flat", view.flat), *lengths])


@infer_getattr
class _ViewAttributes(AttributeTemplate):
    key = _ViewType

    def generic_resolve(self, view: _ViewType, name: str) -> types.Type | None:
        if name == "flat":
            return view.flat
        field = view.field(name)
        return None if field is None else view.type_of(field)


def _register(cls: type[Layout]) -> None:
    """Let compiled code call the class."""

    @type_callable(cls)
    def infer(context: Any) -> Any:
        def typer(flat: Any, p: Any = None) -> _ViewType | None:
            contiguous = isinstance(flat, types.Array) and (flat.ndim, flat.layout) == (1, "C")
            return _ViewType(cls.fields, flat) if contiguous else None

        return typer

    lower_builtin(cls, types.Array)(_construct)
    lower_builtin(cls, types.Array, types.Any)(_construct)


def _construct(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    view = cgutils.create_struct_proxy(kind)(context, builder)
    view.flat = arguments[0]
    for name in kind.lengths:
        constants = signature.args[1]
        place = constants.fields.index(name)
        given, value = constants[place], builder.extract_value(arguments[1], place)
        if isinstance(given, types.Array):
            value = builder.extract_value(
                context.make_array(given)(context, builder, value).shape, 0
            )
        else:
            value = context.cast(builder, value, given, types.intp)
        setattr(view, f"length_{name}", value)
    return impl_ret_borrowed(context, builder, kind, view._getvalue())


def _locate(context: Any, builder: Any, kind: _ViewType, value: Any, name: str) -> tuple[Any, ...]:
    """The flat array, a pointer to the field, and its shape."""
    view = cgutils.create_struct_proxy(kind)(context, builder, value)
    flat = context.make_array(kind.flat)(context, builder, view.flat)
    start = end = cgutils.intp_t(0)
    for field in kind.fields:
        shape = [
            getattr(view, f"length_{n}") if isinstance(n, str) else cgutils.intp_t(n)
            for n in field.shape
            if n != _REST
        ]
        count = cgutils.intp_t(1)
        for length in shape:
            count = builder.mul(count, length)
        start = end
        if _REST in field.shape:
            shape.insert(0, builder.udiv(builder.sub(flat.nitems, start), count))
        else:
            end = builder.add(start, count)
        if field.name == name:
            break
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, end, builder.add(flat.nitems, cgutils.intp_t(1)))
    return flat, builder.gep(flat.data, [start]), shape


@lower_getattr_generic(_ViewType)
def _read(context: Any, builder: Any, kind: _ViewType, value: Any, name: str) -> Any:
    field = kind.field(name)
    if field is None:
        flat = cgutils.create_struct_proxy(kind)(context, builder, value).flat
        return impl_ret_borrowed(context, builder, kind.flat, flat)
    flat, pointer, shape = _locate(context, builder, kind, value, name)
    if not field.shape:
        return context.cast(builder, builder.load(pointer), kind.flat.dtype, kind.type_of(field))
    itemsize = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.flat.dtype)))
    strides = [itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    part = context.make_array(kind.type_of(field))(context, builder)
    context.populate_array(
        part, data=pointer, shape=shape, strides=strides, itemsize=itemsize, meminfo=flat.meminfo
    )
    return impl_ret_borrowed(context, builder, kind.type_of(field), part._getvalue())


@lower_setattr_generic(_ViewType)
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, given = signature.args
    field = kind.field(name)
    if field is None or field.shape:
        raise TypeError(f"assign to the entries of '{name}', not to the array itself")
    _, pointer, _ = _locate(context, builder, kind, arguments[0], name)
    builder.store(context.cast(builder, arguments[1], given, kind.flat.dtype), pointer)

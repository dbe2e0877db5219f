"""One mutable object as it was at some moment: whether it has changed, and how to put it back."""

import io
import pickle
import zlib
from collections.abc import Callable, Iterable, MutableMapping
from operator import is_
from types import CellType
from typing import Any

import numpy as np

SCALARS = frozenset({bool, int, float, complex, str, bytes, range, type(None), type(...)})
MISSING = object()
# A larger array is watched through a checksum, and cannot be put back.
_MOST_BYTES = 2**26


def _same(new: Any, old: Any) -> bool:
    """Whether two references are as good as one. Numba's containers box a value on each read."""
    if new is old or type(new) is not type(old):
        return new is old
    if type(new) is np.ndarray:
        return new.__array_interface__ == old.__array_interface__
    if type(new) is tuple:
        return _all_same(new, old)
    if hasattr(type(new), "_numba_type_") or type(new).__module__.startswith("numba.typed"):
        return True
    return (type(new) in SCALARS or isinstance(new, np.generic)) and bool(new == old)


def _all_same(new: Any, old: Any) -> bool:
    return len(new) == len(old) and (all(map(is_, new, old)) or all(map(_same, new, old)))


class Saved:
    """`name` is what the user calls the object, and `cost` is about the microseconds of a check."""

    name = ""
    cost = 1

    def changed(self) -> bool:
        raise NotImplementedError

    def restore(self) -> bool:
        """Undo a change. Returns whether that could be done."""
        return False


class Holder(Saved):
    """An object that refers to others, its `values`."""

    values: list[Any]

    def current(self) -> list[Any]:
        raise NotImplementedError

    def changed(self) -> bool:
        return not _all_same(self.current(), self.values)

    def labelled(self) -> Iterable[tuple[str, Any]]:
        return ((self.name, value) for value in self.values)


class Items(Holder):
    """A list, deque, set or the like."""

    def __init__(self, items: Any) -> None:
        self.items, self.values = items, list(items)
        self.cost = 1 + len(self.values) // 20

    def current(self) -> list[Any]:
        return list(self.items)

    def restore(self) -> bool:
        if isinstance(self.items, set):
            self.items.clear()
            self.items.update(self.values)
        else:
            while len(self.items):
                self.items.pop()
            self.items.extend(self.values)
        return True


class Entries(Holder):
    """A mapping, such as an object's attributes."""

    def __init__(self, mapping: MutableMapping[Any, Any], attributes: bool = False) -> None:
        self.mapping, self.attributes = mapping, attributes
        self.keys, self.values = list(mapping), self.current()
        self.cost = 1 + len(self.keys) // 10

    def current(self) -> list[Any]:
        return list(self.mapping.values())

    def changed(self) -> bool:
        return super().changed() or not _all_same(list(self.mapping), self.keys)

    def restore(self) -> bool:
        self.mapping.clear()
        for key, value in zip(self.keys, self.values, strict=True):
            self.mapping[key] = value
        return True

    def labelled(self) -> Iterable[tuple[str, Any]]:
        return zip(self.keys, self.values, strict=True) if self.attributes else super().labelled()


class Bindings(Holder):
    """Some names of a namespace: globals, a closure's variables, slots or class attributes."""

    def __init__(
        self,
        names: Iterable[str],
        read: Callable[[str, Any], Any],
        write: Callable[[str, Any], Any],
        delete: Callable[[str], Any],
    ) -> None:
        self.names, self.read, self.write, self.delete = list(names), read, write, delete
        self.values = self.current()

    def current(self) -> list[Any]:
        return [self.read(name, MISSING) for name in self.names]

    def restore(self) -> bool:
        for name, old, new in zip(self.names, self.values, self.current(), strict=True):
            if old is MISSING and new is not MISSING:
                self.delete(name)
            elif not _same(new, old):
                self.write(name, old)
        return True

    def labelled(self) -> Iterable[tuple[str, Any]]:
        return zip(self.names, self.values, strict=True)


def cell_bindings(cells: dict[str, CellType]) -> Bindings:
    def read(name: str, default: Any) -> Any:
        try:
            return cells[name].cell_contents
        except ValueError:
            return default

    return Bindings(
        cells,
        read,
        lambda name, value: setattr(cells[name], "cell_contents", value),
        lambda name: delattr(cells[name], "cell_contents"),
    )


class Contents(Saved):
    """The numbers in an array."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.cost = array, 1 + array.nbytes // 5000
        self.state = self._read()

    def _read(self) -> Any:
        if self.array.nbytes > _MOST_BYTES:
            return zlib.crc32(np.ascontiguousarray(self.array).data)
        return self.array.tobytes()

    def changed(self) -> bool:
        return self._read() != self.state

    def restore(self) -> bool:
        if isinstance(self.state, bytes):
            self.array[...] = np.frombuffer(self.state, self.array.dtype).reshape(self.array.shape)
        return isinstance(self.state, bytes)


class Tensor(Saved):
    """The numbers in a torch tensor."""

    def __init__(self, tensor: Any) -> None:
        self.tensor, self.copy = tensor, tensor.detach().clone()
        self.cost = 3 + tensor.numel() // 1000

    def changed(self) -> bool:
        new, old = self.tensor, self.copy
        return not (old.equal(new) or (old.shape == new.shape and old.allclose(new, 0, 0, True)))

    def restore(self) -> bool:
        if self.tensor.shape == self.copy.shape:
            self.tensor.data.copy_(self.copy)
        else:
            self.tensor.data = self.copy.clone()
        return True


class Frame(Saved):
    """A suspended Python generator, which can be watched and never rewound."""

    def __init__(self, generator: Any) -> None:
        self.generator = generator
        self.values = self._read()

    def _read(self) -> list[Any]:
        frame = self.generator.gi_frame
        return [] if frame is None else [frame.f_lasti, *frame.f_locals.values()]

    def changed(self) -> bool:
        return not _all_same(self._read(), self.values)


class Pickled(Saved):
    """An object whose insides are not ours to touch, such as an iterator.

    It is put back by giving its `holders` an equal one. The objects in it for which `apart` holds
    are left out, as `parts`, to be saved on their own.
    """

    def __init__(self, thing: Any, apart: Callable[[Any], bool]) -> None:
        self.thing, self.apart = thing, apart
        self.parts: dict[int, Any] = {}
        self.holders: list[Holder] = []
        self.state = self._read()
        self.cost = 10 + len(self.state) // 20

    def _read(self) -> bytes:
        def reference(part: Any) -> int | None:
            if part is self.thing or not self.apart(part):
                return None
            self.parts[id(part)] = part
            return id(part)

        stream = io.BytesIO()
        pickler: Any = _Pickler(stream)
        pickler.persistent_id = reference
        pickler.dump(self.thing)
        return stream.getvalue()

    def changed(self) -> bool:
        return self._read() != self.state

    def restore(self) -> bool:
        reader: Any = _Unpickler(io.BytesIO(self.state))
        reader.persistent_load = self.parts.__getitem__
        if self.holders:
            used, self.thing = self.thing, reader.load()
            self.state = self._read()
            for holder in self.holders:
                holder.values = [self.thing if v is used else v for v in holder.values]
                holder.restore()
        return bool(self.holders)


# Only the instances of subclasses take attributes.
class _Pickler(pickle.Pickler):
    pass


class _Unpickler(pickle.Unpickler):
    pass

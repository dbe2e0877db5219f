"""Everything mutable that a user's policy reaches, saved so that it can be watched and put back.

The walk follows attributes, containers, closures, defaults, classes, and the globals that the
user's code names. It does not follow the code of installed libraries.
"""

import io
import logging
import sys
import sysconfig
import warnings
from collections import deque
from collections.abc import Iterable, MutableMapping, MutableSequence
from enum import Enum
from functools import cache, lru_cache, partial
from opcode import opmap
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    GeneratorType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any

import numpy as np
from numba.extending import is_jitted

from qgym.base.fingerprint import names_in
from qgym.engine import saved
from qgym.engine.generators import Generator, as_generator, global_generators
from qgym.engine.policy import Rule
from qgym.engine.saved import MISSING, SCALARS, Bindings, Entries, Holder, Items, Pickled, Saved

_FOLDERS = tuple({sysconfig.get_path(k) for k in ("stdlib", "platstdlib", "purelib", "platlib")})
# Libraries whose objects are plain attributes, which are safe to put back one by one.
_OPEN = {"argparse", "functools", "gymnasium", "sb3_contrib", "stable_baselines3", "torch", "types"}
# Their classes that hold no memory of a policy's, and much that changes or is large.
_CLOSED = {"BaseAlgorithm", "BaseBuffer", "DummyVecEnv", "Logger", "Optimizer", "SubprocVecEnv"}
_CLOSED |= {"Distribution", "MaskableDistribution"}
_INERT = np.generic, np.dtype, np.ufunc, Enum, io.IOBase, logging.Logger, logging.Handler
_STORES = {opmap[f"STORE_{place}"] for place in ("ATTR", "DEREF", "GLOBAL", "SUBSCR")}
_MUTATORS = {"add", "append", "clear", "next", "pop", "popleft", "remove", "setattr", "update"}


@cache
def _is_installed(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    package = module.partition(".")[0]
    if package == "qgym" or "site-packages" in file or file.startswith(_FOLDERS):
        return True
    return not file and package in sys.stdlib_module_names


def is_users(kind: type) -> bool:
    """Whether a class comes from the user's own files, and not from an installed library."""
    return not _is_installed(str(kind.__module__))


@lru_cache(maxsize=4096)
def _writes(code: CodeType) -> bool:
    if code.co_name in ("__init__", "__post_init__"):
        return False
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    stores = _STORES.intersection(code.co_code[::2]) or _MUTATORS.intersection(code.co_names)
    return bool(stores) or any(map(_writes, inner))


def _stands_alone(thing: Any) -> bool:
    """Whether an object inside a library's object is saved by itself."""
    kind = type(thing)
    if kind in SCALARS or kind is tuple:
        return False
    shared = isinstance(thing, (FunctionType, io.IOBase)) or is_users(kind)
    return shared or as_generator(thing) is not None


class Snapshot:
    """The state that `roots` reach, and the random generators among it.

    `writes` tells whether the user's code has a statement that could change it, `names` are the
    names in that code, and `closed` holds the objects that the walk did not enter. `lost` names
    something that changed and could not be put back.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.parts: list[Saved] = []
        self.generators: dict[int, tuple[Generator, Any]] = {}
        self.names: set[str] = set()
        self.closed: list[Any] = []
        self.writes = False
        self.lost: str | None = None
        # Holding the objects keeps their ids from being used again.
        self.seen: dict[int, Any] = {}
        self._modules: dict[ModuleType, set[str]] = {}
        self._pending = deque(("its state", root) for root in roots)
        with warnings.catch_warnings():
            # Python warns when an iterator is pickled.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._walk()
        # Last, so that the others' seeds do not depend on whether torch has been imported.
        self._follow("", global_generators())
        self._walk()
        self._pickled = [part for part in self.parts if isinstance(part, Pickled)]
        self._find_holders()
        self._unseeded = list(self.generators.values())
        self.cost = sum(part.cost for part in self.parts)

    def change(self) -> str | None:
        """The name of something that is no longer as it was, random generators aside."""
        for part in self._changed():
            if isinstance(part, Entries) and part.attributes:
                old = dict(part.labelled())
                new = (k for k, v in part.mapping.items() if old.get(k, MISSING) is not v)
                return str(next(new, part.name))
            if isinstance(part, Bindings):
                pairs = zip(part.labelled(), part.current(), strict=True)
                return next(name for (name, old), new in pairs if old is not new)
            return part.name
        return None

    def restore(self) -> None:
        """Put back all that can be, random generators aside."""
        for part in self._changed():
            if not part.restore():
                self.lost = part.name

    def restore_generators(self) -> None:
        """Put the random generators back as the snapshot found them, before any `seed`."""
        for source, state in self._unseeded:
            source.write(state)

    def drew(self) -> bool:
        """Whether a generator has moved since the snapshot, or since `seed`."""
        return any(source.read() != state for source, state in self.generators.values())

    def seed(self, seed: int, *branch: int, but: Iterable[int] = ()) -> None:
        """Give each generator a stream of its own, apart from those with the ids in `but`."""
        sequence = np.random.SeedSequence(seed, spawn_key=branch)
        numbers = sequence.generate_state(len(self.generators)).tolist()
        for (key, (source, _)), number in zip(self.generators.items(), numbers, strict=True):
            if key not in but:
                source.seed(number)
                self.generators[key] = source, source.read()

    def _changed(self) -> Iterable[Saved]:
        if not self._pickled:
            return [part for part in self.parts if part.changed()]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return [part for part in self.parts if part.changed()]

    def _find_holders(self) -> None:
        pickled = {id(part.thing): part for part in self._pickled}
        for holder in self.parts if pickled else ():
            if isinstance(holder, Holder):
                for key in pickled.keys() & map(id, holder.values):
                    pickled[key].holders.append(holder)

    def _walk(self) -> None:
        while self._pending:
            while self._pending:
                name, thing = self._pending.popleft()
                if type(thing) not in SCALARS and id(thing) not in self.seen:
                    self.seen[id(thing)] = thing
                    self._visit(name, thing)
            # A module may be passed around, so any name may be looked up in any of them.
            for module, done in self._modules.items():
                self._add_globals(vars(module), sorted(self.names - done))
                done |= self.names

    def _add(self, name: str, part: Saved) -> None:
        part.name = name
        self.parts.append(part)
        if isinstance(part, Holder):
            self._pending.extend(pair for pair in part.labelled() if pair[1] is not MISSING)

    def _follow(self, name: str, things: Iterable[Any]) -> None:
        self._pending.extend((name, thing) for thing in things)

    def _add_globals(self, space: dict[str, Any], names: Iterable[str]) -> None:
        if names := [name for name in names if not name.startswith(("__", "@"))]:
            self._add("", Bindings(names, space.get, space.__setitem__, space.__delitem__))

    def _add_attributes(self, thing: Any, names: Iterable[str]) -> None:
        own = isinstance(thing, type)
        read = vars(thing).get if own else partial(getattr, thing)
        write = setattr if own or hasattr(thing, "_numba_type_") else object.__setattr__
        if names := list(names):
            self._add("", Bindings(names, read, partial(write, thing), partial(delattr, thing)))

    def _visit(self, name: str, thing: Any) -> None:
        kind = type(thing)
        if (source := as_generator(thing)) is not None:
            self.generators[id(thing)] = source, source.read()
            if isinstance(thing, Rule) and thing.memory:
                self._add_attributes(thing, ["memories"])
        elif issubclass(kind, np.ndarray):
            if thing.flags.writeable and thing.size and not thing.dtype.hasobject:
                self._add(name, saved.Contents(thing))
            elif thing.dtype == object:
                self._follow(name, thing.flat)
        elif issubclass(kind, ModuleType):
            if not _is_installed(thing.__name__):
                self._modules[thing] = set()
        elif issubclass(kind, type):
            self._visit_class(thing)
        elif kind is GeneratorType:
            frame = saved.Frame(thing)
            self._add(name, frame)
            self._follow(name, frame.values)
            self.writes = True
        elif not (issubclass(kind, _INERT) or self._visit_callable(name, thing)):
            self._visit_object(name, thing)

    def _visit_callable(self, name: str, thing: Any) -> bool:
        kind = type(thing)
        if kind is FunctionType:
            self._visit_function(thing)
        elif kind is MethodType:
            self._follow(name, [thing.__self__, thing.__func__])
        elif kind in (BuiltinMethodType, MethodWrapperType):
            self._follow(name, [thing.__self__])
        elif kind in (staticmethod, classmethod):
            self._follow(name, [thing.__func__])
        elif kind is property:
            self._follow(name, [thing.fget, thing.fset])
        elif issubclass(kind, partial):
            self._follow(name, [thing.func, thing.args, thing.keywords])
        elif is_jitted(thing):
            self._follow(name, [thing.py_func])
        elif kind.__name__ == "_lru_cache_wrapper":
            # The cache gives what the function would, so only the function can hold memory.
            self._follow(name, [thing.__wrapped__])
        else:
            return False
        return True

    def _visit_function(self, function: FunctionType) -> None:
        code = function.__code__
        if function.__closure__:
            cells = dict(zip(code.co_freevars, function.__closure__, strict=True))
            self._add("", saved.cell_bindings(cells))
        if _is_installed(str(function.__globals__.get("__name__"))):
            return
        names = names_in(code)
        self.names.update(names.all)
        self.writes |= _writes(code)
        self._add_globals(function.__globals__, names.globals)
        if vars(function) or _writes(code):
            self._add(function.__name__, Entries(vars(function), attributes=True))
        self._follow("a default argument", [function.__defaults__, function.__kwdefaults__])
        self._follow("a module", [sys.modules.get(module) for module in names.imports])

    def _visit_class(self, kind: type) -> None:
        if is_users(kind):
            skipped = ("__dict__", "__weakref__", "__annotations__", "__dataclass_", "_abc_")
            self._add_attributes(kind, [k for k in vars(kind) if not k.startswith(skipped)])
            self._follow("", kind.__bases__)

    def _visit_object(self, name: str, thing: Any) -> None:
        kind = type(thing)
        package, own = str(kind.__module__).partition(".")[0], is_users(kind)
        lineage = {base.__name__ for base in kind.__mro__ if not is_users(base)}
        ours = package == "qgym"
        if ours or "Settings" in lineage or (lineage & _CLOSED and not own):
            self.closed.append(thing)
            # qgym's wrappers of a user's objects list them.
            self._follow(name, thing.roots if ours and hasattr(kind, "roots") else ())
        elif "TensorBase" in lineage or "_TensorBase" in lineage:
            self._add(name, saved.Tensor(thing))
        elif hasattr(kind, "_numba_type_") and hasattr(thing._numba_type_, "struct"):
            self._add_attributes(thing, thing._numba_type_.struct)
            self.writes = True
        else:
            contained = self._visit_container(name, thing)
            if own or (package in _OPEN and hasattr(thing, "__dict__")):
                self._visit_instance(name, thing, "Module" in lineage)
            elif not contained:
                self._visit_opaque(name, thing)

    def _visit_container(self, name: str, thing: Any) -> bool:
        if isinstance(thing, tuple | frozenset):
            self._follow(name, thing)
        elif is_users(type(thing)) and not isinstance(thing, dict | list | set | deque):
            return False
        elif isinstance(thing, MutableMapping) and not type(thing).__module__.startswith("gym"):
            self._add(name, Entries(thing))
        elif isinstance(thing, MutableSequence | set):
            self._add(name, Items(thing))
        else:
            return False
        return True

    def _visit_instance(self, name: str, thing: Any, is_module: bool) -> None:
        kind = type(thing)
        self._follow("", [kind])
        members = (pair for base in kind.__mro__ if is_users(base) for pair in vars(base).items())
        self._add_attributes(thing, [k for k, v in members if type(v) is MemberDescriptorType])
        if not hasattr(thing, "__dict__"):
            return
        if is_module and not is_users(kind):
            # SB3's `predict` switches `training` off, and the empty tables are for hooks.
            space = vars(thing)
            kept = [k for k, v in space.items() if k != "training" and not _is_empty_table(v)]
            self._add_globals(space, kept)
        else:
            self._add(name, Entries(vars(thing), attributes=True))

    def _visit_opaque(self, name: str, thing: Any) -> None:
        try:
            part = Pickled(thing, _stands_alone)
        except Exception:
            # Locks, connections and the like. Only probing can find a memory in them.
            self.closed.append(thing)
        else:
            self._add(name, part)
            self._follow(name, part.parts.values())


def _is_empty_table(value: Any) -> bool:
    return isinstance(value, dict | set) and not value

"""What tells one user's agent from another, so that a resumed folder holds only one.

`base/fingerprint.py` gives up on code that reaches a library such as torch. Here a library's object
stands for its name, and the rest is described name by name, so a refusal can say what changed.
"""

import hashlib
import importlib.util
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from qgym.base.fingerprint import home, is_library, names_in

_PLAIN = (bool, int, float, complex, str, bytes, range, PurePath, np.generic, type(None))
_DEEPEST = 12


def _users_file(module: str) -> Path | None:
    """The source of a module that is neither Python's, qgym's nor an installed package's."""
    package = module.partition(".")[0]
    if package == "qgym" or package in sys.stdlib_module_names or is_library(package):
        return None
    file = getattr(sys.modules.get(module), "__file__", None)
    if module not in sys.modules:
        with suppress(ImportError, ValueError):
            file = getattr(importlib.util.find_spec(package), "origin", None)
    return Path(file) if file and not _is_installed(file) and Path(file).is_file() else None


def _is_installed(file: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def _is_users(thing: Any) -> bool:
    """A notebook's or a script's code counts, though it may have no file."""
    module = home(thing)
    loaded = getattr(sys.modules.get(module), "__file__", None) or module in sys.stdlib_module_names
    return _users_file(module) is not None if loaded else module != "builtins"


class _Description:
    """The agent's own package is described whole, even if it is installed."""

    def __init__(self, package: str) -> None:
        self._package = package
        self.digests: dict[str, str] = {}
        self._seen: set[int] = set()

    def add(self, name: str, value: Any) -> None:
        text = repr(self._of(value, 0)) + self.digests.get(name, "")
        self.digests[name] = hashlib.sha256(text.encode()).hexdigest()[:16]

    def _of(self, value: Any, depth: int) -> Any:
        def each(values: Any) -> list[Any]:
            return [self._of(item, depth + 1) for item in values]

        if isinstance(value, _PLAIN):
            return repr(value)
        if depth > _DEEPEST:
            return type(value).__name__
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, list | tuple):
            return each(value)
        if isinstance(value, set | frozenset):
            return sorted(map(repr, each(value)))
        if isinstance(value, dict):
            return each(value.items())
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, each(value.co_consts)
        if isinstance(value, partial):
            return each([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return each([value.__func__, value.__self__])
        if isinstance(value, staticmethod | classmethod | property):
            return each([getattr(value, "__func__", None), getattr(value, "fget", None)])
        if isinstance(value, ModuleType):
            self._add_module(value.__name__)
            return "module"
        if isinstance(value, FunctionType | type):
            return self._named(value)
        attributes = getattr(value, "__dict__", {})
        if "__wrapped__" in attributes:
            return each([attributes["__wrapped__"]])
        if (omegaconf := sys.modules.get("omegaconf")) and omegaconf.OmegaConf.is_config(value):
            return each([omegaconf.OmegaConf.to_container(value)])
        settings = _is_users(type(value)) or type(value).__name__.endswith("Namespace")
        return each([type(value), attributes if settings else None])

    def _add_module(self, module: str) -> None:
        if (file := _users_file(module)) and f"module {module}" not in self.digests:
            self.add(f"module {module}", file.read_bytes())

    def _named(self, thing: Any) -> Any:
        if not (_is_users(thing) or home(thing).partition(".")[0] == self._package):
            # A library's decorator keeps the user's function under this name.
            return thing.__qualname__, self._of(vars(thing).get("__wrapped__"), 1)
        if id(thing) not in self._seen:
            self._seen.add(id(thing))
            if isinstance(thing, FunctionType):
                self._add_function(thing)
            else:
                members = {k: v for k, v in vars(thing).items() if callable(v) or k[0] != "_"}
                self.add(thing.__name__, [thing.__bases__, members])
        return thing.__name__

    def _add_function(self, function: FunctionType) -> None:
        code, names = function.__code__, names_in(function.__code__)
        self.add(function.__name__, [code, function.__defaults__, function.__kwdefaults__])
        reached = {k: function.__globals__[k] for k in names.globals if k in function.__globals__}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                reached[name] = cell.cell_contents
        for name, value in reached.items():
            self.add(name, value)
        for module in names.imports:
            self._add_module(module)


def describe_code(function: Any, keywords: dict[str, Any]) -> dict[str, str]:
    """A digest of the function, and of each of the user's functions and values that it reaches."""
    description = _Description(home(getattr(function, "func", function)).partition(".")[0])
    description.add("the agent", function)
    for name in sorted(keywords):
        description.add(f"agent.{name}", keywords[name])
    return description.digests

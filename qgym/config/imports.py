"""Imports the current source of the user's modules.

Python caches a module for the life of the process, and reuses a .pyc file if the source has the
same size and modification second. Either would execute stale code after an edit.
"""

import ast
import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_INSTALLED = {"site-packages", "dist-packages"}
# The path and the digest of each loaded user module.
_loaded: dict[str, tuple[Path, str]] = {}
_directories: set[str] = set()
_importing: list[str] = []


def _hash_file(path: Path) -> str:
    with suppress(OSError):
        return hashlib.sha256(path.read_bytes()).hexdigest()
    return ""


def _get_user_source(spec: ModuleSpec | None) -> Path | None:
    """The source of a module, unless it is Python's, qgym's or an installed package's."""
    # This imports Numba, which `qgym list` does not need.
    from qgym.base.fingerprint import is_library

    if spec is None or not str(spec.origin).endswith(".py"):
        return None
    path, package = Path(str(spec.origin)), spec.name.partition(".")[0]
    standard = package in sys.stdlib_module_names and path.is_relative_to(sys.base_prefix)
    installed = not _INSTALLED.isdisjoint(path.parts)
    return None if standard or installed or package == "qgym" or is_library(package) else path


class _SourceLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        source = self.get_data(self.path)
        _loaded[fullname] = Path(self.path), hashlib.sha256(source).hexdigest()
        return self.source_to_code(source, self.path)


class _SourceFinder:
    """Finds the same modules as `PathFinder`, and loads user modules from source."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package = fullname.partition(".")[0]
        if not (_importing or package in _loaded or PathFinder.find_spec(package, [*_directories])):
            return None
        spec = PathFinder.find_spec(fullname, path, target)
        if spec is None or not (file := _get_user_source(spec)):
            return None
        spec.loader = _SourceLoader(fullname, str(file))
        return spec


def _add_import_directory(directory: Path) -> None:
    # The finder stays installed, since a function may import a sibling on its first call.
    if _SourceFinder not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _SourceFinder)
    # After the libraries, so that a user module cannot shadow one, and before the directories of
    # other user modules, which may have siblings with the same names.
    if str(directory) in _directories and str(directory) in sys.path:
        sys.path.remove(str(directory))
    if str(directory) not in sys.path:
        first = next(
            (i for i, entry in enumerate(sys.path) if entry in _directories), len(sys.path)
        )
        sys.path.insert(first, str(directory))
        _directories.add(str(directory))


def _unload_stale_modules(directory: Path) -> None:
    """After an edit, unload all user modules: any may reference objects of the edited one."""

    def is_stale(name: str, path: Path, digest: str) -> bool:
        stem = directory.joinpath(*name.split("."))
        siblings = [stem.with_suffix(".py"), stem / "__init__.py"]
        shadowed = path not in siblings and any(map(Path.is_file, siblings))
        return shadowed or (path.exists() and _hash_file(path) != digest)

    if any(is_stale(name, *entry) for name, entry in _loaded.items()):
        for name in _loaded:
            sys.modules.pop(name, None)
            parent, _, child = name.rpartition(".")
            vars(sys.modules.get(parent, ModuleType(""))).pop(child, None)
        _loaded.clear()


def import_current_module(source: str) -> ModuleType:
    """The module of a file or a dotted name, reimported if a user module was edited."""
    path = Path(source).resolve() if source.endswith(".py") else None
    directory = path.parent if path else Path.cwd()
    _add_import_directory(directory)
    _unload_stale_modules(directory)
    importlib.invalidate_caches()
    _importing.append(source)
    try:
        module = _import_file(path) if path else importlib.import_module(source)
    finally:
        _importing.pop()
    # Also track the modules that the calling program had already imported.
    for name, file in _find_user_imports(module).items():
        if name in sys.modules and name != "__main__":
            _loaded.setdefault(name, (file, _hash_file(file)))
    return module


def _import_file(path: Path) -> ModuleType:
    name = "user_" + hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]
    if name not in sys.modules:
        loader = _SourceLoader(name, str(path))
        spec = importlib.util.spec_from_file_location(name, path, loader=loader)
        assert spec is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def hash_imported_files(module: ModuleType) -> dict[str, str]:
    """The SHA-256 of a user's module and of the users' files that it imports, at any depth."""
    return {str(file): _hash_file(file) for file in _find_user_imports(module).values()}


def _find_user_imports(module: ModuleType) -> dict[str, Path]:
    sources: dict[str, Path] = {}
    pending = [module.__spec__]
    while pending:
        spec = pending.pop()
        if spec and spec.name not in sources and (file := _get_user_source(spec)):
            sources[spec.name] = file
            for name in _parse_import_names(file, _hash_file(file), spec.parent or ""):
                pending += _find_specs(name)
    return sources


@lru_cache(maxsize=256)
def _parse_import_names(file: Path, digest: str, package: str) -> list[str]:
    names = []
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                with suppress(ImportError):
                    relative = "." * node.level + (node.module or "")
                    base = importlib.util.resolve_name(relative, package)
                    names += [f"{base}.{alias.name}" for alias in node.names]
    return names


def _find_specs(name: str) -> Iterator[ModuleSpec]:
    """The specs of a module's parent packages and of the module, without importing any."""
    parts, search_locations = name.split("."), None
    for end in range(1, len(parts) + 1):
        name = ".".join(parts[:end])
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec is None and name not in sys.modules:
            # A namespace package looks up its parent, which may not be imported.
            with suppress(KeyError):
                spec = PathFinder.find_spec(name, search_locations)
        if spec is None:
            return
        yield spec
        if not (search_locations := spec.submodule_search_locations):
            return

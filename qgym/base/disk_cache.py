"""Machine code on disk: one file for each kernel and signature, and their pruning."""

import hashlib
import os
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize

from qgym.base.files import cache_folder, write_atomically
from qgym.base.fingerprint import KernelCode, Walk, is_built_in
from qgym.base.progress import say

FOLDER = "kernels-2"
MOST_BYTES = 2**30
_ENTRY = re.compile(r".+-[0-9a-f]{32}")
_DRAFT = re.compile(rf"\.{_ENTRY.pattern}\.[0-9a-f]{{8}}\.tmp")
_DAY = 24 * 3600
# Numba's settings that change the machine code.
_CODE_OPTIONS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE")


_waiting: ContextVar[list[Callable[[], Any]] | None] = ContextVar("waiting", default=None)


@contextmanager
def on_first_miss(action: Callable[[], Any]) -> Iterator[None]:
    """Call `action` when this block first has to compile one of qgym's own kernels."""
    token = _waiting.set([action])
    try:
        yield
    finally:
        _waiting.reset(token)


class _SignatureWalk(Walk):
    def add_class(self, cls: Any) -> None:
        # A user's class would come back from the file as another class.
        if not is_built_in(cls):
            self.complete = False
        super().add_class(cls)


class DiskCache:
    """One file per kernel, form and signature, so that concurrent processes cannot mix them."""

    def __init__(self, code: KernelCode, form: tuple[Any, ...]) -> None:
        self._code, self._form = code, form

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        walk = _SignatureWalk()
        code = self._code.digest()
        arguments = walk.digest(tuple(getattr(signature, "args", signature)))
        if not (code and arguments and walk.complete):
            return None
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        options = [getattr(numba.core.config, name) for name in _CODE_OPTIONS]
        target = codegen.magic_tuple(), versions, options
        key = repr((code, self._form, arguments, repr(signature), target))
        name = re.sub(r"\W", "", self._code.kernel.__name__)[:60] or "kernel"
        return cache_folder() / FOLDER / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"

    def load(self, signature: Any, codegen: Any) -> Any:
        path = self._path(signature, codegen)
        if path is None:
            return None
        if payload := _read(path):
            # The time of the last use decides what is pruned.
            with suppress(OSError):
                os.utime(path)
            with suppress(ImportError, AttributeError):
                return pickle.loads(payload)
        say("Compiling; later runs reuse the result.")
        if (waiting := _waiting.get()) and self._code.built_in:
            waiting.pop()()
        return None

    def save(self, signature: Any, codegen: Any, content: Any) -> None:
        path = self._path(signature, codegen)
        if path is None:
            return
        payload = serialize.dumps(content)
        try:
            write_atomically(path, hashlib.sha256(payload).digest() + payload)
        except OSError as error:
            say(
                f"Cannot keep compiled code in {cache_folder()} ({error.strerror}), so every run "
                "compiles. Set QGYM_CACHE to a writable folder."
            )
        else:
            _prune_once(cache_folder())


def _read(path: Path) -> bytes | None:
    """An entry's content. Damaged machine code would crash the process, so it is checked."""
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _files(folder: Path, pattern: re.Pattern[str]) -> list[tuple[float, int, Path]]:
    """The time of last use, size and path of the plain files so named, the latest first."""
    found = []
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            # Another process may be pruning too.
            with suppress(OSError):
                if pattern.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                    status = entry.stat()
                    found.append((status.st_mtime, status.st_size, Path(entry.path)))
    return sorted(found, reverse=True)


def prune(root: Path, most_bytes: int = MOST_BYTES) -> None:
    """Delete abandoned drafts, and the least recently used entries beyond `most_bytes`.

    An entry is known by its name and its checksum, so that no other file is touched. A process
    that finds its entry gone compiles it again.
    """
    surplus = []
    for _, size, path in _files(root / FOLDER, _ENTRY):
        most_bytes -= size
        if most_bytes < 0:
            surplus.append(path)
    drafts = [path for used, _, path in _files(root / FOLDER, _DRAFT) if used < time.time() - _DAY]
    for path in [*filter(_read, surplus), *drafts]:
        with suppress(OSError):
            path.unlink()


_prune_once = cache(prune)

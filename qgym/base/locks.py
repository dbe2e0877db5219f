"""Exclusive use of an output directory by one command."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

# The directories that the current call stack has locked: `qgym train` calls `qgym.train`.
_locked_directories: ContextVar[tuple[Path, ...]] = ContextVar("locked_directories", default=())


@contextmanager
def lock_directory(directory: Path | None) -> Iterator[bool]:
    """Create and lock `directory`. Yields whether it is new: created here, and still empty.

    The lock is the operating system's, so it leaves no file and ends with a killed process.
    Directories that were created here are removed on exit if they are empty.

    Raises:
        ValueError: Another process or thread holds the lock, or `directory` is a file.
    """
    if directory is None or directory.resolve() in _locked_directories.get():
        yield False
        return
    if directory.is_file():
        raise ValueError(f"out must be a folder, and '{directory}' is a file")
    created = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    with _hold_lock(directory):
        token = _locked_directories.set((*_locked_directories.get(), directory.resolve()))
        try:
            yield bool(created) and not any(directory.iterdir())
        finally:
            _locked_directories.reset(token)
            for path in created:
                with suppress(OSError):
                    path.rmdir()


@contextmanager
def _hold_lock(directory: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(directory, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The previous holder may have removed the directory since it was opened.
            acquired = os.path.samestat(os.fstat(descriptor), directory.stat())
        except (BlockingIOError, FileNotFoundError):
            acquired = False
        if not acquired:
            raise ValueError(
                f"'{directory}' is in use by another qgym command; wait for it to finish, or "
                "choose another out="
            )
        try:
            yield
        finally:
            # Forked workers share the descriptor, so closing it would not release the lock.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
    finally:
        os.close(descriptor)

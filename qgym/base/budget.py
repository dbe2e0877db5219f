"""A budget of steps, which every simulator in this process and in its children draws on.

The count is kept by the simulators themselves, so it does not matter how an environment was made,
copied or wrapped. It lies in a small mapped file, in which each process adds to a cell of its own.
"""

import atexit
import mmap
import multiprocessing
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

# What the simulators and the solver report besides steps.
SOLVER, STATES = "the solver", "restored simulator states"
_USES = (SOLVER, STATES)
BUDGET_VARIABLE = "QGYM_BUDGET"
# The file's cells: the limit, whether a step was refused, a flag for each use, and the counts.
_LIMIT, _REFUSED, _FLAGS = 0, 1, 2
_COUNTS, _PROCESSES = _FLAGS + len(_USES), 1024
_SIZE = 8 * (_COUNTS + _PROCESSES)

_free = ContextVar("free", default=False)


class BudgetError(RuntimeError):
    """A step would pass the budget of a benchmark's run, and was not taken.

    An agent may catch it, and return the policy that it has.

    Examples:
        >>> def agent(env, seed, steps):
        ...     try:
        ...         while True:
        ...             env.step(0)
        ...     except qgym.BudgetError:
        ...         return "jsq"
        >>> qgym.bench(agent, "core", tasks=["routing_fast_slow"], seeds=1, steps=100).steps
        100
    """


class Budget:
    """One process's view of the file. A limit of zero means that nothing is being counted."""

    def __init__(self, path: str, own: bool) -> None:
        self.path, self.own, self.pid = path, own, os.getpid()
        file = os.open(path, os.O_RDWR | os.O_APPEND)
        try:
            self._cells = memoryview(mmap.mmap(file, _SIZE)).cast("q")
            # Appending is atomic, so the file's new length is a number that no other process has.
            os.write(file, b"\0")
            number = os.lseek(file, 0, os.SEEK_CUR)
        finally:
            os.close(file)
        self._cell = _COUNTS if own else _COUNTS + 1 + number % (_PROCESSES - 1)
        self._counts, self._lock = np.asarray(self._cells)[_COUNTS:], threading.Lock()

    @property
    def limit(self) -> int:
        return self._cells[_LIMIT]

    @property
    def used(self) -> int:
        return int(np.add.reduce(self._counts))

    @property
    def refused(self) -> bool:
        return bool(self._cells[_REFUSED])

    @property
    def uses(self) -> list[str]:
        return [use for place, use in enumerate(_USES, _FLAGS) if self._cells[place]]

    def open(self, limit: int) -> None:
        np.asarray(self._cells)[:] = 0
        self._cells[_LIMIT] = limit

    def close(self) -> None:
        self._cells[_LIMIT] = 0

    def charge(self, steps: int) -> None:
        """Count steps that are about to be taken, or refuse them all."""
        with self._lock:
            if (used := self.used) + steps > self.limit:
                self._cells[_REFUSED] = 1
                raise BudgetError(
                    f"the budget is {self.limit:,} steps; {used:,} are used, and {steps:,} more "
                    "were asked for"
                )
            self._cells[self._cell] += steps

    def note(self, use: str) -> None:
        self._cells[_FLAGS + _USES.index(use)] = 1


def _inherited() -> dict[str, Any]:
    """What `multiprocessing` hands to a child. Its fork server keeps an old environment."""
    return getattr(multiprocessing.current_process(), "_config", {})


_budget: Budget | None = None
_asked: Any = None


def _attached() -> Budget | None:
    """This process's own file, or else that of the process that started it."""
    global _budget, _asked
    # A spawned child may import qgym before it learns who it is.
    if (process := multiprocessing.current_process()) is not _asked:
        _asked, _budget = process, None
        if path := _inherited().get(BUDGET_VARIABLE) or os.environ.get(BUDGET_VARIABLE):
            with suppress(OSError, ValueError):
                _budget = Budget(path, own=False)
    return _budget


def _forget() -> None:
    global _asked
    _asked = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def current_budget() -> Budget | None:
    """The budget that steps count against now, if any."""
    budget = _attached()
    return budget if budget is not None and budget.limit and not _free.get() else None


def _own() -> Budget:
    """One file serves all of a process's runs, since a pool of workers may outlive a run."""
    global _budget
    if (budget := _attached()) is not None and budget.limit:
        raise ValueError("a benchmark cannot run inside an entry of another")
    if budget is None or not budget.own:
        file, path = tempfile.mkstemp(prefix="qgym-budget-")
        os.write(file, bytes(_SIZE))
        os.close(file)
        _budget = budget = Budget(path, own=True)
        os.environ[BUDGET_VARIABLE] = _inherited()[BUDGET_VARIABLE] = path
        atexit.register(_remove, budget)
    return budget


def _remove(budget: Budget) -> None:
    if budget.pid == os.getpid():
        with suppress(OSError):
            Path(budget.path).unlink()


@contextmanager
def budget_of(steps: int) -> Iterator[Budget]:
    """Count all steps inside the block. The counts stay readable until the next block."""
    budget = _own()
    budget.open(steps)
    try:
        yield budget
    finally:
        budget.close()


@contextmanager
def uncounted() -> Iterator[None]:
    """For qgym's own preparations, such as finding the steady state that episodes start from."""
    token = _free.set(True)
    try:
        yield
    finally:
        _free.reset(token)


def charge(steps: int) -> None:
    if (budget := current_budget()) is not None:
        budget.charge(steps)


def note_use(use: str) -> None:
    if (budget := current_budget()) is not None:
        budget.note(use)

"""Work on long arrays, block by block, on all cores.

The blocks depend on the length alone, and their answers come back in order. So a result is the
same, bit for bit, on any number of threads.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from qgym.engine.simulate import available_cores

Item = TypeVar("Item")
Answer = TypeVar("Answer")
# A shorter block takes less time than waking a thread.
_SHORTEST_BLOCK, _MOST_BLOCKS = 30_000, 16
_most_threads: ContextVar[int | None] = ContextVar("most_threads", default=None)


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Solve on this many threads inside the block. None changes nothing."""
    token = _most_threads.set(threads or _most_threads.get())
    try:
        yield
    finally:
        _most_threads.reset(token)


@cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads.

    A larger pool would soon start all its threads, and each keeps a heap of its own.
    """
    return ThreadPoolExecutor(helpers, "qgym-solver")


def on_threads(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """`work` on each item. If some fail, the error of the earliest is raised."""
    most = (_most_threads.get() or available_cores()) if len(items) > 1 else 1
    if most == 1:
        return [work(item) for item in items]
    answers: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    waiting = iter(range(len(items)))

    def take_turns() -> None:
        while not errors and (turn := next(waiting, None)) is not None:
            try:
                answers[turn] = work(items[turn])
            except BaseException as error:
                errors[turn] = error

    pool = _pool(os.getpid(), min(most - 1, _MOST_BLOCKS))
    helpers = [pool.submit(take_turns) for _ in range(min(len(items), most) - 1)]
    take_turns()
    for helper in helpers:
        # A helper that has not begun has nothing left to do.
        if not helper.cancel():
            helper.result()
    if errors:
        raise next(
            (e for e in errors.values() if not isinstance(e, Exception)), errors[min(errors)]
        )
    return answers


@lru_cache(maxsize=256)
def blocks(size: int, growth: int = 2) -> list[tuple[int, int]]:
    """The start and end of each block. Their number doubles as the size grows by `growth`."""
    count, least = 1, 2 * _SHORTEST_BLOCK
    while count < _MOST_BLOCKS and size >= least:
        count, least = 2 * count, growth * least
    return list(pairwise(size * k // count for k in range(count + 1)))


def in_blocks(work: Callable[..., Answer], size: int, *arguments: Any) -> list[Answer]:
    """`work(start, end, *arguments)` for each block."""
    if size < 2 * _SHORTEST_BLOCK:
        return [work(0, size, *arguments)]
    return on_threads(lambda block: work(*block, *arguments), blocks(size))


def sweep_in_blocks(work: Callable[..., Any], size: int, *arguments: Any) -> None:
    """As `in_blocks`, with fewer blocks. Each seam between two slows Gauss-Seidel down."""
    on_threads(lambda block: work(*block, *arguments), blocks(size, 24))


def pieces(size: int, most: int) -> list[slice]:
    """Slices of at most `most` entries, for work that needs much memory for each."""
    return [slice(start, min(start + most, size)) for start in range(0, size, most)]


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Unsigned indices spare compiled code its check for negative ones."""
    return np.asarray(indices, np.int32).view(np.uint32)

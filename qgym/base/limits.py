"""Sizes past which qgym refuses, before it allocates. docs/limits.md lists them."""

import os
from contextlib import suppress
from pathlib import Path

MAX_SERVERS = 100_000
MAX_STATES = 20_000_000
MAX_MARKOV_STATES = 100_000_000
MAX_ENVS = 65_536
MAX_TRACE_ROWS = 100_000_000
MAX_ITEMS = 1_000_000
MAX_NESTING = 16


class TooLargeError(ValueError):
    """No method finds the exact answer here, most often because there are too many states.

    Examples:
        >>> try:
        ...     qgym.solve("reentrant")
        ... except qgym.TooLargeError as refusal:
        ...     print(refusal)
        6 unbounded queues are too many to solve
    """


class RunawayError(RuntimeError):
    """A queue outgrew the room that the simulator may give it: the policy is unstable."""


def _memory() -> int | None:
    """The bytes of memory that this machine has, or its container if that has less."""
    sizes = []
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min((size for size in sizes if size > 0), default=None)


def require_memory(size: float, work: str) -> None:
    """Refuse work that needs more bytes than there are, which the system would kill."""
    if (memory := _memory()) is not None and size > memory:
        raise TooLargeError(
            f"{work} needs about {size / 1e9:.3g} GB of memory, and there are {memory / 1e9:.3g} GB"
        )

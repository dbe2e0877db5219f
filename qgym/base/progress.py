"""Progress bars and notices on standard error, silent unless a caller turns them on."""

import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.progress import Progress

_display: "Progress | None" = None
_said: set[str] = set()


@contextmanager
def showing_progress() -> Iterator[None]:
    """Draw bars and notices for the work done inside the block."""
    from rich.console import Console
    from rich.progress import Progress

    global _display
    if _display is not None:
        yield
        return
    console = Console(stderr=True)
    # Standard output stays untouched: it may be carrying JSON.
    display = Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )
    _display = display
    try:
        with display:
            yield
    finally:
        _display = None
        _said.clear()


def say(notice: str) -> None:
    """Show a notice, once."""
    if _display is not None and notice not in _said:
        _said.add(notice)
        _display.console.print(notice, markup=False, highlight=False, soft_wrap=True)


@contextmanager
def track(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar by the amount it is given."""
    display = _display
    if display is None:
        yield lambda amount: None
        return
    from rich.markup import escape

    task = display.add_task(escape(description), total=total)
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        display.remove_task(task)


def interruptibly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a long library routine on a thread of its own, so that Ctrl-C need not wait for it."""
    answer: Future[Any] = Future()

    def work() -> None:
        try:
            answer.set_result(function(*arguments))
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer.result()


@contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Raise a Ctrl-C that came while Numba compiled, be it only when the block ends.

    LLVM calls back into Python as it ends a long step. An exception there is dropped, and the
    machine code with it.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def handle(number: int, frame: Any) -> None:
        nonlocal pressed
        pressed = True
        modules = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
        if not any(module.startswith("llvmlite.binding") for module in modules):
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt from None


@contextmanager
def polling(look: Callable[[], None], pause: Callable[[], float]) -> Iterator[None]:
    """Call `look` on a thread, `pause()` seconds apart, and once more when the block ends."""
    over = threading.Event()

    def follow() -> None:
        while not over.wait(pause()):
            with suppress(ValueError, OSError):
                look()

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield
    finally:
        over.set()
        follower.join()
        look()

"""Stopping work: Ctrl-C at a safe moment, and a cooperative stop for tasks on other threads.

Numba's wrappers call Python code to convert arguments and results, and do not check it for errors. A
`KeyboardInterrupt` raised there crashes the interpreter, so a guard holds it until the next `check_stop`.
"""

import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

Result = TypeVar("Result")
POLL_SECONDS = 0.1


class _Guard:
    """Stands in for the handler of SIGINT, and calls it now or later."""

    def __init__(self, handler: Callable[..., Any], defer: bool) -> None:
        self.handler, self.pressed = handler, False
        self.defer = defer and handler is signal.default_int_handler  # a user's own may stop nothing

    def __call__(self, number: int, frame: FrameType | None) -> None:
        modules = {str(each.f_globals.get("__name__")) for each, _ in traceback.walk_stack(frame)}
        converting = any(module.startswith(("numba.", "ctypes")) for module in modules)
        compiling = "numba.core.compiler_lock" in modules  # safe to leave, and too long to wait for
        self.pressed = not compiling and (converting or (self.defer and not self.pressed))
        if not self.pressed:
            self.handler(number, frame)

    def answer(self) -> None:
        if self.pressed:
            self.pressed = False
            self.handler(signal.SIGINT, None)


class _ThisThread(threading.local):
    guard: _Guard | None = None
    stops: tuple[threading.Event, ...] = ()  # one for each run that the current task is part of

    def __init__(self) -> None:
        self.is_main = threading.current_thread() is threading.main_thread()


_this = _ThisThread()


def check_stop() -> None:
    """Raise `KeyboardInterrupt` if Ctrl-C is waiting, or if this task's run has been told to stop."""
    if _this.guard is not None:
        _this.guard.answer()
    for stop in _this.stops:
        if stop.is_set():
            raise KeyboardInterrupt


def is_exposed() -> bool:
    """Whether Ctrl-C could be raised anywhere in this thread."""
    return _this.is_main and _this.guard is None


@contextmanager
def guarded(defer: bool = False) -> Iterator[None]:
    """Hold a Ctrl-C that lands in numba's wrappers until the next `check_stop`, or the end of the block.

    With `defer`, hold the first one wherever it lands. Inside another guard, this does nothing.
    """
    if not is_exposed() or not callable(handler := signal.getsignal(signal.SIGINT)):
        yield
        return
    guard = _Guard(handler, defer)
    try:
        _this.guard = guard
        signal.signal(signal.SIGINT, guard)
        yield
    finally:
        _this.guard = None
        if (current := signal.signal(signal.SIGINT, handler)) is not guard:  # the block set its own
            signal.signal(signal.SIGINT, current)
        guard.answer()


def stoppable(function: Callable[..., Result], stop: threading.Event) -> Callable[..., Result]:
    """`function` for another thread, where `check_stop` heeds `stop` and whatever stops this thread."""
    stops = (*_this.stops, stop)

    def call(*arguments: Any) -> Result:
        before, _this.stops = _this.stops, stops
        try:
            return function(*arguments)
        finally:
            _this.stops = before

    return call


def call_native(function: Callable[[], Result], cancel: Callable[[], Any] | None = None) -> Result:
    """Make a long call that releases the GIL, and heed stops meanwhile.

    On a stop, `cancel` is called until the call returns. With none, the call is left to end by itself,
    which aborts the process if it happens just as the interpreter exits.
    """
    future = Future[Result]()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=call, daemon=True)
    try:
        thread.start()
        while wait([future], POLL_SECONDS).not_done:
            check_stop()
        return future.result()
    finally:
        while cancel is not None and thread.is_alive() and not future.done():
            cancel()
            thread.join(POLL_SECONDS)

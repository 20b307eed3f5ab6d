"""Ctrl-C: compiled code never runs where a signal can be handled, and a finished fit is not lost to one.

Python handles signals on the main thread alone, and only between two steps of Python. So a long kernel or a compilation
there would be deaf to Ctrl-C. Worse, numba calls Python while it builds a kernel's answer, and crashes if an exception
is raised in that call. Such work therefore goes to a helper thread, for which the main one only waits.
"""

import atexit
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

import numpy as np

from pymc_frem._errors import optional_limit, warn

T = TypeVar("T")
_EFFORTS = 1 / 64, 1 / 8, 1.0
POLL_SECONDS = 0.2  # an endless wait is deaf to Ctrl-C on Windows
_EXIT_SECONDS = 10.0  # for abandoned work to notice; LLVM would crash if it were unloaded in mid-compilation


class Abandoned(BaseException):
    """This ends a thread's work once nobody waits for it. Like KeyboardInterrupt, it passes `except Exception`."""


class OutOfTime(BaseException):
    """Work was abandoned at its deadline."""


_thread = threading.local()


def new_halt_flag() -> np.ndarray:
    return np.zeros(1, np.uint8)


def obey(halt: np.ndarray) -> None:
    """Make `halt` the flag of the present thread."""
    _thread.halt = halt


def halt_flag() -> np.ndarray:
    """Return the byte that turns non-zero when this thread's work is abandoned. Long kernels poll it."""
    if not hasattr(_thread, "halt"):
        obey(new_halt_flag())
    return _thread.halt


def stop_if_abandoned() -> None:
    if halt_flag()[0]:
        raise Abandoned


def on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class _Helper(threading.Thread):
    """A thread that makes calls for another. That of the main thread is kept, since starting one is slow."""

    def __init__(self, halt: np.ndarray) -> None:
        super().__init__(name="pymc_frem helper", daemon=True)
        self.halt = halt
        self.calls: SimpleQueue[tuple[Any, ...] | None] = SimpleQueue()
        self.answers: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def run(self) -> None:
        obey(self.halt)
        while self._serve(self.calls.get()):
            pass

    def _serve(self, call: tuple[Any, ...] | None) -> bool:
        if call is None:
            return False
        context, function, arguments = call
        try:
            self.answers.put((context.run(function, *arguments), None))
        except BaseException as error:
            self.answers.put((None, error))
        return True

    def answer(self, deadline: "Deadline | None" = None) -> tuple[Any, BaseException | None]:
        while True:
            with suppress(Empty):
                return self.answers.get(timeout=POLL_SECONDS)
            if deadline is not None:
                stop_if_abandoned()
                deadline.check()


_idle: list[_Helper] = []  # at most one


def off_main_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function where no signal can strike it. If the wait for it is interrupted, it is abandoned."""
    if not on_main_thread():
        return function(*arguments)
    helper = _idle.pop() if _idle else _Helper(halt_flag())
    try:
        if helper.ident is None:
            with deferred():
                helper.start()
        helper.calls.put((copy_context(), function, arguments))
        answer, error = helper.answer()
    except BaseException:
        obey(new_halt_flag())
        helper.halt[0] = 1
        helper.calls.put(None)
        raise
    _idle.append(helper)
    if error is not None:
        raise error
    return answer


class Deadline:
    """A moment so many `seconds` from now, or never."""

    def __init__(self, seconds: float | None) -> None:
        self._end = None if seconds is None else time.monotonic() + seconds

    @property
    def has_passed(self) -> bool:
        return self._end is not None and time.monotonic() >= self._end

    def check(self) -> None:
        if self.has_passed:
            raise OutOfTime

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Do as `off_main_thread`, but from any thread. At the deadline the call is abandoned, with OutOfTime."""
        if self._end is None:
            return off_main_thread(function, *arguments)
        helper = _Helper(new_halt_flag())
        helper.calls.put((copy_context(), function, arguments))
        helper.calls.put(None)
        try:
            with deferred():
                helper.start()
            answer, error = helper.answer(self)
        except BaseException:
            helper.halt[0] = 1
            raise
        helper.join()
        if error is not None:
            raise error
        return answer


def in_time(attempt: Callable[[float], T], max_seconds: Any, shortfall: Callable[[float], str]) -> T:
    """Return `attempt(1)`. If that takes too long, return one with a share of the effort, and warn of its `shortfall`.

    The smaller attempts come first, and add a seventh to the work. The whole one is the same as with no limit.
    """
    if (seconds := optional_limit("max_seconds", max_seconds)) is None:
        return attempt(1.0)
    deadline = Deadline(seconds)
    reached = []
    with suppress(OutOfTime):
        for effort in _EFFORTS:
            reached.append((effort, deadline.call(attempt, effort)))
    if not reached:
        raise TimeoutError(f"Nothing was reached within `max_seconds`, which is {seconds:g}.")
    effort, answer = reached[-1]
    if effort < 1:
        warn(f"The work reached `max_seconds`. {shortfall(effort)}")
    return answer


def _retire_idle_helper() -> None:
    """A forked child would have no such thread, and would wait for it for ever."""
    while _idle:
        helper = _idle.pop()
        helper.calls.put(None)
        helper.join()


@atexit.register
def _end_helpers() -> None:
    _retire_idle_helper()  # SciPy's sparse solver spoils the exit code if Python has to clear a thread that used it
    for thread in threading.enumerate():
        if isinstance(thread, _Helper) and thread.halt[0]:
            thread.join(_EXIT_SECONDS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_retire_idle_helper)


class Shield:
    """Within this context, a first Ctrl-C is only noted in `pressed`, except where the shield is `lowered`.

    A second one acts as usual, so that nothing can become impossible to stop.
    """

    def __init__(self) -> None:
        self.pressed = False
        self._lowered = False
        self._usual: Any = None

    def __enter__(self) -> Self:
        if on_main_thread() and callable(signal.getsignal(signal.SIGINT)):
            self._usual = signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        if self._usual is not None:
            signal.signal(signal.SIGINT, self._usual)

    def _handle(self, number: int, frame: Any) -> None:
        again, self.pressed = self.pressed, True
        if self._lowered or again:
            self._usual(number, frame)

    def pass_on(self) -> None:
        """If Ctrl-C has been pressed, let the usual handler act on it."""
        if self.pressed:
            self._usual(signal.SIGINT, None)

    @contextmanager
    def lowered(self) -> Iterator[None]:
        """Let Ctrl-C raise KeyboardInterrupt. If it has been pressed before, that is raised at once."""
        self._lowered = True
        try:
            self.pass_on()
            yield
        finally:
            self._lowered = False


@contextmanager
def deferred() -> Iterator[None]:
    """Hold Ctrl-C back until a brief block ends. Within the locks of `threading` it can turn into a RuntimeError."""
    with Shield() as shield:
        yield
    shield.pass_on()  # only now, since it may be pressed while the usual handler is being put back

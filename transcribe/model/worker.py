"""The engine works in a thread of its own, so that its caller can always stop waiting.

One call into CasADi, LLVM or MUMPS may take minutes, and none can be stopped; CasADi and IPOPT also
swallow what a signal handler raises while they run. But they all let other threads run. So the
caller only waits, and handles signals as Python always does. A worker that does not stop in time is
abandoned: it ends at its next checkpoint, and its result is dropped.
"""

from __future__ import annotations

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .clock import Clock, OutOfTime
from .errors import WAITING, Origin, caller
from .memory import TooLarge

_T = TypeVar("_T")

#: IPOPT's linear solver is not safe in threads, so callers take turns.
_ONE_AT_A_TIME = threading.RLock()
#: Seconds between a waiting thread's looks at the clock. On Windows, signals wait for these too.
_POLL = 0.05
#: Seconds that a worker has to stop by itself after an exception in its caller.
_PATIENCE = 1.0


class _Thread(threading.Thread):
    """Never a daemon: an interpreter that ends while CasADi or MUMPS is at work crashes."""

    abandoned = False


def abandoned() -> list[threading.Thread]:
    """The workers that nobody waits for, and that have yet to end."""
    return [each for each in threading.enumerate() if isinstance(each, _Thread) and each.abandoned]


def checkpoint() -> None:
    """End this thread's work, if it has been abandoned."""
    if isinstance(own := threading.current_thread(), _Thread) and own.abandoned:
        raise OutOfTime


def await_abandoned(clock: Clock) -> None:
    """Wait for earlier workers, which may be in IPOPT or share a model's buffers."""
    for other in abandoned():
        while other.is_alive():
            clock.check()
            other.join(_POLL)


@contextlib.contextmanager
def turn() -> Iterator[None]:
    """This thread's turn with the engine. A worker that runs a user's function has it already."""
    inside = isinstance(threading.current_thread(), _Thread)
    with contextlib.nullcontext() if inside else _ONE_AT_A_TIME:
        yield


class _Call:
    """A function to run in another thread, and what came of it."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self.function, self.done = function, threading.Event()
        self.value: Any = None
        self.errors: list[BaseException] = []

    def run(self) -> None:
        try:
            self.value = self.function()
        except BaseException as error:
            self.errors.append(error)
        self.done.set()

    def result(self) -> Any:
        if self.errors:
            raise self.errors.pop()  # or its traceback and this would keep each other alive
        return self.value


class Worker:
    """Runs functions in a thread each, until a clock's ``deadline``."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self._caller = clock, threading.current_thread()
        self._calls = queue.SimpleQueue[_Call | None]()

    def relayed(self, function: Callable[[str], None]) -> Callable[[str], None]:
        """A user's callback, which the work may call and the waiting thread runs."""
        return partial(self._relay, function)

    def _relay(self, function: Callable[[str], None], text: str) -> None:
        if threading.current_thread() is self._caller:
            return function(text)
        checkpoint()
        self._calls.put(call := _Call(partial(function, text)))
        while not call.done.wait(_POLL):
            checkpoint()
            if self.clock.interrupted:
                raise KeyboardInterrupt
        call.result()
        return None

    def run(self, work: Callable[[], _T]) -> _T:
        """What the work returns or raises; ``OutOfTime`` if it has to be abandoned."""
        calls = self._calls = queue.SimpleQueue()
        call = _Call(partial(contextvars.copy_context().run, _quietly, work, caller()))

        def target() -> None:
            call.run()
            calls.put(None)

        thread = _Thread(target=target, name="transcribe", daemon=False)
        try:
            try:
                thread.start()
            except RuntimeError:  # the process has no threads to spare, or is ending
                target()
            self._serve(call)
        except BaseException as error:
            self._stop(call, ctrl_c := isinstance(error, KeyboardInterrupt), thread)
            if ctrl_c and call.errors and isinstance(call.errors[0], KeyboardInterrupt):
                raise call.errors.pop() from None  # it may hold what was found
            raise
        if not call.done.is_set():
            thread.abandoned = True
            raise OutOfTime
        result: _T = call.result()
        return result

    def _serve(self, call: _Call) -> None:
        """Run callbacks until the work ends or the deadline passes."""
        clock = self.clock
        while not call.done.is_set() and (clock.finishing or clock.elapsed < clock.deadline):
            with contextlib.suppress(queue.Empty):
                if callback := self._calls.get(timeout=_POLL):
                    callback.run()

    def _stop(self, call: _Call, patient: bool, thread: _Thread) -> None:
        """Tell the work to stop. If ``patient``, wait for a result that it is finishing."""
        self.clock.interrupted = True
        try:
            call.done.wait(_PATIENCE)
            while patient and self.clock.finishing and not call.done.wait(_POLL):
                pass
        finally:
            thread.abandoned = not call.done.is_set()


def _quietly(work: Callable[[], _T], waiting: Origin | None) -> _T:
    WAITING.set(waiting)
    with np.errstate(all="ignore"):  # the engine finds NaN itself
        try:
            return work()
        except MemoryError:  # an estimate was too low; what was held is free after this block
            pass
    raise TooLarge("The problem ran out of memory.", "Use fewer states, or fewer pieces.")

"""The one pool of threads, for all work that blocks. None of them delays an exit."""

import asyncio
import contextlib
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

S = TypeVar("S")
T = TypeVar("T")
_IDLE_SECONDS = 10.0
#: Makes a call. It calls its argument once that has returned, and before the caller can know.
_Work = Callable[[Callable[[], None]], None]
_Inbox = queue.SimpleQueue[tuple[str, _Work]]


class _Call:
    """A call for an event loop. The thread hands over the outcome, and keeps no reference to it."""

    __slots__ = ("_error", "_function", "_outcome", "_result")

    def __init__(self, function: Callable[[], Any], outcome: "asyncio.Future[Any]") -> None:
        self._function: Callable[[], Any] | None = function
        self._outcome: asyncio.Future[Any] | None = outcome
        self._result: Any = None
        self._error: BaseException | None = None

    def make(self, on_return: Callable[[], None]) -> None:
        assert self._function and self._outcome
        loop = self._outcome.get_loop()
        try:
            if not self._outcome.cancelled():
                self._result = self._function()
        except BaseException as error:
            self._error = error
        self._function = None
        on_return()
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(self._hand_over)

    def _hand_over(self) -> None:
        outcome, self._outcome = self._outcome, None
        result, self._result = self._result, None
        error, self._error = self._error, None
        if outcome and not outcome.cancelled():
            if error is None:
                outcome.set_result(result)
            else:
                outcome.set_exception(error)


def _make_call(function: Callable[[], Any], outcome: Future[Any], on_return: Callable[[], None]) -> None:
    try:
        result = function() if outcome.set_running_or_notify_cancel() else None
    except BaseException as error:
        on_return()
        outcome.set_exception(error)
        del outcome  # the error's traceback holds this frame, and would keep the call's data until a collection
    else:
        on_return()
        if not outcome.cancelled():
            outcome.set_result(result)


class ThreadPool:
    """It starts another thread whenever all are busy, so a call that hangs for good holds up no other.

    That leaves it to each caller to bound how many calls it has under way.
    """

    def __init__(self) -> None:
        self.forget_threads()

    def forget_threads(self) -> None:
        #: The inbox of each idle thread. The last to work works next, so it is warm and the others can end.
        self._idle: list[_Inbox] = []

    def start(self, name: str, call: Callable[[], T]) -> Future[T]:
        outcome: Future[T] = Future()
        self._hand_out(name, partial(_make_call, call, outcome))
        return outcome

    def run(self, name: str, call: Callable[[], T]) -> "asyncio.Future[T]":
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._hand_out(name, _Call(call, outcome).make)
        return outcome

    def _hand_out(self, name: str, work: _Work) -> None:
        try:
            inbox = self._idle.pop()
        except IndexError:
            inbox = queue.SimpleQueue()
            threading.Thread(target=self._serve, args=(inbox,), name=name, daemon=True).start()  # noqa: TID251
        inbox.put((name, work))

    def _serve(self, inbox: "_Inbox") -> None:
        thread = threading.current_thread()
        become_idle = partial(self._idle.append, inbox)
        while True:
            try:
                thread.name, work = inbox.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                with contextlib.suppress(ValueError):  # a caller already counts on this thread
                    self._idle.remove(inbox)
                    return
            else:
                work(become_idle)
                del work
                thread.name = "idle"


_POOL = ThreadPool()
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_POOL.forget_threads)


def in_thread(name: str, function: Callable[..., T], *arguments: object) -> "asyncio.Future[T]":
    """The thread takes the name while it makes the call. Cancelling does not end a call that has begun."""
    return _POOL.run(name, partial(function, *arguments))


def start_in_thread(name: str, function: Callable[..., T], *arguments: object) -> Future[T]:
    """For a caller with no event loop, and for work that nobody waits for."""
    return _POOL.start(name, partial(function, *arguments))


def map_in_threads(name: str, function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """Like `map`, with a call under way on each core."""
    started: deque[Future[T]] = deque()
    for item in items:
        started.append(start_in_thread(name, function, item))
        if len(started) > (os.cpu_count() or 1):
            yield started.popleft().result()
    for outcome in started:
        yield outcome.result()

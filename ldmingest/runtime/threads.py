"""The one pool of threads, for all work that blocks. None of them delays an exit."""

import asyncio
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


class ThreadPool:
    """It starts another thread whenever all are busy, so a call that hangs for good holds up no other.

    That leaves it to each caller to bound how many calls it has under way.
    """

    def __init__(self) -> None:
        self.forget_threads()

    def forget_threads(self) -> None:
        self._calls: queue.SimpleQueue[tuple[str, Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._idle = threading.Semaphore(0)

    def start(self, name: str, call: Callable[[], T]) -> Future[T]:
        outcome: Future[T] = Future()
        self._calls.put((name, outcome, call))
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name=name, daemon=True).start()  # noqa: TID251
        return outcome

    def run(self, name: str, call: Callable[[], T]) -> "asyncio.Future[T]":
        return asyncio.wrap_future(self.start(name, call))

    def _serve(self) -> None:
        while True:
            try:
                self._call(*self._calls.get(timeout=_IDLE_SECONDS))
                threading.current_thread().name = "idle"
            except queue.Empty:
                if self._idle.acquire(blocking=False):  # otherwise a caller already counts on this thread
                    return

    def _call(self, name: str, outcome: Future[Any], call: Callable[[], Any]) -> None:
        threading.current_thread().name = name
        try:
            result = call() if outcome.set_running_or_notify_cancel() else None
        except BaseException as error:
            self._idle.release()
            outcome.set_exception(error)
            del outcome  # the error's traceback holds this frame, and would keep the call's data until a collection
        else:
            self._idle.release()
            if not outcome.cancelled():
                outcome.set_result(result)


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

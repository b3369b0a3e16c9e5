"""Threads for blocking work that may hang for good, such as a write to a file server that has gone."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")
_IDLE_SECONDS = 10.0


class Threads:
    """Starts another thread whenever all are busy, so callers bound their number. None of them delays an exit."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._idle = threading.Semaphore(0)

    def run(self, function: Callable[..., T], *arguments: object) -> "asyncio.Future[T]":
        outcome: Future[T] = Future()
        self._calls.put((outcome, partial(function, *arguments)))
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name=self._name, daemon=True).start()
        return asyncio.wrap_future(outcome)

    def _serve(self) -> None:
        while True:
            try:
                self._call(*self._calls.get(timeout=_IDLE_SECONDS))
            except queue.Empty:
                if self._idle.acquire(blocking=False):  # otherwise a caller already counts on this thread
                    return

    def _call(self, outcome: "Future[Any]", call: Callable[[], Any]) -> None:
        tell: Callable[[], None] | None = None
        if outcome.set_running_or_notify_cancel():
            try:
                tell = partial(outcome.set_result, call())
            except BaseException as error:
                tell = partial(outcome.set_exception, error)
        self._idle.release()
        if tell:
            tell()

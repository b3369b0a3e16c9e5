"""A stream that both `for` and `async for` can loop over."""

import asyncio
import contextlib
import threading
import weakref
from collections.abc import AsyncGenerator, Coroutine, Iterator
from concurrent import futures
from typing import Any, Self, TypeVar

T = TypeVar("T")


class Stream(AsyncGenerator[T, None]):
    """With `async for` it runs on your event loop. With `for` it runs in a thread of its own, also in a notebook."""

    def __init__(self, items: AsyncGenerator[T, None]) -> None:
        self._items = items
        self._background: _Background | None = None
        self._is_closed = False

    def asend(self, value: None, /) -> Coroutine[Any, Any, T]:
        return self._items.asend(value)

    def athrow(self, *error: Any) -> Coroutine[Any, Any, T]:
        return self._items.athrow(*error)

    def aclose(self) -> Coroutine[Any, Any, None]:
        return self._items.aclose()

    def __iter__(self) -> Iterator[T]:
        # A generator, so that leaving the loop by `break` or by an exception ends the stream.
        with self:
            while True:
                try:
                    item = next(self)
                except StopIteration:
                    return
                yield item

    def __next__(self) -> T:
        if self._is_closed:
            raise StopIteration
        if self._background is None:
            self._background = _Background(self._items)
            self._finalizer = weakref.finalize(self, self._background.close)
        try:
            item: T = self._background.next()
        except StopAsyncIteration:
            self.close()
            raise StopIteration from None
        except Exception:  # after Ctrl-C, on the other hand, `next` may be called again
            self.close()
            raise
        return item

    def close(self) -> None:
        """End a stream that `for` or `next` has begun, and remove its temporary files."""
        self._is_closed = True
        if self._background:
            self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Background:
    def __init__(self, items: AsyncGenerator[Any, None]) -> None:
        self._items = items
        self._loop = asyncio.new_event_loop()
        self._asking: asyncio.Task[Any] | None = None
        self._answer: futures.Future[Any] | None = None
        self._thread = threading.Thread(target=self._run, name="ldmingest", daemon=True)  # noqa: TID251
        self._thread.start()

    def _run(self) -> None:
        with contextlib.closing(self._loop):
            self._loop.run_forever()

    def next(self) -> Any:
        """If the wait is interrupted, the next call takes it up again."""
        answer = self._answer = self._answer or asyncio.run_coroutine_threadsafe(self._ask(), self._loop)
        futures.wait([answer])
        self._answer = None
        return answer.result()

    async def _ask(self) -> Any:
        self._asking = asyncio.current_task()
        return await anext(self._items)

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._end(), self._loop)
        if threading.current_thread() is not self._thread:  # the garbage collector may call from any thread
            self._thread.join()

    async def _end(self) -> None:
        try:
            if self._asking and self._asking.cancel():  # as after Ctrl-C
                await asyncio.wait([self._asking])
            await self._items.aclose()
        finally:
            self._loop.stop()

"""A stream that both `for` and `async for` can loop over."""

import asyncio
import contextlib
import os
import tempfile
import threading
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, Self, TypeVar

T = TypeVar("T")
#: In place of StopAsyncIteration, whose traceback would keep the last item, and so its temporary file.
_END = object()


class Stream(AsyncGenerator[T, None]):
    """With `async for` it runs on your event loop. With `for` it runs in a thread of its own, also in a notebook."""

    def __init__(self, items: AsyncGenerator[T, None]) -> None:
        self._items = items
        self._background: _Background | None = None
        self._is_closed = False
        self._changing = threading.Lock()
        #: The thread that is in the body of a `for` loop over it.
        self._busy_thread: int | None = None
        #: While `async for` waits for an item.
        self._waiting: tuple[asyncio.AbstractEventLoop, asyncio.Timeout] | None = None

    async def asend(self, value: None, /) -> T:
        try:
            async with asyncio.timeout(None) as wait:
                self._waiting = (asyncio.get_running_loop(), wait)
                if not self._is_closed:
                    return await self._items.asend(value)
        except TimeoutError:
            if not wait.expired():
                raise
        finally:
            self._waiting = None
        await self._items.aclose()
        raise StopAsyncIteration

    def _end_wait(self) -> None:
        if self._waiting and not self._waiting[1].expired():
            self._waiting[1].reschedule(0)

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
                self._busy_thread = threading.get_ident()
                try:
                    yield item
                finally:
                    self._busy_thread = None

    def __next__(self) -> T:
        with self._changing:
            if self._is_closed:
                raise StopIteration
            if self._background is None:
                self._background = _Background(self._items)
                self._finalizer = weakref.finalize(self, self._background.close)
            self._background.ask_once()
        try:
            item: T = self._background.next()
        except futures.CancelledError:  # another thread has closed it
            self._background.wait_for_end()
            raise StopIteration from None
        except Exception:  # after Ctrl-C, on the other hand, `next` may be called again
            self.close()
            raise
        if item is _END:
            self.close()
            raise StopIteration
        return item

    def close(self) -> None:
        """End the stream, and remove its temporary files. Any thread may call it: a loop keeps the item in hand."""
        with self._changing:
            self._is_closed = True
        if waiting := self._waiting:
            waiting[0].call_soon_threadsafe(self._end_wait)
        if self._background and self._busy_thread in (None, threading.get_ident()):
            self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


async def in_own_thread(items: AsyncGenerator[T, None]) -> AsyncGenerator[T, None]:
    """For what holds a folder's lock. It must answer others, and give way, even while the caller's loop is blocked."""
    background = _Background(items)
    try:
        while (item := await asyncio.wrap_future(background.ask())) is not _END:
            yield item
    finally:
        await asyncio.shield(asyncio.wrap_future(background.end()))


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

    def ask_once(self) -> None:
        """If a wait was interrupted, the next takes it up again."""
        self._answer = self._answer or self.ask()

    def next(self) -> Any:
        assert self._answer
        try:
            return self._answer.result()
        finally:
            if self._answer.done():
                self._answer = None

    def ask(self) -> futures.Future[Any]:
        return asyncio.run_coroutine_threadsafe(self._ask(), self._loop)

    async def _ask(self) -> Any:
        self._asking = asyncio.current_task()
        try:
            return await anext(self._items, _END)
        finally:
            self._asking = None

    def end(self) -> futures.Future[None]:
        """The thread ends once the items are closed."""
        ended = asyncio.run_coroutine_threadsafe(self._end(), self._loop)
        ended.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._loop.stop))
        return ended

    def close(self) -> None:
        self.end()
        self.wait_for_end()

    def wait_for_end(self) -> None:
        if threading.current_thread() is not self._thread:  # the garbage collector may call from any thread
            self._thread.join()

    async def _end(self) -> None:
        if asking := self._asking:  # as after Ctrl-C
            if not asking.cancelling():
                asking.cancel()
            await asyncio.wait([asking])
        await self._items.aclose()


async def in_folder(
    kept: str | os.PathLike[str] | None, begin: Callable[[Path], AsyncGenerator[T, None]]
) -> AsyncGenerator[T, None]:
    """If none is to be kept, in a temporary one."""
    with contextlib.ExitStack() as stack:
        folder = kept or stack.enter_context(tempfile.TemporaryDirectory(prefix="ldmingest-"))
        async with contextlib.aclosing(begin(Path(folder).expanduser().absolute())) as inner:
            async for item in inner:
                yield item


def wait_for(begin: Callable[[], Awaitable[T]]) -> T:
    """Also where an event loop is running, as in a notebook."""

    async def once() -> AsyncGenerator[T, None]:
        yield await begin()

    with Stream(once()) as stream:
        return next(stream)


def lazily(begin: Callable[[], AsyncGenerator[T, None]]) -> Stream[T]:
    """Nothing happens, and no argument is judged, until the loop begins."""

    async def items() -> AsyncGenerator[T, None]:
        async with contextlib.aclosing(begin()) as inner:
            async for item in inner:
                yield item

    return Stream(items())

"""Sends files, whole or by Range. aiohttp's FileResponse would read on the event loop and in the default pool."""

import contextlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from email.utils import formatdate
from io import FileIO
from pathlib import Path
from typing import Any

from aiohttp import web

#: Runs a blocking function with its arguments, off the event loop.
Caller = Callable[..., Awaitable[Any]]
_STEP = 1 << 18


@contextlib.asynccontextmanager
async def opened(call: Caller, path: str | Path) -> AsyncIterator[FileIO]:
    file: FileIO = await call(FileIO, path)
    try:
        yield file
    finally:
        with contextlib.suppress(OSError):  # in a hung folder, it is closed once the call that holds it returns
            await call(file.close)


def has_copy(request: web.Request, etag: str) -> bool:
    return any(tag.value in (etag, "*") for tag in request.if_none_match or ())


async def send_file(request: web.Request, call: Caller, path: str | Path) -> web.StreamResponse:
    """Raises OSError if the file cannot be opened."""
    async with opened(call, path) as file:
        status: os.stat_result = await call(os.fstat, file.fileno())
        etag = f"{status.st_mtime_ns:x}-{status.st_size:x}"
        modified = int(status.st_mtime)
        headers = {"ETag": f'"{etag}"', "Last-Modified": formatdate(modified, usegmt=True)}
        _check_conditions(request, etag, modified, headers)
        return await send_extents(request, call, file, [(0, status.st_size)], headers)


def _check_conditions(request: web.Request, etag: str, modified: int, headers: dict[str, str]) -> None:
    if request.if_match is not None:
        if not any(tag.value in (etag, "*") and not tag.is_weak for tag in request.if_match):
            raise web.HTTPPreconditionFailed
    elif request.if_unmodified_since and modified > request.if_unmodified_since.timestamp():
        raise web.HTTPPreconditionFailed
    if request.if_none_match is not None:
        if has_copy(request, etag):
            raise web.HTTPNotModified(headers=headers)
    elif request.if_modified_since and modified <= request.if_modified_since.timestamp():
        raise web.HTTPNotModified(headers=headers)


async def send_extents(
    request: web.Request, call: Caller, file: FileIO, extents: list[tuple[int, int]], headers: dict[str, str]
) -> web.StreamResponse:
    """The body is those pieces of the file, each an offset and a length, joined."""
    size = sum(length for _, length in extents)
    response = web.StreamResponse(
        headers=headers | {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
    )
    start = 0
    stop = size
    is_same_file = request.headers.get("If-Range") in (None, headers.get("ETag"), headers.get("Last-Modified"))
    if "Range" in request.headers and is_same_file:
        try:
            start, stop, _ = request.http_range.indices(size)
        except ValueError:
            start = size
        if start >= stop:
            raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})
        response.set_status(206)
        response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
    response.content_length = stop - start
    try:
        await response.prepare(request)
        position = 0
        for offset, length in extents if request.method == "GET" else ():
            end = min(stop, position + length)
            for at in range(max(start, position), end, _STEP):
                await response.write(await call(_read, file, offset + at - position, min(_STEP, end - at)))
            position += length
    except (OSError, EOFError) as error:
        error.__traceback__ = None  # aiohttp keeps the error in a cycle, and its frames hold a block of the file
        # The status has gone out, so only a broken connection can say that the body is short.
        if request.transport:
            request.transport.abort()
    return response


def _read(file: FileIO, offset: int, size: int) -> bytes:
    block = os.pread(file.fileno(), size, offset)
    if len(block) < size:
        raise EOFError
    return block


def json_text(text: str) -> web.Response:
    """Compressed for a client that asks, as browsers do: the state of a large node shrinks to a twentieth."""
    response = web.json_response(text=text)
    response.enable_compression()
    return response

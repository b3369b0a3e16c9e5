"""The public functions. Nothing happens, and no argument is judged, until the loop begins."""

import contextlib
import os
import tempfile
from collections.abc import AsyncGenerator, Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from ..ldm.product import Product
from ..level2.records import Record
from . import archived, direct, embedded, remote, sweeping
from .remote import RemoteDaemon
from .results import Sweep, Volume
from .source import Settings, Source, configure, configure_folder
from .stream import Stream, in_own_thread

T = TypeVar("T")


def products(
    upstream: str,
    *,
    sites: Sequence[str] = (),
    feed: str = "NEXRAD2",
    pattern: str = ".*",
    backlog: float | str = "10m",
) -> Stream[Product]:
    """Every product of one LDM, as it arrives. A slow loop slows the upstream; nothing is dropped."""
    request = [{"address": upstream, "feed": feed, "pattern": pattern, "backlog": backlog}]
    return _stream(lambda: direct.products(configure({("upstream",): request, ("sites",): sites})))


def records(
    upstream: str | Sequence[str] | None = None,
    *,
    sites: Sequence[str] = (),
    backlog: float | str = "10m",
    bucket: bool | str = False,
) -> Stream[Record]:
    """The Level II records whose key and framing are good, as they arrive.

    `upstream` is an LDM's address, a list of them, or the URL of a running ldmingest. `bucket=True` follows the
    public bucket, which needs no feed and no account.
    """
    return _stream(lambda: _records(Source(upstream, bucket, sites, backlog)))


def sweeps(
    upstream: str | Sequence[str] | None = None,
    *,
    sites: Sequence[str] = (),
    backlog: float | str = "10m",
    bucket: bool | str = False,
) -> Stream[Sweep]:
    """Each sweep as soon as it is whole, from the same sources as `records`.

    Its file changes or goes when the loop asks for the next sweep.
    """
    source = Source(upstream, bucket, sites, backlog)
    return _stream(lambda: _in_folder(None, lambda folder: sweeping.sweeps(_records(source), folder)))


def volumes(
    upstream: str | Sequence[str] | None = None,
    *,
    sites: Sequence[str] = (),
    data_dir: str | os.PathLike[str] | None = None,
    partial: bool = False,
    backlog: float | str = "10m",
    bucket: bool | str = False,
) -> Stream[Volume]:
    """Each whole volume once its file is written, from the same sources as `records`.

    With `partial`, those with holes come too. Without `data_dir` the files are temporary: each is removed when the
    loop asks for the next.
    """
    source = Source(upstream, bucket, sites, backlog)

    def begin(folder: Path) -> AsyncGenerator[Volume, None]:
        if url := source.daemon_url:
            return remote.volumes(_remote_daemon(url, source), folder, is_kept=bool(data_dir), partial=partial)
        items = embedded.volumes(source, folder, is_kept=bool(data_dir), partial=partial)
        return in_own_thread(items) if data_dir else items

    return _stream(lambda: _in_folder(data_dir, begin))


def fetch(
    sites: Sequence[str],
    since: datetime | str,
    until: datetime | str = "now",
    *,
    data_dir: str | os.PathLike[str] | None = None,
    partial: bool = False,
    endpoint: str | None = None,
    extras: bool = False,
) -> Stream[Volume]:
    """Past volumes from the public archive, oldest first. Times are UTC, and may be text such as `yesterday`.

    Without `data_dir` the files are temporary: each is removed when the loop asks for the next. With it, this does what
    `ldmingest fetch` does, but brings side files only with `extras`.
    """

    def begin(folder: Path) -> AsyncGenerator[Volume, None]:
        settings: Settings = {("sites",): sites, **({("archive", "endpoint"): endpoint} if endpoint else {})}
        loaded = configure_folder(settings, folder, is_kept=bool(data_dir))
        items = archived.volumes(loaded, since, until, is_kept=bool(data_dir), partial=partial, extras=extras)
        return in_own_thread(items) if data_dir else items

    return _stream(lambda: _in_folder(data_dir, begin))


def _records(source: Source) -> AsyncGenerator[Record, None]:
    if url := source.daemon_url:
        return remote.records(_remote_daemon(url, source))
    if len(source.addresses) == 1 and not source.bucket:
        return direct.records(source.config())
    return _in_folder(None, lambda folder: embedded.records(source, folder))


def _remote_daemon(url: str, source: Source) -> RemoteDaemon:
    return RemoteDaemon(url, configure({("sites",): source.sites}).sites, source.backlog_seconds)


def _stream(begin: Callable[[], AsyncGenerator[T, None]]) -> Stream[T]:
    async def items() -> AsyncGenerator[T, None]:
        async with contextlib.aclosing(begin()) as inner:
            async for item in inner:
                yield item

    return Stream(items())


async def _in_folder(
    kept: str | os.PathLike[str] | None, begin: Callable[[Path], AsyncGenerator[T, None]]
) -> AsyncGenerator[T, None]:
    with contextlib.ExitStack() as stack:
        folder = kept or stack.enter_context(tempfile.TemporaryDirectory(prefix="ldmingest-"))
        async with contextlib.aclosing(begin(Path(folder).absolute())) as inner:
            async for item in inner:
                yield item

"""The public functions for live data, which need Linux. Their sources are imported when a loop begins."""

import os
from collections.abc import AsyncGenerator, Callable, Sequence
from pathlib import Path
from typing import TypeVar

from ..ldm.product import Product
from ..level2.records import Record
from ..runtime.system import require_linux
from . import sweeping
from .results import Sweep, Volume
from .source import Source, configure
from .stream import Stream, in_folder, in_own_thread, lazily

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

    def begin() -> AsyncGenerator[Product, None]:
        from . import direct

        return direct.products(configure({("upstream",): request, ("sites",): sites}))

    return _live(begin)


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
    return _live(lambda: _records(Source(upstream, bucket, sites, backlog)))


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
    return _live(lambda: in_folder(None, lambda folder: sweeping.sweeps(_records(source), folder)))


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
        from . import embedded, remote

        if url := source.daemon_url:
            return remote.volumes(remote.RemoteDaemon(url, source), folder, is_kept=bool(data_dir), partial=partial)
        items = embedded.volumes(source, folder, is_kept=bool(data_dir), partial=partial)
        return in_own_thread(items) if data_dir else items

    return _live(lambda: in_folder(data_dir, begin))


def _records(source: Source) -> AsyncGenerator[Record, None]:
    from . import direct, embedded, remote

    if url := source.daemon_url:
        return remote.records(remote.RemoteDaemon(url, source))
    if len(source.addresses) == 1 and not source.bucket:
        return direct.records(source.config())
    return in_folder(None, lambda folder: embedded.records(source, folder))


def _live(begin: Callable[[], AsyncGenerator[T, None]]) -> Stream[T]:
    require_linux("live data")
    return lazily(begin)

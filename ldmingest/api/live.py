"""The public functions for live data, which need Linux. Their sources are imported when a loop begins."""

import os
from collections.abc import AsyncGenerator, Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..errors import ConfigError
from ..ldm.product import Product
from ..level2.records import Record
from ..runtime.system import require_linux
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
    lowest: bool = False,
    partial: bool = False,
    newest: bool = False,
    data_dir: str | os.PathLike[str] | None = None,
    resume: str | None = None,
) -> Stream[Sweep]:
    """Each sweep as soon as it is whole, from the same sources as `records`. With `lowest`, only the lowest angle's.

    With `partial`, those with holes come too. `newest`, `data_dir` and `resume` are as for `volumes`.
    """
    source = Source(upstream, bucket, sites, backlog)
    return _live(
        lambda: _items(source, data_dir, of_sweeps=True, partial=partial, newest=newest, resume=resume, lowest=lowest)
    )


def volumes(
    upstream: str | Sequence[str] | None = None,
    *,
    sites: Sequence[str] = (),
    data_dir: str | os.PathLike[str] | None = None,
    partial: bool = False,
    backlog: float | str = "10m",
    bucket: bool | str = False,
    newest: bool = False,
    resume: str | None = None,
) -> Stream[Volume]:
    """Each whole volume once its file is written, from the same sources as `records`.

    With `partial`, those with holes come too. With `newest`, a loop that is behind gets only each radar's latest.
    Without `data_dir` the files are temporary: each is removed when the loop asks for the next. With it, `resume` names
    this loop, and a later one of that name goes on with the first item after which this one did not ask for the next.
    """
    source = Source(upstream, bucket, sites, backlog)
    return _live(lambda: _items(source, data_dir, of_sweeps=False, partial=partial, newest=newest, resume=resume))


def _items(source: Source, data_dir: str | os.PathLike[str] | None, **choices: Any) -> AsyncGenerator[Any, None]:
    from . import embedded, remote
    from .caller import Wishes

    wishes = Wishes(**choices)
    is_kept = bool(data_dir)
    if wishes.resume is not None and not (is_kept and wishes.resume and isinstance(wishes.resume, str)):
        raise ConfigError("resume needs a name, and a data_dir to keep its place in", 'add data_dir="radar"')

    def begin(folder: Path) -> AsyncGenerator[Any, None]:
        url = source.daemon_url
        if url and not (wishes.of_sweeps or wishes.newest or wishes.resume):  # its files as they are, with their names
            return remote.volumes(remote.RemoteDaemon(url, source), folder, is_kept=is_kept, partial=wishes.partial)
        items = embedded.items(source, folder, wishes, is_kept=is_kept)
        return in_own_thread(items) if is_kept or wishes.newest else items

    return in_folder(data_dir, begin)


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

"""The public functions for past data and for files, which work on any system."""

import os
from collections.abc import AsyncGenerator, Iterable, Sequence
from datetime import date, datetime, timedelta
from pathlib import Path

from ..config.load import Loaded
from ..level2.files import read_files
from ..level2.inspection import Report
from ..sources.archive.fetch import FetchOptions
from ..sources.archive.query import read_query
from ..sources.archive.radars import Site, list_sites, read_place_and_day
from . import archived
from .archived import ArchiveItem
from .results import Volume
from .source import Settings, configure_folder
from .stream import Stream, in_folder, in_own_thread, lazily, wait_for

Near = str | tuple[float, float] | None


def search(
    sites: Sequence[str] = (),
    since: datetime | str | None = None,
    until: datetime | str | None = None,
    *,
    near: Near = None,
    at: datetime | str | None = None,
    every: float | str | timedelta | None = None,
    vcp: int | Iterable[int] | None = None,
    endpoint: str | None = None,
) -> list[ArchiveItem]:
    """What the public archive has, oldest first. Each item can be pickled, and downloads itself.

    Give `sites`, or `near` for the radar nearest to a place. Give `since` and perhaps `until`, or `at` for the nearest
    volume. Times are UTC unless they name a zone. `every` thins a span, and `vcp` chooses by scan pattern.
    """
    config = _configure(sites, endpoint, Path.cwd(), is_kept=False).config
    query = read_query(config.sites, since, until, near=near, at=at, every=every, vcp=vcp)
    return wait_for(lambda: archived.search(query, config.archive))


def fetch(
    sites: Sequence[str] = (),
    since: datetime | str | None = None,
    until: datetime | str | None = None,
    *,
    near: Near = None,
    at: datetime | str | None = None,
    every: float | str | timedelta | None = None,
    vcp: int | Iterable[int] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    partial: bool = False,
    endpoint: str | None = None,
    extras: bool = False,
    compressed: bool = False,
    verify: bool = False,
) -> Stream[Volume]:
    """Past volumes from the public archive, oldest first, chosen as by `search`.

    Without `data_dir` each file is temporary, and lasts as long as its `Volume`. With it, this does what
    `ldmingest fetch` does, but brings side files only with `extras`. After the last volume it raises FetchError, if
    any could not be had.
    """
    options = FetchOptions(extras=extras, compressed=compressed, verify=verify)

    def begin(folder: Path) -> AsyncGenerator[Volume, None]:
        loaded = _configure(sites, endpoint, folder, is_kept=bool(data_dir))
        query = read_query(loaded.config.sites, since, until, near=near, at=at, every=every, vcp=vcp)
        items = archived.volumes(loaded, query, options, is_kept=bool(data_dir), partial=partial)
        return in_own_thread(items) if data_dir else items

    return lazily(lambda: in_folder(data_dir, begin))


def sites(near: Near = None, at: date | str | None = None, *, endpoint: str | None = None) -> list[Site]:
    """The radars, by name or the nearest first. With `at`, only those of which the archive has data on that day."""
    place, day = read_place_and_day(near, at)
    archive = _configure((), endpoint, Path.cwd(), is_kept=False).config.archive
    return wait_for(lambda: list_sites(place, day, archive))


def inspect(*paths: str | os.PathLike[str]) -> list[Report]:
    """A report on each Level II file among these files, folders and tar files. `ok` says whether it is whole."""
    return [file.inspect() for file in read_files(Path(path).expanduser() for path in paths)]


def _configure(radars: Sequence[str], endpoint: str | None, folder: Path, *, is_kept: bool) -> Loaded:
    settings: Settings = {("sites",): radars, **({("archive", "endpoint"): endpoint} if endpoint else {})}
    return configure_folder(settings, folder, is_kept=is_kept)

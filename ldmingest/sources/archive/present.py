"""Tells what a data directory already has of the archive, by its files alone. Everything here blocks."""

import contextlib
import glob
import re
from collections.abc import Iterator
from datetime import date, datetime, time
from itertools import islice
from pathlib import Path

from ...errors import Error
from ...level2.files import read_start_of
from ...level2.keys import VolumeId
from ...level2.records import header_in_name
from ...level2.salvage import CheckedFile, check_file
from ...level2.wrapping import ENDINGS, MAX_SIZE
from ...store.layout import Layout
from .catalogue import ArchivedVolume, days_between
from .query import Query

# These stand in a name for what only the file's header tells.
_ANY_NUMBER = 987_654_321
_ANY_VERSION = "V987654"
_ANY_TIME = "\0"
#: How far the time in a header may be from that in the name.
_SAME_TIME = 20.0


def find_by_name(folder: Path, layout: Layout, volume: ArchivedVolume, file_kind: str, ending: str = "") -> Path | None:
    """For a file that the ledger has forgotten, or never knew. With an `ending`, for one that is still wrapped."""
    names = layout.names(VolumeId(volume.site, volume.stamp, _ANY_NUMBER), volume.version or _ANY_VERSION)
    for name in islice(names, 2):  # the second is for a volume whose name another had taken
        paths = list(_matching(folder, layout.file_name(name, file_kind) + ending))
        for path in paths:
            with contextlib.suppress(OSError):
                if _holds(path, volume, file_kind, name_tells_second="%S" in layout.template):
                    return path
        if not paths:
            break
    return None


def _matching(folder: Path, name: str) -> Iterator[Path]:
    pattern = glob.escape(name).replace(str(_ANY_NUMBER), "*[0-9]").replace(_ANY_VERSION, "V[0-9][0-9]")
    return (folder / found for found in glob.iglob(re.sub(f"{_ANY_TIME}+", "*", pattern), root_dir=folder))


def _holds(path: Path, volume: ArchivedVolume, file_kind: str, *, name_tells_second: bool) -> bool:
    """A name is no proof: a layout may give two volumes one, and another program may have left a cut-off file."""
    # Only the first copy is likely to be whole, and only one that is wrapped alike tells the size to expect.
    expected = [
        copy.size for copy in volume.copies.get(file_kind, ())[:1] if _ending_of(copy.name) == _ending_of(path.name)
    ]
    is_as_listed = expected == [path.stat().st_size]
    if file_kind and is_as_listed:
        return True
    if (checked := _whole_file(path, is_vouched_for=is_as_listed)) is None:
        return False
    if file_kind or name_tells_second or is_as_listed:
        return True
    return checked.volume is not None and abs((checked.volume.time - volume.time).total_seconds()) <= _SAME_TIME


def _ending_of(name: str) -> str:
    return next((ending for ending in ENDINGS.values() if name.endswith(ending)), "")


def _whole_file(path: Path, *, is_vouched_for: bool = True) -> CheckedFile | None:
    with contextlib.suppress(OSError, Error):
        if path.is_file() and path.stat().st_size <= MAX_SIZE:
            checked = check_file(path.read_bytes(), str(path), is_vouched_for=is_vouched_for)
            if checked.is_unchanged and not checked.lack and bool(checked.wrappings) == bool(_ending_of(path.name)):
                return checked
    return None


def find_unlisted(folder: Path, layout: Layout, query: Query) -> list[tuple[ArchivedVolume, Path]]:
    """Of the whole volumes that are here, those that the query means. It is for when the archive cannot be listed."""
    found: list[tuple[ArchivedVolume, Path]] = []
    for site in query.sites:
        days = days_between(query.since, query.until)
        paths = {stamp: path for day in days for stamp, path in _volumes_of(folder, layout, site, day)}
        for shortlist in query.shortlists(ArchivedVolume(site, stamp, copies={"": []}) for stamp in sorted(paths)):
            candidates = ((volume, paths[volume.stamp]) for volume in shortlist)
            fitting = (
                each for each in candidates if not query.patterns or read_start_of(each[1]).pattern in query.patterns
            )
            found += islice((each for each in fitting if _whole_file(each[1])), 1)
        if found and query.near:
            break
    return sorted(found, key=lambda each: (each[0].stamp, each[0].site))


class _AnyTimeOfDay:
    def __init__(self, day: date) -> None:
        self._day = datetime.combine(day, time())

    def __format__(self, form: str) -> str:
        parts = re.split("%-?[HIMSTRXcfpsklr]", form)
        return _ANY_TIME.join(map(self._day.strftime, parts))


def _volumes_of(folder: Path, layout: Layout, site: str, day: date) -> Iterator[tuple[str, Path]]:
    fields = {"site": site, "number": _ANY_NUMBER, "version": _ANY_VERSION, "testbed": 0}
    name = layout.template.format(time=_AnyTimeOfDay(day), **fields)
    for path in (path for ending in (*ENDINGS.values(), "") for path in _matching(folder, name + ending)):
        relative = path.relative_to(folder).as_posix().removesuffix(_ending_of(path.name))
        if not layout.has_form(relative) or re.search(r"(?i)[._](mdm|ltr|partial)$", relative):
            continue
        # The name's time is the archive's, and in old files that of the header can be some seconds off.
        named = header_in_name(relative) if "%S" in layout.template else None
        checked = None if named else _whole_file(path)
        if (volume := named.volume if named else checked and checked.volume) and volume.site == site:
            yield volume.stamp, path

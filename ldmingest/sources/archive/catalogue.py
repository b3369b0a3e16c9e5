"""What the names in the archive bucket mean: `2026/05/20/KTLX/KTLX20260520_180312_V06` and its relatives."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import NamedTuple

from ...level2.keys import VolumeId
from ..s3 import ListedObject

FIRST_DAY = date(1991, 6, 1)
#: In a bundle, a name may have a prefix such as `6500`, the number of the data set.
_FILE = re.compile(
    r"\w*?(?P<site>[A-Z0-9]{4})(?P<day>[0-9]{8})_(?P<time>[0-9]{6})(?:_(?P<version>V[0-9]{2}))?(?:_(?P<side>MDM|LTR))?"
    r"(?P<endings>(?:\.(?:gz|bz2|Z|ar2v|[0-9]{3}))*)"
)
_BUNDLE = re.compile(r"NWS_NEXRAD_\w+_(?P<site>[A-Z0-9]{4})_(?P<first>[0-9]{14})_(?P<last>[0-9]{14})\.tar")
_COPY = re.compile(r"\.[0-9]{3}")
_PARTS = {None: "", "MDM": "M", "LTR": "L"}


class Name(NamedTuple):
    site: str
    stamp: str
    #: None in the years whose names state none.
    version: str | None
    #: "" for the volume, "M" or "L" for a side file.
    file_kind: str
    #: It ends in `.001` or the like: a second write of the same volume.
    is_copy: bool


@dataclass(slots=True)
class ArchivedVolume:
    site: str
    stamp: str
    version: str | None = None
    #: For each part, the objects that hold it, the most promising first.
    copies: dict[str, list[ListedObject]] = field(default_factory=dict)

    @property
    def id(self) -> VolumeId:
        """A name does not tell the number."""
        return VolumeId(self.site, self.stamp, 0)

    @property
    def time(self) -> datetime:
        return self.id.time


class Bundle(NamedTuple):
    """A `.tar` file with one or more hours of a radar's volumes."""

    site: str
    first: str
    last: str
    listed: ListedObject

    @property
    def begins(self) -> datetime:
        return VolumeId(self.site, self.first, 0).time

    @property
    def ends(self) -> datetime:
        return VolumeId(self.site, self.last, 0).time


class Catalogue(NamedTuple):
    volumes: list[ArchivedVolume]
    #: Only those for hours of which no volume is listed by itself. The others repeat what is listed.
    bundles: list[Bundle]
    #: Keys that are neither.
    unknown: list[str]


def day_folder(day: date) -> str:
    return f"{day:%Y/%m/%d}/"


def day_prefix(site: str, day: date) -> str:
    return f"{day_folder(day)}{site}/"


def days_between(since: datetime, until: datetime) -> list[date]:
    first = max(since.date(), FIRST_DAY)
    return [first + timedelta(days=later) for later in range((until.date() - first).days + 1)]


def parse_name(key: str) -> Name | None:
    match = _FILE.fullmatch(re.split("[/:]", key)[-1])
    if match is None or not _is_time(stamp := match["day"] + match["time"]):
        return None
    return Name(match["site"], stamp, match["version"], _PARTS[match["side"]], bool(_COPY.search(match["endings"])))


def _is_time(stamp: str) -> bool:
    try:
        return bool(VolumeId("", stamp, 0).time)
    except ValueError:
        return False


def catalogue(site: str, objects: Iterable[ListedObject]) -> Catalogue:
    """Sort one radar's objects into volumes, oldest first."""
    named = []
    bundles = []
    unknown = []
    for listed in objects:
        name = parse_name(listed.name)
        bundle = None if listed.member else _BUNDLE.fullmatch(listed.key.rpartition("/")[2])
        if name and name.site == site:
            named.append((name, listed))
        elif bundle and bundle["site"] == site and _is_time(bundle["first"]) and _is_time(bundle["last"]):
            bundles.append(Bundle(site, bundle["first"], bundle["last"], listed))
        else:
            unknown.append(listed.name)
    volumes: dict[str, ArchivedVolume] = {}
    for name, listed in sorted(named, key=lambda pair: (pair[0].stamp, pair[0].is_copy, -pair[1].size)):
        volume = volumes.setdefault(name.stamp, ArchivedVolume(site, name.stamp))
        volume.version = volume.version or name.version
        volume.copies.setdefault(name.file_kind, []).append(listed)
    needed = [b for b in bundles if not any(b.first <= s <= b.last and "" in v.copies for s, v in volumes.items())]
    return Catalogue(list(volumes.values()), needed, unknown)

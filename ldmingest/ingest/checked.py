"""A file that came whole, on its way into a data directory, and what became of it."""

from pathlib import Path
from typing import NamedTuple

from ..level2.keys import VolumeId
from ..level2.scan import Scan

#: The folder for downloads, in the state directory.
WORKSPACE = "fetched"


class Checked(NamedTuple):
    """A usable file in the working folder. Whoever is given it moves or removes it."""

    file: Path
    volume: VolumeId
    version: str
    #: "" for the volume, "M" or "L" for a side file.
    file_kind: str
    size: int
    #: Why it is not whole, if it is not.
    lack: str | None
    scan: Scan | None = None
    #: What was odd about it, or was left out of it.
    remarks: tuple[str, ...] = ()
    #: Such as `.gz`, if it is to stay in its wrapping.
    ending: str = ""


class Published(NamedTuple):
    #: None if it has no file of its own, or none yet.
    path: Path | None
    #: False if we had it already.
    is_new: bool
    #: Its folder cannot be written. Where there is a ledger, it is safe in the spool, and appears once that is mended.
    is_waiting: bool = False

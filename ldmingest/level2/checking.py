"""Whether a file from an archive is a whole volume, and which."""

from typing import NamedTuple

from ..errors import Error
from .inspection import Report, inspect
from .keys import VolumeId
from .records import parse_header
from .wrapping import Wrapping, is_tar, unwrap


class CheckedFile(NamedTuple):
    #: The file with its compression taken off.
    data: bytes
    wrappings: tuple[Wrapping, ...]
    #: None if the file has no sound volume header, as a side file has not.
    volume: VolumeId | None
    version: str | None
    report: Report

    @property
    def is_whole_volume(self) -> bool:
        return self.volume is not None and self.report.ok

    @property
    def problem(self) -> str | None:
        """The first thing that is wrong with it. A sound side file has none."""
        return next(iter([damage.problem for damage in self.report.damage] + self.report.incomplete), None)


def check_file(fetched: bytes, name: str = "") -> CheckedFile:
    """Unwrap a file and read all of it, which can take a second. `name` gives the site if the header has none."""
    try:
        data, wrappings, damage = unwrap(fetched)
    except Error as error:
        return CheckedFile(b"", (), None, None, Report.unreadable(str(error)))
    if is_tar(data):
        return CheckedFile(data, wrappings, None, None, Report.unreadable("it is a tar file, not one volume"))
    report = inspect(data, name, damage)
    volume, version = parse_header(data, name) if report.site else (None, None)
    return CheckedFile(data, wrappings, volume, version, report)

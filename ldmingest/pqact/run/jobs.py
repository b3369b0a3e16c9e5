"""The units of work. They are stored as JSON, so their fields are part of the stored format."""

import posixpath
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from ...ldm.feedtypes import ANY
from ...ldm.product import Info
from ...runtime.buffer import Data
from ..language.safety import PATH_BOUNDARY


class StoredProduct(NamedTuple):
    """Unlike one that has just arrived, it may be too long for memory."""

    info: Info
    data: Data


#: Where a product is: its number in the queue, `BEGIN`, or a place in a format-1 backlog.
Source = int | str
BEGIN = "begin"
BEGIN_PRODUCT = StoredProduct(Info(0, 0, bytes(16), "localhost", ANY, 0, "_BEGIN_", 0), b"")


class LaneKind(StrEnum):
    """A lane's name is its kind, a dash, and what tells it from the others."""

    FILES = "file"  # FILE and STDIOFILE on one file system
    DECODER = "pipe"  # one program that stays open
    EACH = "each"  # a program for each product
    WAIT = "wait"  # the same, one at a time

    @classmethod
    def of(cls, lane: str) -> "LaneKind":
        return cls(lane.partition("-")[0])


class Step(NamedTuple):
    """What one entry does with one product."""

    #: Its number in its table.
    entry: int
    source: Source
    identifier: str
    #: What it adds to a backlog.
    size: int
    action: str
    options: tuple[str, ...]
    #: A path, or a command.
    words: list[str]


@dataclass(slots=True)
class Job:
    """One step for a program, or any number of steps on files."""

    number: int
    lane: str
    steps: list[Step]
    #: For each lane named here, the job that it must have done before this one starts.
    after: dict[str, int] = field(default_factory=dict)
    #: A volume that assembly is about to publish, and that the program needs.
    volume: str | None = None
    #: For each path: where in the file the job's bytes begin, and the first of its steps that they are for.
    offsets: dict[str, list[int]] = field(default_factory=dict)

    @property
    def oldest_product(self) -> int | None:
        """Of those whose data it needs."""
        return next((s.source for s in self.steps if isinstance(s.source, int) and s.action != "EXEC"), None)


def named_paths(command: list[str], directory: str, *, holding: str = "") -> set[str]:
    """Each piece of the arguments, taken as a path. The directory and those above it would cover every file."""
    pieces = {piece for word in command[1:] for piece in PATH_BOUNDARY.split(word) if holding in piece}
    paths = {posixpath.normpath(posixpath.join(directory, p)) for p in pieces if not p.startswith(("-", "/dev/"))}
    return {path for path in paths if not f"{directory}/".startswith(f"{path.rstrip('/')}/")}


def with_folders(paths: set[str]) -> set[str]:
    """The paths, and every folder above them."""
    parts = (posixpath.normpath(path).split("/") for path in paths)
    return {"/".join(names[:end]) or "/" for names in parts for end in range(1, len(names) + 1)}

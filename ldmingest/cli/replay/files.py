"""Turns the files and folders that the user named into the records to send."""

import contextlib
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...errors import ConfigError, Error, describe
from ...level2.cutting import Cut, cut_volume
from ...level2.files import Level2File, read_files
from ...level2.keys import Key, VolumeId
from ...level2.records import UNNAMED_SITE
from ...runtime.buffer import Buffer
from ...runtime.log import log
from ...runtime.threads import map_in_threads
from ...store.layout import PARTIAL_SUFFIX

_SIDE_FILE = re.compile(r"(\.mdm|\.ltr|_MDM|_LTR)(\.gz)?$")
#: Each file gets its warning, however many others had the same.
_warn = partial(log.warning, always=True)


class ReplayPiece(NamedTuple):
    key: Key
    signature: bytes
    size: int
    load: Callable[[], bytes]


def cut_files(paths: Iterable[Path]) -> list[list[ReplayPiece]]:
    """The pieces of each volume. None stays in memory: they are read again as they are sent.

    A file that the user named must be fit to send. One in a folder or a tar file is left out with a warning.
    """
    volumes: dict[VolumeId, list[ReplayPiece]] = {}
    scratch = _Scratch()
    for file in read_files(paths):
        if file.found and _SIDE_FILE.search(file.name):
            continue
        try:
            cut = _cut(file)
        except Error as error:
            if not file.found:
                raise ConfigError(f"{file.name} cannot be replayed: {error}") from None
            _warn("a file is left out", file=file.name, detail=str(error))
            continue
        volume = cut.records[0].key.volume
        if len(volumes.get(volume, ())) >= len(cut.records):
            _warn("a file is left out", file=file.name, detail="another file holds the same volume")
            continue
        _tell_of(file, cut)
        volumes[volume] = _pieces(file, cut, scratch)
    if not volumes:
        raise ConfigError("none of the files is a volume that can be replayed")
    return list(volumes.values())


def _cut(file: Level2File) -> Cut:
    if PARTIAL_SUFFIX in Path(file.name).suffixes:
        raise Error("its records would be numbered as if it had no holes")
    try:
        return cut_volume(file.data, file.name, partial(map_in_threads, "pack"), spent=file.spent)
    except Error as error:
        raise Error(file.damage or error) from None


def _tell_of(file: Level2File, cut: Cut) -> None:
    if cut.lack:
        what = (
            "incomplete, so its records' numbers have a hole"
            if cut.has_end
            else "cut off, so its volume gets no E record"
        )
        _warn(f"a file is {what}", file=file.name, detail=file.damage or cut.lack)
    elif damage := file.damage or "; ".join(cut.remarks):
        _warn("a file is damaged, though its volume reaches its end", file=file.name, detail=damage)
    if cut.records[0].key.volume.site == UNNAMED_SITE:
        _warn(f"neither a file nor its name says which radar it is; sent as {UNNAMED_SITE}", file=file.name)
    if cut.repacked:
        log.info("packed an old file into records", file=file.name, records=len(cut.records), always=True)


def _pieces(file: Level2File, cut: Cut, scratch: "_Scratch") -> list[ReplayPiece]:
    is_as_on_disk = cut.is_as_in_file and not (file.wrappings or file.chunks) and file.path.is_file()
    pieces = []
    offset = 0
    for key, data in cut.records:
        load = partial(_read, file.path, offset, len(data)) if is_as_on_disk else scratch.keep(data)
        pieces.append(ReplayPiece(key, hashlib.md5(data, usedforsecurity=False).digest(), len(data), load))
        offset += len(data)
    return pieces


class _Scratch:
    """A nameless temporary file, for records that are on disk in no other form."""

    @cached_property
    def _file(self) -> BinaryIO:
        return tempfile.TemporaryFile()

    def keep(self, data: Buffer) -> Callable[[], bytes]:
        try:
            offset = self._file.tell()
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            cure = "set TMPDIR to a folder with more room"
            raise Error(f"unwrapped records cannot be kept: {describe(error)}; {cure}") from None
        return partial(self._load, offset, len(data))

    def _load(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)


def _read(path: Path, offset: int, size: int) -> bytes:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        if len(data := os.pread(file.fileno(), size, offset)) == size:
            return data
    raise Error(f"{path} has changed since the replay began")

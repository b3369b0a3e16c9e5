"""Reads Level II files from disk: plain or wrapped, alone or in folders and tar files."""

import io
import os
import re
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ..errors import Error
from .records import has_header
from .wrapping import MAX_SIZE, TAR_SAMPLE, Unwrapped, Wrapping, compression_of, is_tar, unwrap

_LEVEL2_NAME = re.compile(r"[0-9]{8}_?[0-9]{4}|\.(raw|ar2v|mdm|ltr|partial)$")
_OTHER_NAME = re.compile(r"\.(png|jpe?g|gif|txt|json|xml|html|csv|md5|sha256|log|nc)$", re.IGNORECASE)
_TOO_LARGE = "it is over 1 GiB, far larger than any volume"


class Level2File(NamedTuple):
    #: The file on disk, which for a member of a tar file is the tar file.
    path: Path
    #: As the user would name it; `day.tar:KTLX19990504_002218.gz` for a member.
    name: str
    data: bytes = b""
    wrappings: tuple[Wrapping, ...] = ()
    #: Why it could not be read to its end. `data` holds what could.
    damage: str | None = None
    #: It was come upon in a folder or a tar file, not named by the user.
    found: bool = False


def read_files(paths: Iterable[Path]) -> Iterator[Level2File]:
    """One at a time. In a folder or a tar file, what is plainly not Level II data is passed over."""
    for path in paths:
        empty = True
        for file in _read_folder(path) if os.path.isdir(path) else _read(path, found=False):
            empty = False
            yield file
        if empty:
            yield Level2File(path, str(path), damage="it holds no Level II files")


def read_level2_file(path: Path) -> tuple[bytes, bool]:
    """The content of one sound file, and whether it was wrapped. Raises Error."""
    file = next(read_files([path]))
    if file.damage:
        raise Error(file.damage)
    return file.data, bool(file.wrappings)


def _read_folder(folder: Path, above: tuple[str, ...] = ()) -> Iterator[Level2File]:
    real = os.path.realpath(folder)
    if real in above:  # a link that leads back up
        return
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        yield _unreadable(folder, error, found=True)
        return
    for path in paths:
        if os.path.isdir(path):
            yield from _read_folder(path, (*above, real))
        elif os.path.isfile(path):
            yield from _read(path, found=True)


def _read(path: Path, *, found: bool) -> Iterator[Level2File]:
    try:
        with path.open("rb") as file:
            head = file.read(TAR_SAMPLE)
            if is_tar(head) and file.seekable():
                file.seek(0)
                yield from _read_tar(file, Level2File(path, str(path)))
            elif not found or compression_of(head) or _may_be_level2(path.name, head):
                yield from _open_up(Level2File(path, str(path), found=found), head + _read_bounded(file))
    except OSError as error:
        yield _unreadable(path, error, found=found)


def _read_bounded(file: BinaryIO) -> bytes:
    data = io.BytesIO()
    while data.tell() <= MAX_SIZE and (block := file.read(1 << 22)):
        data.write(block)
    return data.getvalue()


def _open_up(file: Level2File, stored: bytes) -> Iterator[Level2File]:
    try:
        data, wrappings, damage = unwrap(stored) if len(stored) <= MAX_SIZE else Unwrapped(b"", (), _TOO_LARGE)
    except Error as error:
        data, wrappings, damage = Unwrapped(b"", (), str(error))
    file = file._replace(wrappings=file.wrappings + wrappings, damage=damage)
    if is_tar(data) and Wrapping.TAR not in file.wrappings:
        yield from _read_tar(io.BytesIO(data), file)
    elif not file.found or damage or _may_be_level2(re.split("[/:]", file.name)[-1], data):
        yield file._replace(data=data)


def _read_tar(source: BinaryIO, tar: Level2File) -> Iterator[Level2File]:
    damage = tar.damage
    try:
        with tarfile.open(fileobj=source, mode="r:") as archive:
            for entry in archive:
                if not entry.isfile() or os.path.basename(entry.name).startswith("."):
                    continue
                name, wrappings = f"{tar.name}:{entry.name}", (*tar.wrappings, Wrapping.TAR)
                member = Level2File(tar.path, name, wrappings=wrappings, found=True)
                if entry.size > MAX_SIZE:
                    yield member._replace(damage=_TOO_LARGE)
                elif content := archive.extractfile(entry):
                    yield from _open_up(member, content.read())
            # tarfile stops in silence at a damaged or missing header. A sound file has zeros there.
            source.seek(archive.offset)
            if source.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it has no end mark")
    except tarfile.TarError as error:
        damage = damage or f"the tar file is cut short or damaged: {error}"
    if damage:
        yield tar._replace(damage=damage, found=True)


def _may_be_level2(name: str, head: bytes) -> bool:
    """The name counts too, so that a volume whose first bytes are ruined is reported, not passed over."""
    return has_header(head) or head[4:7] == b"BZh" or bool(_LEVEL2_NAME.search(name) and not _OTHER_NAME.search(name))


def _unreadable(path: Path, error: OSError, *, found: bool) -> Level2File:
    return Level2File(path, str(path), damage=f"it cannot be read: {error.strerror}", found=found)

"""Reads Level II files from disk: plain or wrapped, alone or in folders and tar files."""

import contextlib
import io
import os
import re
import tarfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import tee
from pathlib import Path
from typing import IO, NamedTuple, cast

from ..errors import Error
from .inspection import Report, inspect
from .records import HEADER_SIZE, FramingError, Header, has_header, parse_header, split_records
from .salvage import HEAD_WITH_PATTERN, read_start
from .scan import Scan
from .wrapping import (
    MAX_SIZE,
    STEP,
    TAR_SAMPLE,
    Budget,
    ByteStream,
    Layers,
    TooLarge,
    Wrapping,
    compression_of,
    is_tar,
    unwrap,
)

_LEVEL2_NAME = re.compile(r"[0-9]{8}_?[0-9]{4}|\.(raw|ar2v|mdm|ltr|partial)$")
_CHUNK_NAME = re.compile(r"(?P<volume>.*[0-9]{8}-[0-9]{6})-(?P<number>[0-9]{1,5})-(?P<kind>[SIEML])", re.DOTALL)
_OTHER_NAME = re.compile(r"\.(png|jpe?g|gif|txt|json|xml|html|csv|md5|sha256|log|nc)$", re.IGNORECASE)
_TOO_LARGE = f"it is over {MAX_SIZE >> 20} MiB, far larger than any volume"
#: A tar file may hold any number of volumes, but they make it large: none shrinks to a thousandth of its size.
_MAX_RATIO = 1000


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
    #: How much of the limit its unwrapping used up.
    spent: int = 0
    #: How many files it was joined from, if it was saved as chunks.
    chunks: int = 0

    @property
    def base_name(self) -> str:
        return re.split(r"[/\\:]", self.name)[-1]

    def inspect(self) -> Report:
        report = inspect(self.data, self.name, self.damage, spent=self.spent)
        report.file = self.name
        return report


def read_files(paths: Iterable[Path]) -> Iterator[Level2File]:
    """One at a time. In a folder or a tar file, what is plainly not Level II data is passed over.

    The chunks of one volume, named as in the chunks bucket, come as one file.
    """
    held: dict[str, dict[tuple[int, str], Level2File]] = {}
    for file in _each_file(paths):
        if (chunk := _CHUNK_NAME.fullmatch(file.name)) is None or not file.data:
            yield file
            continue
        for volume, chunks in list(held.items()):
            is_full = sum(len(each.data) for group in held.values() for each in group.values()) > MAX_SIZE
            if is_full or (volume != chunk["volume"] and _has_every_chunk(chunks)):
                yield _joined(volume, held.pop(volume))
        held.setdefault(chunk["volume"], {})[int(chunk["number"]), chunk["kind"]] = file
    for volume, chunks in held.items():
        yield _joined(volume, chunks)


def _has_every_chunk(chunks: Collection[tuple[int, str]]) -> bool:
    kinds = dict(key for key in chunks if key[1] in "SIE")
    return kinds.get(len(kinds)) == "E" and len(kinds) == max(kinds)


def _joined(name: str, chunks: Mapping[tuple[int, str], Level2File]) -> Level2File:
    """One that is cut short is left out, or it would take the later ones with it."""
    files = [chunks[key] for key in sorted(chunks, key=lambda key: (key[1] in "ML", key))]
    if len(files) == 1:
        return files[0]
    faults = {file.name: fault for file in files if (fault := file.damage or _framing_fault(file.data))}
    data = b"".join(file.data for file in files if file.name not in faults)
    damage = next((f"the chunk {chunk.rpartition(name)[2][1:]}: {fault}" for chunk, fault in faults.items()), None)
    return files[0]._replace(name=name, data=data, damage=damage, spent=0, chunks=len(files))


def _framing_fault(data: bytes) -> str | None:
    try:
        list(split_records(data))
    except FramingError as error:
        return str(error)
    return None


def _each_file(paths: Iterable[Path]) -> Iterator[Level2File]:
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


def read_start_of(file: str | Path) -> Scan:
    """The scan pattern and the radar's health, from the first record of a volume's file."""
    with contextlib.suppress(OSError), open(file, "rb") as opened:
        return read_start(opened.read(HEAD_WITH_PATTERN))
    return Scan()


def header_of_file(file: Path) -> Header | None:
    with contextlib.suppress(OSError, Error), file.open("rb") as opened:
        return parse_header(Layers(_blocks_of(opened), Budget()).content.read(HEADER_SIZE), str(file))
    return None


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
    file = Level2File(path, str(path), found=found)
    try:
        with path.open("rb") as source:
            size = os.fstat(source.fileno()).st_size
            holds_tar, stored = _look_for_tar(_blocks_of(source))
            # The size of a pipe is given as 0.
            budget = Budget(limit=MAX_SIZE + _MAX_RATIO * (size or MAX_SIZE))
            if holds_tar:
                yield from _read_tar(file, stored, budget)
            elif opened := _open_up(file, ByteStream(stored), size, budget):
                yield opened
    except TooLarge as error:
        yield file._replace(damage=str(error))
    except OSError as error:
        yield _unreadable(path, error, found=found)


def _blocks_of(source: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(source.read, STEP), b"")


def _look_for_tar(stored: Iterator[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Also gives the blocks again from the first, since a pipe cannot be wound back."""
    sample, stored = tee(stored)
    return is_tar(Layers(sample, Budget()).content.peek(TAR_SAMPLE)), stored


def _open_up(file: Level2File, stored: ByteStream, size: int, on_disk: Budget) -> Level2File | None:
    """None for a file that is passed over. `on_disk` is shared by all the members of a tar file."""
    name = file.base_name
    head = stored.peek(TAR_SAMPLE)
    if file.found and not compression_of(head) and not _may_be_level2(name, head):
        return None
    if size > MAX_SIZE:
        return file._replace(damage=_TOO_LARGE)
    whole = io.BytesIO()
    whole.writelines(Budget().meter(stored))
    try:
        data, wrappings, damage, spent = unwrap(whole.getvalue())
    except TooLarge as error:
        on_disk.spend(MAX_SIZE)
        return file._replace(damage=str(error))
    on_disk.spend(spent)
    if file.found and not damage and not _may_be_level2(name, data):
        return None
    return file._replace(data=data, wrappings=file.wrappings + wrappings, damage=damage, spent=spent)


def _read_tar(tar: Level2File, stored: Iterator[bytes], budget: Budget) -> Iterator[Level2File]:
    layers = Layers(stored, budget)
    tar = tar._replace(wrappings=layers.wrappings, found=True)
    source = _TarSource(layers.content)
    fault = None
    try:
        with tarfile.open(fileobj=cast(IO[bytes], source), mode="r:") as archive:
            yield from _read_members(tar, archive, budget)
        # tarfile stops in silence at a damaged or missing header. A sound file has zeros there.
        if source.last_read != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError("it has no end mark")
    except (tarfile.TarError, ValueError, IndexError, RecursionError) as error:  # all come of damaged headers
        fault = f"the tar file is cut short or damaged: {error}"
    layers.content.drain()
    if damage := layers.damage or fault:
        yield tar._replace(damage=damage)


def _read_members(tar: Level2File, archive: tarfile.TarFile, budget: Budget) -> Iterator[Level2File]:
    for entry in archive:
        budget.count_piece("members")
        if not entry.isfile() or os.path.basename(entry.name).startswith("."):
            continue
        member = tar._replace(name=f"{tar.name}:{entry.name}", wrappings=(*tar.wrappings, Wrapping.TAR))
        content = archive.extractfile(entry)
        if content and (opened := _open_up(member, ByteStream(_blocks_of(content)), entry.size, budget)):
            yield opened


class _TarSource:
    """What tarfile needs of a file. It believes the sizes in headers, so they are checked here."""

    def __init__(self, content: ByteStream) -> None:
        self.last_read = b""
        self._content = content
        self._position = 0

    def read(self, size: int) -> bytes:
        if not 0 <= size <= STEP:  # members are read in steps, so only a header can ask for more
            raise tarfile.ReadError("a header has an impossible size")
        self.last_read = self._content.read(size)
        self._position += len(self.last_read)
        return self.last_read

    def seek(self, position: int) -> None:
        if position < self._position:
            raise tarfile.ReadError("a header has an impossible size")
        while self.read(min(STEP, position - self._position)):
            pass

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True


def _may_be_level2(name: str, head: bytes) -> bool:
    """The name counts too, so that a volume whose first bytes are ruined is reported, not passed over."""
    return has_header(head) or head[4:7] == b"BZh" or bool(_LEVEL2_NAME.search(name) and not _OTHER_NAME.search(name))


def _unreadable(path: Path, error: OSError, *, found: bool) -> Level2File:
    return Level2File(path, str(path), damage=f"it cannot be read: {error.strerror}", found=found)

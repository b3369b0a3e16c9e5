"""Brings an object of the archive to a working folder, resuming where an earlier attempt ended, and checks it."""

import asyncio
import contextlib
import hashlib
import os
import re
import secrets
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import BinaryIO, TypeVar

from ...errors import Error
from ...ingest.checked import Checked
from ...level2.keys import VolumeId
from ...level2.salvage import CheckedFile, Unusable, check_file
from ...level2.wrapping import ENDINGS, MAX_SIZE
from ...runtime.retry import Backoff, retry
from ...runtime.system import try_lock, unlock
from ...runtime.threads import in_thread
from ..s3 import BucketError, Changed, ListedObject, PublicBucket, Unavailable
from .catalogue import ArchivedVolume

T = TypeVar("T")
_WRITE_SIZE = 1 << 20
_TRIES = 6
_ABANDONED_AFTER = 7 * 86_400
_MD5_TAG = re.compile('"?([0-9a-f]{32})(?:-([0-9]+))?"?')
#: Amazon's own tools upload a larger file in parts of this size.
_PART_SIZE = 8 << 20


class Damaged(Error):
    """There is nothing of use in what the archive holds under a name."""


class _Spoilt(Unavailable):
    """What came does not have the object's checksum."""


async def retry_request(attempt: Callable[[], Awaitable[T]], progress: Callable[[], int] = lambda: 0) -> T:
    """Try a request again for about ten seconds, and for as long as each attempt gets further."""
    backoff = Backoff(0.4, 5, tries=_TRIES)
    reached = progress()

    def note(error: BucketError) -> None:
        nonlocal reached
        if isinstance(error, Unavailable):
            raise error
        if progress() > reached:
            reached = progress()
            backoff.reset()

    return await retry(attempt, BucketError, backoff, note)


def has_its_checksum(data: bytes, listed: ListedObject) -> bool | None:
    """None if the listing gives none that can be worked out."""
    if listed.member or not (tag := _MD5_TAG.fullmatch(listed.etag)):
        return None
    if not tag[2]:
        return _md5(data).hex() == tag[1]
    parts = (memoryview(data)[start : start + _PART_SIZE] for start in range(0, len(data), _PART_SIZE))
    return _md5(b"".join(map(_md5, parts))).hex() == tag[1] or None  # its parts may have had another size


def _md5(data: bytes | memoryview) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()


class Downloader:
    def __init__(
        self, bucket: PublicBucket, folder: Path, checks_at_once: int, *, reads_all: bool, keeps_wrapping: bool = False
    ) -> None:
        """With `reads_all`, every record is decompressed, whatever a checksum says."""
        #: Called with each object's name and how many of its bytes are here.
        self.on_progress: Callable[[str, int], None] = lambda name, size: None
        self._bucket = bucket
        self._folder = folder
        self._checking = asyncio.Semaphore(checks_at_once)
        self._reads_all = reads_all
        self._keeps_wrapping = keeps_wrapping

    async def best_copy(self, volume: ArchivedVolume, file_kind: str) -> Checked:
        """The first copy that is whole, or else the fullest. Raises Damaged, BucketError or OSError."""
        best: Checked | None = None
        failure: Error | None = None
        try:
            for listed in volume.copies[file_kind]:
                try:
                    copy = await self._copy(volume, file_kind, listed)
                except (Damaged, BucketError) as error:
                    failure = failure if isinstance(failure, BucketError) else error
                    continue
                if best and best.size >= copy.size and copy.lack:
                    await self.discard(copy)
                    continue
                best, worse = copy, best
                await self.discard(worse)
                if not best.lack:
                    break
            # The copy that did not come may be the whole one.
            if best is None or (best.lack and isinstance(failure, BucketError)):
                raise failure or Damaged("the archive lists no copy")
        except (Error, OSError):
            await self.discard(best)
            raise
        return best

    async def discard(self, checked: Checked | None) -> None:
        if checked:
            await in_thread("archive", lambda: checked.file.unlink(missing_ok=True))

    async def _copy(self, volume: ArchivedVolume, file_kind: str, listed: ListedObject) -> Checked:
        try:
            return await self._attempt(volume, file_kind, listed, is_last=False)
        except Changed:
            objects = (await retry_request(lambda: self._bucket.listing(listed.key))).objects
            if listed.member or not (now := [each for each in objects if each.key == listed.key]):
                raise
            return await self._attempt(volume, file_kind, now[0], is_last=True)
        except _Spoilt:
            return await self._attempt(volume, file_kind, listed, is_last=True)

    async def _attempt(self, volume: ArchivedVolume, file_kind: str, listed: ListedObject, *, is_last: bool) -> Checked:
        if listed.size > MAX_SIZE:
            raise Damaged(f"{listed.name} is far larger than any volume")
        file = self._folder / f"{secrets.token_hex(8)}.checked"

        def check() -> Checked:
            checked = self._judge(file.read_bytes(), listed, is_last=is_last)
            if bool(file_kind) == bool(checked.volume):
                raise Damaged(f"{listed.name} is damaged: it is {'a' if file_kind else 'no'} volume")
            stays_wrapped = self._keeps_wrapping and checked.is_unchanged and not checked.lack
            ending = "".join(ENDINGS[wrapping] for wrapping in reversed(checked.wrappings)) if stays_wrapped else ""
            if not (checked.is_unchanged and (ending or not checked.wrappings)):
                file.unlink()  # another fetch of the same object may still have it open, and go by its size
                file.write_bytes(checked.data)
            # The name's time counts: in old files that of the header can be some seconds off.
            identity = VolumeId(volume.site, volume.stamp, checked.volume.number if checked.volume else 0)
            version = volume.version or checked.version or "V06"
            size = listed.size if ending else len(checked.data)
            scan = None if file_kind else checked.scan
            return Checked(file, identity, version, file_kind, size, checked.lack, scan, tuple(checked.remarks), ending)

        try:
            await self._download(listed, file)
            async with self._checking:
                return await in_thread("archive", check)
        except (Error, OSError):
            await in_thread("archive", lambda: file.unlink(missing_ok=True))
            raise

    def _judge(self, fetched: bytes, listed: ListedObject, *, is_last: bool) -> CheckedFile:
        """A tag may only look like a checksum. So what fails it twice is still taken, if all of it reads well."""
        is_sound = has_its_checksum(fetched, listed)
        spoilt = _Spoilt(f"{listed.name} did not come with the checksum that the bucket lists", "ask again")
        if is_sound is False and not is_last:
            raise spoilt
        try:
            checked = check_file(fetched, listed.name, is_vouched_for=bool(is_sound) and not self._reads_all)
        except Unusable as error:
            raise spoilt if is_sound is False else Damaged(f"{listed.name} is damaged: {error}") from None
        if is_sound is False and checked.lack:
            raise spoilt
        return checked

    async def _download(self, listed: ListedObject, target: Path) -> None:
        """After an interruption, what has come stays for the next attempt."""
        identity = f"{listed.name} {listed.size} {listed.etag or listed.written}"
        path = self._folder / f"{hashlib.sha256(identity.encode(errors='replace')).hexdigest()[:32]}.part"
        while True:
            try:
                await self._complete(path, listed)
            except Changed:
                with contextlib.suppress(OSError):
                    await in_thread("archive", path.unlink)
                raise
            if await in_thread("archive", _take, path, target, listed.size):
                return

    async def _complete(self, path: Path, listed: ListedObject) -> None:
        with await in_thread("archive", _open, path) as file:
            while not try_lock(file):  # another fetch is at the same object
                await asyncio.sleep(0.2)
            try:
                await retry_request(lambda: self._fill(file, listed), file.tell)
            finally:
                unlock(file)

    async def _fill(self, file: BinaryIO, listed: ListedObject) -> None:
        size = file.seek(0, os.SEEK_END)
        self.on_progress(listed.name, size)
        if size >= listed.size:
            return
        unwritten: list[bytes] = []
        written = size

        def write() -> None:
            file.writelines(unwritten)
            file.flush()
            unwritten.clear()

        try:
            async with contextlib.aclosing(self._bucket.stream(listed, size)) as blocks:
                async for block in blocks:
                    unwritten.append(block)
                    size += len(block)
                    self.on_progress(listed.name, size)
                    if size - written >= _WRITE_SIZE:
                        written = size
                        await in_thread("archive", write)
        except BucketError:
            await in_thread("archive", write)
            raise
        await in_thread("archive", write)


def _open(path: Path) -> BinaryIO:
    path.parent.mkdir(parents=True, exist_ok=True)
    return open(path, "r+b", opener=lambda name, flags: os.open(name, flags | os.O_CREAT, 0o666))


def _take(path: Path, target: Path, size: int) -> bool:
    """False if another fetch of the same object has taken it first."""
    try:
        path.replace(target)
    except FileNotFoundError:
        return False
    except PermissionError:  # Windows renames no file that another has open
        with path.open("rb") as file:
            target.write_bytes(file.read() if try_lock(file) else b"")
    return target.stat().st_size == size


def remove_abandoned(folder: Path) -> None:
    """What interrupted downloads left and nobody came back for."""
    for file in (*folder.glob("*.part"), *folder.glob("*.checked")):
        with contextlib.suppress(OSError):
            if time.time() - file.stat().st_mtime > (_ABANDONED_AFTER if file.suffix == ".part" else 3600):
                file.unlink()

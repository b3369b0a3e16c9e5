"""Brings an object of the archive to a working folder, resuming where an earlier attempt ended, and checks it."""

import asyncio
import contextlib
import fcntl
import hashlib
import os
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import BinaryIO, TypeVar

from ...errors import Error
from ...ingest.imports import Checked
from ...level2.inspection import check_file
from ...level2.keys import VolumeId
from ...level2.wrapping import MAX_SIZE
from ...runtime.retry import Backoff, retry
from ...runtime.threads import in_thread
from ..s3 import BucketError, ListedObject, PublicBucket, Unavailable
from .catalogue import ArchivedVolume

T = TypeVar("T")
_WRITE_SIZE = 1 << 20
_TRIES = 6
_ABANDONED_AFTER = 7 * 86_400


class Damaged(Error):
    """What the archive holds under a name is not a sound Level II file."""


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


class Downloader:
    def __init__(self, bucket: PublicBucket, folder: Path, checks_at_once: int) -> None:
        #: Called with each object's key and how many of its bytes are here.
        self.on_progress: Callable[[str, int], None] = lambda key, size: None
        self._bucket = bucket
        self._folder = folder
        self._checking = asyncio.Semaphore(checks_at_once)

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
        if listed.size > MAX_SIZE:
            raise Damaged(f"{listed.key} is far larger than any volume")
        async with self.downloaded(listed) as file:
            return await self.check(lambda: os.pread(file.fileno(), listed.size, 0), listed.key, volume, file_kind)

    async def check(self, read: Callable[[], bytes], name: str, volume: ArchivedVolume, file_kind: str) -> Checked:
        async with self._checking:
            return await in_thread("archive", lambda: self._check(read(), name, volume, file_kind))

    def _check(self, fetched: bytes, name: str, volume: ArchivedVolume, file_kind: str) -> Checked:
        checked = check_file(fetched, name)
        if checked.report.damage or (checked.problem if file_kind else checked.volume is None):
            raise Damaged(f"{name} is damaged: {checked.problem or 'it has no volume header'}")
        # The name's time counts: in old files that of the header can be some seconds off.
        identity = VolumeId(volume.site, volume.stamp, checked.volume.number if checked.volume else 0)
        file = self._folder / f"{secrets.token_hex(8)}.checked"
        try:
            file.write_bytes(checked.data)
        except OSError:
            file.unlink(missing_ok=True)
            raise
        version = volume.version or checked.version or "V06"
        return Checked(file, identity, version, file_kind, len(checked.data), checked.problem)

    @contextlib.asynccontextmanager
    async def downloaded(self, listed: ListedObject) -> AsyncIterator[BinaryIO]:
        """The whole object, which is removed after use. After an interruption it stays, for the next attempt."""
        identity = f"{listed.key} {listed.size} {listed.etag or listed.written}"
        path = self._folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.part"
        with await in_thread("archive", lambda: _open(path)) as file:
            while not _try_lock(file):  # another fetch is at the same object
                await asyncio.sleep(0.2)
            await retry_request(lambda: self._fill(file, listed), file.tell)
            try:
                yield file
            except Damaged:
                await in_thread("archive", lambda: path.unlink(missing_ok=True))
                raise
            await in_thread("archive", lambda: path.unlink(missing_ok=True))

    async def _fill(self, file: BinaryIO, listed: ListedObject) -> None:
        size = await in_thread("archive", lambda: file.seek(0, os.SEEK_END))
        self.on_progress(listed.key, size)
        if size >= listed.size:
            return
        unwritten = bytearray()

        def write() -> None:
            file.seek(size - len(unwritten))
            file.write(unwritten)
            file.flush()
            unwritten.clear()

        try:
            async with contextlib.aclosing(self._bucket.stream(listed, size)) as blocks:
                async for offset, block in blocks:
                    unwritten.extend(block)
                    size = offset + len(block)
                    self.on_progress(listed.key, size)
                    if len(unwritten) >= _WRITE_SIZE:
                        await in_thread("archive", write)
        except BucketError:
            await in_thread("archive", write)
            raise
        await in_thread("archive", write)


def _open(path: Path) -> BinaryIO:
    path.parent.mkdir(parents=True, exist_ok=True)
    return open(path, "r+b", opener=lambda name, flags: os.open(name, flags | os.O_CREAT, 0o666))


def _try_lock(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def remove_abandoned(folder: Path) -> None:
    """What interrupted downloads left and nobody came back for."""
    for file in (*folder.glob("*.part"), *folder.glob("*.checked")):
        with contextlib.suppress(OSError):
            if time.time() - file.stat().st_mtime > (_ABANDONED_AFTER if file.suffix == ".part" else 3600):
                file.unlink()

"""A long product on its way in. It is written to a file of its own, which becomes a segment once it is whole."""

import contextlib
from collections.abc import Callable

from xxhash import xxh3_64

from ...errors import StateLost
from ...ldm.product import Info
from ...runtime.buffer import Buffer
from .disk import QueueDisk
from .frames import HEADER_SIZE, PADDING, pack_info

INCOMING = ".incoming"


class IncomingFrame:
    def __init__(
        self,
        path: str,
        info: Info,
        disk: QueueDisk,
        make_room: Callable[[OSError, int], bool],
        is_duplicate: Callable[[Info], bool],
    ) -> None:
        self.path = path
        self.info = info
        self._disk = disk
        self._make_room = make_room
        self._is_duplicate = is_duplicate
        self._is_spare = False
        self._data_offset = HEADER_SIZE + len(pack_info(info))
        self._written = 0
        self._checksum = xxh3_64()

    @property
    def checksum(self) -> int:
        return self._checksum.intdigest()

    def is_spare(self) -> bool:
        """Once the queue has another copy, this one gives back its room and takes no more."""
        if not self._is_spare and self._is_duplicate(self.info):
            self._is_spare = True
            self.discard()
        return self._is_spare

    def write(self, data: Buffer) -> None:
        """The next bytes. After an OSError or `Protected` nothing has changed; offer them again."""
        if self.is_spare():
            return
        self._write_at(self._data_offset + self._written, data)
        self._checksum.update(data)
        self._written += len(data)

    def complete(self, head: bytes) -> None:
        assert self._written == self.info.size
        self._write_at(self._data_offset + self._written, PADDING[self._written & 3])
        self._write_at(0, head)

    def _write_at(self, offset: int, data: Buffer) -> None:
        while True:
            try:
                return self._disk.overwrite(self.path, offset, data)
            except FileNotFoundError:
                raise StateLost(f"the folder of {self.path} has vanished") from None
            except OSError as error:  # the queue has reserved its room, so this may have to come out of that
                if not self._make_room(error, len(data)):
                    raise

    def start_sync(self) -> None:
        """It blocks while the disk is busy. Any thread may call it."""
        with contextlib.suppress(OSError):  # the sync of its segment tells of a failure
            self._disk.start_sync(self.path)

    def discard(self) -> None:
        with contextlib.suppress(OSError):  # the next start removes it
            self._disk.remove(self.path)

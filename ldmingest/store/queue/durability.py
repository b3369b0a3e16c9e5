"""Makes what was appended durable, and then seals the segments that are full."""

import math
import threading
from collections.abc import Callable

from ...errors import StateLost
from .disk import QueueDisk
from .ring import Ring
from .segment import Segment
from .signatures import SignatureLog

_PRUNE_SECONDS = 600.0


class Durability:
    def __init__(self, folder: str, disk: QueueDisk, seed: int, ring: Ring, log: SignatureLog, end: int) -> None:
        self._folder = folder
        self._disk = disk
        self._seed = seed
        self._ring = ring
        self._log = log
        #: Every product before this ordinal survives a power cut.
        self.end = end
        #: Signatures before this ordinal need no longer be known.
        self.forgotten = 0
        #: Why the last attempt to seal failed. Nothing is lost by that, but memory and the next start suffer.
        self.trouble: OSError | None = None
        self._unsealed = [segment for segment in ring.segments if segment.index]
        for segment in ring.segments:
            segment.is_logged = segment.end <= log.end or not segment.index
        self._names_asked = self._names_synced = 0
        self._prepared = -math.inf
        self._lock = threading.Lock()

    def note(self, segment: Segment) -> None:
        """A segment has got its first product."""
        self._unsealed.append(segment)

    @property
    def has_unlogged(self) -> bool:
        return any(not segment.is_logged and segment is not self._ring.head for segment in self._unsealed)

    def has_work(self, end: int, now: float) -> bool:
        is_unsealed = any(segment.index and segment is not self._ring.head for segment in self._unsealed)
        return end > self.end or is_unsealed or self.trouble is not None or now - self._prepared > _PRUNE_SECONDS

    def prepare(self, start: int, end: int, now: float, remember: float) -> Callable[[], None]:
        """Call this where products are appended. What it returns blocks, and may run in any thread."""
        ring = self._ring
        self._prepared = now
        if ring.has_new_names:
            ring.has_new_names = False
            self._names_asked += 1
        self._unsealed = [segment for segment in self._unsealed if segment.index]
        segments = list(self._unsealed)
        head = ring.head
        names = self._names_asked

        def run() -> None:
            with self._lock:
                full = [segment for segment in segments if segment.index and segment is not head]
                self._sync(segments, end, names)
                # The log also tells the next start up to where a missing segment was dropped, and not torn.
                self._log_signatures(full, remember)
                self.end = max(self.end, end)
                try:
                    self._seal(full)
                    self.forgotten = max(self.forgotten, self._log.prune(start, now - remember))
                    self.trouble = None
                except OSError as error:
                    self.trouble = error

        return run

    def _sync(self, segments: list[Segment], end: int, names: int) -> None:
        if end <= self.end:
            return
        unsynced = [segment for segment in segments if segment.end > self.end]
        for segment in unsynced[1:]:
            self._disk.start_sync(segment.path)
        for segment in unsynced:
            try:
                self._disk.sync_files([segment.path])
            except FileNotFoundError:
                if not segment.is_dropped:
                    raise StateLost(f"{segment.path} has vanished") from None
        if names > self._names_synced:
            self._disk.sync_directory(self._folder)
            self._names_synced = names

    def _log_signatures(self, full: list[Segment], remember: float) -> None:
        unlogged = [segment for segment in full if segment.end > self._log.end]
        if unlogged:
            rows = b"".join(segment.index.rows for segment in unlogged if segment.index)
            self._log.append(rows, unlogged[-1].end, unlogged[-1].newest, remember)
        for segment in full:
            segment.is_logged = True

    def _seal(self, full: list[Segment]) -> None:
        for segment in full:
            if segment.is_dropped:
                segment.index = None
            else:
                segment.seal(self._disk, self._seed)

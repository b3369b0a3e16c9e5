"""What a table keeps on disk: its place in the queue and its unfinished jobs, in the ledger.

A commit takes too long to note that a job is done, so that is first appended to a small file of marks. The file is
never synced. It tells the truth after a kill, and is ignored once the machine has restarted.
"""

import contextlib
import json
import os
import struct
import uuid
from pathlib import Path

from ...store.ledger.pqact import JournalChange, SavedTable, TableRows, insert_jobs
from ...store.places import Store
from .jobs import Job, LaneKind, Step, named_paths

_MARK = struct.Struct("<q")  # a job's number; negative if its sync has failed
_MAX_MARKS_BYTES = 1 << 18


def boot_name(state_dir: str) -> bytes:
    """It changes whenever writes that were not synced may have been lost."""
    try:
        boot, folder = Path("/proc/sys/kernel/random/boot_id").read_text(), os.stat(state_dir)
    except OSError:
        return uuid.uuid4().bytes
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{boot} {folder.st_dev} {folder.st_ino}").bytes


class Journal:
    """`mark` and `trim_marks` belong to the event loop. Whatever uses the ledger blocks."""

    def __init__(self, store: Store, saved: SavedTable, boot: bytes) -> None:
        self.rows = TableRows(store.ledger.database, saved.id)
        self._disk = store.disk
        self._boot = boot
        #: Jobs that have been carried out and are still in the ledger. False for one whose sync has failed.
        self.done: dict[int, bool] = {}
        #: Those of them that the next save may forget, each with the oldest product that it needs until then.
        self.finished: dict[int, int | None] = {}
        self._path = f"{store.state_dir}/pqact-{saved.id}.marks"
        if not saved.last_job:  # any marks are those of a ledger that was lost
            self._disk.remove(self._path)
        size = self._disk.size(self._path)
        marks = self._disk.read(self._path, 0, size - size % _MARK.size) if size else b""
        for (number,) in _MARK.iter_unpack(marks[len(boot) :] if marks.startswith(boot) else b""):
            self.done[abs(number)] = number > 0
        self.done = {n: self.done[n] for n in self.rows.jobs_among(list(self.done))}
        self._marks_size = len(marks) if self.done else 0

    def mark(self, number: int, *, done: bool = True) -> None:
        self.done[number] = done
        mark = (b"" if self._marks_size else self._boot) + _MARK.pack(number if done else -number)
        try:
            self._disk.append(self._path, self._marks_size, mark)
            self._marks_size += len(mark)
        except OSError:  # on a full disk, a kill is then as bad as a power cut
            with contextlib.suppress(OSError):
                self.remove_marks()

    def finish(self, number: int) -> None:
        self.mark(number)
        self.finished[number] = None

    def trim_marks(self) -> None:
        if self._marks_size > _MAX_MARKS_BYTES:
            marks = self._boot + b"".join(_MARK.pack(n if done else -n) for n, done in self.done.items())
            new = f"{self._path}.new"
            self._disk.compose(new, [marks])
            self._disk.rename(new, self._path)
            self._disk.release(self._path)
            self._marks_size = len(marks)

    def remove_marks(self) -> None:
        self._marks_size = 0
        self._disk.release(self._path)
        self._disk.remove(self._path)

    def jobs(self, after: int, limit: int, lane: str | None = None) -> list[Job]:
        jobs = []
        for number, name, body, offsets in self.rows.jobs(after, limit, lane):
            steps, earlier, volume = json.loads(body)
            jobs.append(Job(number, name, list(map(Step._make, steps)), earlier, volume, json.loads(offsets or "{}")))
        return jobs


def add_jobs(jobs: list[Job], directory: str) -> list[JournalChange]:
    rows = [(job.number, job.lane, json.dumps([job.steps, job.after, job.volume])) for job in jobs]
    waits = [job for job in jobs if LaneKind.of(job.lane) is LaneKind.WAIT]
    paths = [(job.number, job.lane, path) for job in waits for path in named_paths(job.steps[0].words, directory)]
    return insert_jobs(rows, paths)

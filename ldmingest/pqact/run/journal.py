"""What a table keeps on disk: its place in the queue and its unfinished jobs, in the ledger.

A commit takes too long to note that a job is done, so that is first appended to a small done log. That file is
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
from .accounts import WHOLE_TABLE
from .jobs import Job, LaneKind, Step, named_paths

_LOGGED_JOB = struct.Struct("<q")  # a job's number; negative if its sync has failed
_MAX_DONE_LOG_BYTES = 1 << 18


def boot_name(state_dir: str) -> bytes:
    """It changes whenever writes that were not synced may have been lost."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        folder = os.stat(state_dir)
    except OSError:
        return uuid.uuid4().bytes
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{boot} {folder.st_dev} {folder.st_ino}").bytes


class Journal:
    """`log_done` and `trim_done_log` belong to the event loop. Whatever uses the ledger blocks."""

    def __init__(self, store: Store, saved: SavedTable, boot: bytes) -> None:
        self.rows = TableRows(store.ledger.database, saved.id)
        self._disk = store.disk
        self._boot = boot
        #: The entries' numbers by line and action, for the jobs of earlier formats, which name `file:line`.
        self.entry_at: dict[tuple[str, str], int] = {}
        #: Jobs that have been carried out and are still in the ledger. False for one whose sync has failed.
        self.done: dict[int, bool] = {}
        #: Those of them that the next save may forget, each with the oldest product that it needs until then.
        self.finished: dict[int, int | None] = {}
        #: Finished jobs that must be forgotten in the very commit that records their failures.
        self.failed: list[int] = []
        self._path = f"{store.state_dir}/pqact-{saved.id}.marks"
        if not saved.last_job:  # any done log is that of a ledger that was lost
            self._disk.remove(self._path)
        size = self._disk.size(self._path)
        done_log = self._disk.read(self._path, 0, size - size % _LOGGED_JOB.size) if size else b""
        for (number,) in _LOGGED_JOB.iter_unpack(done_log[len(boot) :] if done_log.startswith(boot) else b""):
            self.done[abs(number)] = number > 0
        self.done = {n: self.done[n] for n in self.rows.jobs_among(list(self.done))}
        self._done_log_size = len(done_log) if self.done else 0

    def log_done(self, number: int, *, done: bool = True) -> None:
        self.done[number] = done
        logged = (b"" if self._done_log_size else self._boot) + _LOGGED_JOB.pack(number if done else -number)
        try:
            self._disk.append(self._path, self._done_log_size, logged)
            self._done_log_size += len(logged)
        except OSError:  # on a full disk, a kill is then as bad as a power cut
            with contextlib.suppress(OSError):
                self.remove_done_log()

    def finish(self, number: int, *, has_failed: bool = False) -> None:
        """One that has failed is not logged. After a kill it is either on record as failed, or is done again."""
        if has_failed:
            self.failed.append(number)
        else:
            self.log_done(number)
        self.finished[number] = None

    def trim_done_log(self) -> None:
        if self._done_log_size > _MAX_DONE_LOG_BYTES:
            done_log = self._boot + b"".join(_LOGGED_JOB.pack(n if done else -n) for n, done in self.done.items())
            new = f"{self._path}.new"
            self._disk.compose(new, [done_log])
            self._disk.rename(new, self._path)
            self._disk.release(self._path)
            self._done_log_size = len(done_log)

    def remove_done_log(self) -> None:
        self._done_log_size = 0
        self._disk.release(self._path)
        self._disk.remove(self._path)

    def jobs(self, after: int, limit: int, lane: str | None = None) -> list[Job]:
        jobs = []
        for number, name, body, offsets in self.rows.jobs(after, limit, lane):
            steps, earlier, volume = json.loads(body)
            steps = [Step(*step) for step in steps]
            steps = [step._replace(entry=self.entry_number(step.entry, step.action)) for step in steps]
            jobs.append(Job(number, name, steps, earlier, volume, json.loads(offsets or "{}")))
        return jobs

    def entry_number(self, named: int | str, action: str) -> int:
        """The table may have been edited since, and another entry must not be given the failures of these jobs."""
        return named if isinstance(named, int) else self.entry_at.get((named.rpartition(":")[2], action), WHOLE_TABLE)


def add_jobs(jobs: list[Job], directory: str) -> list[JournalChange]:
    rows = [(job.number, job.lane, json.dumps([job.steps, job.after, job.volume])) for job in jobs]
    waits = [job for job in jobs if LaneKind.of(job.lane) is LaneKind.WAIT]
    paths = [(job.number, job.lane, path) for job in waits for path in named_paths(job.steps[0].words, directory)]
    return insert_jobs(rows, paths)

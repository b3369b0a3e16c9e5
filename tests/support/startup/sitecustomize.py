"""Every program that a test starts runs this first. It hides the other tests, and brings in a test's own faults."""

import os
import time

#: No test mounts a disk of its own that is as large as this.
_SHARED_DISK_BYTES = 4 << 30
_true_statvfs = os.statvfs
_true_time = time.time
_first_answers = {}


def _statvfs(path):
    """The shared disk stays as full as it first was, or the other tests' files would raise the alarm of a flood."""
    found = _true_statvfs(path)
    is_shared = found.f_blocks * found.f_frsize > _SHARED_DISK_BYTES
    return _first_answers.setdefault(found.f_fsid, found) if is_shared else found


def _fault(name):
    try:
        with open(os.path.join(_faults, name)) as file:
            return float(file.read())
    except FileNotFoundError:
        return 0.0


def _slowly(sync):
    def slow_sync(descriptor):
        time.sleep(_fault("sync_seconds"))
        sync(descriptor)

    return slow_sync


os.statvfs = _statvfs
# The process that draws pictures yields to all others, and the tests keep every core busy, so it would get no turn.
os.nice = lambda increment: 0
if _faults := os.environ.get("TESTS_FAULTS"):
    os.fsync = _slowly(os.fsync)
    os.fdatasync = _slowly(os.fdatasync)
    time.time = lambda: _true_time() + _fault("clock_error")

"""Trouble with the state directory, or the data directory as a whole. While there is any, reading pauses."""

import errno
import os

from ..errors import describe
from ..runtime.gate import Gate
from ..runtime.log import log
from ..runtime.problems import Area, Problems

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def cure_for(error: OSError, directory: str) -> str:
    if error.errno in NO_ROOM:
        return f"Free some room on the disk of {directory}, or set a lower max_size under [retention]."
    if error.errno == errno.EROFS:
        return f"Mount the disk of {directory} for writing. Under systemd, name it in ReadWritePaths=."
    if error.errno in (errno.EACCES, errno.EPERM):
        return f"Let user {os.geteuid()} write there, for example with: chown -R {os.geteuid()} {directory}"
    return f"Check that {directory} is there and that its disk is mounted and sound; the kernel's log may say more."


class DiskHealth:
    """Use it on the event loop. `who` is any word by which a caller tells its trouble from that of others."""

    def __init__(self, gate: Gate, problems: Problems, state_dir: str) -> None:
        self._gate = gate
        self._problems = problems
        self._state_dir = state_dir
        self._causes: dict[str, str] = {}
        self._out_of_room: set[str] = set()

    @property
    def trouble(self) -> str | None:
        return next(iter(self._causes.values()), None)

    @property
    def is_out_of_room(self) -> bool:
        return bool(self._out_of_room)

    def failed(self, who: str, error: OSError) -> None:
        """A write to the state directory failed, and will be tried again."""
        what = f"The state directory {self._state_dir} cannot be written"
        cure = cure_for(error, self._state_dir)
        self.pause(who, what=what, cause=describe(error), cure=cure, for_room=error.errno in NO_ROOM)

    def pause(self, who: str, *, what: str, cause: str, cure: str, for_room: bool = False) -> None:
        if not self._causes:
            log.error("disk trouble: reading is paused, and resumes by itself once it is cured", detail=cause)
        self._causes[who] = cause
        (self._out_of_room.add if for_room else self._out_of_room.discard)(who)
        what = f"{what}, so nothing is being read"
        self._problems.report(Area.DISK, who, what=what, cause=cause, cure=cure, pauses_reading=True)
        self._gate.hold("disk")

    def clear(self, who: str) -> None:
        """Cheap when there was no trouble, so call it after every success."""
        if self._causes.pop(who, None) is None:
            return
        self._out_of_room.discard(who)
        self._problems.clear(Area.DISK, who)
        if not self._causes:
            log.info("disk trouble is over: reading again")
            self._gate.hold("disk", False)

    def report(self, who: str, trouble: str | None) -> None:
        if trouble is None:
            self.clear(who)
        else:
            self.failed(who, OSError(errno.ENOSPC if "No space" in trouble else errno.EIO, trouble))

"""Turns disk trouble into problems. That with the state directory, or the data directory as a whole, pauses reading."""

from ..errors import NO_ROOM, describe
from ..runtime.gate import Gate
from ..runtime.log import log
from ..runtime.problems import Area, Problems
from ..runtime.units import say_count, say_size
from ..store.obstacles import Obstacle, Scope, cure_for
from .parking import Parking

HUNG_DISK_CURE = "Look for a file server that is gone, a failing disk, or another program that keeps it busy."
_PUBLISHING = {Scope.DATA_DIR: "data directory", Scope.STATE_DIR: "state directory"}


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

    def hangs(self, who: str, places: str, sign: str) -> None:
        what = f"The disk of {places} does not keep up"
        self.pause(who, what=what, cause=f"the disk is slow or hung: {sign}", cure=HUNG_DISK_CURE)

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

    def report_parked(self, parking: Parking) -> None:
        """One problem for each directory at fault, however many folders lie below it."""
        obstacles: dict[str, Obstacle] = {}
        waiting: dict[str, list[int]] = {}
        pausing: dict[Scope, Obstacle] = {}
        for folder in parking.folders.values():
            obstacle = None if folder.seems_mended else folder.obstacle
            if obstacle and obstacle.scope is Scope.FOLDER:
                obstacles[obstacle.path] = obstacle
                waiting.setdefault(obstacle.path, []).extend(folder.sizes.values())
            elif obstacle:
                pausing[obstacle.scope] = obstacle
        self._problems.keep_only(Area.FOLDER, obstacles)
        for path, obstacle in obstacles.items():
            files = f"{say_count(len(waiting[path]), 'file')} ({say_size(sum(waiting[path]))})"
            what = f"The folder {path} cannot be written, with {files} waiting for it"
            cure = f"{obstacle.cure} What is waiting then appears by itself."
            self._problems.report(Area.FOLDER, path, what=what, cause=obstacle.cause, cure=cure)
        for scope, name in _PUBLISHING.items():
            if found := pausing.get(scope):
                what = f"The {name} {found.path} cannot be written"
                self.pause(name, what=what, cause=found.cause, cure=found.cure, for_room=found.is_lack_of_room)
            else:
                self.clear(name)

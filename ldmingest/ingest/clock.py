"""The file in the state directory from which the clock goes on after a restart."""

from ..runtime.clock import Clock
from ..runtime.log import log
from ..store.disk import Disk

CLOCK_FILE = "clock.json"


def restore_clock(clock: Clock, disk: Disk, state_dir: str) -> None:
    """Without a sound file, as at a first start, the wall clock is believed."""
    path = f"{state_dir}/{CLOCK_FILE}"
    if (size := disk.size(path)) is None:
        return
    try:
        clock.restore(disk.read(path, 0, size).decode())
    except ValueError:
        log.warning("the clock's file is damaged, so ages now go by the wall clock as it stands", path=path)


def save_clock(clock: Clock, disk: Disk, state_dir: str) -> None:
    path = f"{state_dir}/{CLOCK_FILE}"
    disk.compose(f"{path}.new", [clock.to_json().encode()])
    disk.sync_files([f"{path}.new"])
    disk.rename(f"{path}.new", path)
    disk.sync_directory(state_dir)

"""A program and its children, in a session of their own: started, measured through /proc, and stopped."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path


def unwind_on_signals() -> None:
    """Groups do not get our signals, so dying at once would leave them running, and their gigabytes on disk."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _cpu_clock(pid: int) -> int:
    """What `clock_getcpuclockid` gives on Linux."""
    return ~pid << 3 | 2


class Group:
    def __init__(self, command: Sequence[object], folder: Path, log: Path, environment: Mapping[str, str]) -> None:
        self.log = log
        # `ldmd` signals its whole process group when it ends, so it must never share ours.
        with log.open("ab") as output:
            self._leader = subprocess.Popen(
                list(map(str, command)),
                cwd=folder,
                env={name: value for name, value in os.environ.items() if "LDM" not in name} | dict(environment),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def _members(self) -> Iterator[tuple[Path, list[str]]]:
        """The folder of each live process, and its `stat` fields from the state on."""
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                if os.getpgid(int(pid)) == self._leader.pid:
                    fields = Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()
                    if fields[0] != "Z":
                        yield Path("/proc", pid), fields

    def cpu_seconds(self) -> float:
        """Each process's own by its CPU clock, since ticks are too coarse for one that mostly sleeps."""
        seconds = 0.0
        for folder, fields in self._members():
            with contextlib.suppress(OSError):
                seconds += time.clock_gettime(_cpu_clock(int(folder.name)))
                seconds += sum(map(int, fields[13:15])) / os.sysconf("SC_CLK_TCK")  # its children that have ended
        return seconds

    def heap_bytes(self, *, leader_only: bool = False) -> int:
        """Resident memory that no file backs. It leaves out LDM's mapped queue."""
        folders = [Path("/proc", str(self._leader.pid))] if leader_only else [folder for folder, _ in self._members()]
        found = (re.search(r"RssAnon:\s*(\d+)", (folder / "status").read_text()) for folder in folders)
        return sum(int(match[1]) * 1024 for match in found if match)

    def descriptors(self) -> int:
        return sum(len(os.listdir(folder / "fd")) for folder, _ in self._members())

    def signal(self, number: int) -> None:
        if self._leader.returncode is None:  # once it is reaped, its id may be someone else's
            os.killpg(self._leader.pid, number)

    def wake(self) -> None:
        """LDM's pqinsert wakes only its own process group, and LDM's programs otherwise look every 30 s."""
        self.signal(signal.SIGCONT)

    def stop(self) -> None:
        self.signal(signal.SIGTERM)
        deadline = time.monotonic() + 30
        while any(self._members()) and time.monotonic() < deadline:
            time.sleep(0.02)
        self.signal(signal.SIGKILL)
        self._leader.wait()

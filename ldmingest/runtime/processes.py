"""What /proc tells of other processes. Everything here blocks."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class ProcessFacts(NamedTuple):
    id: int
    name: str
    group: int
    session: int
    user: int
    words: list[str]
    #: None if this user may not know it.
    directory: str | None

    def read(self, name: str) -> bytes:
        """One of its files in /proc. It is empty if this user may not read it."""
        with contextlib.suppress(OSError):
            return Path(f"/proc/{self.id}/{name}").read_bytes()
        return b""


def process_facts(process: int) -> ProcessFacts | None:
    """None once it has ended."""
    folder = Path(f"/proc/{process}")
    try:
        start, _, rest = os.fsdecode((folder / "stat").read_bytes()).rpartition(")")
        user = (folder / "status").read_bytes().partition(b"\nUid:")[2].split()[0]
        words = os.fsdecode((folder / "cmdline").read_bytes()).split("\0")[:-1]
        state, _, group, session = rest.split()[:4]
    except (OSError, ValueError, IndexError):
        return None
    directory = None
    with contextlib.suppress(OSError):
        directory = os.readlink(folder / "cwd")
    facts = ProcessFacts(process, start.partition("(")[2], int(group), int(session), int(user), words, directory)
    return None if state == "Z" else facts


def all_processes() -> Iterator[ProcessFacts]:
    return filter(None, (process_facts(int(name)) for name in os.listdir("/proc") if name.isdigit()))

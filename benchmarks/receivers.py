"""Starts each contender on a feed. All of them write `data/SITE/TIME.raw` in their own folder."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from . import unidata
from .group import Group
from .sender import Feed

SENDER = "sender alone"
BARE = "bare asyncio"
SYNCING = "bare asyncio, syncing"
OURS = "ldmingest"
UNSYNCED = "ldmingest, fsync off"
OUR_PQACT = "ldmingest, pqact FILE"
QUEUED = "ldmingest, queue on"
LDM = "ldmd + pqact FILE"
_BARE_MODES = {SENDER: "discard", BARE: "append", SYNCING: "sync"}
_SETTINGS = {
    OURS: {},
    QUEUED: {"LDMINGEST_QUEUE_ALWAYS": "true"},
    UNSYNCED: {"LDMINGEST_OUTPUT_FSYNC": "false"},
    OUR_PQACT: {"LDMINGEST_ASSEMBLY_ENABLED": "false", "LDMINGEST_PQACT_FILE": "pqact.conf"},
}


class Running(NamedTuple):
    feed: Feed
    group: Group
    data: Path


def running(
    name: str, parent: Path, backlog_bytes: int = 0, segment_bytes: int = 0
) -> contextlib.AbstractContextManager[Running]:
    return on_a_feed(lambda home, port: _start(name, home, port, backlog_bytes), parent, segment_bytes)


@contextlib.contextmanager
def on_a_feed(start: Callable[[Path, int], Group], parent: Path, segment_bytes: int = 0) -> Iterator[Running]:
    """`start` is given a new folder and the feed's port."""
    with (
        tempfile.TemporaryDirectory(prefix="bench-", dir=parent) as home,
        contextlib.closing(Feed(segment_bytes)) as feed,
    ):
        group = start(Path(home).absolute(), feed.port)
        try:
            feed.accept()
            os.sync()  # so that nobody pays for an earlier run's writes
            yield Running(feed, group, Path(home, "data"))
        except BaseException:
            print(group.log.read_text()[-2000:], file=sys.stderr)
            raise
        finally:
            group.stop()


def _start(name: str, home: Path, port: int, backlog_bytes: int) -> Group:
    (home / "data").mkdir()
    if name in _BARE_MODES:
        command = [sys.executable, Path(__file__).with_name("bare.py"), port, _BARE_MODES[name]]
        return Group(command, home / "data", home / "log", {})
    if name == LDM and (prefix := unidata.installed()):
        # The queue must hold the whole backlog, or products are overwritten before pqact has seen them.
        ldm = unidata.Ldm(prefix, home, int(backlog_bytes * 1.1) + 50_000_000, 50_000)
        return ldm.start_ldmd(f'REQUEST NEXRAD2 ".*" 127.0.0.1:{port}\nEXEC "pqact -l -"\n', unidata.FILE_ENTRY)
    (home / "pqact.conf").write_text(unidata.FILE_ENTRY)
    command = [sys.executable, "-m", "ldmingest", "run", "--upstream", f"127.0.0.1:{port}", "--http", "127.0.0.1:0"]
    return Group(command, home, home / "log", _SETTINGS[name])

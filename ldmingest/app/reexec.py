"""Starts the daemon over by replacing this process, which keeps its id, its ports and its configuration."""

import contextlib
import json
import os
import sys
import tempfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import BinaryIO, NoReturn

from ..runtime import log as logging
from ..runtime.textfile import ConfigTexts
from ..runtime.threads import start_in_thread

_VARIABLE = "_LDMINGEST_HANDOVER"
_ENVIRONMENT_AT_IMPORT = dict(os.environb)


@dataclass
class Handover:
    """What one life tells the next. The first life gets an empty one."""

    #: The configuration files in force, which may not be what is on disk now.
    texts: ConfigTexts = field(default_factory=dict)
    #: After a reload, the files to go back to if the new ones do not start.
    earlier_texts: ConfigTexts | None = None
    #: Why the last reload was refused, if it was.
    refusal: str | None = None
    sockets: dict[str, int] = field(default_factory=dict)
    #: An earlier life has run, so a failure to start is waited out and does not end the process.
    has_run: bool = False
    is_ledger_suspect: bool = False
    #: How many lives in a row have ended soon after they began.
    short_lives: int = 0


def take_handover() -> Handover:
    if (descriptor := os.environ.pop(_VARIABLE, None)) is None:
        return Handover()
    with open(int(descriptor), "rb") as file:
        return Handover(**json.load(file))


def reexec(handover: Handover) -> NoReturn:
    """Call `hold_signals` first."""
    with _anonymous_file() as file:
        file.write(json.dumps(asdict(handover)).encode())
        file.seek(0)
        for descriptor in (file.fileno(), *handover.sockets.values()):
            os.set_inheritable(descriptor, True)
        environment = _environment_at_start() | {_VARIABLE.encode(): b"%d" % file.fileno()}
        logging.flush()
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def _anonymous_file() -> BinaryIO:
    """In memory if possible, because a full disk may be the reason that we start over."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("handover"), "w+b")
    return tempfile.TemporaryFile()


def _environment_at_start() -> dict[bytes, bytes]:
    """Python adds to the environment, and we take systemd's variables out of it."""
    try:
        pairs = [pair.partition(b"=") for pair in Path("/proc/self/environ").read_bytes().split(b"\0")]
    except OSError:
        return _ENVIRONMENT_AT_IMPORT
    return {name: value for name, _, value in pairs if name}


def reap_inherited_children() -> None:
    """The programs that the last life started are still our children, and nobody else waits for them."""

    def reap(children: list[int]) -> None:
        for child in children:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(child, 0)

    with contextlib.suppress(OSError):
        if children := Path(f"/proc/self/task/{os.getpid()}/children").read_text().split():
            start_in_thread("reaper", reap, list(map(int, children)))

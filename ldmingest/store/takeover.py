"""The record of a take-over from LDM, in the state directory. Everything here blocks."""

import json
import os
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from ..errors import ConfigError
from .disk import Disk

_FILE = "take-over.json"


class TakeoverStage(StrEnum):
    """The values are part of the stored format."""

    COPYING = "copying"
    #: Tables are being finished that the daemon could not finish: it lacks them, or its queue is too small.
    FINISHING = "finishing"
    DONE = "done"
    HANDED_BACK = "handed back"


class Takeover(NamedTuple):
    stage: TakeoverStage
    ldmd_conf: str
    ldm_queue: str
    #: As it was typed, with absolute paths, so that a problem can say how to run it again.
    command: str
    #: All that LDM's queue had been given by this time, in microseconds, has been copied.
    copied_until: int = 0
    #: The signature of the last product that was copied, which may have come a moment after that.
    last_signature: str = ""
    #: `change_mark` of LDM's queue at that time.
    queue_mark: str = ""
    #: Our own queue's identity, and the position in it up to which its products are LDM's too.
    queue: str = ""
    position: int = 0
    #: As `Config.left_to_pqact`.
    left_to_pqact: Sequence[str] = ()


def read_takeover(state_dir: Path) -> Takeover | None:
    try:
        saved = json.loads((state_dir / _FILE).read_bytes())
        return Takeover(**saved)._replace(stage=TakeoverStage(saved["stage"]))
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return None


def require_whole_takeover(state_dir: Path) -> None:
    if (record := read_takeover(state_dir)) and record.stage in (TakeoverStage.COPYING, TakeoverStage.FINISHING):
        raise ConfigError("the take-over from LDM was cut short", f"run it again: {record.command}")


def require_ldms_place(state_dir: Path) -> None:
    """After a hand-back, what LDM has done since would be done again."""
    if (record := read_takeover(state_dir)) and record.stage is TakeoverStage.HANDED_BACK:
        raise ConfigError("LDM has been given its place back", f"to take it again, run: {record.command}")


def save_takeover(state_dir: Path, record: Takeover) -> None:
    Disk().replace(str(state_dir / _FILE), json.dumps(record._asdict()).encode())


def change_mark(ldm_queue: Path | str) -> str | None:
    """It changes whenever a program opens that queue to write. None if the file is gone."""
    try:
        found = os.stat(ldm_queue)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return f"{found.st_mtime_ns} {found.st_size}"

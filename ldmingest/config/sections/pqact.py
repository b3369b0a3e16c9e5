"""`[[pqact]]`."""

from dataclasses import dataclass
from pathlib import Path

from ...ldm.feedtypes import ANY
from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Pqact:
    file: Path = setting(v.path)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.pattern, ".*")
    directory: Path | None = setting(v.path, None)
    order: str = setting(v.choice("arrival", "record"), "arrival")
    pipe_timeout: float = setting(v.positive_duration, 60.0)
    exec_timeout: float = setting(v.positive_duration, 600.0)
    wait_limit: float = setting(v.positive_duration, 5.0)
    max_children: int = setting(v.count, 256)
    max_pipes: int = setting(v.count, 400)
    max_backlog: int = setting(v.size, 1 << 30)

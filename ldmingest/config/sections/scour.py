"""`[scour]`."""

from dataclasses import dataclass
from pathlib import Path

from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Scour:
    file: Path = setting(v.path)

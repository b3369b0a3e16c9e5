"""`[scour]`."""

from dataclasses import dataclass
from pathlib import Path

from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Scour:
    file: Path = setting(v.path)
    #: Where the file's relative directories start, if not in `data_dir`.
    directory: Path | None = setting(v.path, None)
    exclude_file: Path | None = setting(v.path, None)
    interval: float = setting(v.positive_duration, 3600.0)
    remove_empty_directories: bool = setting(v.boolean, False)

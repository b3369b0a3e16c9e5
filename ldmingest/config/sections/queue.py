"""`[queue]`."""

from dataclasses import dataclass

from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Queue:
    max_size: int | None = setting(v.size, None)
    max_age: float | None = setting(v.positive_duration, None)

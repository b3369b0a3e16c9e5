"""`[retention]`."""

from dataclasses import dataclass
from datetime import timedelta

from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Retention:
    max_age: float | None = setting(v.positive_duration, None)
    max_size: int | None = setting(v.size, None)
    ledger_age: float = setting(v.positive_duration, 7 * 86_400.0)

    @property
    def is_on(self) -> bool:
        return self.max_age is not None or self.max_size is not None

    def describe(self) -> str:
        limits = [f"files older than {timedelta(seconds=round(self.max_age))}"] if self.max_age else []
        limits += [f"the oldest files beyond {self.max_size:,} bytes"] if self.max_size else []
        return f"removes {', and '.join(limits)}" if self.is_on else "removes nothing"

"""`[retention]`."""

from dataclasses import dataclass

from ...runtime.words import say_duration, say_size
from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Retention:
    max_age: float | None = setting(v.positive_duration, None)
    max_size: int | None = setting(v.size, None)
    ledger_age: float = setting(v.positive_duration, 7 * 86_400.0)
    max_outbox_events: int = setting(v.count, 1_000_000)

    @property
    def is_on(self) -> bool:
        return self.max_age is not None or self.max_size is not None

    def describe(self) -> str:
        limits = [f"files older than {say_duration(self.max_age)}"] if self.max_age else []
        limits += [f"the oldest files beyond {say_size(self.max_size)}"] if self.max_size else []
        return f"removes {', and '.join(limits)}" if self.is_on else "removes nothing"

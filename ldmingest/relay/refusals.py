"""Logs each refusal with the setting that would have prevented it, and remembers the latest for the status."""

import time
from collections import Counter
from dataclasses import dataclass
from enum import StrEnum

from ..runtime.log import log
from ..runtime.status import Status, starting_at_zero

_REMEMBERED = 50
_REPEAT_SECONDS = 30.0  # a refused LDM comes back every minute


class RefusalReason(StrEnum):
    """The value is the metric's label."""

    HOST = "host"
    FEED = "feed"
    PUSH = "push"
    PATTERN = "pattern"
    OVERLAP = "overlap"
    TOO_MANY_PUSHERS = "max_connections"
    TOO_MANY_DOWNSTREAMS = "max_downstreams"


_EVENTS = {
    RefusalReason.HOST: "a host that is not allowed was turned away",
    RefusalReason.FEED: "a request for a feed that is not allowed was turned away",
    RefusalReason.PUSH: "a host that is not listed was turned away; see server.accept",
    RefusalReason.PATTERN: "a request with a bad pattern was turned away",
    RefusalReason.OVERLAP: "a request that overlaps another from its address was turned away",
    RefusalReason.TOO_MANY_PUSHERS: "a connection was closed at server.max_connections",
    RefusalReason.TOO_MANY_DOWNSTREAMS: "a connection was closed at server.max_downstreams",
}


@dataclass(slots=True)
class RefusalStatus(Status):
    host: str
    reason: RefusalReason
    request: str
    cure: str
    count: int = 0
    last: float = 0.0


class Refusals:
    def __init__(self) -> None:
        self.counts: Counter[str] = starting_at_zero(reason.value for reason in RefusalReason)
        self._latest: dict[tuple[str, RefusalReason, str], RefusalStatus] = {}
        self._logged_at: dict[tuple[str, RefusalReason, str], float] = {}

    def add(self, host: str, reason: RefusalReason, cure: str, request: str = "") -> None:
        self.counts[reason.value] += 1
        key = host, reason, request
        refusal = self._latest.pop(key, None) or RefusalStatus(host, reason, request, cure)
        refusal.count += 1
        refusal.last = time.time()
        self._latest[key] = refusal
        if len(self._latest) > _REMEMBERED:
            del self._latest[next(iter(self._latest))]
        asked = {"request": request} if request else {}
        log.warning(_EVENTS[reason], host=host, **asked, cure=cure, always=self._is_news(key))

    def _is_news(self, key: tuple[str, RefusalReason, str]) -> bool:
        """One host's flood of refusals must not hide another's, nor a flood from many hosts fill the log."""
        now = time.monotonic()
        self._logged_at = {known: at for known, at in self._logged_at.items() if now - at < _REPEAT_SECONDS}
        if key in self._logged_at or len(self._logged_at) >= _REMEMBERED:
            return False
        self._logged_at[key] = now
        return True

    def status(self) -> list[RefusalStatus]:
        """The latest first."""
        return list(reversed(self._latest.values()))

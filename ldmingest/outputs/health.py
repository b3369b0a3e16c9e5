"""What an output has done, and when its failures amount to a problem."""

from dataclasses import dataclass

from ..runtime.words import say_count
from .base import Failure

#: Services drop a request now and then, and a decoder may choke on one odd volume.
_FAILED_ATTEMPTS_FOR_A_PROBLEM = 2
_DROPS_FOR_A_PROBLEM = 3


@dataclass(slots=True)
class OutputStats:
    delivered: int = 0
    failures: int = 0
    dropped: int = 0
    backlog: int = 0
    #: The last failure, until a delivery succeeds.
    trouble: str | None = None


class Health:
    def __init__(self) -> None:
        self.stats = OutputStats()
        #: The failure to show as a problem, if there is one.
        self.problem: Failure | None = None
        self._retrying: dict[int, Failure] = {}
        self._drops_in_a_row = 0

    @property
    def is_down(self) -> bool:
        """Whether an event is waiting for a service to come back."""
        return any(failure.retries is None for failure in self._retrying.values())

    def describe(self) -> str:
        """What the problem amounts to."""
        if self.problem and self.problem.retries is not None:
            return f"fails every time ({say_count(self._drops_in_a_row, 'event')} in a row given up)"
        return "cannot deliver, so its events wait"

    def delivered(self) -> None:
        self.stats.delivered += 1
        self._drops_in_a_row = 0
        if not self.is_down:
            self.problem = self.stats.trouble = None

    def will_retry(self, sequence: int, failure: Failure, attempts: int) -> None:
        self.stats.failures += 1
        self.stats.trouble = str(failure)
        self._retrying[sequence] = failure
        if failure.retries is None and attempts >= _FAILED_ATTEMPTS_FOR_A_PROBLEM:
            self.problem = failure

    def gave_up(self, failure: Failure) -> None:
        self.stats.failures += 1
        self.stats.dropped += 1
        if failure.cure and not self.is_down:
            self._drops_in_a_row += 1
            self.stats.trouble = str(failure)
            if self._drops_in_a_row >= _DROPS_FOR_A_PROBLEM or not self.stats.delivered:
                self.problem = failure

    def forget(self, sequence: int) -> None:
        """The event no longer waits to be tried again."""
        self._retrying.pop(sequence, None)

    def start_afresh(self) -> None:
        """The output was edited, so what went wrong before says nothing of it."""
        self.problem = self.stats.trouble = None
        self._drops_in_a_row = 0

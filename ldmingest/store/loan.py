"""Lends the state directory to a command while no daemon runs, and takes it back when one starts.

The command holds the usual lock, and marks it as a loan with a file. A daemon that finds the lock taken removes that
file, which tells the command to let go. All of this blocks.
"""

import contextlib
import time
from pathlib import Path

from .statedir import StateDirectory, StateInUse

_MARK = "on-loan"
#: A command makes its mark a moment after it has taken the lock.
_WAIT_FOR_A_MARK = 0.3
_WAIT_FOR_THE_RETURN = 60.0
_POLL_SECONDS = 0.05


class Loan:
    def __init__(self, path: Path) -> None:
        """Raises StateInUse."""
        self.state = StateDirectory(path)
        self._mark = path / _MARK
        try:
            self._mark.touch()
        except OSError:
            self.state.close()
            raise

    def is_recalled(self) -> bool:
        return not self._mark.exists()

    def close(self) -> None:
        try:
            self.state.close()
        finally:
            _remove(self._mark)


def lock_for_daemon(path: Path) -> StateDirectory:
    """Raises StateInUse if another daemon has it."""
    deadline = time.monotonic() + _WAIT_FOR_A_MARK
    while True:
        try:
            state = StateDirectory(path)
        except StateInUse:
            if _remove(path / _MARK):
                deadline = time.monotonic() + _WAIT_FOR_THE_RETURN
            elif time.monotonic() > deadline:
                raise
            time.sleep(_POLL_SECONDS)
        else:
            _remove(path / _MARK)  # a command that was killed has left it
            return state


def _remove(mark: Path) -> bool:
    with contextlib.suppress(OSError):
        mark.unlink()
        return True
    return False

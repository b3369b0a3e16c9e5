"""How `rerun` reaches a state directory, and shows how far it has got."""

import contextlib
import sys
import time
from typing import Self

from tqdm import tqdm

from ...config.settings import Config
from ...errors import Error
from ...runtime.control_client import ControlClient, NotRunning
from ...store.state import Role, State, open_state

_LINE_SECONDS = 5.0


class Reach(contextlib.ExitStack):
    """The daemon if one runs. Otherwise the work is done here, as a guest once there is something to record."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.store = self._open(Role.READER).store
        self.daemon: ControlClient | None = None
        self._visit: State | None = None
        with contextlib.suppress(NotRunning):
            self.daemon = self.enter_context(contextlib.closing(ControlClient(config.state_path)))

    def _open(self, role: Role) -> State:
        config = self.config
        state = open_state(role, config.data_dir, config.state_path, config.output.layout, sync=config.output.fsync)
        return self.enter_context(contextlib.closing(state))

    def become_guest(self) -> None:
        if self._visit is None:
            self._visit = self._open(Role.GUEST)
            self.store = self._visit.store

    def require_welcome(self) -> None:
        if self._visit and self._visit.is_recalled():
            raise Error("the daemon is starting, so this run has stopped", "run the command again for the rest")


class RerunProgress:
    """A bar on a terminal, and otherwise a line now and then."""

    def __init__(self, total: int, unit: str) -> None:
        self._bar = tqdm(total=total, unit=unit, disable=None, leave=False)
        self._total = total
        self._unit = unit
        self._done = 0
        self._said_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def advance(self, count: int) -> None:
        self._done += count
        self._bar.update(count)
        if self._bar.disable and time.monotonic() - self._said_at >= _LINE_SECONDS:
            self._said_at = time.monotonic()
            self.say(f"{self._done:,} of {self._total:,} {self._unit}s done")

    def say(self, line: str) -> None:
        self._bar.write(line, sys.stderr)

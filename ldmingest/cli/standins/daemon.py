"""Starts, stops and asks the daemon for ldmadmin: through systemd if a unit runs it, and otherwise by itself."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from ...config.ldmd.site import LdmSite
from ...config.load import PREFIX
from ...config.settings import Config
from ...errors import Error
from ...runtime.control_client import ControlClient, NotRunning
from ...runtime.processes import process_facts
from ...store.ledger.pqact import table_files
from ...store.state import NoState, Role, open_state, read_settings
from ...store.takeover import TakeoverStage, read_takeover
from ..unit import UNIT, read_unit, unit_runs
from .target import Target

_ANSWER_SECONDS = 30.0
_START_SECONDS = 300.0
_STOP_SECONDS = 40.0
_POLL_SECONDS = 0.05


class DaemonHandle:
    def __init__(self, target: Target, config: Config, site: LdmSite) -> None:
        self._target = target
        self._config = config
        self._site = site
        self.log_file = config.log.file or site.log_file

    def _connect(self) -> contextlib.closing[ControlClient]:
        return contextlib.closing(ControlClient(self._config.state_path, timeout=_ANSWER_SECONDS))

    def is_running(self) -> bool:
        try:
            with self._connect():
                return True
        except NotRunning:
            return False

    def ask(self, command: str) -> dict[str, Any] | None:
        """None if it is not running."""
        try:
            with self._connect() as client:
                return client.ask(command)
        except NotRunning:
            return None

    def has_unit(self) -> bool:
        unit = read_unit()
        return any(unit_runs(unit, Path(file)) for file in self._target.files)

    def start(self) -> None:
        self._require_takeover()
        if self.has_unit():
            return _systemctl("start")
        self.log_file.parent.mkdir(parents=True, exist_ok=True)
        path = os.pathsep.join(filter(None, [self._site.service_path, os.environ.get("PATH")]))
        with self.log_file.open("ab") as log:
            daemon = subprocess.Popen(
                [sys.executable, "-P", "-m", "ldmingest", "run", *self._target.flags],
                cwd="/",
                env=os.environ | {f"{PREFIX}LOG_FILE": str(self.log_file), "PATH": path},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        deadline = time.monotonic() + _START_SECONDS
        while not self.is_running():
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise Error("the daemon has not started", f"the end of {self.log_file} says why")
            time.sleep(_POLL_SECONDS)
        return None

    def _require_takeover(self) -> None:
        """A cron job that restarts LDM must not start us in the middle of the switch."""
        taken = read_takeover(self._config.state_path)
        is_first_start = taken is None and self._site.queue.exists() and not self._has_run()
        if is_first_start or (taken and taken.stage is TakeoverStage.HANDED_BACK):
            raise Error("LDM's work has not been taken over", "run `ldmingest take-over` first")

    def _has_run(self) -> bool:
        """A trial, or a take-over that was refused, may have left a ledger, but not one with these tables."""
        config = self._config
        try:
            with contextlib.closing(open_state(Role.READER, config.data_dir, config.state_path)) as state:
                files = table_files(state.store.ledger.database)
        except NoState:
            return False
        if config.pqact:
            return any(os.path.realpath(table.file) in map(os.path.realpath, files) for table in config.pqact)
        return read_settings(config.state_path) is not None

    def stop(self) -> None:
        if self.has_unit() and read_unit().get("ActiveState") != "inactive":
            return _systemctl("stop")
        with self._connect() as client:
            process = client.daemon_id()
        os.kill(process, signal.SIGTERM)
        deadline = time.monotonic() + _STOP_SECONDS
        while process_facts(process):
            if time.monotonic() > deadline:
                raise Error(f"the daemon, process {process}, has not stopped", "is a disk hung?")
            time.sleep(_POLL_SECONDS)
        return None


def _systemctl(verb: str) -> None:
    command = ["systemctl", "--no-ask-password", verb, UNIT]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        is_denied = any(words in done.stderr.lower() for words in ("access denied", "authentication required"))
        cure = f"run `systemctl {verb} ldmingest` as root, or install systemd/ldm-site.rules" if is_denied else None
        raise Error(done.stderr.partition("\n")[0].rstrip("."), cure or "`journalctl -u ldmingest` says why")

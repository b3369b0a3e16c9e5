"""The daemon that a stand-in works for. It imports little, because pqinsert must start quickly."""

import json
import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from ...errors import Error, describe
from ...runtime.control_client import DAEMON_SOCKET
from ...sources.inserting import make_state_dir
from . import STAND_INS

if TYPE_CHECKING:
    from ...config.settings import Config


class Target(NamedTuple):
    """It is written into each script as JSON, so its fields are a stored format."""

    #: Those of `ldmingest run` that name the configuration.
    flags: list[str]
    #: What the configuration gave, and when each of its files had last been changed by then.
    state_dir: str
    files: dict[str, int | None]
    #: The paths by which scripts know LDM's queue, if any is known.
    queues: list[str]
    #: The registry's `hostname`, which is the origin of what is inserted.
    host: str

    def load(self) -> "Config":
        """Raises ConfigError."""
        if sys.flags.no_site:
            import site

            site.main()
        from ..loading import config_named_by

        return config_named_by(self.flags)

    def state_dir_now(self) -> str:
        """The configuration is slow to read. That is done only if it has changed and no daemon is at the old place."""
        is_unchanged = all(changed_at(file) == then for file, then in self.files.items())
        if is_unchanged or os.path.exists(os.path.join(self.state_dir, DAEMON_SOCKET)):
            return self.state_dir
        try:
            state_dir = str(self.load().state_path)
        except Error:  # no daemon starts with such a file
            return self.state_dir
        if state_dir != self.state_dir:
            make_state_dir(state_dir)
        return state_dir

    def require_own_queue(self, path: str | None) -> None:
        """For the flag -q."""
        if path is not None and self.queues and os.path.realpath(path) not in map(os.path.realpath, self.queues):
            raise Error(f"this stands in only for the queue {self.queues[0]}, and not for {path}")


def changed_at(file: str) -> int | None:
    try:
        return os.stat(file).st_mtime_ns
    except OSError:
        return None


def main() -> NoReturn:
    """Each script calls this with its name, its target and its own arguments."""
    name, target, *arguments = sys.argv[1:]
    program = getattr(import_module(f".{STAND_INS[name]}", __package__), name)
    try:
        status = program(Target(**json.loads(target)), arguments)
        if sys.stdout:
            sys.stdout.flush()
    except KeyboardInterrupt:
        status = 1 if name == "pqinsert" else 0
    except BrokenPipeError:
        status = 1
    except (Error, OSError) as error:
        print(f"{name}: {describe(error)}", file=sys.stderr)
        status = 1
    os._exit(status)  # no thread may hold it up, and nothing is left to tidy

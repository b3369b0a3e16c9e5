"""The command line. A command's module is imported only when it runs, so `--help` is instant.

`flags/` declares each command and names the function that runs it, and `parser` joins them. `common` turns the file,
the environment and the flags into a configuration. Most other modules are one command each.
"""

import os
import sys
import threading
from importlib import import_module
from typing import NoReturn

from ..errors import ConfigError, Error, describe
from .parser import build_parser


def main() -> NoReturn:
    parser = build_parser()
    arguments = parser.parse_args()
    if arguments.command is None:
        parser.print_help(sys.stderr)
        sys.exit(2)
    module, function = arguments.handler.rsplit(".", 1)
    try:
        status = getattr(import_module(f".{module}", __name__), function)(arguments) or 0
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:  # as in `ldmingest volumes | head`
        os._exit(0)
    except (Error, OSError) as error:
        _print_error(error)
        status = 2 if isinstance(error, ConfigError) else 1
    if threading.active_count() > 1:
        # A worker may be stuck in a name lookup or a dead upload, and Python would wait for it.
        _flush_log()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


def _print_error(error: Exception) -> None:
    from ..runtime.logformat import as_error
    from ..runtime.secrets import redact

    _flush_log()
    for line in redact(describe(error)).split("\n"):
        print(as_error(f"ldmingest: {line}", sys.stderr), file=sys.stderr)


def _flush_log() -> None:
    if logging := sys.modules.get("ldmingest.runtime.log"):
        logging.flush()

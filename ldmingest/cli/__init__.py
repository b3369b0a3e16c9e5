"""The command line. A command's module is imported only when it is asked for.

`parser` lists the commands, and `common` turns the file, the environment and the flags into a configuration. Most other
modules are one command each, with its flags.
"""

import os
import sys
import threading
from typing import NoReturn

from ..errors import ConfigError, Error, describe
from ..runtime.signals import hold_ldm_signals, release_signals

#: These release the signals themselves, once they have handlers.
_DAEMON_COMMANDS = ("run", "pipe", "demo")


def main() -> NoReturn:
    hold_ldm_signals()  # before the imports, which take half a second
    from .parser import build_parser

    parser = build_parser(with_flags_of=sys.argv[1:2])
    arguments = parser.parse_args()
    if arguments.command is None:
        parser.print_help(sys.stderr)
        sys.exit(2)
    if arguments.command not in _DAEMON_COMMANDS:
        release_signals()
    try:
        status = arguments.handler(arguments) or 0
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

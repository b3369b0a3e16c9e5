"""The command line. A command's module is imported only when it is asked for.

`parser` lists the commands, and `common` has the flags that they share, and `loading` finds their configuration. Most
other modules are one command each, with its flags.
"""

import os
import sys
import threading
from typing import TYPE_CHECKING, NoReturn

from ..errors import ConfigError, Error, describe
from ..runtime import system

if TYPE_CHECKING:
    from argparse import Namespace

#: These release the signals themselves, once they have handlers.
_DAEMON_COMMANDS = ("run", "pipe", "demo")


def main() -> NoReturn:
    try:
        arguments = _parse()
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


def _parse() -> "Namespace":
    if system.IS_LINUX:
        from ..runtime.signals import hold_ldm_signals, release_signals

        hold_ldm_signals()  # before the imports, which take half a second
    from .parser import COMMANDS, PORTABLE_COMMANDS, build_parser

    for command in sys.argv[1:2]:
        if command in COMMANDS and command not in PORTABLE_COMMANDS:
            system.require_linux(f"the command {command}")
    parser = build_parser(with_flags_of=sys.argv[1:2])
    arguments = parser.parse_args()
    if arguments.command is None:
        parser.print_help(sys.stderr)
        sys.exit(2)
    if system.IS_LINUX and arguments.command not in _DAEMON_COMMANDS:
        release_signals()
    return arguments


def _print_error(error: Exception) -> None:
    from ..runtime.logformat import as_error
    from ..runtime.secrets import redact

    _flush_log()
    for line in redact(describe(error)).split("\n"):
        print(as_error(f"ldmingest: {line}", sys.stderr), file=sys.stderr)


def _flush_log() -> None:
    if logging := sys.modules.get("ldmingest.runtime.log"):
        logging.flush()

"""`completion`: prints the script by which a shell completes our commands and flags."""

from argparse import ArgumentParser, Namespace, _SubParsersAction

import shtab

from ..runtime.system import IS_LINUX
from .parser import COMMANDS, PORTABLE_COMMANDS, build_parser

_PATHS = {"FILE": shtab.FILE, "LDMD_CONF": shtab.FILE, "PNG_OR_FOLDER": shtab.FILE, "DIR": shtab.DIRECTORY}


def add_completion_flags(parser: ArgumentParser) -> None:
    parser.add_argument("shell", choices=["bash", "zsh", "fish"], help="the shell that will read it")


def completion(arguments: Namespace) -> None:
    parser = build_parser(COMMANDS if IS_LINUX else PORTABLE_COMMANDS)
    commands = next(action for action in parser._actions if isinstance(action, _SubParsersAction))
    for command in commands.choices.values():
        for action in command._actions:
            if action.metavar in _PATHS:
                action.complete = _PATHS[action.metavar]
    print(shtab.complete(parser, arguments.shell))

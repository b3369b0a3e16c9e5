"""The list of commands, and their parser."""

import argparse
import difflib
import shutil
import textwrap
from collections.abc import Container
from importlib import import_module
from typing import Any, NoReturn

from ..version import __version__
from .explanations import EXAMPLES, INTRODUCTION, words_used_in

#: Each command's module, and what it does. The module has a function of that name, and `add_NAME_flags`.
COMMANDS = {
    "run": ("serve", "receive radar data and write whole volumes, until stopped"),
    "demo": ("serve", "run on simulated radars; needs no network and no data"),
    "pipe": ("serve", "like run, but fed on standard input by an LDM's pqact (PIPE -metadata)"),
    "status": ("status", "show what the running daemon is doing, and any problems"),
    "reload": ("reload", "have the running daemon read its configuration again"),
    "fetch": ("archive.fetch", "download past volumes from the public archive, with no account"),
    "search": ("archive.search", "list the past volumes that fetch would download"),
    "sites": ("archive.sites", "list the radars, or those nearest to a place"),
    "volumes": ("volumes", "list volumes: finished, open and lost"),
    "inspect": ("inspect", "describe and verify Level II files"),
    "replay": ("replay.command", "serve Level II files as a live LDM upstream"),
    "check": ("check", "look for mistakes in a configuration and the files that it names"),
    "import-ldm": ("moving.import_ldm", "turn LDM's ldmd.conf into a configuration for ldmingest"),
    "ldm-tools": ("standins.install", "write stand-ins for LDM's pqinsert, ldmadmin, pqcat and pqmon"),
    "take-over": ("moving.take_over", "finish the work of an LDM that has stopped, and take its place"),
    "hand-back": ("moving.hand_back", "undo a take-over, so that LDM goes on where ldmingest has stopped"),
    "ping": ("probe", "ask whether an LDM answers"),
    "watch": ("probe", "list what an upstream would send, without taking the data"),
    "queue": ("queue", "say how full the product queue is, or list or print its products"),
    "insert": ("insert", "hand files to the running daemon, or to another LDM, as products"),
    "why": ("why.command", "tell what became of a product, or why it never came"),
    "rerun": ("rerun.command", "run what has failed again, or give stored data to pqact or the outputs again"),
    "completion": ("completion", "print a script that lets Tab complete these commands"),
}
#: These also work on Windows and macOS.
PORTABLE_COMMANDS = ("fetch", "search", "sites", "inspect", "completion")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: ") and "-" not in message:
            message += "; put a value that has a blank in quotes"
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.dest == "command" and value not in (names := list(action.choices or ())):
            near = difflib.get_close_matches(value, names, 1)
            self.error(f"there is no command {value!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
        super()._check_value(action, value)

    def format_help(self) -> str:
        text = super().format_help()
        lines = list[str]()
        if examples := EXAMPLES.get(self.prog.removeprefix("ldmingest").strip()):
            lines += ["", "examples:"]
            for purpose, command in examples:
                lines += [f"  # {purpose}", f"  ldmingest {command}"]
        if words := words_used_in(text):
            width = max(shutil.get_terminal_size().columns - 2, 40)
            lines += ["", "words:"]
            lines += [textwrap.fill(f"  {word:<11}{words[word]}", width, subsequent_indent=" " * 13) for word in words]
        return text + "".join(f"{line}\n" for line in lines)


def build_parser(with_flags_of: Container[str] = COMMANDS) -> argparse.ArgumentParser:
    """A command's module is imported for its flags, so ask only for those that are needed."""
    parser = _Parser(prog="ldmingest", description=INTRODUCTION)
    parser.add_argument("--version", action="version", version=f"ldmingest {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name, (module_name, text) in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        if name in with_flags_of:
            module = import_module(f".{module_name}", __package__)
            function = name.replace("-", "_")
            getattr(module, f"add_{function}_flags")(command)
            command.set_defaults(handler=getattr(module, function))
    return parser

"""The parser that the commands of `cli.flags` are added to."""

import argparse
import difflib
import shutil
import textwrap
from typing import Any, NoReturn

from ..version import __version__
from .explanations import EXAMPLES, INTRODUCTION, words_used_in
from .flags import archive, daemon, files, outputs, probes, queue, shell, site, volumes


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.dest == "command" and value not in (names := list(action.choices or ())):
            near = difflib.get_close_matches(value, names, 1)
            self.error(f"there is no command {value!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
        super()._check_value(action, value)

    def format_help(self) -> str:
        text, lines = super().format_help(), list[str]()
        if examples := EXAMPLES.get(self.prog.removeprefix("ldmingest").strip()):
            lines += ["", "examples:"]
            for purpose, command in examples:
                lines += [f"  # {purpose}", f"  ldmingest {command}"]
        if words := words_used_in(text):
            width = max(shutil.get_terminal_size().columns - 2, 40)
            lines += ["", "words:"]
            lines += [textwrap.fill(f"  {word:<11}{words[word]}", width, subsequent_indent=" " * 13) for word in words]
        return text + "".join(f"{line}\n" for line in lines)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ldmingest", description=INTRODUCTION)
    parser.add_argument("--version", action="version", version=f"ldmingest {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")

    def command(name: str, handler: str, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        added.set_defaults(handler=handler)
        return added

    for group in (daemon, archive, volumes, files, site, probes, queue, outputs, shell):
        group.add_commands(command)
    return parser

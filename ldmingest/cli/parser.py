"""The parser that the commands of `cli.flags` are added to."""

import argparse
from typing import Any, NoReturn

from ..version import __version__
from .flags import archive, daemon, files, outputs, probes, queue, site, volumes


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ldmingest", description="Whole NEXRAD Level II volumes from an LDM feed.")
    parser.add_argument("--version", action="version", version=f"ldmingest {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, handler: str, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        added.set_defaults(handler=handler)
        return added

    for group in (daemon, archive, volumes, files, site, probes, queue, outputs):
        group.add_commands(command)
    return parser

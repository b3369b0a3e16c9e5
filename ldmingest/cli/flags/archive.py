"""The flags of `fetch`."""

from .common import AddCommand


def add_commands(command: AddCommand) -> None:
    pass

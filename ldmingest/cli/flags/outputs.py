"""The flags of `rerun`."""

from .common import AddCommand


def add_commands(command: AddCommand) -> None:
    pass

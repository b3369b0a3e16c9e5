"""The flags of `queue` and `insert`."""

from .common import AddCommand


def add_commands(command: AddCommand) -> None:
    pass

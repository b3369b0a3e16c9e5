"""The flags of `completion`."""

from .common import AddCommand


def add_commands(command: AddCommand) -> None:
    completion = command("completion", "completion.completion", "print a script that lets Tab complete these commands")
    completion.add_argument("shell", choices=["bash", "zsh", "fish"], help="the shell that will read it")

"""The flags of `volumes`."""

from .common import AddCommand, add_config_flags


def add_commands(command: AddCommand) -> None:
    volumes = command("volumes", "volumes.volumes", "list finished volumes from the ledger")
    add_config_flags(volumes)
    volumes.add_argument("--site", metavar="S", action="append", help="only this radar; may be repeated")
    volumes.add_argument("--since", metavar="T", help="volumes from this UTC time, or this long ago (2h)")
    volumes.add_argument("--partial", action="store_true", help="only volumes that still have holes")
    volumes.add_argument("--limit", metavar="N", help="only the N most recently finished")
    volumes.add_argument("--json", action="store_true", help="print JSON")

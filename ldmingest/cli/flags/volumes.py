"""The flags of `volumes`."""

from .common import AddCommand, add_config_flags, add_sites_flag


def add_commands(command: AddCommand) -> None:
    volumes = command("volumes", "volumes.volumes", "list volumes: finished, open and lost")
    add_config_flags(volumes)
    add_sites_flag(volumes)
    volumes.add_argument("--since", metavar="T", help="volumes from this UTC time, or this long ago (2h)")
    volumes.add_argument("--until", metavar="T", help="volumes up to this UTC time, or this long ago")
    volumes.add_argument("--partial", action="store_true", help="only volumes that still have holes")
    volumes.add_argument("--lost", action="store_true", help="only volumes of which nothing came")
    volumes.add_argument("--open", action="store_true", help="only volumes that have no file yet")
    volumes.add_argument("--all", action="store_true", help="with --json: open and lost volumes too")
    volumes.add_argument("--limit", metavar="N", help="only the N that changed last")
    volumes.add_argument("--json", action="store_true", help="print JSON, by default of volumes that have had a file")

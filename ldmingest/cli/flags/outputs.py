"""The flags of `rerun`."""

from .common import AddCommand, add_config_flags, add_sites_flag


def add_commands(command: AddCommand) -> None:
    rerun = command("rerun", "rerun.rerun", "deliver stored volumes to the outputs again")
    rerun.epilog = "Times are UTC, and may be written as 2026-05-20T18:00, 20260520_1800, yesterday or 2h."
    add_config_flags(rerun)
    rerun.add_argument("--since", metavar="T", required=True, help="volumes from this time, or this long ago")
    rerun.add_argument("--until", metavar="T", help="volumes up to this time (default: the newest)")
    add_sites_flag(rerun)
    rerun.add_argument("--output", metavar="NAME", action="append", help="only this output; may be repeated")
    rerun.add_argument("--dry-run", action="store_true", help="list the files, and deliver nothing")

"""The flags of `inspect` and `replay`."""

import argparse
from pathlib import Path

from .common import AddCommand

#: Where `--picture` writes when it is given no value.
HERE = Path()
_FILES_HELP = "Level II files of any age, plain or compressed; folders; tar files"


def add_commands(command: AddCommand) -> None:
    inspect = command("inspect", "inspect.inspect", "describe and verify Level II files")
    inspect.add_argument("files", metavar="FILE", nargs="*", type=Path, help=_FILES_HELP)
    inspect.add_argument(
        "--picture",
        metavar="PNG_OR_FOLDER",
        nargs="?",
        const=HERE,
        type=Path,
        help="also draw the lowest sweep (default: NAME.png in the current folder)",
    )
    inspect.add_argument("--json", action="store_true", help="print JSON")
    _add_replay_flags(command("replay", "replay.command.replay", "serve Level II files as a live LDM upstream"))


def _add_replay_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "RECORDS is a number (7), a range (3-9), S (a volume's start), E (its end), M (model data) "
        "or L (long-term reflectivity), each optionally for one radar as in KTLX:7."
    )
    parser.add_argument("files", metavar="FILE", nargs="+", type=Path, help=_FILES_HELP)
    parser.add_argument(
        "--listen", metavar="ADDR:PORT", default="127.0.0.1:3880", help="where to listen (default: %(default)s)"
    )
    parser.add_argument("--speed", metavar="X", type=float, default=1.0, help="times real time; 0 is flat out")
    parser.add_argument("--shuffle", action="store_true", help="send records out of order")
    parser.add_argument(
        "--duplicate",
        metavar="SHARE",
        type=float,
        nargs="?",
        const=0.2,
        default=0.0,
        help="send this share of the records twice (default: 0.2)",
    )
    parser.add_argument("--loss", metavar="SHARE", type=float, default=0.0, help="drop this share at random")
    parser.add_argument("--drop", metavar="RECORDS", action="append", default=[], help="never send these")
    parser.add_argument("--only", metavar="RECORDS", action="append", default=[], help="send only these")
    parser.add_argument("--delay", metavar="RECORDS=TIME", action="append", default=[], help="send these late")
    parser.add_argument("--seed", type=int, default=0, help="for the random choices")

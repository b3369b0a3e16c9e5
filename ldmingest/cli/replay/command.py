"""`replay`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import ConfigError
from ...runtime import log as logging
from ...runtime.address import LDM_PORT, parse_address
from ...runtime.listen import bound_address, listen
from ...runtime.units import parse_duration
from ..common import FILES_HELP, read_flag, run_until_signal, until
from .files import cut_files
from .schedule import Choice, Faults, play, schedule
from .server import Playlist, serve


def add_replay_flags(parser: ArgumentParser) -> None:
    parser.epilog = (
        "RECORDS is a number (7), a range (3-9), S (a volume's start), E (its end), M (model data) "
        "or L (long-term reflectivity), each optionally for one radar as in KTLX:7."
    )
    parser.add_argument("files", metavar="FILE", nargs="+", type=Path, help=FILES_HELP)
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


def replay(arguments: Namespace) -> None:
    address = read_flag("--listen", lambda text: parse_address(text, LDM_PORT, listening=True), arguments.listen)
    if not 0 <= arguments.speed < float("inf"):
        raise ConfigError("--speed must be 0 or more")
    faults = _faults(arguments)
    logging.configure()
    volumes = cut_files(arguments.files)
    for choice in (*faults.drop, *faults.only, *(choice for choice, _ in faults.delay)):
        if not any(choice.covers(piece.key) for pieces in volumes for piece in pieces):
            raise ConfigError("--drop, --only or --delay names records that none of the files has")
    timeline = schedule(volumes, arguments.speed, faults)
    playlist = Playlist()
    with listen(address, "--listen") as listener:
        logging.log.info("listening", address=str(bound_address(listener)), volumes=len(volumes), records=len(timeline))
        run_until_signal(lambda stop: until(stop, serve(playlist, listener), play(playlist, timeline)))


def _faults(arguments: Namespace) -> Faults:
    if not (0 <= arguments.duplicate <= 1 and 0 <= arguments.loss <= 1):
        raise ConfigError("--duplicate and --loss take a share from 0 to 1")
    drop, only = (
        [read_flag(f"--{name}", Choice.parse, text) for given in getattr(arguments, name) for text in given.split(",")]
        for name in ("drop", "only")
    )
    delay = [read_flag("--delay", _delay, text) for text in arguments.delay]
    return Faults(arguments.shuffle, arguments.duplicate, arguments.loss, drop, only, delay, arguments.seed)


def _delay(text: str) -> tuple[Choice, float]:
    records, equals, time = text.partition("=")
    if not equals:
        raise ValueError(f"{text!r} needs a time, as in KTLX:7=90s")
    return Choice.parse(records), parse_duration(time)

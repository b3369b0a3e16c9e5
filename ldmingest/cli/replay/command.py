"""`replay`."""

from argparse import Namespace

from ...config import values
from ...errors import ConfigError
from ...runtime import log as logging
from ...runtime.address import LDM_PORT, parse_address
from ...runtime.listen import bound_address, listen
from ..common import read_flag, run_until_signal, until
from .files import cut_files
from .schedule import Choice, Faults, play, schedule
from .server import Playlist, serve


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
    return Choice.parse(records), values.duration(time)

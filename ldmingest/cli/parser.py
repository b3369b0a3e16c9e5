"""Every command and flag."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from ..version import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ldmingest", description="Whole NEXRAD Level II volumes from an LDM feed.")
    parser.add_argument("--version", action="version", version=f"ldmingest {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, handler: str, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        added.set_defaults(handler=handler)
        return added

    run = command("run", "serve.run", "subscribe, and write whole volumes")
    _add_site_flags(run)
    _add_source_flags(run)

    demo = command("demo", "serve.demo", "run on simulated radars; needs no network and no data")
    _add_config_flags(demo, data_default="demo-data")
    _add_http_flag(demo)
    demo.add_argument("--seconds", metavar="N", help="stop after this long (default: run until Ctrl-C)")

    _add_site_flags(command("pipe", "serve.pipe", "run on the stream of LDM's PIPE -metadata on standard input"))

    check = command("check", "check.check", "validate a configuration and all that it names")
    _add_site_flags(check)
    _add_source_flags(check)
    check.add_argument("--match", metavar="IDENT", help="show what each pqact entry would do with it")
    check.add_argument("--feed", default="ANY", help="the feedtype for --match (default: every entry's own)")

    imported = command("import-ldm", "check.import_ldm", "print an ldmd.conf as our configuration")
    imported.add_argument("ldmd_conf", metavar="LDMD_CONF", type=Path)

    _add_replay_flags(command("replay", "replay.command.replay", "serve Level II files as a live LDM upstream"))

    ping = command("ping", "probe.ping", "ask whether an LDM answers")
    watch = command("watch", "probe.watch", "list what an upstream would send, without taking the data")
    for probe in (ping, watch):
        probe.add_argument("address", metavar="HOST[:PORT]")
        probe.add_argument("--timeout", default="10", help="how long to wait for an answer (default: 10 s)")
    watch.add_argument("--feed", default="NEXRAD2", help="feedtype (default: NEXRAD2)")
    watch.add_argument("--pattern", default=".*", help="a POSIX extended regular expression")
    watch.add_argument("--sites", metavar="KTLX,KFWS", default="", help="only these radars")
    watch.add_argument("--backlog", default="1m", help="how far back to start (default: 1m)")
    watch.add_argument("--count", metavar="N", help="stop after this many products")
    watch.add_argument("--seconds", metavar="N", help="stop after this long")

    status = command("status", "report.status", "show the live state of a running daemon")
    _add_config_flags(status)
    _add_http_flag(status)
    status.add_argument("--alive", action="store_true", help="print nothing; succeed if it answers, ready or not")
    volumes = command("volumes", "report.volumes", "list finished volumes from the ledger")
    _add_config_flags(volumes)
    volumes.add_argument("--site", metavar="S", action="append", help="only this radar; may be repeated")
    volumes.add_argument("--since", metavar="T", help="volumes from this UTC time, or this long ago (2h)")
    volumes.add_argument("--partial", action="store_true", help="only volumes that still have holes")
    volumes.add_argument("--limit", metavar="N", help="only the N most recently finished")
    inspect = command("inspect", "inspect.inspect", "describe and verify Level II files")
    inspect.add_argument("files", metavar="FILE", nargs="+", type=Path)
    for report in (status, volumes, inspect):
        report.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _add_config_flags(parser: argparse.ArgumentParser, data_default: str = "data") -> None:
    parser.add_argument("-c", "--config", metavar="FILE", type=Path, help="a TOML configuration")
    parser.add_argument("--data-dir", metavar="DIR", help=f"where volumes go (default: {data_default})")
    parser.add_argument("--state-dir", metavar="DIR", help="working files and ledger (default: DIR/.ldmingest)")


def _add_http_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--http", metavar="ADDR:PORT", help='the page and metrics (127.0.0.1:9388); "" for none')


def _add_site_flags(parser: argparse.ArgumentParser) -> None:
    _add_config_flags(parser)
    _add_http_flag(parser)
    parser.add_argument("--sites", metavar="KTLX,KFWS", action="append", help="only these radars (default: all)")
    parser.add_argument("--layout", help="icd, aws, thredds, gr or a template (default: icd)")
    parser.add_argument("--pqact", metavar="FILE", action="append", help="run this pqact.conf; may be repeated")


def _add_source_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--upstream", metavar="HOST[:PORT]", action="append", help="an LDM; may be repeated")
    parser.add_argument("--bucket", action="store_true", help="follow the public chunks bucket; needs --sites")
    parser.add_argument("--ldmd-conf", metavar="FILE", type=Path, help="take requests and pqacts from it")


def _add_replay_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "RECORDS is 7, 3-9, S, E, M or L, each optionally for one radar as in KTLX:7."
    parser.add_argument("files", metavar="FILE", nargs="+", type=Path)
    parser.add_argument("--listen", metavar="ADDR:PORT", default="127.0.0.1:3880", help="(default: %(default)s)")
    parser.add_argument("--speed", metavar="X", type=float, default=1.0, help="times real time; 0 is flat out")
    parser.add_argument("--shuffle", action="store_true", help="send records out of order")
    parser.add_argument(
        "--duplicate",
        metavar="SHARE",
        type=float,
        nargs="?",
        const=0.2,
        default=0.0,
        help="send some twice (0.2)",
    )
    parser.add_argument("--loss", metavar="SHARE", type=float, default=0.0, help="drop this share at random")
    parser.add_argument("--drop", metavar="RECORDS", action="append", default=[], help="never send these")
    parser.add_argument("--only", metavar="RECORDS", action="append", default=[], help="send only these")
    parser.add_argument("--delay", metavar="RECORDS=TIME", action="append", default=[], help="send these late")
    parser.add_argument("--seed", type=int, default=0, help="for the random choices")

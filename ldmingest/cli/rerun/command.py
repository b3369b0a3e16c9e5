"""`rerun`: runs stored volumes through the outputs again, or products of the queue through pqact."""

from argparse import ArgumentParser, Namespace

from ...config import values
from ...config.guest import as_it_ran
from ...errors import ConfigError
from ...runtime.signals import end_at_signals
from ...runtime.units import parse_span
from ...store.ledger.volumes import Selection
from ..common import add_daemon_flags, add_sites_flag, read_flag
from ..loading import load_config
from .products import rerun_products
from .reach import Reach
from .volumes import rerun_volumes


def add_rerun_flags(parser: ArgumentParser) -> None:
    parser.epilog = "Times are UTC, and may be written as 2026-05-20T18:00, 20260520_1800, yesterday or 2h."
    add_daemon_flags(parser)
    parser.add_argument(
        "--entry",
        metavar="TABLE[:LINE]",
        action="append",
        help="run products of the queue through this pqact table or entry, not the outputs; may be repeated",
    )
    parser.add_argument("--output", metavar="NAME", action="append", help="only this output; may be repeated")
    parser.add_argument(
        "--failed", action="store_true", help="only what has failed; by itself, for every entry and every output"
    )
    parser.add_argument("--since", metavar="T", help="volumes, or products that came, from this time or this long ago")
    parser.add_argument("--until", metavar="T", help="and up to this time (default: the newest)")
    add_sites_flag(parser)
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--dry-run", action="store_true", help="say what would be done, and do nothing")
    instead.add_argument("--forget", action="store_true", help="with --failed: give those up, and run nothing")
    parser.add_argument("--yes", action="store_true", help="append to files a second time without asking")


def rerun(arguments: Namespace) -> int:
    if arguments.forget and not arguments.failed:
        raise ConfigError("--forget goes with --failed")
    if not (arguments.since or arguments.failed or arguments.entry):
        raise ConfigError("say what to run again: give --since T, --failed, or --entry TABLE[:LINE]")
    if arguments.entry and arguments.output and not arguments.failed:
        raise ConfigError("--entry is for pqact and --output for the outputs; give one of them")
    since, until = parse_span(arguments.since, arguments.until or None, prefix="--")
    sites = read_flag("--sites", values.sites, ",".join(arguments.sites or ()))
    selection = Selection(sites, since, until)
    is_for_all = arguments.failed and not (arguments.entry or arguments.output)
    config, _ = as_it_ran(load_config(arguments))
    end_at_signals()
    statuses = []
    with Reach(config) as reach:
        if arguments.entry or is_for_all:
            statuses += rerun_products(arguments, selection, reach)
        if arguments.output or not arguments.entry:
            statuses += rerun_volumes(arguments, selection, reach)
    if not statuses and arguments.failed:
        print(f"Nothing that has failed is left to run{'' if is_for_all else ' there'}.")
    return max(statuses, default=0)

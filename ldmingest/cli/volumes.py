"""`volumes`: the ledger."""

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..config import values
from ..config.guest import with_folders_state
from ..runtime.units import parse_span, say_size
from ..store import history
from ..store.events import EventKind, format_ranges, say_lacking
from ..store.ledger.volumes import Ledger, Selection
from ..store.state import Role, open_state
from .common import add_daemon_flags, add_sites_flag, read_flag
from .loading import load_config
from .tables import print_table

_HEADER = ["SITE", "TIME", "NUMBER", "OUTCOME", "RECORDS", "SIZE", "LACKS", "PATH"]


def add_volumes_flags(parser: ArgumentParser) -> None:
    add_daemon_flags(parser)
    add_sites_flag(parser)
    parser.add_argument("--since", metavar="T", help="volumes from this UTC time, or this long ago (2h)")
    parser.add_argument("--until", metavar="T", help="volumes up to this UTC time, or this long ago")
    parser.add_argument("--partial", action="store_true", help="only volumes that still have holes")
    parser.add_argument("--lost", action="store_true", help="only volumes of which nothing came")
    parser.add_argument("--open", action="store_true", help="only volumes that have no file yet")
    parser.add_argument("--all", action="store_true", help="with --json: open and lost volumes too")
    parser.add_argument("--limit", metavar="N", help="only the N that changed last")
    parser.add_argument("--json", action="store_true", help="print JSON, by default of volumes that have had a file")


def volumes(arguments: Namespace) -> None:
    selection = _read_selection(arguments)
    config = with_folders_state(load_config(arguments))
    ledger = open_state(Role.READER, config.data_dir, config.state_path).store.ledger
    found = _find(ledger, config.data_dir, selection, arguments)
    if arguments.json:
        print(json.dumps(found, indent=1))
    else:
        print_table(_HEADER, [_cells(volume) for volume in sorted(found, key=lambda v: (v["time"], v["site"]))])


def _read_selection(arguments: Namespace) -> Selection:
    since, until = parse_span(arguments.since, arguments.until, prefix="--")
    return Selection(
        read_flag("--sites", values.sites, ",".join(arguments.sites or ())),
        since,
        until,
        read_flag("--limit", values.count, arguments.limit) if arguments.limit else None,
    )


def _find(ledger: Ledger, data_dir: Path, selection: Selection, arguments: Namespace) -> list[history.Entry]:
    """The one that changed last comes last. JSON has only volumes with a file, unless others are asked for."""
    is_narrowed = arguments.partial or arguments.lost or arguments.open
    wants_all = arguments.all or not (is_narrowed or arguments.json)
    found = []
    if wants_all or arguments.partial or not is_narrowed:
        only_partial = arguments.partial and not arguments.all
        found += history.finished_volumes(ledger, selection, partial=only_partial, data_dir=_if_there(data_dir))
    if wants_all or arguments.lost or (arguments.partial and not arguments.json):
        found += history.lost_volumes(ledger, selection)
    if wants_all or arguments.open:
        found += history.unfinished_volumes(ledger, selection)
    found.sort(key=lambda v: v.get("finished") or v.get("noticed") or v["last_arrival"], reverse=True)
    return found[: selection.limit][::-1]


def _if_there(data_dir: Path) -> str | None:
    if data_dir.is_dir():
        return str(data_dir)
    print(f"ldmingest: there is no data directory at {data_dir}, so absent files are not marked", file=sys.stderr)
    return None


def _cells(volume: history.Entry) -> list[object]:
    if volume["outcome"] == EventKind.LOST:
        between = f"(it lay between {volume['after']} and {volume['before']})"
        about = f"about {volume['time'][:16]}Z"
        return [volume["site"], about, volume["number"], volume["outcome"], 0, "-", "everything", between]
    named = [volume[name] for name in ("site", "time", "number", "outcome", "records")]
    return [*named, say_size(volume["size"]), _lacking(volume), volume["path"] + _note(volume)]


def _lacking(volume: history.Entry) -> str:
    if volume["imported"] and volume["sweeps_missing"]:
        return f"part or all of sweep {format_ranges(volume['sweeps_missing'])}"
    if volume["imported"] and volume["outcome"] == "partial" and not volume["missing"]:
        return "what the archive's copy lacks"
    is_open = volume["outcome"] == history.OPEN
    end_missing = volume["end_missing"] and not is_open
    words = say_lacking(volume["missing"], end_missing) if volume["missing"] or end_missing else "-"
    if volume["sweeps_missing"] and not is_open:
        words += f" (sweep numbers {format_ranges(volume['sweeps_missing'])})"
    return f"{words} (joined late)" if volume["joined_late"] else words


def _note(volume: history.Entry) -> str:
    if volume["waiting_since"]:
        return " (its folder cannot be written)"
    if volume["outcome"] == history.OPEN:
        return " (not there yet)"
    return " (removed)" if volume["removed"] else " (absent)" if volume["absent"] else ""

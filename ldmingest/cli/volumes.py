"""`volumes`: the ledger."""

import json
from argparse import Namespace
from datetime import UTC, datetime
from typing import Any

from ..config import values
from ..errors import Error
from ..runtime.times import parse_time
from ..store.database import Database
from ..store.events import format_ranges
from ..store.history import finished_volumes
from ..store.ledger import Ledger
from ..store.statedir import LEDGER
from .common import load_config, read_flag
from .tables import print_table


def volumes(arguments: Namespace) -> None:
    sites = read_flag("--site", values.several(values.site), ",".join(arguments.site or ()))
    since = arguments.since and read_flag("--since", lambda t: parse_time(t, datetime.now(UTC)), arguments.since)
    limit = read_flag("--limit", values.count, arguments.limit) if arguments.limit else None
    file = load_config(arguments).config.state_path / LEDGER
    if not file.is_file():
        raise Error(f"there is no ledger at {file}; give the daemon's -c FILE or --data-dir (the demo's is demo-data)")
    ledger = Ledger(Database.open_read_only(file))
    found = finished_volumes(ledger, sites=sites, since=since, partial=arguments.partial, limit=limit)[::-1]
    if arguments.json:
        print(json.dumps(found, indent=1))
        return
    rows = [
        [v["site"], v["time"], v["number"], v["outcome"], v["records"], v["size"], _holes(v), _file(v)] for v in found
    ]
    print_table(["SITE", "TIME", "NUMBER", "OUTCOME", "RECORDS", "BYTES", "LACKS RECORDS", "PATH"], rows)


def _holes(volume: dict[str, Any]) -> str:
    holes: str = ",".join(filter(None, [format_ranges(volume["missing"]), "E" * volume["end_missing"]])) or "-"
    if volume["sweeps_missing"]:
        holes += f" (sweeps {format_ranges(volume['sweeps_missing'])})"
    return f"{holes} (joined late)" if volume["joined_late"] else holes


def _file(volume: dict[str, Any]) -> str:
    return str(volume["path"] + " (removed)" * volume["removed"])

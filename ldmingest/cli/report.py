"""`status` and `volumes`: the live state, and the ledger."""

import http.client
import json
from argparse import Namespace
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from ..config import values
from ..errors import ConfigError, Error, describe
from ..runtime.log import printable
from ..store.database import Database
from ..store.events import format_ranges
from ..store.history import finished_volumes, parse_since
from ..store.ledger import Ledger
from ..store.statedir import LEDGER
from .common import load_config, read_flag

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [list(header), *([printable(str(value)) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def volumes(arguments: Namespace) -> None:
    sites = read_flag("--site", values.several(values.site), ",".join(arguments.site or ()))
    since = arguments.since and read_flag("--since", lambda t: parse_since(t, datetime.now(UTC)), arguments.since)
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


def status(arguments: Namespace) -> int:
    address = load_config(arguments).config.http.listen
    if address is None:
        raise ConfigError("status asks the daemon over HTTP, which http.listen turns off")
    connection = http.client.HTTPConnection(_LOOPBACK.get(address.host, address.host), address.port, timeout=10)
    try:
        connection.request("GET", "/api/status")
        state = json.load(connection.getresponse())
        ready = state["ready"]
    except OSError as error:
        raise Error(f"no ldmingest answers at {address} ({describe(error)}); start it, or give --http") from None
    except (ValueError, LookupError, TypeError, http.client.HTTPException):
        raise Error(f"what answers at {address} is not ldmingest; give its --http or -c FILE") from None
    if arguments.alive:
        return 0
    if arguments.json:
        print(json.dumps(state, indent=1))
    else:
        _print_status(state)
    return 0 if ready else 1


def _print_status(state: dict[str, Any]) -> None:
    totals = ", ".join(f"{count} {kind}" for kind, count in state["volumes"].items())
    verdict = "ready" if state["ready"] else f"NOT READY: {state['problem']}"
    print(printable(f"{verdict}; up {state['uptime']:.0f} s; {totals}" + "; SIMULATED data" * state["simulated"]))
    print()
    rows = [
        [
            u["name"],
            _seconds(u["latency"]),
            u["products"],
            u["first"],
            ("up: " if u["connected"] else "") + u["detail"],
        ]
        for u in state["upstreams"]
    ]
    print_table(["UPSTREAM", "LATENCY", "PRODUCTS", "FIRST", "STATE"], rows)
    if state["outputs"]:
        print()
        rows = [[o["name"], o["delivered"], o["backlog"], o["trouble"] or "ok"] for o in state["outputs"]]
        print_table(["OUTPUT", "DELIVERED", "WAITING", "STATE"], rows)
    print()
    rows = []
    for radar in state["radars"]:
        volume = radar["volume"] or {"time": "-", "records": 0, "holes": []}
        heard = _seconds(radar["last_record"] and state["time"] - radar["last_record"])
        rows.append(
            [
                radar["site"],
                radar["state"],
                heard,
                volume["time"],
                volume["records"],
                format_ranges(volume["holes"]),
            ]
        )
    print_table(["RADAR", "STATE", "QUIET FOR", "VOLUME", "RECORDS", "HOLES"], rows)


def _seconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds:.1f} s"

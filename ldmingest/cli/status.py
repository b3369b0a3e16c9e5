"""`status`: the live state."""

import http.client
import json
from argparse import Namespace
from typing import Any

from ..errors import ConfigError, Error, describe
from ..runtime.log import printable
from ..store.events import format_ranges
from .common import load_config
from .tables import print_table

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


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

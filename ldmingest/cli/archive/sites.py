"""`sites`: the radars."""

import asyncio
import json
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from ...config import values
from ...sources.archive.radars import Site, list_sites, read_place_and_day
from ..common import PLACE_HELP, add_daemon_flags, read_flag
from ..tables import print_table
from .asking import load_settings

_NEAREST_SHOWN = 10


def add_sites_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--near", metavar="PLACE", help=f"the nearest first; {PLACE_HELP}")
    parser.add_argument("--at", metavar="DAY", help="only those of which the archive has data on this day, in UTC")
    parser.add_argument(
        "--limit", metavar="N", help=f"only the first N (default: all, or {_NEAREST_SHOWN} near a place)"
    )
    add_daemon_flags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, by default of all")


def sites(arguments: Namespace) -> None:
    limit = None if arguments.limit is None else read_flag("--limit", values.count, arguments.limit)
    near, day = read_place_and_day(arguments.near, arguments.at, "--")
    radars = asyncio.run(list_sites(near, day, load_settings(arguments).config.archive))
    if near:
        print(f"Near {near.describe()}:", file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(json.dumps([asdict(radar) for radar in radars[:limit]], indent=1))
    elif radars:
        header = ["SITE", "PLACE", "KIND", "LATITUDE", "LONGITUDE", *(["DISTANCE"] if near else [])]
        shown = radars[: limit or (_NEAREST_SHOWN if near else None)]
        print_table(header, [_cells(radar)[: len(header)] for radar in shown])
    else:
        print(f"The archive has no data of {day}.")


def _cells(radar: Site) -> list[str]:
    if radar.place is None:
        return [radar.site, *["-"] * 5]
    position = [f"{radar.latitude:.3f}", f"{radar.longitude:.3f}"]
    return [radar.site, radar.place, str(radar.kind), *position, f"{radar.distance_km or 0:,.0f} km"]

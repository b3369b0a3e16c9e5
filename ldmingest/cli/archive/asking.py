"""The flags that choose volumes of the archive, and what is said of the choice."""

import os
import sys
from argparse import ArgumentParser, Namespace

from tqdm import tqdm

from ...config.load import Loaded, load
from ...runtime import system
from ...runtime.logformat import printable
from ...runtime.units import say_count
from ...sources.archive.query import Query, read_query, say_radar
from ...sources.archive.search import Found, Search
from ..common import PLACE_HELP, add_sites_flag, config_file, overrides_of


def add_choice_flags(parser: ArgumentParser) -> None:
    add_sites_flag(parser, "the radars (default: those of the configuration)")
    parser.add_argument("--near", metavar="PLACE", help=f"the nearest radar that has data; {PLACE_HELP}")
    parser.add_argument(
        "--at", metavar="T", help='only the volume nearest to this time, such as "2013-05-20 15:10 CDT"'
    )
    parser.add_argument(
        "--since", metavar="T", help="UTC, or with a zone: 2026-05-20T18:00, 20260520_1800, yesterday, 2h"
    )
    parser.add_argument("--until", metavar="T", help="the last time at which a volume may begin (default: now)")
    parser.add_argument("--every", metavar="TIME", help="only the first volume of each such stretch, such as 30m")
    parser.add_argument("--vcp", metavar="N", action="append", help="only volumes with this scan pattern, such as 212")


def load_settings(arguments: Namespace) -> Loaded:
    if system.IS_LINUX:
        from ..loading import load_config

        return load_config(arguments)
    if arguments.ldmd_conf:
        system.require_linux("--ldmd-conf")
    return load(config_file(arguments), os.environ, overrides_of(arguments))


def query_of(arguments: Namespace, loaded: Loaded) -> Query:
    sites = () if arguments.near is not None and not arguments.sites else loaded.config.sites
    choices = {name: getattr(arguments, name) for name in ("near", "at", "every", "vcp")}
    return read_query(sites, arguments.since, arguments.until or None, **choices, prefix="--")


class Voice:
    """With `--json`, standard output is the JSON's alone."""

    def __init__(self, is_json: bool) -> None:
        self.is_json = is_json

    def say(self, text: str) -> None:
        stream = sys.stderr if self.is_json else sys.stdout
        tqdm.write(printable(text), stream)
        stream.flush()

    def warn(self, text: str) -> None:
        tqdm.write(f"ldmingest: {printable(text)}", sys.stderr)


async def find_and_tell(search: Search, query: Query, voice: Voice) -> Found:
    with tqdm(desc="Listing", unit="day", leave=False, disable=None, delay=1) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        found = await search.find(query, advance)
    if query.near:
        voice.say(f"Near {query.near.describe()}: {say_radar(found.nearest or query.sites[0], query.near)}.")
    for note in found.notes():
        voice.say(f"{note}.")
    if found.unknown:
        others = say_count(len(found.unknown), "object")
        voice.warn(f"passing over {others} whose name is not that of a volume, such as {found.unknown[0]}")
    return found

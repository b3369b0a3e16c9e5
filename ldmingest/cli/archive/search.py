"""`search`: what the archive has, whatever is on disk."""

import asyncio
import json
from argparse import ArgumentParser, Namespace

from ...config.sections import Archive
from ...errors import Error
from ...runtime.units import say_count, say_size, say_time
from ...sources.archive.query import Query
from ...sources.archive.search import Found, Search
from ..common import add_daemon_flags
from ..tables import print_table
from .asking import Voice, add_choice_flags, find_and_tell, load_settings, query_of


def add_search_flags(parser: ArgumentParser) -> None:
    add_choice_flags(parser)
    add_daemon_flags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def search(arguments: Namespace) -> None:
    loaded = load_settings(arguments)
    found = asyncio.run(_find(query_of(arguments, loaded), loaded.config.archive, Voice(arguments.json)))
    volumes = [(volume, volume.copies[""][0]) for volume in found.volumes if "" in volume.copies]
    if arguments.json:
        rows = [
            {"site": volume.site, "time": volume.id.iso_time, "size": listed.size, "key": listed.name}
            for volume, listed in volumes
        ]
        print(json.dumps(rows, indent=1))
    elif volumes:
        cells = [(volume.site, say_time(volume.time), say_size(listed.size), listed.name) for volume, listed in volumes]
        print_table(("SITE", "TIME (UTC)", "SIZE", "KEY"), cells)
        print(f"{say_count(len(volumes), 'volume')}, {say_size(sum(listed.size for _, listed in volumes))}.")
    if faults := [cause for _, cause in found.broken_bundles] + found.mistakes():
        raise Error("\n".join(faults))


async def _find(query: Query, settings: Archive, voice: Voice) -> Found:
    async with Search(settings) as searching:
        return await find_and_tell(searching, query, voice)

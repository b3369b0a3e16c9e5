"""`fetch`: past volumes from the archive bucket. Here are its flags, its progress and its summary."""

import asyncio
import contextlib
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from ..app.guest import Guest
from ..config import values
from ..config.load import Loaded
from ..errors import ConfigError, Error, describe
from ..level2.stations import is_known_site, suggest_site
from ..runtime import log as logging
from ..runtime.logformat import printable
from ..runtime.units import parse_span, say_count, say_size, say_time
from ..sources.archive.catalogue import FIRST_DAY
from ..sources.archive.fetch import Fetch, FetchOutcome, FetchResult, Plan
from ..sources.s3 import BucketError
from ..store.obstacles import NO_ROOM
from .common import add_daemon_flags, add_sites_flag, load_config, read_flag, run_until_signal

_MOST_PARALLEL = 64
_RESUME = "run the same command again to go on from here"


class _Request(NamedTuple):
    sites: tuple[str, ...]
    since: datetime
    until: datetime
    parallel: int
    extras: bool
    dry_run: bool


def add_fetch_flags(parser: ArgumentParser) -> None:
    parser.epilog = 'For example: ldmingest fetch --sites KTLX --since "2013-05-20 19:30" --until "2013-05-20 20:30"'
    add_sites_flag(parser, "the radars (default: those of the configuration)")
    parser.add_argument(
        "--since", metavar="T", required=True, help="UTC: 2026-05-20T18:00, 20260520_1800, yesterday, 2h"
    )
    parser.add_argument("--until", metavar="T", help="the last time at which a volume may begin (default: now)")
    parser.add_argument("--dry-run", action="store_true", help="list the files and their total size, and fetch none")
    add_daemon_flags(parser)
    parser.add_argument("--layout", help="icd, aws, thredds, gr or a template (default: the folder's, or icd)")
    parser.add_argument("--no-extras", action="store_true", help="leave out the side files with model data")
    parser.add_argument("--parallel", metavar="N", default="6", help="downloads at a time (default: 6)")


def fetch(arguments: Namespace) -> int:
    loaded = load_config(arguments)
    request = _read_request(arguments, loaded)
    logging.configure("error", "text", sys.stderr)
    guest = Guest(loaded, _warn)

    async def until_stopped(stop: asyncio.Event) -> int:
        work = asyncio.create_task(_fetch(request, guest))
        stopped = asyncio.create_task(stop.wait())
        await asyncio.wait([work, stopped], return_when=asyncio.FIRST_COMPLETED)
        stopped.cancel()
        if work.cancel():
            await asyncio.wait([work])
            _warn(f"interrupted; {_RESUME}")
            return 130
        return work.result()

    try:
        return run_until_signal(until_stopped)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise Error(f"the disk of {guest.workspace.parent} is full", f"make room, and {_RESUME}") from None
        raise


def _read_request(arguments: Namespace, loaded: Loaded) -> _Request:
    since, until = parse_span(arguments.since, arguments.until or None, prefix="--")
    now = datetime.now(UTC)
    since = since or now
    until = until or now
    parallel = read_flag("--parallel", values.count, arguments.parallel)
    if not loaded.config.sites:
        raise ConfigError("fetch needs one or more radars; add --sites KTLX")
    if since > now:
        raise ConfigError(f"--since ({say_time(since)}) is in the future; times are UTC, and it is now {say_time(now)}")
    if until.date() < FIRST_DAY:
        raise ConfigError(f"--until ({say_time(until)}) is before the archive begins, in {FIRST_DAY:%B %Y}")
    if parallel > _MOST_PARALLEL:
        raise ConfigError(f"--parallel: at most {_MOST_PARALLEL}")
    return _Request(loaded.config.sites, since, until, parallel, not arguments.no_extras, arguments.dry_run)


async def _fetch(request: _Request, guest: Guest) -> int:
    config = guest.config
    extras = request.extras and config.output.extras != "drop"
    async with (
        contextlib.aclosing(guest),
        Fetch(config.archive, guest, parallel=request.parallel, extras=extras) as fetcher,
    ):
        if not request.dry_run:
            await guest.open()
        try:
            plan = await _plan(fetcher, request)
        except BucketError as error:
            raise Error(f"the archive {config.archive.name} cannot be listed: {error}") from None
        _tell_what_is_absent(plan, request)
        _warn_of_too_little_room(plan, config.data_dir)
        if request.dry_run:
            _describe(plan)
            return 0
        return await _download(fetcher, plan, guest)


async def _plan(fetcher: Fetch, request: _Request) -> Plan:
    with tqdm(desc="Listing", unit="day", leave=False, disable=None, delay=1) as bar:

        def advance(_done: int, total: int) -> None:
            bar.total = total
            bar.update()

        return await fetcher.plan(request.sites, request.since, request.until, advance)


def _tell_what_is_absent(plan: Plan, request: _Request) -> None:
    for site in plan.empty_sites:
        guess = None if is_known_site(site) else suggest_site(site)
        hint = f"; did you mean {guess.site}?" if guess else ""
        span = f"from {say_time(request.since)} to {say_time(request.until)} UTC"
        print(f"The archive has no volume of {site} {span}{hint or '.'}")
    if plan.unknown:
        others = say_count(len(plan.unknown), "object")
        _warn(f"passing over {others} whose name is not that of a volume, such as {plan.unknown[0]}")


def _warn_of_too_little_room(plan: Plan, folder: Path) -> None:
    """It is no error, since an output may move the files away, or retention make room."""
    with contextlib.suppress(OSError):
        disk = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists()))
        if disk.total and (needed := sum(plan.sizes.values())) > disk.free:
            _warn(f"the files take {say_size(needed)}, but the disk of {folder} has only {say_size(disk.free)} free")


def _describe(plan: Plan) -> None:
    sizes = plan.sizes
    for key, size in sizes.items():
        print(f"{say_size(size):>10}  {printable(key)}")
    present = f"; {say_count(len(plan.present), 'file is', 'files are')} there already" if plan.present else ""
    total = sum(sizes.values())
    in_all = f", {say_size(total)} ({total:,} bytes)" if total else ""
    print(f"Would fetch {say_count(len(sizes), 'file')}{in_all}{present}.")


async def _download(fetcher: Fetch, plan: Plan, guest: Guest) -> int:
    sizes = plan.sizes
    arrived = Counter[str]()
    results = list(plan.present)
    if sizes:
        what = f"{say_count(len(sizes), 'file')} ({say_size(sum(sizes.values()))})"
        print(f"Fetching {what} to {guest.config.data_dir}", flush=True)

    with tqdm(
        total=sum(sizes.values()), unit="B", unit_scale=True, leave=False, disable=None if sizes else True
    ) as bar:

        def advance(key: str, size: int) -> None:
            if key in sizes:
                bar.update(size - arrived[key])
                arrived[key] = size

        try:
            async with contextlib.aclosing(fetcher.run(plan, advance)) as running:
                async for result in running:
                    results.append(result)
                    _show(result, has_bar=not bar.disable)
        except (Error, OSError) as error:
            if isinstance(error, OSError) and error.errno in NO_ROOM:
                raise
            raise Error(f"{describe(error)}\n{_RESUME}") from None
    if results:
        print(_sum_up(results), flush=True)
    await guest.finish()
    if guest.has_undelivered:
        _warn("an output did not take every file; once it is mended, fetch again, or use ldmingest rerun")
    return int(guest.has_undelivered or any(result.outcome is FetchOutcome.FAILED for result in results))


def _show(result: FetchResult, *, has_bar: bool) -> None:
    which = f"{result.site} {say_time(result.time)}"
    if result.outcome is FetchOutcome.PARTIAL:
        _warn(f"{which}: the archive's own copy is incomplete ({result.detail}); see {result.path or 'the ledger'}")
    elif result.detail:
        _warn(f"{which}: {result.detail}")
    elif result.outcome is FetchOutcome.FETCHED and not has_bar and result.path:
        print(result.path, flush=True)


def _sum_up(results: list[FetchResult]) -> str:
    counts = Counter(result.outcome for result in results)
    side_files = sum(bool(result.file_kind) for result in results if result.outcome is FetchOutcome.FETCHED)
    said = f"Fetched {say_count(counts[FetchOutcome.FETCHED] - side_files, 'volume')}"
    said += f" and {say_count(side_files, 'side file')}" if side_files else ""
    words = {
        FetchOutcome.PRESENT: "there already",
        FetchOutcome.PARTIAL: "incomplete in the archive",
        FetchOutcome.FAILED: "failed",
    }
    return (
        "; ".join([said, *(f"{counts[outcome]:,} {text}" for outcome, text in words.items() if counts[outcome])]) + "."
    )


def _warn(text: str) -> None:
    tqdm.write(f"ldmingest: {printable(text)}", sys.stderr)

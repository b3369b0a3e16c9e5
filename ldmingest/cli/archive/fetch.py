"""`fetch`: past volumes from the archive bucket. Here are its flags, its progress and its summary."""

import asyncio
import contextlib
import json
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...app.destination import destination_for
from ...config import values
from ...errors import NO_ROOM, ConfigError, Error, describe
from ...level2.keys import VolumeId
from ...runtime import log as logging
from ...runtime.units import say_count, say_size, say_time
from ...sources.archive.fetch import Fetch, FetchOptions, FetchOutcome, FetchPlan, FetchResult
from ...sources.archive.folder import Destination
from ...sources.archive.query import Query
from ...sources.archive.search import Search, Unreachable
from ..common import add_daemon_flags, read_flag, run_until_signal
from .asking import Voice, add_choice_flags, find_and_tell, load_settings, query_of

_MOST_PARALLEL = 64
_RESUME = "run the same command again to go on from here"
_FILE_KINDS = {"": "volume", "M": "model data", "L": "long-term reflectivity"}


def add_fetch_flags(parser: ArgumentParser) -> None:
    add_choice_flags(parser)
    parser.add_argument("--dry-run", action="store_true", help="list the files and their total size, and fetch none")
    add_daemon_flags(parser)
    parser.add_argument("--layout", help="icd, aws, thredds, gr or a template (default: the folder's, or icd)")
    parser.add_argument("--no-extras", action="store_true", help="leave out the side files with model data")
    parser.add_argument("--compressed", action="store_true", help="keep the files of before 2016 compressed")
    parser.add_argument("--verify", action="store_true", help="decompress every record, which is ten times slower")
    parser.add_argument("--parallel", metavar="N", default="6", help="downloads at a time (default: 6)")
    parser.add_argument("--json", action="store_true", help="print JSON that says what became of each file")


def fetch(arguments: Namespace) -> int:
    loaded = load_settings(arguments)
    parallel = read_flag("--parallel", values.count, arguments.parallel)
    if parallel > _MOST_PARALLEL:
        raise ConfigError(f"--parallel: at most {_MOST_PARALLEL}")
    options = FetchOptions(parallel, not arguments.no_extras, arguments.compressed, arguments.verify)
    query = query_of(arguments, loaded)
    logging.configure("error", "text", sys.stderr)
    voice = Voice(arguments.json)
    destination = destination_for(loaded, voice.warn)
    run = _Run(destination, voice, shows_every_path=query.at is not None)

    async def until_stopped(stop: asyncio.Event) -> int:
        work = asyncio.create_task(run.fetch(query, options, is_dry=arguments.dry_run))
        stopped = asyncio.create_task(stop.wait())
        await asyncio.wait([work, stopped], return_when=asyncio.FIRST_COMPLETED)
        stopped.cancel()
        if work.cancel():
            await asyncio.wait([work])
            voice.warn(f"interrupted; {_RESUME}")
            return 130
        return work.result()

    try:
        return run_until_signal(until_stopped)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise Error(f"the disk of {destination.workspace.parent} is full", f"make room, and {_RESUME}") from None
        raise
    finally:
        if arguments.json:
            print(json.dumps(run.account(is_dry=arguments.dry_run), indent=1), flush=True)


class _Run:
    def __init__(self, destination: Destination, voice: Voice, *, shows_every_path: bool) -> None:
        self._shows_every_path = shows_every_path
        self._destination = destination
        self._voice = voice
        self._plan = FetchPlan()
        self._results: list[FetchResult] = []

    async def fetch(self, query: Query, options: FetchOptions, *, is_dry: bool) -> int:
        destination = self._destination
        async with contextlib.aclosing(destination), Search(destination.config.archive) as search:
            fetcher = Fetch(search.bucket, destination, options)
            try:
                found = await find_and_tell(search, query, self._voice)
            except Unreachable:
                self._plan = FetchPlan(settled=await fetcher.find_on_disk(query))
                if count := len(self._plan.settled):
                    self._voice.say(f"{say_count(count, 'such volume is', 'such volumes are')} there already.")
                raise
            if not is_dry:
                await destination.open()  # first, since that publishes what has waited for its folder
            self._plan = await fetcher.plan(found)
            self._warn_of_too_little_room(destination.config.data_dir)
            for result in self._plan.settled:
                self._note(result, has_bar=False)
            if is_dry:
                self._describe_plan()
            else:
                await self._download(fetcher)
        if mistakes := found.mistakes(needs_a_volume=True):
            raise Error("\n".join(mistakes))
        return int(destination.has_undelivered or any(each.outcome is FetchOutcome.FAILED for each in self._results))

    def _warn_of_too_little_room(self, folder: Path) -> None:
        """It is no error, since an output may move the files away, or retention make room."""
        with contextlib.suppress(OSError):
            disk = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists()))
            if disk.total and (needed := sum(self._plan.sizes.values())) > disk.free:
                free = say_size(disk.free)
                self._voice.warn(f"the files take {say_size(needed)}, but the disk of {folder} has only {free} free")

    def _describe_plan(self) -> None:
        sizes = self._plan.sizes
        for name, size in sizes.items():
            self._voice.say(f"{say_size(size):>10}  {name}")
        count = sum(result.outcome is FetchOutcome.PRESENT for result in self._results)
        present = f"; {say_count(count, 'file is', 'files are')} there already" if count else ""
        total = sum(sizes.values())
        in_all = f", {say_size(total)} ({total:,} bytes)" if total else ""
        self._voice.say(f"Would fetch {say_count(len(sizes), 'file')}{in_all}{present}.")

    async def _download(self, fetcher: Fetch) -> None:
        destination = self._destination
        sizes = self._plan.sizes
        total = sum(sizes.values())
        arrived = Counter[str]()
        if sizes:
            self._voice.say(
                f"Fetching {say_count(len(sizes), 'file')} ({say_size(total)}) to {destination.config.data_dir}"
            )
        with tqdm(total=total, unit="B", unit_scale=True, leave=False, disable=None if sizes else True) as bar:

            def advance(name: str, size: int) -> None:
                if name in sizes:
                    bar.update(size - arrived[name])
                    arrived[name] = size

            try:
                async with contextlib.aclosing(fetcher.run(self._plan, advance)) as running:
                    async for result in running:
                        self._note(result, has_bar=not bar.disable)
            except (Error, OSError) as error:
                if isinstance(error, OSError) and error.errno in NO_ROOM:
                    raise
                raise Error(f"{describe(error)}\n{_RESUME}") from None
        if self._results:
            self._voice.say(_sum_up(self._results))
        await destination.finish()
        if destination.has_undelivered:
            self._voice.warn(
                "an output did not take every file; once it is mended, fetch again, or use ldmingest rerun"
            )

    def _note(self, result: FetchResult, *, has_bar: bool) -> None:
        self._results.append(result)
        voice = self._voice
        which = f"{result.site} {say_time(result.time)}"
        for remark in result.remarks:
            voice.warn(f"{which}: the archive's file is odd: {remark}")
        shows_path = self._shows_every_path or (result.outcome is FetchOutcome.FETCHED and not has_bar)
        if result.outcome is FetchOutcome.PARTIAL:
            voice.warn(
                f"{which}: the archive's own copy is incomplete ({result.detail}); see {result.path or 'the ledger'}"
            )
        elif result.detail:
            voice.warn(f"{which}: {result.detail}")
        elif result.path and shows_path and not voice.is_json:
            voice.say(str(result.path))

    def account(self, *, is_dry: bool) -> list[dict[str, Any]]:
        rest = self._plan.unfinished("the run ended before it had come")
        rows = [_row(result) for result in (*self._plan.settled, *self._plan.done)]
        rows += [_row(result) | ({"outcome": "wanted", "detail": None} if is_dry else {}) for result in rest]
        return sorted(rows, key=lambda row: (row["time"], row["site"], row["kind"] != "volume"))


def _row(result: FetchResult) -> dict[str, Any]:
    scan = result.scan
    return {
        "site": result.site,
        "time": VolumeId(result.site, result.stamp, 0).iso_time,
        "kind": _FILE_KINDS[result.file_kind],
        "outcome": result.outcome.value,
        "path": result.path and str(result.path),
        "detail": result.detail,
        "sweeps_missing": scan.lacking() if scan else [],
        "remarks": result.remarks,
    }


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

"""Past volumes from the archive bucket."""

import contextlib
import functools
from collections.abc import AsyncGenerator
from datetime import datetime
from pathlib import Path

from ..app.guest import Guest
from ..config.load import Loaded
from ..errors import ConfigError, Error
from ..level2.records import HEADER_SIZE, FramingError, parse_header
from ..runtime.log import log
from ..runtime.threads import in_thread
from ..runtime.units import parse_span
from ..sources.archive.fetch import Fetch, FetchOutcome, FetchResult
from .results import Volume

#: Nothing is left out in silence, however much else was.
_warn = functools.partial(log.warning, always=True)


async def volumes(
    loaded: Loaded, since: datetime | str, until: datetime | str, *, is_kept: bool, partial: bool, extras: bool
) -> AsyncGenerator[Volume, None]:
    first, last = parse_span(since, until)
    if not (first and last and loaded.config.sites):
        raise ConfigError('give sites, such as ["KTLX"], and the times since and until')
    guest = await in_thread("state", Guest, loaded, _warn)
    config = guest.config
    extras = extras and is_kept and config.output.extras != "drop"
    failed: list[FetchResult] = []
    async with contextlib.aclosing(guest), Fetch(config.archive, guest, extras=extras) as fetch:
        plan = await fetch.plan(config.sites, first, last)
        if plan.sizes:  # a folder that has everything may be read-only
            await guest.open()
        for site in plan.empty_sites:
            _warn("the archive has nothing of this radar for that time", site=site)
        present = [result for result in reversed(plan.present) if not result.file_kind]
        async with contextlib.aclosing(fetch.run(plan)) as results:
            async for result in results:
                while present and present[-1].stamp <= result.stamp:
                    yield _volume(present.pop())
                if result.outcome is FetchOutcome.FAILED:
                    failed.append(result)
                elif result.file_kind:
                    continue
                elif result.outcome is FetchOutcome.PARTIAL and not (partial and result.path):
                    _warn("the archive's copy is incomplete; pass partial=True to get it", path=str(result.path))
                else:
                    yield _volume(result)
                if result.path and not is_kept:
                    result.path.unlink(missing_ok=True)
        while present:
            yield _volume(present.pop())
    if failed:
        raise Error(f"{len(failed)} of the volumes could not be fetched; the first: {failed[0].detail}")


def _volume(result: FetchResult) -> Volume:
    path = Path(str(result.path))
    is_partial = result.outcome is FetchOutcome.PARTIAL
    try:
        with path.open("rb") as file:
            number = parse_header(file.read(HEADER_SIZE)).volume.number
    except FramingError:
        number = 0
    return Volume(result.site, result.time, number, "partial" if is_partial else "complete", path, (), is_partial)

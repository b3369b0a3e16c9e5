"""Past volumes from the archive bucket."""

import contextlib
import functools
from collections.abc import AsyncGenerator
from datetime import UTC, datetime
from pathlib import Path

from ..config.settings import Config
from ..errors import ConfigError, Error
from ..level2.records import HEADER_SIZE, FramingError, parse_header
from ..runtime.log import log
from ..runtime.units import parse_time
from ..sources.archive.destination import Folder
from ..sources.archive.fetch import Fetch, Outcome, Result
from .results import Volume

#: Nothing is left out in silence, however much else was.
_warn = functools.partial(log.warning, always=True)


def _read_time(name: str, time: datetime | str) -> datetime:
    if isinstance(time, datetime):
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    try:
        return parse_time(str(time), datetime.now(UTC))
    except ValueError as error:
        raise ConfigError(f"{name}: {error}") from None


async def volumes(
    config: Config, since: datetime | str, until: datetime | str, *, is_kept: bool, partial: bool
) -> AsyncGenerator[Volume, None]:
    first, last = _read_time("since", since), _read_time("until", until)
    if not config.sites or first > last:
        raise ConfigError("since must not be after until" if config.sites else 'give sites, such as ["KTLX"]')
    failed: list[Result] = []
    async with Fetch(config.archive, Folder(config.data_dir, config.output.layout), extras=False) as fetch:
        plan = await fetch.plan(config.sites, first, last)
        for site in plan.empty_sites:
            _warn("the archive has nothing of this radar for that time", site=site)
        present = list(reversed(plan.present))
        async with contextlib.aclosing(fetch.run(plan)) as results:
            async for result in results:
                while present and present[-1].stamp <= result.stamp:
                    yield _volume(present.pop())
                if result.outcome is Outcome.FAILED:
                    failed.append(result)
                elif result.outcome is Outcome.PARTIAL and not partial:
                    _warn("the archive's copy is incomplete; pass partial=True to get it", path=str(result.path))
                else:
                    yield _volume(result)
                if result.path and not is_kept:
                    result.path.unlink(missing_ok=True)
        while present:
            yield _volume(present.pop())
    if failed:
        raise Error(f"{len(failed)} of the volumes could not be fetched; the first: {failed[0].detail}")


def _volume(result: Result) -> Volume:
    path, is_partial = Path(str(result.path)), result.outcome is Outcome.PARTIAL
    try:
        with path.open("rb") as file:
            number = parse_header(file.read(HEADER_SIZE)).volume.number
    except FramingError:
        number = 0
    return Volume(result.site, result.time, number, "partial" if is_partial else "complete", path, (), is_partial)

"""Runs the daemon without its sources, until its tables have dealt with all that the queue holds."""

import asyncio
import sys
from collections.abc import Collection
from dataclasses import replace

from ...app.daemon import Daemon
from ...config.sections import Http, Pqact
from ...config.settings import Config
from ...errors import Error
from ...runtime import log as logging
from ...runtime.signals import end_at_signals
from ...runtime.status import as_json
from ...runtime.units import say_count
from ..common import run_until_signal

_PROGRESS_SECONDS = 10.0


class Unfinished(Error):
    """A signal came, or a program or a disk is stuck. The work that is left waits in the queue."""


def finish_tables(config: Config, retiring: Collection[Pqact] = (), until: int = 0) -> None:
    """The `retiring` tables, which are among those of `config`, end for good at the position `until`."""
    alone = replace(
        config,
        upstream=(),
        server=None,
        bucket=None,
        archive=replace(config.archive, backfill=False),
        queue=replace(config.queue, always=True, max_age=None),
        http=Http(None),
        rtstats=(),
        scour=None,
        exec=(),
    )
    logging.configure("error", "text", sys.stderr)
    run_until_signal(lambda stop: _finish(alone, retiring, until, stop))
    end_at_signals()


async def _finish(config: Config, retiring: Collection[Pqact], until: int, stop: asyncio.Event) -> None:
    daemon = Daemon(config)
    daemon.is_taking_over = True
    daemon.tables = [rules._replace(until=until) if rules.settings in retiring else rules for rules in daemon.tables]

    async def see_to_the_end() -> None:
        await daemon.started.wait()
        await daemon.inserts.empty_inbox()
        daemon.input_ended.set()
        while True:
            await asyncio.sleep(_PROGRESS_SECONDS)
            tables = as_json(daemon.report())["pqact"]
            left = sum(table["behind"] + sum(entry["backlog"] for entry in table["entries"]) for table in tables)
            print(f"still working; {say_count(left, 'product')} to go", flush=True)

    watching = asyncio.create_task(see_to_the_end())
    try:
        await daemon.run(stop)
    except Error as error:
        if not daemon.started.is_set():
            raise
        raise Unfinished(error) from None
    finally:
        watching.cancel()
    for entry in (entry for accounts in daemon.pqact.accounts for entry in accounts.values()) if daemon.pqact else ():
        if entry.failures or entry.dropped:
            count = say_count(max(entry.failures, entry.dropped), "product")
            print(f"warning: {entry.entry} failed for {count}: {entry.last_error}", file=sys.stderr)
    if stop.is_set():
        raise Unfinished("it was interrupted")

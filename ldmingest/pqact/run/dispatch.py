"""Sends each job of a table to its lane, within the table's limits."""

import asyncio
import hashlib
import json
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from ...config.sections.pqact import Pqact
from ..language.conf import Entry
from .accounts import Accounts
from .lanes import Decoder, Lane, ProgramPerJob
from .programs import Job, Shop

_LANES_PER_PIPE = 10


class Dispatcher:
    """A lane's name is its kind and a digest; a backlog left on disk is in a folder of that name."""

    def __init__(
        self,
        settings: Pqact,
        directory: Path,
        folder: Path,
        accounts: Accounts,
        spawn: Callable[[Coroutine[Any, Any, None]], object],
    ) -> None:
        slots = asyncio.Semaphore(settings.max_children), asyncio.Semaphore(settings.max_pipes)
        self._shop = Shop(settings, directory, accounts, *slots, spawn, self._free_a_pipe)
        self._folder = folder
        #: The least recently used first.
        self.lanes: dict[str, Lane] = {}
        for left in sorted(folder.iterdir()) if folder.is_dir() else ():
            self._open(left.name)

    def _open(self, name: str) -> Lane:
        shop, folder = self._shop, self._folder / name
        if name.startswith("pipe"):
            lane: Lane = Decoder(shop, folder)
        else:
            lane = ProgramPerJob(shop, folder, serial=name.startswith("wait"))
        self.lanes[name] = lane

        async def run() -> None:
            await lane.run()
            del self.lanes[name]

        shop.spawn(run())
        return lane

    def lane_name(self, entry: Entry, argv: list[str]) -> str:
        if entry.action == "EXEC" or "close" in entry.options:
            kind, same = "wait" if "wait" in entry.options else "each", [entry.pattern.text, entry.arguments.text]
        else:  # entries with equal words share one decoder
            kind, same = "pipe", [" ".join([*entry.option_words, *argv])]
        return f"{kind}-{hashlib.sha256(json.dumps(same).encode()).hexdigest()[:24]}"

    def submit(self, name: str, job: Job) -> Lane | None:
        """Return the lane that has taken the job, or None if it was dropped."""
        shop, lane = self._shop, self.lanes.get(name)
        limit = shop.settings.max_backlog
        if lane is None and len(self.lanes) >= _LANES_PER_PIPE * shop.settings.max_pipes + 1000:
            shop.accounts.drop(job.label, "too many decoders are waiting for a pipe; see max_pipes")
            return None
        # Only a lane that holds more than its share loses anything.
        if lane and shop.backlog_bytes >= limit and lane.queue.size >= limit / len(self.lanes):
            shop.accounts.drop(job.label, "the backlog is at max_backlog")
            return None
        lane = lane or self._open(name)
        self.lanes[name] = self.lanes.pop(name)
        lane.put(job)
        return lane

    def _free_a_pipe(self) -> None:
        for lane in self.lanes.values():
            if isinstance(lane, Decoder) and lane.idle.is_set() and lane.close():
                return

    async def drain(self) -> None:
        """Wait for the backlogs and the programs. A stuck lane keeps its backlog for the next run."""
        while self._shop.finishing or any(not lane.is_stuck for lane in self.lanes.values()):
            for lane in self.lanes.values():
                lane.close()
            await asyncio.sleep(0.01)

"""Works off the outbox for one output: at least once, with back-off, never holding up ingest."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from ..errors import describe
from ..runtime.backoff import Backoff
from ..runtime.gate import wait_for_wake
from ..runtime.log import log
from ..store.events import Event
from ..store.outbox import Outbox
from ..store.places import Store
from ..store.reading import Gone
from .base import GiveUp, Output, TryAgain

_SAVE_SECONDS = 1.0
_COUNT_SECONDS = 5.0


@dataclass(slots=True)
class OutputStats:
    delivered: int = 0
    failures: int = 0
    dropped: int = 0
    backlog: int = 0
    #: The last failure, until a delivery succeeds.
    trouble: str | None = None


class Delivery:
    def __init__(
        self, output: Output, store: Store, stats: OutputStats, cursor: int, all_of: Mapping[str, "Delivery"]
    ) -> None:
        self.output = output
        self._store = store
        self._outbox = Outbox(store.ledger.database)
        self._stats = stats
        self._all = all_of
        self._taken = self._saved = cursor
        self._in_hand: set[int] = set()
        self._unsaved: dict[int, bool] = {}  # whether each was given up
        self._wake = asyncio.Event()
        self._draining = False

    @property
    def cursor(self) -> int:
        return min(self._in_hand, default=self._taken + 1) - 1

    def on_event(self, event: Event) -> None:
        if event.kind in self.output.kinds:
            self._wake.set()

    def drain(self) -> None:
        """`run` returns once nothing waits, or what waits cannot be delivered now."""
        self._draining = True
        self._wake.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        saved_at = counted_at = float("-inf")
        tasks: set[asyncio.Task[None]] = set()
        try:
            while True:
                for task in [task for task in tasks if task.done()]:
                    tasks.remove(task)
                    task.result()
                try:
                    newest = self._outbox.newest()
                    tasks.update(loop.create_task(self._deliver(*item)) for item in await self._take(newest))
                    if loop.time() - saved_at >= _SAVE_SECONDS:
                        saved_at = loop.time()
                        await self.save()
                    if self.cursor >= newest:
                        self._stats.backlog = 0
                    elif loop.time() - counted_at >= _COUNT_SECONDS:
                        counted_at, waiting = loop.time(), (self.output.name, self.cursor, newest, self.output.kinds)
                        self._stats.backlog = await asyncio.to_thread(self._outbox.count, *waiting)
                    if self._draining and (self.cursor >= self._outbox.newest() or self._is_blocked()):
                        return
                except OSError as error:
                    log.warning("the outbox cannot be used just now", detail=describe(error))
                await wait_for_wake(self._wake, 0.25 if self.output.follows else _SAVE_SECONDS)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _is_blocked(self) -> bool:
        leaders = (self._all[output.name] for output in self.output.follows)
        return bool(self._in_hand and self._stats.trouble) or any(leader._is_blocked() for leader in leaders)

    async def _take(self, newest: int) -> list[tuple[int, Event]]:
        through = min([newest, *(self._all[output.name].cursor for output in self.output.follows)])
        room = self.output.concurrency - len(self._in_hand)
        if room <= 0 or through <= self._taken:
            return []
        waiting = (self.output.name, self._taken, through, self.output.kinds)
        items = await asyncio.to_thread(self._outbox.between, *waiting, room)
        self._in_hand.update(sequence for sequence, _ in items)
        self._taken = items[-1][0] if len(items) == room else through
        return items

    async def save(self) -> None:
        cursor, settled = self.cursor, dict(self._unsaved)
        if cursor > self._saved or settled:
            await asyncio.to_thread(self._outbox.advance, self.output.name, cursor, settled)
            self._saved = cursor
            for sequence in settled:
                del self._unsaved[sequence]

    def _has_dropped(self, sequence: int) -> bool:
        return self._unsaved.get(sequence) or self._outbox.was_dropped(self.output.name, sequence)

    async def _deliver(self, sequence: int, event: Event) -> None:
        backoff, stats = Backoff(0.5, 30), self._stats
        about = {"output": self.output.label, "site": event.volume.site, "time": event.volume.iso_time}
        while True:
            try:
                if leader := next((o for o in self.output.follows if self._all[o.name]._has_dropped(sequence)), None):
                    raise GiveUp(f"{leader.label} gave it up")
                await self.output.deliver(event, self._store)
                stats.delivered += 1
                self._unsaved[sequence] = False
            except BlockingIOError:  # its volume is being moved into place
                await asyncio.sleep(0.05)
                continue
            except (TryAgain, OSError) as error:
                stats.failures += 1
                stats.trouble = describe(error)
                log.warning("output failed, and will be tried again", detail=stats.trouble, **about)
                await asyncio.sleep(backoff.next_delay())
                continue
            except (GiveUp, Gone) as error:
                stats.failures += 1
                stats.dropped += 1
                self._unsaved[sequence] = True
                log.warning("output failed", detail=str(error), **about)
            break
        stats.trouble = None
        self._in_hand.remove(sequence)
        self._wake.set()

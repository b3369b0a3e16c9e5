"""One running pqact.conf: its queue of products, its record of progress, reloading and stopping."""

import asyncio
import contextlib
import hashlib
import os
import time
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...config.sections.pqact import Pqact
from ...config.settings import Config
from ...errors import ConfigError, StateLost, describe
from ...ldm.feedtypes import ANY
from ...ldm.messages import Spec
from ...ldm.metadata import pack_product, unpack_product
from ...ldm.posix import Selector
from ...ldm.product import WIRE_TEXT, Info, Product
from ...level2.keys import VolumeId
from ...runtime.gate import Gate, wait_for_wake
from ...runtime.log import log
from ...store.places import Store
from ..language.conf import Conf, read_conf
from ..language.lint import lint
from .accounts import Accounts, EntryStats
from .acted import Acted
from .actions import Actions, Planner
from .dispatch import Dispatcher
from .ordering import Sequencer
from .spill import SpillQueue

_BEGIN = Product(Info(0, 0, bytes(16), "localhost", ANY, 0, "_BEGIN_", 0), b"")
_SAVE_SECONDS = 1.0
_PAUSE_AT_BYTES = 8 << 20
_SPILL_AT_BYTES = 16 << 20
_PATIENCE_SECONDS = 1.0
_LEAST_MEMORY_SECONDS = 6 * 3600.0


class _Progress(NamedTuple):
    """A moment at which every action of the products so far had been carried out or queued on disk."""

    products: int
    digests: list[bytes]
    written: set[str]
    written_bytes: int
    spent: list[Path]


def load_conf(settings: Pqact, config: Config) -> Conf:
    conf = read_conf(settings.file)
    conf.warnings = lint(conf, settings.directory or config.data_dir)
    return conf


class Table:
    def __init__(
        self,
        settings: Pqact,
        conf: Conf,
        config: Config,
        store: Store,
        gate: Gate,
        accounts: Accounts,
        report_trouble: Callable[[str, str | None], None],
    ) -> None:
        # Not the file's folder: progress and backlog should survive a move of the configuration.
        twins = [t for t in config.pqact if t.file.name == settings.file.name]
        place = next(n for n, twin in enumerate(twins) if twin is settings)
        self._name = name = hashlib.sha256(os.fsencode(f"{settings.file.name} {place}")).hexdigest()[:12]
        self._settings, self._config, self._store, self._gate = settings, config, store, gate
        self._accounts, self._report_trouble = accounts, report_trouble
        self._use(conf)
        self._label = settings.file.name
        self._selector = Selector([Spec(settings.feed, settings.pattern)])
        keep = max([_LEAST_MEMORY_SECONDS, *(2 * upstream.backlog for upstream in config.upstream)])
        self._acted = Acted(store.ledger.database, name, keep)
        folder, directory = Path(store.state_dir, "pqact", name), settings.directory or config.data_dir
        self._inbox = SpillQueue(folder / "inbox", _SPILL_AT_BYTES)
        self._sequencer = Sequencer(folder / "early", self._acted, config.assembly.gap_timeout, time.monotonic())
        self._tasks: set[asyncio.Task[None]] = set()
        self._failure: BaseException | None = None
        self._dispatcher = Dispatcher(settings, directory, folder / "lanes", accounts, self._spawn)
        planner = Planner(directory, config.state_path)
        trouble = partial(report_trouble, f"pqact files {name}")
        self._actions = Actions(planner, self._dispatcher, accounts, settings.wait_limit, trouble)
        self._offered, self._handled, self._safe = len(self._inbox), 0, 0
        self._saving: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        self._draining = False

    def _use(self, conf: Conf) -> None:
        self._conf = conf
        for entry in conf.entries:
            self._accounts.setdefault(entry.label, EntryStats())
        for warning in conf.warnings:
            log.warning("pqact file", detail=warning, always=True)

    def reload(self) -> None:
        try:
            self._use(load_conf(self._settings, self._config))
        except ConfigError as error:
            log.error("the pqact file is bad, so the old table stays in force", detail=str(error), always=True)
        else:
            log.info("pqact file reloaded", file=str(self._settings.file), entries=len(self._conf.entries))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        def finished(task: "asyncio.Task[None]") -> None:
            self._tasks.discard(task)
            if not task.cancelled() and task.exception():
                self._failure = task.exception()
                self._wake.set()

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finished)
        return task

    def offer(self, product: Product) -> None:
        if not self._selector.selects(product.info):
            return
        if self._inbox.size >= self._settings.max_backlog + _SPILL_AT_BYTES:
            self._accounts.drop(self._label, "the table is more than max_backlog behind")
            return
        self._inbox.put(pack_product(product))
        self._offered += 1
        self._wake.set()
        if self._inbox.size > _PAUSE_AT_BYTES or self._inbox.trouble:
            self._regulate()

    def wants(self, info: Info) -> bool:
        return (
            self._selector.selects(info) and self._acted.of(info) not in self._acted and bool(self._conf.matches(info))
        )

    def progress(self) -> tuple[int, int]:
        return self._offered, self._safe

    def _regulate(self) -> None:
        """Reading waits for a disk that is keeping up, but for no child and no hung file system."""
        since, now = self._actions.writing_since, asyncio.get_running_loop().time()
        stuck = self._actions.awaits_child or (since is not None and now - since >= _PATIENCE_SECONDS)
        self._gate.hold(self._name, not stuck and _PAUSE_AT_BYTES < self._inbox.size < _SPILL_AT_BYTES)
        if self._inbox.trouble:
            self._report_trouble(f"pqact backlog {self._name}", describe(self._inbox.trouble))

    async def _watch_queues(self) -> None:
        while True:
            await asyncio.sleep(0.25)
            queues = [self._inbox, *(lane.queue for lane in self._dispatcher.lanes.values())]
            for queue in queues:
                queue.store()
            trouble = next((queue.trouble for queue in queues if queue.trouble), None)
            self._report_trouble(f"pqact backlog {self._name}", describe(trouble) if trouble else None)
            waiting = self._accounts[self._label]
            waiting.backlog, waiting.backlog_bytes = len(self._inbox), self._inbox.size
            self._regulate()

    def stop(self, *, drain: bool) -> None:
        """`run` returns once everything is acted on, or without `drain` once it is saved for the next run."""
        self._draining = True
        if not drain:
            self._actions.stopping.set()
        self._wake.set()

    async def run(self) -> None:
        try:
            self._spawn(self._watch_queues())
            await self._actions.perform(self._conf, _BEGIN)
            await self._work()
            self._actions.files.close_idle(0)
            drained = self._spawn(self._dispatcher.drain())
            while not drained.done() and not self._actions.stopping.is_set():
                await wait_for_wake(self._wake, 0.01)
            await asyncio.wait([drained], timeout=0.4)
            if self._saving:
                await self._saving
            await self._cancel_tasks()
            await self._save_everything()
        except OSError as error:
            raise StateLost(f"pqact cannot use its backlog: {describe(error)}") from None
        finally:
            await self._cancel_tasks()

    async def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _work(self) -> None:
        saved_at, actions = time.monotonic(), self._actions
        while not actions.stopping.is_set() and (self._inbox or not self._draining):
            if self._failure:
                raise self._failure
            if not self._inbox:
                await wait_for_wake(self._wake, _SAVE_SECONDS / 4)
            turn_ends = time.monotonic() + 0.01
            while self._inbox and not (actions.has_full_batch or actions.stopping.is_set()):
                await self._take(unpack_product(self._inbox.first()))
                self._inbox.pop()
                self._handled += 1
                if time.monotonic() > turn_ends:
                    break
            self._regulate()
            await actions.write_files()
            await asyncio.sleep(0)
            if time.monotonic() - saved_at >= _SAVE_SECONDS and (not self._saving or self._saving.done()):
                saved_at = time.monotonic()
                for volume in self._sequencer.overdue(saved_at):
                    await self._release(volume, over_holes=True)
                await actions.write_files()
                actions.files.close_idle()
                with contextlib.suppress(OSError):  # on a full disk, progress waits until there is room
                    self._saving = self._spawn(self._save(self._progress()))
        await actions.write_files()

    async def _take(self, product: Product) -> None:
        if self._acted.of(product.info) in self._acted:
            return
        if self._settings.order == "arrival":
            await self._act(product)
            return
        while True:
            try:
                held = self._sequencer.holds_back(product, time.monotonic())
                break
            except OSError as error:
                self._report_trouble(f"pqact order {self._name}", describe(error))
                await asyncio.sleep(0.5)
        self._report_trouble(f"pqact order {self._name}", None)
        if not held:
            await self._act(product)
            if volume := self._sequencer.passed(product.info.identifier, time.monotonic()):
                await self._release(volume, over_holes=False)

    async def _act(self, product: Product) -> None:
        self._acted.add(self._acted.of(product.info))
        await self._actions.perform(self._conf, product)

    async def _release(self, volume: VolumeId, *, over_holes: bool) -> None:
        for product in self._sequencer.release(volume, over_holes=over_holes):
            if self._acted.of(product.info) not in self._acted:
                await self._act(product)
            self._sequencer.passed(product.info.identifier, time.monotonic())
            if self._actions.has_full_batch:
                await self._actions.write_files()

    def _progress(self) -> _Progress:
        files, sequencer = self._actions.files, self._sequencer
        written = {os.fsdecode(path.encode(WIRE_TEXT)) for path in files.written} | sequencer.written
        for lane in self._dispatcher.lanes.values():
            written.update(lane.queue.save())
        progress = _Progress(self._handled, self._acted.unsaved(), written, files.written_bytes, sequencer.spent)
        files.written, files.written_bytes, sequencer.written, sequencer.spent = set(), 0, set(), []
        return progress

    async def _save(self, progress: _Progress) -> None:
        def save() -> None:
            # A later action may have moved a file away, and a sync that fails cannot be made good.
            files = [path for path in progress.written if os.path.isfile(path)]
            try:
                self._store.disk.sync_files(files, progress.written_bytes)
            except (OSError, StateLost) as error:
                log.warning("a file of pqact could not be synced", detail=describe(error))
            if progress.digests:
                self._acted.save(progress.digests, time.time())
            self._sequencer.remove(progress.spent)

        if progress.digests or progress.written or progress.spent:
            with contextlib.suppress(OSError):  # the digests stay unsaved, and the next save takes them
                await asyncio.to_thread(save)
                self._acted.saved(progress.digests)
                self._safe = progress.products
        else:
            self._safe = progress.products

    async def _save_everything(self) -> None:
        progress = self._progress()._replace(products=self._offered)
        progress.written.update(self._inbox.save())
        await self._save(progress)

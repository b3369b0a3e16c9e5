"""What a table and its lanes share."""

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ...config.sections.pqact import Pqact
from ...config.settings import Config
from ...errors import describe
from ...ldm.messages import Spec
from ...ldm.posix import Selector
from ...ldm.product import Info, Product
from ...level2.keys import parse_key
from ...queue import Entry, ProductQueue
from ...runtime.problems import Area
from ...runtime.threads import Threads
from ...store.places import Store
from ..language.conf import Conf
from ..language.plan import Planner
from .accounts import Accounts
from .files import Files
from .format1 import Format1
from .jobs import BEGIN, BEGIN_PRODUCT, Source
from .journal import Change, Journal, Saved
from .programs import Program

if TYPE_CHECKING:
    from .lanes import Lane

RETRY_SECONDS = 0.5


@dataclass
class Services:
    """All that the tables touch outside themselves, so that a simulation can stand in for it."""

    queue: ProductQueue
    store: Store
    accounts: Accounts
    boot: bytes
    open_files: Callable[[], Files] = Files
    start_program: Callable[[list[str], Path, bool], Awaitable[Program]] = Program.start
    #: The time of this start, if no earlier work was on record then.
    began_afresh: float | None = None
    threads: Threads = field(default_factory=lambda: Threads("pqact"))


class Rules(NamedTuple):
    """What a reload replaces."""

    settings: Pqact
    conf: Conf
    planner: Planner
    selector: Selector
    directory: Path
    sites: frozenset[str]
    gap_timeout: float

    @classmethod
    def of(cls, settings: Pqact, conf: Conf, config: Config) -> "Rules":
        planner, selector = Planner.for_table(settings, config), Selector([Spec(settings.feed, settings.pattern)])
        directory = settings.directory or config.data_dir
        return cls(settings, conf, planner, selector, directory, frozenset(config.sites), config.assembly.gap_timeout)

    def selects(self, info: Info) -> bool:
        key = parse_key(info.identifier) if self.sites else None
        return self.selector.selects(info) and not (key and key.volume.site not in self.sites)


class Context:
    group: asyncio.TaskGroup

    def __init__(self, services: Services, saved: Saved, rules: Rules) -> None:
        self.services, self.saved, self.rules = services, saved, rules
        self.queue, self.accounts, self.threads = services.queue, services.accounts, services.threads
        self.journal = Journal(services.store, saved, services.boot)
        self.format_1 = Format1(services.store, json.loads(saved.description)["format_1"])
        #: The least recently used first.
        self.lanes: dict[str, Lane] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        #: The unfinished jobs whose programs have been given their products.
        self.handed_over: set[int] = set()
        #: What waits for programs.
        self.backlog_bytes = 0
        #: Programs that count against `max_children` and `max_pipes`, and those that are starting or ending.
        self.children = self.pipes = self.starting = self.ending = 0
        #: How many `EXEC -wait` jobs the lanes have yet to do.
        self.open_waits = 0
        self.is_stopping = False
        self._changed = asyncio.Event()

    @property
    def settings(self) -> Pqact:
        return self.rules.settings

    def spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = self.group.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    def notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def until(self, is_over: Callable[[], object], seconds: float | None = None) -> bool:
        """The condition is tried again at each `notify`, which the table also calls ten times a second."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not is_over():
                    await self._changed.wait()
        return bool(is_over())

    async def commit(self, changes: list[Change], *, durable: bool) -> None:
        subject = f"{self.settings.file.name} progress"
        while True:
            try:
                await self.threads.run(self.journal.commit, changes, durable)
                return self.accounts.problems.clear(Area.PQACT, subject)
            except OSError as error:
                if self.is_stopping:
                    raise
                what, cure = "pqact cannot save its progress, so it waits", "make room in the state directory"
                self.accounts.problems.report(Area.PQACT, subject, what=what, cause=describe(error), cure=cure)
            await asyncio.sleep(RETRY_SECONDS)

    async def load(self, sources: set[Source], job: int | None = None) -> dict[Source, Product]:
        """Those of the products that are still there."""
        listed: dict[int, Entry] = {}
        is_of_lost_queue = job is not None and job <= self.saved.orphaned
        numbers = [] if is_of_lost_queue else sorted(source for source in sources if isinstance(source, int))
        for number in numbers:
            if number not in listed:
                listed |= {e.seq: e for e in await self.queue.cursor(number).read(min(256, 4 * len(numbers) - 3))}
        entries = [listed[number] for number in numbers if number in listed]
        found = zip(entries, await self.queue.load(entries), strict=True)
        products: dict[Source, Product] = {e.seq: Product(e.info, data) for e, data in found if data is not None}
        for name in [source for source in sources if isinstance(source, str)]:
            if product := BEGIN_PRODUCT if name == BEGIN else await self.threads.run(self.format_1.read, name):
                products[name] = product
        return products

"""The intake with the queue and assembly behind it, fed by an upstream, a pusher and a pipe, on a failing machine.

The upstream resumes from its saved point. The pusher sends again what was not acknowledged. The pipe never sends a
product twice after a kill, and after a power cut only what no checkpoint had saved.
"""

import asyncio
import contextlib
import random
from collections import Counter

from ldmingest.config.settings import Config
from ldmingest.ingest import handoff
from ldmingest.ingest.health import DiskHealth
from ldmingest.ingest.intake import Intake
from ldmingest.ldm.product import Info, Product
from ldmingest.runtime.gate import Gate
from ldmingest.runtime.problems import Problems
from ldmingest.store.queue import ProductQueue, QueueLimits
from tests.support.queued import entries_of
from tests.support.radar import Item, Scan
from tests.support.rig import Rig
from tests.support.simdisk import Crash, SimDisk
from tests.support.simqueue import SimQueueDisk

SOURCES = ("upstream", "push", "pipe")


def product_of(item, source):
    signature = item.signature[:15] + source[1].encode() if item.identifier.startswith("L2") else item.signature
    return Product(Info(0, 0, signature, source, item.feedtype, 0, item.identifier, len(item.data)), item.data)


class Simulation:
    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.disk = SimDisk(chance)
        self.rig = Rig(disk=self.disk, gap_timeout=1e6, idle_timeout=1e6)
        self.scans = [Scan(f"K{n:03d}", count=chance.randint(2, 8), size=chance.choice([60, 5000])) for n in range(3)]
        self.items = [item for scan in self.scans for item in scan.items]
        self.items += [Item(f"text {n}", b"%d" % n, 1) for n in range(5)]
        self.feeds = {source: [] for source in SOURCES}
        for item in chance.sample(self.items, len(self.items)):
            for source in chance.sample(SOURCES, chance.choice([1, 1, 2])):
                self.feeds[source].append(item)
        self.sent, self.safe = dict.fromkeys(SOURCES, 0), dict.fromkeys(SOURCES, 0)
        self.counts = Counter()

    def run(self):
        for _ in range(self.chance.randint(1, 6)):
            self.disk.crash_at = self.disk.operations + self.chance.randint(1, 70)
            with contextlib.suppress(Crash):
                asyncio.run(self._live())
            self.counts["crashes"] += 1
            if self.chance.random() < 0.5:
                self.disk.cut_power()
                self.sent["pipe"] = self.safe["pipe"]
        self.disk.crash_at = None
        asyncio.run(self._live())
        self.disk.cut_power()
        assert self.rig.files == {scan.name: scan.whole for scan in self.scans}
        queue = self._open_queue()
        entries = entries_of(queue)
        held = [(entry.info.identifier, bytes(data)) for entry, data in zip(entries, queue.read(entries), strict=True)]
        assert sorted(held) == sorted((item.identifier, item.data) for item in self.items)

    def _open_queue(self):
        return ProductQueue.open("/state/queue", QueueLimits(1 << 19), SimQueueDisk(self.disk), steady=lambda: 0.0)

    async def _live(self):
        rig, gate = self.rig, Gate()
        rig.restart()
        queue = self._open_queue()
        intake = Intake(Config(), rig.engine, gate, DiskHealth(gate, Problems(), "/state"), Problems(), queue)
        intake.catch_up(queue, handoff.saved_position(queue, rig.store.ledger))
        await intake._catch_up()
        self.counts["caught up"] += rig.stats.sources["queue"].products if rig.stats.sources else 0
        point = rig.store.ledger.resume_point("upstream")
        self.sent |= {"upstream": int(point.position) if point else 0, "push": self.safe["push"]}
        while behind := [source for source in SOURCES if self.sent[source] < len(self.feeds[source])]:
            source, dice = self.chance.choice(behind), self.chance.random()
            if dice < 0.8:
                product, stats = product_of(self.feeds[source][self.sent[source]], source), rig.stats.source(source, "")
                position = ("upstream", b"%d" % (self.sent[source] + 1)) if source == "upstream" else None
                intake.deliver(product, stats, position, once=position is None)
                self.sent[source] += 1
            elif dice < 0.9:
                self._commit(rig.engine.take_urgent_batch())
            else:
                await self._checkpoint(intake, queue)
        await self._checkpoint(intake, queue)

    async def _checkpoint(self, intake, queue):
        await intake._work_off()  # a volume's first record waits to be read
        self._commit(self.rig.engine.take_checkpoint(intake.take_resume_points(), queue.prepare_sync()))
        self.safe = dict(self.sent)

    def _commit(self, batch):
        self.rig.engine.committer.commit(batch, self.rig.wall)
        self.rig.engine.apply_commit(batch, self.rig.wall)

"""The engine on a simulated disk, with a clock that moves only when told."""

import random

from ldmingest.ingest.engine import Engine
from ldmingest.ingest.fetched import describe_fetched
from ldmingest.ingest.stats import Stats
from ldmingest.level2.assembly.assembler import Rules
from ldmingest.level2.keys import VolumeId, parse_key
from ldmingest.level2.records import check_record
from ldmingest.store.committer import Committer
from ldmingest.store.layout import Layout
from ldmingest.store.ledger.volumes import Ledger
from ldmingest.store.places import Store

from .simdisk import SimDatabase, SimDisk

WALL = 1_800_000_000.0


def record_of(item):
    return check_record(parse_key(item.identifier), item.data)


class Rig:
    def __init__(self, layout="icd", *, disk=None, append=False, **rules):
        self.disk = disk or SimDisk(random.Random(0))
        self.store = Store("/data", "/state", Layout(layout), self.disk, Ledger(SimDatabase(self.disk)))
        self.rules = Rules(hold_extras=append, **rules)
        self.now = 0.0
        self.clock_error = 0.0
        self.events = []
        self.restart()

    def restart(self):
        posted = ("complete", "partial", "repaired", "extra", "record", "lost")
        committer = Committer(self.store, append_extras=self.rules.hold_extras, posted=posted)
        self.stats = Stats()
        self.engine = Engine(self.store, committer, self.rules, self.stats)
        self.events += self.engine.recover(self.now, self.wall)

    def lose_state(self):
        self.store = Store("/data", "/state", self.store.layout, self.disk, Ledger(SimDatabase(self.disk)))
        self.restart()

    def feed(self, *items, source=""):
        for item in items:
            self.engine.accept(record_of(item), self.now, self.wall, source=source)
        self.commit()

    def wait(self, seconds):
        self.now += seconds
        self.tick()
        self.engine.make_room(self.store.state_room())
        self.commit()

    def tick(self):
        """Only when the engine asks for it, so that a deadline which it forgets is noticed."""
        if self.now >= self.engine.due:
            self.engine.tick(self.now)

    def commit(self):
        self.events += self.engine.flush(self.wall)

    def fetch(self, scan, *, file_kind="", data=None, restore_removed=False, whole=True):
        """Offer a volume, or its model data, as one file from the archive. Return whether it was taken."""
        path = "/state/fetched"
        self.disk.append(path, 0, data or (scan.model.data if file_kind else scan.whole))
        volume = VolumeId(scan.site, scan.stamp, 0 if file_kind else scan.number)
        fetched = describe_fetched(self.store, path, volume, "V06", file_kind=file_kind, whole=whole)
        return self.engine.adopt(fetched, self.now, self.wall, restore_removed=restore_removed)

    def move_away(self, name):
        for folder in ("/data", f"/data/{name}".rpartition("/")[0]):
            self.disk.settle(folder)
        del self.disk.live[f"/data/{name}"], self.disk._durable[f"/data/{name}"]

    @property
    def wall(self):
        return WALL + self.now + self.clock_error

    @property
    def files(self):
        return self.disk.visible()

    @property
    def outcomes(self):
        return [event.kind for event in self.events if event.kind != "record"]

    def site(self, name="KTLX"):
        return self.stats.site(name)

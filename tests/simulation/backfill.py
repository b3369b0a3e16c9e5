"""Backfill under outages, losses, a lagging archive, power cuts, clock steps and a user who removes files.

The planner, the engine and the ledger are the real ones. Run more seeds with `python -m tests.simulation.backfill N`.
"""

import contextlib
import random
import sys
from collections import Counter

from ldmingest.ingest.fetched import describe_fetched
from ldmingest.level2.keys import VolumeId
from ldmingest.runtime import log
from ldmingest.sources.archive.catalogue import day_prefix
from ldmingest.sources.archive.gaps import stamp_at
from ldmingest.sources.archive.planner import BackfillLimits, BackfillPlanner
from ldmingest.sources.s3 import ListedObject
from tests.support.buckets import archive_key
from tests.support.radar import Scan
from tests.support.rig import WALL, Rig
from tests.support.simdisk import Crash, SimDisk

HOUR = 3600
STEP = 300
#: The radars start shortly before a midnight.
START = -WALL % 86_400 - HOUR
LENGTH = 4 * HOUR
LIMITS = BackfillLimits(max_age=48 * HOUR, backlog=1200, ledger_age=HOUR)


class Simulation:
    def __init__(self, seed, planner=BackfillPlanner):
        self.chance = chance = random.Random(seed)
        self.disk = SimDisk(chance, two_file_systems=chance.random() < 0.3)
        self.rig = Rig(disk=self.disk, gap_timeout=60, idle_timeout=900, repair_window=600)
        self.rig.now = START
        self._make_planner = lambda: planner(self.rig.store, LIMITS)
        self.planner = self._make_planner()
        self.scans = sorted((*self._radar("KAAA"), *self._radar("KBBB")), key=lambda scan: scan.sent)
        self.unsent = list(self.scans)
        self.removed = set()
        self.counts = Counter()

    def _radar(self, site):
        chance = self.chance
        number, began = chance.choice([1, 500, 975, 995]), START
        while began < START + LENGTH:
            scan = Scan(site, stamp_at(WALL + began), number, count=3, size=4)
            is_first = began == START  # backfill starts from it
            scan.sent = began + 240
            scan.on_feed = (
                scan.items if is_first or chance.random() < 0.8 else chance.sample(scan.items, chance.randrange(3))
            )
            lag = chance.choice([60, 300, 600, 3 * HOUR])
            scan.archived = scan.sent + lag if chance.random() < 0.95 else float("inf")
            yield scan
            number = 1 if number > 5 and chance.random() < 0.03 else number % 999 + 1
            began += chance.choice([240, 270, 360, 600]) if chance.random() < 0.97 else chance.randrange(HOUR) or 1

    def run(self):
        chance, rig = self.chance, self.rig
        link_down_until = self._step(feed=True)
        while rig.now < START + LENGTH + 7 * HOUR:
            is_stormy = rig.now < START + LENGTH + HOUR
            if is_stormy and chance.random() < 0.03:
                link_down_until = rig.now + chance.randrange(3 * HOUR)
            if is_stormy and chance.random() < 0.03:
                rig.now += chance.randrange(3 * HOUR)  # the daemon is off
                self._restart()
            self.disk.crash_at = (
                self.disk.operations + chance.randint(1, 30) if is_stormy and chance.random() < 0.1 else None
            )
            try:
                self._step(feed=rig.now >= link_down_until, troubled=is_stormy)
            except Crash:
                self.counts["crashes"] += 1
                self.disk.crash_at = None
                self.disk.cut_power()
                self._restart()
        self.disk.crash_at = None
        for _ in range(8):
            self._step(feed=True)
        self._check()
        return self

    def _restart(self):
        self.disk.crash_at = None
        self.rig.restart()
        self.planner = self._make_planner()
        self._survey()

    def _step(self, *, feed, troubled=False):
        rig = self.rig
        rig.wait(STEP if self.unsent else 3 * STEP)
        while feed and self.unsent and self.unsent[0].sent <= rig.now:
            if rig.now - self.unsent[0].sent <= LIMITS.backlog:
                rig.feed(*self.unsent[0].on_feed)
            del self.unsent[0]
        if troubled:
            self._meddle()
        for request in self._survey().requests:
            if not (troubled and self.chance.random() < 0.2):  # the archive is down
                self._answer(request)
        self._survey()
        with rig.store.ledger.database.write() as transaction:
            old = WALL + rig.now - LIMITS.ledger_age
            transaction.execute("DELETE FROM volumes WHERE finished < ? AND stage IN ('whole', 'expired')", (old,))
        return rig.now

    def _meddle(self):
        whole = sorted(name for name in self.rig.files if name.endswith(".raw"))
        if whole and self.chance.random() < 0.3:
            self.removed.add(name := self.chance.choice(whole[-6:]))
            self.rig.move_away(name)
        if self.chance.random() < 0.05:
            self._survey(clock_error=self.chance.choice([30, -30]) * 24 * HOUR)

    def _survey(self, clock_error=0):
        now = self.rig.now
        return self.planner.scan(now, WALL + now + clock_error, lambda stamp: WALL + now - stamp)

    def _answer(self, request):
        rig = self.rig
        archive = {archive_key(scan.site, scan.stamp): scan for scan in self.scans if scan.archived <= rig.now}
        for day in request.days:
            keys = [key for key in archive if key.startswith(day_prefix(request.site, day))]
            for volume in self.planner.wanted(
                request, [ListedObject(key, len(archive[key].whole), None) for key in keys]
            ):
                scan = archive[volume.copies[""][0].key]
                assert scan.name not in self.removed, f"{scan.name} was removed, and is fetched again"
                assert scan.name not in rig.files, f"{scan.name} is there, and is fetched again"
                self.disk.append("/state/download", 0, scan.whole)
                fetched = describe_fetched(
                    rig.store, "/state/download", VolumeId(scan.site, scan.stamp, scan.number), "V06"
                )
                self.counts["backfilled"] += rig.engine.adopt(fetched, rig.now, WALL + rig.now, restore_removed=False)
                rig.commit()
        self.planner.note_asked(request, rig.now)

    def _check(self):
        files = {name: data for name, data in self.rig.files.items() if "/." not in name}
        for scan in self.scans:
            if scan.name in self.removed:
                assert scan.name not in files, f"{scan.name} was removed, and came back"
            elif scan.archived < float("inf") or scan.name in files:
                assert files.pop(scan.name, None) == scan.whole, f"{scan.name} is in the archive and not on disk"
            else:
                files.pop(f"{scan.name}.partial", None)
        assert not files, f"there is a second file of some volume: {sorted(files)}"
        events = self.rig.events
        announced = Counter(event.volume for event in events if event.kind in ("complete", "repaired"))
        assert max(announced.values()) == 1, "a volume was announced twice"


if __name__ == "__main__":
    log.configure("error")
    totals = Counter()
    for seed in range(int(sys.argv[1])):
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(print, f"seed {seed} failed")
            totals += Simulation(seed).run().counts
            on_failure.pop_all()
    print(dict(totals))

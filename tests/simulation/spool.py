"""A lossy feed on a disk that holds only a few volumes, with crashes. Ingest must always get going again."""

import random
from collections import Counter

from ldmingest.store.ledger.volumes import ResumePoint
from tests.support.radar import Scan
from tests.support.rig import Rig, record_of
from tests.support.simdisk import Crash, SimDisk

CAPACITY = 380_000
GAP_TIMEOUT = 20


class Simulation:
    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.disk = SimDisk(chance, capacity=CAPACITY)
        self.rig = Rig(disk=self.disk, gap_timeout=GAP_TIMEOUT, idle_timeout=1e5, repair_window=1e6)
        radars, self.scans, self.feed = chance.randint(1, 3), [], []
        for turn in range(chance.randint(12, 24) // radars):
            scans = [Scan(f"K{n:03d}", f"20260101{turn:02d}0000", turn + 1, 5, size=5000) for n in range(radars)]
            items = [item for number in range(5) for item in (scan.items[number] for scan in scans)]
            self.scans += scans
            self.feed += [item for item in items if chance.random() > 0.25]
        self.taken_away = {}
        self.counts = Counter()
        self.crashes = chance.randint(0, 4)

    def run(self):
        while True:
            is_last = self.counts["crashes"] >= self.crashes
            self.disk.crash_at = None if is_last else self.disk.operations + self.chance.randint(1, 150)
            try:
                self._live()
                break
            except Crash:
                self.counts["crashes"] += 1
                self.disk.cut_power()
        self._check_result()
        return self

    def _live(self):
        rig = self.rig
        rig.restart()
        saved = rig.store.ledger.resume_point("feed")
        for position in range(int(saved.position) if saved else 0, len(self.feed)):
            self._deliver(self.feed[position])
            if self.chance.random() < 0.3:
                batch = rig.engine.take_checkpoint({"feed": ResumePoint(b"%d" % (position + 1), 0)})
                rig.engine.committer.commit(batch, rig.wall)
                rig.engine.apply_commit(batch, rig.wall)
            if self.chance.random() < 0.03:
                self._wait(GAP_TIMEOUT)
        assert not rig.stats.rejected.total(), "a volume was closed while its radar was still sending it"
        self._wait(1e5)
        self._wait_until(lambda: not rig.engine.parking)
        self.counts["windows closed"] += rig.stats.windows_closed_early

    def _deliver(self, item):
        def is_accepted():
            try:
                self.rig.engine.accept(record_of(item), self.rig.now, self.rig.wall)
            except OSError:
                self.counts["pauses"] += 1
                return False
            return True

        self._wait_until(is_accepted)

    def _wait_until(self, condition):
        """As the daemon does while reading is paused for room. A consumer, or retention, takes what is published."""
        for _ in range(50):
            if condition():
                return
            self.rig.engine.assembler.postpone_sound_volumes(5, self.rig.now + 5)
            self._wait(5)
            for name, data in self.rig.files.items():
                self.taken_away[name] = data
                self.rig.move_away(name)
        raise AssertionError("ingest is stuck for lack of room")

    def _wait(self, seconds):
        self.rig.wait(seconds)
        assert self.disk.space("/state").free > 50_000, "the ledger was left no room"

    def _check_result(self):
        files, sent = self.taken_away | self.rig.files, set(self.feed)
        for scan in self.scans:
            held = b"".join(item.data for item in scan.items if item in sent)
            if held == scan.whole:
                assert files.pop(scan.name) == held
            elif held:
                assert files.pop(f"{scan.name}.partial").endswith(held), "a partial file lacks a record"
        assert not files

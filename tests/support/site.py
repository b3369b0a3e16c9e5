"""The engine, the outbox, retention and the clock together, on a simulated disk and a simulated machine."""

import random
from collections import Counter
from datetime import UTC, datetime

from ldmingest.ingest.clock import restore_clock, save_clock
from ldmingest.level2.keys import to_stamp
from ldmingest.outputs.delivery import Progress
from ldmingest.store.ledger.outbox import Outbox, OutboxConsumer
from ldmingest.store.retention import Retainer, RetentionLimits, prune_ledger

from .clocks import DAY, Machine
from .radar import Scan
from .rig import WALL, Rig
from .simdisk import SimDisk

VOLUME_KINDS = frozenset({"complete", "partial", "repaired"})


class FakeOutput:
    """What the outbox knows of an output. `s3` and `command` read files, and `mqtt` does not."""

    def __init__(self, kind, name, on=VOLUME_KINDS):
        self.kind, self.name, self.on = kind, name, frozenset(on)
        self.edits = 0
        self.is_down = False
        self.progress = None

    @property
    def reads_files(self):
        return self.kind != "mqtt"

    @property
    def consumer(self):
        reads = self.on if self.reads_files else frozenset()
        return OutboxConsumer(f"{self.kind} {self.name}-{self.edits}", self.on, reads, frozenset({self.name, *self.on}))


class Site:
    def __init__(self, *outputs, max_age=None, max_size=None, ledger_age=7 * DAY, disk=None, layout="icd"):
        self.machine = Machine(WALL)
        self.disk = disk or SimDisk(random.Random(0))
        self.rig = Rig(layout, disk=self.disk, gap_timeout=20, idle_timeout=90, repair_window=600)
        self.store = self.rig.store
        self.database = self.store.ledger.database
        self.outbox = Outbox(self.database)
        self.outputs = list(outputs)
        self.limits, self.ledger_age = RetentionLimits(max_age, max_size), ledger_age
        self._numbers = Counter()
        self.restart()

    def restart(self):
        """In the order in which the daemon's parts open."""
        self.clock = self.machine.clock()
        restore_clock(self.clock, self.disk, "/state")
        self.save_clock()
        self.retainer = Retainer(self.store, self.clock)
        for output in self.outputs:
            output.progress = None
        self.enrol()
        self._rig_at_wall_time().restart()

    def save_clock(self):
        save_clock(self.clock, self.disk, "/state")

    def enrol(self):
        cursors = self.outbox.enrol([output.consumer for output in self.outputs])
        running = {output.progress.name: output.progress for output in self.outputs if output.progress}
        for output, cursor in zip(self.outputs, cursors, strict=True):
            output.progress = running.get(cursor.name) or Progress(cursor)

    def _rig_at_wall_time(self):
        self.clock.check()
        self.rig.now = self.machine.wall() - WALL
        return self.rig

    def next_scan(self, radar="KTLX", skip=0):
        self.machine.wait(1)
        self._numbers[radar] += 1 + skip
        stamp = to_stamp(datetime.fromtimestamp(self.machine.true_time, UTC))
        return Scan(radar, stamp, (self._numbers[radar] - 1) % 999 + 1, count=3, size=100)

    def feed(self, *items):
        self._rig_at_wall_time().feed(*items)

    def publish(self, radar="KTLX"):
        scan = self.next_scan(radar)
        self.feed(*scan.items)
        return scan

    def wait(self, seconds):
        self.machine.wait(seconds)
        self._rig_at_wall_time().wait(0)

    def take(self, output, room=1000):
        progress, through = output.progress, self.outbox.newest()
        found = self.outbox.between(progress.name, progress.taken, through, output.on, room)
        progress.take([sequence for sequence, _ in found], room, through)
        return found

    def save(self, output):
        cursor, settled = output.progress.cursor, dict(output.progress.unsaved)
        self.outbox.advance(cursor, settled, {number: "it failed" for number, dropped in settled.items() if dropped})
        output.progress.mark_saved(cursor, settled)

    def deliver_all(self, output):
        found = self.take(output)
        for sequence, _ in found:
            output.progress.acknowledge(sequence, dropped=False)
        self.save(output)
        return [event for _, event in found]

    def purge(self, spool_size=0):
        self.retainer.take_census()
        return self.retainer.purge(self.limits, spool_size)

    def prune(self):
        self.retainer.take_census()
        prune_ledger(self.store, self.clock, self.ledger_age, keep_stored=any(self.limits))

    def fill_disk(self):
        """Leave a tenth of it free, which is less than retention's reserve."""
        space = self.disk.space("/data")
        self.disk.capacity = (space.total - space.free) * 10 // 9

    @property
    def files(self):
        return set(self.rig.files)

    def count_rows(self, table, condition="1"):
        return self.database.read(f"SELECT count(*) FROM {table} WHERE {condition}")[0][0]

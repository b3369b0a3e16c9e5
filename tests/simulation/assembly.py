"""A seeded simulation of a lossy feed on a failing machine. Run many seeds with `python -m tests.simulation N`."""

import random
from collections import Counter

from ldmingest.level2.keys import parse_key
from ldmingest.level2.records import build_header
from ldmingest.store.history import lost_volumes
from ldmingest.store.ledger.outbox import Outbox
from ldmingest.store.ledger.volumes import ResumePoint, Selection
from tests.support.radar import Scan, content
from tests.support.rig import Rig, record_of
from tests.support.simdisk import Crash, Fault, SimDisk


class Simulation:
    def __init__(self, seed, disk_type=SimDisk, *, crash_at=None, radars=6):
        """With `crash_at`, one power cut at that operation; otherwise crashes and full disks at random."""
        self.chance = chance = random.Random(seed)
        self.append = chance.random() < 0.25
        self.disk = disk_type(chance, two_file_systems=chance.random() < 0.2)
        self.rig = Rig(disk=self.disk, append=self.append, gap_timeout=20, idle_timeout=90, repair_window=1e6)
        self.counts = Counter()
        self.runs = [self._volumes_of(f"K{site:03d}") for site in range(chance.randint(1, radars))]
        self.scans = [scan for run in self.runs for scan in run]
        self.silent = [scan for scan in self.scans if chance.random() < 0.2]
        self.archived = [scan for scan in self.scans if chance.random() < 0.3] if chance.random() < 0.3 else []
        self.has_faults = chance.random() < 0.4
        self.queues = [self._queue() for _ in range(chance.randint(1, 2))]
        self.sent = {item for queue in self.queues for item in queue}
        # The radars that an earlier run has heard, so that no loss after their first volume is excused.
        self.known = [run for run in self.runs if chance.random() < 0.5]
        for run in self.known:
            self.rig.feed(run[0][1])
            self.sent.add(run[0][1])
        self.crashes = 0 if crash_at else chance.randint(1, 8)
        self.disk.operations = 0
        self.disk.crash_at = crash_at or chance.randint(1, 80)
        self.disk.failure_rate = 0 if crash_at else chance.choice([0, 0, 0.03])
        self.disk.on_rename = self._on_rename
        self.wholes = {scan.name: scan for scan in self.scans}
        self.appearances = Counter()
        self.moved = {}

    def _volumes_of(self, site):
        chance = self.chance
        first = chance.choice([1, 997, 998])
        return [
            Scan(site, f"2026010115{5 * turn:02d}00", (first + turn - 1) % 999 + 1, chance.randint(2, 7), size=60)
            for turn in range(chance.randint(1, 4))
        ]

    def _queue(self):
        chance, places = self.chance, []
        loss, disorder = chance.choice([0, 0.05, 0.2]), chance.choice([0, 3, 30])
        for scan in (scan for scan in self.scans if scan not in self.silent):
            extras = [extra for extra in (scan.model, scan.ltr) if chance.random() < 0.3]
            for place, item in enumerate(scan.items + extras, 2 * int(scan.stamp[10:12])):
                copies = (chance.random() >= loss) + (chance.random() < 0.1)
                places += [(place + chance.random() * disorder, item) for _ in range(copies)]
        return [item for _, item in sorted(places)]

    def _on_rename(self, path, data):
        name = path.removeprefix("/data/")
        self._check_whole(name, data)
        self.appearances[name] += name in self.moved

    def _check_whole(self, name, data):
        if scan := self.wholes.get(name):
            tails = [b"", scan.model.data, scan.ltr.data, content([scan.model, scan.ltr])] if self.append else [b""]
            assert data in [scan.whole + tail for tail in tails], f"{name} is not a whole volume"

    def run(self):
        while True:
            try:
                self._live()
                break
            except Crash:
                self.counts["crashes"] += 1
                if not self.crashes or self.chance.random() < 0.7:
                    self.disk.cut_power()
                for name, data in self.rig.files.items():
                    self._check_whole(name, data)
                if self.counts["crashes"] < self.crashes:
                    self.disk.crash_at = self.disk.operations + self.chance.randint(1, 80)
        self.disk.cut_power()
        self.counts.update(volumes=len(self.scans), operations=self.disk.operations)
        self._check_result()
        self._check_losses()
        return self

    def _retry(self, action, *arguments):
        while True:
            try:
                return action(*arguments)
            except OSError as error:
                if error.strerror != "No space left on device":
                    raise

    def _live(self):
        """One life of the process, from recovery until the feed has ended and every deadline has passed."""
        rig, chance = self.rig, self.chance
        self._retry(rig.restart)
        engine, delivered, batch = rig.engine, 0, None
        saved = [rig.store.ledger.resume_point(str(n)) for n in range(len(self.queues))]
        positions = [int(point.position) if point else 0 for point in saved]

        def take(full):
            points = {str(n): ResumePoint(b"%d" % position, 0) for n, position in enumerate(positions)}
            return engine.take_checkpoint(points) if full else engine.take_urgent_batch()

        def commit(batch):
            self._retry(engine.committer.commit, batch, rig.wall)
            engine.apply_commit(batch, rig.wall)
            self.counts["parked"] += len(batch.parked)
            self._check_obstacles(batch)

        while behind := [n for n, queue in enumerate(self.queues) if positions[n] < len(queue)]:
            dice, n = chance.random(), chance.choice(behind)
            if dice < 0.6:
                self._retry(engine.accept, record_of(self.queues[n][positions[n]]), rig.now, rig.wall)
                positions[n] += 1
                delivered += 1
            elif dice < 0.82:  # records keep arriving while a batch is being committed
                batch = commit(batch) if batch else take(chance.random() < 0.5)
            elif dice < 0.89:
                rig.now += chance.choice([1, 1, 25, 100])
                rig.tick()
            elif dice < 0.92:  # a cut link, and an upstream that resumes early
                positions[n] = max(0, positions[n] - chance.randint(0, 6))
            elif dice < 0.94:
                self._move_a_file()
            elif dice < 0.96 and self.archived:
                self._fetch(chance.choice(self.archived))
            elif dice < 0.97:
                rig.clock_error = chance.choice([0, 0, 30 * 86_400])
            elif self.has_faults:
                self._break_or_mend()
        self.disk.faults.clear()
        self.disk.set_mounted(True)
        for scan in self.archived:
            self._fetch(scan)
        for wait in (0, 100, 2e6, 100):
            batch = batch and commit(batch)
            rig.now += wait
            rig.tick()
            commit(take(True))
            while engine.urgent or engine.parking or rig.store.ledger.database.read("SELECT 1 FROM intents"):
                rig.now += 1
                rig.tick()
                commit(take(True))
        stats = rig.stats
        stored = sum(sum(site.records.values()) + site.duplicate for site in stats.sites.values())
        assert stored + stats.rejected.total() == delivered, "the counters do not add up"
        assert not stats.rejected["conflict"]

    def _check_obstacles(self, batch):
        """A broken folder holds up its own radar and no other, and does not pause reading."""
        for (volume, _), obstacle in batch.parked.items():
            if obstacle and not self.disk.failure_rate and self.disk.mounted:
                assert f"/data/{volume.site}" in self.disk.faults, "a file waits for no reason"
                assert (obstacle.scope.name, obstacle.path) == ("FOLDER", f"/data/{volume.site}")

    def _break_or_mend(self):
        disk, chance = self.disk, self.chance
        folder = f"/data/{chance.choice(self.scans).site}"
        if not disk.mounted or (disk.two_file_systems and chance.random() < 0.3):
            disk.set_mounted(not disk.mounted)
        elif not disk.faults.pop(folder, None):
            disk.break_folder(folder, chance.choice(list(Fault)))

    def _fetch(self, scan):
        self.counts["fetched"] += self._retry(self.rig.fetch, scan)

    def _move_a_file(self):
        names = [name for name in self.rig.files if name in self.wholes]
        if names and not self.append and not self.disk.two_file_systems:
            name = self.chance.choice(names)
            self.moved[name] = self.rig.files[name]
            self.rig.move_away(name)

    def _expected(self):
        files = {}
        for scan in self.scans:
            held = [item for item in scan.items if item in self.sent or scan in self.archived]
            extras = [extra for extra in (scan.model, scan.ltr) if extra in self.sent]
            if held == scan.items:
                files[scan.name] = scan.whole + (content(extras) if self.append else b"")
            elif held:
                header = b"" if scan[1] in held else build_header(parse_key(held[0].identifier).volume, "V06")
                files[f"{scan.name}.partial"] = header + content(held)
            for extra in extras if held != scan.items or not self.append else ():
                files[scan.name.replace(".raw", ".mdm" if extra is scan.model else ".ltr")] = extra.data
        return files

    def _check_result(self):
        files, expected = self.rig.files | self.moved, self._expected()
        for scan in self.scans if self.append else ():
            # An extra that came long before its volume has gone to a side file, as it should.
            sides = [files.pop(scan.name.replace(".raw", s), None) for s in (".mdm", ".ltr") if scan.name in expected]
            for side in filter(None, sides):
                assert side in expected[scan.name]
                expected[scan.name] = expected[scan.name].replace(side, b"")
        assert files == expected, (
            f"the files differ: {sorted(n for n in {*files, *expected} if files.get(n) != expected.get(n))}"
        )
        assert not self.appearances.total(), "a volume that was moved away appeared again"
        kinds = ("complete", "repaired", "partial", "record")
        events = [event for _, event in Outbox(self.rig.store.ledger.database).between("", 0, 10**9, kinds, -1)]
        wholes = Counter(event.path for event in events if event.kind in kinds[:2])
        assert wholes == Counter(name for name in expected if name in self.wholes), "not one event for each volume"
        partials = Counter(event.path for event in events if event.kind == "partial")
        assert {name for name in expected if name.endswith(".partial")} <= set(partials), "a partial had no event"
        assert set(partials.values()) <= {1}, "not one event for each partial volume"
        records = Counter(str(event.key) for event in events if event.kind == "record")
        fetched = {item for scan in self.archived for item in scan.items}  # the feed's copies may have come too late
        owed, allowed = (Counter(item.identifier for item in items) for items in (self.sent - fetched, self.sent))
        assert owed <= records <= allowed, "not one event for each record"
        assert not self.disk.names("/state/spool") or self._spool_is_clean_after_a_restart()

    def _spool_is_clean_after_a_restart(self):
        self.disk.crash_at, self.disk.failure_rate = None, 0
        self.rig.restart()
        return not self.disk.names("/state/spool")

    def _check_losses(self):
        ledger = self.rig.store.ledger
        rows = {(row["site"], row["number"]): row for row in lost_volumes(ledger, Selection())}
        events = [event.volume for _, event in Outbox(ledger.database).between("", 0, 10**9, ["lost"], -1)]
        announced = Counter((volume.site, volume.number) for volume in events)
        assert set(rows) <= set(announced), "a loss had no event"
        assert set(announced.values()) <= {1}, "a loss was announced twice"
        self.counts.update(lost=len(rows), came_after_all=len(announced) - len(rows))
        for run in self.runs:
            heard = [turn for turn, scan in enumerate(run) if self.sent & set(scan.items) and scan not in self.archived]
            for turn, scan in enumerate(run):
                row = rows.pop((scan.site, scan.number), None)
                if turn in heard or scan in self.archived:
                    assert row is None, "a volume that came is listed as lost"
                elif row:
                    assert row["after"] < parse_key(scan[1].identifier).volume.iso_time < row["before"]
                else:
                    assert run not in self.known or turn > max(heard, default=0) or 0 not in heard, "a loss has no row"
        assert not rows, "a volume that never was is listed as lost"

"""A seeded simulation of outputs and retention under crashes, clock steps, edits and a disk that comes and goes.

Run many seeds with `python -m tests.simulation.housekeeping N`.
"""

import contextlib
import random
import sys
from collections import Counter, defaultdict

from ldmingest.runtime import log
from ldmingest.runtime.clock import LONGEST_REBOOT, STEP_SECONDS
from ldmingest.store.retention import reserve_of
from tests.support.clocks import DAY
from tests.support.simdisk import Crash, Fault, SimDisk
from tests.support.site import VOLUME_KINDS, FakeOutput, Site

HOUR = 3600
ROOMY = 1 << 50
MAX_AGE, MAX_SIZE = 6 * HOUR, 2500


class WatchedDisk(SimDisk):
    def on_remove(self, path):
        """Told of each file of the data directory just before it goes."""

    def remove(self, path):
        if path.startswith("/data/") and self.file_size(path) is not None:
            self.on_remove(path.removeprefix("/data/"))
        super().remove(path)


class Simulation:
    """It keeps its own books, by the true time, and holds each removal and each delivery against them."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.disk = WatchedDisk(chance, two_file_systems=chance.random() < 0.5)
        self.counts = Counter()
        self.site = Site(
            *(self._new_output() for _ in range(chance.randint(0, 3))),
            max_age=chance.choice([None, MAX_AGE, MAX_AGE]),
            max_size=chance.choice([None, MAX_SIZE]),
            ledger_age=2 * HOUR,
            disk=self.disk,
            layout=chance.choice(["icd", "aws"]),
        )
        self.machine = self.site.machine
        self.max_events = chance.choice([10**6, 10**6, 12])
        with self.site.database.write() as transaction:
            transaction.execute("CREATE TABLE posted (sequence, kind, site, stamp)")
            transaction.execute(
                "CREATE TRIGGER note AFTER INSERT ON outbox BEGIN "
                "INSERT INTO posted SELECT new.sequence, new.kind, site, stamp FROM volumes WHERE row = new.row; END"
            )
        self.born = {}  # the true time at which each file appeared
        self.joined_at = dict.fromkeys(self.site.outputs, 0)
        self.got = defaultdict(set)  # by output, the events that it has ever delivered
        self.remembered = defaultdict(set)  # those of them that it has no excuse to deliver again
        self.saved = defaultdict(set)
        self.trimmed = set()
        self.is_purging = self.lacks_room = False
        self.unread, self.removed_now = 0, []
        self.disk.on_rename, self.disk.on_remove = self._on_rename, self._on_remove
        self.disk.failure_rate = chance.choice([0, 0, 0.02])
        self.disk.crash_at = self.disk.operations + chance.randint(1, 120)

    def _new_output(self):
        self.counts["outputs"] += 1
        on = self.chance.choice([VOLUME_KINDS, {"complete"}, VOLUME_KINDS | {"record", "extra"}])
        return FakeOutput(self.chance.choice(["s3", "command", "mqtt"]), f"number{self.counts['outputs']}", on)

    def run(self):
        actions = {
            self._receive: 20,
            self._deliver: 18,
            self._purge: 16,
            self._wait: 12,
            self._step_the_clock: 5,
            self._break_an_output: 4,
            self._edit_the_outputs: 4,
            self._trim: 3,
            self._prune: 4,
            self._move_a_file: 2,
        }
        for action in self.chance.choices(list(actions), list(actions.values()), k=60):
            self._survive(action)
        self._check_the_end()
        return self

    def _survive(self, action):
        try:
            with self._disk_may_be_in_trouble():
                action()
        except Crash:
            self._start_again()

    @contextlib.contextmanager
    def _disk_may_be_in_trouble(self):
        try:
            yield
        except OSError as error:
            if error.strerror != "No space left on device":
                raise
        finally:
            self.disk.capacity, self.disk.mounted, self.is_purging = ROOMY, True, False
            self.disk.faults.clear()

    @contextlib.contextmanager
    def _disk_has_room(self):
        rate, self.disk.failure_rate = self.disk.failure_rate, 0
        try:
            yield
        finally:
            self.disk.failure_rate = rate

    def _start_again(self):
        while True:
            self.counts["crashes"] += 1
            self.disk.crash_at = self.disk.operations + self.chance.randint(1, 200)
            if self.chance.random() < 0.6:
                self.disk.cut_power()
                self.machine.reboot(off_for=60)
                self.counts["reboots"] += 1
            if self.chance.random() < 0.3:
                self._set_the_clock()
            self.remembered = defaultdict(set, {output: set(saved) for output, saved in self.saved.items()})
            with contextlib.suppress(Crash), self._disk_has_room():
                self.site.restart()
                self._note_new_outputs()
                return

    def _receive(self):
        scan = self.site.next_scan(self.chance.choice(["KTLX", "KFWS"]))
        items = self.chance.choice([scan.items, scan.items, [*scan.items, scan.model], scan.without(2)])
        while True:  # the upstream sends it again until it is safe
            try:
                with self._disk_has_room():
                    self.site.feed(*items)
                    self.site.wait(100)
                    return
            except Crash:
                self._start_again()

    def _on_rename(self, path, _data):
        if path.startswith("/data/") and not path.endswith(".tmp"):
            self.born[path.removeprefix("/data/")] = self.machine.true_time

    def _wait(self):
        self.machine.wait(self.chance.choice([60, 600, HOUR, 4 * HOUR]))
        self._settle_folders()  # as any kernel does within a minute
        self.site.save_clock()

    def _settle_folders(self):
        for folder in [path for path in self.disk.live if self.disk.is_directory(path)]:
            self.disk.settle(folder)

    def _set_the_clock(self):
        """Each wrong time is a new one. Of a time that the clock has passed twice, only the later can count."""
        self.counts["steps"] += 1
        self.machine.error = self.chance.choice([0, 1, -1]) * 30 * DAY * self.counts["steps"]

    def _step_the_clock(self):
        self._set_the_clock()
        with self._disk_has_room():
            self.site.save_clock()

    def _move_a_file(self):
        if self.site.files:
            name = self.chance.choice(sorted(self.site.files))
            self._settle_folders()
            self.site.rig.move_away(name)

    def _break_an_output(self):
        if self.site.outputs:
            output = self.chance.choice(self.site.outputs)
            output.is_down = not output.is_down

    def _edit_the_outputs(self):
        outputs, dice = self.site.outputs, self.chance.random()
        self.counts["edits"] += 1
        if dice < 0.3 or not outputs:
            outputs.insert(self.chance.randint(0, len(outputs)), self._new_output())
        elif dice < 0.5:
            outputs.remove(self.chance.choice(outputs))
        else:
            self.chance.choice(outputs).edits += 1
            self.chance.shuffle(outputs)
        with self._disk_has_room():
            self.site.enrol()
        self._note_new_outputs()

    def _note_new_outputs(self):
        for output in self.site.outputs:
            if output not in self.joined_at:
                self.joined_at[output] = self._newest_before_the_edit

    @property
    def _newest_before_the_edit(self):
        # Edits come between volumes, so a restart in the middle of one has posted nothing more.
        return self.site.database.read("SELECT coalesce(max(sequence), 0) FROM posted")[0][0]

    def _deliver(self, output=None, share=0.7):
        if not self.site.outputs:
            return
        output = output or self.chance.choice(self.site.outputs)
        if (room := 6 - len(output.progress.in_hand)) > 0:
            self.site.take(output, room)
        for sequence in sorted(output.progress.in_hand):
            if not output.is_down and self.chance.random() <= share:
                assert sequence not in self.remembered[output], "an event was delivered twice"
                assert sequence > self.joined_at[output], "a new output was given an old event"
                self.got[output].add(sequence)
                self.remembered[output].add(sequence)
                output.progress.acknowledge(sequence, dropped=False)
                self.counts["deliveries"] += 1
        if self.chance.random() <= share:
            self.site.save(output)
            self.saved[output] = set(self.remembered[output])

    def _owed(self, output, delivered):
        """The volume of each event that the output wants and that is not among `delivered`."""
        posted = self.site.database.read("SELECT * FROM posted WHERE sequence > ?", (self.joined_at[output],))
        done = delivered[output] | self.trimmed
        return {n: (site, stamp) for n, kind, site, stamp in posted if kind in output.on and n not in done}

    def _trim(self):
        def held():
            return {sequence for (sequence,) in self.site.database.read("SELECT sequence FROM outbox")}

        before, owed = held(), {output: set(self._owed(output, self.got)) for output in self.site.outputs}
        lost = Counter()
        try:
            while len(held()) > self.max_events:
                size = len(held())
                lost += self.site.outbox.trim(self.max_events)
                assert len(held()) < size, "the outbox is over its bound"
        finally:
            self.trimmed |= before - held()
        assert len(held()) == min(len(before), self.max_events), "the outbox dropped more than it had to"
        for output, sequences in owed.items():
            assert lost[output.progress.name] >= len(sequences & before - held()), "a dropped event was not counted"
        self.counts["trimmed"] += lost.total()

    def _is_wanted(self, name, delivered):
        digits = "".join(filter(str.isdigit, name.rpartition("/")[2]))
        readers = [output for output in self.site.outputs if output.reads_files]
        owed = {volume for output in readers for volume in self._owed(output, delivered).values()}
        return any(site in name and digits.startswith(stamp) for site, stamp in owed)

    def _purge(self, *, calm=False):
        dice = 1 if calm else self.chance.random()
        if dice < 0.2 and self.site.files:
            self.site.fill_disk()
        elif dice < 0.35 and self.disk.two_file_systems:
            self.disk.mounted = False
            self.counts["unmounts"] += 1
        elif dice < 0.45 and self.disk.is_directory("/data/KTLX"):
            self.disk.break_folder("/data/KTLX", self.chance.choice(list(Fault)))
            self.counts["broken folders"] += 1
        space = self.disk.space("/data")
        self.is_purging, self.lacks_room, self.unread, self.removed_now = True, space.free < reserve_of(space), 0, []
        result = self.site.purge()
        assert result.unread >= self.unread or result.refusal, "a pin gave way and was not counted"
        self.counts.update(removed=result.files, unread=result.unread)
        self._check_ledger()

    def _on_remove(self, name):
        if not self.is_purging:
            return
        limits, files = self.site.limits, self.site.rig.files
        assert any(limits), "a file was removed without retention"
        stem = name.partition(".")[0].removesuffix("_MDM")
        age = self.machine.true_time - min(born for other, born in self.born.items() if other.startswith(stem))
        slack = self.counts["reboots"] * LONGEST_REBOOT + 2 * STEP_SECONDS
        is_too_old = limits.max_age and age + slack >= limits.max_age
        is_too_much = limits.max_size and sum(map(len, files.values())) + self._gone_unseen() > limits.max_size
        assert is_too_old or is_too_much or stem in self.removed_now, "a file was removed before its time"
        self.removed_now.append(stem)
        if self._is_wanted(name, self.got):
            assert self.lacks_room, "a file was removed that an output had yet to read"
            self.unread += 1

    def _gone_unseen(self):
        """Nobody can know that a file has left a folder which cannot be entered, so it still counts."""
        if Fault.CLOSED not in self.disk.faults.values():
            return 0
        query = "SELECT path, size FROM volumes WHERE site = 'KTLX' AND custody = 'ours' AND absent_since IS NULL"
        return sum(size for path, size in self.site.database.read(query) if path not in self.site.files)

    def _check_ledger(self):
        let_go = {path for (path,) in self.site.database.read("SELECT path FROM volumes WHERE custody = 'removed'")}
        assert not let_go & self.site.files, "a file is there that the ledger calls removed"

    def _prune(self):
        self.disk.mounted = not self.disk.two_file_systems or self.chance.random() < 0.7
        self.site.prune()

    def _check_the_end(self):
        site = self.site
        self.disk.crash_at, self.disk.failure_rate = None, 0
        self.disk.cut_power()
        self._check_ledger()
        for output in site.outputs:
            output.is_down = output.is_down and not output.reads_files
            self._drain(output)
        self.machine.wait(MAX_AGE + HOUR)  # a power cut takes from ages the time since the clock was saved
        self._purge(calm=True)
        left = {name: len(data) for name, data in site.rig.files.items() if not name.endswith(".tmp")}
        assert not (site.limits.max_age and left), "a file has outlived max_age"
        assert sum(left.values()) <= (site.limits.max_size or ROOMY), "the files are over max_size"
        for output in site.outputs:
            output.is_down = False
            self._drain(output)
            assert not self._owed(output, self.got), "an event was never delivered"
        assert not site.outputs or site.count_rows("outbox") + site.count_rows("settled") == 0

    def _drain(self, output):
        self._deliver(output, share=1)
        while not output.is_down and output.progress.cursor.sequence < self.site.outbox.newest():
            self._deliver(output, share=1)


if __name__ == "__main__":
    log.configure("error")
    totals = Counter()
    for number in range(int(sys.argv[1])):
        try:
            totals += Simulation(number).run().counts
        except BaseException:
            print(f"seed {number} failed")
            raise
        totals["seeds"] += 1
    print("no promise was broken:", dict(totals))

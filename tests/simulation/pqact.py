"""The real queue, tables and lanes on a simulated disk and clock, with kills, power cuts, full disks and failed syncs.

`python -m tests.simulation.pqact 10000` runs that many seeds.
"""

import asyncio
import contextlib
import copy
import errno
import functools
import hashlib
import posixpath
import random
import selectors
import sqlite3
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

from ldmingest.config.sections import Pqact
from ldmingest.config.settings import Config
from ldmingest.errors import StateLost
from ldmingest.ldm.feedtypes import NEXRAD2
from ldmingest.ldm.product import Info, Product
from ldmingest.pqact.language.conf import read_conf
from ldmingest.pqact.run import mounts
from ldmingest.pqact.run.files import FileFacts, Files
from ldmingest.pqact.run.rules import Surroundings, TableRules
from ldmingest.pqact.run.tables import Tables
from ldmingest.runtime import log
from ldmingest.runtime.problems import Problems
from ldmingest.runtime.threads import ThreadPool
from ldmingest.store.ledger.database import Database
from ldmingest.store.ledger.volumes import Ledger
from ldmingest.store.places import Store
from ldmingest.store.queue import ProductQueue, QueueLimits
from ldmingest.store.queue.ring import Protected
from tests.support.simdisk import FOLDER, File, SimDisk
from tests.support.simqueue import SimQueueDisk

RECORD = r"^L2-BZIP2/(....)/[0-9]+/1/([0-9]+)/"
FILES = [
    rf"{RECORD} | FILE | radar/\1/volume",
    rf"{RECORD} | STDIOFILE | -close each/\1/\2",
    "^L2 | FILE | all",
    "/E/ | FILE | ./all",
    "/I/ | FILE | -overwrite latest",
    "^L2 | FILE | other/all",
]
SHARED = ["^L2 | FILE | shared"]
PROGRAMS = [rf"{RECORD} | EXEC | run \1\2", rf"{RECORD} | PIPE | -close closed", "^L2 | PIPE | decoder"]
MOVING = [rf"{RECORD} | FILE | -close spool/\1", rf"{RECORD}E | EXEC | -wait mv spool/\1 done/\1"]
#: After a power cut, a program that ended within this long may run again.
SAVE_SECONDS = 2.5


class Loop(asyncio.SelectorEventLoop):
    """Its time jumps to the next timer, and its threads are calls that come a little later."""

    def __init__(self, chance, now):
        self.now, self._chance = now, chance
        selector = selectors.SelectSelector()
        selector.select = self._sleep
        super().__init__(selector)

    def _sleep(self, seconds):
        assert seconds is not None, "nothing will ever happen again"
        self.now += seconds
        return []

    def time(self):
        return self.now

    def run(self, function, *arguments):
        outcome = self.create_future()

        def call():
            try:
                tell = functools.partial(outcome.set_result, function(*arguments))
            except Exception as error:
                tell = functools.partial(outcome.set_exception, error)
            if not outcome.done():
                tell()

        self.call_later(self._chance.choice([0.001, 0.001, 0.01, 0.1]), call)
        return outcome


class Machine(SimDisk):
    """Everything that outlives a process. At the crash it is copied, and the next life goes on from the copy."""

    def __init__(self, chance):
        super().__init__(chance)
        self.live["/data/other"] = self._durable["/data/other"] = FOLDER  # a second file system
        self.ledgers = [empty_ledger()]  # each commit since the last durable one
        self.runs = []  # [program, product, when it ended]
        self.foreign = []
        self.sync_failure_rate = 0.0
        self.on_crash = None

    def step(self):
        self.operations += 1
        if self.operations == self.crash_at:
            self.on_crash()

    def twin(self):
        return copy.deepcopy(self, {id(self.chance): self.chance, id(self.on_crash): None})

    def sync_files(self, paths, written=0):
        for path in map(posixpath.normpath, paths):
            self.step()
            file = self._file(path)
            lost = vars(file).setdefault("lost", set())
            if path.startswith("/data/") and file.data != file.synced and self.chance.random() < self.sync_failure_rate:
                lost.update(n for n, byte in enumerate(file.data) if file.synced[n : n + 1] != bytes([byte]))
                raise StateLost(f"{path} could not be synced")
            # The kernel takes the pages of a failed sync for clean, so only writing them again saves them.
            file.synced = (
                bytes(0 if n in lost else byte for n, byte in enumerate(file.data)) if lost else bytes(file.data)
            )

    def sync_directory(self, path):
        super().sync_directory(posixpath.normpath(path))

    def has_lost_pages(self):
        return any(getattr(file, "lost", None) for file in self.live.values())

    def cut_power(self):
        for file in self.live.values():
            for n in vars(file).pop("lost", ()) if isinstance(file, File) else ():
                file.data[n] = 0
        super().cut_power()
        self.ledgers = [self.chance.choice(self.ledgers)]

    def make_folders(self, path):
        if path not in self.live:
            yield from self.make_folders(posixpath.dirname(path))
            self.make_directory(path)
            yield posixpath.dirname(path)


@functools.cache
def empty_ledger():
    connection = sqlite3.connect(":memory:", isolation_level=None)
    connection.execute("PRAGMA page_size = 512")
    Database(lambda: connection, "memory").migrate()
    return connection.serialize()


class SimLedger(Database):
    """SQLite is trusted to keep commits atomic and in order. A power cut may take those that were not durable."""

    def __init__(self, machine):
        self._machine, self._memory = machine, sqlite3.connect(":memory:", isolation_level=None)
        self._memory.deserialize(machine.ledgers[-1])
        super().__init__(lambda: self._memory, "memory", sync=False)

    @contextlib.contextmanager
    def write(self, *, durable=True):
        changes = self._memory.total_changes
        with super().write() as transaction:
            yield transaction
        self._machine.step()
        if self._memory.total_changes != changes:
            self._machine.ledgers[0 if durable else len(self._machine.ledgers) :] = [self._memory.serialize()]
        self._machine.step()


class SimFiles(Files):
    def __init__(self, machine, is_full):
        super().__init__()
        self._machine, self._is_full = machine, is_full

    def look(self, path):
        path = posixpath.normpath(path)
        return FileFacts(
            path, size=self._machine.size(path) or 0, modified=float("inf") if self.can_sync(path) else None
        )

    def read(self, path, offset, size):
        return self._machine.read(posixpath.normpath(path), offset, size) if self.can_sync(path) else b""

    def rewrite(self, path, offset, data):
        file = self._machine.live.get(posixpath.normpath(path), File())
        self._machine.step()
        file.data[offset : offset + len(data)] = data
        getattr(file, "lost", set()).difference_update(range(offset, offset + len(data)))

    def append(self, path, pieces, *, overwrite=False, flush=False):
        machine, path, data = self._machine, posixpath.normpath(path), b"".join(pieces)
        self.changed_folders.update(machine.make_folders(posixpath.dirname(path)))
        file = machine._create(path, File())
        if overwrite:
            file.data.clear()
            file.lost = set()
        if self._is_full(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        cut = machine.chance.randint(0, len(data))
        for part in (data[:cut], data[cut:]):
            machine.step()
            file.data += part

    def can_sync(self, path):
        return posixpath.normpath(path) in self._machine.live


class SimProgram:
    """It stands for the program and for its child process."""

    status, is_stuck = None, False

    def __init__(self, machine, words, directory):
        self.child, self.bytes_written, self._has_ended = self, 0, asyncio.Event()
        self._machine, self._name, self._runs, self._loop = machine, words[0], [], asyncio.get_running_loop()
        self._ends = self._loop.time() + machine.chance.choice([0.01, 0.01, 0.3])
        if words[1:]:
            self._begin(words[1])
        if self._name == "mv" and f"{directory}/{words[1]}" in machine.live:
            list(machine.make_folders(f"{directory}/done"))
            machine.rename(f"{directory}/{words[1]}", f"{directory}/{words[2]}")

    def _begin(self, product):
        self._runs.append([self._name, product, None])
        self._machine.runs.append(self._runs[-1])

    def _end(self):
        for run in self._runs:
            run[2] = self._loop.time()
        self._runs = []

    async def feed(self, data, _timeout):
        if data:
            self._begin(bytes(data))
        self.bytes_written += len(data)

    def bytes_read(self):
        self._end()
        return self.bytes_written

    def close_pipe(self):
        """It needs no telling."""

    async def wait(self, seconds=None):
        if seconds is None:  # a decoder ends only once it is told to
            await self._has_ended.wait()
        else:
            await asyncio.sleep(min(seconds, self._ends - self._loop.time()))

    async def end(self, seconds, _problem):
        self._has_ended.set()
        await self.wait(seconds)
        self._end()


@functools.cache
def conf_of(entries):
    with tempfile.NamedTemporaryFile("w", prefix="pqact") as file:
        file.write("".join(f"NEXRAD2\t{entry}\n".replace(" | ", "\t") for entry in entries))
        file.flush()
        return read_conf(Path(file.name))


class Simulation:
    def __init__(self, seed, machine=Machine, *, crash_at=None):
        chance = self.chance = random.Random(seed)
        self.machine, self.crash_at, self.crash_count, self.now, self.boot = machine(chance), crash_at, 0, 0.0, 0
        self.cuts_power = crash_at is not None or chance.random() < 0.6
        # A small queue wraps, so pqact must hold reading back. It does so for no program and no broken disk.
        self.is_small = chance.random() < 0.2
        self.is_faulty = not self.is_small and chance.random() < 0.4
        self.machine.sync_failure_rate = 0.05 * self.is_faulty
        self.full_until = chance.uniform(0, 6) * self.is_faulty
        self.order = "arrival" if self.is_small else chance.choice(["arrival", "record"])
        self.entries = FILES + ([] if self.is_small else PROGRAMS + ([] if self.cuts_power else SHARED + MOVING))
        self.products = self._make_products()
        self.may_repeat = Counter()

    def _make_products(self):
        chance, sites, count = self.chance, ("KAAA", "KBBB", "KCCC"), self.chance.randint(3, 9)
        self.records = {
            (site, n): chance.randbytes(chance.randint(8, 9000 if self.is_small else 60))
            for n in range(1, count + 1)
            for site in sites
        }
        self.last, keys, products = count, list(self.records), []
        if self.order == "record":
            chance.shuffle(keys)
        for site, n in keys:
            name, data = f"L2-BZIP2/{site}/20260101000000/1/{n}/{self._kind(n)}/V06/0", self.records[site, n]
            products.append(Product(Info(0, 0, hashlib.md5(data).digest(), "sim", NEXRAD2, 0, name, len(data)), data))
        return products

    def _kind(self, number):
        return {1: "S", self.last: "E"}.get(number, "I")

    def run(self):
        with (
            mock.patch.object(ThreadPool, "run", lambda _, _name, call: asyncio.get_running_loop().run(call)),
            mock.patch.object(mounts, "_mount_points", lambda: {"/data", "/data/other"}),
            mock.patch.object(log._lines, "writer", mock.Mock(write=len)),
        ):
            while not self._live():
                pass
        if self.cuts_power:
            self.machine.cut_power()
        self._check_files()
        self._check_programs()
        assert not any(SimLedger(self.machine).read(f"SELECT 1 FROM pqact_{name}") for name in ("jobs", "paths"))
        return self

    def _live(self):
        """One life of the process. Return whether it came to its end."""
        machine, chance, loop, twins = self.machine, self.chance, Loop(self.chance, self.now), []
        machine.crash_at = self.crash_at
        if self.crash_at is None and self.crash_count < 8 and chance.random() < 0.85:
            machine.crash_at = machine.operations + chance.randint(1, chance.choice([30, 120, 400]))

        def crash():
            twins.append((machine.twin(), loop.now))
            loop.call_soon(life.cancel)

        machine.on_crash = crash
        with contextlib.closing(loop):
            life = loop.create_task(self._work(machine, loop))
            with contextlib.suppress(asyncio.CancelledError):
                loop.run_until_complete(life)
        if not twins:
            return True
        (self.machine, self.now), self.crash_count = twins[0], self.crash_count + 1
        is_cut = self.machine.has_lost_pages() or (self.cuts_power and (self.crash_at or chance.random() < 0.6))
        if is_cut:
            self.machine.cut_power()
            self.boot += 1
        for name, product, ended in self.machine.runs:
            self.may_repeat[name, product] += ended is None or self.now - ended <= (SAVE_SECONDS if is_cut else 0)
        self.machine.runs = [[name, product, ended or self.now] for name, product, ended in self.machine.runs]
        self._meddle(self.machine)
        self.now += 0.001
        return False

    def _meddle(self, machine):
        """Another program appends to a file of pqact's."""
        if "/data/shared" in machine.live and self.chance.random() < 0.5:
            machine.foreign.append(b"<another program's line %d>" % len(machine.foreign))
            machine.live["/data/shared"].data += machine.foreign[-1]

    async def _work(self, machine, loop):
        async def start_program(words, directory, _piped, _label):
            return SimProgram(machine, words, directory)

        def is_full(path):
            return path.startswith("/data/other") and loop.now < self.full_until

        limits = QueueLimits(max_size=1 if self.is_small else 1 << 20)
        queue = ProductQueue.open("/state/queue", limits, SimQueueDisk(machine), loop.time, loop.time)
        store = Store("/data", "/state", None, machine, Ledger(SimLedger(machine)))
        boot = b"%16d" % self.boot
        outside = Surroundings(queue, store, Problems(), boot, lambda: SimFiles(machine, is_full), start_program)
        settings = Pqact(Path("pqact.conf"), order=self.order)
        config = Config(data_dir=Path("/data"), state_dir=Path("/state"))
        tables = Tables(outside, [TableRules.of(settings, conf_of(tuple(self.entries)), config)], config)
        await tables.open()
        (accounts,) = tables.accounts
        async with asyncio.timeout(600), asyncio.TaskGroup() as group:
            group.create_task(tables.run())
            checkpoints = group.create_task(self._checkpoint(queue))
            for product in self.products:
                await self._deliver(queue, product)
                self._meddle(machine)
            while self.is_faulty and (any(stats.backlog for stats in accounts.values()) or tables.running[0].behind):
                await asyncio.sleep(1)
            machine.sync_failure_rate = 0.0
            await asyncio.sleep(8 * self.is_faulty)
            await tables.finish(asyncio.Event())
            checkpoints.cancel()
        assert not any(stats.failures or stats.backlog for stats in accounts.values())

    async def _checkpoint(self, queue):
        while True:
            await asyncio.sleep(1)
            queue.sync_now()

    async def _deliver(self, queue, product):
        while True:
            try:
                if queue.append(product) and (pause := self.chance.choice([0, 0, 0.02, 0.4])):
                    await asyncio.sleep(pause)
                return
            except Protected:
                await asyncio.sleep(0.01)

    def _check_files(self):
        files, records = self.machine.visible(), self.records
        wanted = {f"each/{site}/{n}": data for (site, n), data in records.items()}
        for site in ("KAAA", "KBBB", "KCCC"):
            volume = wanted[f"radar/{site}/volume"] = b"".join(data for (s, _), data in records.items() if s == site)
            if MOVING[0] in self.entries:
                wanted[f"done/{site}"] = volume
        # With order = "record", the order among radars is whatever the first of these files says.
        keys = sorted(records, key=lambda key: files.get("other/all", b"").find(records[key]))
        assert self.order == "record" or keys == list(records), "the files differ"
        wanted["other/all"] = b"".join(records[key] for key in keys)
        wanted["all"] = b"".join(records[key] * (2 if key[1] == self.last else 1) for key in keys)
        wanted["latest"] = [records[key] for key in keys if self._kind(key[1]) == "I"][-1]
        shared = files.pop("shared", None)
        if self.boot and not self.cuts_power:  # a power cut makes no promise for files that other programs change
            files, wanted = (
                {k: v for k, v in each.items() if not k.startswith(("done", "spool"))} for each in (files, wanted)
            )
        elif shared is not None:
            assert all(shared.count(piece) == 1 for piece in (*self.machine.foreign, *records.values())), "shared"
        differing = sorted(name for name in {*files, *wanted} if files.get(name) != wanted.get(name))
        assert not differing, f"the files differ: {differing}"

    def _check_programs(self):
        if PROGRAMS[0] in self.entries:
            runs = Counter((name, product) for name, product, _ in self.machine.runs)
            for (site, n), data in self.records.items():
                for run in (("run", f"{site}{n}"), ("closed", data), ("decoder", data)):
                    assert 1 <= runs[run] <= 1 + self.may_repeat[run], f"{run[0]} got {site} {n} {runs[run]} times"


if __name__ == "__main__":
    crashes = 0
    for seed in range(int(sys.argv[1])):
        try:
            crashes += Simulation(seed).run().crash_count
        except BaseException:
            print(f"seed {seed} failed")
            raise
    print(f"no promise was broken in {sys.argv[1]} seeds, with {crashes} crashes")

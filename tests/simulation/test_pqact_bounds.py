"""pqact's tables hold no times and are pruned by count, so a steady state stands for any number of years."""

import asyncio
import contextlib
import random
from pathlib import Path

from ldmingest.config.sections import Pqact
from ldmingest.config.settings import Config
from ldmingest.ldm.feedtypes import NEXRAD2
from ldmingest.ldm.product import Info, Product
from ldmingest.pqact.run import mounts, ordering, tables
from ldmingest.pqact.run.rules import Surroundings, TableRules
from ldmingest.runtime.problems import Problems
from ldmingest.runtime.threads import ThreadPool
from ldmingest.store.ledger.volumes import Ledger
from ldmingest.store.places import Store
from ldmingest.store.queue import ProductQueue, QueueLimits
from ldmingest.store.queue.ring import Protected
from tests.simulation.pqact import Loop, Machine, SimFiles, SimLedger, SimProgram, conf_of
from tests.support.simqueue import SimQueueDisk

ENTRIES = ("^L2 | FILE | other/all", "^L2 | FILE | -overwrite latest", r"^L2.*/(2...)[0-9]{10}/ | EXEC | -wait run \1")
NAMES = ("pqact_tables", "pqact_jobs", "pqact_paths", "pqact_volumes", "acted")


def test_every_table_is_bounded_with_a_stuck_program_a_full_disk_and_volumes_that_never_end(monkeypatch):
    machine, loop, mended, counts = Machine(random.Random(1)), Loop(random.Random(1), 0.0), asyncio.Event(), []
    monkeypatch.setattr(ThreadPool, "run", lambda _, _name, call: loop.run(call))
    monkeypatch.setattr(mounts, "_mount_points", lambda: {"/data", "/data/other"})
    monkeypatch.setattr(ordering, "_MAX_VOLUMES", 20)
    monkeypatch.setattr(tables, "_OLD_MEMORY_SECONDS", 20)
    ledger, accounts = SimLedger(machine), []
    with ledger.write() as transaction:  # release 1.0 saved this while its clock was years ahead
        transaction.execute("INSERT INTO acted VALUES (1, x'00', 9e9)")

    def count_rows():
        counts.append([ledger.read(f"SELECT count(*) FROM {name}")[0][0] for name in NAMES])

    async def start_program(words, directory, _piped, _label):
        await mended.wait()
        return SimProgram(machine, words, directory)

    def open_files():
        return SimFiles(machine, lambda path: "other" in path and not mended.is_set())

    async def work():
        queue = ProductQueue.open("/state/queue", QueueLimits(100_000), SimQueueDisk(machine), loop.time, loop.time)
        store, config = Store("/data", "/state", None, machine, Ledger(ledger)), Config(data_dir=Path("/data"))
        outside = Surroundings(queue, store, Problems(), bytes(16), open_files, start_program)
        settings = Pqact(Path("pqact.conf"), order="record", max_backlog=8000)
        running = tables.Tables(outside, [TableRules.of(settings, conf_of(ENTRIES), config)], config)
        await running.open()
        accounts.extend(running.accounts[0].of_entry.values())
        task = loop.create_task(running.run())
        for n in range(400):
            name = f"L2-BZIP2/KTLX/{2000 + n}0101000000/1/1/S/V06/0"
            with contextlib.suppress(Protected):
                queue.append(Product(Info(0, 0, n.to_bytes(16), "", NEXRAD2, 0, name, 2000), bytes(2000)))
            queue.sync_now()
            await asyncio.sleep(0.2)
            if n % 100 == 99:
                count_rows()
        mended.set()
        await asyncio.sleep(30)
        await running.finish(asyncio.Event())
        await task
        count_rows()

    with contextlib.closing(loop):
        loop.run_until_complete(work())
    *troubled, after = counts
    assert all(40 < jobs < 130 and paths <= 45 and volumes == 20 for _, jobs, paths, volumes, _ in troubled), counts
    assert after == [1, 0, 0, 20, 0]
    filed, missed = len(machine.visible()["other/all"]) // 2000, accounts[0]
    assert (filed > 20, filed + missed.dropped) == (True, missed.matches)

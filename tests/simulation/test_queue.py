"""The queue alone, under kills, power cuts and failing writes, fed by an upstream that resumes early."""

import contextlib
import hashlib
import random

from ldmingest.ldm.product import Info, Product
from ldmingest.store.queue import ProductQueue, Protected, QueueLimits
from tests.support.simdisk import Crash, SimDisk
from tests.support.simqueue import SimQueueDisk


def make_products(chance):
    sizes = [chance.choice([0, 1, 50, 3000, 9000, 20_000]) for _ in range(chance.randint(5, 60))]
    return [
        Product(Info(n, 0, hashlib.md5(b"%d" % n).digest(), "test", 1, n, f"p{n}", size), chance.randbytes(size))
        for n, size in enumerate(sizes)
    ]


def contents(queue):
    cursor, found = queue.cursor(0), []
    while entries := cursor.read_now(7):
        found += zip(entries, queue.read(entries), strict=True)
    return found


def simulate(seed):
    chance = random.Random(seed)
    disk, products = SimDisk(chance), make_products(chance)
    wraps = chance.random() < 0.5
    limits = QueueLimits(max_size=64 << 10 if wraps else 1 << 20)
    owners = {}  # every sequence number that was ever given out
    safe_end = 0  # the position after the last product that was synced
    safe = written = 0  # how many products must survive a power cut, and a kill
    was_dropped = False  # the last product that was synced
    for life in range(8):
        is_last = life == 7
        disk.crash_at = None if is_last else disk.operations + chance.randint(1, 60)
        disk.failure_rate = 0.0 if is_last else chance.choice([0.0, 0.0, 0.1])
        with contextlib.suppress(Crash, OSError):
            queue = ProductQueue.open("/state/queue", limits, SimQueueDisk(disk), steady=lambda: 0.0)
            queue.protect_signatures()
            found = contents(queue)
            numbers = [entry.info.sequence for entry, _ in found]
            assert numbers == sorted(set(numbers)) or wraps
            assert not safe or any(number >= safe - 1 for number in numbers) or was_dropped
            assert wraps or numbers == list(range(max(written, len(numbers))))
            for entry, data in found:
                assert (entry.info, data) == products[entry.info.sequence]
                assert owners.setdefault(entry.seq, entry.info) == entry.info
            resume = chance.randint(0, safe)
            for number, product in enumerate(products[resume:], resume):
                was_gone, was_dropped = was_dropped, wraps  # until it is known that it was not
                entry = append(queue, product)
                was_dropped = was_gone or safe_end <= queue.start
                assert entry is None or number >= safe
                assert entry is None or owners.setdefault(entry.seq, entry.info) == entry.info
                written = max(written, number + 1)
                if chance.random() < 0.2:
                    retry(queue.sync_now)
                    assert queue.durable == queue.end
                    if number >= safe and entry:
                        safe, safe_end, was_dropped = number + 1, queue.end, False
                if chance.random() < 0.1:
                    was_gone, was_dropped = was_dropped, wraps
                    retry(queue.maintain)
                    was_dropped = was_gone or safe_end <= queue.start
        if not is_last and chance.random() < 0.6:
            disk.cut_power()
            written = safe
    found = [entry.info.sequence for entry, _ in contents(queue)]
    assert wraps or found == list(range(len(products)))
    assert all(queue.has_signature(product.info.signature) for product in products[resume:])


def append(queue, product):
    while True:
        try:
            return retry(queue.append, product)
        except Protected:
            retry(queue.sync_now)


def retry(action, *arguments):
    while True:
        with contextlib.suppress(OSError):
            return action(*arguments)


def test_the_queue_keeps_all_that_was_synced_in_order_and_once():
    for seed in (*range(60), 162, 263, 718):  # the last three are rare orders of events
        try:
            simulate(seed)
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise

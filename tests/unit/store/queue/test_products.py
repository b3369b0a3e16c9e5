"""The queue on a real disk, told the time."""

import errno
import hashlib
import os
import shutil

import pytest

from ldmingest.ldm.messages import write_product
from ldmingest.ldm.product import Info, Product
from ldmingest.ldm.xdr import Writer
from ldmingest.store.queue import ProductQueue, Protected, QueueDisk, QueueLimits, products, segment, signatures


def product(number, size=1000):
    signature = hashlib.md5(b"%d" % number).digest()
    return Product(Info(number, 5, signature, "o" * (number % 5), 1, number, f"p\xe9{number}", size), os.urandom(size))


class SmallDisk(QueueDisk):
    """`capacity` is the room that the queue's folder has."""

    capacity = 1 << 30

    def free_room(self, directory):
        return self.capacity - sum(entry.stat().st_size for entry in os.scandir(directory))

    def reserve(self, path, size):
        if size - (self.size(path) or 0) > self.free_room(os.path.dirname(path)):
            raise OSError(errno.ENOSPC, "No space left on device")
        super().reserve(path, size)


class Bench:
    def __init__(self, folder):
        self.folder, self.now, self.disk = folder, 0.0, SmallDisk(sync=False)

    def open(self, **limits):
        self.disk.close()
        clocks = {"steady": lambda: self.now, "wall": lambda: 1000 + self.now}
        return ProductQueue.open(str(self.folder), QueueLimits(**limits), self.disk, **clocks)

    def fill(self, queue, numbers, size=1000):
        entries = []
        for number in numbers:
            entries.append(queue.append(product(number, size)))
            self.now += 1
        queue.sync_now()
        return entries

    @property
    def on_disk(self):
        return sum(file.stat().st_size for file in self.folder.iterdir())


@pytest.fixture
def bench(tmp_path):
    made = Bench(tmp_path / "queue")
    yield made
    made.disk.close()


def numbers(cursor):
    found = []
    while entries := cursor.read_now(50):
        found += [entry.info.sequence for entry in entries]
    return found


@pytest.mark.parametrize("size", [0, 1, 2, 3, 4, 200_001])
def test_a_product_is_stored_as_it_goes_on_the_wire_even_if_it_is_larger_than_the_queue(bench, size):
    queue, sent = bench.open(max_size=64 << 10), product(size % 7, size)
    entry = queue.append(sent)
    with open(entry.path, "rb") as file:
        assert os.pread(file.fileno(), entry.wire_size, entry.offset) == write_product(Writer(), sent).done()
    reopened = bench.open(max_size=64 << 10)
    reopened.maintain()
    assert reopened.cursor(0).read_now() == [entry] and reopened.read([entry]) == [sent.data]


def test_an_overrun_reader_is_told_how_many_it_missed_even_across_restarts(bench):
    queue = bench.open(max_size=100_000)
    position = bench.fill(queue, range(10))[4].seq + 1
    for first in (10, 110, 210):
        queue = bench.open(max_size=100_000)
        bench.fill(queue, range(first, first + 100))
    cursor = queue.cursor(position)
    found = numbers(cursor)
    assert found == list(range(5 + cursor.missed, 310)) and 50 < len(found) < 100
    assert bench.on_disk < 110_000 and position < queue.start


def test_the_number_of_a_lost_product_is_not_used_again(bench):
    kept, lost = bench.fill(bench.open(), range(2))
    os.truncate(lost.path, lost.offset + 500)
    queue = bench.open()
    (new,) = bench.fill(queue, [1])
    assert new.seq > lost.seq and queue.cursor(kept.seq).read_now() == [kept, new]
    assert queue.cursor(lost.seq + 1).read_now() == [new]
    shutil.rmtree(bench.folder)
    assert bench.open().identity != queue.identity


async def test_old_entries_come_from_disk_and_a_start_is_found_by_signature_or_time(bench, monkeypatch):
    monkeypatch.setattr(products, "_RECENT", 8)
    queue = bench.open(max_size=1 << 20)
    entries = bench.fill(queue, range(300))
    cursor = queue.cursor(queue.after_signature(entries[41].info.signature))
    assert cursor.take() is None and await cursor.read(3) == entries[42:45]
    assert [await queue.inserted_since(wall) for wall in (0, 1100, 1100.5, 2000)] == [
        *(entries[n].seq for n in (0, 100, 101)),
        queue.end,
    ]
    cursor.position = queue.end
    heard = []
    queue.listeners.add(lambda: heard.extend(cursor.take()))
    entry = queue.append(product(300))
    assert heard == [entry] and queue.durable == entry.seq
    await queue.sync()
    assert queue.durable == queue.end


def test_a_signature_outlives_its_data_and_a_restart_but_not_for_ever(bench):
    limits = {"max_size": 64 << 10, "remember": 1000}
    bench.fill(bench.open(**limits), range(200))
    queue = bench.open(**limits)
    assert numbers(queue.cursor(0))[0] > 100 and queue.append(product(0)) is None
    for first in range(200, 6000, 100):
        bench.fill(queue, range(first, first + 100))
    assert queue.append(product(5000)) is None and queue.append(product(0))
    assert len(list(bench.folder.glob("*.seen"))) <= 6


def test_signatures_beyond_the_queue_are_bounded_in_number(bench, monkeypatch):
    monkeypatch.setattr(signatures, "MAX_REMEMBERED", 300)
    monkeypatch.setattr(signatures, "_FILE_SIZE", 1000)
    queue = bench.open(max_size=64 << 10, remember=1e9)
    for first in range(0, 1000, 50):
        bench.fill(queue, range(first, first + 50))
    assert queue.append(product(700)) is None and queue.append(product(100))


def test_tiny_products_do_not_pile_up_in_an_index_in_memory(bench, monkeypatch):
    monkeypatch.setattr(segment, "MAX_PRODUCTS", 100)
    bench.fill(bench.open(), range(250), 1)
    assert len(list(bench.folder.glob("*.index"))) == 2
    assert numbers(bench.open().cursor(0)) == list(range(250))


def test_max_age_drops_old_products_of_a_slow_feed(bench):
    queue = bench.open(max_age=100)
    for number in range(300):
        bench.fill(queue, [number], 10)
        queue.maintain()
    assert 100 <= queue.usage().seconds_held <= 115
    bench.now += 200
    for _ in range(5):
        queue.maintain()
    assert queue.usage().products == 0


def test_a_protected_product_is_not_dropped(bench):
    queue, pressed = bench.open(max_size=64 << 10), []
    queue.pressure_listeners.add(lambda: pressed.append(True))
    queue.protect("reader", queue.end)
    with pytest.raises(Protected):
        bench.fill(queue, range(100))
    held = numbers(queue.cursor(0))
    assert held == list(range(len(held))) and pressed
    queue.protect("reader", None)
    assert queue.append(product(len(held)))


def test_the_default_size_is_a_tenth_of_the_free_room_and_at_most_4_gib(bench):
    bench.disk.capacity = 1 << 40
    queue = bench.open()
    assert queue.max_size == 4 << 30
    queue.close()
    bench.disk.capacity = 5_000_000
    assert bench.open().max_size == 500_000 and 480_000 < bench.on_disk <= 500_000


def test_the_ring_turns_on_a_full_disk(bench):
    queue = bench.open(max_size=500_000)
    bench.disk.capacity = bench.on_disk
    for first in range(0, 2000, 10):
        bench.fill(queue, range(first, first + 10))
        queue.maintain()
    assert numbers(queue.cursor(0))[-250:] == list(range(1750, 2000))


def test_a_default_size_gives_way_to_other_files_but_keeps_what_a_reader_needs(bench):
    bench.disk.capacity = 5_000_000
    queue = bench.open()
    queue.still_needs("reader", bench.fill(queue, range(300))[200].seq)
    for _ in range(50):
        queue.maintain(is_disk_full=True)
    assert 185 < numbers(queue.cursor(0))[0] <= 200 and bench.on_disk < 160_000
    queue.maintain()
    assert queue.max_size > 490_000


def test_a_default_size_stretches_to_half_the_room_for_a_slow_reader_and_shrinks_again(bench):
    bench.disk.capacity = 2_000_000
    queue = bench.open()
    queue.still_needs("reader", queue.end)
    bench.fill(queue, range(600))
    queue.maintain()
    assert numbers(queue.cursor(0)) == list(range(600))
    bench.fill(queue, range(600, 1500))
    assert 800_000 < bench.on_disk < 1_050_000
    queue.still_needs("reader", queue.end)
    for _ in range(20):
        queue.maintain()
    assert bench.on_disk < 240_000


def test_a_default_size_makes_room_as_other_files_fill_the_disk(bench):
    bench.disk.capacity = 5_000_000
    queue = bench.open()
    for first in range(0, 4800, 10):  # as if pqact filed each product there
        bench.fill(queue, range(first, first + 10))
        bench.disk.capacity -= 10_000
        assert bench.disk.free_room(bench.folder) > 10_000


def test_a_size_that_the_disk_cannot_hold_is_cut_and_shown(bench):
    bench.disk.capacity = 1_000_000
    queue = bench.open(max_size=10_000_000)
    assert queue.usage().is_cramped and bench.on_disk <= 500_000


@pytest.mark.parametrize("damage", ["index gone", "index garbled", "data gone", "data garbled", "seen garbled"])
def test_damage_to_one_file_costs_at_most_its_own_products(bench, damage):
    entries = bench.fill(bench.open(max_size=1 << 20), range(200))
    kind, how = damage.split()
    file = sorted(bench.folder.glob(f"*.{kind}"))[0 if kind == "seen" else 2]
    file.unlink() if how == "gone" else file.write_bytes(os.urandom(file.stat().st_size))
    queue = bench.open(max_size=1 << 20)
    cursor, readable = queue.cursor(0), []
    while batch := cursor.read_now():
        readable += [entry for entry, data in zip(batch, queue.read(batch), strict=True) if data]
    assert readable == [entry for entry in entries if entry.path != str(file)]
    assert queue.append(product(200)).seq > entries[-1].seq


def test_a_signature_is_a_duplicate_while_it_is_held_and_after_that_only_as_a_replay(bench):
    queue, first = bench.open(max_size=64 << 10), product(0)
    renamed = first._replace(info=first.info._replace(identifier="other"))
    made_anew = first._replace(info=first.info._replace(seconds=5000))
    queue.append(first)
    assert [queue.append(each) for each in (first, renamed, made_anew)] == [None] * 3
    bench.fill(queue, range(1, 200))
    queue = bench.open(max_size=64 << 10)
    assert queue.append(first) is None
    entry = queue.append(made_anew)
    assert queue.after_signature(first.info.signature) == entry.seq + 1 and queue.append(renamed) is None


def test_a_replay_is_known_by_the_signatures_that_release_1_1_logged(bench, monkeypatch):
    with monkeypatch.context() as then:
        then.setattr(products, "digest_of_product", lambda info: signatures.digest_of(info.signature, info.identifier))
        bench.fill(bench.open(max_size=64 << 10), range(200))
    queue, first = bench.open(max_size=64 << 10), product(0)
    assert queue.append(first) is None
    assert queue.append(first._replace(info=first.info._replace(seconds=5000)))


def long_frame(queue, sent):
    frame = queue.begin(sent.info)
    for at in range(0, sent.info.size, 999_983):
        frame.write(sent.data[at : at + 999_983])
    return frame


def test_a_long_product_becomes_a_segment_and_is_read_in_steps(bench):
    queue, sent = bench.open(max_size=30 << 20), product(1, 9_000_001)
    long_frame(queue, product(7, 9_000_000))  # its link broke
    entries = [queue.append(product(0)), queue.append(long_frame(queue, sent)), queue.append(product(2))]
    assert queue.append(long_frame(queue, sent)) is None
    queue = bench.open(max_size=30 << 20)
    assert numbers(queue.cursor(0)) == [0, 1, 2] and not list(bench.folder.glob("*.incoming"))
    steps = list(queue.read(entries)[1].steps())
    assert (b"".join(steps) == sent.data, max(map(len, steps))) == (True, 1 << 20)
    with open(entries[1].path, "r+b") as file:
        file.seek(8_000_000)
        file.write(b"damage")
    assert [data is not None for data in queue.read(entries)] == [True, False, True]

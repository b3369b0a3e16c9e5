"""The server on a real queue, over real sockets."""

import contextlib
import os
import random
import struct
import threading
import time
from pathlib import Path

import pytest

from ldmingest.config.sections import AllowRule
from ldmingest.relay import downstream, queued
from ldmingest.store.queue import reading
from tests.support.downstream import ALTERNATE, DENIED, EXP, NEXRAD2, NOTIFY, PRIMARY, wanted
from tests.support.processes import eventually
from tests.support.relay import product
from tests.support.upstream import call, marked, reply

LOOPBACK = ("127.0.0.0/8",)
DDS, IDS = 1 << 1, 1 << 3


def large(count, size=100_001, prefix="large"):
    return [product(f"{prefix} {n}", random.Random(n).randbytes(size)) for n in range(count)]


def open_but_deleted():
    links = []
    for path in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # another thread has closed it
            links.append(os.readlink(path))
    return [link for link in links if "/queue-" in link and link.endswith("(deleted)")]


@pytest.fixture
def cold(monkeypatch):
    """Every product must be read before it is sent, as for a downstream that lags."""
    monkeypatch.setattr(queued.ProductQueue, "is_recent", lambda *_: False)


@pytest.mark.parametrize("mode", [PRIMARY, ALTERNATE])
@pytest.mark.parametrize("lagging", [False, True])
def test_old_and_new_products_arrive_whole_and_in_order(relays, request, mode, lagging):
    if lagging:
        request.getfixturevalue("cold")
    relay = relays(max_size=64 << 20)
    sent = relay.add(*(product(f"size {n}", os.urandom(n)) for n in (0, 1, 2, 3, 4, 300_001, 9_000_001)))
    client = relay.client().subscribe(mode=mode)
    got = client.take(len(sent))
    sent += relay.add(*large(3))
    got += client.take(3)
    assert [(each.identifier, each.origin, each.data) for each in got] == [
        (info.identifier, "maker", data) for info, data in sent
    ]


def test_the_first_call_waits_for_the_pause(relays):
    relay = relays(pause=0.3)
    relay.add("a")
    began = time.monotonic()
    assert relay.client().subscribe().names(1) == ["a"]
    assert time.monotonic() - began >= 0.3


def test_feed_pattern_and_times_select(relay):
    now = int(time.time())
    relay.add(product("K1", feed=EXP), "T2", product("K3", created=now - 99), product("K4", created=now + 99), "K5")
    client = relay.client().subscribe("^K", NEXRAD2, start=now - 50, end=now + 50)
    assert (client.names(1), client.next()) == (["K5"], None)


def test_a_declined_offer_is_not_sent(relay):
    relay.add("a", "b", "c")
    client = relay.client().subscribe(mode=ALTERNATE)
    client.declined = {"b"}
    assert client.names(2) == ["a", "c"]
    assert [(each["products"], each["declined"], each["mode"]) for each in relay.downstreams()] == [(2, 1, "alternate")]


def test_resuming_starts_after_a_product_of_any_feed_or_else_at_the_time(relay):
    _, other, _ = relay.add("a", product("b", feed=EXP), "c")
    assert relay.client().subscribe(feed=NEXRAD2, after=other.info.signature).names(1) == ["c"]
    assert relay.client().subscribe(feed=NEXRAD2, after=bytes(16)).names(2) == ["a", "c"]


def test_a_narrowed_request_still_resumes_when_it_is_repeated_without_its_signature(relays):
    relay = relays(allow_rule=(AllowRule("^127", NEXRAD2),))
    first, _ = relay.add("a", "b")
    client = relay.client()
    assert client.ask(after=first.info.signature) == reply(7, 7) + wanted((NEXRAD2, ".*"))
    assert client.subscribe(feed=NEXRAD2).names(1) == ["b"]


def test_a_malformed_signature_is_taken_out(relay):
    answer = relay.client().call(4, wanted((EXP, "x"), (0, "SIG=12")) + PRIMARY)
    assert answer == reply(7, 7) + wanted((EXP, "x"))


def test_an_idle_downstream_is_kept_alive_and_a_dead_one_is_dropped(relays, monkeypatch):
    monkeypatch.setattr(downstream, "KEEP_ALIVE_SECONDS", 0.05)
    relay = relays(allow=LOOPBACK, idle_timeout=0.5)
    client = relay.client().subscribe()
    assert [client.next() for _ in range(3)] == [None] * 3
    assert client.is_closed_by_peer()


def test_is_alive_knows_the_live_subscriptions(relay):
    client = relay.client().subscribe()
    assert relay.client().call(14, client.id) == reply(7, 1)
    client.close()
    eventually(lambda: not relay.downstreams())
    asker = relay.client()
    assert (asker.call(14, client.id), asker.is_closed_by_peer()) == (reply(7, 0), True)


class TestRefusals:
    def test_each_names_the_rule_that_would_allow_it(self, relays):
        relay = relays(allow_rule=(AllowRule(r"^127\.0\.0\.1$", NEXRAD2),))
        stranger, known = relay.client("127.0.0.2"), relay.client()
        assert (stranger.ask(feed=NEXRAD2)[4:], stranger.is_closed_by_peer()) == (DENIED, True)
        assert known.ask(feed=EXP)[4:] == DENIED
        assert known.ask("a[", NEXRAD2) == reply(7, 2)
        known.subscribe(feed=NEXRAD2)
        assert relay.client().call(5, wanted((EXP, ".*")))[4:] == DENIED
        cures = {each["reason"]: each["cure"] for each in relay.refusals()}
        assert "ALLOW NEXRAD2 ^127[.]0[.]0[.]2$" in cures["host"]
        assert "ALLOW EXP ^127[.]0[.]0[.]1$" in cures["feed"]
        assert "a[" in cures["pattern"]
        assert cures["push"] == 'add "127.0.0.1" to accept in [server]'

    def test_silent_strangers_take_no_place_from_a_downstream(self, relays):
        relay = relays(allow=("127.0.0.1/32",), max_downstreams=1, max_connections=1)
        strangers = [relay.client("127.0.0.2") for _ in range(40)]
        assert strangers[-1].link.recv(100) == marked(bytes(4) + DENIED)
        relay.client().subscribe()

    def test_beyond_the_limit_a_downstream_is_closed_unless_it_replaces_one(self, relays):
        relay = relays(allow=LOOPBACK, max_downstreams=1)
        relay.client().subscribe()
        with pytest.raises(ConnectionError):
            relay.client("127.0.0.2").subscribe()
        relay.client().subscribe()
        assert [each["reason"] for each in relay.refusals()] == ["max_downstreams"]

    def test_a_peer_that_keeps_asking_or_calling_is_dropped(self, relay):
        asker, caller = relay.client(), relay.client(receive_buffer=2048).subscribe()
        with pytest.raises(ConnectionError):
            [asker.ask("(") for _ in range(20)]
        relay.add(*large(1, 6_000_000))
        eventually(lambda: relay.downstreams()[0]["products"])
        caller.link.sendall(marked(call(0)) * 1000)
        eventually(lambda: not relay.downstreams())


class TestOverlap:
    def test_an_equal_request_ends_the_first_but_not_a_notifier_or_another_address(self, relay):
        first, elsewhere = relay.client().subscribe(), relay.client("127.0.0.2").subscribe()
        notifier, second = relay.client().subscribe(mode=NOTIFY), relay.client().subscribe()
        assert first.is_closed_by_peer()
        relay.add("a")
        assert [client.names(1) for client in (elsewhere, notifier, second)] == [["a"]] * 3

    def test_it_can_be_turned_off(self, relays):
        relay = relays(allow=LOOPBACK, overlap_rule=False)
        clients = [relay.client().subscribe() for _ in range(2)]
        relay.add("a")
        assert [client.names(1) for client in clients] == [["a"]] * 2


def test_a_reload_drops_only_those_who_may_have_nothing_more(relay):
    kept, filtered, other_feed, gone = (relay.client(f"127.0.0.{n}").subscribe(feed=NEXRAD2) for n in (1, 2, 3, 4))
    rules = (AllowRule(r"\.2$", NEXRAD2, exclude="a"), AllowRule(r"\.3$", EXP))
    relay.reload(allow=("127.0.0.1/32", "127.0.0.5/32"), allow_rule=rules)
    relay.add("a", "b")
    assert other_feed.is_closed_by_peer() and gone.is_closed_by_peer()
    assert (kept.names(2), filtered.names(1)) == (["a", "b"], ["b"])
    assert relay.client("127.0.0.5").subscribe().names(2) == ["a", "b"]


def test_only_the_rule_that_decided_a_request_filters_a_product_of_two_feeds(relays):
    relay = relays(allow_rule=(AllowRule("^127", IDS, exclude="a"), AllowRule("^127", DDS, exclude="b")))
    relay.add(*(product(name, feed=IDS | DDS) for name in "abc"))
    assert relay.client().subscribe(feed=IDS).names(2) == ["b", "c"]
    assert relay.client().subscribe(feed=DDS).names(2) == ["a", "c"]


def test_rules_do_not_add_up_after_a_reload_either(relay):
    client = relay.client().subscribe()
    relay.reload(allow_rule=(AllowRule("^127", NEXRAD2), AllowRule("^127", EXP)))
    relay.add(product("a", feed=EXP), "b")
    assert client.names(1) == ["b"]


def test_a_reload_makes_a_narrowed_downstream_ask_again_only_if_it_may_have_more(relays):
    relay = relays(allow_rule=(AllowRule("^127", NEXRAD2),))
    widened, unchanged, content = (relay.client(f"127.0.0.{n}") for n in (1, 2, 3))
    for client in (widened, unchanged):
        assert client.ask() == reply(7, 7) + wanted((NEXRAD2, ".*"))
    for client in (widened, unchanged, content):
        client.subscribe(feed=NEXRAD2)
    relay.reload(allow_rule=(AllowRule("[13]$"), AllowRule("^127", NEXRAD2)))
    eventually(lambda: [each["address"] for each in relay.downstreams()] == ["127.0.0.2", "127.0.0.3"])
    assert widened.is_closed_by_peer()


def test_two_hundred_downstreams_are_served_by_default(relay):
    clients = [relay.client().subscribe(f"^{n}/") for n in range(200)]
    relay.add(*(f"{n}/x" for n in range(200)))
    assert [client.names(1) for client in clients] == [[f"{n}/x"] for n in range(200)]


class TestLaggards:
    def overrun(self, relay):
        stuck, quick = relay.client("127.0.0.2", 4096).subscribe(), relay.client().subscribe()
        sent = large(200)
        for each in sent:
            relay.add(each)
            assert quick.take(1)[0].data == each.data
        return stuck, sent

    def test_an_overrun_one_costs_others_nothing_is_a_problem_and_goes_on(self, relay):
        stuck, sent = self.overrun(relay)
        missed = eventually(lambda: relay.downstreams()[0]["missed"])
        eventually(lambda: [each for each in relay.problems.current() if f"up to {missed} products" in each.what])
        assert relay.downstreams()[0]["lag_seconds"] > 0
        got = stuck.until("large 199")
        by_name = {info.identifier: data for info, data in sent}
        assert all(by_name[each.identifier] == each.data for each in got)
        assert [each["missed"] for each in relay.downstreams()] == [200 - len(got), 0] == [missed, 0]
        assert [each.what for each in relay.problems.current()] == [
            f"The downstream 127.0.0.2 has missed up to {missed} products."
        ]

    def test_a_stuck_one_cannot_keep_a_file_that_the_queue_has_dropped(self, relay, monkeypatch):
        self.overrun(relay)
        assert open_but_deleted()
        monkeypatch.setattr(downstream, "DROPPED_FILE_SECONDS", 0.05)
        eventually(lambda: len(relay.downstreams()) == 1 and not open_but_deleted())

    def test_a_stuck_one_is_a_problem_until_it_reads(self, relays, monkeypatch):
        monkeypatch.setattr(downstream, "STUCK_SECONDS", 0.1)
        relay = relays(max_size=64 << 20)
        relay.add(*large(8, 1_000_000))
        client = relay.client(receive_buffer=65536).subscribe()
        assert eventually(relay.problems.current)[0].what == "The downstream 127.0.0.1 is stuck."
        assert (len(client.take(8)), client.next()) == (8, None)
        eventually(lambda: not relay.problems.current())

    def test_resuming_after_a_product_that_is_gone_counts_what_was_missed(self, relays):
        relay = relays(max_size=1 << 20)
        first, *_ = relay.add(*large(100, 20_000))
        got = relay.client().subscribe(after=first.info.signature).until("large 99")
        assert relay.downstreams()[0]["missed"] == 99 - len(got) > 0

    def test_a_hung_disk_holds_up_only_those_who_need_it(self, relay, monkeypatch):
        old, disk_is_back, read_data = relay.add("old")[0], threading.Event(), reading.read_data
        monkeypatch.setattr(queued.ProductQueue, "is_recent", lambda _, entry: entry.info.identifier != "old")
        monkeypatch.setattr(reading, "read_data", lambda *a, **k: disk_is_back.wait(30) and read_data(*a, **k))
        lagging, live = relay.client().subscribe(), relay.client("127.0.0.2").subscribe(after=old.info.signature)
        relay.add("new")
        assert live.names(1) == ["new"]
        assert relay.downstreams()[0]["products"] == 0
        disk_is_back.set()
        assert lagging.names(2) == ["old", "new"]

    def test_a_product_that_was_damaged_on_disk_is_counted_and_not_sent(self, relay, cold, monkeypatch):
        relay.add("a")
        entry = relay.on_loop(lambda: relay.queue.append(product("b")))
        relay.add("c")
        with open(entry.path, "r+b") as file:
            os.pwrite(file.fileno(), struct.pack("B", 0), entry.data_offset)
        assert relay.client().subscribe().names(2) == ["a", "c"]
        assert relay.downstreams()[0]["missed"] == 1
        monkeypatch.setattr(queued, "_WARM_SECONDS", 0)
        relay.on_loop(relay.feeder._supply.maintain)
        assert relay.client("127.0.0.2").subscribe().names(2) == ["a", "c"]

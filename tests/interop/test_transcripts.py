"""Traffic recorded between real LDM programs. What we send must equal what was recorded."""

import base64
import hashlib
import json
import random
import struct

import pytest

from ldmingest.errors import Refused
from ldmingest.ldm import rpc
from ldmingest.ldm.downstream import Push, Subscription
from ldmingest.ldm.feedtypes import ANY
from ldmingest.ldm.marking import MessageReader
from ldmingest.ldm.messages import Spec, read_class, read_info
from ldmingest.ldm.upstream import Sender, notification

CUTS = [None, 1, 2, 3, "bytes"]


class Collector:
    def __init__(self, decline=()):
        self.products, self.offers, self.oversized, self._decline = [], [], [], decline

    def wants(self, info):
        self.offers.append(info)
        return len(self.offers) not in self._decline

    def take(self, product):
        self.products.append(product.copy())

    def too_large(self, info):
        self.oversized.append(info)


def load(reference, name):
    lines = map(json.loads, (reference / f"ldm6/transcripts/{name}.jsonl").read_text().splitlines())
    return [(line["from"], base64.b64decode(line["base64"])) for line in lines if "base64" in line]


def side(turns, name):
    return b"".join(data for sender, data in turns if sender == name)


def messages_in(stream):
    reader = MessageReader(1 << 20)
    reader.space()[: len(stream)] = stream
    reader.filled(len(stream))
    return [bytes(message) for message in reader.messages()]


def feed(session, data, cut):
    chance, at = random.Random(cut), 0
    while at < len(data):
        size = {None: len(data), "bytes": 1}.get(cut) or chance.choice([1, 2, 3, 5, 64, 1500, 70_000])
        session.feed(data[at : at + size])
        at += size


def subscribe(turns, handler, **options):
    """A subscription that asks what the recorded client asked."""
    first = rpc.parse(turns[0][1][4:])
    wanted, after = read_class(first.arguments).split_signature()
    alternate = first.procedure == 4 and first.arguments.uint() == 0
    return Subscription(
        wanted, handler, max_product=1 << 20, after=after, alternate=alternate, xid=first.xid, **options
    )


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize(
    ("name", "records"),
    [
        ("primary", ["TORD/1", "TORD/2", "KLOT/1", "KLOT/2", "TORD/49"]),
        ("resume", ["TORD/3", "TORD/4"]),
        ("alternate", ["TORD/1", "TORD/49", "TORD/3", "TORD/4"]),
        ("reclass", ["TORD/1"]),
        ("filtered", ["TORD/1"]),
        ("idle", []),
    ],
)
def test_subscriptions(reference, name, records, cut):
    turns, collector = load(reference, f"feedme-{name}"), Collector(decline=[2])
    session = subscribe(turns, collector)
    if name == "reclass":
        session._next_xid = struct.unpack_from(">I", turns[2][1], 4)[0]
    for sender, data in turns:
        if sender == "client":
            assert session.take_outgoing() == data
        else:
            feed(session, data, cut)
    assert session.take_outgoing() == b""
    assert ["/".join(info.identifier.split("/")[1:5:3]) for info, _ in collector.products] == records
    assert all(hashlib.md5(data).digest() == info.signature for info, data in collector.products)


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("name", ["feed-denied", "host-denied"])
def test_refusals_say_what_to_do(reference, name, cut):
    turns = load(reference, f"feedme-{name}")
    session = subscribe(turns, Collector())
    assert session.take_outgoing() == side(turns, "client")
    with pytest.raises(Refused, match="ask the upstream to ALLOW this host"):
        feed(session, side(turns, "server"), cut)


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize(("name", "products"), [("hiya-ldmsend", 1), ("ldmping", 0), ("pqsend", 2)])
def test_we_answer_ldms_own_programs_as_ldmd_does(reference, name, products, cut):
    turns, collector = load(reference, name), Collector()
    session = Push([Spec(ANY, ".*")], collector, max_product=1 << 20)
    feed(session, side(turns, "client"), cut)
    *at_once, acknowledgement = messages_in(side(turns, "server"))
    # For `pqsend`, ldmd replaces the offered pattern with its own, although that narrows nothing.
    assert messages_in(session.take_outgoing()) == at_once or name == "pqsend"
    session.confirm(1)
    assert messages_in(session.take_outgoing()) == [acknowledgement]
    assert len(collector.products) == products
    assert all(hashlib.md5(data).digest() == info.signature for info, data in collector.products)


def test_replay_answers_ldmping(reference):
    turns, session = load(reference, "ldmping"), Sender()
    session.feed(side(turns, "client"))
    assert session.take_outgoing() == side(turns, "server")


def test_replay_serves_notifyme_and_puts_up_with_its_stray_replies(reference):
    turns = load(reference, "notifyme")
    granted, *calls = messages_in(side(turns, "server"))
    session = Sender(int.from_bytes(granted[-4:]))
    session.feed(turns[0][1])
    assert session.take_outgoing()[4:] == granted
    for recorded in calls:
        call = rpc.parse(recorded)
        if call.procedure:
            assert notification(read_info(call.arguments))[8:] == recorded[4:]
        else:
            session._next_xid = call.xid
            session.nullproc()
            assert session.take_outgoing()[4:] == recorded
    session.feed(turns[2][1])
    assert session.awaiting is None


def test_watch_reads_a_real_ldmds_notifications(reference):
    turns, collector = load(reference, "notifyme"), Collector()
    session = subscribe(turns, collector, notify_only=True)
    assert session.take_outgoing() == turns[0][1]
    session.feed(side(turns, "server"))
    assert len(collector.offers) == 7
    assert collector.offers[0].identifier.startswith("L2-BZIP2/TORD/")

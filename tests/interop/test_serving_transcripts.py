"""Our server in the place of the real `ldmd` of each recording. It must send the same messages."""

from functools import partial

import pytest

from ldmingest.config.sections import AllowRule
from ldmingest.ldm import rpc
from ldmingest.ldm.messages import read_info
from ldmingest.ldm.product import Product
from tests.interop.test_transcripts import load, messages_in, side
from tests.support.downstream import EXP, NEXRAD2
from tests.support.relay import product
from tests.support.upstream import marked, receive, reply

ALLOW_NEXRAD2 = {"allow_rule": (AllowRule("^127", NEXRAD2),)}
NULLPROC, HEREIS, NOTIFICATION, COMINGSOON, BLKDATA = 0, 1, 8, 12, 13


@pytest.fixture
def relays(relays):
    """Whatever the date is here, the products are inserted after the time that the recordings ask from."""
    return partial(relays, wall=lambda: 2**31 - 2)


def products_in(messages):
    """What the recorded upstream's queue held. Data that was never sent is made up."""
    products = []
    for call in map(rpc.parse, messages):
        procedure = call.procedure if isinstance(call, rpc.Call) else None
        if procedure in (HEREIS, NOTIFICATION, COMINGSOON):
            info = read_info(call.arguments)
            data = call.arguments.fixed(info.size) if procedure == HEREIS else bytes(info.size)
            products.append(Product(info, data))
        elif procedure == BLKDATA:
            call.arguments.fixed(20)
            products[-1] = Product(products[-1].info, call.arguments.opaque(1 << 20, "data"))
    return products


def play(relay, turns):
    """Be the recorded client. Only transaction ids, subscription ids and the timing of NULLPROC may differ."""
    recorded, sent = messages_in(side(turns, "server")), messages_in(side(turns, "client"))
    calls = {message[:4]: message for message in sent if message[4:8] == bytes(4)}
    answers = {message[:4]: message for message in sent if message[4:8] != bytes(4)}
    relay.add(*products_in(recorded))
    client = relay.client()
    for expected in recorded:
        parsed = rpc.parse(expected)
        if isinstance(parsed, rpc.Reply):
            client.link.sendall(marked(calls.get(expected[:4], sent[0])))
            compared = slice(4, -4 if expected[4:-4] == reply(0, 0)[4:] else None)
            assert receive(client.link)[compared] == expected[compared]
        elif parsed.procedure != NULLPROC:
            while (message := receive(client.link))[20:24] == bytes(4):
                client.link.sendall(marked(message[:4] + reply(0)[4:]))
            assert message[4:] == expected[4:]
            if answer := answers.get(expected[:4]):
                client.link.sendall(marked(message[:4] + answer[4:]))
    return client


@pytest.mark.parametrize(
    "name",
    [
        "feedme-primary",
        "feedme-resume",
        "feedme-alternate",
        "feedme-reclass",
        "alternate-real-downstream",
        "autoshift-now-alternate",
        "resume-unknown-signature",
    ],
)
def test_subscriptions(reference, relays, name):
    relay = relays(**ALLOW_NEXRAD2)
    relay.add(product("too old", created=1))
    assert play(relay, load(reference, name)).next() is None


def test_unlike_ldmd_we_still_resume_after_reclass(reference, relays):
    turns, relay = load(reference, "reclass-drops-signature"), relays(**ALLOW_NEXRAD2)
    relay.add(*products_in(messages_in(side(turns, "server"))))
    client = relay.client()
    client.link.sendall(turns[0][1])
    assert marked(receive(client.link)) == turns[1][1]
    client.link.sendall(turns[2][1])
    receive(client.link)
    assert (client.names(1), client.next()) == (["TEST/BBBB/4"], None)


def test_notifyme(reference, relay):
    assert play(relay, load(reference, "notifyme")).next() is None


def test_pattern_and_exclusion_filter_without_saying_so(reference, relays):
    turns = load(reference, "allow-not-pattern")
    relay = relays(allow_rule=(AllowRule("^127", NEXRAD2, "^TEST/", "/SECRET/"),))
    relay.add(product("TEST/SECRET/2", created=2**31 - 2), product("OTHER/3", created=2**31 - 2))
    assert play(relay, turns).next() is None


@pytest.mark.parametrize(("name", "hosts"), [("feedme-feed-denied", "^127"), ("feedme-host-denied", "^192")])
def test_refusals(reference, relays, name, hosts):
    relay = relays(allow_rule=(AllowRule(hosts, EXP),))
    play(relay, load(reference, name))
    assert "ALLOW NEXRAD2" in relay.refusals()[0]["cure"]


def test_overlap(reference, relay):
    displaced = load(reference, "overlapping-request-displaced")
    first = play(relay, displaced)
    play(relay, load(reference, "overlapping-request"))
    assert first.next() is None
    play(relay, displaced)
    assert first.is_closed_by_peer()


def test_is_alive_and_ldmping(reference, relay):
    assert play(relay, load(reference, "is-alive-unknown")).is_closed_by_peer()
    play(relay, load(reference, "ldmping"))
    (_, asked), (_, answer) = load(reference, "is-alive")
    live, asker = relay.client().subscribe(), relay.client()
    asker.link.sendall(asked[:-4] + live.id)
    assert receive(asker.link) == answer[4:]


def test_version_5_is_told_which_version_we_speak(reference, relay):
    client = relay.client()
    client.link.sendall(load(reference, "feedme-program-v5")[0][1])
    assert receive(client.link)[20:] == b"\0\0\0\2\0\0\0\6\0\0\0\6"

"""The server's parsers against arbitrary input. FUZZ_EXAMPLES asks for a longer run."""

import contextlib
import os
import socket

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ldmingest.errors import ProtocolError
from ldmingest.ldm.downstream import Push
from ldmingest.ldm.messages import Spec
from ldmingest.ldm.posix import Pattern, drop_leading_wildcards
from ldmingest.ldm.untrusted import RequestSelector
from ldmingest.ldm.upstream import Sender, TurnAway
from tests.interop.test_transcripts import Collector
from tests.support.downstream import ALTERNATE, ANY, PRIMARY, wanted
from tests.support.radar import Item
from tests.support.relay import product
from tests.support.upstream import call, hereis, info, marked, opaque, reply
from tests.unit.ldm.test_protocol import damaged

fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "150")),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
ITEM = Item("x", b"data")
UNITS = [
    *"ab-]^$.|()*+?[\\{},1:\xe9\n",
    "[a-c]",
    "[^a]",
    "[]a]",
    "[[:alpha:]]",
    "[[.a.]-c]",
    "{1,2}",
    "{,2}",
    r"\w",
    r"\b",
]
PATTERNS = st.lists(st.sampled_from(UNITS), min_size=1, max_size=7).map("".join)
WORDS = st.sampled_from([0, 1, 1 << 28, 0x7FFFFFFF, 0x80000000, ANY])
CLASSES = st.builds(
    lambda specs, start, end: wanted(*specs, start=start, end=end),
    st.lists(st.tuples(WORDS, PATTERNS | st.just(f"SIG={'0' * 32}")), max_size=3),
    WORDS,
    WORDS,
)
MESSAGES = st.builds(call, st.sampled_from([4, 5, 9]), CLASSES.map(lambda asked: asked + PRIMARY)) | damaged(
    call(4, wanted((ANY, "a+(b|c)"), (0, f"SIG={'0' * 32}")) + ALTERNATE),
    call(9, wanted((ANY, ".*"))),
    call(5, wanted((ANY, ".*"))),
    call(14, bytes(4)),
    call(0),
    hereis(ITEM),
    call(12, info(ITEM) + bytes(4)),
    call(13, ITEM.signature + bytes(4) + opaque(ITEM.data)),
    reply(1, 0),
)
STREAMS = st.lists(
    st.builds(marked, MESSAGES, st.sampled_from([7, 1 << 20])) | st.binary(max_size=12), min_size=1, max_size=4
).map(b"".join)


def selects(pattern, identifier):
    return RequestSelector([Spec(ANY, pattern)]).selects(product("x").info._replace(identifier=identifier))


@fuzz
@given(STREAMS)
def test_sessions_give_an_answer_or_our_error(stream):
    sender, collector = Sender(), Collector()
    for session in (sender, TurnAway()):
        with contextlib.suppress(ProtocolError):
            session.feed(stream)
    with contextlib.suppress(ProtocolError):
        Push([Spec(ANY, ".*")], collector, max_product=1000).feed(sender.push_begun or b"")
    assert not (sender.request and sender.push_begun)
    assert all(len(data) == product_info.size for product_info, data in collector.products)


def test_the_server_outlives_any_input_and_forgets_the_peer(relays):
    relay = relays(allow=("127.0.0.1/32", "127.0.0.3/32"))
    relay.add("a")
    bystander = relay.client("127.0.0.3").subscribe()

    @fuzz
    @given(STREAMS, st.sampled_from(["127.0.0.1", "127.0.0.2"]))
    def send(stream, source):
        with contextlib.closing(relay.client(source)) as client, contextlib.suppress(ConnectionError):
            client.link.sendall(stream)
            with contextlib.suppress(OSError):
                client.link.shutdown(socket.SHUT_WR)
            assert client.is_closed_by_peer()

    send()
    relay.add("b")
    assert bystander.names(2) == ["a", "b"]
    assert [each["address"] for each in relay.downstreams()] == ["127.0.0.3"]


@fuzz
@given(PATTERNS.filter(lambda text: "\\1" not in text), st.lists(st.text("abc-]\\,1{} \xe9", max_size=4), max_size=9))
def test_a_downstreams_pattern_means_what_it_means_to_the_c_library(pattern, identifiers):
    try:
        judge = Pattern(drop_leading_wildcards(pattern))
    except ValueError:
        with pytest.raises(ValueError):
            selects(pattern, "")
    else:
        assert [selects(pattern, text) for text in identifiers] == [judge.search(t) is not None for t in identifiers]


@pytest.mark.parametrize("pattern", [r"(a*)*\1\1\1b", "(((a{255}){255}){255}){255}", "(.{999})" * 31, "a{99999999999}"])
def test_a_pattern_without_a_bounded_cost_is_refused(pattern):
    with pytest.raises(ValueError):
        selects(pattern, "")


@pytest.mark.parametrize(
    "pattern", ["(.?){500}c", "(a|b)*a[ab]{200}c", "((a*)*|(b*)*)" * 19 + "c", "a" + "+" * 250 + "c"]
)
def test_a_pattern_that_is_hard_for_other_matchers_is_served(pattern):
    assert (selects(pattern, "a" * 254 + "c"), selects(pattern, "ab" * 127)) == (True, False)

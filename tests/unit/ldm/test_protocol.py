"""The protocol's corners, and each parser against arbitrary input."""

import contextlib
import itertools
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmingest.errors import Error, ProtocolError, Refused
from ldmingest.ldm import rpc
from ldmingest.ldm.downstream import Push, Subscription
from ldmingest.ldm.feedtypes import ANY, format_feedtype, parse_feedtype
from ldmingest.ldm.messages import ProductClass, Spec
from ldmingest.ldm.metadata import unpack_product
from ldmingest.ldm.posix import check_request_pattern
from ldmingest.ldm.upstream import Sender
from ldmingest.level2.inspection import inspect
from ldmingest.level2.keys import Kind, VolumeId, parse_key
from ldmingest.level2.ltr import MAGIC, decode_ltr
from ldmingest.level2.messages import read_contents
from ldmingest.level2.records import FramingError, check_record
from ldmingest.runtime.retry import Backoff
from tests.interop.test_transcripts import Collector
from tests.support.radar import Item, Scan, frame, pipe_stream
from tests.support.upstream import call, hereis, info, marked, opaque, product_class, reply

SCAN = Scan()
thorough = settings(max_examples=400, deadline=None, database=None)


def subscription(collector=None, *, granted=True, limit=1 << 22):
    session = Subscription(ProductClass((Spec(1 << 28, ".*"),)), collector or Collector(), max_product=limit)
    if granted:
        session.feed(marked(reply(1, 0, 9)))
    session.take_outgoing()
    return session


@pytest.mark.parametrize(("size", "fragment"), [(5000, 1), (5000, 7), (9_000_000, 3996), (9_000_000, 1 << 30)])
def test_any_fragmentation(size, fragment):
    collector, item = Collector(), Item("large", bytes(range(251)) * (size // 251))
    session = subscription(collector, limit=1 << 24)
    session.feed((bytes(4) + marked(hereis(item), fragment) + marked(hereis(SCAN[1]))) * 2)
    assert [bytes(data) for _, data in collector.products] == [item.data, SCAN[1].data] * 2
    assert len(session.reader.space()) == 4 << 20


def test_an_empty_product_is_a_keep_alive_only_if_it_has_no_metadata():
    collector = Collector()
    subscription(collector).feed(marked(call(1, bytes(44))) + marked(hereis(Item("empty", b""))))
    assert [(product.info.identifier, product.data) for product in collector.products] == [("empty", b"")]


def test_a_product_is_a_view_of_the_receive_buffer():
    collector, seen = Collector(), []
    collector.take = lambda product: seen.append(product.data.obj)
    session = subscription(collector)
    session.feed(marked(hereis(SCAN[1])))
    assert [buffer is session.reader.space().obj for buffer in seen] == [True]


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (call(0, program=100003), (1, 0, 0, 0, 1)),
        (call(1, version=5), (1, 0, 0, 0, 2, 6, 6)),
        (call(99), (1, 0, 0, 0, 3)),
        (call(0)[:8] + struct.pack(">I", 3) + call(0)[12:], (1, 1, 0, 2, 2)),
    ],
    ids=["program", "version", "procedure", "rpc version"],
)
def test_rpc_errors(message, words):
    session = subscription()
    session.feed(marked(message))
    assert session.take_outgoing() == marked(struct.pack(f">{len(words) + 1}I", 7, *words))


@pytest.mark.parametrize(
    ("answer", "error", "words"),
    [
        (reply(1, 2), Refused, "POSIX"),
        (reply(1, 7, 0, 0, 0, 0, 0), Refused, "allows none"),
        (reply(1, 7) + product_class("(?:x)"), ProtocolError, "bad pattern"),
        (reply(2, 0, 1), ProtocolError, "never made"),
    ],
)
def test_bad_answers_to_feedme(answer, error, words):
    session = subscription(granted=False)
    with pytest.raises(error, match=words):
        session.feed(marked(answer))
    assert session.take_outgoing() == b""


def test_the_signature_is_added_again_after_reclass():
    session = Subscription(ProductClass((Spec(ANY, ".*"),)), Collector(), max_product=9, after=bytes(16))
    session.take_outgoing()
    session.feed(marked(reply(1, 7) + product_class("KTLX")))
    assert session.take_outgoing() == marked(call(4, product_class("KTLX", after=bytes(16)) + b"\xff" * 4, xid=2))


@pytest.mark.parametrize("fragment", [3996, 262_212, 1 << 30])
def test_an_oversized_product_is_skipped_in_little_memory_and_the_next_is_taken(fragment):
    collector = Collector()
    session = subscription(collector, limit=1 << 20)
    stream = marked(hereis(Item("huge", bytes(20_000_001))), fragment) + marked(hereis(SCAN[1]))
    session.feed(stream[:400_000])
    assert [refused.size for refused in collector.oversized] == [20_000_001]
    session.feed(stream[400_000:])
    assert [product.data for product in collector.products] == [SCAN[1].data]
    assert (len(collector.oversized), len(session.reader.space()) < 2 << 20) == (1, True)


class Gathering(bytearray):
    ending = None
    write = bytearray.extend

    def __bool__(self):
        return True

    def finish(self):
        self.ending = "finished"

    def abandon(self):
        self.ending = self.ending or "abandoned"


LONG_ITEM = Item("long", bytes(range(251)) * 40_001)


def streaming(collector, inflow):
    session = Subscription(ProductClass((Spec(ANY, ".*"),)), collector, max_product=1000, streamer=lambda _: inflow)
    session.feed(marked(reply(1, 0, 9)))
    return session


@pytest.mark.parametrize("fragment", [701, 262_212, 1 << 30])
@pytest.mark.parametrize("blocks", [0, 1, 3])
def test_a_long_product_is_passed_on_as_it_arrives(fragment, blocks):
    collector, inflow, item = Collector(), Gathering(), LONG_ITEM
    parts = [item.data] if blocks == 1 else [item.data[:5], item.data[5:-9], item.data[-9:]]
    offer = [call(12, info(item) + bytes(4)), *(call(13, item.signature + bytes(4) + opaque(part)) for part in parts)]
    messages = [*(offer if blocks else [hereis(item)]), hereis(SCAN[1])]
    stream = b"".join(marked(message, fragment) for message in messages)
    session = streaming(collector, inflow)
    cuts = [0, *range(1, 3000, 7), *range(3000, len(stream), 99_991), *range(len(stream) - 500, len(stream) + 1)]
    for start, end in itertools.pairwise(sorted(cuts)):
        session.feed(stream[start:end])
    assert (inflow == item.data, inflow.ending) == (True, "finished")
    assert [product.data for product in collector.products] == [SCAN[1].data]


@pytest.mark.parametrize("change", [-4, 4])
def test_a_long_product_of_another_size_than_it_states_ends_the_link(change):
    inflow = Gathering()
    session = streaming(Collector(), inflow)
    with pytest.raises(ProtocolError, match="size that it states"):
        session.feed(marked(call(1, info(LONG_ITEM, 10_000_000) + bytes(10_000_000 + change)), 1 << 30))
    session.close()
    assert change > 0 or inflow.ending == "abandoned"


def test_credentials_are_skipped():
    collector, plain = Collector(), hereis(SCAN[2])
    auth = struct.pack(">I", 1) + opaque(b"someone")
    subscription(collector).feed(marked(plain[:24] + auth + auth + plain[40:]))
    assert collector.products[0].data == SCAN[2].data


def test_a_product_in_several_blocks():
    collector, item = Collector(), SCAN[2]
    blocks = [call(13, item.signature + bytes(4) + opaque(part)) for part in (item.data[:50], item.data[50:])]
    subscription(collector).feed(b"".join(map(marked, [call(12, info(item) + bytes(4)), *blocks])))
    assert collector.products[0].data == item.data


@pytest.mark.parametrize("pattern", ["(?:a)", "(?i)a", "a.*?b", "a+?", ".*?x", "a[", "*a", "a{", "", "a" * 256, "é"])
def test_patterns_that_are_never_sent(pattern):
    with pytest.raises(ValueError, match="pattern"):
        check_request_pattern(pattern)


def test_a_pattern_that_would_exhaust_memory_gets_badpattern():
    session = Sender()
    session.feed(marked(call(4, product_class("(((a{255}){255}){255}){255}") + bytes(4))))
    assert session.take_outgoing() == marked(reply(7, 2))


def test_backoff_grows_with_jitter_to_its_cap():
    backoff = Backoff(1, 8)
    delays = [backoff.next_delay() for _ in range(20)]
    assert all(ceiling / 2 <= delay <= ceiling for delay, ceiling in zip(delays, [1, 2, 4] + [8] * 17, strict=True))
    assert len(set(delays)) == 20
    backoff.reset()
    assert backoff.next_delay() <= 1


def test_keys():
    key = parse_key("L2-BZIP/FOP1/19700101000000/007/4760/E/V08/9")
    assert key == (VolumeId("FOP1", "19700101000000", 7, 9), 4760, Kind.END, "V08")
    good = "L2-BZIP2/KTLX/20021016155526/0/4/I/V07/0"
    assert str(parse_key(good)) == good
    for old, new in [("KTLX", "../."), ("1016", "1316"), ("/0/4", "/1000/4"), ("/I/", "/X/"), ("V07/0", "V07/0\n")]:
        assert parse_key(good.replace(old, new)) is None


@pytest.mark.parametrize(
    "item",
    [
        SCAN[1]._replace(data=SCAN[2].data),
        SCAN[2]._replace(data=SCAN[2].data + b"x"),
        SCAN[2]._replace(data=SCAN[2].data[:-1]),
        SCAN[2]._replace(data=frame(b"GZh9data")),
        SCAN[1]._replace(identifier=SCAN[1].identifier.replace("/1/S", "/2/S")),
    ],
)
def test_bad_framing(item):
    with pytest.raises(FramingError):
        check_record(parse_key(item.identifier), item.data)


@st.composite
def damaged(draw, *samples):
    """A good sample with some bytes replaced and perhaps its end cut off, or plain noise."""
    data = bytearray(draw(st.sampled_from(samples) | st.binary(min_size=1, max_size=120)))
    for _ in range(draw(st.integers(0, 4))):
        data[draw(st.integers(0, len(data) - 1))] = draw(st.sampled_from([0, 1, 2, 7, 0x7F, 0x80, 0xFF]))
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


MESSAGES = damaged(
    hereis(Item("x", b"data")),
    call(12, info(SCAN[1]) + bytes(4)),
    call(13, SCAN[1].signature + bytes(4) + opaque(b"data")),
    call(4, product_class("a+(b|c)", after=bytes(16)) + bytes(4)),
    call(5, product_class()),
    call(8, info(SCAN[1])),
    reply(1, 0, 1),
    reply(1, 7) + product_class(),
)


@thorough
@given(MESSAGES)
def test_rpc_gives_a_message_or_our_error(message):
    with contextlib.suppress(ProtocolError):
        assert isinstance(rpc.parse(message), rpc.Call | rpc.Reply)


@thorough
@given(st.lists(MESSAGES.map(marked) | st.binary(max_size=12), max_size=4))
def test_sessions_give_products_or_our_error(pieces):
    collector = Collector()
    push = Push([Spec(ANY, ".*")], collector, max_product=1000)
    for session in (subscription(collector), subscription(collector, granted=False), push, Sender()):
        with contextlib.suppress(ProtocolError, Refused):
            session.feed(b"".join(pieces))
    assert all(len(data) == product_info.size for product_info, data in collector.products)


@thorough
@given(st.text() | st.from_regex(r"L2-BZIP2?/\w{4}/\d{14}/\d{1,4}/\d{1,9}/[A-Z]/V\d\d/\d", fullmatch=True))
def test_a_key_is_none_or_survives_a_round_trip(identifier):
    key = parse_key(identifier)
    assert key is None or (parse_key(str(key)) == key and key.volume.site.isascii())


@thorough
@given(st.sampled_from(SCAN.items), damaged(*(item.data for item in SCAN.items)))
def test_framing_gives_a_record_or_our_error(item, data):
    with contextlib.suppress(FramingError):
        assert check_record(parse_key(item.identifier), data).data == data


@thorough
@given(damaged(pipe_stream([Item("x", b"data")])))
def test_the_metadata_stream_gives_a_product_or_our_error(data):
    with contextlib.suppress(ProtocolError):
        product = unpack_product(data)
        assert len(product.data) == product.info.size


@thorough
@given(
    damaged(
        bytes(12) + struct.pack(">HBB12x", 40, 8, 31) + bytes(64),
        bytes(12) + struct.pack(">HBB12x4H", 40, 8, 5, 9, 2, 212, 1) + bytes(64),
        struct.pack(">4i", 2, 9, 9, MAGIC) + bytes(40),
        Scan(count=2, size=10, real=True).whole,
    )
)
def test_decoders_give_a_value_or_our_error(data):
    for decode in (read_contents, decode_ltr):
        with contextlib.suppress(Error):
            decode(data)
    assert not inspect(data).ok


@thorough
@given(st.integers(0, ANY))
def test_feedtypes_survive_a_round_trip(mask):
    assert parse_feedtype(format_feedtype(mask)) == mask

"""Who gets what, as LDM decides it."""

import asyncio
import socket
import threading
import tomllib

import pytest

from ldmingest.config.sections import AcceptRule, AllowRule, Server
from ldmingest.errors import Error
from ldmingest.ldm.messages import Spec
from ldmingest.ldm.product import received_from
from ldmingest.relay import names
from ldmingest.relay.access import Access, Peer, rule_to_push, rule_to_subscribe, without_overlap
from tests.support.downstream import ANY, EXP, NEXRAD2
from tests.support.relay import product

PEER = Peer("192.0.2.57", "ldm.example.edu")


def rights(*rules, peer=PEER, **settings):
    return Access(Server(allow_rule=rules, **settings)).rights(peer)


def test_a_host_that_may_push_may_not_thereby_subscribe_nor_the_reverse():
    assert rights(accept=("0.0.0.0/0",)) == ((Spec(ANY, ".*"),), ())
    assert rights(allow=("0.0.0.0/0",)).push == ()


@pytest.mark.parametrize(
    ("hosts", "fits"), [(r"192\.0\.2\.5", True), (r"^192\.0\.2\.5$", False), (r"\.EXAMPLE\.edu$", True), ("org", False)]
)
def test_a_host_pattern_is_unanchored_and_blind_to_case(hosts, fits):
    assert bool(rights(AllowRule(hosts)).subscribe) is fits


def test_the_first_rule_that_shares_a_feed_decides_and_rules_never_add_up():
    host = rights(AllowRule("other", ANY), AllowRule("ldm", NEXRAD2, "KTLX"), AllowRule("ldm", NEXRAD2 | EXP))
    assert host.narrow([Spec(ANY, "x")]) == (Spec(NEXRAD2, "x"),)
    assert host.narrow([Spec(1, "x"), Spec(EXP, "y"), Spec(0, "SIG=short")]) == (Spec(EXP, "y"),)
    asked = [product("KTLX"), product("KFWS"), product("KFWS", feed=EXP), product("KTLX", feed=1)]
    assert [host.may_have(each.info) for each in asked] == [True, False, True, False]


@pytest.mark.parametrize(("exclude", "passed"), [(None, ["A/1", "A/secret"]), ("secret", ["A/1"]), ("", [])])
def test_pattern_and_exclusion_filter_identifiers(exclude, passed):
    host = rights(AllowRule("ldm", ANY, "^A", exclude))
    assert [name for name in ("A/1", "a/2", "A/secret") if host.may_have(product(name).info)] == passed


@pytest.mark.parametrize(
    ("new", "old", "left", "replaced"),
    [
        ((NEXRAD2, "^x"), (NEXRAD2, "^x"), [(NEXRAD2, "^x")], ["old"]),
        ((ANY, "^x"), (NEXRAD2, "^x"), [(ANY, "^x")], ["old"]),
        ((NEXRAD2, "^x.*"), (NEXRAD2, "^x"), [(NEXRAD2, "^x.*")], []),
        ((NEXRAD2 | 1, "^x"), (NEXRAD2 | EXP, "^x"), [(1, "^x")], []),
        ((NEXRAD2, "^x"), (ANY, "^x"), [], []),
    ],
)
def test_overlap(new, old, left, replaced):
    assert without_overlap((Spec(*new),), {"old": (Spec(*old),)}) == (tuple(left), replaced)


def test_the_rule_that_a_refusal_suggests_admits_that_host_and_no_other():
    keys = rule_to_subscribe(Peer("192.0.2.5"), NEXRAD2).partition(" with ")[2].partition(" (")[0]
    rule = tomllib.loads(keys.replace(" and ", "\n"))
    assert rule["feed"] == "NEXRAD2"
    peers = [Peer("192.0.2.5"), Peer("192.0.2.57"), Peer("198.51.100.1", "192a0b2c5")]
    assert [bool(rights(AllowRule(rule["hosts"]), peer=peer).subscribe) for peer in peers] == [True, False, False]


@pytest.mark.parametrize(
    ("origin", "sender", "stored"),
    [("radar", "up", "radar_v_up"), ("radar_v_a_v_b", "up", "radar_v_up"), ("r" * 60, "up", "r" * 60 + "_v_u")],
)
def test_the_receiver_rewrites_the_origin(origin, sender, stored):
    sent = product("x")
    sent = sent._replace(info=sent.info._replace(origin=origin))
    assert received_from(sent, sender) == (sent.info._replace(origin=stored), sent.data)


UNCONFIRMED = Peer("192.0.2.57", unconfirmed_name="ldm.example.edu")


@pytest.mark.parametrize(
    ("by_name", "by_address", "granted", "passed"),
    [
        ((NEXRAD2, "KTLX"), (ANY,), NEXRAD2, ["KTLX/1", "KTLX/secret"]),
        ((ANY, ".*", "secret"), (NEXRAD2, "KTLX"), NEXRAD2, ["KTLX/1"]),
        ((ANY,), (NEXRAD2, "KFWS"), NEXRAD2, ["KFWS/1"]),
        ((EXP,), (NEXRAD2,), 0, []),
    ],
)
def test_an_unconfirmed_name_takes_rights_away_and_grants_none(by_name, by_address, granted, passed):
    host = rights(AllowRule("edu$", *by_name), AllowRule("^192", *by_address), peer=UNCONFIRMED)
    specs = host.narrow([Spec(ANY, ".*")])
    assert specs == ((Spec(granted, ".*"),) if granted else ())
    host = host.for_request(specs)
    assert [name for name in ("KTLX/1", "KTLX/secret", "KFWS/1") if host.may_have(product(name).info)] == passed
    assert not host.whole_feeds


def test_an_unconfirmed_name_is_no_limit_after_the_line_that_fits_the_address():
    host = rights(AllowRule("^192"), AllowRule("edu$", NEXRAD2, "KTLX"), peer=UNCONFIRMED)
    assert host.for_request([Spec(ANY, ".*")]).whole_feeds == ANY
    assert rights(AllowRule("edu$"), peer=UNCONFIRMED).subscribe == ()


class TestNames:
    @pytest.fixture(autouse=True)
    def dns(self, monkeypatch):
        self.asked, self.hung = [], threading.Event()
        forward = {"ldm.example.edu": "192.0.2.1", "alias.example.edu": "192.0.2.1"}

        def getaddrinfo(name, *_, **__):
            if name not in forward:
                raise socket.gaierror
            return [(0, 0, 0, "", (forward[name], 0))]

        def getnameinfo(address, _):
            self.asked.append(address[0])
            if address[0] == "192.0.2.3":
                self.hung.wait(30)
            return "ldm.example.edu", ""

        monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
        monkeypatch.setattr(socket, "getnameinfo", getnameinfo)
        yield
        self.hung.set()

    async def test_a_name_counts_only_if_it_resolves_back(self):
        access = Access(Server(allow=("alias.example.edu", "gone.example.edu"), rule=(AcceptRule("edu$"),)))
        true = Peer("192.0.2.1", "ldm.example.edu", frozenset({"alias.example.edu"}))
        assert await names.Names().identify("192.0.2.1", access) == true
        assert all(access.rights(true))
        false = await names.Names().identify("192.0.2.2", access)
        assert (false, access.rights(false)) == (Peer("192.0.2.2", unconfirmed_name="ldm.example.edu"), ((), ()))
        for cure in (rule_to_subscribe(false), rule_to_push(false)):
            assert cure.endswith("ldm.example.edu does not count, because that does not resolve back to 192.0.2.2")

    async def test_nothing_is_looked_up_for_a_host_that_its_address_admits(self):
        access = Access(Server(allow=("192.0.2.0/24",), allow_rule=(AllowRule("edu$"),)))
        await names.Names().identify("192.0.2.1", access)
        assert self.asked == []

    async def test_a_hung_look_up_is_shared_and_holds_up_no_other(self):
        access, finder = Access(Server(allow_rule=(AllowRule("edu$"),))), names.Names()
        hanging = [asyncio.create_task(finder.identify("192.0.2.3", access)) for _ in range(100)]
        assert (await finder.identify("192.0.2.1", access)).name == "ldm.example.edu"
        assert not any(task.done() for task in hanging)
        self.hung.set()
        assert set(await asyncio.gather(*hanging)) == {Peer("192.0.2.3", unconfirmed_name="ldm.example.edu")}
        assert sorted(self.asked) == ["192.0.2.1", "192.0.2.3"]

    async def test_a_name_whose_confirmation_hangs_still_limits(self, monkeypatch):
        monkeypatch.setattr(names, "_PATIENCE_SECONDS", 0.5)
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: self.hung.wait(30) and [])
        access = Access(Server(allow_rule=(AllowRule("edu$", NEXRAD2), AllowRule("^192"))))
        peer = await names.Names().identify("192.0.2.1", access)
        assert access.rights(peer).narrow([Spec(ANY, ".*")]) == (Spec(NEXRAD2, ".*"),)
        assert access.may_be_limited_by_name("192.0.2.1")

    async def test_a_slow_name_that_limits_is_waited_for_and_without_it_nothing_is_granted(self, monkeypatch):
        monkeypatch.setattr(names, "_PATIENCE_SECONDS", 0.05)
        access = Access(Server(allow_rule=(AllowRule("edu$", NEXRAD2), AllowRule("^192"))))
        patient = asyncio.create_task(names.Names().identify("192.0.2.3", access))
        await asyncio.wait([patient], timeout=0.3)
        monkeypatch.setattr(names, "_LIMITING_NAME_SECONDS", 0.05)
        with pytest.raises(Error, match="cannot be looked up"):
            await names.Names().identify("192.0.2.3", access)
        self.hung.set()
        assert access.rights(await patient).narrow([Spec(ANY, ".*")]) == (Spec(NEXRAD2, ".*"),)

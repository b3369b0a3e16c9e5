"""Real LDM programs as our downstreams, when LDM_PREFIX names an installation."""

import random
import signal
import time

import pytest

from benchmarks import unidata
from ldmingest.cli.replay.files import cut_files
from tests.support.downstream import Client
from tests.support.processes import eventually, files_in, free_port
from tests.support.radar import Item, Scan
from tests.support.unidata import LOOPBACK, on_port_388

pytestmark = pytest.mark.unidata_ldm

IDS, EXP = 1 << 3, 1 << 30
ALLOW_ANY = f"ALLOW ANY {LOOPBACK}\n"
PQACT = 'EXEC "pqact -l - -o 3600"\n'
TEXT_ENTRY = "IDS|EXP\t^(SAUS.*|secret.*)\tFILE\t-close text/\\1\n"
KILLS = 10


def node(port, upstream=None, more=""):
    request = f'[[upstream]]\naddress = "{upstream.address}"\nfeed = "ANY"\n' if upstream else ""
    return f'{request}{more}\n[server]\nlisten = "127.0.0.1:{port}"\nallow = ["localhost"]\naccept = ["127.0.0.1"]\n'


def bulletins(count):
    chance = random.Random(0)
    texts = (
        b"\x01\r\r\n%03d \r\r\n" % n + chance.randbytes(chance.randrange(6000)).hex().encode() for n in range(count)
    )
    return [Item(f"SAUS{n:02}_KWBC", text + b"\x03" * (n % 4), [IDS, EXP][n % 2]) for n, text in enumerate(texts)]


def test_a_chain_of_real_ldms_loses_nothing_in_either_mode_while_we_are_killed(
    launch, ldm_sites, upstreams, real_volumes
):
    volumes, texts, port = cut_files(real_volumes), bulletins(60), free_port()
    items = [Item(str(piece.key), piece.load()) for pieces in volumes for piece in pieces]
    for place, text in enumerate(texts):
        items.insert(place * 6, text)
    expected = {f"text/{text.identifier}": text.data for text in texts}
    for pieces in volumes:
        volume = pieces[0].key.volume
        expected[f"{volume.site}/{volume.stamp}.raw"] = b"".join(piece.load() for piece in pieces)

    source, first, primary, alternate = upstreams(), ldm_sites("first"), ldm_sites("primary"), ldm_sites("alternate")
    first.serve(f'REQUEST ANY ".*" {source.address}\n{ALLOW_ANY}')
    daemon, entries = launch.daemon(config=node(port, first)), unidata.FILE_ENTRY + TEXT_ENTRY
    primary.start_ldmd(f'REQUEST ANY ".*" 127.0.0.1:{port}\n{PQACT}', entries)
    # Of equal requests, an LDM makes all but the first alternate.
    alternate.start_ldmd(f'REQUEST ANY "." {upstreams().address}\nREQUEST ANY "." 127.0.0.1:{port}\n{PQACT}', entries)
    lasts = {"primary": primary, "alternate": alternate}

    def both_downstreams():
        """Their entries in the status, if both are connected. It hurries everyone along."""
        time.sleep(0.1)
        present = {each["mode"]: each for each in daemon.json("api/status")["downstreams"]}
        first.wake()
        for mode, last in lasts.items():
            last.wake()
            if mode not in present:
                last.redial()
        return list(present.values()) if present.keys() == lasts.keys() else []

    eventually(lambda: len(daemon.lines("subscriber joined")) == 2)
    share, chance = len(items) // KILLS + 1, random.Random(1)
    for turn in range(KILLS):
        source.send(*items[turn * share : (turn + 1) * share])
        eventually(both_downstreams)
        if turn % 2:  # once the pause after a request is over, and products flow
            eventually(lambda: any(each["products"] for each in both_downstreams()))
        time.sleep(chance.uniform(0, 0.1))
        assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL
        daemon = launch.daemon(config=node(port, first, 'mode = "alternate"' if turn % 3 else ""))
    eventually(lambda: both_downstreams() and files_in(primary.data) == files_in(alternate.data) == expected, 60)
    assert all(line["resuming"] for line in daemon.lines("subscriber joined"))
    assert daemon.problems("relay") == []


def test_a_loop_with_a_real_ldmd_ends_after_one_round(launch, ldm):
    port, scan = free_port(), Scan()
    theirs, ours = bulletins(2)
    daemon = launch.daemon(config=node(port, ldm))
    ldm.serve(f'{ALLOW_ANY}REQUEST ANY ".*" 127.0.0.1:{port}\n{PQACT}', unidata.FILE_ENTRY + TEXT_ENTRY)
    ldm.insert(theirs, feed="IDS")
    ldm.insert(*scan.items)
    (launch.folder / "ours").write_bytes(ours.data)
    assert launch.run("insert", "-c", "config.toml", "-p", ours.identifier, "ours").returncode == 0

    expected = {f"text/{text.identifier}": text.data for text in (theirs, ours)} | {scan.name: scan.whole}
    ldm.until(lambda: daemon.metric("products_received_total", upstream=ldm.address) == 7)
    ldm.until(lambda: daemon.metric("downstream_products_total") == 7 and files_in(ldm.data) == expected)
    watcher = Client(f"127.0.0.1:{port}", "127.0.0.1").subscribe("^")
    origins = {got.identifier: got.origin for got in watcher.take(7)}
    assert watcher.next() is None
    assert origins[theirs.identifier] == "localhost.localdomain_v_127.0.0.1"
    assert "_v_" not in origins[ours.identifier]
    assert daemon.metric("downstream_products_total", request="ANY .*") == 7
    watcher.close()


def test_a_real_ldmd_that_is_allowed_less_than_it_asks_for_still_resumes(launch, ldm, upstream):
    port, (a, _, b, _) = free_port(), bulletins(4)
    config = f'[[upstream]]\naddress = "{upstream.address}"\nfeed = "ANY"\n[server]\nlisten = "127.0.0.1:{port}"\n'
    daemon = launch.daemon(config=config + "allow_rule = [{hosts = '^localhost', feed = 'IDS'}]")
    for text in (a, b):
        upstream.send(text, Item(f"secret {text.identifier}", b"x", EXP))
        ldmd = ldm.start_ldmd(f'REQUEST ANY ".*" 127.0.0.1:{port}\n{PQACT}', TEXT_ENTRY)
        ldm.until(lambda: f"text/{text.identifier}" in files_in(ldm.data))  # noqa: B023
        ldmd.stop()
    eventually(lambda: len(daemon.lines("subscriber left")) == 2)
    assert [line["products"] for line in daemon.lines("subscriber left")] == [1, 1]


def test_a_real_ldmd_gets_the_feed_that_a_reload_adds(launch, ldm, upstream):
    port, (ids, exp) = free_port(), bulletins(2)
    config = f'[[upstream]]\naddress = "{upstream.address}"\nfeed = "ANY"\n[server]\nlisten = "127.0.0.1:{port}"\n'
    daemon = launch.daemon(config=config + "allow_rule = [{hosts = '^localhost', feed = 'IDS'}]")
    ldm.start_ldmd(f'REQUEST ANY ".*" 127.0.0.1:{port}\n{PQACT}', TEXT_ENTRY)
    upstream.send(ids)
    ldm.until(lambda: files_in(ldm.data))
    launch.config(config + "allow_rule = [{hosts = '^localhost'}]")
    daemon.reload()
    upstream.send(exp)
    eventually(lambda: ldm.redial() or time.sleep(0.2) or len(daemon.lines("subscriber joined")) == 2)
    ldm.until(lambda: files_in(ldm.data) == {f"text/{text.identifier}": text.data for text in (ids, exp)})


@on_port_388
def test_notifyme_hears_of_what_ldmsend_and_pqsend_push(launch, ldm, port_388):
    launch.daemon(config=node(388)).wait_for("serving downstreams")
    notifyme = ldm.start("notifyme", "-v", "-O", "-h", "127.0.0.1", "-o", "600", "-p", "^SAUS")
    assert "RESPONDING" in ldm.run("ldmping", "-v", "-l", "-", "-i", "0", "127.0.0.1")
    sent, queued = bulletins(2)
    (ldm.home / sent.identifier).write_bytes(sent.data)
    ldm.run("ldmsend", "-h", "127.0.0.1", sent.identifier)
    ldm.insert(queued, feed="IDS")
    ldm.run("pqsend", "-h", "127.0.0.1", "-i", "0", "-l", "-")
    eventually(lambda: all(text.identifier in notifyme.log.read_text() for text in (sent, queued)))
    assert "localhost.localdomain_v_localhost" in ldm.log

"""Against the real programs of Unidata's LDM, when LDM_PREFIX names an installation."""

import shlex

import pytest

from benchmarks import unidata
from tests.support.processes import COMMAND, eventually, files_in
from tests.support.radar import Scan
from tests.support.unidata import on_port_388

pytestmark = pytest.mark.unidata_ldm

SCAN = Scan(size=400_000)  # several fragments each
NEXT = Scan(stamp="20260101154900", number=155)


@pytest.mark.parametrize("mode", ["primary", "alternate"])
def test_ldmd_feeds_us_across_its_restart_and_ours(launch, ldm, mode):
    config = f'sites = ["KTLX"]\n[[upstream]]\naddress = "{ldm.address}"\nmode = "{mode}"\nfeed = "NEXRAD2|IDS"'
    ldm.insert(SCAN[3], Scan("KFWS")[1], SCAN[1])
    ldmd, daemon = ldm.serve(), launch.daemon(config=config)
    ldm.until(lambda: daemon.metric("records_total") == 2)
    assert daemon.lines("allows only part")
    ldmd.stop()
    daemon.wait_for("upstream disconnected")
    ldm.insert(*SCAN.without(1, 3), NEXT[1])
    ldm.serve()
    ldm.until(lambda: daemon.metric("records_total") == 6)
    assert (daemon.metric("products_received_total"), daemon.stop()) == (6, 0)
    ldm.insert(*NEXT.without(1))
    daemon = launch.daemon(config=config)
    ldm.until(lambda: launch.files() == {SCAN.name: SCAN.whole, NEXT.name: NEXT.whole})
    assert daemon.metric("products_received_total") == 4


def test_ping_and_watch_ask_ldmd(launch, ldm):
    ldm.insert(*NEXT.items)
    ldm.serve()
    assert "is an LDM" in launch.run("ping", ldm.address).stdout
    watched = launch.run("watch", ldm.address, "--count", "5", "--seconds", "30").stdout
    assert [line.split()[-1] for line in watched.splitlines()] == [item.identifier for item in NEXT.items]
    refused = launch.run("watch", ldm.address, "--feed", "IDS", "--seconds", "30")
    assert (refused.returncode, "ALLOW" in refused.stderr) == (1, True)


@on_port_388
def test_ldmsend_and_pqsend_push_to_us_and_ldmping_is_answered(launch, ldm, port_388):
    launch.daemon(config=f'[server]\nlisten = "{port_388}"\naccept = ["127.0.0.1"]').wait_for("taking pushed")
    assert "RESPONDING" in ldm.run("ldmping", "-v", "-l", "-", "-i", "0", "127.0.0.1")
    for item in SCAN.items:  # ldmsend makes the file's path the identifier
        (ldm.home / item.identifier).parent.mkdir(parents=True)
        (ldm.home / item.identifier).write_bytes(item.data)
    ldm.run("ldmsend", "-h", "127.0.0.1", "-f", "NEXRAD2", *(item.identifier for item in SCAN.items))
    ldm.insert(*NEXT.items)
    ldm.run("pqsend", "-h", "127.0.0.1", "-i", "0", "-l", "-")
    launch.wait_for_files({SCAN.name: SCAN.whole, NEXT.name: NEXT.whole})


def test_pqact_pipes_to_us(launch, ldm):
    entry = f"NEXRAD2\t^L2-BZIP2/\tPIPE\t-metadata -flush {shlex.join(COMMAND)} pipe --data-dir {launch.data}\n"
    (ldm.home / "etc/pqact.conf").write_text(entry)
    ldm.insert(*reversed(SCAN.items))
    ldm.start("pqact", "-o", "600")
    launch.wait_for_files({SCAN.name: SCAN.whole})


def test_ldmd_subscribes_to_replay(launch, ldm):
    (launch.folder / "volume").write_bytes(SCAN.whole)
    replay = launch.replay("volume", "--speed", "0")
    ldm.start_ldmd(f'REQUEST NEXRAD2 ".*" {replay.address}\nEXEC "pqact -l -"\n', unidata.FILE_ENTRY)
    eventually(lambda: files_in(ldm.data) == {SCAN.name: SCAN.whole})


@on_port_388
def test_replay_answers_ldmping_and_notifyme(launch, ldm, port_388):
    (launch.folder / "volume").write_bytes(SCAN.whole)
    launch.start("replay", "volume", "--speed", "0", "--listen", port_388).wait_for("listening")
    assert "RESPONDING" in ldm.run("ldmping", "-v", "-l", "-", "-i", "0", "127.0.0.1")
    notifyme = ldm.start("notifyme", "-v", "-h", "127.0.0.1", "-o", "600")
    eventually(lambda: all(item.identifier in notifyme.log.read_text() for item in SCAN.items))

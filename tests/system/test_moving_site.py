"""What a site brings along from LDM, as it runs: scour, its home, its ALLOW lines and `check`."""

import os
import socket
import time

import pytest

from tests.support.processes import eventually
from tests.support.radar import Scan, pipe_stream

SCAN = Scan()


def old_file(path, days=3):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"old")
    os.utime(path, (time.time() - days * 86_400,) * 2)


def ldm_home(launch, ldmd_conf, registry=""):
    etc = launch.data / "etc"
    etc.mkdir(parents=True)
    (etc / "ldmd.conf").write_text(ldmd_conf)
    home = f"<pqact><datadir-path>{launch.data}</datadir-path></pqact>"
    (etc / "registry.xml").write_text(f"<registry>{home}{registry}</registry>")
    return ["--ldmd-conf", etc / "ldmd.conf"]


def test_scour_runs_at_start_then_again_and_follows_a_reload(launch, upstream):
    for name in ("a/old", "b/old"):
        old_file(launch.data / name)
    (launch.folder / "scour.conf").write_text("a 2\n")
    config = '[scour]\nfile = "scour.conf"\ninterval = 0.2'
    shown = launch.run("check", *launch.config(config)).stdout
    assert "older than 2 days; 1 file (3 bytes) would go now" in shown and f"{launch.data}/a/old" in shown
    assert len(launch.files()) == 2
    daemon = launch.daemon(upstream, config=config)
    launch.wait_for_files({"b/old": b"old"})
    old_file(launch.data / "a/later")
    eventually(lambda: daemon.metric("scour_removed_files_total") == 2)
    (launch.folder / "scour.conf").write_text("b 2\nslip\n")
    daemon.reload()
    launch.wait_for_files({})
    eventually(lambda: daemon.json("api/status")["scour"]["removed_bytes"] == 9)
    assert ["scour.conf:2" in problem["cause"] for problem in daemon.problems("scour")] == [True]
    assert daemon.stop() == 0


def test_a_new_site_gets_no_volumes_in_its_home_and_no_scour(launch, upstream):
    flags = ldm_home(launch, f'REQUEST CRAFT ".*" {upstream.address}\nEXEC "pqact"\n')
    (launch.data / "etc/pqact.conf").write_text("CRAFT\t^L2\tFILE\tall\n")
    (launch.data / "etc/scour.conf").write_text("text 1\n")
    old_file(launch.data / "text/old")
    imported = launch.run("import-ldm", flags[1]).stdout
    assert "[assembly]\nenabled = false" in imported and "# [scour]\n# file = " in imported
    upstream.send(*SCAN.items)
    for _ in range(2):
        daemon = launch.daemon(flags=flags)
        eventually(lambda: launch.files().get("all") == SCAN.whole)
        assert (daemon.stop(), "assembly is off" in daemon.output) == (0, True)
    assert {name for name in launch.files() if not name.startswith("etc/")} == {"all", "text/old"}


def test_a_site_that_has_volumes_in_its_home_goes_on_getting_them(launch, upstream):
    flags = ldm_home(launch, f'REQUEST CRAFT ".*" {upstream.address}\n')
    earlier = Scan(site="KFWS")
    launch.run("pipe", stdin=pipe_stream(earlier.items))
    upstream.send(*SCAN.items)
    daemon = launch.daemon(flags=flags)
    eventually(lambda: launch.files().get(SCAN.name) == SCAN.whole)
    assert "its disk will fill" in daemon.output and earlier.name in launch.files()


def test_a_port_that_only_allow_lines_want_does_not_stop_the_site(launch, upstream):
    with socket.create_server(("127.0.0.1", 0)) as ldm:
        server = f"<server><ip-addr>127.0.0.1</ip-addr><port>{ldm.getsockname()[1]}</port></server>"
        flags = ldm_home(launch, f'REQUEST CRAFT ".*" {upstream.address}\nALLOW ANY ^localhost$\n', server)
        upstream.send(*SCAN.items)
        daemon = launch.daemon(flags=[*flags, "--sites", "KTLX"])
        eventually(lambda: launch.files().get(SCAN.name) == SCAN.whole)
        assert len(daemon.problems("relay")) == 1


@pytest.mark.parametrize(("pattern", "warns"), [(".*", True), ("(.*)", False)])
def test_check_warns_of_overlapping_requests_to_one_host(launch, pattern, warns):
    config = f'[[upstream]]\naddress = "up"\n[[upstream]]\naddress = "UP:388"\nfeed = "ANY"\npattern = "{pattern}"'
    done = launch.run("check", *launch.config(config))
    assert (done.returncode, "config.toml:3: two requests to UP:388 overlap" in done.stderr) == (0, warns)


def test_check_does_not_say_ok_to_nothing(launch):
    done = launch.run("check", env={"LDMINGEST_LOG_FORMAT": "text"})
    assert (done.returncode, done.stdout, "nothing to check" in done.stderr) == (2, "", True)

"""`ldmingest rerun`, with and without a daemon."""

import json
import sqlite3
from contextlib import closing

import pytest

from tests.support.processes import eventually
from tests.support.radar import Scan, pipe_stream
from tests.support.services import Gateway
from tests.support.text_site import printed_command, status_text

SCANS = [Scan(), Scan("KFWS"), Scan(stamp="20260102000000", number=155)]


def command(name, script="", settings=""):
    words = ["sh", "-c", f'{script}\necho "$1 $2 $(wc -c <"$3") $WHO" >>../{name}', "sh", "{event}", "{site}", "{path}"]
    return f"[[command]]\nrun = {json.dumps(words)}\n{settings}\n"


def noted(launch, name):
    return sorted(line.strip() for line in (launch.folder / name).read_text().splitlines())


@pytest.fixture
def stored(launch):
    assert launch.run("pipe", stdin=pipe_stream([item for scan in SCANS for item in scan.items])).returncode == 0


def test_without_a_daemon_it_selects_by_time_and_site_and_finds_what_the_ledger_forgot(launch, stored):
    with closing(sqlite3.connect(launch.data / ".ldmingest/ledger.db")) as ledger, ledger:
        ledger.execute("DELETE FROM volumes WHERE site = 'KFWS'")
    (launch.data / "KFWS/copy.raw").write_bytes(SCANS[1].whole)
    config = launch.config(command("notes", 'test "$2" = KTLX || echo cannot decode >&2; test "$2" = KTLX || exit 4'))
    listed = launch.run("rerun", *config, "--since", "20260101_1543", "--site", "kfws", "--dry-run")
    assert listed.stdout.splitlines()[:-1] == [SCANS[1].name]
    done = launch.run("rerun", *config, "--since", "2026-01-01", "--until", "2026-01-01 23:00", "--sites", "KTLX,KFWS")
    assert (done.returncode, done.stdout) == (1, "command:sh: 1 file delivered, 1 failed\n")
    assert f"{SCANS[1].name}: sh exited with status 4; its last error output was: cannot decode" in done.stderr
    assert noted(launch, "notes") == [f"complete KTLX {len(SCANS[0].whole)}"]


def test_a_running_daemon_does_it_for_the_chosen_output_alone(launch, upstream):
    with closing(Gateway()) as gateway:
        config = (
            command("notes", "test -e ../mended || exit 1")
            + f'[[s3]]\nbucket = "radar"\nendpoint = "{gateway.endpoint}"'
        )
        upstream.send(*(item for scan in SCANS for item in scan.items))
        daemon = launch.daemon(upstream, config=config, env={"WHO": "daemon"})
        eventually(lambda: daemon.metric("output_dropped_total") == 3 == daemon.metric("output_delivered_total"))
        eventually(lambda: daemon.metric("problems", area="output"))
        (launch.folder / "mended").touch()
        (launch.data / SCANS[2].name).unlink()
        done = launch.run("rerun", "-c", "config.toml", "--since", "2026-01-01", "--output", "command")
        assert (done.returncode, len(gateway.requests)) == (0, 3)
        assert "Passing over 1 volume" in done.stdout
        assert noted(launch, "notes") == sorted(f"complete {scan.site} {len(scan.whole)} daemon" for scan in SCANS[:2])
        eventually(lambda: not daemon.metric("problems", area="output"))
        gateway.answer = (503, b"down for the night")
        down = launch.run("rerun", "--since", "2026-01-01", "--output", "s3:radar")
        assert (down.returncode, "HTTP 503" in down.stderr, "since it is down" in down.stdout) == (1, True, True)
    stale = launch.run("rerun", *launch.config(command("other")), "--since", "2026-01-01")
    assert (stale.returncode, "reload it first" in stale.stderr) == (1, True)


def test_wrong_flags_are_explained(launch, stored):
    config = launch.config(command("notes"))
    for flags, words in [
        (["--since", "1h"], "there is no output to deliver to"),
        ([*config, "--since", "1h", "--until", "2h"], "is before --since"),
        ([*config, "--since", "1h", "--output", "s3"], "there are command:sh"),
    ]:
        done = launch.run("rerun", *flags)
        assert (done.returncode, words in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("is_running", [True, False])
def test_the_volumes_that_a_command_failed_on_are_kept_for_rerun(launch, upstream, is_running):
    config = command("notes", "test -e ../mended || exit 1") + command("others")
    upstream.send(*(item for scan in SCANS[:2] for item in scan.items))
    daemon = launch.daemon(upstream, config=config)
    eventually(lambda: daemon.metric("output_failed_events") == 2 == daemon.metric("output_delivered_total"))
    assert daemon.stop() == 0
    (launch.folder / "mended").touch()
    daemon = launch.daemon(upstream, config=config)
    upstream.send(*SCANS[2].items)
    eventually(lambda: daemon.metric("output_delivered_total") == 2)
    (problem,) = daemon.problems("output")
    assert (problem["what"], problem["cause"]) == (
        "The output command:sh has yet to get 2 events that it gave up",
        "sh exited with status 1",
    )
    words = printed_command(status_text(launch, daemon))
    if not is_running:
        assert daemon.stop() == 0
    assert launch.run(*words).stdout == "command:sh: 2 files delivered\n"
    assert noted(launch, "notes") == noted(launch, "others") and len(noted(launch, "notes")) == 3
    assert (daemon if is_running else launch.daemon(upstream, config=config)).problems("output") == []
    assert "Nothing that has failed is left" in launch.run(*words).stdout


def test_a_failed_volume_whose_file_is_gone_is_given_up(launch, upstream):
    upstream.send(*SCANS[0].items)
    daemon = launch.daemon(upstream, config=command("notes", "exit 1"))
    eventually(lambda: daemon.metric("output_failed_events"))
    (launch.data / SCANS[0].name).unlink()
    assert "giving up 1 event, whose files are gone" in launch.run("rerun", "--failed").stdout
    assert daemon.metric("output_failed_events") == 0

"""`fetch` and the Python API on a data directory: they leave it as the daemon would, and say only what they did."""

import gzip
import json
import shutil
import signal
import sqlite3
import sys
from contextlib import closing

import pytest

import ldmingest
from tests.support.archive import DAY, NOTE, Volume, recent
from tests.support.buckets import files
from tests.support.processes import eventually

FETCH = """
import ldmingest
for volume in ldmingest.fetch("KTLX", "2026-05-20", "2026-05-21", data_dir="data"):
    print(volume.path)
"""
TAKE = """
import itertools, sys, ldmingest
for volume in itertools.islice(ldmingest.volumes(sys.argv[1], data_dir="data", backlog="1h"), int(sys.argv[2])):
    print(volume.path, flush=True)
"""
#: It takes no event while the file `stuck` is there.
STICKY = NOTE.replace("echo", "while test -e ../stuck; do sleep 0.05; done; echo")
PAST = [Volume(f"20260520{hour:02}0000", hour) for hour in range(1, 21)]


def python(launch, code, *arguments, **environment):
    program = launch.spawn(sys.executable, "-c", code, *arguments, env=environment)
    assert program.popen.wait(60) == 0, program.output
    return program.output.split()


@pytest.fixture(params=["command", "python"])
def fetch(request, launch, archive):
    """Fetches the day into `data`, knowing nothing but the archive's address."""
    environment = archive.guard | {"LDMINGEST_ARCHIVE_ENDPOINT": archive.endpoint}

    def by_command():
        done = launch.run("fetch", "--data-dir", "data", *DAY, env=environment)
        assert done.returncode == 0, done.stderr

    return by_command if request.param == "command" else lambda: python(launch, FETCH, **environment)


def told(launch):
    """The volumes for which the command has run, by their times."""
    ran = launch.folder / "ran"
    return sorted("".join(filter(str.isdigit, line)) for line in ran.read_text().split()) if ran.exists() else []


def stamps(*volumes):
    return sorted(volume.stamp for volume in volumes)


def ledger(launch, query):
    with closing(sqlite3.connect(launch.data / ".ldmingest/ledger.db")) as database, database:
        return database.execute(query).fetchall()


def listed(launch):
    return sorted(row["path"] for row in json.loads(launch.run("volumes", "--data-dir", "data", "--json").stdout))


def test_a_stream_keeps_a_stopped_daemons_events_and_adds_its_own(launch, upstream):
    old, new = recent(1, 20), recent(2, 15)
    (launch.folder / "stuck").touch()
    upstream.send(*old.items)
    daemon = launch.daemon(upstream, config=STICKY)
    daemon.wait_for("volume complete")
    assert daemon.stop() == 0
    (launch.folder / "stuck").unlink()

    upstream.send(*new.items)
    assert python(launch, TAKE, upstream.address, 1) == [str(launch.data / new.name)]
    launch.daemon(upstream, config=STICKY)
    eventually(lambda: told(launch) == stamps(old, new), 10)


def test_a_stream_leaves_retention_the_rows_of_its_files(launch, upstream):
    old, new = recent(1, 20), recent(2, 15)
    upstream.send(*old.items)
    daemon = launch.daemon(upstream, config='retention.max_age = "30d"')
    daemon.wait_for("volume complete")
    assert daemon.stop() == 0
    ledger(launch, "UPDATE volumes SET finished = finished - 10 * 86400")

    upstream.send(*new.items)
    python(launch, TAKE, upstream.address, 1)
    launch.daemon(upstream, config='retention.max_age = "5d"')
    eventually(lambda: launch.files() == files(new), 10)


def test_pqact_still_gets_what_a_stream_took_while_the_daemon_was_stopped(launch, upstream):
    volumes = [recent(number, 50 - 5 * number) for number in (1, 2, 3)]
    (launch.folder / "pqact.conf").write_text("ANY\t^L2-BZIP2/KTLX/([0-9]+)/\tFILE\tfiled/\\1\n")
    config = 'pqact.file = "pqact.conf"'
    upstream.send(*volumes[0].items)
    daemon = launch.daemon(upstream, config=config)
    daemon.wait_for("volume complete")
    assert daemon.stop() == 0
    points = ledger(launch, "SELECT * FROM resume")

    upstream.send(*volumes[1].items, *volumes[2].items)
    python(launch, TAKE, upstream.address, 2)
    assert ledger(launch, "SELECT * FROM resume") == points
    launch.daemon(upstream, config=config)
    launch.wait_for_files(files(*volumes) | {f"filed/{volume.stamp}": volume.whole for volume in volumes})


def test_a_fetch_uses_a_stopped_daemons_layout_and_tells_its_outputs(launch, upstream, archive, fetch):
    archive.store(*PAST[:2])
    upstream.send(*PAST[0].items)
    daemon = launch.daemon(upstream, config=NOTE, flags=["--layout", "aws"])
    eventually(lambda: told(launch))
    assert daemon.stop() == 0

    fetch()
    assert launch.files() == {volume.key: volume.whole for volume in PAST[:2]}
    assert (listed(launch), archive.downloads) == ([volume.key for volume in PAST[:2]], [PAST[1].key])
    launch.daemon(upstream, config=NOTE, flags=["--layout", "aws"])
    eventually(lambda: told(launch) == stamps(*PAST[:2]), 10)


def test_a_fetch_completes_a_volume_that_the_running_daemon_has_open(launch, upstream, archive, fetch):
    archive.store(volume := PAST[0])
    upstream.send(*volume.items[:-1])
    daemon = launch.daemon(upstream, config=NOTE)
    eventually(lambda: daemon.metric("records_total") == len(volume.items) - 1)
    fetch()
    upstream.send(volume.items[-1])
    eventually(lambda: told(launch) == stamps(volume), 10)
    assert launch.files() == files(volume)


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_fetch_delivers_the_rest_when_it_is_run_again(launch, archive, interruption):
    archive.store(*PAST)
    command = ["fetch", *launch.config(archive.settings + STICKY), *DAY]
    (launch.folder / "stuck").touch()
    first = launch.start(*command)
    eventually(lambda: len(launch.files()) >= 6)
    first.stop(interruption)
    (launch.folder / "stuck").unlink()
    assert launch.run(*command).returncode == 0
    assert (sorted(set(told(launch))), launch.files()) == (stamps(*PAST), files(*PAST))


def test_a_layout_that_cannot_be_honoured_is_refused(launch, archive):
    archive.store(PAST[0])
    command = ["fetch", *launch.config(archive.settings), *DAY]
    assert launch.run(*command, "--layout", "aws").returncode == 0
    refused = launch.run(*command, "--layout", "gr")
    assert (refused.returncode, refused.stdout, "layout aws" in refused.stderr) == (2, "", True)
    assert launch.run(*command).stdout == "Fetched 0 volumes; 1 there already.\n"
    assert list(launch.files()) == [PAST[0].key]


@pytest.mark.parametrize("is_in_ledger", [True, False])
@pytest.mark.parametrize("ending", ["", ".gz"])
def test_a_file_that_was_cut_short_is_mended(launch, archive, fetch, is_in_ledger, ending):
    volume = PAST[0]
    archive.put(volume.key + ending, gzip.compress(volume.whole, 1) if ending else volume.whole)
    if is_in_ledger:
        fetch()
    (launch.data / "KTLX").mkdir(parents=True, exist_ok=True)
    (launch.data / volume.name).write_bytes(volume.whole[: len(volume.whole) // 2])
    fetch()
    assert (launch.files(), listed(launch)) == (files(volume), [volume.name])


@pytest.mark.parametrize("command", ["fetch --sites KTLX", "volumes", "rerun", "queue"])
def test_an_age_that_may_be_minutes_or_months_is_refused(launch, archive, command):
    done = launch.run(*command.split(), *launch.config(archive.settings), "--since", "3M")
    assert (done.returncode, "minutes or months" in done.stderr) == (2, True)


def test_python_refuses_such_an_age_too(archive):
    with pytest.raises(ldmingest.Error, match="minutes or months"):
        list(ldmingest.fetch("KTLX", "3M", endpoint=archive.endpoint))


@pytest.mark.parametrize("is_running", [True, False])
def test_a_fetch_finds_a_state_directory_that_is_elsewhere(launch, upstream, archive, fetch, is_running):
    archive.store(PAST[0])
    config = f'state_dir = "state"\noutput.layout = "aws"\n{NOTE}'
    daemon = launch.daemon(upstream, config=config)
    if not is_running:
        assert daemon.stop() == 0
    fetch()
    assert (launch.files(), listed(launch)) == ({PAST[0].key: PAST[0].whole}, [PAST[0].key])
    assert not (launch.data / ".ldmingest").exists()
    if not is_running:
        launch.daemon(upstream, config=config)
    eventually(lambda: told(launch) == stamps(PAST[0]), 10)


def test_a_copy_of_a_data_directory_does_not_share_its_state(launch, upstream, archive):
    archive.store(PAST[0])
    assert launch.daemon(upstream, config='state_dir = "state"').stop() == 0
    shutil.copytree(launch.data, launch.folder / "copy")
    assert launch.run("fetch", *launch.config(archive.settings), "--data-dir", "copy", *DAY).returncode == 0
    assert ((launch.folder / "copy" / PAST[0].name).exists(), listed(launch)) == (True, [])


@pytest.mark.parametrize("layout", ["icd", "aws", "gr"])
def test_a_folder_with_no_saved_settings_keeps_the_layout_of_its_files(launch, upstream, archive, fetch, layout):
    archive.store(PAST[1])
    upstream.send(*PAST[0].items)
    daemon = launch.daemon(upstream, flags=["--layout", layout])
    first = daemon.wait_for("volume complete")["path"]
    assert daemon.stop() == 0
    (launch.data / ".ldmingest/settings.json").unlink()
    fetch()
    assert listed(launch) == [first, first.replace("0520_01", "0520_02").replace("052001", "052002")]


def test_a_fetch_hands_its_files_to_a_stream_and_a_daemon_ends_the_stream(launch, upstream, archive, fetch):
    archive.store(PAST[0])
    upstream.send(*(live := recent(1, 5)).items)
    code = (
        f"import sys, ldmingest\ntry:\n    exec({TAKE!r})\nexcept ldmingest.Error as error:\n    sys.exit(str(error))"
    )
    stream = launch.spawn(sys.executable, "-c", code, upstream.address, 9)
    eventually(lambda: stream.output)
    fetch()
    assert listed(launch) == [PAST[0].name, live.name]
    launch.daemon(upstream)
    assert (stream.popen.wait(30), "a daemon has started" in stream.output) == (1, True)


def test_a_torn_file_from_the_feed_is_mended_though_the_archive_packs_it_otherwise(launch, upstream, archive, fetch):
    volume = PAST[0]
    archive.store(volume)
    upstream.send(*volume.items)
    launch.daemon(upstream).wait_for("volume complete")
    (launch.data / volume.name).write_bytes(volume.items[0].data + volume.items[2].data[:-100])
    fetch()
    assert launch.files() == files(volume)

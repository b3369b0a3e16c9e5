"""Each cure that has a command runs as it is printed, from any folder."""

import ast
import re
import subprocess

import pytest

from ldmingest.runtime.commands import own_command
from tests.support.buckets import archive_key, hasten, scan
from tests.support.paths import ROOT
from tests.support.processes import eventually
from tests.support.radar import REPEATING, content, repeating, without
from tests.system.test_outputs import command, noted

ODD_FOLDER = "it's `a` $folder"


def cure_of(daemon, words):
    return eventually(lambda: [each["cure"] for each in daemon.problems() if words in each["what"]])[0]


def volume(number, minutes_ago):
    return repeating(stamp=scan(number, minutes_ago).stamp, number=number, cuts=REPEATING[:1])


def put(bucket, items):
    bucket.put(archive_key("KTLX", items[0].identifier.split("/")[2]), content(items))


def test_no_part_of_the_daemon_spells_a_command_out():
    parts = ("app", "ingest", "outputs", "pqact", "relay", "store", "web", "sources/bucket", "sources/ldm")
    files = [file for part in parts for file in (ROOT / "ldmingest" / part).rglob("*.py")]
    trees = [ast.parse(file.read_text()) for file in [*files, ROOT / "ldmingest/sources/archive/backfill.py"]]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    assert [text for text in texts if re.search(r"`ldmingest \w", text)] == []


def test_a_word_stays_one_word_and_has_no_backtick():
    written = own_command(ODD_FOLDER)
    echoed = subprocess.run(["sh", "-c", f'set -- {written}; echo "$2"'], capture_output=True, text=True, check=True)
    assert ("`" in written, echoed.stdout) == (False, f"{ODD_FOLDER}\n")


@pytest.mark.parametrize("where", ["problem", "story"])
def test_a_fetch_makes_lost_and_partial_volumes_whole(launch, upstream, bucket, where):
    volumes = [volume(number, 30 - 5 * number) for number in (1, 2, 3, 4)]
    for items in volumes:
        put(bucket, items)
    upstream.send(*volumes[0], *volumes[2], *without(volumes[3], 3))
    settings = {"config": "assembly.gap_timeout = 0.2", "env": {"LDMINGEST_ARCHIVE_ENDPOINT": bucket.endpoint}}
    daemon = launch.daemon(upstream, flags=["--data-dir", ODD_FOLDER], **settings)
    cure = cure_of(daemon, "has lost 1 volume and part of 1 more")
    if where == "story":
        cure = " ".join(f"`{each['cure']}`" for each in daemon.json("api/radars/KTLX")["volumes"] if each["cure"])
    else:
        assert cure.split("`")[-2] in launch.run("status", "--http", daemon.http_address, env={"COLUMNS": "60"}).stdout
    assert bucket.endpoint in cure
    launch.follow(cure)
    eventually(lambda: not daemon.problems())
    assert len(list((launch.folder / ODD_FOLDER).glob("KTLX/*.raw"))) == 4


def test_a_watch_asks_the_upstream_for_a_radar_that_is_not_heard(launch, upstream):
    hurried = "from ldmingest.web import radar_health; radar_health._PATIENCE_SECONDS = 0.1"
    hasten(launch, hurried)
    cure = cure_of(launch.daemon(upstream, flags=["--sites", "KDMX"]), "never been heard")
    upstream.close()
    (launch.folder / "volume").write_bytes(scan(1, 1, site="KDMX").whole)
    launch.start("replay", "volume", "--speed", "0", "--listen", upstream.address).wait_for("listening")
    assert "L2-BZIP2/KDMX/" in launch.follow(cure)


def test_a_search_asks_the_archive_for_a_radar_that_the_bucket_lacks(launch, bucket):
    hasten(launch, "from ldmingest.web import radar_health; radar_health._PATIENCE_SECONDS = 0.1")
    bucket.put_chunks(*scan(1, 1, site="KFWS").items)
    put(bucket, volume(1, 20))
    config = f'sites = ["KTLX", "KFWS"]\nbucket.endpoint = "{bucket.endpoint}"\narchive.endpoint = "{bucket.endpoint}"'
    assert "KTLX" in launch.follow(cure_of(launch.daemon(config=config), "KTLX (Oklahoma City, OK) has never"))


def test_a_check_names_the_line_that_scour_skips(launch, upstream):
    (launch.folder / "scour.conf").write_text("/somewhere soon\n")
    daemon = launch.daemon(config=f'scour.file = "scour.conf"\nupstream = [{{address = "{upstream.address}"}}]')
    assert "scour.conf:1" in launch.follow(cure_of(daemon, "scour skips"))


def test_a_rerun_delivers_what_a_full_outbox_has_dropped(launch, upstream):
    hasten(launch, "from ldmingest.outputs import dispatcher; dispatcher._TRIM_SECONDS = 0.3")
    hook = command(
        'while [ ! -e ../go ]; do sleep 0.05; done; echo "$1" >>../notes', "{number}", settings="max_running = 1"
    )
    daemon = launch.daemon(upstream, config=f"retention.max_outbox_events = 2\n{hook}")
    upstream.send(*(item for number in range(1, 7) for item in scan(number, 40 - 5 * number).items))
    cure = cure_of(daemon, "The outbox is full")
    (launch.folder / "go").touch()
    launch.follow(cure)
    assert sorted(set(noted(launch))) == list("123456")


def test_a_fetch_tries_again_what_backfill_could_not_bring(launch, upstream, bucket):
    hasten(launch)
    first, lost, last = (volume(number, 60 - 5 * number) for number in (1, 2, 3))
    bucket.put(archive_key("KTLX", lost[0].identifier.split("/")[2]), b"not radar data")
    upstream.send(*first, *last)
    config = f'assembly.gap_timeout = 0.2\narchive = {{endpoint = "{bucket.endpoint}", backfill = true}}'
    daemon = launch.daemon(upstream, config=config)
    cure = cure_of(daemon, "backfill cannot bring")
    put(bucket, lost)
    launch.follow(cure)
    eventually(lambda: not daemon.problems("radar"))


def test_an_inspect_looks_into_a_file_that_could_not_be_drawn(launch, upstream):
    pytest.importorskip("numpy", reason="pictures need the extra `picture`")
    no_time = "Painter.__init__.__defaults__ = (*Painter.__init__.__defaults__[:-1], 0.001)"
    hasten(launch, f"from ldmingest.web.picture.painter import Painter; {no_time}")
    upstream.send(*volume(1, 1))
    daemon = launch.daemon(upstream, flags=["--data-dir", ODD_FOLDER])
    daemon.get(f"quicklook/{daemon.wait_for('volume complete')['path']}.png")
    assert ": ok" in launch.follow(cure_of(daemon, "could not be drawn"))

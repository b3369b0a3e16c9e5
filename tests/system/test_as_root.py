"""Root, in the folders of a daemon that runs as another user."""

import os

import pytest

from tests.support.radar import Scan

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can change to another user")
OTHER = 4242


def owners(folder):
    return {path.lstat().st_uid for path in folder.rglob("*")}


@pytest.fixture
def data(launch):
    launch.data.mkdir()
    os.chown(launch.data, OTHER, OTHER)
    return launch.data


def test_root_leaves_nothing_of_its_own_even_after_starting_over(launch, upstream, data):
    file = launch.folder / "own.toml"
    file.write_text(f'[[upstream]]\naddress = "{upstream.address}"\n[queue]\nalways = true\nmax_size = "10MB"\n')
    upstream.send(*Scan().items)
    daemon = launch.start("run", "-c", file, "--http", "")
    daemon.wait_for("volume complete")
    file.write_text(file.read_text() + '[output]\nlayout = "aws"\n')
    assert "started over" in launch.run("reload", "-c", file).stdout
    assert (data / ".ldmingest/control").exists() and owners(data) == {OTHER}
    assert daemon.stop() == 0
    for leftover in data.glob(".ldmingest/ledger.db-*"):
        if not leftover.name.endswith("wal") or not leftover.stat().st_size:
            leftover.unlink()
    assert [launch.run(command, "-c", file).returncode for command in ("volumes", "queue")] == [0, 0]
    assert owners(data) == {OTHER}


@pytest.mark.parametrize("sign", [".ldmingest", "KFWS"])
def test_a_site_that_runs_as_root_stays_root(launch, upstream, data, sign):
    (data / sign).mkdir()
    upstream.send(*Scan().items)
    launch.daemon(upstream).wait_for("volume complete")
    assert owners(data) == {0}

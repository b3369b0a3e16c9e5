"""Root, in the folders of a daemon that runs as another user. `nobody` plays the service's user."""

import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from ldmingest.runtime import owner
from tests.support.paths import ROOT
from tests.support.processes import Launcher, eventually
from tests.support.radar import Scan

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can change to another user")
SERVICE, STRANGER = pwd.getpwnam("nobody").pw_uid, 4242
MAIN = """
import runpy, ldmingest.runtime.owner
ldmingest.runtime.owner.SERVICE_USER = "nobody"
runpy.run_module("ldmingest", run_name="__main__")
"""


def owners(folder):
    return {path.lstat().st_uid for path in folder.rglob("*")}


@pytest.fixture
def public_launch():
    """Other users cannot enter pytest's folders."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        launcher = Launcher(Path(folder))
        yield launcher
        launcher.close()


@pytest.fixture
def start(public_launch):
    """Starts ldmingest as root, with a Python that the service's user can run too."""
    env = {"PYTHONPATH": os.pathsep.join([str(ROOT), *(path for path in sys.path if path.endswith("-packages"))])}
    probe = ["-c", f"import ldmingest, aiohttp, sys; assert sys.version_info[:2] == {sys.version_info[:2]}"]
    for python in filter(shutil.which, (sys.executable, "/usr/bin/python3")):
        command = ["env", python, *probe]
        if subprocess.run(command, user=SERVICE, env=env, cwd="/", capture_output=True, check=False).returncode == 0:
            return lambda *arguments: public_launch.spawn(python, "-c", MAIN, *arguments, env=env)
    return pytest.skip("needs a checkout and a Python that other users can read")


def test_root_becomes_the_service_for_good_and_leaves_nothing_of_its_own(public_launch, start, upstream):
    data, file, roots = public_launch.data, public_launch.folder / "own.toml", public_launch.folder / "roots"
    data.mkdir()
    os.chown(data, SERVICE, -1)
    roots.mkdir()
    (data / "KDMX").symlink_to(roots)
    os.lchown(data / "KDMX", SERVICE, -1)
    file.write_text(f'[[upstream]]\naddress = "{upstream.address}"\n[queue]\nalways = true\nmax_size = "10MB"\n')
    upstream.send(*Scan("KDMX").items, *Scan().items)
    daemon = start("run", "-c", file, "--http", "")
    daemon.wait_for("volume complete")
    daemon.wait_for("problem")
    assert list(roots.iterdir()) == []

    def assert_powerless():
        status = Path(f"/proc/{daemon.popen.pid}/status").read_text()
        assert "Uid:" + f"\t{SERVICE}" * 4 in status and f"CapPrm:\t{0:016}" in status

    assert_powerless()
    file.write_text(file.read_text() + '[output]\nlayout = "aws"\n')
    assert "started over" in public_launch.run("reload", "-c", file).stdout
    assert_powerless()
    assert (data / ".ldmingest/control").exists() and owners(data) == {SERVICE}
    assert daemon.stop() == 0
    for leftover in data.glob(".ldmingest/ledger.db-*"):
        if not leftover.name.endswith("wal") or not leftover.stat().st_size:
            leftover.unlink()
    assert [public_launch.run(command, "-c", file).returncode for command in ("volumes", "queue")] == [0, 0]
    assert owners(data) == {SERVICE}


def test_in_a_strangers_folder_root_stays_root_and_is_warned_of_their_ledger(launch, upstream):
    launch.data.mkdir()
    os.chown(launch.data, STRANGER, STRANGER)
    upstream.send(*Scan().items)
    daemon = launch.daemon(upstream)
    eventually(launch.files)
    assert (daemon.stop(), owners(launch.data), daemon.lines("root")) == (0, {0}, [])
    ledger = launch.data / ".ldmingest/ledger.db"
    os.chown(ledger, STRANGER, STRANGER)
    assert f"runuser -u {STRANGER}" in owner.root_warning(ledger)


@pytest.mark.parametrize(
    ("made", "changes"),
    [
        ({"data": SERVICE}, True),
        ({".": SERVICE}, True),
        ({"data": 0, "data/state": SERVICE}, True),
        ({"data": SERVICE, "data/state@": SERVICE}, True),  # a link to a folder of root's
        ({"data": SERVICE, "data/state": 0}, False),
        ({"data": SERVICE, "data/state": SERVICE, "data/state/ledger": 0}, False),
        ({"data": STRANGER, "data/state": STRANGER, "data/state/ledger": STRANGER}, False),
        ({}, False),
    ],
)
def test_the_ledger_or_else_the_nearest_folder_says_whose_site_it_is(tmp_path, monkeypatch, made, changes):
    monkeypatch.setattr(owner, "SERVICE_USER", "nobody")
    uids = []
    monkeypatch.setattr(os, "initgroups", lambda *_: None)
    monkeypatch.setattr(os, "setgid", lambda _: None)
    monkeypatch.setattr(os, "setuid", uids.append)
    for name, uid in made.items():
        path = tmp_path / name.rstrip("@")
        path.symlink_to("/usr") if name.endswith("@") else path.mkdir(exist_ok=True)
        os.lchown(path, uid, -1)
    assert owner.become_service_user(tmp_path / "data/state/ledger", tmp_path / "data") == changes
    assert uids == [SERVICE] * changes

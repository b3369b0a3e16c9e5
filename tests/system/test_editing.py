"""Editing a running site, finding its daemon, and its log file."""

import json
import os
import re
import shutil
import signal
import subprocess
import time

import pytest

from tests.support.processes import COMMAND, ENVIRONMENT, eventually, free_port
from tests.support.text_site import (
    bulletins,
    entries_of,
    product,
    request,
    write_table,
)


def test_counters_failures_and_backlogs_follow_their_entries(launch, upstream):
    slow = 'IDS | ^SA | EXEC | -wait sh -c "until test -e ../go; do sleep 0.05; done"'
    entries = ("IDS | ^SA | FILE | sa", "IDS | ^SA | EXEC | false", slow)
    daemon = launch.daemon(config=request(upstream) + write_table(launch, *entries, settings="wait_limit = 0.1"))
    upstream.send(*bulletins(range(5)))

    def counts():
        return [(entry["matches"], entry["failed"], entry["backlog"]) for entry in entries_of(daemon).values()]

    try:
        eventually(lambda: counts() == [(5, 0, 0), (5, 5, 0), (5, 0, 5)])
        write_table(launch, "IDS | ^FX | FILE | fx", entries[0].replace("sa", "metar"), slow, entries[1])
        assert (
            launch.run("reload").stdout == "reloaded; changed: the table pqact.conf (1 entry added, 1 entry edited)\n"
        )
        assert counts() == [(0, 0, 0), (5, 0, 0), (5, 0, 5), (5, 5, 0)]
        assert [problem["subject"] for problem in daemon.problems()] == ["pqact.conf:4"]
    finally:
        (launch.folder / "go").touch()
    eventually(lambda: counts()[2] == (5, 0, 0))
    assert launch.run("reload").stdout == "reloaded; no setting has changed\n"

    write_table(launch, f"# {entries[1]}")
    daemon.reload()
    assert daemon.problems() == []
    write_table(launch, entries[1])
    daemon.reload()
    assert counts() == [(0, 5, 0)]


@pytest.mark.parametrize(
    ("more", "warns"), [('pattern = "^SAUS"', 1), ('pattern = "/KTLX/"', 0), ('pattern = "^SAUS"\nfeed = "IDS"', 0)]
)
def test_a_pattern_that_is_not_for_radar_needs_a_feed(launch, more, warns):
    done = launch.run("check", *launch.config(f'[[upstream]]\naddress = "127.0.0.1"\n{more}'))
    assert done.stderr.count("config.toml:3: the pattern '^SAUS' can match no radar record") == warns


@pytest.fixture
def ldmd_conf(launch, upstream):
    (launch.folder / "ldm/etc").mkdir(parents=True)
    write_table(launch, "ANY | ^note | FILE | noted", name="ldm/etc/pqact.conf")
    registry = f"<registry><pqact><datadir-path>{launch.folder}/ldm/filed</datadir-path></pqact></registry>"
    (launch.folder / "ldm/etc/registry.xml").write_text(registry)
    conf = launch.folder / "ldm/etc/ldmd.conf"
    conf.write_text(f'REQUEST IDS ".*" {upstream.address}\nEXEC "pqact etc/pqact.conf"\n')
    return conf


def test_commands_find_a_daemon_that_reads_an_ldmd_conf(launch, ldmd_conf):
    port = f"127.0.0.1:{free_port()}"
    daemon = launch.start("run", "--ldmd-conf", "ldm/etc/ldmd.conf", "--http", port)
    daemon.wait_for("upstream connected")
    for number, flags in enumerate((["--ldmd-conf", ldmd_conf], []), 1):
        assert launch.run("insert", *flags, "-p", f"note {number}", stdin=b"%d" % number).returncode == 0
        assert launch.run("reload", *flags).stdout == "reloaded; no setting has changed\n"
        assert json.loads(launch.run("queue", *flags, "--json").stdout)["products"] == number
        assert json.loads(launch.run("why", *flags, "note", "--json").stdout)["matching"] == number
        assert launch.run("volumes", *flags).returncode == launch.run("rerun", *flags, "--failed").returncode == 0
        assert "IDS .*" in launch.run("status", *flags).stdout
    assert daemon.stop() == 0
    assert launch.run("queue").returncode == 1
    assert launch.run("queue", env={"LDMHOME": str(launch.folder / "ldm")}).returncode == 0


def test_of_several_daemons_the_nearest_is_found_with_its_own_folders(launch, ldmd_conf):
    ldmd_conf.with_name("registry.xml").unlink()
    other = shutil.copytree(ldmd_conf.parent, launch.folder / "other/etc") / "ldmd.conf"
    for conf, flags in ((ldmd_conf, []), (ldmd_conf, ["--data-dir", "trial"]), (other, ["--data-dir", "theirs"])):
        launch.start("run", "--ldmd-conf", conf, *flags, "--http", "").wait_for("upstream connected")

    def insert(folder, *flags, **variables):
        command = [*COMMAND, "insert", "-p", "note", *flags]
        return subprocess.run(command, cwd=folder, env=ENVIRONMENT | variables, input=os.urandom(9), check=False)

    assert insert(other.parent, HOME=str(ldmd_conf.parents[1])).returncode == 0
    assert insert("/", LDMHOME=str(other.parents[1]), HOME=str(ldmd_conf.parents[1])).returncode == 0
    assert insert("/", "--ldmd-conf", ldmd_conf).returncode == 0
    other.with_name("new.toml").touch()
    assert insert("/", "-c", other.with_name("new.toml"), HOME=str(other.parents[1])).returncode == 1
    for folder, count in (("data", 1), ("trial", 0), ("theirs", 2)):
        assert json.loads(launch.run("queue", "--data-dir", folder, "--json").stdout)["products"] == count


@pytest.mark.parametrize("has_registry", [True, False])
def test_editing_an_imported_ldmd_conf_is_explained(launch, ldmd_conf, has_registry):
    if not has_registry:
        ldmd_conf.with_name("registry.xml").unlink()
    launch.daemon(config=launch.run("import-ldm", ldmd_conf).stdout)
    assert launch.run("reload", "-c", "config.toml").stdout == "reloaded; no setting has changed\n"
    os.utime(ldmd_conf, (time.time() + 1,) * 2)
    warning = f"warning: {ldmd_conf} has been edited, but the daemon does not read it"
    assert warning in launch.run("reload", "-c", "config.toml").stdout
    assert warning in launch.run("check", "-c", "config.toml").stderr


def test_a_log_file_has_dates_and_a_line_for_each_product_and_action_and_is_opened_again(launch, upstream):
    table = write_table(launch, r"IDS | ^(S...) | FILE | \1", "IDS | ^SA | EXEC | true", "IDS | ^SA | NOOP")
    config = launch.config(request(upstream) + table + '[log]\nfile = "log"\nformat = "text"\nlevel = "debug"\n')
    daemon = launch.start("run", *config, "--http", "")
    log = launch.folder / "log"
    upstream.send(item := product("SAUS70 KWBC"), item)
    eventually(lambda: log.exists() and log.read_text().count("pqact action") == 3 and "left out" in log.read_text())
    lines = log.read_text().splitlines()
    assert all(re.match(r"20\d\d-\d\d-\d\d \d\d:\d\d:\d\d ", line) for line in lines)
    assert sum('debug: product product="SAUS70 KWBC"' in line for line in lines) == 2
    assert any(
        f'entry=pqact.conf:1 action=FILE words={launch.data}/SAUS product="SAUS70 KWBC" result=done' in line
        for line in lines
    )
    assert "capture" not in log.read_text() and "capture" in launch.run("check", *config).stdout

    log.rename(launch.folder / "log.1")
    launch.config("a mistake")
    daemon.popen.send_signal(signal.SIGHUP)
    eventually(lambda: log.exists() and "reload refused" in log.read_text())

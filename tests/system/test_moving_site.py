"""What a site brings along from LDM, as it runs: scour, its home, its ALLOW lines and `check`."""

import os
import signal
import socket
import time
from pathlib import Path

import pytest

from ldmingest.config.ldmd.site import LdmSite
from ldmingest.runtime.processes import process_facts
from tests.support.ldm_home import LdmHome, old_file, script
from tests.support.paths import ROOT
from tests.support.processes import eventually
from tests.support.radar import Scan, pipe_stream

SCAN = Scan()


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


def scoured(launch, site, lines, settings=""):
    (site.etc / "scour.conf").write_bytes(lines.encode())
    config = f'data_dir = "{site.data}"\nqueue.always = true\n[scour]\nfile = "{site.etc}/scour.conf"\n{settings}'
    daemon = launch.daemon(config=config)
    daemon.wait_for("scoured")
    return daemon


def test_scour_spares_what_the_registry_excludes_even_if_that_is_added_later(launch):
    site = LdmHome(launch, registry="<scour><exclude-path>etc/keep</exclude-path></scour>")
    (site.etc / "keep").write_text(f"{site.data}/a/cases\n")
    kept, gone = old_file(site.data / "a/cases/1"), old_file(site.data / "a/1")
    daemon = scoured(launch, site, f"{site.data}/a 1\n", "interval = 0.1")
    assert (kept.exists(), gone.exists()) == (True, False)
    (site.etc / "keep").write_text(f"{site.data}/a/cases\n{site.data}/a/more\n")
    (site.data / "a/more").mkdir()
    rounds = len(daemon.lines("scoured"))
    eventually(lambda: len(daemon.lines("scoured")) > rounds + 1)
    kept, gone = old_file(site.data / "a/more/1"), old_file(site.data / "a/2")
    eventually(lambda: not gone.exists() and len(daemon.lines("scoured")) > rounds + 4)
    assert kept.exists()


@pytest.mark.parametrize("spelling", ["{home}", "{home}/", "{home}/var/..", "../..", "{home}/../link"])
def test_scour_never_cleans_ldms_home(launch, spelling):
    site = LdmHome(launch)
    (launch.folder / "link").symlink_to(site.home)
    notes = old_file(site.home / "notes")
    daemon = scoured(launch, site, f"{spelling.format(home=site.home)} 1\n")
    assert notes.exists() and "home directory" in daemon.problems("scour")[0]["cause"]


def test_a_line_below_an_excluded_directory_says_how_to_have_it_obeyed(launch):
    site = LdmHome(launch)
    (site.etc / "scour_excludes.conf").write_text(f"{site.data}/a\n")
    above, below = old_file(site.data / "a/1"), old_file(site.data / "a/b/1")
    lines = f"{site.data}/a/b 1\n{site.data} 1\n"
    daemon = scoured(launch, site, lines)
    assert below.exists() and "obey_below_excluded = true" in daemon.problems("scour")[0]["cure"]
    assert daemon.stop() == 0
    assert not scoured(launch, site, lines, "obey_below_excluded = true").problems("scour")
    assert (above.exists(), below.exists()) == (True, False)


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("{data}/a 1\r\n", "CRLF"),
        ("{data}/a 1 *\r\n", "CRLF"),
        ("\ufeff{data}/a 1\n", "how the file is saved"),
        ("{data}/a 1-6\n", "two digits"),
        ("a 1\n", "relative directory"),
        (" {data}/a\t1-06 \n", None),
    ],
)
def test_check_and_import_warn_of_a_line_for_which_ldm_removed_nothing(launch, line, why):
    site = LdmHome(launch)
    old = old_file(site.data / "a/1")
    (site.etc / "scour.conf").write_bytes(line.format(data=site.data).encode())
    flags = site.move_in()
    on = launch.run("check", *flags, env={"LDMINGEST_SCOUR_FILE": str(site.etc / "scour.conf")})
    for done in (on, launch.run("check", "--ldmd-conf", site.conf), launch.run("import-ldm", site.conf)):
        warnings = [text for text in done.stderr.splitlines() if "scour.conf:1: LDM removed nothing" in text]
        assert [why in warning for warning in warnings] == [True] * bool(why)
    assert "1 file (3 bytes) would go now" in on.stdout
    assert (site.run("ldmadmin", "scour").returncode, old.exists()) == (0, bool(why))


def left_by_check(launch, site, *flags, **options):
    done = launch.run("check", "--ldmd-conf", site.conf, *flags, **options)
    (left,) = [line for line in done.stdout.splitlines() if line.startswith("not carried over: ")]
    return left.removeprefix("not carried over: "), done


def test_check_follows_decoders_and_cron_jobs_to_ldms_programs(launch):
    site = LdmHome(launch, table="EXP\t.\tPIPE\t-close decode\n")
    for name in ("pqinsert", "ldmadmin"):
        script(site.home / "bin" / name, "exit 0")
    script(site.home / "decoders/decode", '# pqutil is not used\necho "pqsend neither"\n$HOME/util/send out')
    script(site.home / "util/send", 'LDM=~/bin\n$LDM/pqinsert "$1"')
    jobs = "MAILTO=ldm\n#0 1 * * * pqcheck\n0 1 * * * bin/ldmadmin scour\n@daily bash -l -c 'ldmadmin newlog'\n"
    (launch.folder / "crontab").write_text(jobs)
    left, done = left_by_check(launch, site, "--crontab", "crontab")
    assert left == "a call of pqinsert, a call of ldmadmin (2 lines)"
    assert f"util/send:3: this runs LDM's own {site.home}/bin/pqinsert" in done.stderr

    assert launch.run("ldm-tools", site.home / "bin", "--replace", "--ldmd-conf", site.conf).returncode == 0
    left, done = left_by_check(launch, site, "--crontab", "crontab")
    assert (left, "left to you" in done.stdout) == ("nothing", False)
    assert "left to you: cron jobs" in left_by_check(launch, site)[1].stdout
    more = "* * * * * ldmadmin check\n@reboot bin/ldmadmin mkqueue && bin/pqutil -r\n"
    (launch.folder / "crontab").write_text(jobs + more)
    left, _ = left_by_check(launch, site, "--crontab", "crontab")
    assert left == "a call of ldmadmin, a call of ldmadmin mkqueue, a call of pqutil"


@pytest.mark.parametrize(("folder", "left"), [("var/data", "a call of scour"), ("var/data/text", "nothing")])
def test_ldms_own_scour_may_stay_unless_it_would_clean_the_state_directory(launch, folder, left):
    site = LdmHome(launch)
    site.move_in()
    (site.etc / "scour.conf").write_text(f"{site.home / folder} 1\n")
    (launch.folder / "crontab").write_text("0 1 * * * bin/scour\n0 2 * * * bin/ldmadmin scour\n")
    assert left_by_check(launch, site, "--crontab", "crontab")[0] == left


def test_check_looks_for_decoders_on_the_services_path_and_not_on_its_own(launch):
    site = LdmHome(launch, table="EXP\t.\tPIPE\tmine\nEXP\t.\tEXEC\tsites\n")
    script(launch.folder / "gempak/mine", "cat")
    script(site.home / "util/sites", "true")
    left, done = left_by_check(launch, site, env={"PATH": f"{launch.folder}/gempak:{os.environ['PATH']}"})
    assert (left, f"PATH is {site.home}/decoders:" in done.stderr) == ("the program mine", True)
    shipped = LdmSite(Path("/home/ldm/etc/ldmd.conf"), needs_registry=False).service_path
    assert f"Environment=PATH={shipped}\n" in (ROOT / "systemd/ldm-site.service").read_text()


def test_a_program_is_started_again_shows_as_a_problem_and_never_runs_twice(launch):
    site = LdmHome(launch, 'EXEC "pqact"\nEXEC "util/watch one"')
    script(site.home / "util/watch", 'echo $$ >>"$1"\nexec sleep 200')

    def started():
        return [int(line) for line in (site.home / "one").read_text().split()] if (site.home / "one").exists() else []

    def running():
        return [process for process in started() if process_facts(process)]

    site.move_in()
    daemon = site.start()
    assert (daemon.json("api/status")["exec"], left_by_check(launch, site)[0]) == ([], "EXEC watch")
    site.config = site.config.replace("enabled = false", "enabled = true")
    launch.config(site.config)
    daemon.reload()
    os.kill(eventually(running)[0], signal.SIGKILL)
    eventually(lambda: len(started()) == 2)
    assert "signal 9" in daemon.problems("exec")[0]["cause"]
    daemon.reload()
    daemon.stop(signal.SIGKILL)
    assert running() == started()[1:]
    daemon = site.start()
    eventually(lambda: len(started()) == 3)
    assert running() == started()[2:]
    assert (daemon.stop(), running()) == (0, [])


def test_a_program_that_goes_into_the_background_runs_once_and_ends_with_the_daemon(launch):
    program = script(launch.folder / "detach", "setsid sh -c 'echo $$ >>started; exec sleep 200' >/dev/null 2>&1 &")
    daemon = launch.daemon(config=f'queue.always = true\nexec = [{{run = ["{program}"]}}]')
    started = launch.data / "started"
    eventually(lambda: started.exists() and started.read_text())
    time.sleep(2.5)  # longer than the first pause before a restart
    (process,) = map(int, started.read_text().split())
    assert (daemon.problems(), daemon.stop(), process_facts(process)) == ([], 0, None)

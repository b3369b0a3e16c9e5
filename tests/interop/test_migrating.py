"""The procedure of docs/migrating.md, on real LDM sites. A twin that is never stopped says what the files must be."""

import contextlib
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import pytest

from benchmarks.unidata import FILE_ENTRY
from tests.support.ldm_home import old_file, script
from tests.support.manual import blocks_of
from tests.support.paths import ROOT
from tests.support.processes import eventually, files_in, free_port
from tests.support.radar import Item, Scan
from tests.support.unidata import LOOPBACK

pytestmark = pytest.mark.unidata_ldm
ALLOW = f"ALLOW ANY {LOOPBACK}\n"
TABLES = {
    "text.conf": "IDS\t^SAUS\tFILE\t-flush metar\nIDS\t^SAUS\tPIPE\t-flush decode\n",
    "grids.conf": "HDS\t^grid/(.)\tFILE\t-flush grid/\\1\nHDS\t^grid\tEXEC\t-wait lag\n",
    "rest.conf": "EXP\t^(decoded|notice)\tFILE\t-flush \\1\nCRAFT\t/(....)/([0-9]*)\tFILE\t-flush l2/\\1/\\2\n",
}
LDMD_CONF = """\
REQUEST IDS "^SA" {first}
REQUEST IDS "^SA" {second}
REQUEST HDS ".*" {first}
REQUEST CRAFT ".*" {second}
EXEC "pqact -f IDS etc/text.conf"
EXEC "pqact -f HDS etc/grids.conf"
EXEC "pqact -f EXP|CRAFT etc/rest.conf"
"""
DECODER = """while read line; do
    lag
    echo "$line" >>decoder.log
    echo "decoded $line" | pqinsert -p decoded
done"""
RELAYED = "ANY\t^(SAUS|grid|decoded|notice|L2)\tFILE\t-flush \\1\n"


class Move:
    """A site and the commands of its move."""

    def __init__(self, launch, site):
        self.launch, self.site = launch, site
        self.conf = site.home / "etc/ldmd.conf"
        self.environment = {"PATH": site.environment["PATH"], "LDMHOME": str(site.home)}
        site.set("<ip-addr>", f"<port>{site.port}</port><ip-addr>")

    def translate(self, settings=""):
        imported = self.launch.run("import-ldm", self.conf).stdout
        self.settings = f"{settings}\n{imported}\n[assembly]\nenabled = false\n"
        self.launch.config(self.settings)

    def run(self, *words, status=0):
        done = self.launch.run(*words, "-c", "config.toml", env=self.environment)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def take_over(self, *flags, status=0):
        return self.run("take-over", "--ldmd-conf", self.conf, *flags, status=status)

    def start(self):
        return self.launch.daemon(config=self.settings, env=self.environment)

    def start_ldm(self):
        return self.site.start("ldmd", "-I", "127.0.0.1", "-P", self.site.port, self.conf)


def set_up(site, downstream, upstreams):
    for name, text in TABLES.items():
        (site.home / "etc" / name).write_text(text)
    script(site.home / "bin/decode", DECODER)
    script(site.home / "bin/lag", f"[ ! -e {site.home}/slow ] || sleep 0.4")
    for name in ("pqinsert", "pqcat", "pqmon"):
        (site.home / "bin" / name).symlink_to(Path(os.environ["LDM_PREFIX"], "bin", name))
    for name in ("old/gone", "old/cases/kept", "crlf/kept"):
        old_file(site.data / name)
    (site.home / "etc/scour.conf").write_bytes(f"{site.data}/old 1\n{site.data}/crlf 1\r\n".encode())
    (site.home / "etc/keep.conf").write_text(f"{site.data}/old/cases\n")
    ldmd = site.serve(LDMD_CONF.format(first=upstreams[0].address, second=upstreams[1].address) + ALLOW)
    downstream.start_ldmd(f'REQUEST ANY ".*" {site.address}\nEXEC "pqact"\n', RELAYED, free_port())
    return ldmd


@contextlib.contextmanager
def feeding(upstreams, sites, sent):
    """Products come all the while. It gives the list of the numbers so far."""
    stop, records = threading.Event(), Scan(count=3000).items

    def feed():
        while not stop.wait(0.1):
            number = len(sent)
            for upstream in upstreams:
                upstream.insert(Item(f"SAUS70 KWBC {number}", b"report %d\n" % number), feed="IDS")
            upstreams[0].insert(Item(f"grid/{number % 3}", b"field %d\n" % number), feed="HDS")
            upstreams[1].insert(records[number])
            sent.append(number)
            for each in (*upstreams, *sites):
                each.wake()

    thread = threading.Thread(target=feed)
    thread.start()
    try:
        yield sent
    finally:
        stop.set()
        thread.join()


def more(sent, count):
    wanted = len(sent) + count
    eventually(lambda: len(sent) >= wanted)


@contextlib.contextmanager
def lagging(site, sent):
    (site.home / "slow").touch()
    more(sent, 40)
    yield
    (site.home / "slow").unlink()


def count_grids(site):
    return sum(data.count(b"\n") for name, data in files_in(site.data).items() if name.startswith("grid/"))


def lines_in(site):
    """Even LDM may swap two products that two upstreams bring, so the lines of those files are sorted."""
    from_both = ("metar", "SAUS", "decoded", "decoder.log")
    return {
        name: sorted(data.split(b"\n")) if name in from_both else data for name, data in files_in(site.data).items()
    }


def run_trial(launch, site, state_dir):
    page = next(block.text for block in blocks_of(ROOT / "docs/migrating.md") if '"trial"' in block.text)
    (launch.folder / "trial.conf").write_text("IDS\t^SAUS\tFILE\t-flush metar\n")
    return launch.daemon(config=f'state_dir = "{state_dir}"\n' + page.replace('"localhost"', f'"{site.address}"'))


@pytest.mark.timeout(600)
@pytest.mark.parametrize("trial", [None, "state"], ids=["no trial", "the trial's state"])
def test_a_site_moves_in_mid_feed_and_back_and_its_files_are_those_of_its_twin(launch, ldm_sites, trial):
    names = ("first", "second", "site", "below", "twin", "below twin")
    *upstreams, site, below, twin, below_twin = (ldm_sites(name.replace(" ", "-"), slots=20_000) for name in names)
    for upstream in upstreams:
        upstream.set("TRUE", "FALSE")  # the twins ask for the same from one address
        upstream.serve(ALLOW)
    move = Move(launch, site)
    ldmd = set_up(site, below, upstreams)
    set_up(twin, below_twin, upstreams)
    everyone = (*upstreams, site, below, twin, below_twin)

    def cron(day):
        for each in (site, twin):
            assert each.shell(f"echo notice {day} | bin/pqinsert -p notice").returncode == 0

    with feeding(upstreams, everyone[2:], []) as sent:
        beside = trial and run_trial(launch, site, trial)
        eventually(lambda: len(files_in(below.data).get("SAUS", b"")) > 200)
        cron(1)
        assert "LDM is running" in launch.run("take-over", "--ldmd-conf", move.conf).stderr
        with lagging(site, sent):
            below.groups[0].signal(signal.SIGSTOP)
            more(sent, 10)
            ldmd.stop()
            assert not beside or beside.stop() == 0
            below.groups[0].signal(signal.SIGCONT)
            assert count_grids(site) < len(sent) - 20, "pqact is behind"

            move.translate('state_dir = "state"')
            move.run("ldm-tools", site.home / "bin", "--replace")
            cron(2)
            said = move.take_over()
        assert "waiting up to" in said and "still to act on" in said and "finished the tables" in said
        assert "taken over already" in move.take_over()
        daemon = move.start()
        below.redial()
        more(sent, 20)
        cron(3)
        for job in ("scour", "newlog", "addmetrics", "check"):
            assert site.shell(f"bin/ldmadmin {job}").returncode == 0
        assert twin.shell("scour").returncode == 0

    def are_alike():
        for each in everyone:
            each.wake()
        is_done = files_in(below_twin.data).get("decoded", b"").count(b"\n") == count_grids(twin) == len(sent)
        return is_done and (lines_in(site), lines_in(below)) == (lines_in(twin), lines_in(below_twin))

    def see_that_they_are_alike():
        with contextlib.suppress(AssertionError):
            eventually(are_alike, 100)
        time.sleep(1)
        assert (lines_in(site), lines_in(below)) == (lines_in(twin), lines_in(below_twin)) and are_alike()
        files = files_in(site.data)
        assert files["metar"] == files["decoder.log"] == files["decoded"].replace(b"decoded ", b"")
        assert {"old/cases/kept", "crlf/kept"} < set(files)

    see_that_they_are_alike()
    assert daemon.problems() == [] and not (site.data / "old/gone").exists()
    if trial:
        return

    with feeding(upstreams, everyone[2:], sent):
        with lagging(site, sent):
            assert "stop it first" in move.run("hand-back", status=1)
            assert daemon.stop() == 0
            cron(4)
            move.run("hand-back")
        move.run("ldm-tools", site.home / "bin", "--restore")
        ldmd = move.start_ldm()
        more(sent, 20)
        below.redial()
        more(sent, 20)
        ldmd.stop()
        move.run("ldm-tools", site.home / "bin", "--replace")
        assert "copied LDM's queue" in move.take_over()
        move.start()
        below.redial()
        more(sent, 5)
    see_that_they_are_alike()


class SmallSite:
    """One request and one table. Its pqact is held up by a product named `stall`."""

    def __init__(self, launch, ldm_sites, **options):
        self.upstream, self.site = ldm_sites("upstream"), ldm_sites("site", **options)
        self.move, self.sent = Move(launch, self.site), []
        self.upstream.serve(ALLOW)
        table = "IDS\t^[^_]\tFILE\t-flush all\nIDS\t^stall\tEXEC\t-wait sleep 3\n"
        self.ldmd = self.site.serve(f'REQUEST IDS ".*" {self.upstream.address}\nEXEC "pqact"\n{ALLOW}', table)
        self.move.translate()

    def send(self, name="report", size=1):
        self.sent.append(b"%d\n" % len(self.sent) * size)
        self.upstream.insert(Item(name, self.sent[-1]), feed="IDS")

    def filed(self):
        return files_in(self.site.data).get("all", b"")

    def see_all_filed(self):
        self.upstream.until(lambda: self.site.wake() or len(self.filed()) >= len(b"".join(self.sent)))
        time.sleep(0.3)
        assert self.filed() == b"".join(self.sent)

    def stop_behind(self):
        self.send()
        self.see_all_filed()
        self.send("stall")
        self.see_all_filed()
        for _ in range(3):
            self.send()
        self.upstream.until(lambda: self.site.shell("pqcat").stdout.endswith(self.sent[-1]))
        self.ldmd.stop()
        assert self.filed() != b"".join(self.sent)


def test_what_has_left_ldms_small_queue_is_not_filed_again(launch, ldm_sites):
    small = SmallSite(launch, ldm_sites, queue_bytes=500_000, slots=200)
    for _ in range(40):
        small.send(size=20_000)
        if len(small.sent) % 5 == 0:
            small.see_all_filed()
    small.ldmd.stop()
    small.send()
    assert "nothing left to do" in small.move.take_over()
    small.move.start()
    small.see_all_filed()


@pytest.mark.parametrize("is_renamed", [False, True])
def test_a_table_is_finished_once_even_if_ldm_is_started_again_or_it_has_another_name(launch, ldm_sites, is_renamed):
    small = SmallSite(launch, ldm_sites)
    small.stop_behind()
    if is_renamed:
        (launch.folder / "new.conf").write_text((small.site.home / "etc/pqact.conf").read_text())
        small.move.settings = small.move.settings.replace(f"{small.site.home}/etc/pqact.conf", "new.conf")
        launch.config(small.move.settings)
    assert "3 products still to act on" in small.move.take_over()
    assert small.filed() == b"".join(small.sent)
    small.send()
    small.move.start() if is_renamed else small.move.start_ldm()
    small.see_all_filed()


def test_after_a_crash_of_ldm_the_operator_is_asked(launch, ldm_sites):
    small = SmallSite(launch, ldm_sites)
    small.send()
    small.see_all_filed()
    small.ldmd.signal(signal.SIGKILL)
    small.ldmd.stop()
    assert "--if-unsure" in small.move.take_over(status=1)
    assert "1 product taken for done" in small.move.take_over("--if-unsure", "skip")
    small.send()
    small.move.start()
    small.see_all_filed()


def test_a_pqact_that_was_killed_shows_by_the_requests_that_ended_later(launch, ldm_sites):
    small = SmallSite(launch, ldm_sites)
    small.send()
    small.see_all_filed()
    small.sent.append(b"local\n")
    state = small.site.home / "etc/pqact.conf.state"
    before = time.time()
    small.site.insert(Item("local", b"local\n"), feed="IDS")
    small.see_all_filed()
    small.ldmd.stop()
    state.write_text(f"{before:.6f}\n")
    for info in small.site.home.glob(".*.info"):
        os.utime(info, (time.time() + 10,) * 2)
    assert "--if-unsure" in small.move.take_over(status=1)


def test_of_two_pqacts_that_share_a_file_only_one_has_its_place(launch, ldm_sites):
    site = ldm_sites("site")
    move = Move(launch, site)
    table = "ANY\t^(one|two)\tFILE\t-flush \\1\n"
    ldmd = site.serve(f'EXEC "pqact -f EXP"\nEXEC "pqact -o 1 -f\\"HDS\\""\n{ALLOW}', table)
    eventually(lambda: site.log.count('Starting Up {cmd: "pqact') == 2)
    time.sleep(0.5)
    site.insert(Item("one", b"1"), feed="EXP")
    site.insert(Item("two", b"2"), feed="HDS")
    site.until(lambda: files_in(site.data) == {"one": b"1", "two": b"2"})
    ldmd.stop()
    # Either may be the last to stop. This is the case that would repeat a product.
    (site.home / "other.conf").write_text("EXP\t^one\tFILE\t-close ../seen\n")
    other = site.start("pqact", "-o", 1000, "-f", "EXP", site.home / "other.conf")
    eventually((site.home / "seen").exists)
    other.stop()
    (site.home / "other.conf.state").rename(site.home / "etc/pqact.conf.state")
    move.translate()
    assert "another pqact has written over" in move.take_over(status=1)
    move.take_over("--if-unsure", "skip")
    assert files_in(site.data) == {"one": b"1", "two": b"2"}
    assert "take -o out" in move.run("hand-back")


def test_it_is_too_late_once_the_daemon_has_run_the_tables(launch, ldm_sites):
    small = SmallSite(launch, ldm_sites)
    small.stop_behind()
    daemon = small.move.start()
    small.upstream.until(lambda: daemon.metric("queue_inserted_total"))
    assert daemon.stop() == 0
    assert "too late" in small.move.take_over(status=1)


def test_what_the_real_pqinsert_leaves_in_the_old_queue_is_a_problem_whose_cure_brings_it(launch, ldm_sites):
    small = SmallSite(launch, ldm_sites)
    small.stop_behind()
    small.move.take_over()
    daemon = small.move.start()
    assert small.site.shell("pqcat && pqmon && pqcheck").returncode == 0
    for data in (b"one\n", b"two\n"):
        small.sent.append(data)
        small.site.insert(Item("local", data), feed="IDS")
        (problem,) = eventually(daemon.problems)
        assert "gave the daemon 1 product" in launch.follow(problem["cure"], small.move.environment)
        small.see_all_filed()
        eventually(lambda: not daemon.problems())


def test_volumes_that_are_under_way_keep_one_file_each_through_both_switches(launch, ldm_sites):
    upstream, site = ldm_sites("upstream"), ldm_sites("site")
    move = Move(launch, site)
    upstream.serve(ALLOW)
    table = FILE_ENTRY.replace("FILE\t", "FILE\t-flush ") + "NEXRAD2\t^L2\tFILE\t-flush all\n"
    ldmd = site.serve(f'REQUEST NEXRAD2 ".*" {upstream.address}\nEXEC "pqact"\n{ALLOW}', table)
    move.translate()
    move.settings = move.settings.replace("[assembly]\nenabled = false", "")
    move.settings += '\n[retention]\nmax_age = "9999d"'
    launch.config(move.settings)
    scans = [Scan(stamp=f"2026010115{minute}00", number=minute) for minute in (10, 20, 30)]
    records, sent = [item for scan in scans for item in scan.items], []

    def send(count):
        upstream.insert(*records[len(sent) :][:count])
        sent.extend(item.data for item in records[len(sent) :][:count])
        upstream.until(lambda: site.wake() or files_in(site.data).get("all") == b"".join(sent))

    send(2)
    ldmd.stop()
    move.take_over()
    daemon = move.start()
    send(10)
    assert daemon.stop() == 0
    assert (daemon.output.count("volume complete"), "1 open volume" in move.run("hand-back")) == (1, True)
    assert "take-over" in move.run("run", status=2)
    move.start_ldm()
    send(3)
    assert files_in(site.data) == {scan.name: scan.whole for scan in scans} | {"all": b"".join(sent)}


def test_a_wrong_flag_or_a_refusal_costs_nothing(launch, ldm_sites):
    small, other = SmallSite(launch, ldm_sites), ldm_sites("other")
    small.stop_behind()
    move, state = small.move, small.site.home / "etc/pqact.conf.state"
    saved = state.read_bytes()

    (launch.folder / "trial.conf").write_text("IDS\t.\tFILE\ttrial\n")
    trial = f'data_dir = "{small.site.data}"\npqact.file = "trial.conf"'
    assert launch.daemon(config=trial).stop() == 0
    assert "that of a trial" in move.run("hand-back", "--ldmd-conf", move.conf, status=1)
    launch.config(move.settings)
    move.run("ldm-tools", small.site.home / "bin")
    assert b"take-over" in small.site.shell("bin/ldmadmin start").stderr

    move.take_over("--queue", other.home / "ldm.pq")
    assert "rename each" in move.take_over("--queue", small.site.home / "ldm.pq", status=1)
    state.with_suffix(".state.before-take-over").rename(state)
    shutil.rmtree(small.site.data / ".ldmingest")
    assert state.read_bytes() == saved and "3 products still to act on" in move.take_over()
    small.see_all_filed()

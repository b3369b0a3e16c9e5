"""`ldmingest status` and the JSON behind it never flatter."""

import json

import pytest

from ldmingest.cli.status import listen_setting_in
from ldmingest.cli.status_text import print_status
from ldmingest.runtime.problems import Area, Problems
from ldmingest.web.status import waiting_status
from tests.support.buckets import scan
from tests.support.processes import eventually, free_port
from tests.support.radar import Scan

SCANS = {n: Scan(stamp=f"2026010115{5 * n:02d}00", number=n, count=9) for n in range(1, 6)}
QUICK = "[assembly]\ngap_timeout = 0.2\n"


def radars(daemon):
    return {radar["site"]: radar for radar in daemon.json("api/status")["radars"]}


def test_a_lost_volume_is_trouble_across_a_restart_until_it_comes(launch, upstream):
    upstream.send(*(item for n in (1, 2, 4, 5) for item in SCANS[n].items), *Scan("KFWS", count=9).without(7))
    daemon = launch.daemon(upstream, config=QUICK)
    eventually(lambda: daemon.problems("radar") and daemon.json("api/volumes?partial"))
    daemon.stop()
    daemon = launch.daemon(upstream, config=QUICK)
    eventually(lambda: daemon.json("api/status")["ready"])
    shown = launch.run("status", "--http", daemon.http_address, env={"COLUMNS": "80"})
    lines = shown.stdout.splitlines()
    assert (shown.returncode, lines[0].split(";")[0]) == (0, "ready, but with 1 problem and 2 radars in trouble")
    assert lines[2].startswith("PROBLEM  2 radars have lost 1 volume and part of 1 more between them")
    assert [(line.split()[1], line.split("  ")[-1]) for line in lines[-2:]] == [
        ("missing", "lacks record #7"),
        ("missing", "1 volume lost"),
    ]
    assert max(len(line) for line in lines if str(launch.folder) not in line) <= 80
    assert radars(daemon)["KTLX"]["volume"]["number"] == 5

    queries = {
        "sites=KTLX": [1, 2, 4, 5],
        "lost": [3],
        "lost=false&site=KFWS": [154],
        "lost&partial": [3, 154],
        "lost&sites=KFWS": [],
        "sites=KTLX,KFWS&until=2026-01-01T15:10": [1, 2],
    }
    assert {query: sorted(v["number"] for v in daemon.json(f"api/volumes?{query}")) for query in queries} == queries
    (launch.data / SCANS[2].name).unlink()
    day = [(volume["outcome"], volume.get("absent")) for volume in daemon.json("api/radars/ktlx")["volumes"]]
    assert day == [("complete", False), ("complete", True), ("lost", None), ("complete", False), ("complete", False)]
    assert [daemon.get(f"api/radars/KTLX?at={at}")[0] for at in ("0001-01-01T00:00Z", "junk")] == [200, 400]
    assert daemon.get("api/radars/no-radar")[0] == daemon.get("api/volumes?since=1h&until=2h")[0] == 400

    upstream.send(*SCANS[3].items, Scan("KFWS", count=9)[7])
    eventually(lambda: not daemon.problems("radar"))
    assert (radars(daemon)["KTLX"]["state"], radars(daemon)["KTLX"]["volume"]["number"]) == ("ok", 5)


def test_a_radar_that_a_reload_has_removed_raises_no_alarm(launch, upstream):
    upstream.send(*SCANS[1].items, *SCANS[3].items, *Scan("KDMX", count=9).without(7), *Scan("KFWS").items)
    daemon = launch.daemon(upstream, config=f'sites = ["KTLX", "KDMX", "KFWS"]\n{QUICK}')
    eventually(lambda: [radar["state"] for radar in radars(daemon).values()] == ["missing", "missing", "ok"])
    assert daemon.problems("radar")
    launch.config(f'sites = ["KFWS"]\n{QUICK}')
    daemon.reload()
    assert (list(radars(daemon)), daemon.problems("radar")) == (["KFWS"], [])
    watched = [sample.labels for sample in daemon.samples() if "last_record_timestamp" in sample.name]
    assert watched == [{"site": "KFWS"}]


def test_a_mistyped_site_is_a_problem_and_a_broken_file_does_not_stop_status(launch, upstream):
    settings = f'sites = ["KTXL", "KFWS"]\n[http]\nlisten = "127.0.0.1:{free_port()}"\n'
    daemon = launch.start("run", *launch.config(settings), "--upstream", upstream.address)
    (problem,) = eventually(lambda: daemon.problems("radar"))
    assert "Did you mean KTLX" in problem["cure"]
    assert [radar["remark"] for radar in radars(daemon).values()] == ["never heard", "not heard yet"]

    where = launch.config(f"{settings}[oops")
    daemon.reload()
    shown = launch.run("status", *where, "--json")
    assert (shown.returncode, "config.toml:4: not valid TOML" in shown.stderr) == (0, True)
    assert [problem["area"] for problem in json.loads(shown.stdout)["problems"]] == ["config", "radar"]

    upstream.close()
    eventually(lambda: not daemon.problems("radar"))
    daemon.stop()
    assert launch.run("status", *where).returncode == 2


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ('[server]\nlisten = "a:1"\n[http] # the page\n# listen = "b:2"\n  listen="[::1]:3"\nx =', "[::1]:3"),
        ("http.listen = 'c:4'\n[", "c:4"),
        ('http = {listen = "d:5"}', "d:5"),
        ("[http]\nlisten = e:6", "e:6"),
        ('[http]\n[server]\nlisten = "a:1"', None),
    ],
)
def test_the_address_is_found_in_a_broken_file(tmp_path, text, found):
    (tmp_path / "broken.toml").write_text(text)
    assert listen_setting_in(tmp_path / "broken.toml") == found


def test_a_daemon_that_waits_for_its_state_is_shown_by_its_problem_alone(capsys):
    problems = Problems()
    problems.report(Area.DISK, "state", what="The state cannot be opened", cause="full\x1b[2J", cure="free some room")
    print_status(waiting_status(problems))
    shown = capsys.readouterr().out
    assert [line.split()[0] for line in shown.splitlines() if line] == ["NOT", "PROBLEM", "cause", "cure"]
    assert "\x1b" not in shown


def test_an_upstream_that_is_up_and_has_a_problem_says_both(capsys):
    problems = Problems()
    problems.report(Area.UPSTREAM, "north", what="It sends nothing", cause="no product has come", cure="ask")
    source = {"name": "north", "connected": True, "detail": "primary", "latency": None, "products": 0, "first": 0}
    print_status(waiting_status(problems) | {"upstreams": [source]})
    assert capsys.readouterr().out.endswith("up: primary, but no product has come\n")


@pytest.mark.parametrize(("minutes", "verdict"), [(5, "ready;"), (120, "ready, with old data from 1 radar;")])
def test_records_that_arrive_well_but_were_scanned_long_ago_are_not_plainly_ready(launch, upstream, minutes, verdict):
    upstream.send(*scan(1, minutes).items)
    daemon = launch.daemon(upstream)
    daemon.wait_for("volume complete")
    eventually(lambda: daemon.json("api/status")["radars"])
    assert launch.run("status", "--http", daemon.http_address).stdout.startswith(verdict)

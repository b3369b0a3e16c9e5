"""Commands, S3, SNS and MQTT, against real programs and servers."""

import json
import signal
import subprocess
import sys
import time

import pytest

from tests.support.processes import ENVIRONMENT, eventually, files_in
from tests.support.radar import Scan, content, pipe_stream, simulated
from tests.support.services import Aws, Broker, chunk_key

SCAN = Scan()
NEXT = Scan(stamp="20260101154900", number=155)
ARCHIVED = "2026/01/01/KTLX/KTLX20260101_154351_V06"
QUICK = "[assembly]\ngap_timeout = 0.5\n"
FULL = QUICK + 'verify = "full"\n'


def command(script, *arguments, settings=""):
    return f"[[command]]\nrun = {json.dumps(['sh', '-c', script, 'sh', *arguments])}\n{settings}\n"


def noted(launch):
    return (launch.folder / "notes").read_text().splitlines() if (launch.folder / "notes").exists() else []


@pytest.fixture
def broker(launch, program):
    server = Broker(launch, program("mosquitto"))
    yield server
    server.stop()


def test_a_command_runs_for_each_outcome_with_whole_arguments(launch, upstream):
    script = 'echo "$1|$2|$3|$4|$(wc -c <"$4")" >>../notes'
    hook = command(script, "{event}", "{site}", "{time}", "{path}", settings='on = ["complete", "partial", "repaired"]')
    upstream.send(*SCAN.without(2))
    launch.daemon(upstream, config=QUICK + hook, flags=["--layout", "a b;$(x) {time:%H%M}"])
    for count, items in enumerate([[SCAN[2]], NEXT.items, []], 1):
        eventually(lambda count=count: len(noted(launch)) == count)
        upstream.send(*items)
    assert noted(launch) == [
        f"partial|KTLX|2026-01-01T15:43:51Z|{launch.data}/a b;$(x) 1543.partial|{len(SCAN.joined(1, 3, 4, 5))}",
        f"repaired|KTLX|2026-01-01T15:43:51Z|{launch.data}/a b;$(x) 1543|{len(SCAN.whole)}",
        f"complete|KTLX|2026-01-01T15:49:00Z|{launch.data}/a b;$(x) 1549|{len(NEXT.whole)}",
    ]


def test_commands_are_capped_and_timed_and_hold_nothing_up(launch, upstream):
    scans = [Scan(f"K00{n}") for n in range(5)]
    script = "trap 'echo end >>../notes; exit' TERM; echo start >>../notes; sleep 60 & wait"
    upstream.send(*(item for scan in scans for item in scan.items))
    daemon = launch.daemon(upstream, config=command(script, settings="timeout = 1\nmax_running = 2"))
    launch.wait_for_files({scan.name: scan.whole for scan in scans})
    eventually(lambda: daemon.metric("output_dropped_total", output="command:sh") == 5)
    notes = noted(launch)
    assert max(notes[:n].count("start") - notes[:n].count("end") for n in range(len(notes))) == 2
    assert "time limit" in daemon.wait_for("output failed")["detail"]


def test_a_command_runs_once_for_a_volume_and_pipe_waits_for_it(launch):
    config = launch.config(command('sleep 0.5; echo "$1" >>../notes', "{number}"))
    for items in (SCAN.items, SCAN.items + NEXT.items):
        assert launch.run("pipe", *config, stdin=pipe_stream(items)).returncode == 0
    assert noted(launch) == ["154", "155"]


def test_s3_and_sns_use_the_public_layouts_and_fields(launch, upstream):
    aws = Aws(launch).start()
    aws.s3.create_bucket(Bucket="radar")
    topic, published = aws.topic()
    where = f'endpoint = "{aws.endpoint}"\n'
    config = f'[[s3]]\nbucket = "radar"\nrecords = true\n{where}[[sns]]\ntopic = "{topic}"\n{where}'
    items = [SCAN[3], *SCAN.without(3), SCAN.model]
    upstream.send(*items)
    launch.daemon(upstream, config=config + 'on = ["record", "complete"]')
    eventually(lambda: len(published()) == 7)
    expected = {ARCHIVED: SCAN.whole, f"{ARCHIVED}_MDM": SCAN.model.data} | {chunk_key(i): i.data for i in items}
    eventually(lambda: aws.objects("radar") == expected)
    messages = {json.loads(m["Message"]).get("ChunkID"): m for m in published()}
    fields = {"SiteID": "KTLX", "DateTime": "2026-01-01T15:43:51", "VolumeID": 154, "ChunkID": 3, "ChunkType": "I"}
    where = {"S3Bucket": "radar", "Key": "KTLX/154/20260101-154351-003-I", "L2Version": "V06"}
    assert json.loads(messages[3]["Message"]) == fields | where
    assert messages[3]["MessageAttributes"]["VolumeID"] == {"Type": "Number", "Value": "154"}
    assert set(messages[3]["MessageAttributes"]) == {*fields, "L2Version"}
    (stored,) = json.loads(messages[None]["Message"])["Records"]
    assert stored["s3"]["bucket"]["name"] == "radar"
    assert (stored["s3"]["object"]["key"], stored["s3"]["object"]["size"]) == (ARCHIVED, len(SCAN.whole))


def test_an_upload_catches_up_after_an_outage_and_a_crash_while_retention_waits(launch, upstream):
    aws = Aws(launch)
    config = f'[retention]\nmax_size = 1\n[[s3]]\nbucket = "radar"\nprefix = "l2"\nendpoint = "{aws.endpoint}"'
    upstream.send(*SCAN.items)
    daemon = launch.daemon(upstream, config=config, env={"LDMINGEST_LOG_LEVEL": "debug"})
    daemon.wait_for("will be tried again")
    time.sleep(1.5)
    assert (launch.files(), daemon.metric("output_backlog_events")) == ({SCAN.name: SCAN.whole}, 1)
    shown = daemon.output + daemon.get("api/status")[1].decode() + daemon.get("metrics")[1].decode()
    assert ENVIRONMENT["AWS_SECRET_ACCESS_KEY"] not in shown
    assert ENVIRONMENT["AWS_ACCESS_KEY_ID"] not in shown
    daemon.stop(signal.SIGKILL)
    aws.start().s3.create_bucket(Bucket="radar")
    launch.daemon(upstream, config=config)
    launch.wait_for_files({})
    assert aws.objects("radar") == {f"l2/{ARCHIVED}": SCAN.whole}


def test_mqtt_has_a_topic_for_each_site_and_catches_up_after_an_outage(launch, upstream, broker):
    config = f'{QUICK}[[mqtt]]\naddress = "127.0.0.1:{broker.port}"'
    broker.start()
    upstream.send(*SCAN.items)
    daemon = launch.daemon(upstream, config=config)
    eventually(lambda: broker.messages)
    broker.stop()
    upstream.send(*Scan("KFWS").without(2))
    daemon.wait_for("will be tried again")
    daemon.popen.send_signal(signal.SIGSTOP)  # until our own listener is back too
    broker.start()
    daemon.popen.send_signal(signal.SIGCONT)
    eventually(lambda: broker.messages[-1][0] == "ldmingest/KFWS")
    (topic, whole), (_, partial) = broker.messages[0], broker.messages[-1]
    assert (topic, whole["event"], whole["path"], whole["size"]) == (
        "ldmingest/KTLX",
        "complete",
        SCAN.name,
        len(SCAN.whole),
    )
    assert (partial["event"], partial["missing"]) == ("partial", [2])


def test_an_mqtt_password_is_used_and_never_shown(launch, upstream, broker, program):
    subprocess.run(
        [program("mosquitto_passwd"), "-b", "-c", "users", "radar", "right-word"], cwd=launch.folder, check=True
    )
    broker.start("password_file users", login=("radar", "right-word"))
    (launch.folder / "secret").write_text("wrong-word\n")
    upstream.send(*SCAN.items)
    config = f'[[mqtt]]\naddress = "127.0.0.1:{broker.port}"\nusername = "radar"\npassword_file = "secret"'
    daemon = launch.daemon(upstream, config=config)
    assert "check username and password" in daemon.wait_for("will be tried again")["cure"]
    (launch.folder / "secret").write_text("right-word\r\n")
    eventually(lambda: broker.messages)
    assert "-word" not in daemon.output + daemon.get("api/status")[1].decode()


def test_sweeps_reach_commands_and_mqtt_before_the_volume_ends(launch, upstream, broker):
    items = simulated()  # S, then four sweeps of three records
    hook = command(
        'cp "$1" "../sweep-$2-$3"; echo >>../notes', "{path}", "{sweep}", "{angle}", settings='on = ["sweep"]'
    )
    config = f'[assembly]\nverify = "full"\n{hook}[[mqtt]]\naddress = "127.0.0.1:{broker.start().port}"'
    upstream.send(items[0], items[3], items[1], items[2], *items[4:6])
    launch.daemon(upstream, config=config)
    ((_, sweep),) = eventually(lambda: broker.messages)
    assert (sweep["event"], sweep["site"], sweep["elevation_number"]) == ("sweep", "KTLX", 1)
    assert (round(sweep["elevation_angle"], 1), sweep["prefix_bytes"]) == (0.5, len(content(items[:4])))
    eventually(lambda: noted(launch))
    assert [path.read_bytes() for path in launch.folder.glob("sweep-*")] == [content(items[:4])]
    upstream.send(*items[6:])
    eventually(lambda: len(broker.messages) == 5 and len(noted(launch)) == 4)
    assert [message.get("elevation_number") for _, message in broker.messages] == [1, 2, 3, 4, None]
    assert next(launch.folder.glob("sweep-4-3.4*")).read_bytes() == content(items)
    eventually(lambda: not files_in(launch.data / ".ldmingest/spool"))


def test_the_ledger_knows_the_sweeps_that_a_partial_volume_lacks(launch, upstream):
    items = simulated()
    upstream.send(*items[:5], *items[6:])
    launch.daemon(upstream, config=FULL).wait_for("volume partial")
    (listed,) = json.loads(launch.run("volumes", "--json").stdout)
    assert (listed["scan_pattern"], listed["missing"], listed["sweeps_missing"]) == (212, [6], [2])


@pytest.mark.parametrize(
    ("module", "table", "extra"),
    [("boto3", '[[s3]]\nbucket = "radar"', "[aws]"), ("paho", '[[mqtt]]\naddress = "127.0.0.1"', "[mqtt]")],
)
def test_a_missing_extra_says_how_to_install_it(launch, module, table, extra):
    without = f"import sys; sys.modules['{module}'] = None; from ldmingest.cli import main; main()"
    checked = launch.spawn(sys.executable, "-c", without, "check", *launch.config(table))
    assert checked.popen.wait() == 2
    assert f"pip install '.{extra}'" in checked.output


def test_a_restart_repeats_only_the_command_that_it_interrupted(launch, upstream):
    config = command('echo "$1" >>../notes; test "$1" != K000 -o -e ../go || exec sleep 60', "{site}")
    upstream.send(*(item for n in range(5) for item in Scan(f"K00{n}").items))
    daemon = launch.daemon(upstream, config=config)
    eventually(lambda: daemon.metric("output_delivered_total") == 4 and len(noted(launch)) == 5)
    assert daemon.stop() == 0
    (launch.folder / "go").touch()
    assert launch.run("pipe", "-c", "config.toml").returncode == 0
    assert noted(launch)[5:] == ["K000"]


def test_sns_does_not_announce_what_could_not_be_uploaded(launch, upstream):
    aws = Aws(launch).start()
    topic, published = aws.topic()
    where = f'endpoint = "{aws.endpoint}"\n'
    upstream.send(*SCAN.items, *NEXT.items)
    daemon = launch.daemon(
        upstream, config=f'[[s3]]\nbucket = "radar"\n{where}[[sns]]\ntopic = "{topic}"\n{where}on = ["complete"]'
    )
    eventually(lambda: daemon.metric("volumes_total") == 2 and daemon.lines("will be tried again"))
    (launch.data / SCAN.name).unlink()
    eventually(lambda: daemon.metric("output_dropped_total") == 2)
    aws.s3.create_bucket(Bucket="radar")
    assert ["154900" in message["Message"] for message in eventually(published)] == [True]

"""Products for which a pqact entry has failed are remembered, and `rerun` runs products through entries again."""

import os
import pty
import signal
import subprocess
import sys
import time

import pytest

from tests.support.processes import COMMAND, ENVIRONMENT, eventually
from tests.support.radar import Item, Scan, content
from tests.support.text_site import (
    DECODER,
    bulletins,
    entries_of,
    lines_in,
    printed_command,
    product,
    request,
    status_text,
    wait_for_entry,
    write_program,
    write_table,
)

#: It stays open, and reads ahead as most decoders do.
LASTING = f"""#!{sys.executable} -S
import os, sys
for line in sys.stdin:
    if os.path.exists("../broken") or "poison" in line:
        sys.exit("cannot open the table")
    with open("decoded", "a") as file:
        file.write(line)
"""
ACTIONS = {
    "closed": (DECODER, "PIPE | -close {}"),
    "lasting": (LASTING, "PIPE | {}"),
    "exec": (DECODER.replace("cat", 'echo "$1 KWBC"'), r"EXEC | {} \1"),
    "wait": (DECODER.replace("cat", 'echo "$1 KWBC"'), r"EXEC | -wait {} \1"),
}


def names(items):
    return [item.identifier for item in items]


def site(launch, upstream, kind="closed", *more, settings=""):
    text, action = ACTIONS[kind]
    entry = f"IDS | ^(SA[^ ]*) | {action.format(write_program(launch, text))}"
    return request(upstream) + write_table(launch, entry, *more, settings=settings)


def with_failures(launch, upstream, count, *more):
    """A daemon whose decoder has failed so often, and is mended."""
    (launch.folder / "broken").touch()
    daemon = launch.daemon(config=site(launch, upstream, "closed", *more))
    upstream.send(*bulletins(range(count)))
    wait_for_entry(daemon, "pqact.conf:1", failed=count, backlog=0)
    (launch.folder / "broken").unlink()
    return daemon


def rerun(launch, *flags):
    return launch.run("rerun", "-c", "config.toml", *flags)


@pytest.mark.parametrize("kind", ACTIONS)
def test_a_decoder_breaks_in_mid_feed_and_the_command_that_status_prints_decodes_every_product(launch, upstream, kind):
    config = site(launch, upstream, kind, "IDS | ^SA | FILE | filed")
    items = bulletins(range(200))
    daemon = launch.daemon(config=config)
    upstream.send(*items[:30])
    eventually(lambda: len(lines_in(launch, "decoded")) == 30)
    (launch.folder / "broken").touch()
    upstream.pause = 0.01
    upstream.send(*items[30:180])
    eventually(lambda: entries_of(daemon)["pqact.conf:1"]["failed"] >= 60)
    daemon.stop(signal.SIGKILL)
    (launch.folder / "broken").unlink()

    daemon = launch.daemon(config=config)
    upstream.send(*items[180:])
    eventually(lambda: names(items)[-1] in lines_in(launch, "decoded"))
    wait_for_entry(daemon, "pqact.conf:1", backlog=0, failures_in_a_row=0)
    status = status_text(launch, daemon)
    assert "cannot open the table" in " ".join(status.split())
    done = subprocess.run([*COMMAND, *printed_command(status)], cwd="/", env=ENVIRONMENT, check=False)

    assert done.returncode == 0
    eventually(lambda: set(lines_in(launch, "decoded")) == set(names(items)))
    # One that stays open may have decoded part of the read in which it failed.
    assert len(lines_in(launch, "decoded")) <= len(items) + 30 * (kind == "lasting")
    assert lines_in(launch, "filed") == names(items)
    assert (daemon.problems(), daemon.metric("pqact_failed_products")) == ([], 0)


def test_a_failure_outlasts_the_next_success_and_its_cause_is_the_last_line_without_secrets(launch, upstream):
    daemon = with_failures(launch, upstream, 20)
    upstream.send(*bulletins([20]))
    entry = wait_for_entry(daemon, "pqact.conf:1", failures_in_a_row=0, failed=20)
    (problem,) = daemon.problems()
    assert problem["what"] == "The pqact entry at pqact.conf:1 has failed for 20 products"
    assert problem["cause"].endswith("exited with status 1; its last error output was: cannot open the table: ***")
    assert f"`{entry['rerun']}`" in problem["cure"]
    said = [(line["entry"], line["line"]) for line in daemon.lines("error output") if line["timestamp"]]
    assert sorted(said) == [("pqact.conf:1", "cannot open the table: ***")] * 20 + [("pqact.conf:1", "warming up")] * 20
    assert ENVIRONMENT["AWS_SECRET_ACCESS_KEY"] not in daemon.output


def test_what_fails_again_stays_on_record_until_it_is_given_up(launch, upstream):
    daemon = with_failures(launch, upstream, 5)
    (launch.folder / "broken").touch()
    done = rerun(launch, "--failed")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (1, "pqact.conf:1: 0 products done, 5 failed")
    assert "cannot open the table" in done.stderr and entries_of(daemon)["pqact.conf:1"]["failed"] == 5
    assert rerun(launch, "--failed", "--forget").stdout == "pqact.conf:1: 5 products given up\n"
    assert entries_of(daemon)["pqact.conf:1"]["failed"] == 0
    assert "Nothing that has failed is left" in rerun(launch, "--failed").stdout


def test_without_a_daemon_it_runs_the_mended_entry_itself_and_nothing_else(launch, upstream):
    config = request(upstream) + write_table(
        launch, "IDS | ^SA | PIPE | ./absent", "ANY | _BEGIN_ | EXEC | touch begun"
    )
    daemon = launch.daemon(config=config)
    upstream.send(*bulletins(range(9)))
    wait_for_entry(daemon, "pqact.conf:1", failed=9)
    assert daemon.stop() == 0
    (launch.data / "begun").unlink()
    write_table(launch, "ANY | _BEGIN_ | EXEC | touch begun", f"IDS | ^SA | PIPE | {write_program(launch)}")
    done = launch.run("rerun", "--entry", "pqact.conf:2", "--failed")
    assert (done.returncode, launch.files()) == (0, {"decoded": content(bulletins(range(9)))}), done.stderr
    assert launch.daemon(config=config).problems() == []


def test_a_file_that_could_not_be_written_gets_its_products_once(launch, upstream):
    launch.data.mkdir()
    (launch.data / "text").write_text("in the way")
    config = request(upstream) + write_table(launch, "IDS | ^SA | FILE | text/all", "IDS | ^SA | FILE | other")
    daemon = launch.daemon(config=config)
    upstream.send(*(items := bulletins(range(600))))
    wait_for_entry(daemon, "pqact.conf:1", failed=600, backlog=0)
    daemon.stop(signal.SIGKILL)
    (launch.data / "text").unlink()
    launch.daemon(config=config)
    done = rerun(launch, "--entry", "pqact.conf", "--failed")
    assert (done.returncode, done.stderr) == (0, "")
    launch.wait_for_files({"text/all": content(items), "other": content(items)})


def test_failures_are_forgotten_with_their_products(launch, upstream):
    (launch.folder / "broken").touch()
    daemon = launch.daemon(config=site(launch, upstream) + '[queue]\nmax_size = "64KiB"')
    upstream.send(*bulletins(range(2)))
    wait_for_entry(daemon, "pqact.conf:1", failed=2)
    upstream.send(*(Item(f"filler {n}", bytes([n]) * 5000, 1) for n in range(40)))
    wait_for_entry(daemon, "pqact.conf:1", failed=0, rerun=None)
    assert daemon.wait_for("failed products have left the queue")["count"] == 2


def test_a_span_of_time_goes_through_one_entry_alone_and_a_second_append_is_warned_of(launch, upstream):
    entries = ("IDS | ^SA | FILE | one", "IDS | ^SA | FILE | two", "IDS | ^SA | FILE | -overwrite last")
    daemon = launch.daemon(config=request(upstream) + write_table(launch, *entries))
    items = bulletins(range(6))
    marks = []
    for start in (0, 2, 4):
        upstream.send(*items[start : start + 2])
        wait_for_entry(daemon, "pqact.conf:3", matches=start + 2, backlog=0)
        marks.append(time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(now := time.time())) + f"{now % 1:.6f}"[1:])
    before = {"one": content(items), "two": content(items), "last": items[-1].data}
    launch.wait_for_files(before)
    span = ("--since", marks[0], "--until", marks[1])
    dry = rerun(launch, "--entry", "pqact.conf", *span, "--dry-run")
    assert dry.stdout.splitlines()[:2] == ["pqact.conf:1: FILE, for 2 products", f"        2  {launch.data}/one"]
    assert [line.split()[1] for line in dry.stderr.splitlines()] == ["pqact.conf:1", "pqact.conf:2"]

    ours, theirs = pty.openpty()
    os.write(ours, b"n\n")
    asked = launch.start("rerun", "--entry", "pqact.conf:2", *span, stdin=theirs)
    assert (asked.popen.wait(30), "Go on?" in asked.output, launch.files()) == (1, True, before)
    os.close(ours)
    os.close(theirs)

    done = rerun(launch, "--entry", launch.folder / "pqact.conf:2", *span)
    assert (done.returncode, "would append 2 products to a file a second time" in done.stderr) == (0, True)
    assert launch.files() == before | {"two": content([*items, *items[2:4]])}
    (launch.data / "one").unlink()
    assert (rerun(launch, "--entry", "pqact.conf:1").stderr, launch.files()["one"]) == ("", content(items))
    assert entries_of(daemon)["pqact.conf:1"]["matches"] == 6


def test_records_go_in_their_order_again(launch, upstream):
    scan = Scan()
    table = write_table(launch, "NEXRAD2 | ^L2 | FILE | filed", settings='order = "record"')
    upstream.send(*scan.items[::-1])
    launch.daemon(config="assembly.enabled = false\n" + request(upstream) + table)
    launch.wait_for_files({"filed": scan.whole})
    (launch.data / "filed").unlink()
    assert (rerun(launch, "--entry", "pqact.conf").returncode, launch.files()) == (0, {"filed": scan.whole})


def test_a_live_product_does_not_wait_for_a_long_rerun(launch, upstream):
    script = write_program(launch, '#!/bin/sh\ntest -e ../mended || exit 1\nsleep 0.3; echo "$1" >>decoded\n')
    table = write_table(launch, rf"IDS | ^([^ ]*) | EXEC | -wait {script} \1")
    daemon = launch.daemon(config=request(upstream) + table)
    upstream.send(*bulletins(range(20)))
    wait_for_entry(daemon, "pqact.conf:1", failed=20, backlog=0)
    (launch.folder / "mended").touch()
    running = launch.start("rerun", "--failed")
    eventually(lambda: lines_in(launch, "decoded"))
    upstream.send(product("live"))
    assert running.popen.wait(60) == 0
    assert lines_in(launch, "decoded").index("live") < 10 and "of 20 products done" in running.output


def test_a_product_that_kills_its_decoder_costs_no_other_for_good(launch, upstream):
    daemon = launch.daemon(config=site(launch, upstream, "lasting"))
    write_program(launch, LASTING.replace("for line", "import time; time.sleep(0.5)\nfor line"))  # it reads all at once
    upstream.send(*(items := [product("SA poison"), *bulletins(range(5))]))
    wait_for_entry(daemon, "pqact.conf:1", failed=6)
    assert rerun(launch, "--failed").stdout.endswith("5 products done, 1 failed\n")
    assert lines_in(launch, "decoded") == names(items[1:])


def test_a_program_outlives_the_daemon_however_much_error_output_it_has(launch, upstream):
    script = "#!/bin/sh\ntouch begun; until test -e ../go; do sleep 0.05; done; seq 40000 >&2 && touch ended\n"
    table = write_table(launch, f"IDS | ^SA | EXEC | {write_program(launch, script)}")
    daemon = launch.daemon(config=request(upstream) + table)
    upstream.send(*bulletins([0]))
    try:
        eventually(launch.files)
        assert daemon.stop() == 0
    finally:
        (launch.folder / "go").touch()
    eventually(lambda: "ended" in launch.files() and daemon.output.endswith("\n40000\n"))


def test_a_flood_of_error_output_is_counted_and_not_logged(launch, upstream):
    script = write_program(launch, "#!/bin/sh\nseq 200000 >&2; exit 3\n")
    daemon = launch.daemon(config=request(upstream) + write_table(launch, f"IDS | ^SA | EXEC | {script}"))
    upstream.send(*bulletins([0]))
    assert wait_for_entry(daemon, "pqact.conf:1", failed=1)["last_error"].endswith("was: 200000")

    def counts():
        said = daemon.lines("error output")
        return sum("line" in line for line in said), sum(line.get("lines", 0) for line in said)

    eventually(lambda: sum(counts()) == 200_000)
    assert counts()[0] < 20_000


def test_wrong_flags_and_a_table_that_was_not_reloaded_are_explained(launch, upstream):
    with_failures(launch, upstream, 1)
    for flags, words in [
        ([], "say what to run again"),
        (["--since", "1h", "--forget"], "--forget goes with --failed"),
        (["--entry", "other.conf"], "there are pqact.conf"),
        (["--entry", "pqact.conf:7"], "the nearest begins on line 1"),
    ]:
        done = rerun(launch, *flags)
        assert (done.returncode, words in done.stderr) == (2, True), done.stderr
    write_table(launch, "IDS | ^SA | NOOP")
    done = rerun(launch, "--failed")
    assert (done.returncode, "ldmingest reload -c" in done.stderr) == (1, True)


SLOW_TO_FAIL = LASTING.replace("sys.exit(", "__import__('time').sleep(1.5), sys.exit(").replace(
    "import os, sys", "import os, sys, time; time.sleep(0.3)"
)


def test_a_decoder_that_is_slow_to_fail_loses_nothing_and_a_rerun_waits_for_its_end(launch, upstream):
    config = site(launch, upstream, "lasting")
    write_program(launch, SLOW_TO_FAIL)
    (launch.folder / "broken").touch()
    daemon = launch.daemon(config=config)
    for count in (1, 21):
        upstream.send(*bulletins(range(count)))
        wait_for_entry(daemon, "pqact.conf:1", failed=count)
        assert count > 1 or rerun(launch, "--failed").returncode == 1
    (launch.folder / "broken").unlink()
    assert rerun(launch, "--failed").returncode == 0
    assert lines_in(launch, "decoded") == names(bulletins(range(21)))


def test_a_rerun_starts_the_mended_program_in_place_of_one_that_stayed_open(launch, upstream):
    config = site(launch, upstream, "lasting")
    write_program(launch, "#!/bin/sh\nexec cat >>wrong\n")
    launch.daemon(config=config)
    upstream.send(*(items := bulletins(range(3))))
    launch.wait_for_files({"wrong": content(items)})
    write_program(launch, LASTING)
    assert rerun(launch, "--entry", "pqact.conf:1").returncode == 0
    assert launch.files() == {"wrong": content(items), "decoded": content(items)}


@pytest.mark.parametrize("ending", ["stop", "Ctrl-C", "start"])
def test_what_a_rerun_had_under_way_at_its_end_stays_on_record(launch, upstream, ending):
    daemon = with_failures(launch, upstream, 3)
    write_program(launch, "#!/bin/sh\ncat >begun; sleep 8; exit 1\n")
    if ending != "stop":
        daemon.stop()
    running = launch.start("rerun", "-c", "config.toml", "--failed")
    eventually(lambda: lines_in(launch, "begun"))
    if ending == "stop":
        daemon.stop()
    elif ending == "Ctrl-C":
        running.popen.send_signal(signal.SIGINT)
        assert running.popen.wait(5) == 130
    daemon = launch.daemon(config=site(launch, upstream))
    assert running.popen.wait(1) and entries_of(daemon)["pqact.conf:1"]["failed"] == 3


def test_two_reruns_at_once_file_each_product_once(launch, upstream):
    launch.data.mkdir()
    (launch.data / "text").write_text("in the way")
    daemon = launch.daemon(config=request(upstream) + write_table(launch, "IDS | ^SA | FILE | text/all"))
    upstream.send(*(items := bulletins(range(2000))))
    wait_for_entry(daemon, "pqact.conf:1", failed=2000, backlog=0)
    (launch.data / "text").unlink()
    both = [launch.start("rerun", "-c", "config.toml", "--failed") for _ in range(2)]
    assert [each.popen.wait(30) for each in both] == [0, 0]
    assert sorted(lines_in(launch, "text/all")) == names(items)


def test_a_command_that_was_copied_before_an_edit_says_where_the_failures_are_now(launch, upstream):
    daemon = with_failures(launch, upstream, 2)
    write_table(launch, "HDS | ^new | NOOP", rf"IDS | ^S(A) | PIPE | -close {launch.folder}/decoder \1")
    daemon.reload()
    assert "there are some at pqact.conf:2" in rerun(launch, "--entry", "pqact.conf:1", "--failed").stdout
    write_table(launch, "HDS | ^new | NOOP")
    assert "has 2 failed products, kept in case it returns" in launch.run("reload", "-c", "config.toml").stdout

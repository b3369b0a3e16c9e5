"""`pipe` loses none of its input: not to a kill, a signal, or another `pipe` that holds the state directory."""

import signal
import subprocess

import pytest

from tests.support.processes import eventually
from tests.support.queued import queued
from tests.support.radar import Item, Scan, pipe_stream

FIRST, SECOND = Scan("KAAA"), Scan("KBBB", count=20, size=30_000)
SLOW_COMMAND = """
[[command]]
run = ["sh", "-c", 'touch ../began; until test -e ../go; do sleep 0.05; done; echo "$1" >>commanded', "sh", "{site}"]
"""


def start_pipe(launch, *flags, **options):
    return launch.start("pipe", *flags, stdin=subprocess.PIPE, **options)


def write(process, items, *, close=False):
    process.popen.stdin.write(pipe_stream(items))
    process.popen.stdin.flush()
    if close:
        process.popen.stdin.close()


@pytest.mark.parametrize("second_is_killed", [False, True])
def test_a_second_pipe_is_read_while_the_first_waits_for_a_slow_command(launch, second_is_killed):
    config = launch.config(SLOW_COMMAND)
    first = start_pipe(launch, *config)
    write(first, FIRST.items, close=True)
    eventually((launch.folder / "began").exists)
    second = start_pipe(launch, *config)
    write(second, SECOND.items, close=True)  # ten times what a pipe holds
    eventually(lambda: len(queued(launch)) == len(FIRST.items) + len(SECOND.items))
    assert first.popen.poll() is None
    if second_is_killed:
        second.stop(signal.SIGKILL)
    (launch.folder / "go").touch()
    assert first.popen.wait(20) == 0
    assert (launch.run("pipe", *config).returncode if second_is_killed else second.popen.wait(20)) == 0
    assert launch.files() == {FIRST.name: FIRST.whole, SECOND.name: SECOND.whole, "commanded": b"KAAA\nKBBB\n"}


def test_two_pipes_at_once_feed_one_daemon_and_the_second_takes_over(launch):
    first = start_pipe(launch)
    first.wait_for("started")
    second = start_pipe(launch)
    write(second, [*FIRST.items, *SECOND.items[:5]])
    launch.wait_for_files({FIRST.name: FIRST.whole})
    write(first, [], close=True)
    assert first.popen.wait(20) == 0
    write(second, SECOND.items[5:], close=True)
    assert second.popen.wait(20) == 0
    assert launch.files() == {FIRST.name: FIRST.whole, SECOND.name: SECOND.whole}


@pytest.mark.parametrize("next_command", ["pipe", "run"])
def test_input_reaches_assembly_after_a_kill(launch, faults, upstream, next_command):
    pipe = start_pipe(launch, env=faults.env)
    pipe.wait_for("started")
    faults.set(sync_seconds=60)  # so that no checkpoint saves the records
    write(pipe, SECOND.items)
    eventually(lambda: len(queued(launch)) == len(SECOND.items))
    pipe.stop(signal.SIGKILL)
    assert launch.files() == {}
    if next_command == "run":  # which keeps no queue of its own
        daemon = launch.daemon(upstream)
        eventually(launch.files)
        assert daemon.counters_add_up()
    else:
        assert launch.run("pipe").returncode == 0
    launch.wait_for_files({SECOND.name: SECOND.whole})


def test_a_signal_does_not_lose_what_was_written_already(launch):
    pipe = start_pipe(launch)
    pipe.wait_for("started")
    pipe.popen.send_signal(signal.SIGSTOP)
    write(pipe, FIRST.items)
    pipe.popen.send_signal(signal.SIGTERM)
    assert pipe.stop(signal.SIGCONT) == 0
    assert launch.files() == {FIRST.name: FIRST.whole}


@pytest.mark.parametrize("ending", [pipe_stream([Item("cut", b"12345")])[:-1], b"not a stream at all"])
def test_products_before_a_fault_in_the_input_are_kept(launch, ending):
    (launch.folder / "input").write_bytes(pipe_stream([Item("huge", bytes(3 << 20)), *FIRST.items]) + ending)
    with (launch.folder / "input").open("rb") as file:
        pipe = launch.start("pipe", *launch.config('limits.max_product_size = "1MB"'), stdin=file)
    assert pipe.popen.wait(20) == 1
    assert "standard input, after 6 products" in pipe.output and "too_large" in pipe.output
    assert launch.files() == {FIRST.name: FIRST.whole}

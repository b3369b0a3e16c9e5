"""A Python program holds a folder's lock while its own code runs. That must get in nobody's way, nor in its own."""

import signal
import sys
import textwrap

import pytest

from tests.support.archive import NOTE, Volume, recent
from tests.support.buckets import files
from tests.support.processes import eventually, files_in
from tests.support.radar import Item

PAST = [Volume(f"20260520{hour:02}0000", hour) for hour in range(1, 5)]
CONFIG = {"LDMINGEST_CONFIG": "config.toml"}


@pytest.fixture
def program(launch, archive):
    """It has `fetch(since, until, data_dir)`, with defaults that bring all of PAST into `data`."""
    archive.store(*PAST)
    head = f"""
import asyncio, concurrent.futures, os, time, ldmingest
def fetch(since="00:00", until="23:00", data_dir="data"):
    times = f"2026-05-20 {{since}}", f"2026-05-20 {{until}}"
    return ldmingest.fetch("KTLX", *times, data_dir=data_dir, endpoint="{archive.endpoint}")
"""

    def start(code, environment=None, *, wait=True):
        code = head + textwrap.dedent(code)
        process = launch.spawn(sys.executable, "-c", code, env=archive.guard | (environment or {}))
        assert not wait or process.popen.wait(40) == 0, process.output
        return process

    return start


def test_a_forked_worker_does_not_keep_the_lock(launch, program):
    program("""
        with concurrent.futures.ProcessPoolExecutor(1) as pool:
            for times in (("00:00", "02:30"), ("02:30", "23:00")):
                for volume in fetch(*times):
                    pool.submit(os.path.getsize, volume.path).result()
    """)
    assert launch.files() == files(*PAST)


def test_a_plain_fetch_may_run_inside_an_async_one(launch, program):
    program("""
        async def main():
            async for volume in fetch(until="01:30"):
                list(fetch(since="01:30"))
        asyncio.run(main())
    """)
    assert launch.files() == files(*PAST)


def test_a_daemon_starts_while_the_programs_event_loop_is_blocked(launch, upstream, program):
    code = """
        async def main():
            async for volume in fetch():
                print("blocked", flush=True)
                time.sleep(100)
        asyncio.run(main())
    """
    blocked = program(code, wait=False)
    eventually(lambda: blocked.output)
    assert launch.daemon(upstream).stop() == 0


def test_a_folder_of_its_own_gets_neither_the_daemons_state_nor_its_outputs(launch, upstream, program):
    launch.daemon(upstream, config=f'state_dir = "state"\n{NOTE}')
    (launch.folder / "state/settings.json").unlink()
    program('list(fetch(data_dir="mine"))', CONFIG)
    assert (files_in(launch.folder / "mine"), launch.files()) == (files(*PAST), {})
    assert not (launch.folder / "ran").exists()


def test_a_configuration_that_cannot_be_read_is_only_a_warning(launch, program):
    assert "config.toml" in program("list(fetch())", CONFIG).output
    assert launch.files() == files(*PAST)


def test_a_frozen_daemon_does_not_keep_it_from_files_that_are_there(launch, upstream, program):
    daemon = launch.daemon(upstream, config="assembly.enabled = false")
    program("list(fetch())")
    daemon.popen.send_signal(signal.SIGSTOP)
    assert program("print(len(list(fetch())))").output == "4\n"


def test_a_file_that_the_user_has_made_smaller_is_not_overwritten(launch, program):
    program("list(fetch())")
    thinned = b"".join(item.data for item in PAST[0].items[:2] + PAST[0].items[6:])
    (launch.data / PAST[0].name).write_bytes(thinned)
    program("list(fetch())")
    assert (launch.files()[PAST[0].name], PAST[0].whole in launch.files().values()) == (thinned, True)


def test_a_side_file_that_a_stopped_daemon_holds_back_is_left_to_it(launch, upstream, program):
    live = recent(1, 9)
    model = Item(live.items[1].identifier.replace("/2/I/", "/1/M/"), live.model)
    upstream.send(*live.items[:-1], model)
    daemon = launch.daemon(upstream, config='output.extras = "append"')
    eventually(lambda: daemon.metric("records_total") == len(live.items))
    assert daemon.stop() == 0
    (launch.data / ".ldmingest/settings.json").unlink()
    program("list(fetch())")
    upstream.send(live.items[-1])
    launch.daemon(upstream, config='output.extras = "append"')
    launch.wait_for_files(files(*PAST) | {live.name: live.whole + live.model})


@pytest.mark.parametrize("has_settings", [True, False])
def test_a_stream_resumes_in_a_folder_of_its_own(launch, upstream, program, has_settings):
    for number in (1, 2):
        upstream.send(*recent(number, 14 - 5 * number).items)
        program(f'with ldmingest.volumes("{upstream.address}", data_dir="data") as stream: next(stream)')
        if not has_settings:
            (launch.data / ".ldmingest/settings.json").unlink()
    assert [bool(request["after"]) for request in upstream.requests] == [False, True]

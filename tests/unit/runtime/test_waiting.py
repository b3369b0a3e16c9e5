import asyncio
import gc
import time
import weakref

from ldmingest.runtime import waiting
from ldmingest.runtime.loop import TimedLoop
from ldmingest.runtime.threads import in_thread
from ldmingest.runtime.waiting import Alarm, look_soon, wait_for_look, wait_for_wake


async def test_an_alarm_keeps_its_earliest_time_and_forgets_it_once_cleared():
    alarm = Alarm()
    for seconds in (3600, 0, 3600):
        alarm.set_within(seconds)
    await asyncio.wait_for(wait_for_wake(alarm), 30)
    alarm.set_within(0)
    alarm.clear()
    await asyncio.sleep(0.01)
    assert not alarm.is_set()


async def test_all_who_wait_share_one_look_and_a_watcher_brings_it_forward(monkeypatch):
    monkeypatch.setattr(waiting, "LOOK_SECONDS", 3600)
    looks = [asyncio.create_task(wait_for_look()) for _ in range(3)]
    await wait_for_look(seconds=0.01)
    assert not any(look.done() for look in looks)
    look_soon()
    await asyncio.wait_for(asyncio.gather(*looks), 30)


def test_looks_do_not_keep_a_loop_that_has_ended():
    async def wait():
        await wait_for_look(seconds=0)
        return weakref.ref(asyncio.get_running_loop())

    loop = asyncio.run(wait())
    gc.collect()
    assert loop() is None


def test_a_loop_knows_its_longest_turn():
    async def stall():
        time.sleep(0.05)
        await asyncio.sleep(0.001)

    with asyncio.Runner(loop_factory=TimedLoop) as runner:
        runner.run(stall())
        assert runner.get_loop().turns.longest >= 0.05


async def test_a_thread_keeps_nothing_of_a_result_that_it_has_handed_over():
    for _ in range(200):
        result = weakref.ref(await in_thread("test", asyncio.Event))
        await asyncio.sleep(0)  # the loop holds the future until this task next waits
        assert result() is None

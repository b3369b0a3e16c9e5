import asyncio
import multiprocessing
import threading

import pytest

from ldmingest.runtime.hangs import has_returned, wait_out
from ldmingest.runtime.threads import ThreadPool, in_thread, start_in_thread


async def test_a_hung_call_holds_up_no_other_and_idle_threads_are_used_again():
    threads, gone = ThreadPool(), threading.Event()
    hung = threads.run("test", gone.wait)
    assert len({await threads.run("test", threading.get_ident) for _ in range(20)}) == 1
    with pytest.raises(ZeroDivisionError):
        await in_thread("test", divmod, 1, 0)
    assert not hung.done()
    gone.set()
    assert await hung


async def test_a_call_hangs_only_once_it_stops_making_progress():
    call, steps = asyncio.get_running_loop().create_future(), iter([1, 2, 2, 3, 3, 3])
    assert not await has_returned(call, 0.001, steps.__next__)
    assert next(steps, None) is None
    assert await wait_out(call, 0.001, lambda: call.set_result("late")) == "late"


def test_a_forked_child_has_threads_of_its_own():
    start_in_thread("test", int).result()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(add_in_thread).get(30) == 3


def add_in_thread():
    return start_in_thread("test", sum, [1, 2]).result()

import threading

import pytest

from ldmingest.runtime.threads import Threads


async def test_a_hung_call_holds_up_no_other_and_idle_threads_are_used_again():
    threads, gone = Threads("test"), threading.Event()
    hung = threads.run(gone.wait)
    assert len({await threads.run(threading.get_ident) for _ in range(20)}) == 1
    with pytest.raises(ZeroDivisionError):
        await threads.run(divmod, 1, 0)
    assert not hung.done()
    gone.set()
    assert await hung

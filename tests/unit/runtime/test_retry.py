import asyncio

import pytest

from ldmingest.runtime.retry import Backoff, retry


def failing(*errors):
    left = list(errors)

    async def attempt():
        if left:
            raise left.pop(0)
        return "done"

    return attempt


def test_delays_double_up_to_the_cap_and_are_steady_without_one():
    backoff = Backoff(1, 5)
    assert all(ceiling / 2 <= backoff.next_delay() <= ceiling for ceiling in [1, 2, 4, *[5] * 2000])
    steady = Backoff(3)
    assert [steady.next_delay(), steady.next_delay()] == [3, 3]


async def test_only_expected_failures_are_tried_again_and_only_so_often():
    seen = []
    assert await retry(failing(OSError(1), OSError(2)), OSError, Backoff(0, tries=3), seen.append) == "done"
    assert [error.args for error in seen] == [(1,), (2,)]
    with pytest.raises(OSError, match="2"):
        await retry(failing(OSError(1), OSError(2)), OSError, Backoff(0, tries=2))
    with pytest.raises(KeyError):
        await retry(failing(KeyError()), OSError, Backoff(0))


async def test_a_delay_can_be_replaced_or_cut_short():
    wake = asyncio.Event()
    assert await retry(failing(OSError()), OSError, Backoff(3600), lambda _: 0) == "done"
    assert await retry(failing(OSError()), OSError, Backoff(3600), lambda _: wake.set(), wake) == "done"

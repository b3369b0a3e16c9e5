"""The worker process and the cache, with a real worker that some files make die or hang."""

import asyncio
import sys

import pytest

from ldmingest.runtime.problems import Problems
from ldmingest.web.picture.gallery import Gallery
from ldmingest.web.picture.orders import Order, Reason, Size
from ldmingest.web.picture.painter import LineIsFull, Painter

FRAGILE = """
import os, time
from ldmingest.web.picture import worker
from ldmingest.web.picture.orders import Picture

def answer(order):
    if order.path == "dies":
        os.kill(os.getpid(), 9)
    if order.path == "hangs":
        time.sleep(600)
    return Picture(bytes(100_000), order.after_sweep + 1, 0.5, str(os.getpid()), False, True, (2,)[order.after_sweep :])

def forbidden(*_):  # as under the shipped systemd unit
    raise PermissionError

os.nice = worker.resource.setrlimit = forbidden
worker._answer = answer
worker.main()
"""


@pytest.fixture
async def painting():
    tasks = []

    def start(command=(sys.executable, "-c", FRAGILE), **limits):
        problems = Problems()
        painter = Painter(problems, command, **limits)
        tasks.append(asyncio.create_task(painter.run()))
        return painter, problems

    yield start
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def test_the_worker_starts_at_need_and_ends_when_idle(painting):
    painter, _ = painting(idle_seconds=0.2)
    await asyncio.sleep(0.01)
    assert not painter.has_worker
    first = await painter.draw(Order("a"))
    while painter.has_worker:
        await asyncio.sleep(0.02)
    assert (await painter.draw(Order("a"))).time != first.time


async def test_a_file_that_kills_the_worker_fails_alone_and_is_not_tried_again(painting):
    painter, problems = painting()
    gallery = Gallery(painter)
    for state in (1, 2):
        assert (await gallery.get("bad", state, Order("dies"))).reason is Reason.FAILED
    assert (painter.failed, [p.cause for p in problems.current()]) == (
        1,
        ["the process that draws was ended by signal 9"],
    )
    assert (await gallery.get("good", 1, Order("a"))).png
    assert not problems.current()


async def test_a_hung_worker_is_ended_and_the_line_goes_on(painting):
    painter, _ = painting()
    await painter.draw(Order("a"))
    painter._drawing_seconds = 0.2
    assert "took over" in (await painter.draw(Order("hangs"))).detail
    painter._drawing_seconds = 30
    assert (await painter.draw(Order("a"))).png


async def test_a_worker_that_cannot_start_is_a_problem(painting):
    painter, problems = painting(["/no/such/python"])
    assert (await painter.draw(Order("a"))).reason is Reason.FAILED
    assert "No such file" in problems.current()[0].cause


async def test_the_line_is_bounded_and_large_pictures_go_first(painting):
    painter, _ = painting()
    thumbnails = [painter.draw(Order("a", Size.THUMBNAIL)) for _ in range(99)]
    large = painter.draw(Order("a"))
    with pytest.raises(LineIsFull):
        painter.draw(Order("a"))
    await large
    assert not any(thumbnail.done() for thumbnail in thumbnails)


async def test_the_cache_is_bounded_and_draws_only_what_may_have_changed(painting):
    painter, _ = painting()
    gallery, order = Gallery(painter, max_bytes=350_000), Order("a", newest=True)
    await asyncio.gather(*(gallery.get("volume", 1, order) for _ in range(20)))
    assert [(await gallery.get("volume", state, order)).sweep for state in (1, 2, 3)] == [1, 2, 2]
    assert painter.drawn == 2
    for key in range(10):
        await gallery.get(key, 1, order)
    assert gallery.size <= 350_000 and gallery.find(9, 1) and not gallery.find(0, 1)

"""Real commands behind the dispatcher: retries, problems, and changes of the outputs while they work."""

import asyncio
import json
from dataclasses import replace

import pytest

from ldmingest.outputs import delivery, dispatcher
from ldmingest.outputs.dispatcher import Dispatcher
from ldmingest.runtime.problems import Problems
from ldmingest.runtime.retry import Backoff
from ldmingest.store.ledger.outbox import post


def command(script, settings=""):
    return f"[[command]]\nrun = {json.dumps(['sh', '-c', script, 'sh', '{number}'])}\n{settings}\n"


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


class Bench:
    def __init__(self, store, event, build, folder):
        self.problems = Problems()
        self.dispatcher = Dispatcher([], store, self.problems, 1000)
        self.posted = self.dispatcher.posted
        self._store, self._event, self._build, self.folder = store, event, build, folder

    async def configure(self, text):
        await self.dispatcher.enrol(self._build(text))

    def post(self, *numbers):
        with self._store.ledger.database.write() as transaction:
            for number in numbers:
                post(transaction, 1, replace(self._event, volume=self._event.volume._replace(number=number)))
        self.dispatcher.on_event(self._event)

    def noted(self, name):
        return sorted(map(int, (self.folder / name).read_text().split())) if (self.folder / name).exists() else []

    @property
    def stats(self):
        return next(iter(self.dispatcher.deliveries.values())).health.stats

    async def finish(self):
        await self.dispatcher.finish(asyncio.Event())


@pytest.fixture
async def bench(store, event, build, tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "Backoff", lambda *_: Backoff(0.01, 0.02))
    monkeypatch.setattr(dispatcher, "_GATHER_SECONDS", 0.01)
    monkeypatch.setattr("ldmingest.runtime.waiting.LOOK_SECONDS", 0.01)
    monkeypatch.setattr(dispatcher, "_TRIM_SECONDS", 0.01)
    bench = Bench(store, event, build, tmp_path / "data")
    task = asyncio.create_task(bench.dispatcher.run())
    yield bench
    assert task.cancel()
    await asyncio.wait([task])


@pytest.mark.parametrize(("retries", "runs", "delivered"), [(0, 1, 0), (1, 2, 0), (5, 3, 1)])
async def test_a_command_is_tried_again_as_often_as_it_may_be(bench, retries, runs, delivered):
    await bench.configure(command('echo "$1" >>runs; test "$(wc -l <runs)" -ge 3', f"retries = {retries}"))
    bench.post(7)
    await bench.finish()
    assert (bench.noted("runs"), bench.stats.delivered, bench.stats.dropped) == ([7] * runs, delivered, 1 - delivered)


async def test_a_command_that_always_fails_is_a_problem_with_its_last_error_output(bench, capfd):
    script = "test -e mended && exit; seq 100000 >&2; printf 'no \\033table for '$AWS_SECRET_ACCESS_KEY >&2; exit 3"
    await bench.configure(command(script))
    bench.post(1)
    await until(bench.problems.current)
    (problem,) = bench.problems.current()
    assert "command:sh fails every time" in problem.what
    assert problem.cause.startswith("sh exited with status 3; its last error output was: 99997 | ")
    assert problem.cause.endswith("100000 | no \\x1btable for ***")
    assert "error output output=command:sh line=1\n" in capfd.readouterr().err
    (bench.folder / "mended").touch()
    bench.post(2)
    wanted = ["The output command:sh has yet to get 1 event that it gave up"]
    await until(lambda: [problem.what for problem in bench.problems.current()] == wanted)


async def test_only_three_failures_in_a_row_are_said_to_be_every_time(bench):
    def said():
        return " ".join(problem.what for problem in bench.problems.current())

    await bench.configure(command('test "$1" = 1', "max_running = 1"))
    bench.post(1, 2, 3)
    await until(lambda: bench.stats.dropped == 2 and said())
    assert said().startswith("The output command:sh has yet to get")
    bench.post(4)
    await until(lambda: "fails every time" in said())


async def test_an_edit_lets_running_commands_end_and_hands_the_rest_to_the_new_one(bench):
    old = command('echo "$1" >>begun; until test -e go; do sleep 0.01; done; echo "$1" >>old', "max_running = 2")
    other = command('echo "$1" >>other', 'on = ["complete", "partial"]')
    await bench.configure(old + other)
    bench.post(1, 2, 3, 4)
    await until(lambda: bench.noted("begun") == [1, 2])
    await bench.configure(other + command('echo "$1" >>new', "max_running = 2") + command('echo "$1" >>added'))
    bench.post(5)
    (bench.folder / "go").touch()
    await bench.finish()
    assert [bench.noted(name) for name in ("old", "new", "other", "added")] == [[1, 2], [3, 4, 5], [1, 2, 3, 4, 5], [5]]


async def test_a_removed_output_ends_what_it_began_and_takes_its_problem_along(bench, store):
    script = 'test "$1" = 1 && exit 1; touch begun; until test -e go; do sleep 0.01; done; echo "$1" >>old'
    await bench.configure(command(script, "max_running = 1"))
    bench.post(1, 2, 3)
    await until(lambda: bench.problems.current() and (bench.folder / "begun").exists())
    await bench.configure("")
    await until(lambda: not bench.problems.current())
    (bench.folder / "go").touch()
    await bench.finish()
    assert (bench.noted("old"), bench.posted) == ([2], set())
    assert store.ledger.database.read("SELECT sequence FROM outbox UNION SELECT sequence FROM settled") == []


async def test_a_full_outbox_counts_each_event_that_it_drops_once(bench):
    bench.dispatcher.max_events = 3
    await bench.configure(command('test -e mended && echo "$1" >>got', "retries = 9999\nmax_running = 1"))
    bench.post(*range(1, 11))
    await until(lambda: any("dropped 7 events for command:sh" in problem.what for problem in bench.problems.current()))
    failures = bench.stats.failures
    await until(lambda: bench.stats.failures > failures + 1)
    (bench.folder / "mended").touch()
    await bench.finish()
    assert (bench.noted("got"), bench.stats.dropped) == ([8, 9, 10], 7)

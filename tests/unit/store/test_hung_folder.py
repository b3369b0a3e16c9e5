import asyncio
import threading
import time
from pathlib import Path

from ldmingest.config.sections import Retention
from ldmingest.ingest import housekeeping
from ldmingest.runtime.clock import Clock
from ldmingest.runtime.problems import Problems
from ldmingest.store.state import Role, open_state
from tests.support.processes import files_in
from tests.support.radar import Scan, pipe_stream


async def test_retention_passes_over_a_folder_that_hangs_and_holds_no_lock_meanwhile(launch, monkeypatch):
    hanging, well = Scan("KTLX"), Scan("KFWS")
    assert launch.run("pipe", stdin=pipe_stream(hanging.items + well.items)).returncode == 0
    state, answers, problems = (
        open_state(Role.OWNER, launch.data, launch.data / ".ldmingest"),
        threading.Event(),
        Problems(),
    )
    store = state.store
    size = store.disk.size
    monkeypatch.setattr(
        store.disk, "size", lambda path: (Path(path).parent.name != "KTLX" or answers.wait()) and size(path)
    )
    monkeypatch.setattr(housekeeping, "_HUNG_SECONDS", 0.2)
    chores = housekeeping.Housekeeping(store, Retention(max_size=1), Clock(), problems)
    await chores.purge()
    assert (list(files_in(launch.data)), store.tree_lock.locked()) == ([hanging.name], False)
    assert "KTLX" in [problem.subject for problem in problems.current()]
    answers.set()
    deadline = time.monotonic() + 30
    while problems.current() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)
    await chores.purge()
    assert files_in(launch.data) == {}
    state.close()

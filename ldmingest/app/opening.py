"""Opens the store and the parts. That takes room, so on a full disk retention and scour go first."""

import errno
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

from ..runtime.clock import Clock
from ..runtime.control import ControlServer
from ..runtime.problems import Problems
from ..runtime.threads import in_thread
from ..store.disk import Disk
from ..store.ledger.database import Database
from ..store.ledger.volumes import Ledger
from ..store.places import Store
from ..store.state import LEDGER
from .node import Node
from .part import Part
from .parts.clock import ClockPart
from .parts.housekeeping import HousekeepingPart
from .parts.outputs import OutputsPart
from .parts.scour import ScourPart


async def open_node(node: Node, *, is_ledger_suspect: bool) -> None:
    """The state directory must be locked."""

    async def open_store() -> None:
        data_dir, output = node.config.data_dir, node.config.output
        node.store = await in_thread(
            "state", partial(node.state.open, data_dir, output.layout, sync=output.fsync, suspect=is_ledger_suspect)
        )

    await _with_room(open_store, partial(_make_room_to_migrate, node))
    for place, part in enumerate(node.parts):
        await _with_room(part.open, partial(_make_room, node.parts[:place]))


async def _with_room(step: Callable[[], Awaitable[None]], make_room: Callable[[], Awaitable[None]]) -> None:
    try:
        await step()
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        await make_room()
        await step()


async def _make_room(opened: list[Part]) -> None:
    for part in opened:
        await part.make_room()


async def _make_room_to_migrate(node: Node) -> None:
    """Retention reads only the current format, so it works from a copy of the ledger that is migrated in memory.

    The real ledger learns afterwards that the files have gone, as it does of those that a user moves away.
    """
    config = node.config
    copy = await in_thread("state", Database.migrated_in_memory, config.state_path / LEDGER)
    stand_in = replace(node, parts=[], control=ControlServer(0), problems=Problems(), clock=Clock())
    folders = str(config.data_dir.resolve()), str(config.state_path.resolve())
    stand_in.store = Store(*folders, config.output.layout, Disk(sync=config.output.fsync), Ledger(copy))
    for kind in (ClockPart, ScourPart, HousekeepingPart, OutputsPart):  # the outputs say which files to keep
        stand_in.parts.append(kind(stand_in))
        await stand_in.parts[-1].open()
    await _make_room(stand_in.parts)

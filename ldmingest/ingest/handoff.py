"""How far assembly has got in the queue, and the records that a crash left between the two.

An upstream sends again what was not saved. A push, an insert and `pipe` cannot, so their products are marked `once`
in the queue, and those after the saved position are given to assembly again at the next start.
"""

from collections.abc import AsyncIterator

from ..ldm.product import Product
from ..level2.keys import parse_key
from ..runtime.buffer import in_memory
from ..store.ledger.volumes import Ledger, ResumePoint
from ..store.queue import ProductQueue

#: The name under which the position is saved among the sources' resume points.
RESUME_NAME = "queue"
_BATCH = 64


def resume_point(queue: ProductQueue, position: int, wall: float) -> ResumePoint:
    return ResumePoint(f"{queue.identity} {position}".encode(), wall)


def saved_position(queue: ProductQueue, ledger: Ledger) -> int:
    """The start of the queue if the ledger does not know it, or has forgotten it because records were lost."""
    if point := ledger.resume_point(RESUME_NAME):
        identity, position = point.position.decode().split()
        if identity == queue.identity:
            return int(position)
    return queue.start


async def left_behind(queue: ProductQueue, start: int, end: int) -> AsyncIterator[tuple[int, Product]]:
    """The records between two positions that came only once, each with its sequence number."""
    cursor = queue.cursor(start)
    while cursor.position < end and (entries := await cursor.read(_BATCH)):
        for entry in entries:
            is_left = entry.once and entry.seq < end and parse_key(entry.info.identifier)
            if is_left and (data := (await queue.load([entry]))[0]) is not None:
                yield entry.seq, Product(entry.info, in_memory(data))

"""The product queue: a ring of append-only files that serves whoever needs products again.

Products are addressed by sequence number, and stored as they go on the wire. A reader that the queue overruns is told
how many products it missed. Only a reader that calls `protect` can make a new product wait.

- `products` is the way in: `ProductQueue` appends and reads, and hands each reader a `cursor`.
- `frames` is the form of one product, `segment` is one file of them, and `ring` decides which files there are.
- `incoming` takes a long product a piece at a time.
- `durability` syncs and seals the segments. `recovery` opens what a crash left, and lists the folder's files.
- `signatures` knows the duplicates.
- `reading` fetches data, `usage` says how full the queue is, and `disk` is what a simulation replaces.
"""

from .cursor import Cursor
from .disk import QueueDisk
from .frames import QueueEntry
from .incoming import IncomingFrame
from .products import ProductQueue
from .ring import Protected, QueueLimits
from .usage import Usage

#: Its name in the state directory.
FOLDER = "queue"

__all__ = [
    "FOLDER",
    "Cursor",
    "IncomingFrame",
    "ProductQueue",
    "Protected",
    "QueueDisk",
    "QueueEntry",
    "QueueLimits",
    "Usage",
]

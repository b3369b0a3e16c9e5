"""The product queue: a ring of append-only files that serves whoever needs products again.

Products are addressed by sequence number, and stored as they go on the wire. No reader can pin the queue: one that
it overruns is told how many products it missed. `products.py` is the way in; `recovery.py` lists the files.
"""

from .cursor import Cursor
from .disk import QueueDisk
from .frames import Entry
from .products import ProductQueue
from .ring import Limits, Protected
from .usage import Usage

#: Its name in the state directory.
FOLDER = "queue"

__all__ = ["FOLDER", "Cursor", "Entry", "Limits", "ProductQueue", "Protected", "QueueDisk", "Usage"]

"""How a part of the daemon makes its own files and rows durable along with everything else."""

import sqlite3
from collections.abc import Callable


class Share:
    """One part's share of one checkpoint: a snapshot taken on the event loop. Override the steps that apply.

    After an OSError, reading pauses and the step is tried again. StateLost starts the daemon afresh.
    """

    def sync(self) -> None:
        """In the commit thread, before the resume points are saved. Only for files in the state directory."""

    def save(self, transaction: sqlite3.Connection) -> None:
        """In the commit thread, after every share's `sync`, in the transaction that saves the resume points."""

    def saved(self) -> None:
        """On the event loop, once the whole checkpoint is on disk."""


#: Called on the event loop as each checkpoint begins. None means that there is nothing to save.
PrepareShare = Callable[[], Share | None]

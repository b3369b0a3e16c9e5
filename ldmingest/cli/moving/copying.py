"""Makes LDM's queue ours, with the place that each table and each request has in it. Everything here blocks."""

import contextlib
import json
import shutil
import time
from collections.abc import Mapping
from pathlib import Path

from ...config.requests import requests_for
from ...config.sections import Upstream
from ...config.settings import Config
from ...errors import Error
from ...ingest.screening import dedup_key_of
from ...ldm.messages import Spec
from ...ldm.posix import Selector
from ...ldm.product import VIA, Info, Product
from ...level2.keys import parse_key
from ...pqact.run.rules import TableRules
from ...pqact.run.tables import description_of
from ...runtime.buffer import Data, LongData, in_memory
from ...runtime.units import say_size
from ...sources.ldm.requests import resume_name
from ...store.ledger.pqact import add_table, describe_table, forget_all_tables
from ...store.ledger.publication import forget_resume_points
from ...store.ledger.volumes import ResumePoint, save_resume_points
from ...store.places import Store
from ...store.queue import FOLDER, IncomingFrame, ProductQueue, Protected, QueueLimits
from .places import read_request_place
from .stopped import StoppedLdm

#: The queue of a trial, while the take-over still needs it.
SET_ASIDE = "queue-before-take-over"
#: What a product takes in our queue beyond its data, at the most.
_OVERHEAD = 1200


def room_for(infos: list[Info]) -> int:
    """The size of a queue that holds them all. No product straddles two segments, so half may go unused."""
    return 2 * sum(info.size + _OVERHEAD for info in infos) + (1 << 20)


class QueueCopy:
    def __init__(self, store: Store, size: int) -> None:
        """It sets aside the queue that is there. After a copy that was cut short, that has been done already."""
        self._store = store
        folder = Path(store.in_state(FOLDER))
        self._set_aside = Path(store.in_state(SET_ASIDE))
        if self._set_aside.exists():
            shutil.rmtree(folder, ignore_errors=True)
        elif folder.exists():
            folder.rename(self._set_aside)
        else:
            self._set_aside.mkdir()
        self.queue = ProductQueue.open(str(folder), QueueLimits(size))
        self.queue.protect_signatures()
        #: By signature, the position of each product.
        self.positions: dict[bytes, int] = {}
        self.last: Info | None = None

    def copy(self, ldm: StoppedLdm) -> None:
        with contextlib.closing(self.queue):
            for info, data in ldm.products():
                self.positions[info.signature] = self.queue.end
                self._append(info, data)
                self.last = info
            self.queue.sync_now()

    def _append(self, info: Info, data: Data) -> None:
        product: Product | IncomingFrame
        key = parse_key(info.identifier)
        dedup_key = b""
        if isinstance(data, LongData) and key is None:
            product = self.queue.begin(info)
            for step in data.steps():
                product.write(step)
        else:
            product = Product(info, in_memory(data))
            dedup_key = dedup_key_of(product, key)
        try:
            self.queue.append(product, dedup_key, once=True)  # `once` has assembly take the records too
        except Protected:
            self.queue.sync_now()
            self.queue.append(product, dedup_key, once=True)

    def position_after_own_work(self, reached: int) -> int:
        """For a table that ran here beside LDM: after the last of LDM's products that it had passed."""
        with contextlib.closing(ProductQueue.open(str(self._set_aside))) as old:
            passed = (
                self.queue.after_signature(signature)
                for signature in reversed(self.positions)
                if (after := old.after_signature(signature)) is not None and old.ordinal(after) <= old.ordinal(reached)
            )
            return next(passed, None) or self.queue.start

    def save_places(self, tables: list[tuple[TableRules, int]], points: Mapping[str, ResumePoint]) -> None:
        """In the place of all that the ledger had."""
        queue = self.queue
        if any(position < queue.start for _, position in tables):
            cause = f"the disk of {queue.folder} has room for only {say_size(queue.max_size)} of LDM's queue"
            raise Error(f"{cause}, and its tables need more", "make room there, and run this again")
        every = [rules for rules, _ in tables]
        with self._store.ledger.database.write() as transaction:
            forget_all_tables(transaction)
            forget_resume_points(transaction)
            for rules, position in tables:
                number = add_table(transaction, queue.identity, position)
                describe_table(transaction, number, json.dumps(description_of(rules, every)))
            save_resume_points(transaction, points)

    def tidy(self) -> None:
        shutil.rmtree(self._set_aside)
        for done_log in Path(self._store.state_dir).glob("pqact-*.marks"):
            done_log.unlink()


def resume_points(config: Config, ldm: StoppedLdm, held: list[Info]) -> dict[Upstream, dict[str, ResumePoint]]:
    """For each upstream, where each of its connections is to go on. One of which LDM has had nothing has none."""
    signatures = {info.signature for info in held}
    points = {}
    for upstream in config.upstream:
        place = read_request_place(ldm.site.home, upstream)
        signature = place and place.signature
        if signature not in signatures:  # then it may be from before a crash
            signature = _earliest_of(upstream, held, only_own=bool(signature) and not ldm.has_crashed) or signature
        if signature:
            point = ResumePoint(signature, place.ended if place else time.time())
            points[upstream] = {
                resume_name(upstream, request): point for request in requests_for(upstream, config.sites)
            }
    return points


def _earliest_of(upstream: Upstream, held: list[Info], *, only_own: bool) -> bytes | None:
    """All that follows it is known as a duplicate. A later one may have come by another request, which was ahead."""
    selector = Selector([Spec(upstream.feed, upstream.pattern)])
    received = [info for info in held if VIA in info.origin and selector.selects(info)]
    own = (info for info in received if upstream.address.host.startswith(info.origin.partition(VIA)[2]))
    earliest = next(own, received[0] if received and not only_own else None)
    return earliest and earliest.signature

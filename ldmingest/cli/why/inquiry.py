"""Gathers what the queue, the ledger and a running daemon know of the products that are looked for. It blocks."""

import contextlib
from collections import deque
from dataclasses import dataclass
from typing import Any

from ...config.requests import Wish
from ...config.settings import Config
from ...errors import Error
from ...ldm.feedtypes import name_feed
from ...ldm.posix import IdentifierSearch
from ...pqact.records import recorded_tables
from ...runtime.control_client import ControlClient
from ...runtime.status import Status
from ...store.queue import QueueEntry
from ...store.state import Role, open_state
from ..queued import NoQueue, QueueReader
from .absence import Absence, explain_absence
from .story import Story, tell_story

_ANSWER_SECONDS = 10.0


@dataclass(frozen=True, slots=True)
class InquiryAnswer(Status):
    #: How many products of the queue fit. `products` has the newest of them.
    matching: int
    products: list[Story]
    #: Those that came and never got into the queue.
    left_out: list[dict[str, Any]]
    #: From when the daemon remembers all that it left out. None while none runs.
    left_out_since: float | None
    #: When its oldest product came. It is 0 if it is empty, and None if there is no queue.
    queue_since: float | None
    tables: int
    absence: Absence | None
    #: Only products from this time on were looked for.
    since: float | None = None


@dataclass
class Inquiry:
    search: IdentifierSearch
    config: Config
    wishes: list[Wish]
    since: float | None
    limit: int

    def answer(self) -> InquiryAnswer:
        config = self.config
        database = open_state(Role.READER, config.data_dir, config.state_path).store.ledger.database
        try:
            reader = QueueReader(config)
        except NoQueue:
            return InquiryAnswer(0, [], [], None, None, 0, explain_absence(self.search, self.wishes, ()))
        remembered = self._ask("left out", feed=self.search.feed, text=self.search.text)
        left_out = [each for each in remembered.get("products", ()) if each["time"] >= (self.since or 0)]
        start = reader.position_at(self.since)
        newest: deque[QueueEntry] = deque(maxlen=self.limit)
        matching = 0
        #: The identifier that the queue has for each signature that was left out.
        queued_as: dict[str, str | None] = dict.fromkeys(each["signature"] for each in left_out)
        for product in reader.between(0 if left_out else start):
            info = product.info
            if queued_as and info.signature.hex() in queued_as:
                queued_as[info.signature.hex()] = info.identifier
            if product.seq >= start and self.search.finds(info.feedtype, info.identifier):
                matching += 1
                newest.append(product)
        self._ask("save failures")
        tables = recorded_tables(database, config, reader.queue.identity) if newest else []
        stories = []
        for product in newest:
            copies = [each for each in left_out if each["signature"] == product.info.signature.hex()]
            downstreams = self._ask("downstreams at", product=product.seq).get("downstreams")
            stories.append(tell_story(product, self.wishes, tables, copies, downstreams))
        never_in = [
            each | {"feed": name_feed(each["feed"]), "same_as": queued_as[each["signature"]]}
            for each in left_out
            if queued_as[each["signature"]] != each["identifier"]
        ]
        return InquiryAnswer(
            matching=matching,
            products=stories,
            left_out=never_in[-self.limit :],
            left_out_since=remembered.get("since"),
            queue_since=next((product.inserted for product in reader.between()), 0.0),
            tables=len(tables),
            absence=None if newest else explain_absence(self.search, self.wishes, reader.between(start)),
            since=self.since,
        )

    def _ask(self, command: str, **fields: object) -> dict[str, Any]:
        """It is empty if no daemon answers."""
        state_dir = self.config.state_path
        with (
            contextlib.suppress(Error),
            contextlib.closing(ControlClient(state_dir, timeout=_ANSWER_SECONDS)) as client,
        ):
            return client.ask(command, b"", **fields)
        return {}

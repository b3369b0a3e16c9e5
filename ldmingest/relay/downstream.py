"""One subscriber: its place among the products, and what is being sent to it.

It has no task of its own. `Feeder` gives it turns, and it asks for another whenever what it waited for has come.
"""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable
from enum import Enum, StrEnum, auto
from typing import Any, NamedTuple

from ..errors import Error, describe
from ..ldm.messages import describe_specs
from ..ldm.product import Info
from ..ldm.upstream import Mode, Sender, blkdata_start, hereis_start, notification
from ..runtime.words import say_duration
from .access import Peer, Rights
from .outlet import Outlet
from .supply import Reading, Stored, Supply

#: LDM's `notifyme` gives up after 30 s of silence.
KEEP_ALIVE_SECONDS = 15.0
#: How long a half-sent product may keep a file that the queue has dropped.
DROPPED_FILE_SECONDS = 30.0
STUCK_SECONDS = 30.0
_BEHIND_SECONDS = 5.0
_BATCH = 64
_PREPARE_BYTES = 2 << 20
_READ_BYTES = 4096


class State(StrEnum):
    STARTING = "starting"
    CURRENT = "current"
    BEHIND = "behind"
    STUCK = "stuck"


class _Awaits(Enum):
    TURN = auto()
    PRODUCT = auto()
    DISK = auto()
    ROOM = auto()  # in the socket
    ANSWER = auto()  # to an offer


class Subscriber(NamedTuple):
    """Who a downstream is."""

    #: What IS_ALIVE asks for.
    number: int
    peer: Peer
    link: socket.socket
    session: Sender


class Downstream:
    def __init__(
        self, who: Subscriber, rights: Rights, supply: Supply[Any], ask_for_turn: Callable[["Downstream"], None]
    ) -> None:
        assert who.session.request
        self.number, self.peer, self._link, self._session = who
        self.request = who.session.request
        self.described = describe_specs(self.request.wanted.specs)
        self.rights = rights
        self.since = time.time()
        self.products = self.size = self.declined = 0
        self._loop = asyncio.get_running_loop()
        #: Its result is the reason.
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self._supply = supply
        self._ask_for_turn = ask_for_turn
        self._outlet = Outlet(who.link)
        self._reading: Reading[Stored] | None = None
        self._ahead: deque[Stored] = deque()
        self._current: Stored | None = None  # the product that was last looked at
        self._offered = False
        self._lost = 0
        self._awaits = _Awaits.DISK
        self._disk_work: asyncio.Task[None] | None = None
        # All that follows is kept by `tick`.
        self._progress = (0, 0)
        self._progress_at = self._called_at = self._file_held_at = self._loop.time()
        self._products_at_call = -1

    def begin(self, pause: float) -> None:
        """Send the answer that grants the request, and the first call only after the pause."""

        async def find_start() -> None:
            began, (seconds, microseconds) = self._loop.time(), self.request.wanted.start
            reading = await self._supply.start(self.request.after, seconds + microseconds / 1e6)
            await asyncio.sleep(began + pause - self._loop.time())
            self._reading = reading

        self._loop.add_reader(self._link, self._receive)
        self._await_disk(find_start())
        self._guarded(self._send_calls)

    def end(self, reason: str) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)

    def close(self) -> None:
        self.end("it was dropped")
        self._loop.remove_reader(self._link)
        self._loop.remove_writer(self._link)
        if self._disk_work:
            self._disk_work.cancel()
        self._outlet.discard()

    # Sending.

    @property
    def awaits_product(self) -> bool:
        return self._awaits is _Awaits.PRODUCT

    def take_turn(self, deadline: float) -> None:
        """Send until there is something to wait for, or until that time on the monotonic clock."""
        if self.ended.done() or self._awaits not in (_Awaits.TURN, _Awaits.PRODUCT):
            return
        self._awaits = _Awaits.TURN
        try:
            while self._step():
                if time.monotonic() > deadline:
                    self._ask_for_turn(self)
                    return
        except (Error, OSError) as error:
            self.end(describe(error))

    def _step(self) -> bool:
        """Deal with one product. False if there is something to wait for."""
        if not self._outlet.is_empty and not self._flush():
            return False
        if self._offered:
            return self._follow_offer()
        if not self._ahead and not self._look_ahead():
            return False
        self._current = product = self._ahead.popleft()
        if not self._wants(product.info):
            return True
        mode = self.request.mode
        if mode is Mode.PRIMARY:
            if not self._supply.is_ready(product):
                self._ahead.appendleft(product)
                self._await_disk(self._supply.prepare(self._next_to_send()))
                return False
            self._send_product(product)
        elif mode is Mode.NOTIFY:
            self._outlet.add(notification(product.info))
            self.products += 1
        elif self._supply.holds(product):
            self._session.offer(product.info)
            self._outlet.add(self._session.take_outgoing())
            self._offered = True
        else:
            self._lost += 1
        return self._flush()

    def _wants(self, info: Info) -> bool:
        return self.request.covers(info) and self.rights.may_have(info)

    def _look_ahead(self) -> bool:
        async def read(reading: Reading[Stored]) -> None:
            self._ahead.extend(await reading.read(_BATCH))

        assert self._reading
        taken = self._reading.take(_BATCH)
        if taken:
            self._ahead.extend(taken)
        elif taken is None:
            self._await_disk(read(self._reading))
        else:
            self._awaits = _Awaits.PRODUCT
        return bool(taken)

    def _next_to_send(self) -> list[Stored]:
        products, size, deadline = [], 0, time.monotonic() + 0.001
        for product in self._ahead:
            if self._wants(product.info):
                products.append(product)
                size += product.info.size
            if size > _PREPARE_BYTES or time.monotonic() > deadline:  # a pattern can be slow
                break
        return products

    def _follow_offer(self) -> bool:
        product = self._current
        assert product
        if self._session.awaiting is not None:
            self._awaits = _Awaits.ANSWER
            return False
        if not self._session.offer_taken:
            self.declined += 1
        elif self._supply.is_ready(product):
            self._send_product(product)
        else:
            self._await_disk(self._supply.prepare([product]))
            return False
        self._offered = False
        return True

    def _send_product(self, product: Stored) -> None:
        body = self._supply.open(product, with_info=not self._offered)
        if body is None:
            self._lost += 1
            return
        self._outlet.add_product(blkdata_start(product.info) if self._offered else hereis_start(body.size), body)
        self.products += 1
        self.size += product.info.size

    def _flush(self) -> bool:
        if self._outlet.flush():
            return True
        self._awaits = _Awaits.ROOM
        self._loop.add_writer(self._link, self._on_room)
        return False

    def _send_calls(self) -> None:
        """What the socket does not take now goes out with the next product or tick."""
        self._outlet.add(self._session.take_outgoing())
        if self._awaits is not _Awaits.ROOM:
            self._outlet.flush()

    # Waking up.

    def _go_on(self) -> None:
        self._awaits = _Awaits.TURN
        self._ask_for_turn(self)

    def _on_room(self) -> None:
        self._loop.remove_writer(self._link)
        self._go_on()

    def _await_disk(self, work: Awaitable[None]) -> None:
        def done(task: asyncio.Future[None]) -> None:
            if not task.cancelled():
                self._guarded(task.result)
                self._go_on()

        self._awaits = _Awaits.DISK
        self._disk_work = asyncio.ensure_future(work)
        self._disk_work.add_done_callback(done)

    def _receive(self) -> None:
        self._guarded(self._read_answers)

    def _read_answers(self) -> None:
        if not (data := self._link.recv(_READ_BYTES)):
            raise Error("it closed the connection")
        self._session.feed(data)
        self._send_calls()
        if self._awaits is _Awaits.ANSWER and self._session.awaiting is None:
            self._go_on()

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except BlockingIOError:
            pass
        except (Error, OSError) as error:
            self.end(describe(error))

    # Time.

    def tick(self, now: float, idle_timeout: float) -> None:
        """Call it about once a second, with the event loop's time."""
        if self._reading is None or self.ended.done():
            return
        waits_for_peer = self._awaits is _Awaits.ROOM or self._session.awaiting is not None
        progress = (self._outlet.bytes_sent if self._awaits is _Awaits.ROOM else 0, self._session.messages_received)
        if progress != self._progress or not waits_for_peer:
            self._progress, self._progress_at = progress, now
        if not (self._outlet.holds_product and self._current and not self._supply.holds(self._current)):
            self._file_held_at = now
        if now - self._progress_at > idle_timeout:
            self.end(f"it has neither read nor answered for {say_duration(idle_timeout)}")
        elif now - self._file_held_at > DROPPED_FILE_SECONDS:
            self.end("the product that it was in the middle of has left the queue")
        elif not waits_for_peer and not self._offered:
            caught_up = self.awaits_product and self.products != self._products_at_call
            if caught_up or now - self._called_at >= KEEP_ALIVE_SECONDS:
                self._session.nullproc()
                self._called_at, self._products_at_call = now, self.products
        self._guarded(self._send_calls)

    # How it stands.

    @property
    def behind(self) -> int:
        """How many products it has still to get or pass over."""
        in_hand = self._offered or self._outlet.holds_product
        return self._reading.behind + len(self._ahead) + in_hand if self._reading else 0

    @property
    def lag(self) -> float:
        """For how many seconds the product that it has reached has been waiting."""
        product = self._current
        is_waiting = product and self._awaits is not _Awaits.PRODUCT and self.behind
        return max(0.0, time.time() - product.inserted) if product and is_waiting else 0.0

    def count_missed(self) -> int:
        """The products that left the queue before it got them. It may not have wanted them all."""
        if self._reading is None:
            return 0
        while self._ahead and not self._supply.holds(self._ahead[0]) and self._awaits is not _Awaits.DISK:
            self._ahead.popleft()
            self._lost += 1
        return self._lost + self._reading.missed + self._supply.gone_after(self._reading.position)

    @property
    def state(self) -> State:
        if self._reading is None:
            return State.STARTING
        if self._loop.time() - self._progress_at > STUCK_SECONDS:
            return State.STUCK
        return State.BEHIND if self.lag > _BEHIND_SECONDS else State.CURRENT

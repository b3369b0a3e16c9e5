"""One subscriber: its place among the products, and what is being sent to it.

It has no task of its own. `Feeder` gives it turns, and it asks for another whenever what it waited for has come.
"""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from enum import Enum, StrEnum, auto
from typing import Any, Literal, NamedTuple

from ..errors import Error, describe
from ..ldm.messages import describe_specs
from ..ldm.upstream import Request, Sender, TransferMode, notification
from ..runtime.units import say_duration
from .access import Peer, Rights
from .outlet import Outlet
from .supply import NotReady, Reading, S, SuppliedProduct, Supply

#: LDM's `notifyme` gives up after 30 s of silence.
KEEP_ALIVE_SECONDS = 15.0
#: How long a half-sent product may keep a file that the queue has dropped.
DROPPED_FILE_SECONDS = 30.0
STUCK_SECONDS = 30.0
_BEHIND_SECONDS = 5.0
_SMALLEST_BATCH = 4
_LARGEST_BATCH = 64
_SLOW_SECONDS = 0.002
_PREPARE_BYTES = 4 << 20
_READ_BYTES = 4096


class DownstreamState(StrEnum):
    STARTING = "starting"
    CURRENT = "current"
    BEHIND = "behind"
    STUCK = "stuck"


class Standing(StrEnum):
    PAST = "is past it"
    BEFORE = "has not reached it"
    UNWANTED = "does not ask for it, or is not allowed it"
    BEGAN_LATER = "began its present connection after it"


class _Awaits(Enum):
    NOTHING = auto()
    DISK = auto()
    ROOM = auto()  # in the socket
    ANSWER = auto()  # to an offer
    END = auto()


_NOTHING = _Awaits.NOTHING  # looking a member up is slow


class DownstreamIdentity(NamedTuple):
    """Who a downstream is."""

    #: What IS_ALIVE asks for.
    number: int
    peer: Peer
    link: socket.socket
    session: Sender


class Downstream:
    def __init__(
        self, who: DownstreamIdentity, rights: Rights, supply: Supply[Any], ask_for_turn: Callable[["Downstream"], None]
    ) -> None:
        assert who.session.request
        self.number, self.peer, self._link, self._session = who
        self.request = who.session.request
        self.described = describe_specs(self.request.wanted.specs)
        #: It has had all that there is.
        self.is_idle = False
        self.since = time.time()
        self.products = self.size = self.declined = 0
        self._loop = asyncio.get_running_loop()
        #: Its result is the reason.
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self._supply = supply
        self._ask_for_turn = ask_for_turn
        self._outlet = Outlet(who.link)
        self._descriptor = who.link.fileno()  # given a socket, the event loop formats an error message at each call
        self._wanted = Wanted(self.request, rights)
        # A plain function, since a bound method would make a cycle.
        self._serve_next: Callable[[Downstream], bool] = {
            TransferMode.PRIMARY: Downstream._send_next,
            TransferMode.ALTERNATE: Downstream._offer_next,
            TransferMode.NOTIFY: Downstream._announce_next,
        }[self.request.mode]
        self._batch = _SMALLEST_BATCH
        self._reading: Reading[SuppliedProduct] | None = None
        self._ahead: deque[SuppliedProduct] = deque()  # wanted, and not yet sent
        self._current: SuppliedProduct | None = None  # the product that was last looked at
        self._offered: SuppliedProduct | None = None
        self._lost = self._began_at = 0
        self._awaits = _Awaits.DISK
        self._disk_work: asyncio.Task[None] | None = None
        # All that follows is kept by `tick`.
        self._progress = (0, 0)
        self._progress_at = self._called_at = self._file_held_at = self._loop.time()
        self._products_at_call = -1

    def begin(self, pause: float) -> None:
        """Send the answer that grants the request, and the first call only after the pause."""

        async def find_start() -> None:
            began = self._loop.time()
            seconds, microseconds = self.request.wanted.start
            reading = await self._supply.start(self.request.after, seconds + microseconds / 1e6)
            await asyncio.sleep(began + pause - self._loop.time())
            self._reading = reading
            self._began_at = reading.position

        self._loop.add_reader(self._descriptor, self._receive)
        self._await_disk(find_start())
        self._guarded(self._send_calls)

    def end(self, reason: str) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)
        self._awaits = _Awaits.END

    def close(self) -> None:
        self.end("it was dropped")
        self._loop.remove_reader(self._descriptor)
        self._loop.remove_writer(self._descriptor)
        if self._disk_work:
            self._disk_work.cancel()
            self._disk_work = None  # its traceback leads back here
        self._outlet.discard()
        self._session.close()

    # Sending.

    def take_turn(self, deadline: float) -> None:
        """Send until there is something to wait for, or until that time on the monotonic clock."""
        if self._awaits is not _NOTHING:
            return
        self.is_idle = False
        try:
            while self._step():
                if time.monotonic() > deadline:
                    self._ask_for_turn(self)
                    break
        except (Error, OSError) as error:
            self.end(describe(error))

    def _step(self) -> bool:
        """False if there is something to wait for."""
        if not self._outlet.is_empty and not self._outlet.flush():
            return self._await_room()
        if self._offered:
            return self._follow_offer(self._offered)
        if self._ahead:
            return self._serve_next(self)
        assert self._reading
        taken = self._reading.take(self._batch)
        if taken is None:
            return self._await_disk(self._read_on(self._reading))
        if taken:
            self._keep_wanted(taken)
        self.is_idle = not taken
        return bool(taken)

    async def _read_on(self, reading: Reading[SuppliedProduct]) -> None:
        if taken := await reading.read(self._batch):
            self._keep_wanted(taken)

    def _keep_wanted(self, products: Sequence[SuppliedProduct]) -> None:
        began = time.monotonic()
        self._ahead += self._wanted.among(products)
        self._current = products[0]
        # A pattern can be slow, and must then be tried on only a few products at a time.
        is_slow = time.monotonic() - began > _SLOW_SECONDS
        self._batch = _SMALLEST_BATCH if is_slow else min(2 * self._batch, _LARGEST_BATCH)

    def change_rights(self, rights: Rights) -> None:
        self._wanted = Wanted(self.request, rights)
        self._ahead = deque(product for product in self._ahead if rights.may_have(product.info))

    def _send_next(self) -> bool:
        ahead = self._ahead
        self._current = ahead[0]
        try:
            parcel = self._supply.parcel(ahead)
        except NotReady:
            return self._await_disk(self._supply.prepare(_first_bytes(ahead, _PREPARE_BYTES)))
        if parcel is None:
            ahead.popleft()
            self._lost += 1
            return True
        self.products += parcel.products
        for _ in range(parcel.products):
            self.size += ahead.popleft().info.size
        return self._outlet.send_parcel(parcel) or self._await_room()

    def _announce_next(self) -> bool:
        self._current = product = self._ahead.popleft()
        self._outlet.add(notification(product.info))
        self.products += 1
        return True

    def _offer_next(self) -> bool:
        self._current = product = self._ahead.popleft()
        if self._supply.holds(product):
            self._session.offer(product.info)
            self._outlet.add(self._session.take_outgoing())
            self._offered = product
        else:
            self._lost += 1
        return True

    def _follow_offer(self, product: SuppliedProduct) -> bool:
        if self._session.awaiting is not None:
            self._awaits = _Awaits.ANSWER
            return False
        try:
            parcel = self._supply.offered_parcel(product) if self._session.offer_taken else None
        except NotReady:
            return self._await_disk(self._supply.prepare([product]))
        self._offered = None
        if parcel:
            self.products += 1
            self.size += product.info.size
            self._outlet.send_parcel(parcel)
        elif self._session.offer_taken:
            self._lost += 1
        else:
            self.declined += 1
        return True

    def _send_calls(self) -> None:
        """What the socket does not take now goes out with the next product or tick."""
        self._outlet.add(self._session.take_outgoing())
        if self._awaits is not _Awaits.ROOM:
            self._outlet.flush()

    # Waking up.

    def _go_on(self) -> None:
        if not self.ended.done():
            self._awaits = _NOTHING
            self._ask_for_turn(self)

    def _await_room(self) -> Literal[False]:
        self._awaits = _Awaits.ROOM
        self._loop.add_writer(self._descriptor, self._on_room)
        return False

    def _on_room(self) -> None:
        self._loop.remove_writer(self._descriptor)
        self._go_on()

    def _await_disk(self, work: Awaitable[None]) -> Literal[False]:
        def done(task: asyncio.Future[None]) -> None:
            if not task.cancelled():
                self._guarded(task.result)
                self._go_on()

        self._awaits = _Awaits.DISK
        self._disk_work = asyncio.ensure_future(work)
        self._disk_work.add_done_callback(done)
        return False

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
        """Call it with the event loop's time: every few seconds, and each second unless it is at rest."""
        if self._reading is None or self.ended.done():
            return
        waits_for_peer = self._awaits is _Awaits.ROOM or self._session.awaiting is not None
        progress = (
            self._outlet.progress + self.products if self._awaits is _Awaits.ROOM else 0,
            self._session.messages_received,
        )
        if progress != self._progress or not waits_for_peer:
            self._progress = progress
            self._progress_at = now
        if not (self._outlet.holds_product and self._current and not self._supply.holds(self._current)):
            self._file_held_at = now
        if now - self._progress_at > idle_timeout:
            self.end(f"it has neither read nor answered for {say_duration(idle_timeout)}")
        elif now - self._file_held_at > DROPPED_FILE_SECONDS:
            self.end("the product that it was in the middle of has left the queue")
        elif not waits_for_peer and not self._offered:
            caught_up = self.is_idle and self.products != self._products_at_call
            if caught_up or now - self._called_at >= KEEP_ALIVE_SECONDS:
                self._session.nullproc()
                self._called_at = now
                self._products_at_call = self.products
        self._guarded(self._send_calls)

    # How it stands.

    @property
    def is_at_rest(self) -> bool:
        return self.is_idle and self._outlet.is_empty and self._session.awaiting is None

    @property
    def behind(self) -> int:
        """How many products it has still to get or pass over."""
        in_hand = self._offered is not None or self._outlet.holds_product
        return self._reading.behind + len(self._ahead) + in_hand if self._reading else 0

    @property
    def lag(self) -> float:
        """For how many seconds the product that it has reached has been waiting."""
        product = self._current
        is_waiting = product and not self.is_idle and self.behind
        return max(0.0, time.time() - product.inserted) if product and is_waiting else 0.0

    def standing(self, product: SuppliedProduct, position: int) -> Standing:
        """Toward the product at that position."""
        if not self._wanted.among([product]):
            is_in_time = self.request.wanted.start[0] <= product.info.seconds
            return Standing.UNWANTED if is_in_time else Standing.BEGAN_LATER
        if self._reading is None or position >= self._reading.position or product in (*self._ahead, self._offered):
            return Standing.BEFORE
        return Standing.BEGAN_LATER if position < self._began_at else Standing.PAST

    def count_missed(self) -> int:
        """The products that left the queue before it got them. It may not have wanted them all."""
        if self._reading is None:
            return 0
        while self._ahead and not self._supply.holds(self._ahead[0]):
            self._ahead.popleft()
            self._lost += 1
        return self._lost + self._reading.missed + self._supply.gone_after(self._reading.position)

    @property
    def state(self) -> DownstreamState:
        if self._reading is None:
            return DownstreamState.STARTING
        if self._loop.time() - self._progress_at > STUCK_SECONDS:
            return DownstreamState.STUCK
        return DownstreamState.BEHIND if self.lag > _BEHIND_SECONDS else DownstreamState.CURRENT


def _first_bytes(products: Iterable[SuppliedProduct], limit: int) -> list[SuppliedProduct]:
    first = []
    for product in products:
        first.append(product)
        limit -= product.info.size
        if limit <= 0:
            break
    return first


class Wanted:
    def __init__(self, request: Request, rights: Rights) -> None:
        self._request = request
        self._rights = rights
        self._other_feeds = ~(request.selector.whole_feeds & rights.whole_feeds)
        self._start = request.wanted.start[0]
        self._end = request.wanted.end[0]

    def among(self, products: Sequence[S]) -> list[S]:
        other_feeds = self._other_feeds
        start = self._start
        end = self._end
        wanted = []
        for product in products:
            info = product.info
            needs_no_pattern = info.feedtype and not info.feedtype & other_feeds and start < info.seconds < end
            if needs_no_pattern or (self._request.covers(info) and self._rights.may_have(info)):
                wanted.append(product)
        return wanted

"""Takes connections, finds out what each peer may do and wants, and hands it on as a downstream or a pusher."""

import asyncio
import contextlib
import itertools
import secrets
import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from ..config.sections import Server
from ..errors import Error, describe
from ..ldm.messages import Procedure, Spec, describe_specs
from ..ldm.session import Session
from ..ldm.upstream import Sender, TransferMode, TurnAway
from ..runtime.log import log
from ..sources.push import Pusher, PushTarget
from .access import Access, Peer, Rights, feeds_of, rule_to_push, rule_to_subscribe, without_overlap
from .downstream import Downstream, DownstreamIdentity
from .feeder import Feeder
from .names import Names
from .refusals import RefusalReason, Refusals

_REFUSAL_SECONDS = 3.0
_MAX_AWAITING_REFUSAL = 32
_SPARE_LOOKUP_PLACES = 64
_READ_BYTES = 4096


class _Role(Enum):
    """Each has places of its own, so that strangers cannot use up those of listed hosts."""

    UNIDENTIFIED = auto()  # its name is being looked up
    STRANGER = auto()
    CALLER = auto()  # it may subscribe, and has not yet
    PUSHER = auto()
    DOWNSTREAM = auto()


@dataclass(eq=False)
class _Connection:
    link: socket.socket
    peer: Peer
    role: _Role = _Role.UNIDENTIFIED
    rights: Rights = field(default=Rights((), ()))
    task: asyncio.Task[None] | None = None
    pusher: Pusher | None = None
    downstream: Downstream | None = None
    #: What it asked for, if the rules gave it only a part.
    narrowed_from: tuple[Spec, ...] = ()


class LdmServer:
    """`pushes` says where pushed products go. It is asked only when a host that may push does so."""

    def __init__(self, settings: Server, feeder: Feeder, pushes: Callable[[], PushTarget] | None = None) -> None:
        self.refusals = Refusals()
        self.feeder = feeder
        self._adopt(settings)
        self._pushes = pushes
        self._names = Names()
        self._connections: dict[_Role, set[_Connection]] = {role: set() for role in _Role}
        # IS_ALIVE must not take a subscription of an earlier run for one of ours.
        self._ids = itertools.count(1 + secrets.randbelow(1 << 30))

    def _adopt(self, settings: Server) -> None:
        self._settings = settings
        self._access = Access(settings)
        self.feeder.idle_timeout = settings.idle_timeout

    @property
    def pushers(self) -> list[str]:
        return sorted(connection.peer.host for connection in list(self._connections[_Role.PUSHER]))

    async def run(self, listener: socket.socket) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.feeder.run())
            while True:
                try:
                    link, address = await asyncio.get_running_loop().sock_accept(listener)
                except OSError as error:
                    log.warning("cannot accept a connection", detail=describe(error))
                    await asyncio.sleep(0.5)
                    continue
                connection = _Connection(link, Peer(address[0].removeprefix("::ffff:")))
                connection.task = tasks.create_task(self._serve(connection))
                del connection  # or it would stay until the next one comes
                await asyncio.sleep(0)

    async def reconfigure(self, settings: Server) -> None:
        """Put new rules into force. A peer stays unless it may have nothing of its own, or must ask anew for more."""
        self._adopt(settings)
        known = [each for role in (_Role.CALLER, _Role.PUSHER, _Role.DOWNSTREAM) for each in self._connections[role]]
        await asyncio.gather(*map(self._judge_again, known))

    async def _judge_again(self, connection: _Connection) -> None:
        before = connection.peer
        now = await self._names.identify(connection.peer.address, self._access, is_new=False)
        # A name that was confirmed once still counts, so that a reload while DNS is down drops nobody.
        connection.peer = Peer(
            before.address,
            now.name or before.name,
            now.listed_names | before.listed_names,
            now.unconfirmed_name or before.unconfirmed_name,
        )
        old_rights = connection.rights
        rights = self._access.rights(connection.peer)
        connection.rights = rights
        if downstream := connection.downstream:
            granted = downstream.request.wanted.specs
            asked = connection.narrowed_from
            downstream.change_rights(rights.for_request(granted))
            still_allowed = bool(rights.narrow(granted))
            if feeds_of(rights.narrow(asked)) & ~feeds_of(old_rights.narrow(asked)):
                downstream.end("it may now have more than it was granted, and gets that when it dials again")
                return
        else:
            still_allowed = bool(rights.push if connection.role is _Role.PUSHER else rights.push or rights.subscribe)
        if connection.pusher:
            connection.pusher.allow(rights.push)
        if not still_allowed and connection.task and connection.task.cancel():
            log.info("a host that is no longer allowed was dropped", host=connection.peer.host)

    async def _serve(self, connection: _Connection) -> None:
        try:
            connection.link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            await self._identify(connection)
            rights = connection.rights
            if rights.subscribe or rights.push:
                self._take_place(connection, _Role.CALLER if rights.subscribe else _Role.PUSHER)
                await self._converse(connection)
            else:
                await self._turn_away(connection)
        except (Error, OSError) as error:
            log.debug("a connection ended", host=connection.peer.host, detail=describe(error))
        finally:
            self._connections[connection.role].discard(connection)
            connection.link.close()
            connection.task = connection.downstream = None  # both lead back to the connection

    async def _identify(self, connection: _Connection) -> None:
        address = connection.peer.address
        access = None
        while access is not self._access:  # a reload may come while we wait
            access = self._access
            if access.needs_name_of(address) or access.names_to_resolve(address):
                try:
                    self._take_place(connection, _Role.UNIDENTIFIED)
                    connection.peer = await self._names.identify(address, access)
                except _NoPlace:  # then only its address counts, unless that would give it more
                    if access.may_be_limited_by_name(address):
                        raise
        connection.rights = self._access.rights(connection.peer)

    def _take_place(self, connection: _Connection, role: _Role) -> None:
        self._connections[connection.role].discard(connection)
        settings = self._settings
        taken = len(self._connections[role])
        host = connection.peer.host
        if role is _Role.PUSHER and taken >= settings.max_connections:
            self.refusals.add(host, RefusalReason.TOO_MANY_PUSHERS, "raise max_connections in [server]")
            raise _NoPlace
        if role is _Role.CALLER and taken >= settings.max_downstreams + settings.max_connections:
            self.refusals.add(host, RefusalReason.TOO_MANY_DOWNSTREAMS, "raise max_downstreams in [server]")
            raise _NoPlace
        if role is _Role.UNIDENTIFIED and taken >= (limit := settings.max_downstreams + settings.max_connections):
            # One address whose name is slow to look up must not keep the others out.
            has_place = any(other.peer.address == connection.peer.address for other in self._connections[role])
            if has_place or taken >= limit + _SPARE_LOOKUP_PLACES:
                raise _NoPlace
        if role is _Role.STRANGER and taken >= _MAX_AWAITING_REFUSAL:
            raise _NoPlace
        connection.role = role
        self._connections[role].add(connection)

    async def _turn_away(self, connection: _Connection, first_bytes: bytes = b"") -> None:
        """It waits a little for the peer's call, so that the log can say what the peer wanted."""
        session = TurnAway()
        with contextlib.suppress(Error, OSError):
            self._take_place(connection, _Role.STRANGER)
            async with asyncio.timeout(_REFUSAL_SECONDS):
                session.feed(first_bytes)
                while not session.finished:
                    await _receive(connection.link, session)
        if not session.finished:
            session.refuse()
        peer = connection.peer
        if session.wanted:
            cure = rule_to_subscribe(peer, feeds_of(session.wanted))
            self.refusals.add(peer.host, RefusalReason.HOST, cure, describe_specs(session.wanted))
        elif session.procedure == Procedure.HIYA or not self._settings.feeds_downstreams:
            self.refusals.add(peer.host, RefusalReason.PUSH, rule_to_push(peer))
        else:
            self.refusals.add(peer.host, RefusalReason.HOST, rule_to_subscribe(peer))
        connection.link.send(session.take_outgoing())

    async def _converse(self, connection: _Connection) -> None:
        loop = asyncio.get_running_loop()
        link = connection.link
        number = next(self._ids)
        grantor = _Grantor(connection, self._settings, self.feeder, self.refusals)
        session = Sender(number, grantor)
        while not (session.request or session.push_begun or session.finished):
            async with asyncio.timeout(self._settings.idle_timeout):
                await loop.sock_sendall(link, session.take_outgoing())
                heard = session.messages_received
                while session.messages_received == heard:
                    await _receive(link, session)
        if session.request:
            while grantor.replaced:  # or each subscription would keep all those before it
                grantor.replaced.pop().end("its address asked for the same again")
            self._take_place(connection, _Role.DOWNSTREAM)
            who = DownstreamIdentity(number, connection.peer, link, session)
            connection.downstream = self.feeder.admit(who, connection.rights.for_request(session.request.wanted.specs))
            await self.feeder.serve(connection.downstream)
            return
        async with asyncio.timeout(self._settings.idle_timeout):
            await loop.sock_sendall(link, session.take_outgoing())
        if session.push_begun and self._pushes and connection.rights.push:
            self._take_place(connection, _Role.PUSHER)
            if not feeds_of(session.offered_specs) & feeds_of(connection.rights.push):  # the Pusher will say no
                peer = connection.peer
                offered = describe_specs(session.offered_specs)
                self.refusals.add(peer.host, RefusalReason.PUSH, rule_to_push(peer), offered)
            connection.pusher = Pusher(self._pushes(), connection.peer.host, connection.rights.push)
            await connection.pusher.run(link, session.push_begun, self._settings.idle_timeout)
        elif session.push_begun:
            await self._turn_away(connection, session.push_begun)


class _NoPlace(Error):
    def __init__(self) -> None:
        super().__init__("there are too many connections")


async def _receive(link: socket.socket, session: Session) -> None:
    await asyncio.sleep(0)  # a read that finds data waiting would not let anything else run
    if not (data := await asyncio.get_running_loop().sock_recv(link, _READ_BYTES)):
        raise Error("the peer closed the connection")
    session.feed(data)


class _Grantor:
    """Answers one connection's requests."""

    def __init__(self, connection: _Connection, settings: Server, feeder: Feeder, refusals: Refusals) -> None:
        #: The subscriptions that the last request would take the place of.
        self.replaced: list[Downstream] = []
        self._connection = connection
        self._settings = settings
        self._feeder = feeder
        self._refusals = refusals
        self._request = ""

    def permitted(self, specs: tuple[Spec, ...], mode: TransferMode) -> tuple[Spec, ...] | None:
        peer = self._connection.peer
        self._request = describe_specs(specs)
        allowed = self._connection.rights.narrow(specs)
        if not allowed:
            self._refuse(RefusalReason.FEED, rule_to_subscribe(peer, feeds_of(specs)))
            return None
        if feeds_of(allowed) != feeds_of(specs):
            self._connection.narrowed_from = specs
            cure = rule_to_subscribe(peer, feeds_of(specs))
            granted = describe_specs(allowed)
            log.info("a request was narrowed", host=peer.host, request=self._request, granted=granted, cure=cure)
        self.replaced = []
        if self._settings.overlap_rule and mode is not TransferMode.NOTIFY:
            others = {
                other: other.request.wanted.specs
                for other in self._feeder.downstreams
                if other.peer.address == peer.address and other.request.mode is not TransferMode.NOTIFY
            }
            allowed, self.replaced = without_overlap(allowed, others)
        if not allowed:
            self._refuse(RefusalReason.OVERLAP, "end the other subscription, or set overlap_rule = false in [server]")
        elif len(self._feeder.downstreams) - len(self.replaced) >= self._settings.max_downstreams:
            self._refuse(RefusalReason.TOO_MANY_DOWNSTREAMS, "raise max_downstreams in [server]")
            raise _NoPlace
        return allowed

    def bad_pattern(self, reason: str) -> None:
        self._refuse(RefusalReason.PATTERN, f"ask its operator to change the request: {reason}")

    def is_alive(self, subscription_id: int) -> bool:
        return any(downstream.number == subscription_id for downstream in self._feeder.downstreams)

    def _refuse(self, reason: RefusalReason, cure: str) -> None:
        self._refusals.add(self._connection.peer.host, reason, cure, self._request)

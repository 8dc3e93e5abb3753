"""Answering one call: TLS, the bind or a recovery, and then the dialogue."""

import asyncio
import logging
import socket
import ssl
import weakref
from collections.abc import Callable, Mapping
from functools import partial

from x400milter.agent.channels.p1 import authentication, tls
from x400milter.agent.channels.p1.association import BoundAssociation
from x400milter.agent.channels.p1.authentication import CallOrigin
from x400milter.agent.channels.p1.callers import Callers
from x400milter.agent.channels.p1.connection import Connection
from x400milter.agent.channels.p1.hop import Hop, P1Shared
from x400milter.agent.channels.p1.recovery import Owner, Recovery, is_secret
from x400milter.agent.channels.p1.throttle import Throttle
from x400milter.base.text import printable
from x400milter.osi import bind, rtse_apdu
from x400milter.osi.errors import Cut, LayerError, Refusal
from x400milter.osi.receiver import Unfinished
from x400milter.osi.rtse import Association
from x400milter.osi.rtse_apdu import OpenAccept, OpenRequest
from x400milter.osi.spdu import Reference

_MESSAGES_KEPT = 2  # of the largest size, for recovery

log = logging.getLogger(__name__)


class _NoRoom(Refusal):
    """The caller is a peer, so this is no failed guess."""


class Responder:
    def __init__(
        self,
        shared: P1Shared,
        hops: Mapping[str, Hop],
        recovery: Recovery,
        throttle: Throttle,
        callers: Callers,
    ) -> None:
        self._callers = callers
        self._shared, self._hops, self._recovery, self._throttle = shared, hops, recovery, throttle
        # In a cycle, a broken transfer would keep its memory or its spool until the garbage collector ran.
        find = partial(Responder._find_unfinished, weakref.proxy(self))
        self._association = Association(shared.config.limits.message_size, find, shared.queue.new_buffer)
        self._connection = Connection(self._association)
        self._owner: Owner | None = None

    async def answer(self, accepted: socket.socket, host: str, on_bound: Callable[[], None]) -> None:
        config = self._shared.config
        deadline = asyncio.get_running_loop().time() + config.p1.bind_timeout
        try:
            origin = await self._attach(accepted, host, deadline)
        except LayerError as error:
            log.info("p1: a call from %s failed: %s", host, error)
            return
        try:
            request = await self._connection.event(deadline)
            assert isinstance(request, OpenRequest)
            hop = await self._admit(request, origin, deadline)
        except LayerError as error:
            level = logging.INFO if isinstance(error, Cut) else logging.WARNING
            log.log(level, "p1: a call from %s failed: %s", origin.address, error)
        except BaseException:
            self._connection.cut()
            raise
        else:
            on_bound()
            proven = not self._association.receiver.only_finishes
            self._owner = Owner(hop.name, origin, request.reference, self._connection, proven)
            budget = _MESSAGES_KEPT * config.limits.message_size
            with self._recovery.watching(self._owner, config.p1.recovery_timeout, budget):
                # Its mail is prepared for the configured mode, which a caller of 1984 could not read.
                readable = request.mode != "1984" or hop.peer.mode == "1984"
                may_send = readable and proven and hop.peer.may_pull()
                bound = BoundAssociation(hop, self._connection, may_send=may_send)
                with self._callers.counting(bound, hop.name):
                    await bound.run()
        finally:
            await self._connection.close()

    async def _attach(self, accepted: socket.socket, host: str, deadline: float) -> CallOrigin:
        """Put the connection on the socket, inside TLS if the caller starts with that."""
        loop, secure = asyncio.get_running_loop(), False
        try:
            async with asyncio.timeout_at(deadline):
                try:
                    accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    secure = await _first_octet(accepted) == tls.HANDSHAKE
                    if secure and not self._shared.server_tls:
                        raise Refusal(tls.LAYER, "the caller wants TLS, but p1.tls_certificate is not set")
                except BaseException:
                    accepted.close()
                    raise
                transport, _ = await loop.connect_accepted_socket(
                    lambda: self._connection, accepted, ssl=self._shared.server_tls if secure else None
                )
        except ssl.SSLError as error:
            raise Refusal(tls.LAYER, tls.explain(error)) from None
        except TimeoutError:
            raise Cut(tls.LAYER if secure else "TCP", "the caller was silent (p1.bind_timeout)") from None
        except OSError:
            raise Cut(tls.LAYER if secure else "TCP", "the caller hung up") from None
        return CallOrigin.of(host, transport.get_extra_info("peercert"))

    async def _admit(self, request: OpenRequest, origin: CallOrigin, deadline: float) -> Hop:
        try:
            async with asyncio.timeout_at(deadline):
                await self._throttle.turn(origin.address)
        except TimeoutError:
            self._association.refuse(bind.Why.BUSY)
            raise Refusal(bind.LAYER, "too many binds from that address have failed") from None
        try:
            return self._recover(request, origin) if request.recover else self._bind(request, origin)
        except _NoRoom:
            raise
        except LayerError:
            self._throttle.failed(origin.address)
            raise

    def _bind(self, request: OpenRequest, origin: CallOrigin) -> Hop:
        presented = request.credentials
        why = f'no peer has the name "{printable(presented.name[:64])}"' if presented else "it gave no name"
        objections: dict[str, str] = {}
        for hop in self._hops.values():
            peer = hop.peer.as_caller()
            if not presented or not authentication.has_name(hop.name, peer or hop.peer, presented.name):
                continue
            if not peer:
                objections[hop.name] = "no agreement in the directory lets that call us"
                continue
            wrong_password = None if authentication.has_password(peer, presented) else "the password is wrong"
            if objection := authentication.objection(peer, origin) or wrong_password:
                objections[hop.name] = objection
                continue
            self._need_room(hop, origin)
            terms = request.terms.answer(hop.peer.checkpoint_size, hop.peer.window)
            self._association.accept(
                OpenAccept(terms, authentication.our_credentials(self._shared.config, peer))
            )
            self._shared.queue.call_refused(hop.name, "")
            return hop
        for name, objection in objections.items():
            why = f"it claims to be {name}, but {objection}"
            self._show_refusal(name, origin, objection)
        if not self._shared.knows_all_peers:
            self._association.refuse(bind.Why.BUSY)
            raise Refusal(bind.LAYER, f"{why}, and the directory's peers cannot be read yet")
        # The caller is not told which of these it was.
        self._association.refuse(bind.Why.AUTHENTICATION)
        raise Refusal(bind.LAYER, why)

    def _need_room(self, hop: Hop, origin: CallOrigin) -> None:
        if not self._callers.make_room(hop.name, self._shared.config.p1.connections):
            why = "p1.connections is reached"
            if hop.name not in self._callers:
                self._show_refusal(hop.name, origin, why)
            self._association.refuse(bind.Why.BUSY)
            raise _NoRoom(bind.LAYER, why)

    def _show_refusal(self, hop: str, origin: CallOrigin, why: str) -> None:
        self._shared.queue.call_refused(hop, f"a call from {origin.address} was refused: {why}")

    def _recover(self, request: OpenRequest, origin: CallOrigin) -> Hop:
        broken = request.recover
        assert broken

        def rightful(owner: Owner) -> bool:
            hop = self._hops.get(owner.hop)
            peer = hop.peer.as_caller() if hop else None
            return bool(peer and origin == owner.origin and not authentication.objection(peer, origin))

        if not (claimed := self._recovery.claim(broken, rightful)):
            self._association.refuse(bind.Why.CANNOT_RECOVER)
            raise Cut(rtse_apdu.LAYER, "it has no transfer to resume, so it must log in again")
        owner, unfinished = claimed
        hop = self._hops[owner.hop]
        # It had a place when it began, so it may finish even if none can be made.
        self._callers.make_room(hop.name, self._shared.config.p1.connections)
        terms = request.terms.answer(hop.peer.checkpoint_size, hop.peer.window)
        self._association.accept(OpenAccept(terms, recover=broken))
        self._association.receiver.unfinished = unfinished
        # No password comes with the request, so only something else can earn it the peer's full rights.
        proven = owner.proven and (is_secret(broken) or hop.peer.tls or bool(hop.peer.sources))
        self._association.receiver.only_finishes = not proven
        return hop

    def _find_unfinished(self, reference: Reference) -> Unfinished | None:
        """A bound peer may resume what it began on another connection."""
        us = self._owner
        assert us
        claimed = self._recovery.claim(reference, lambda owner: owner.hop == us.hop and owner is not us)
        return claimed[1] if claimed else None


async def _first_octet(accepted: socket.socket) -> bytes:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(accepted, readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(accepted)
    return accepted.recv(1, socket.MSG_PEEK)

"""A bound association at work, whoever opened it.

Only the side that has the turn may send (X.228 7.5). Between transfers we send the next message, pass the
turn, or wait; an association that stays idle, or has carried `messages_per_association`, is released.
A message from the peer is confirmed only after its commit.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import nullcontext

from x400milter.agent.channels.base import Incoming, TooLargeToReport
from x400milter.agent.channels.p1.connection import Connection
from x400milter.agent.channels.p1.hop import Hop
from x400milter.agent.queue.model import Lease
from x400milter.base.errors import Refused, Unavailable
from x400milter.base.failure import try_later
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.osi import events, rtse
from x400milter.osi.errors import Cut, LayerError, Refusal
from x400milter.osi.rtse import Turn
from x400milter.osi.rtse_apdu import LAYER
from x400milter.osi.spdu import Reference
from x400milter.runtime.budget import Slot
from x400milter.runtime.spool import read_part

_MESSAGES_IN_A_TURN = 20  # once the other side has asked for it
_TOO_LARGE = "p1: refused a message from %s that is larger than limits.message_size"

log = logging.getLogger(__name__)

Redial = Callable[[Reference], Awaitable[Connection]]


class BoundAssociation:
    """`redial` is given for an association that we opened, and recovers it."""

    def __init__(
        self, hop: Hop, connection: Connection, redial: Redial | None = None, may_send: bool = True
    ) -> None:
        self._hop, self._connection, self._redial = hop, connection, redial
        self._queue, self._outbox = hop.shared.queue, hop.outbox
        self.ended_early = "the peer released the association at once"  # empty once we have had the turn
        self._lease: Lease | None = None
        self._slot: Slot | None = None  # while a large message is under way
        self._may_send = may_send
        self._releasing = self._we_asked = self._they_asked = False
        self._owe_turn = True
        self._sent = self._sent_this_turn = 0
        self._dismissed = self._received = False
        self.peer_has_more = False  # it ended an association in which it sent mail, perhaps at its own limit
        self._now = asyncio.get_running_loop().time
        self.idle_since = self._now()

    @property
    def _association(self) -> rtse.Association:
        return self._connection.association

    async def run(self) -> None:
        try:
            while True:
                try:
                    return await self._converse()
                except (LayerError, Unavailable) as error:  # the latter from a spool
                    if not await self._survive(error):
                        return None
        finally:
            if self._lease:
                self._outbox.release(self._lease)
            self._free_slot()
            self._association.abort()

    async def close(self) -> None:
        await self._connection.close()

    def dismiss(self) -> None:
        """End it now. The sender keeps a message that is under way."""
        self._dismissed = True
        if self.busy:
            self._connection.cut()
        self._connection.wake()

    async def _converse(self) -> None:
        connection = self._connection
        self._hop.connections.add(connection)
        try:
            while not isinstance(event := connection.poll(), events.Released):
                if event is not None:
                    await self._on(event)
                    # A caller that never pauses must not outlast the settings that let it in.
                    if (self._hop.retired or self._dismissed) and not self._redial and not self.busy:
                        return
                elif self.busy:
                    await self._await_peer()
                elif self._dismissed or not (await self._act() or await self._rest()):
                    return
            self.peer_has_more = self._received and not self._releasing
        finally:
            self._hop.connections.discard(connection)

    @property
    def busy(self) -> bool:
        association = self._association
        transferring = association.sender.active or association.receiver.active
        return transferring or self._releasing or association.turn is Turn.LEAVING

    async def _await_peer(self) -> None:
        seconds = self._hop.shared.config.p1.timeout
        if self._association.held > MEMORY_SLOT_THRESHOLD and not self._slot:
            try:
                async with self._connection.while_open(seconds):
                    self._slot = await self._hop.shared.receiving.take(self._association.held, self._hop.name)
            except TimeoutError:
                raise Cut(LAYER, "too many other large messages were being transferred") from None
        elif not await self._connection.wait(seconds):
            raise Cut(LAYER, f"the peer was silent for {seconds:g} seconds (p1.timeout)")

    def _free_slot(self) -> None:
        if self._slot:
            self._slot.release()
            self._slot = None

    async def _on(self, event: rtse.Event) -> None:
        name = self._hop.name
        match event:
            case events.Received() | events.Oversized():
                await self._store(event)
            case events.Transferred() | events.Rejected():
                await self._settle(event)
            case events.TooLarge():
                log.warning(_TOO_LARGE, name)
                self._free_slot()
            case events.Resumed(offset):
                log.info("p1: %s resumes a transfer after %d octets", name, offset)
            case events.TurnAsked():
                self._they_asked = True
            case events.TurnMoved():
                self._we_asked = self._they_asked = False
                self._sent_this_turn = 0

    async def _store(self, event: events.Received | events.Oversized) -> None:
        name = self._hop.name
        if isinstance(event, events.Received):
            incoming = Incoming(event.apdu)
        else:
            incoming = Incoming(event.start, whole_size=event.size)
        try:
            await self._queue.admit(name, incoming)
        except Unavailable as error:
            log.warning("p1: a message from %s cannot be stored, so it stays with that peer: %s", name, error)
            self._association.decline()
        except TooLargeToReport:
            log.warning(_TOO_LARGE, name)
            self._association.decline(for_good=True)
        else:
            self._association.confirm()
            self._received = True
            self._owe_turn = not self._spent  # it may have more
        self._free_slot()
        self.idle_since = self._now()

    async def _settle(self, outcome: events.Transferred | events.Rejected) -> None:
        lease, name, self._lease = self._lease, self._hop.name, None
        assert lease
        self._free_slot()
        if isinstance(outcome, events.Transferred):
            await self._outbox.sent(lease)
        elif outcome.cannot_receive:
            self._may_send = False
            self._queue.hop_down(name, f"{LAYER}: the peer declined a message: {outcome.text}")
            self._outbox.advanced(lease, None)
            await self._outbox.broke(lease, outcome.text)
        else:
            await self._outbox.failed(lease, try_later(f"{name} declined the message: {outcome.text}"))
        self.idle_since = self._now()

    @property
    def _spent(self) -> bool:
        """Some MTAs damage the messages of a long association, as PP does from the 101st."""
        return 0 < self._hop.peer.messages_per_association <= self._sent

    @property
    def _usable(self) -> bool:
        return self._may_send and not self._hop.retired

    @property
    def _sending(self) -> bool:
        return self._usable and not self._spent

    @property
    def _idle_time_left(self) -> float:
        """Seconds until an idle association should end. A caller is left to end its own if it can."""
        settings = self._hop.shared.config.p1
        leads = self._redial or self._association.turn is Turn.OURS
        if self._hop.retired or (leads and not self._sending):
            return 0
        return self.idle_since + (settings.idle_timeout if leads else settings.timeout) - self._now()

    async def _act(self) -> bool:
        """Do the next thing between transfers; False when there is none."""
        association = self._association
        two_way = association.terms.two_way
        if association.turn is Turn.THEIRS:
            if self._we_asked or not two_way:
                return False
            with self._hop.looking_for_mail():
                has_mail = self._sending and await self._outbox.has_work()
            self._we_asked = has_mail or bool(self._redial and self._idle_time_left <= 0)
            if self._we_asked:
                association.ask_for_turn(rtse.NORMAL if has_mail else rtse.TO_RELEASE)
            return self._we_asked
        self.ended_early = ""
        had_share = self._they_asked and self._sent_this_turn >= _MESSAGES_IN_A_TURN
        if self._sending and not had_share and (lease := await self._next_lease()):
            await self._send(lease)
        elif two_way and self._should_give_turn:
            self._owe_turn = False
            association.give_turn()
        elif self._idle_time_left <= 0:
            self._releasing = True
            association.release()
        else:
            return False
        return True

    @property
    def _should_give_turn(self) -> bool:
        if not self._redial:  # a caller must call again for what is past the limit
            return not self._spent
        return self._usable and (self._owe_turn or (self._they_asked and not self._spent))

    async def _next_lease(self) -> Lease | None:
        with self._hop.looking_for_mail():
            return await self._outbox.lease()

    async def _rest(self) -> bool:
        """Wait for the peer or for mail; False when the association has been idle for long enough."""
        association = self._association
        if self._we_asked and self._redial:
            await self._await_peer()
            return True
        if self._idle_time_left <= 0:
            # One that we opened always gets as far as a release.
            return bool(self._redial) or association.turn is Turn.OURS
        if association.held > MEMORY_SLOT_THRESHOLD and not self._slot:
            await self._await_peer()
            return True
        if not association.held:  # a transfer may have been discarded
            self._free_slot()
        could_send = association.turn is Turn.OURS or (association.terms.two_way and not self._we_asked)
        with self._hop.waiting_for_mail(self._connection) if could_send and self._sending else nullcontext():
            await self._connection.wait(self._idle_time_left)
        return True

    async def _send(self, lease: Lease) -> None:
        self._lease = lease
        if lease.size > MEMORY_SLOT_THRESHOLD:
            self._free_slot()
            self._slot = await self._hop.shared.sending.take(lease.size, self._hop.name)
        try:
            content = await self._queue.content(lease)
        except (Refused, Unavailable) as error:
            self._lease = None
            self._free_slot()
            if isinstance(error, Refused):
                await self._outbox.failed(lease, error.failure)
            else:
                await self._outbox.unread(lease, error)
            return
        self._sent += 1
        self._sent_this_turn += 1
        self._association.transfer(content, self._outbox.checkpoint(lease), read_part)

    async def _survive(self, error: LayerError | Unavailable) -> bool:
        """Settle the transfer that a failure has broken, or recover the association and resume it."""
        lease, name, cut = self._lease, self._hop.name, isinstance(error, Cut)
        level = logging.WARNING if lease or self._association.receiver.active or not cut else logging.INFO
        log.log(level, "p1: the association with %s ended: %s", name, error)
        if cut:
            self._connection.cut()
        if not lease:
            self.ended_early = self.ended_early and str(error)
            return False
        self._free_slot()
        resumable = cut and self._hop.shared.config.p1.recovery_timeout
        checkpoint = self._association.sender.checkpoint if resumable else None
        if self._outbox.advanced(lease, checkpoint) and checkpoint and self._redial and self._usable:
            try:
                self._connection = await self._redial(checkpoint.reference)
            except LayerError as failure:
                log.info("p1: the association with %s was not recovered: %s", name, failure)
                if isinstance(failure, Refusal):
                    self._outbox.advanced(lease, None)
            else:
                log.info("p1: resuming %s to %s after %d octets", lease.queue_id, name, checkpoint.offset)
                self._they_asked, self._sent = False, self._sent - 1  # it is the same message
                await self._send(lease)
                return True
        self._lease = None
        await self._outbox.broke(lease, str(error))
        if self._outbox.peer_takes_nothing:
            self._queue.hop_down(name, str(error))
        return False

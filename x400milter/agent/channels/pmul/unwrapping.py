"""Puts a whole P_Mul message in custody: unwrapped, and with only this node's recipients."""

import logging
from datetime import UTC, datetime
from functools import partial

from x400milter.agent.channels.pmul.nodes import Nodes
from x400milter.agent.channels.pmul.responsibility import UNKNOWN_OWNER, Share, share_by_routes, without_nodes
from x400milter.agent.formats.base import Event, StoredMessage
from x400milter.agent.formats.mule.message import OversizedMuleMessage
from x400milter.agent.formats.open import open_message
from x400milter.agent.mta.router import MAIL
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.qmgr.message_cache import sized
from x400milter.agent.queue import model
from x400milter.agent.queue.ids import message_of, queue_id
from x400milter.agent.queue.model import Changes, MailIds
from x400milter.base.errors import DecodeError, Unavailable
from x400milter.config.pmul import IPv4
from x400milter.link.messages import Form
from x400milter.mail import mule_trace
from x400milter.mail.mule import read_payload, write_stored
from x400milter.pmul import wrapper
from x400milter.pmul.receiver import Arrival

log = logging.getLogger(__name__)

_MOST_INFLATION = 1032  # of deflate


class Unwrapping:
    """One attempt for one message."""

    def __init__(self, arrival: Arrival, node: int, peers: Nodes, custody: QueueManager) -> None:
        self._arrival = arrival
        self._source = arrival.key[0]
        self._node = node
        self._peers = peers
        self._custody = custody
        self._config = custody.planner.config
        # These become more exact with each step that works. After one that fails, they are set aside.
        self._origin = peers.names.get(self._source, [str(IPv4(self._source))])[0]
        self._form: Form = "mule" if peers.speaking(self._source, wrapper.MULE) else "x400"
        self._content = arrival.message
        self._marked = False
        self._given: Share | None = None

    async def run(self) -> None:
        """Return once the message is committed, if only for the operator. Raises Unavailable."""
        try:
            await self._take()
        except Unavailable:
            raise
        except Exception as error:
            await self._custody.keep_unreadable(self._content, self._origin, self._form, error)

    @property
    def _shared(self) -> bool:
        return self._marked or self._arrival.nodes != {self._node}

    async def _take(self) -> None:
        wrapped = self._arrival.message
        self._marked = wrapper.is_shared(wrapped)
        unwrap = partial(wrapper.unwrap, wrapped, self._config.limits.message_size)
        try:
            content_type, self._content = await sized(len(wrapped) * _MOST_INFLATION, unwrap)
        except wrapper.TooLarge as error:
            if await self._reported(error):
                return
            raise
        self._find_peer(content_type)
        if self._form == "mule":
            self._content = await sized(len(self._content), partial(self._received_mail, self._content))
        if self._shared:
            await self._take_our_share()
        else:
            await self._custody.accept(self._content, self._origin, self._form)

    def _find_peer(self, content_type: int) -> None:
        if not (peer := self._peers.speaking(self._source, content_type)):
            raise DecodeError(f"its content type {content_type} is not that of the peer's protocol")
        self._origin, self._form = peer, "mule" if content_type == wrapper.MULE else "x400"

    def _received_mail(self, content: bytes) -> bytes:
        arrival, now = self._arrival, datetime.now(UTC)
        node, gateway = str(IPv4(self._source)), self._config.gateway
        us = mule_trace.gateway_name(gateway.domain, gateway.mta_name)
        trace = mule_trace.arrival_field(self._origin, node, arrival.key[1], us, now)
        heard = datetime.fromtimestamp(int(arrival.first_heard), UTC)
        payload = read_payload(content, heard)
        if self._marked:
            payload, self._given = without_nodes(payload, self._node)
        return write_stored(payload.with_field(trace), heard)

    async def _share(self, parcel: StoredMessage) -> Share:
        if self._given:
            return self._given
        # The one destination of an X.400 report is routed by where its subject came from.
        if not self._shared or (parcel.summary.kind, parcel.summary.form) == ("report", "x400"):
            return Share(list(parcel.recipients), {})
        nodes, router = (self._source, *self._arrival.nodes), self._custody.planner.router
        heard = [name for node in nodes for name in self._peers.names.get(node, ())]
        return await router.run(partial(share_by_routes, parcel, self._origin, heard, router))

    async def _take_our_share(self) -> None:
        """Other nodes' recipients are neither relayed nor reported (RFC 8494 3, step 3)."""
        size, planner, changes = len(self._content), self._custody.planner, Changes()
        parcel = await sized(size, partial(open_message, self._form, self._content, self._config.limits))
        share = await self._share(parcel)
        if not share.others:
            await self._custody.accept(self._content, self._origin, self._form)
            return
        if share.ours:
            ours = await sized(size, partial(parcel.encode_for, MAIL, share.ours, 0, self._config))
            message = message_of(await self._custody.accept(ours, self._origin, self._form))
            assert message
        elif self._marked:  # then the sender routes some recipient to us, and nobody else would notice
            raise DecodeError("it was sent to this node, which serves none of its recipients")
        else:
            message = planner.ids.next()
            changes.arrivals.append(
                model.NewMessage(message, self._origin, parcel.summary, MailIds(), self._content)
            )
        for position, whose in share.others.items():
            planner.record(changes, message, Event(parcel.recipients[position], "left to others", whose))
        await self._custody.commit(changes)
        if not share.ours:
            log.warning("%s: sent to this node, which serves none of its recipients", queue_id(message))
        elif UNKNOWN_OWNER in share.others.values():
            log.warning("%s: a recipient is left to others, though %s", queue_id(message), UNKNOWN_OWNER)

    async def _reported(self, error: wrapper.TooLarge) -> bool:
        """Whether the originator could be told, for all our recipients, that the message is too large."""
        limits = self._config.limits
        try:
            self._find_peer(error.content_type)
            if self._form == "x400":
                size = len(self._arrival.message)
                return not self._shared and await self._custody.refuse_oversized(
                    error.start, size, self._origin
                )
            parcel = OversizedMuleMessage(self._received_mail(error.start), limits)
            if not (ours := (await self._share(parcel)).ours):
                return False
            parcel = OversizedMuleMessage(parcel.encode_for(MAIL, ours, 0, self._config), limits)
        except DecodeError:
            return False
        if told := all(map(parcel.reportable, parcel.recipients)):
            await self._custody.refuse(parcel, self._origin)
        return told

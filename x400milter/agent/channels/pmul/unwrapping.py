"""Hands a whole P_Mul message to the queue: inflated, and for MULE with our Received field."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from x400milter.agent.channels.base import ChannelQueue, Incoming, Multicast, TooLargeToReport
from x400milter.agent.channels.pmul.node_comment import without_nodes
from x400milter.agent.channels.pmul.nodes import Nodes, share_of
from x400milter.asn1.ber import Octets
from x400milter.base.buffer import Buffer
from x400milter.base.errors import DecodeError, Error, Unavailable
from x400milter.config.pmul import IPv4
from x400milter.config.root import Config
from x400milter.mail import mule_trace
from x400milter.mail.mule import read_payload, write_stored
from x400milter.pmul import wrapper
from x400milter.pmul.receiver import Arrival
from x400milter.runtime.offload import offload
from x400milter.runtime.spool import in_memory

log = logging.getLogger(__name__)

_MOST_INFLATION = 1032  # of deflate


class Unwrapping:
    """One attempt for one message."""

    def __init__(self, arrival: Arrival, node: int, nodes: Nodes, config: Config) -> None:
        self._arrival, self._node, self._nodes, self._config = arrival, node, nodes, config
        self._source = source = arrival.key[0]
        # The best that is known so far, which is set aside for the operator if unwrapping fails.
        self._origin = nodes.names.get(source, [str(IPv4(source))])[0]
        self._incoming = Incoming(arrival.message, "mule" if nodes.speaking(source, wrapper.MULE) else "x400")

    async def admit(self, queue: ChannelQueue) -> None:
        """Return once the message is committed, if only for the operator. Raises Unavailable."""
        size = len(self._arrival.message) * _MOST_INFLATION
        try:
            incoming = await offload(partial(self._unwrap, queue.new_buffer), size)
        except wrapper.TooLarge as error:
            try:
                start = await offload(partial(self._start_of, error), size)
                await queue.admit(self._origin, start)
                return
            except Unavailable:
                raise
            except Exception:
                incoming = replace(self._incoming, unreadable=str(error))
        except Unavailable:
            raise
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("pmul: a message from %s failed unexpectedly", self._origin)
            incoming = replace(self._incoming, unreadable=str(error) or repr(error))
        await queue.admit(self._origin, incoming)

    def _unwrap(self, new_buffer: Callable[[], Buffer]) -> Incoming:
        inflated = new_buffer()
        content_type = wrapper.unwrap_into(inflated, self._arrival.message, self._config.limits.message_size)
        content = inflated.finish()
        self._incoming = replace(self._incoming, content=content)
        return self._as_received(content_type, content)

    def _start_of(self, error: wrapper.TooLarge) -> Incoming:
        start = self._as_received(error.content_type, error.start)
        if start.form == "x400" and start.multicast:
            raise TooLargeToReport
        return replace(start, whole_size=len(self._arrival.message))

    def _as_received(self, content_type: int, content: Octets) -> Incoming:
        arrival, share = self._arrival, None
        if not (peer := self._nodes.speaking(self._source, content_type)):
            raise DecodeError(f"its content type {content_type} is not that of the peer's protocol")
        self._origin = peer
        self._incoming = replace(self._incoming, form="mule" if content_type == wrapper.MULE else "x400")
        marked = wrapper.is_shared(arrival.message)
        if content_type == wrapper.MULE:
            heard = datetime.fromtimestamp(int(arrival.first_heard), UTC)
            payload = read_payload(in_memory(content), heard)
            if marked:
                payload, share = without_nodes(payload, self._node)
            content = write_stored(payload.with_field(self._received_field()), heard)
        elif marked and (chosen := wrapper.recipients_nodes(arrival.message)):
            share = share_of(self._node, chosen)
        if not marked and arrival.nodes == {self._node}:
            return Incoming(content, self._incoming.form)
        heard_by = tuple(
            name for n in (self._source, *arrival.nodes) for name in self._nodes.names.get(n, ())
        )
        return Incoming(content, self._incoming.form, multicast=Multicast(heard_by, share, marked))

    def _received_field(self) -> bytes:
        us = mule_trace.gateway_name(self._config.gateway.domain, self._config.gateway.mta_name)
        node, message = str(IPv4(self._source)), self._arrival.key[1]
        return mule_trace.arrival_field(self._origin, node, message, us, datetime.now(UTC))

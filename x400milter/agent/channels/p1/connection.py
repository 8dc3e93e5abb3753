"""An association on a socket, with flow control both ways."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import cast

from x400milter.agent.channels.p1 import tls
from x400milter.osi.errors import Cut, ProtocolError
from x400milter.osi.rtse import Association, Event
from x400milter.runtime.wakeup import Wakeup

_BEFORE_BIND = 16 * 1024
_READ_AHEAD = 512 * 1024
_WRITE = 128 * 1024  # in parts, so that a slow reader is seen to make progress
_LINGER = 2.0
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)  # only on Linux


class Connection(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, association: Association) -> None:
        self.association = association
        self._woken = Wakeup()
        self._unsent = memoryview(b"")
        self._unread = self._received = 0
        self._blocked = False
        # An error that was kept here would hold this connection, and its message, in a cycle once raised.
        self._lost: Callable[[], Cut] | None = None
        self._patience: asyncio.Timeout | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.association.receive_data(data)
        self._received += len(data)
        self._unread += len(data)
        if self._unread > (_READ_AHEAD if self.association.is_open else _BEFORE_BIND):
            self._transport.pause_reading()
        self.wake()

    def eof_received(self) -> bool:
        self._lose(None)
        # A peer that has only shut its own side still gets the answers to what it sent.
        return not self._secure

    def connection_lost(self, exc: Exception | None) -> None:
        self._blocked = False
        self._lose(exc)
        if self._patience and not self._patience.expired():
            self._patience.reschedule(0)

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self.wake()

    @property
    def untouched(self) -> bool:
        """Whether nothing has come from the peer. Bytes from before TLS must not count as inside it."""
        return not self._received and not self._lost

    @property
    def _secure(self) -> bool:
        return self._transport.get_extra_info("ssl_object") is not None

    def _lose(self, error: Exception | None) -> None:
        if self._lost is None:
            self._lost = partial(Cut, *self._explain(error))
        self.wake()

    def _explain(self, error: Exception | None) -> tuple[str, str]:
        layer = self.association.awaited_layer
        if self.association.is_open:
            return "TCP", "the connection was lost"
        if isinstance(error, ssl.SSLError):
            return tls.LAYER, tls.explain(error)
        # In TLS 1.3 a client learns only now that its certificate was refused.
        if layer == "transport" and self._secure:
            return tls.LAYER, "the peer hung up after the handshake; it may not trust our certificate"
        likely = (
            "the port, the transport selector and tls" if layer == "transport" else "the mode and selectors"
        )
        return layer, f"the peer hung up before the bind; check {likely}"

    def wake(self) -> None:
        """End the current `wait`."""
        self._woken.set()

    def poll(self) -> Event | None:
        """The next event. When there is none, what is pending is sent."""
        self._woken.clear()
        # While the peer does not read, our answers to it would only pile up.
        if self._blocked:
            return None
        if (event := self.association.next_event()) is not None:
            return event
        if not self.association.is_open and self._received > _BEFORE_BIND:
            raise ProtocolError("transport", f"there is no bind in the first {_BEFORE_BIND} octets")
        self._flush()
        if self._lost:
            raise self._lost()
        self._unread = 0
        if not self._transport.is_closing():
            self._transport.resume_reading()
            if self.association.is_open and self.association.receiver.active:
                self._acknowledge()
        return None

    def _acknowledge(self) -> None:
        """A sender with Nagle's algorithm on holds back its next SPDU until TCP has acknowledged the last."""
        if _QUICK_ACK is not None:
            with suppress(OSError):
                self._transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)

    def _flush(self) -> None:
        while not self._blocked and not self._transport.is_closing():
            self._unsent = self._unsent or memoryview(self.association.data_to_send())
            if not self._unsent:
                return
            part, self._unsent = self._unsent[:_WRITE], self._unsent[_WRITE:]
            self._transport.write(part)

    async def wait(self, seconds: float) -> bool:
        """Whether anything has happened since the last `poll` or `wait`, or happens in that time."""
        return await self._woken.wait(seconds)

    @asynccontextmanager
    async def while_open(self, seconds: float) -> AsyncIterator[None]:
        """Raises TimeoutError after that time, or Cut as soon as the connection is closed."""
        try:
            async with asyncio.timeout(0 if self._transport.is_closing() else seconds) as self._patience:
                yield
        except TimeoutError:
            if self._lost:
                raise self._lost() from None
            raise
        finally:
            self._patience = None

    async def event(self, deadline: float) -> Event:
        """The next event, which is due by that time on the loop's clock."""
        while (event := self.poll()) is None:
            if not await self.wait(deadline - asyncio.get_running_loop().time()):
                layer = self.association.awaited_layer
                raise Cut(layer, "the peer did not answer in time; it may be overloaded, or not an MTA")
        return event

    def cut(self) -> None:
        self._transport.abort()

    async def close(self) -> None:
        """Send the last words, and let the peer hang up first: a reset could overtake them."""
        try:
            self._flush()
            if not self._transport.is_closing():
                if self._transport.can_write_eof():
                    with suppress(OSError):
                        self._transport.write_eof()
                else:
                    self._transport.close()
            deadline = asyncio.get_running_loop().time() + _LINGER
            while not self._lost and await self.wait(deadline - asyncio.get_running_loop().time()):
                pass
        finally:
            self.cut()

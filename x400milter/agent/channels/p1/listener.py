"""The listening socket, and the limit on connections."""

import asyncio
import logging
import os
import socket
from collections.abc import Mapping

from x400milter.agent.channels.p1.callers import Callers
from x400milter.agent.channels.p1.hop import Hop, P1Shared
from x400milter.agent.channels.p1.recovery import Recovery
from x400milter.agent.channels.p1.responder import Responder
from x400milter.agent.channels.p1.throttle import Throttle
from x400milter.base.errors import Unavailable
from x400milter.config.values import HostPort
from x400milter.runtime.tasks import Tasks

_PAUSE = 1.0  # seconds, when the process is out of descriptors
_SPARE = 8  # calls that may bind when all places are taken, since only the bind says who calls

log = logging.getLogger(__name__)


def _listen(address: HostPort) -> socket.socket:
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, _, _, _, place = min(found, key=lambda each: each[0])  # IPv4, for a name that has both
        listening = socket.create_server(place, family=family, backlog=512, dualstack_ipv6=place[0] == "::")
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else error
        raise Unavailable(f"p1.listen: cannot listen on {address}: {cause}") from None
    listening.setblocking(False)
    return listening


class Listener:
    def __init__(self, shared: P1Shared, hops: Mapping[str, Hop], tasks: Tasks) -> None:
        self.recovery = Recovery()
        self._shared, self._hops, self._tasks = shared, hops, tasks
        self._throttle = Throttle()
        self._address: HostPort | None = None
        self._socket: socket.socket | None = None
        self._callers = Callers()
        self._unbound: dict[asyncio.Task[None], None] = {}  # the oldest first

    def listen(self, address: HostPort | None) -> None:
        """Move to that address, or stay at the old one and raise Unavailable."""
        if address == self._address:
            return
        old = self._address
        self._close()
        try:
            self._open(address)
        except Unavailable:
            self._open(old)
            raise

    def stop(self) -> None:
        self._close()
        for task in self._unbound:
            task.cancel()

    def _open(self, address: HostPort | None) -> None:
        if address:
            self._socket, self._address = _listen(address), address
            self._watch()
            log.info("p1: listening on %s", address)

    def _watch(self) -> None:
        if self._socket:
            asyncio.get_running_loop().add_reader(self._socket, self._accept, self._socket)

    def _close(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self._socket = self._address = None

    def _accept(self, listening: socket.socket) -> None:
        try:
            accepted, (host, *_) = listening.accept()
        except BlockingIOError, ConnectionError:
            return
        except OSError as error:
            log.error("p1: cannot take calls: %s", error)
            asyncio.get_running_loop().remove_reader(listening)
            asyncio.get_running_loop().call_later(_PAUSE, self._watch)
            return
        limit = self._shared.config.p1.connections
        if len(self._unbound) >= max(limit - len(self._callers), min(limit, _SPARE)):
            # Strangers who connect and say nothing must not keep peers out.
            oldest = next(iter(self._unbound))
            del self._unbound[oldest]
            oldest.cancel()
        accepted.setblocking(False)
        self._answer(accepted, host)

    def _answer(self, accepted: socket.socket, host: str) -> None:
        def bound_or_done(_: object = None) -> None:
            self._unbound.pop(task, None)

        responder = Responder(self._shared, self._hops, self.recovery, self._throttle, self._callers)
        task = self._tasks.start(responder.answer(accepted, host, bound_or_done))
        task.add_done_callback(bound_or_done)
        self._unbound[task] = None

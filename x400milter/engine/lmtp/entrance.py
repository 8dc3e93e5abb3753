"""Where a worker gets its LMTP connections: from the listener, or from a worker that it relieves.

An MTA keeps a connection open for its next mail, and there is no moment at which a server can close it and
be sure that no mail is deferred. So after a reload the old worker passes the connection itself to a new one,
between two transactions, and the client notices nothing.
"""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable, Iterator
from enum import IntEnum

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.1


class Stage(IntEnum):
    """How far the dialogue has come."""

    NEW = 0
    WELCOMED = 1  # the client has had our 220
    GREETED = 2  # and has said LHLO


class Entrance:
    """The first process makes it, and all workers share it."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._giving, self._taking = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        for each in (listener, self._giving, self._taking):
            each.setblocking(False)

    def close(self) -> None:
        for each in (self._listener, self._giving, self._taking):
            each.close()

    @contextlib.contextmanager
    def admitting(self, serve: Callable[[socket.socket, Stage], object]) -> Iterator[None]:
        """Whatever is taken goes to `serve` at once. asyncio's own server drops some as it closes."""
        loop = asyncio.get_running_loop()
        sources = {self._listener: self._accept, self._taking: self._take_over}

        def watch(source: socket.socket) -> None:
            if source in sources:
                loop.add_reader(source, admit, source)

        def admit(source: socket.socket) -> None:
            try:
                serve(*sources[source]())
            except BlockingIOError, ConnectionError:
                pass  # another worker was quicker, or the client has left
            except OSError as error:
                log.error("cannot take an LMTP connection: %s", error)
                loop.remove_reader(source)
                loop.call_later(10 * _PAUSE_SECONDS, watch, source)

        for source in sources:
            watch(source)
        try:
            yield
        finally:
            while sources:
                loop.remove_reader(sources.popitem()[0])

    def _accept(self) -> tuple[socket.socket, Stage]:
        return self._listener.accept()[0], Stage.NEW

    def _take_over(self) -> tuple[socket.socket, Stage]:
        stage, descriptors, _, _ = socket.recv_fds(self._taking, 1, 1)
        if not descriptors:
            raise OSError("too many open files")
        return socket.socket(fileno=descriptors[0]), Stage(stage[0])

    async def pass_on(self, descriptor: int, stage: Stage) -> None:
        """Give a connection to a worker that is admitting. The caller then closes its own descriptor."""
        while True:
            with contextlib.suppress(BlockingIOError):
                socket.send_fds(self._giving, [bytes([stage])], [descriptor])
                return
            await asyncio.sleep(_PAUSE_SECONDS)

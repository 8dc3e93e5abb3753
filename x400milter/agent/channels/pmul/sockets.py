"""The channel's UDP sockets."""

import asyncio
import errno
import logging
import socket
from collections.abc import Callable

from x400milter.base.errors import Unavailable
from x400milter.config.pmul import PmulSection

log = logging.getLogger(__name__)

_RECEIVE_BUFFER = 4 * 1024 * 1024
_READ_AT_ONCE = 64


def _bound(host: str, port: int) -> socket.socket:
    opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        opened.setblocking(False)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # nodes on one host share the group
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        opened.bind((host, port))
    except OSError:
        opened.close()
        raise
    return opened


def has_address(settings: PmulSection) -> bool:
    """Where the node's address moves between hosts, only the agent that has it can be the node."""
    try:
        _bound(str(settings.interface), 0).close()
    except OSError:
        return False
    return True


class Sockets:
    def __init__(self, settings: PmulSection, received: Callable[[bytes, str], None]) -> None:
        """`received` is given each datagram and the host that it came from. Raises Unavailable."""
        self._settings, self._received = settings, received
        self._sockets: list[socket.socket] = []
        self._fault = ""
        try:
            self._open(settings)
        except OSError as error:
            self.close()
            raise Unavailable(f"cannot use pmul.interface {settings.interface}: {error.strerror}") from None
        for each in self._sockets:
            asyncio.get_running_loop().add_reader(each, self._read, each)

    def _open(self, settings: PmulSection) -> None:
        interface = str(settings.interface)
        for port in (settings.ack_port, settings.data_port):
            self._sockets.append(_bound(interface, port))
        self._out = self._sockets[0]
        if settings.group:
            group, here = str(settings.group), socket.inet_aton(interface)
            self._out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, here)
            self._out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, settings.ttl)
            self._sockets.append(_bound(group, settings.data_port))
            self._join()

    def _join(self) -> None:
        request = socket.inet_aton(str(self._settings.group)) + socket.inet_aton(
            str(self._settings.interface)
        )
        self._sockets[-1].setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def stale(self) -> bool:
        """Whether the interface has gone, or is another with the same address.

        Multicast is tied to the device, and no error tells a receiver that it went. But joining the group
        again is refused, and sends nothing, only while the address is on the same device.
        """
        try:
            if self._settings.group:
                self._join()
                return True
            _bound(str(self._settings.interface), 0).close()
        except OSError as error:
            return error.errno in (errno.ENODEV, errno.EADDRNOTAVAIL, errno.ENOBUFS)
        return False

    def _read(self, source: socket.socket) -> None:
        for _ in range(_READ_AT_ONCE):
            try:
                datagram, (host, _) = source.recvfrom(0xFFFF)
            except OSError:
                return
            self._received(datagram, host)

    def send(self, datagram: bytes, host: str, port: int) -> None:
        """A datagram that cannot be sent is one more that was lost."""
        try:
            self._out.sendto(datagram, (host, port))
        except OSError as error:
            if self._fault != str(error):
                log.warning("pmul: cannot send to %s: %s", host, error.strerror)
            self._fault = str(error)

    def close(self) -> None:
        for each in self._sockets:
            asyncio.get_running_loop().remove_reader(each)
            each.close()

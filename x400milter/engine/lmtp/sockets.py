"""The sockets on which the engine listens."""

import os
import socket
import stat
import time

from x400milter.base.errors import ConfigError, Unavailable
from x400milter.config.root import Config
from x400milter.config.values import Endpoint, UnixSocket
from x400milter.engine.lmtp.client import DEFAULT_SOCKET, Address, connect

# Owner and group only. A set-group-ID directory gives the socket to the MTA's group.
SOCKET_UMASK = 0o117
_START_SECONDS = 30


def lmtp_endpoint(config: Config) -> Endpoint:
    return config.mail.lmtp or UnixSocket(config.gateway.state_dir / DEFAULT_SOCKET)


def address_of(endpoint: Endpoint) -> Address:
    return str(endpoint.path) if isinstance(endpoint, UnixSocket) else (endpoint.host, endpoint.port)


def listen(endpoint: Endpoint, setting: str) -> socket.socket:
    try:
        if isinstance(endpoint, UnixSocket):
            return _listen_on_path(endpoint, setting)
        family, kind, protocol, _, address = socket.getaddrinfo(
            endpoint.host, endpoint.port, type=socket.SOCK_STREAM
        )[0]
        listener = socket.create_server(address[:2], family=family, backlog=socket.SOMAXCONN)
        # asyncio sets TCP_NODELAY only on sockets that name their protocol.
        return socket.socket(family, kind, protocol, listener.detach())
    except OSError as error:
        raise Unavailable(f"{setting}: cannot listen on {endpoint}: {error.strerror or error}") from None


def wait_for_listener(endpoint: Endpoint, setting: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not _has_listener(endpoint):
        if time.monotonic() > deadline:
            raise Unavailable(f"{setting}: nothing has begun to listen on {endpoint}")
        time.sleep(0.01)


def _has_listener(endpoint: Endpoint) -> bool:
    try:
        connect(address_of(endpoint)).close()
    except OSError:
        return False
    return True


def _listen_on_path(endpoint: UnixSocket, setting: str) -> socket.socket:
    path = endpoint.path
    if os.path.lexists(path):
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise ConfigError(f"{setting}: {path} exists and is not a socket")
        if _has_listener(endpoint):
            raise Unavailable(f"{setting}: another process listens on {endpoint}")
        path.unlink()
    umask = os.umask(SOCKET_UMASK)
    try:
        return socket.create_server(str(path), family=socket.AF_UNIX, backlog=socket.SOMAXCONN)
    finally:
        os.umask(umask)

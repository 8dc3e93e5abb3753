"""The agent's end of the link."""

import logging
import os
from collections.abc import Callable, Sequence

import zmq
from msgspec import Struct
from zmq.utils import z85

from x400milter.base.errors import ConfigError, DecodeError
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.config.root import Config
from x400milter.link.keys import read_key
from x400milter.link.messages import AnyMessage, Message
from x400milter.link.socket import Port, from_frames, ipc_address, local_socket, to_frames, use_tcp

log = logging.getLogger(__name__)

_ZAP_ADDRESS = "inproc://zeromq.zap.01"  # ZeroMQ RFC 27


class Caller(Struct, frozen=True):
    """One connection. An engine that reconnects is a new caller."""

    identity: bytes
    local: bool


OnMessage = Callable[[Caller, int, AnyMessage, list[bytes]], None]


class LinkServer:
    def __init__(self, config: Config, on_message: OnMessage) -> None:
        self._on_message = on_message
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._ports: dict[bool, Port] = {}
        self._gate: Port | None = None
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._engine_keys = {key.text.encode() for key in config.link.engine_keys}

    def start(self) -> None:
        umask = os.umask(0o177)
        try:
            self._bind(self._router(local=True), ipc_address(local_socket(self._config.gateway.state_dir)))
        finally:
            os.umask(umask)
        link = self._config.link
        if link.listen and link.key_file:
            # Without a gate ZeroMQ lets in every key, so it comes first.
            self._gate = Port(self._context.socket(zmq.REP), self._check_key)
            self._gate.socket.bind(_ZAP_ADDRESS)
            socket = self._router(local=False)
            # This holds for a stranger's handshake too. The rest is room for a reload that raises the limit.
            socket.maxmsgsize = 2 * max(self._config.limits.message_size, DEFAULT_LIMITS.message_size)
            socket.curve_server = True
            socket.curve_publickey, socket.curve_secretkey = read_key(link.key_file)
            self._bind(socket, use_tcp(socket, link.listen))

    def close(self) -> None:
        for port in (*self._ports.values(), self._gate):
            if port:
                port.socket.linger = 200  # ms, for the last answers
                port.close()
        self._context.term()

    def send(self, to: Caller, number: int, message: Message, contents: Sequence[bytes] = ()) -> bool:
        """False when the caller has gone."""
        return self._ports[to.local].send([to.identity, *to_frames(number, message, contents)])

    def _router(self, local: bool) -> zmq.Socket[bytes]:
        socket = self._context.socket(zmq.ROUTER)
        socket.router_mandatory = True
        socket.sndhwm = 0  # the engines' slots and requests bound what we send
        self._ports[local] = Port(socket, lambda frames: self._received(Caller(frames[0], local), frames[1:]))
        return socket

    def _bind(self, socket: zmq.Socket[bytes], address: str) -> None:
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise ConfigError(
                f"cannot listen for engines at {address}: {zmq.strerror(error.errno or 0)}"
            ) from None

    def _received(self, caller: Caller, frames: list[bytes]) -> None:
        try:
            self._on_message(caller, *from_frames(frames))
        except DecodeError as error:
            log.error("an engine is ignored: %s", error)

    def _check_key(self, frames: list[bytes]) -> None:
        version, request, _, address, _, mechanism, *credentials = frames
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b"none"
        known = key in self._engine_keys
        if not known:
            log.warning(
                "refused an engine at %s: key %s is not in engine_keys", address.decode(), key.decode()
            )
        if self._gate:
            self._gate.send([version, request, b"200" if known else b"400", b"", b"", b""])

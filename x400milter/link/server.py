"""The agent's end of the link.

A key is checked when its engine connects, and again with each message: a reload may have removed it, and
ZeroMQ cannot end one connection of a ROUTER.
"""

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from weakref import WeakValueDictionary

import zmq
from msgspec import Struct
from zmq.utils import z85

from x400milter.base.errors import ConfigError, DecodeError
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.config.root import Config
from x400milter.link.keys import read_key
from x400milter.link.messages import (
    KEY_REMOVED,
    MESSAGE_IDS,
    PIECES,
    RESOLVE_AHEAD,
    AnyMessage,
    Done,
    EngineRequest,
    Failed,
    Fetch,
    Message,
    Piece,
)
from x400milter.link.pieces import Pieces
from x400milter.link.socket import (
    Frame,
    KeyedPort,
    Port,
    from_frames,
    ipc_address,
    local_socket,
    to_frames,
    use_tcp,
)

log = logging.getLogger(__name__)

_ZAP_ADDRESS = "inproc://zeromq.zap.01"  # ZeroMQ RFC 27
_FEATURES = (PIECES, MESSAGE_IDS, RESOLVE_AHEAD)


class Caller(Struct, frozen=True):
    """One connection. An engine that reconnects is a new caller."""

    identity: bytes
    key: bytes | None = None  # None on this host

    @property
    def local(self) -> bool:
        return self.key is None


OnMessage = Callable[[Caller, int, AnyMessage, list[bytes]], None]


class LinkServer:
    def __init__(self, config: Config, on_message: OnMessage) -> None:
        self._on_message = on_message
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._ports: dict[bool, Port] = {}
        self._gate: Port | None = None
        self._pieces: WeakValueDictionary[Caller, Pieces] = WeakValueDictionary()
        self._engine_keys: set[bytes] = set()
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._config = config
        keys = {key.text.encode() for key in config.link.engine_keys}
        for key in self._engine_keys - keys:
            log.info("key %s has left engine_keys; its engines are refused from now on", key.decode())
        self._engine_keys = keys
        for caller, pieces in self._pieces.items():
            if not self.allows(caller):
                pieces.break_off()

    def allows(self, caller: Caller) -> bool:
        return caller.local or caller.key in self._engine_keys

    def pieces(self, caller: Caller) -> Pieces:
        """Whoever offers or fetches a content must keep the result meanwhile."""
        send, connected = partial(self.send, caller), partial(self.reaches, caller)
        return self._pieces.get(caller) or self._pieces.setdefault(
            caller, Pieces(send, connected, caller.local)
        )

    def reaches(self, caller: Caller) -> bool:
        """ZeroMQ tells a ROUTER that a connection has gone only when it sends."""
        return self.send(caller, 0, Done())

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

    def send(self, to: Caller, number: int, message: Message, contents: Sequence[Frame] = ()) -> bool:
        """False when the caller has gone."""
        return self._ports[to.local].send([to.identity, *to_frames(number, message, contents)])

    def _router(self, local: bool) -> zmq.Socket[bytes]:
        socket = self._context.socket(zmq.ROUTER)
        socket.router_mandatory = True
        socket.sndhwm = 0  # the engines' slots and requests bound what we send
        if local:
            port = Port(socket, lambda frames: self._received(Caller(frames[0]), frames[1:]))
        else:
            port = KeyedPort(socket, lambda frames: self._received(Caller(frames[1], frames[0]), frames[2:]))
        self._ports[local] = port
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
            number, message, contents = from_frames(frames)
        except DecodeError as error:
            log.error("an engine is ignored: %s", error)
            return
        if isinstance(message, Fetch | Piece):
            self.pieces(caller).received(number, message, contents)
        elif isinstance(message, Done):
            self.send(caller, number, Done(_FEATURES))
        elif self.allows(caller):
            self._on_message(caller, number, message, contents)
        elif isinstance(message, EngineRequest):
            self.send(caller, number, Failed(KEY_REMOVED))

    def _check_key(self, frames: list[bytes]) -> None:
        version, request, _, address, _, mechanism, *credentials = frames
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b"none"
        known = key in self._engine_keys
        if not known:
            log.warning(
                "refused an engine at %s: key %s is not in engine_keys", address.decode(), key.decode()
            )
        if self._gate:
            self._gate.send([version, request, b"200" if known else b"400", b"", key, b""])

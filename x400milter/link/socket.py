"""A ZeroMQ socket on the event loop, and the frames of a message."""

import asyncio
import os
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import msgspec
import zmq

from x400milter.base.errors import DecodeError
from x400milter.config.values import HostPort
from x400milter.link.messages import VERSION, AnyMessage, Message

Frame = bytes | memoryview

_LONGEST_SOCKET_PATH = 100  # sun_path has 104 to 108 bytes
_HEARTBEAT_MS = 5_000
_DEAD_AFTER_MS = 60_000
_EVENTS, _POLLIN, _NOBLOCK = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK)
_NOBLOCK_MORE = _NOBLOCK | int(zmq.SNDMORE)
_READS_PER_TURN = 64

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(tuple[int, AnyMessage]).decode


def to_frames(number: int, message: Message, contents: Sequence[Frame] = ()) -> list[Frame]:
    return [VERSION, _encode((number, message)), *contents]


def from_frames(frames: list[bytes]) -> tuple[int, AnyMessage, list[bytes]]:
    if len(frames) < 2 or frames[0] != VERSION:
        spoken = b"".join(frames[:1])[:40]
        raise DecodeError(f"the other end speaks {spoken!r}, and this one {VERSION!r}")
    try:
        number, message = _decode(frames[1])
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DecodeError(f"a link message is not understood: {error}") from None
    return number, message, frames[2:]


def local_socket(state_dir: Path) -> Path:
    return state_dir / "link.sock"


@cache
def ipc_address(path: Path) -> str:
    if len(os.fsencode(path)) > _LONGEST_SOCKET_PATH:
        return f"ipc:///proc/self/fd/{os.open(path.parent, os.O_PATH)}/{path.name}"
    return f"ipc://{path}"


def use_tcp(socket: zmq.Socket[bytes], where: HostPort) -> str:
    """Prepare the socket for TCP, and return the address in ZeroMQ's spelling."""
    socket.ipv6 = ":" in where.host
    socket.heartbeat_ivl = _HEARTBEAT_MS
    socket.heartbeat_timeout = _DEAD_AFTER_MS
    return f"tcp://{where}"


class Port:
    """Calls back with each message. zmq.asyncio would cost several futures for each."""

    def __init__(self, socket: zmq.Socket[bytes], on_frames: Callable[[list[bytes]], None]) -> None:
        self.socket = socket
        self._on_frames = on_frames
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._read_scheduled = False
        socket.linger = 0
        self._loop.add_reader(self._descriptor, self._read)
        self._read_soon()

    def send(self, frames: Sequence[Frame]) -> bool:
        """Whether the message was queued; it is not when nobody is connected."""
        if self.socket.closed:
            return False
        self._read_soon()  # the descriptor is edge-triggered, and sending may use up its edge
        try:
            for frame in frames[:-1]:
                self.socket.send(frame, _NOBLOCK_MORE, copy=False)
            self.socket.send(frames[-1], _NOBLOCK, copy=False)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return False
        return True

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self.socket.close()

    def _receive(self) -> list[bytes]:
        return [frame.bytes for frame in self._receive_frames()]

    def _receive_frames(self) -> list[zmq.Frame]:
        """As `recv_multipart`, without its question to the socket after each frame."""
        frames = [self.socket.recv(_NOBLOCK, copy=False)]
        while frames[-1].more:
            frames.append(self.socket.recv(_NOBLOCK, copy=False))
        return frames

    def _read_soon(self) -> None:
        if not self._read_scheduled:
            self._read_scheduled = True
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        self._read_scheduled = False
        for _ in range(_READS_PER_TURN):
            if self.socket.closed or not int(self.socket.get(_EVENTS)) & _POLLIN:
                return
            try:
                self._on_frames(self._receive())
            except BaseException:
                self._read_soon()
                raise
        self._read_soon()


class KeyedPort(Port):
    """Puts before each message's frames the User-Id that its connection was given (ZeroMQ RFC 27)."""

    def _receive(self) -> list[bytes]:
        frames = self._receive_frames()
        return [str(frames[-1].get("User-Id")).encode(), *(frame.bytes for frame in frames)]

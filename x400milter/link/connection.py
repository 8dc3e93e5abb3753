"""An engine's connection to one agent: its requests, and the deliveries that it holds."""

import asyncio
import contextlib
import itertools
import logging
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence

import zmq
from msgspec.structs import replace
from zmq.utils.monitor import parse_monitor_message

from x400milter.base import human
from x400milter.base.errors import DecodeError, Unavailable
from x400milter.base.failure import try_later
from x400milter.config.link import RemoteAgent
from x400milter.config.root import Config
from x400milter.link.keys import read_key
from x400milter.link.messages import (
    KEY_REMOVED,
    PIECES,
    RELAY_CHECK,
    AnyMessage,
    CheckRelay,
    Deliver,
    Delivered,
    Done,
    Failed,
    Fetch,
    InPieces,
    Message,
    Piece,
    Ready,
    RelayIsBack,
    Submit,
)
from x400milter.link.pieces import Offer, Pieces
from x400milter.link.socket import Frame, Port, from_frames, ipc_address, local_socket, to_frames, use_tcp
from x400milter.runtime.service import state_dir

log = logging.getLogger(__name__)

Handler = Callable[[Deliver, bytes], Awaitable[Delivered]]
RelayCheck = Callable[[], Awaitable[bool]]

AGENT_DOWN = try_later("the X.400 agent is not running, or cannot be reached", "4.4.1")
_AGENT_SLOW = try_later("the X.400 agent did not answer in time", "4.4.2")
_SUSPECT_SECONDS = 60.0
_REFUSED_SECONDS = 5.0
_LINGER_MS = 200  # for the word that we are stopping, without which the agent would suspect our mail


class AgentConnection:
    """ZeroMQ reconnects it."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], on_change: Callable[[], None]) -> None:
        self.name = "the local agent"
        self.up = False
        self.suspect_until = 0.0
        self.deliveries: dict[int, asyncio.Task[None]] = {}
        self._fetching: dict[int, asyncio.Task[None]] = {}  # deliveries whose content is on its way
        self._unconfirmed: dict[int, Delivered] = {}
        self._requests: dict[int, asyncio.Future[AnyMessage]] = {}
        self._timers: dict[int, asyncio.TimerHandle] = {}  # of those requests
        self._numbers = itertools.count(1)
        self._handler: Handler | None = None
        self._slots = 0
        self._check_relay: RelayCheck | None = None
        self._checking: asyncio.Task[None] | None = None
        self._worker = secrets.token_hex(8)
        self._features: tuple[str, ...] | None = None
        self._on_change = on_change
        self._has_keys = self._complained = False
        socket = context.socket(zmq.DEALER)
        socket.immediate = True  # a request must fail, not wait in a buffer, while the agent is down
        socket.sndhwm = 0
        self._port = Port(socket, self._received)
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        self._monitor = Port(socket.get_monitor_socket(events), self._event)

    def connect(self, config: Config, agent: RemoteAgent | None) -> None:
        socket = self._port.socket
        if agent and config.link.key_file:
            self.name, self._has_keys = f"the agent at {agent.address}", True
            socket.curve_publickey, socket.curve_secretkey = read_key(config.link.key_file)
            socket.curve_serverkey = agent.key.text.encode()
            self._address = use_tcp(socket, agent.address)
        else:
            self._address = ipc_address(local_socket(state_dir(config)))
        self._pieces = Pieces(self._send, lambda: self.up, local=agent is None)
        socket.connect(self._address)

    def close(self) -> None:
        if self._unconfirmed:
            count = human.count(len(self._unconfirmed), "message")
            log.warning("%s has not recorded the delivery of %s, which may be repeated", self.name, count)
        for task in filter(None, (self._checking, *self._fetching.values())):
            task.cancel()
        self._port.socket.linger = _LINGER_MS if self.up else 0
        self._port.socket.disable_monitor()
        self._monitor.close()
        self._port.close()

    async def features(self, seconds: float) -> tuple[str, ...]:
        """Those of the agent, which is asked once for each connection. Raises Unavailable."""
        if self._features is None:
            answer = await self._exchange(Done(), (), seconds)
            if isinstance(answer, Failed) and answer.failure in (AGENT_DOWN, _AGENT_SLOW):
                raise Unavailable(answer.failure.text)
            self._features = answer.features if isinstance(answer, Done) else ()
        return self._features

    async def request(self, message: Message, contents: Sequence[bytes], seconds: float) -> AnyMessage:
        """Gives up after `seconds` without progress."""
        if not (isinstance(message, Submit) and self._pieces.are_needed_for(contents)):
            return await self._exchange(message, contents, seconds)
        try:
            if PIECES not in await self.features(seconds):
                return await self._exchange(message, contents, seconds)
        except Unavailable:
            return Failed(_AGENT_SLOW if self.up else AGENT_DOWN)
        offer = self._pieces.offer(contents)
        try:
            return await self._exchange(replace(message, in_pieces=offer.label), (), seconds, offer)
        finally:
            self._pieces.withdraw(offer)

    async def _exchange(
        self, message: Message, contents: Sequence[bytes], seconds: float, offer: Offer | None = None
    ) -> AnyMessage:
        number, loop = next(self._numbers), asyncio.get_running_loop()
        answer = self._requests[number] = loop.create_future()
        self._timers[number] = loop.call_later(seconds, self._time_is_up, number, seconds, offer)
        try:
            result = await answer if self._send(number, message, contents) else Failed(AGENT_DOWN)
        finally:
            del self._requests[number]
            self._timers.pop(number).cancel()
        if isinstance(result, Failed) and result.failure in (_AGENT_SLOW, KEY_REMOVED):
            self.suspect_until = time.monotonic() + _SUSPECT_SECONDS
        return result

    def _time_is_up(self, number: int, seconds: float, offer: Offer | None) -> None:
        if offer and (left := self._pieces.progress_at(offer) + seconds - time.monotonic()) > 0:
            later = asyncio.get_running_loop().call_later
            self._timers[number] = later(left, self._time_is_up, number, seconds, offer)
        elif not self._requests[number].done():
            self._requests[number].set_result(Failed(_AGENT_SLOW))

    def offer(self, handler: Handler, slots: int, check_relay: RelayCheck | None = None) -> None:
        self._handler, self._slots, self._check_relay = handler, slots, check_relay
        self.announce()

    def announce(self) -> None:
        """Say what we hold, and repeat the outcomes that the agent has not committed."""
        if self._handler:
            features = (PIECES, RELAY_CHECK) if self._check_relay else (PIECES,)
            self._send(0, Ready(self._slots, (*self.deliveries, *self._unconfirmed), features, self._worker))
            for number, outcome in self._unconfirmed.items():
                self._send(number, outcome)

    @property
    def busy(self) -> bool:
        return bool(self.deliveries or self._fetching or self._unconfirmed)

    def _send(self, number: int, message: Message, contents: Sequence[Frame] = ()) -> bool:
        return self._port.send(to_frames(number, message, contents))

    def _event(self, frames: list[bytes]) -> None:
        event = parse_monitor_message(frames)["event"]
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.up, self._complained = True, False
            log.info("connected to %s", self.name)
            self.announce()
            self._on_change()
        elif self.up:
            self.up, self._features = False, None
            log.warning("lost the link to %s", self.name)
            self._pieces.break_off()
            for answer in self._requests.values():
                if not answer.done():
                    answer.set_result(Failed(AGENT_DOWN))
            self._on_change()
        elif self._has_keys:  # otherwise the agent has only died while we called
            if not self._complained:
                log.error(
                    "%s ended the handshake: check its key here, and ours in its engine_keys", self.name
                )
            self._complained = True
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:  # ZeroMQ itself never calls again after that
                asyncio.get_running_loop().call_later(_REFUSED_SECONDS, self._reconnect)

    def _reconnect(self) -> None:
        if not self.up and not self._port.socket.closed:
            with contextlib.suppress(zmq.ZMQError):
                self._port.socket.disconnect(self._address)
            self._port.socket.connect(self._address)

    def _received(self, frames: list[bytes]) -> None:
        try:
            number, message, contents = from_frames(frames)
        except DecodeError as error:
            log.error("%s: %s", self.name, error)
            return
        if isinstance(message, Fetch | Piece):
            self._pieces.received(number, message, contents)
        elif isinstance(message, Deliver):
            self._take(number, message, b"".join(contents))
        elif isinstance(message, CheckRelay):
            if self._check_relay and (not self._checking or self._checking.done()):
                self._checking = asyncio.create_task(self._report_relay(self._check_relay))
        elif isinstance(message, Done) and not message.features:
            self._unconfirmed.pop(number, None)
        elif (answer := self._requests.get(number)) and not answer.done():
            answer.set_result(message)

    async def _report_relay(self, check: RelayCheck) -> None:
        if await check():
            self._send(0, RelayIsBack())

    def _take(self, number: int, request: Deliver, content: bytes) -> None:
        if earlier := self._fetching.pop(number, None):
            earlier.cancel()  # the agent has withdrawn it
        # Work that we hold from before the agent's restart is answered for, not done twice.
        if not self._handler or number in self.deliveries or number in self._unconfirmed:
            self.announce()
        elif request.in_pieces:
            self._fetching[number] = asyncio.create_task(self._fetch(number, request, request.in_pieces))
        else:
            self.deliveries[number] = asyncio.create_task(
                self._deliver(self._handler, number, request, content)
            )

    async def _fetch(self, number: int, request: Deliver, label: InPieces) -> None:
        try:
            content = b"".join(await self._pieces.read(label))
        except Unavailable as error:
            log.warning("%s: %s; the agent keeps it", request.queue_id, error)
            del self._fetching[number]
        else:
            del self._fetching[number]
            self._take(number, replace(request, in_pieces=None), content)

    async def _deliver(self, handler: Handler, number: int, request: Deliver, content: bytes) -> None:
        try:
            outcome = await handler(request, content)
        except Exception:
            log.exception("%s: the delivery failed unexpectedly", request.queue_id)
            outcome = Delivered({})  # a recipient without an outcome is tried again
        finally:
            del self.deliveries[number]
        self._unconfirmed[number] = outcome
        self._send(number, outcome)

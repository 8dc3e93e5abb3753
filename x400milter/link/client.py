"""The engine's end of the link."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Self

import zmq
from zmq.utils.monitor import parse_monitor_message

from x400milter.base.errors import DecodeError, Refused
from x400milter.base.failure import Failure, try_later
from x400milter.config.link import RemoteAgent
from x400milter.config.root import Config
from x400milter.link.keys import read_key
from x400milter.link.messages import (
    AnyMessage,
    Deliver,
    Delivered,
    Done,
    Failed,
    Message,
    Reachable,
    Ready,
    Resolve,
    Resolved,
    Submit,
    Submitted,
)
from x400milter.link.socket import Port, from_frames, ipc_address, local_socket, to_frames, use_tcp
from x400milter.runtime.service import state_dir

log = logging.getLogger(__name__)

Handler = Callable[[Deliver, bytes], Awaitable[Delivered]]

_RESOLVE_SECONDS = 25.0  # within the 30 s that Postfix gives a milter
_SUBMIT_SECONDS = 240.0
_READY_SECONDS = 5.0
_RESTART_SECONDS = 3.0  # requests wait this long for an agent that is starting
_RECONNECT_SECONDS = 0.25
# Enough for the milter's two questions about one recipient. The agent routes anew at submission.
_REMEMBER_SECONDS = 1.0
_SUSPECT_SECONDS = 60.0
_AGENT_DOWN = try_later("the X.400 agent is not running, or cannot be reached", "4.4.1")
_AGENT_SLOW = try_later("the X.400 agent did not answer in time", "4.4.2")


class _Connection:
    """The link to one agent. ZeroMQ reconnects it."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], on_change: Callable[[], None]) -> None:
        self.name = "the local agent"
        self.up = False
        self.suspect_until = 0.0
        self.deliveries: dict[int, asyncio.Task[None]] = {}
        self._unconfirmed: dict[int, Delivered] = {}
        self._requests: dict[int, asyncio.Future[AnyMessage]] = {}
        self._numbers = itertools.count(1)
        self._handler: Handler | None = None
        self._slots = 0
        self._on_change = on_change
        self._complained = False
        socket = context.socket(zmq.DEALER)
        socket.immediate = True  # a request must fail, not wait in a buffer, while the agent is down
        socket.sndhwm = 0
        self._port = Port(socket, self._received)
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        self._monitor = Port(socket.get_monitor_socket(events), self._event)

    def connect(self, config: Config, agent: RemoteAgent | None) -> None:
        socket = self._port.socket
        if agent and config.link.key_file:
            self.name = f"the agent at {agent.address}"
            socket.curve_publickey, socket.curve_secretkey = read_key(config.link.key_file)
            socket.curve_serverkey = agent.key.text.encode()
            self._address = use_tcp(socket, agent.address)
        else:
            self._address = ipc_address(local_socket(state_dir(config)))
        socket.connect(self._address)

    def close(self) -> None:
        self._port.socket.disable_monitor()
        self._monitor.close()
        self._port.close()

    async def request(self, message: Message, contents: Sequence[bytes], seconds: float) -> AnyMessage:
        number = next(self._numbers)
        answer: asyncio.Future[AnyMessage] = asyncio.get_running_loop().create_future()
        self._requests[number] = answer
        try:
            if not self._port.send(to_frames(number, message, contents)):
                return Failed(_AGENT_DOWN)
            async with asyncio.timeout(seconds):
                return await answer
        except TimeoutError:
            self.suspect_until = time.monotonic() + _SUSPECT_SECONDS
            return Failed(_AGENT_SLOW)
        finally:
            del self._requests[number]

    def offer(self, handler: Handler | None, slots: int) -> None:
        self._handler, self._slots = handler, slots
        self.announce()

    def announce(self) -> None:
        """Say what we hold, and repeat the outcomes that the agent has not committed."""
        if self._handler:
            self._port.send(to_frames(0, Ready(self._slots, (*self.deliveries, *self._unconfirmed))))
            for number, outcome in self._unconfirmed.items():
                self._port.send(to_frames(number, outcome))

    @property
    def busy(self) -> bool:
        return bool(self.deliveries or (self.up and self._unconfirmed))

    def _event(self, frames: list[bytes]) -> None:
        event = parse_monitor_message(frames)["event"]
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.up, self._complained = True, False
            log.info("connected to %s", self.name)
            self.announce()
            self._on_change()
        elif self.up:
            self.up = False
            log.warning("lost the link to %s", self.name)
            for answer in self._requests.values():
                if not answer.done():
                    answer.set_result(Failed(_AGENT_DOWN))
            self._on_change()
        else:
            if not self._complained:
                log.error(
                    "%s ended the handshake: check its key here, and ours in its engine_keys", self.name
                )
            self._complained = True
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:  # ZeroMQ itself never calls again after that
                asyncio.get_running_loop().call_later(_READY_SECONDS, self._reconnect)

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
        if isinstance(message, Done):
            self._unconfirmed.pop(number, None)
        elif isinstance(message, Deliver):
            # Work that we hold from before the agent's restart is answered for, not done twice.
            if self._handler and number not in self.deliveries and number not in self._unconfirmed:
                work = self._deliver(self._handler, number, message, b"".join(contents))
                self.deliveries[number] = asyncio.create_task(work)
        elif (answer := self._requests.get(number)) and not answer.done():
            answer.set_result(message)

    async def _deliver(self, handler: Handler, number: int, request: Deliver, content: bytes) -> None:
        try:
            outcome = await handler(request, content)
        except Exception:
            log.exception("%s: the delivery failed unexpectedly", request.queue_id)
            outcome = Delivered({})  # a recipient without an outcome is tried again
        finally:
            del self.deliveries[number]
        self._unconfirmed[number] = outcome
        self._port.send(to_frames(number, outcome))


class AgentLink:
    """Asks the first agent that is up, and takes deliveries from all of them."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._connections: list[_Connection] = []
        self._changed = asyncio.Event()
        self._changed_at = time.monotonic()
        self._reachable: dict[str, Reachable] = {}
        self._forget_at = 0.0

    async def __aenter__(self) -> Self:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        for agent in self._config.link.agents or (None,):
            self._connections.append(_Connection(self._context, self._change))
            self._connections[-1].connect(self._config, agent)
        return self

    async def __aexit__(self, *_: object) -> None:
        for connection in self._connections:
            connection.close()
        self._context.term()

    async def resolve(self, address: str) -> Reachable | Failure:
        if (now := time.monotonic()) >= self._forget_at:
            self._reachable, self._forget_at = {}, now + _REMEMBER_SECONDS
        if known := self._reachable.get(address):
            return known
        answer = await self.request(Resolve(address), (), _RESOLVE_SECONDS)
        if not isinstance(answer, Resolved):
            return _failure_in(answer)
        if not isinstance(answer.answer, Reachable):
            return answer.answer.failure
        self._reachable[address] = answer.answer
        return answer.answer

    async def submit(self, request: Submit, contents: Sequence[bytes]) -> Submitted:
        answer = await self.request(request, contents, _SUBMIT_SECONDS)
        if isinstance(answer, Submitted):
            return answer
        raise Refused(_failure_in(answer))

    async def request(self, message: Message, contents: Sequence[bytes], seconds: float) -> AnyMessage:
        """One try at one agent: a request whose answer is lost may have been served."""
        connection = self._preferred() or await self._first_up()
        return await connection.request(message, contents, seconds) if connection else Failed(_AGENT_DOWN)

    async def serve(self, handler: Handler, slots: int) -> None:
        """Take deliveries until cancelled. Those under way go on; `drain` waits for them."""
        try:
            for connection in self._connections:
                connection.offer(handler, slots)
            while True:
                await asyncio.sleep(_READY_SECONDS)
                for connection in self._connections:
                    connection.announce()
        finally:
            for connection in self._connections:
                connection.offer(handler, 0)

    async def drain(self, seconds: float) -> None:
        """Wait until the agents have committed the outcomes of all deliveries."""
        deadline = time.monotonic() + seconds
        while any(connection.busy for connection in self._connections) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    def _change(self) -> None:
        self._changed_at = time.monotonic()
        self._forget_at = 0.0  # an agent that has gone must show at RCPT
        self._changed.set()

    def _preferred(self) -> _Connection | None:
        now = time.monotonic()
        return min((c for c in self._connections if c.up), key=lambda c: c.suspect_until > now, default=None)

    async def _first_up(self) -> _Connection | None:
        seconds = max(self._changed_at + _RESTART_SECONDS - time.monotonic(), _RECONNECT_SECONDS)
        self._changed.clear()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._changed.wait(), seconds)
        return self._preferred()


def _failure_in(answer: AnyMessage) -> Failure:
    if isinstance(answer, Failed):
        return answer.failure
    return try_later(f"the X.400 agent answered with {type(answer).__name__}")

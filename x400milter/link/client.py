"""The engine's end of the link."""

import asyncio
import contextlib
import time
from collections.abc import Iterable, Sequence
from typing import Self

import zmq

from x400milter.base.errors import Refused, Unavailable
from x400milter.base.failure import Failure, try_later
from x400milter.config.root import Config
from x400milter.link.connection import AGENT_DOWN, AgentConnection, Handler, RelayCheck
from x400milter.link.messages import (
    MESSAGE_IDS,
    RESOLVE_AHEAD,
    AnyMessage,
    Failed,
    FindMessageIds,
    FoundMessageIds,
    Message,
    Reachable,
    Resolve,
    ResolveAhead,
    Resolved,
    ResolvedAhead,
    Submit,
    Submitted,
)

_RESOLVE_SECONDS = 25.0  # within the 30 s that Postfix gives a milter
_SUBMIT_SECONDS = 240.0  # without progress
_READY_SECONDS = 5.0
_RESTART_SECONDS = 3.0  # requests wait this long for an agent that is starting
_RECONNECT_SECONDS = 0.25
# Enough for the milter's two questions about one recipient. The agent routes anew at submission.
_REMEMBER_SECONDS = 1.0


class AgentLink:
    """Asks the first agent that is up, and takes deliveries from all of them."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._connections: list[AgentConnection] = []
        self._changed = asyncio.Event()
        self._changed_at = time.monotonic()
        self._reachable: dict[tuple[str, str | None], Reachable] = {}
        self._forget_at = 0.0

    async def __aenter__(self) -> Self:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        for agent in self._config.link.agents or (None,):
            self._connections.append(AgentConnection(self._context, self._change))
            self._connections[-1].connect(self._config, agent)
        return self

    async def __aexit__(self, *_: object) -> None:
        for connection in self._connections:
            connection.close()
        self._context.term()

    def _forget_old_answers(self) -> None:
        if (now := time.monotonic()) >= self._forget_at:
            self._reachable, self._forget_at = {}, now + _REMEMBER_SECONDS

    async def resolve_ahead(self, addresses: Iterable[str], sender: str) -> None:
        """One round trip in place of those that `resolve` is about to need. It may do nothing."""
        self._forget_old_answers()
        unknown = tuple(address for address in addresses if (address, sender) not in self._reachable)
        if len(unknown) < 2 or not (connection := self._preferred()):
            return
        with contextlib.suppress(Unavailable):
            if RESOLVE_AHEAD in await connection.features(_RESOLVE_SECONDS):
                answer = await connection.request(ResolveAhead(unknown, sender), (), _RESOLVE_SECONDS)
                if isinstance(answer, ResolvedAhead):
                    self._forget_old_answers()
                    self._reachable |= {(address, sender): one for address, one in answer.reachable.items()}

    async def resolve(self, address: str, sender: str | None = None) -> Reachable | Failure:
        self._forget_old_answers()
        if known := self._reachable.get((address, sender)):
            return known
        answer = await self.request(Resolve(address, sender), (), _RESOLVE_SECONDS)
        if not isinstance(answer, Resolved):
            return _failure_in(answer)
        if not isinstance(answer.answer, Reachable):
            return answer.answer.failure
        self._reachable[address, sender] = answer.answer
        return answer.answer

    async def find_message_ids(self, keys: Iterable[str]) -> dict[str, str]:
        """Empty from an agent of a release that remembers none. Raises Unavailable."""
        if not (request := FindMessageIds(tuple(keys))).keys:
            return {}
        if not (connection := self._preferred() or await self._first_up()):
            raise Unavailable(AGENT_DOWN.text)
        if MESSAGE_IDS not in await connection.features(_RESOLVE_SECONDS):
            return {}
        answer = await connection.request(request, (), _RESOLVE_SECONDS)
        if isinstance(answer, FoundMessageIds):
            return answer.ids
        raise Unavailable(_failure_in(answer).text)

    async def submit(self, request: Submit, contents: Sequence[bytes]) -> Submitted:
        answer = await self.request(request, contents, _SUBMIT_SECONDS)
        if isinstance(answer, Submitted):
            return answer
        raise Refused(_failure_in(answer))

    async def request(self, message: Message, contents: Sequence[bytes], seconds: float) -> AnyMessage:
        """One try at one agent: a request whose answer is lost may have been served."""
        connection = self._preferred() or await self._first_up()
        return await connection.request(message, contents, seconds) if connection else Failed(AGENT_DOWN)

    async def serve(self, handler: Handler, slots: int, check_relay: RelayCheck | None = None) -> None:
        """Take deliveries until cancelled. Those under way go on; `drain` waits for them.

        `check_relay` says whether the relay can be used. An agent asks while it shows the relay as down.
        """
        try:
            for connection in self._connections:
                connection.offer(handler, slots, check_relay)
            while True:
                await asyncio.sleep(_READY_SECONDS)
                for connection in self._connections:
                    connection.announce()
        finally:
            for connection in self._connections:
                connection.offer(handler, 0)

    async def drain(self, seconds: float) -> None:
        """Wait until the agents have committed the outcomes of all deliveries, even after a restart."""
        deadline = time.monotonic() + seconds
        while any(connection.busy for connection in self._connections) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    def _change(self) -> None:
        self._changed_at = time.monotonic()
        self._forget_at = 0.0  # an agent that has gone must show at RCPT
        self._changed.set()

    def _preferred(self) -> AgentConnection | None:
        now = time.monotonic()
        return min((c for c in self._connections if c.up), key=lambda c: c.suspect_until > now, default=None)

    async def _first_up(self) -> AgentConnection | None:
        seconds = max(self._changed_at + _RESTART_SECONDS - time.monotonic(), _RECONNECT_SECONDS)
        self._changed.clear()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._changed.wait(), seconds)
        return self._preferred()


def _failure_in(answer: AnyMessage) -> Failure:
    if isinstance(answer, Failed):
        return answer.failure
    return try_later(f"the X.400 agent answered with {type(answer).__name__}")

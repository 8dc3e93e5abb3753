"""Large contents cross the link in pieces, which the receiver fetches.

A message names its contents in `InPieces`, and the sender keeps them on offer. The receiver begins when it
has room, and asks for only as much at a time as the connection carries in a moment. So nothing piles up in
ZeroMQ or the network, and small mail and signs of life pass between the pieces.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import secrets
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence

from msgspec import Struct

from x400milter.base.buffer import Buffer
from x400milter.base.errors import Unavailable
from x400milter.base.limits import MEGABYTE
from x400milter.link.messages import Fetch, InPieces, Message, Piece
from x400milter.link.socket import Frame
from x400milter.runtime.spool import read_part

log = logging.getLogger(__name__)

Send = Callable[[int, Message, Sequence[Frame]], bool]

STALLED_SECONDS = 300.0
# ZeroMQ ends a connection on which no whole frame arrives for 60 s. This size takes 14 s at 9600 bit/s.
_SMALLEST_PIECE = 16 * 1024
_LARGEST_PIECE = 256 * 1024
_LARGEST_WINDOW = 4 * MEGABYTE
_QUEUEING_SECONDS = 0.25  # how long other messages should have to wait behind pieces
_CHECK_SECONDS = 1.0


class Offer:
    """Contents that the other end may fetch."""

    def __init__(self, contents: Sequence[Frame]) -> None:
        self.contents = contents
        self.label = InPieces(secrets.randbits(63), tuple(map(len, contents)))
        self.left = sum(self.label.sizes)
        self.moved_at = time.monotonic()


class _Asked(Struct, frozen=True):
    length: int
    at: float
    answer: asyncio.Future[bytes]  # empty if the piece will not come


class Pieces:
    """Both directions of one connection. `connected` is asked while a piece is overdue."""

    def __init__(self, send: Send, connected: Callable[[], bool], local: bool) -> None:
        self._send, self._connected = send, connected
        self._least_window = _LARGEST_WINDOW if local else 2 * _SMALLEST_PIECE
        self._largest_whole = _LARGEST_PIECE if local else _SMALLEST_PIECE
        self._offers: dict[int, Offer] = {}
        self._asked: dict[int, _Asked] = {}
        # A late answer to an earlier `Pieces`, or to an agent that has restarted, must match nothing here.
        self._numbers = itertools.count(secrets.randbits(62))
        self._window = self._least_window
        self._quickest = math.inf
        self._sent_at = self._received_at = 0.0

    def are_needed_for(self, contents: Sequence[Frame]) -> bool:
        return sum(map(len, contents)) > self._largest_whole

    def offer(self, contents: Sequence[Frame]) -> Offer:
        """It stands until it is fetched whole, or withdrawn."""
        offer = Offer(contents)
        self._offers[offer.label.ticket] = offer
        return offer

    def withdraw(self, offer: Offer) -> None:
        self._offers.pop(offer.label.ticket, None)
        offer.contents = ()

    def progress_at(self, offer: Offer) -> float:
        """An offer that waits its turn behind others is not stalled while those move."""
        stands = offer.left and offer.label.ticket in self._offers
        return max(offer.moved_at, self._sent_at) if stands else offer.moved_at

    def break_off(self) -> None:
        """End all that is under way."""
        self._offers.clear()
        self._window, self._quickest = self._least_window, math.inf
        self._give_up(before=math.inf)

    def _give_up(self, before: float) -> None:
        for number, asked in self._asked.items():
            if number >= before:
                break
            if not asked.answer.done():
                asked.answer.set_result(b"")

    def received(self, number: int, message: Fetch | Piece, frames: Sequence[bytes]) -> None:
        if isinstance(message, Fetch):
            self._send(number, Piece(), [self._cut(message)])
        elif (asked := self._asked.get(number)) and not asked.answer.done():
            self._received_at = time.monotonic()
            self._give_up(before=number)  # answers come in order, so those are lost
            self._adapt_window(asked.length, self._received_at - asked.at)
            asked.answer.set_result(b"".join(frames))

    async def read(self, label: InPieces, new_buffer: Callable[[], Buffer] = Buffer) -> list[Frame]:
        """The whole contents. Raises Unavailable."""
        contents = []
        for index in range(len(label.sizes)):
            whole = new_buffer()
            async with contextlib.aclosing(self.stream(label, index)) as pieces:
                async for piece in pieces:
                    whole.append(piece)
            contents.append(whole.finish())
        return contents

    async def stream(self, label: InPieces, index: int) -> AsyncGenerator[bytes]:
        """One content, in order and no faster than it is taken. Raises Unavailable."""
        offset, size = 0, label.sizes[index]
        ahead: deque[int] = deque()
        try:
            while ahead or offset < size:
                # Each content may always ask for one piece, so that none has to wait for another's end.
                while offset < size and (not ahead or self._under_way() < self._window):
                    length = min(max(self._window // 8, _SMALLEST_PIECE), _LARGEST_PIECE, size - offset)
                    ahead.append(self._ask(Fetch(label.ticket, index, offset, length)))
                    offset += length
                piece = await self._arrival(self._asked[ahead[0]])
                del self._asked[ahead.popleft()]
                yield piece
        finally:
            for number in ahead:
                del self._asked[number]

    def _cut(self, fetch: Fetch) -> Frame:
        offer = self._offers.get(fetch.ticket)
        if not offer or fetch.index >= len(offer.contents):
            return b""
        try:
            piece = read_part(offer.contents[fetch.index], fetch.offset, fetch.offset + fetch.length)
        except Unavailable as error:
            log.error("%s", error)
            self.withdraw(offer)
            return b""
        offer.left = max(offer.left - len(piece), 0)
        offer.moved_at = self._sent_at = time.monotonic()
        if not offer.left:
            self.withdraw(offer)
        return piece

    def _under_way(self) -> int:
        return sum(asked.length for asked in self._asked.values())

    def _ask(self, fetch: Fetch) -> int:
        number, answer = next(self._numbers), asyncio.get_running_loop().create_future()
        self._asked[number] = _Asked(fetch.length, time.monotonic(), answer)
        if not self._send(number, fetch, ()):
            answer.set_result(b"")
        return number

    async def _arrival(self, asked: _Asked) -> bytes:
        while not (await asyncio.wait([asked.answer], timeout=_CHECK_SECONDS))[0]:
            if not self._connected() or time.monotonic() > max(asked.at, self._received_at) + STALLED_SECONDS:
                break
        if not asked.answer.done() or len(asked.answer.result()) != asked.length:
            raise Unavailable("the link broke before the whole message had crossed it")
        return asked.answer.result()

    def _adapt_window(self, length: int, seconds: float) -> None:
        """A piece that takes longer than the quickest did has waited in a buffer, as other messages would."""
        self._quickest = min(self._quickest, seconds)
        change = length // 2 if seconds < self._quickest + _QUEUEING_SECONDS else -length // 2
        self._window = min(max(self._window + change, self._least_window), _LARGEST_WINDOW)

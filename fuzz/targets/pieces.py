"""Contents that cross the link in pieces, on a connection that loses, repeats and cuts them.

Before the mark, each octet says what befalls one message. After it come link messages from the other end.
A content must arrive unchanged or not at all.
"""

import asyncio
from collections import deque
from random import Random

from fuzz.common import attempt
from x400milter.base.errors import Unavailable
from x400milter.link.messages import VERSION, Fetch, Piece
from x400milter.link.pieces import Pieces
from x400milter.link.socket import from_frames, to_frames

MARK = b"<next>"
CONTENTS = [Random(size).randbytes(size) for size in (70_000, 0, 16_384, 5)]
PASS, LOSE, REPEAT, HOLD_BACK, SHORTEN, LENGTHEN, WITHDRAW, BREAK, CANCEL, RESTART = range(10)
_LOOP = asyncio.new_event_loop()


def seeds():
    strays = [Fetch(1, 0, 0, 2**40), Fetch(1, 9, 2**62, 0), Piece()]
    return [
        b"",
        *(bytes([PASS] * 5 + [fate]) for fate in range(LOSE, RESTART + 1)),
        MARK.join([bytes([RESTART, REPEAT, HOLD_BACK]), *(to_frames(1, stray)[1] for stray in strays)]),
    ]


class Link:
    def __init__(self):
        self.wire, self.reads, self.faultless = deque(), [], True
        self.sender = Pieces(self._send, lambda: True, local=False)
        self.begin()

    def _send(self, number, message, frames):
        self.wire.append((number, message, [bytes(frame) for frame in frames]))
        return True

    def begin(self):
        """A new receiver, which reads two offers at once. Each time the contents are others."""
        self.receiver = Pieces(self._send, lambda: True, local=False)
        for _ in range(2):
            contents = [content[len(self.reads) :] for content in CONTENTS]
            self.offer = self.sender.offer(contents)
            self.reads.append((contents, asyncio.create_task(self.receiver.read(self.offer.label))))

    def deliver(self, number, message, frames):
        (self.sender if isinstance(message, Fetch) else self.receiver).received(number, message, frames)

    def carry(self, fate):
        number, message, frames = sent = self.wire.popleft()
        self.faultless &= fate == PASS
        if fate in (REPEAT, HOLD_BACK):
            self.wire.append(sent)
        elif fate in (SHORTEN, LENGTHEN):
            frames = [frame[1:] if fate == SHORTEN else frame + frame[-1:] for frame in frames]
        elif fate == WITHDRAW:
            self.sender.withdraw(self.offer)
        elif fate == BREAK:
            self.receiver.break_off()
        elif fate == CANCEL:
            self.reads[-1][1].cancel()
        elif fate == RESTART and len(self.reads) < 6:
            self.receiver.break_off()
            self.end_reads()
            self.begin()
        if fate not in (LOSE, HOLD_BACK):
            self.deliver(number, message, frames)

    def end_reads(self):
        for _, read in self.reads:
            read.cancel()

    def hear(self, octets):
        if (heard := attempt(from_frames, [VERSION, octets])) and isinstance(heard[1], Fetch | Piece):
            number, message, _ = heard
            if isinstance(message, Fetch):  # nobody could guess the ticket
                message = Fetch(self.offer.label.ticket, message.index, message.offset, message.length)
                self.faultless = False
            self.deliver(number, message, [octets])


async def _settle():
    for _ in range(4):  # the turns that a reader needs to take a piece and ask for the next
        await asyncio.sleep(0)


async def _check(fates, strays):
    link, fates = Link(), iter(fates[:60])
    await _settle()
    for stray in strays[:20]:
        link.hear(stray)
    while link.wire:
        link.carry(next(fates, PASS) % (RESTART + 1))
        for _ in range(3):
            if not link.wire:
                await _settle()
    for _ in range(2):  # in place of the time limit, for a loss that nothing followed
        link.receiver.break_off()
        await _settle()
    link.end_reads()
    ends = await asyncio.gather(*(read for _, read in link.reads), return_exceptions=True)
    for (contents, _), end in zip(link.reads, ends, strict=True):
        if end != contents:
            assert isinstance(end, Unavailable | asyncio.CancelledError), "a content was changed"
            assert not link.faultless, "a content did not cross a sound link"
    assert not link.receiver._under_way(), "the window stays taken"


def check(data):
    fates, *strays = data.split(MARK)
    _LOOP.run_until_complete(_check(fates, strays))

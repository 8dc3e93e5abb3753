"""The LMTP server (RFC 2033). The milter and `pipe` are its clients too."""

import asyncio
import contextlib
import re
import socket
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import cast

from msgspec.structs import replace

from x400milter.base.errors import Refused
from x400milter.base.failure import Failure
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD, Limits
from x400milter.base.text import printable_ascii
from x400milter.engine.lmtp.entrance import Entrance, Stage
from x400milter.engine.submission import Submission
from x400milter.link.messages import Reachable
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.esmtp import read_mail_from, read_rcpt_to
from x400milter.runtime.budget import LMTP_RECEIVING, MemoryBudget, Slot
from x400milter.runtime.tasks import Tasks

_COMMAND_LIMIT = 16_384  # an O/R address can be long, and ORCPT repeats it at up to three times the size
_REPLY_TEXT_LIMIT = 480  # RFC 5321 4.5.3.1.5
_IDLE_SECONDS = 300  # RFC 5321 4.5.3.2.7
_CHUNK = 256 * 1024
_END_OF_DATA = b"\r\n.\r\n"
# SMTPUTF8, because without it Postfix bounces local mail that has 8-bit header fields.
_EXTENSIONS = (
    "PIPELINING",
    "ENHANCEDSTATUSCODES",
    "8BITMIME",
    "SMTPUTF8",
    "DSN",
    "DELIVERBY",
    "MT-PRIORITY",
    "CHUNKING",
    "BINARYMIME",
)
_BDAT = re.compile(r"([0-9]{1,20})( +LAST)?", re.I)
_RCPT_LINE = re.compile(rb"RCPT TO:([^\r\n]{1,%d}+)\r\n" % _COMMAND_LIMIT, re.I)
_MOST_AHEAD = 99  # recipients; the agent does nothing else while it routes them
_REPLY_CODES = {
    "5.1.7": 553,
    "5.3.4": 552,
    "5.5.1": 503,
    "5.5.2": 500,
    "5.5.4": 501,
    "4.3.1": 452,
    "4.5.3": 452,
}


def _refusal(failure: Failure) -> str:
    code = _REPLY_CODES.get(failure.status, 451 if failure.temporary else 550)
    return f"{code} {printable_ascii(str(failure)[:_REPLY_TEXT_LIMIT])[:_REPLY_TEXT_LIMIT]}"


def _after(prefix: str, argument: str) -> str:
    if argument[: len(prefix)].upper() != prefix:
        raise Refused(Failure("5.5.2", f"{prefix}<address> must follow the command"))
    return argument[len(prefix) :]


class _Session:
    def __init__(
        self, server: LmtpServer, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, stage: Stage
    ) -> None:
        self._server = server
        self._reader = reader
        self._writer = writer
        self._input = bytearray()
        self._replies: list[str] = []
        self._stage = stage
        self._envelope: Envelope | None = None
        self._recipients: list[tuple[Recipient, Reachable]] = []
        self._rcpts_ahead = 0  # how many of the next RCPTs the agent has been asked about
        self._chunks: bytearray | None = None  # what BDAT has brought so far
        self._slot: Slot | None = None
        self._idle: asyncio.Timeout | None = None  # while it waits between transactions
        self.submitting = False

    async def run(self) -> None:
        if self._stage == Stage.NEW:
            self._replies.append(f"220 {self._server.name} LMTP x400milter")
            self._stage = Stage.WELCOMED
        try:
            while not self._server.stopping:
                if not (self._envelope or self._input or await self._await_transaction()):
                    return
                verb, _, argument = (await self._read_command()).partition(" ")
                if verb.upper() == "QUIT":
                    self._replies.append("221 2.0.0 bye")
                    return
                try:
                    await _COMMANDS.get(verb.upper(), _Session._unknown)(self, argument)
                except Refused as refused:
                    self._replies.append(_refusal(refused.failure))
        except TimeoutError:
            self._replies.append("421 4.4.2 the connection was idle for too long")
        except OSError, EOFError:
            pass  # the client still has whatever it got no reply for
        finally:
            self._reset()
            self._flush()
            self._writer.close()

    def _flush(self) -> None:
        if self._replies and not self._writer.is_closing():
            self._writer.write("\r\n".join([*self._replies, ""]).encode("ascii"))
        self._replies.clear()

    async def _read_more(self) -> None:
        self._flush()  # replies go out together, once the input runs dry (RFC 2920 3.2)
        async with asyncio.timeout(_IDLE_SECONDS):
            await self._writer.drain()
            chunk = await self._reader.read(_CHUNK)
        if not chunk:
            raise EOFError
        self._input += chunk

    async def _await_transaction(self) -> bool:
        """Wait for input. False if another worker has the connection now."""
        if not self._server.successors:
            try:
                async with asyncio.timeout(None) as self._idle:
                    await self._read_more()
                return True
            except TimeoutError:
                if not self._server.successors:
                    raise
            finally:
                self._idle = None
        return not await self._pass_on(self._server.successors)

    def interrupt_idling(self) -> None:
        if self._idle:
            self._idle.reschedule(0)

    async def _pass_on(self, successors: Entrance) -> bool:
        """Not if we have read some of the next command already."""
        transport = cast(asyncio.Transport, self._writer.transport)
        self._flush()
        transport.set_write_buffer_limits(0)
        async with asyncio.timeout(_IDLE_SECONDS):
            await self._writer.drain()
        transport.pause_reading()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0):
                await self._read_more()
        if self._input:
            transport.resume_reading()
            return False
        await successors.pass_on(transport.get_extra_info("socket").fileno(), self._stage)
        return True

    async def _read_command(self) -> str:
        """The next line, or an empty one in place of a line that is too long."""
        too_long = False
        while (end := self._input.find(b"\n")) < 0:
            if len(self._input) > _COMMAND_LIMIT:
                too_long = True
                self._input.clear()
            await self._read_more()
        line = self._input[:end].rstrip(b"\r ")
        del self._input[: end + 1]
        return "" if too_long or end > _COMMAND_LIMIT else line.decode("utf-8", "surrogateescape")

    async def _unknown(self, argument: str) -> None:
        raise Refused(Failure("5.5.2", f"not an LMTP command, or longer than {_COMMAND_LIMIT} bytes"))

    async def _lhlo(self, argument: str) -> None:
        self._reset()
        self._stage = Stage.GREETED
        self._replies += [f"250-{line}" for line in (self._server.name, *_EXTENSIONS)]
        self._replies.append(f"250 SIZE {self._server.limits.message_size}")

    async def _noop(self, argument: str) -> None:
        self._replies.append("250 2.0.0 ok")

    async def _rset(self, argument: str) -> None:
        self._reset()
        await self._noop(argument)

    async def _vrfy(self, argument: str) -> None:
        self._replies.append("252 2.1.5 try RCPT")

    def _reset(self) -> None:
        self._envelope, self._recipients, self._chunks, self._rcpts_ahead = None, [], None, 0
        if self._slot:
            self._slot.release()
            self._slot = None

    async def _make_room(self, size: int) -> None:
        if size > MEMORY_SLOT_THRESHOLD and not self._slot:
            self._slot = await self._server.budget.take(size)

    def _too_big(self) -> Failure:
        limit = self._server.limits.message_size
        return Failure("5.3.4", f"the message is larger than limits.message_size, {limit} bytes")

    async def _mail(self, argument: str) -> None:
        greeted = self._stage == Stage.GREETED
        if not greeted or self._envelope:
            raise Refused(Failure("5.5.1", "MAIL was given already" if greeted else "send LHLO first"))
        envelope, size = read_mail_from(_after("FROM:", argument), datetime.now(UTC))
        if size > self._server.limits.message_size:
            raise Refused(self._too_big())
        self._envelope = envelope
        self._replies.append("250 2.1.0 ok")

    async def _rcpt(self, argument: str) -> None:
        if not self._envelope:
            raise Refused(Failure("5.5.1", "send MAIL first"))
        if self._chunks is not None:
            raise Refused(Failure("5.5.1", "RCPT cannot follow BDAT"))
        recipient = read_rcpt_to(_after("TO:", argument))
        if len(self._recipients) >= (limit := self._server.limits.recipients):
            raise Refused(Failure("4.5.3", f"more recipients than limits.recipients, {limit}"))
        self._rcpts_ahead = max(self._rcpts_ahead - 1, 0)
        if not self._rcpts_ahead and (ahead := self._pipelined_recipients()):
            self._rcpts_ahead = len(ahead) + 1
            await self._server.submission.resolve_ahead([recipient.address, *ahead], self._envelope.sender)
        route = await self._server.submission.resolve(recipient.address, self._envelope.sender)
        if isinstance(route, Failure):
            raise Refused(route)
        self._recipients.append((recipient, route))
        self._replies.append("250 2.1.5 ok")

    def _pipelined_recipients(self) -> list[str]:
        """Those of the RCPT commands that have come already, and stay to be read (RFC 2920)."""
        addresses, at = [], 0
        for _ in range(_MOST_AHEAD):
            if not (line := _RCPT_LINE.match(self._input, at)):
                break
            at = line.end()
            with contextlib.suppress(Refused):
                addresses.append(read_rcpt_to(line[1].decode("utf-8", "surrogateescape")).address)
        return addresses

    def _open_envelope(self) -> Envelope:
        if not self._envelope or not self._recipients:
            raise Refused(Failure("5.5.1", "no recipient was accepted"))  # RFC 2033 4.2
        return self._envelope

    async def _data(self, argument: str) -> None:
        envelope = self._open_envelope()
        if envelope.body == "BINARYMIME" or self._chunks is not None:  # RFC 3030 2 and 3
            raise Refused(Failure("5.5.1", "DATA cannot follow BDAT or BODY=BINARYMIME"))
        self._replies.append("354 end with a dot on a line of its own")
        await self._submit(envelope, await self._read_content())

    async def _bdat(self, argument: str) -> None:
        if not (found := _BDAT.fullmatch(argument.strip())):
            raise Refused(Failure("5.5.4", "BDAT takes a size, and then LAST for the last chunk"))
        size, chunks = int(found[1]), self._chunks or bytearray()
        fits = len(chunks) + size <= self._server.limits.message_size
        # Even a chunk that is refused is read, or its octets would be taken for commands (RFC 3030 2).
        await self._read_chunk(size, chunks if fits and self._recipients else None)
        envelope = self._open_envelope()
        if found[2]:
            content = bytes(chunks) if fits else None
            chunks.clear()
            await self._submit(envelope, content)
        elif fits:
            self._chunks = chunks
            self._replies.append(f"250 2.0.0 {size} octets received")
        else:
            self._reset()
            raise Refused(self._too_big())

    async def _read_chunk(self, size: int, into: bytearray | None) -> None:
        while True:
            piece = self._input[:size]
            del self._input[:size]
            if into is not None:
                into += piece
                await self._make_room(len(into))
            if not (size := size - len(piece)):
                return
            await self._read_more()

    async def _submit(self, envelope: Envelope, content: bytes | None) -> None:
        """End the transaction with a reply for each recipient. None is for a mail that was too big."""
        recipients = self._recipients
        if content is None:
            self._replies += [_refusal(self._too_big())] * len(recipients)
        else:
            mail = Mail(replace(envelope, recipients=tuple(one for one, _ in recipients)), content)
            self.submitting = True
            outcomes = await self._server.submission.submit(mail, [route for _, route in recipients])
            self.submitting = False
            self._replies += [
                _refusal(each) if isinstance(each, Failure) else f"250 2.0.0 queued as {each.queue_id}"
                for each in outcomes
            ]
        self._reset()

    async def _read_content(self) -> bytes | None:
        """The mail without its dot-stuffing, or None if it is too big. Only CRLF . CRLF ends it."""
        limit = self._server.limits.message_size
        self._input[:0] = b"\r\n"  # so that the first line is like any other
        pieces: list[bytearray] = []
        size = -2
        while True:
            end = self._input.find(_END_OF_DATA)
            # What may be the start of the final dot, or of a stuffed one, waits for more input.
            cut = end + 2 if end >= 0 else self._input.rfind(b"\r\n", -4)
            if cut < 0:
                cut = len(self._input) - self._input.endswith(b"\r")
            piece = self._input[:cut].replace(b"\r\n.", b"\r\n")
            del self._input[: cut + 3 if end >= 0 else cut]
            size += len(piece)
            if size > limit:
                pieces.clear()
            elif piece:
                pieces.append(piece)
            if end >= 0:
                break
            await self._make_room(size)
            await self._read_more()
        if size > limit:
            return None
        del pieces[0][:2]
        return b"".join(pieces)


_COMMANDS: dict[str, Callable[[_Session, str], Awaitable[None]]] = {
    "LHLO": _Session._lhlo,
    "MAIL": _Session._mail,
    "RCPT": _Session._rcpt,
    "DATA": _Session._data,
    "BDAT": _Session._bdat,
    "RSET": _Session._rset,
    "NOOP": _Session._noop,
    "VRFY": _Session._vrfy,
}


class LmtpServer:
    def __init__(self, name: str, submission: Submission, limits: Limits) -> None:
        self.name = printable_ascii(name)
        self.submission = submission
        self.limits = limits
        self.budget = MemoryBudget(LMTP_RECEIVING)
        self.stopping = False
        self.successors: Entrance | None = None  # the way to the workers that have relieved this one
        self._sessions: dict[_Session, asyncio.Task[None] | None] = {}

    async def serve(self, entrance: Entrance, stop: asyncio.Event, relieved: asyncio.Event) -> None:
        """Once `relieved`, it finishes each transaction, and then passes the connection on.

        On `stop` it hangs up, but a mail that is on its way to the agent by then still gets its replies.
        """
        connections = Tasks("an LMTP session")
        stopped, relief = asyncio.create_task(self._stop_on(stop)), asyncio.create_task(relieved.wait())
        try:
            with entrance.admitting(lambda *taken: connections.start(self._open(*taken))):
                await asyncio.wait([stopped, relief], return_when=asyncio.FIRST_COMPLETED)
            if not self.stopping:
                self.successors = entrance
                for session in self._sessions:
                    session.interrupt_idling()
            await connections.finish(None)
        finally:
            stopped.cancel()
            relief.cancel()

    async def _stop_on(self, stop: asyncio.Event) -> None:
        await stop.wait()
        self.stopping = True
        for session, task in self._sessions.items():
            if task and not session.submitting:
                task.cancel()

    async def _open(self, connection: socket.socket, stage: Stage) -> None:
        await self.converse(*await asyncio.open_connection(sock=connection), stage)

    async def converse(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, stage: Stage = Stage.NEW
    ) -> None:
        """The session of one connection."""
        session = _Session(self, reader, writer, stage)
        self._sessions[session] = asyncio.current_task()
        try:
            await session.run()
        finally:
            del self._sessions[session]

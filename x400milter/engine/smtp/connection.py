"""Transactions on one SMTP connection.

aiosmtplib opens it, with TLS and AUTH. From there on we read the replies, since it cannot pipeline.
"""

import asyncio
import re
from datetime import UTC, datetime

from aiosmtplib import SMTP
from msgspec import Struct
from msgspec.structs import replace

from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure, try_later
from x400milter.link.messages import Outcome
from x400milter.mail.envelope import Envelope, Recipient
from x400milter.mail.esmtp import write_mail_from, write_rcpt_to
from x400milter.mixer.report.status import failure_from_smtp
from x400milter.runtime.wakeup import Wakeup

_COMMAND_SECONDS = 300  # RFC 5321 4.5.3.2
_DATA_SECONDS = 600
_MOST_PIPELINED = 50  # recipients; their replies must fit the socket's buffer (RFC 2920 3.1)
_MOST_UNREAD = 256 * 1024
_EXTENSIONS = ("DSN", "8BITMIME", "DELIVERBY", "MT-PRIORITY", "SIZE", "SMTPUTF8", "PIPELINING")
_REPLY = re.compile(rb"(?:[0-9]{3}-[^\n]*\n)*([0-9]{3})(?:[ \r][^\n]*)?\n")
_UNFINISHED = re.compile(rb"(?:[0-9]{3}-[^\n]*\n)*[^\n]*")
_TOO_MANY = re.compile(r"[45]\.5\.3\b|.*too many rec", re.I)
_STATUS = re.compile(r"[45]\.[0-9]+\.[0-9]+")


class TransactionFull(Exception):
    """The relay takes this recipient only in another transaction (RFC 5321 4.5.3.1.10)."""


class SmtpResponse(Struct, frozen=True):
    code: int
    text: str  # on one line


def failure_in(response: SmtpResponse) -> Failure:
    code, text = response.code, response.text
    # 530 asks for AUTH or STARTTLS, which is no fault of the message. For 552 see RFC 5321 4.5.3.1.10.
    if code == 530 or (code == 552 and text.startswith("5.5.3")):
        return try_later(f"the relay said: {code} {text}")
    if not 400 <= code < 600:
        return try_later(f"the relay answered out of turn: {code} {text}", "4.5.0")
    return failure_from_smtp(code, text)


def _says_too_many(response: SmtpResponse) -> bool:
    if response.code == 452 and not _STATUS.match(response.text):
        return True
    return response.code in (451, 452, 552) and bool(_TOO_MANY.match(response.text))


class _Responses(asyncio.Protocol):
    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._arrived = Wakeup()
        self._lost = ""
        self.unread = b""
        transport.set_protocol(self)

    def data_received(self, data: bytes) -> None:
        self.unread += data
        if len(self.unread) > _MOST_UNREAD:
            self._lost = "its reply is too long"
            self._transport.abort()
        self._arrived.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = self._lost or "it closed the connection"
        self._arrived.set()

    async def next(self, seconds: float) -> SmtpResponse:
        """Raises OSError."""
        while not (reply := _REPLY.match(self.unread)):
            if self._lost or not _UNFINISHED.fullmatch(self.unread):
                raise ConnectionError(self._lost or "its reply is not SMTP")
            self._arrived.clear()
            if not await self._arrived.wait(seconds):
                raise TimeoutError
        self.unread = self.unread[reply.end() :]
        text = b" ".join([line[4:] for line in reply[0].split(b"\n")]).decode("utf-8", "replace")
        return SmtpResponse(int(reply[1]), " ".join(text.replace("\0", " ").split()))


class SmtpConnection:
    """Its coroutines raise OSError, after which it is of no more use."""

    def __init__(self, smtp: SMTP) -> None:
        if not isinstance(smtp.transport, asyncio.Transport):
            raise ConnectionError("it closed the connection")
        self._smtp, self._transport = smtp, smtp.transport
        self._responses = _Responses(self._transport)
        self._sent_ahead = 0
        self._has_recipient = False
        self.extensions = frozenset(name for name in _EXTENSIONS if smtp.supports_extension(name))
        self.in_transaction = False

    def _write(self, data: bytes) -> None:
        if self._transport.is_closing():
            raise ConnectionError("it closed the connection")
        self._transport.write(data)

    async def _command(self, line: str) -> SmtpResponse:
        if self._sent_ahead:
            self._sent_ahead -= 1
        else:
            self._write(f"{line}\r\n".encode())
        return await self._responses.next(_COMMAND_SECONDS)

    async def _continue(self, line: str) -> SmtpResponse:
        """A command within a transaction. A 421 is about the connection, and no answer to it."""
        response = await self._command(line)
        if response.code == 421:
            raise ConnectionError(f"it said: 421 {response.text}")
        return response

    @property
    def has_sent_ahead(self) -> bool:
        return bool(self._sent_ahead)

    def _check_ascii(self, address: str) -> None:
        if not address.isascii() and "SMTPUTF8" not in self.extensions:
            text = f"the relay has no SMTPUTF8, which the address {address} needs"
            raise Refused(Failure("5.6.7", text, diagnostic=Diagnostic.INVALID_ARGUMENTS))

    def _rcpt(self, recipient: Recipient) -> str:
        self._check_ascii(recipient.address)
        return f"RCPT TO:{write_rcpt_to(recipient, self.extensions)}"

    def _send_ahead(self, mail_from: str, recipients: tuple[Recipient, ...]) -> None:
        """All commands of the transaction in one write (RFC 2920)."""
        try:
            lines = [mail_from, *map(self._rcpt, recipients), "DATA"]
        except Refused:
            return  # one at a time, so that this recipient fails alone
        self._write("\r\n".join([*lines, ""]).encode())
        self._sent_ahead = len(lines)

    async def begin(self, envelope: Envelope, data: bytes, may_pipeline: bool) -> SmtpResponse:
        """`add` must follow for the recipients in their order, and for all if it `has_sent_ahead`."""
        if self._responses.unread:  # it would be taken for the reply to a later command
            raise ConnectionError("it spoke out of turn")
        self._check_ascii(envelope.sender)
        envelope = replace(envelope, body=None if data.isascii() else "8BITMIME")
        line = f"MAIL FROM:{write_mail_from(envelope, datetime.now(UTC), self.extensions)}"
        if "SIZE" in self.extensions:
            line += f" SIZE={len(data) - 3}"
        addresses = (envelope.sender, *(recipient.address for recipient in envelope.recipients))
        if "SMTPUTF8" in self.extensions and not all(address.isascii() for address in addresses):
            line += " SMTPUTF8"
        self.in_transaction, self._has_recipient = True, False
        if may_pipeline and "PIPELINING" in self.extensions and len(envelope.recipients) <= _MOST_PIPELINED:
            self._send_ahead(line, envelope.recipients)
        return await self._command(line)

    async def add(self, recipient: Recipient) -> Failure | None:
        """Raises TransactionFull."""
        try:
            response = await self._continue(self._rcpt(recipient))
        except Refused as refused:
            return refused.failure
        if response.code in (250, 251):
            self._has_recipient = True
            return None
        if self._has_recipient and _says_too_many(response):
            raise TransactionFull
        return failure_in(response)

    async def open_data(self) -> Failure | None:
        response = await self._continue("DATA")
        return None if response.code == 354 else failure_in(response)

    async def finish(self, data: bytes) -> Outcome:
        if self._responses.unread:
            raise ConnectionError("it spoke out of turn")
        self._write(data)
        response = await self._responses.next(_DATA_SECONDS)
        if response.code != 250:
            return Outcome(failure_in(response))
        self.in_transaction = False
        return Outcome(relay_reports="DSN" in self.extensions, reply=f"250 {response.text}")

    def close(self) -> None:
        if not self._transport.is_closing():
            self._transport.write(b"QUIT\r\n")
        self._smtp.close()

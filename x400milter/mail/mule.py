"""MULE's payload (RFC 8494 3.1): the arguments of MAIL and of each RCPT, an empty line, and the mail."""

import re
from collections.abc import Collection, Container, Sequence
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from x400milter.base.errors import DecodeError, LimitExceeded, Refused
from x400milter.base.limits import MOST_RECIPIENTS
from x400milter.mail import esmtp
from x400milter.mail.envelope import Envelope, Mail

_LONGEST_LINE = 16_384
# A relay passes on the parameters that it does not know (3.3). A size is stale after each hop's trace.
_MAIL_KEYWORDS = esmtp.MAIL_KEYWORDS - {"AUTH"}
_PARAMETER = re.compile(r"[A-Za-z0-9][A-Za-z0-9-]*+(?:=[!-<>-~]++)?")
_PATH = re.compile(r' *+<(?>[^">]++|"(?>[^"\\]++|\\.)*+")*+>')
# In the queue a line goes first, with the format's version and the time that BY= counts from. For some of a
# queued mail's recipients it also has their positions among all.
_STORED = re.compile(rb"MULE/1 ([0-9]{1,11})((?> [0-9]{1,5})*+)\r\n")


class Payload(Struct, frozen=True):
    mail: Mail
    other_mail_parameters: str = ""  # each with a space in front
    other_rcpt_parameters: dict[int, str] = {}  # by the recipient's position
    chosen: tuple[int, ...] = ()

    @property
    def positions(self) -> Sequence[int]:
        """Where each of its recipients stood in the payload from which they were chosen."""
        return self.chosen or range(len(self.mail.envelope.recipients))

    def only(self, positions: Collection[int]) -> Payload:
        kept, others = sorted(positions), self.other_rcpt_parameters
        envelope = replace(
            self.mail.envelope, recipients=tuple(self.mail.envelope.recipients[p] for p in kept)
        )
        return replace(
            self,
            mail=Mail(envelope, self.mail.content),
            chosen=tuple(kept),
            other_rcpt_parameters={new: others[old] for new, old in enumerate(kept) if old in others},
        )

    def with_field(self, field: bytes) -> Payload:
        """With a header field on top."""
        return replace(self, mail=Mail(self.mail.envelope, field + self.mail.content))


def _split(line: bytes, keywords: Container[str]) -> tuple[str, str]:
    """The line with only the parameters that we know, and the other parameters."""
    text = line.decode("utf-8", "surrogateescape")
    if not (path := _PATH.match(text)):
        return text, ""
    known, others = [path[0]], ""
    for word in text[path.end() :].split(" "):
        if word.upper() == "BODY=BINARY":  # RFC 8494 4.1 spells RFC 3030's value so
            known.append("BODY=BINARYMIME")
        elif word.partition("=")[0].upper() not in keywords and _PARAMETER.fullmatch(word):
            others += f" {word}"
        else:
            known.append(word)
    return " ".join(known), others


def _lines(data: bytes, at: int) -> tuple[list[bytes], int]:
    """The envelope's lines, and where the mail starts."""
    lines: list[bytes] = []
    while (end := data.find(b"\n", at, at + _LONGEST_LINE)) >= 0 and len(lines) <= MOST_RECIPIENTS + 1:
        line, at = data[at:end].removesuffix(b"\r"), end + 1
        if not line:
            return lines, at
        lines.append(line)
    if len(lines) > MOST_RECIPIENTS + 1:
        raise LimitExceeded(
            f"the MULE envelope has more than {MOST_RECIPIENTS} recipients, the highest limits.recipients"
        )
    raise DecodeError("the MULE envelope is too long, or no empty line ends it")


def read_payload(data: bytes, now: datetime, start: int = 0) -> Payload:
    """DELIVERBY counts from `now`. Raises DecodeError."""
    lines, mail_start = _lines(data, start)
    if len(lines) < 2:
        raise DecodeError("the MULE envelope names no recipient")
    sender, mail_others = _split(lines[0], _MAIL_KEYWORDS)
    arguments = [_split(line, esmtp.RCPT_KEYWORDS) for line in lines[1:]]
    try:
        envelope = esmtp.read_mail_from(sender, now)[0]
        recipients = tuple(esmtp.read_rcpt_to(known) for known, _ in arguments)
    except Refused as refused:
        raise DecodeError(f"the MULE envelope is faulty: {refused.failure.text}") from None
    mail = Mail(replace(envelope, recipients=recipients), data[mail_start:])
    return Payload(mail, mail_others, {at: others for at, (_, others) in enumerate(arguments) if others})


def _envelope_lines(payload: Payload, now: datetime) -> bytes:
    envelope: Envelope = payload.mail.envelope
    addresses = (envelope.sender, *(recipient.address for recipient in envelope.recipients))
    utf8 = "" if all(address.isascii() for address in addresses) else " SMTPUTF8"
    lines = [esmtp.write_mail_from(envelope, now) + utf8 + payload.other_mail_parameters]
    for at, recipient in enumerate(envelope.recipients):
        lines.append(esmtp.write_rcpt_to(recipient) + payload.other_rcpt_parameters.get(at, ""))
    return "\r\n".join([*lines, "", ""]).encode()


def write_payload(payload: Payload, now: datetime) -> bytes:
    """Raises Refused for an address that SMTP cannot carry."""
    return _envelope_lines(payload, now) + payload.mail.content


def write_stored(payload: Payload, now: datetime) -> bytes:
    """The form in which the engine and the queue keep a payload: its deadline does not move with time."""
    now = now.replace(microsecond=0)
    first = " ".join(map(str, ("MULE/1", int(now.timestamp()), *payload.chosen))).encode()
    return b"%b\r\n%b%b" % (first, _envelope_lines(payload, now), payload.mail.content)


def read_stored(data: bytes) -> Payload:
    if not (first := _STORED.match(data)):
        raise DecodeError("this is not a MULE payload in the queue's format")
    payload = read_payload(data, datetime.fromtimestamp(int(first[1]), UTC), first.end())
    return replace(payload, chosen=tuple(map(int, first[2].split())))

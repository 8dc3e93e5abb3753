"""The MT-Priority header field, which carries RFC 6710's priority past MTAs that lack it (RFC 6758)."""

import re

from x400milter.base.limits import Limits
from x400milter.mail.envelope import Envelope, Mail
from x400milter.mail.header import Header, read_header
from x400milter.mail.precedence import precedence_level

_NAME = "MT-Priority"
_COMMENT = re.compile(r"\((?>[^()\\]|\\.)*+\)")
_MOST_NESTED_COMMENTS = 8
_VALUE = re.compile(r"0|-?[1-9]")
_FIELD = re.compile(rb"^MT-Priority[ \t]*+:.*+(?>\n[ \t].*+)*+\n?", re.I | re.M)


def _in_field(header: Header) -> int | None:
    fields = header.all(_NAME)
    if len(fields) != 1:
        return None
    text = fields[0].value
    for _ in range(_MOST_NESTED_COMMENTS):
        text = _COMMENT.sub(" ", text)
    return int(text) if _VALUE.fullmatch(text.strip()) else None


def priority_in(header: Header, envelope: Envelope) -> int | None:
    """The mail's MT-PRIORITY: from the SMTP parameter, a military precedence, or one valid field (RFC 6758
    3.1).

    Relays send a parameter of 0 for mail that had none (3.2), so that does not hide a precedence.
    """
    given = envelope.priority
    level = given or precedence_level(header, (recipient.address for recipient in envelope.recipients))
    if level is not None:
        return level
    return _in_field(header) if given is None else given


def priority_of(mail: Mail, limits: Limits) -> int | None:
    return mail.envelope.priority or priority_in(read_header(mail.content, limits)[0], mail.envelope)


def with_priority_field(mail: Mail, limits: Limits) -> bytes:
    """The content for a server that has no MT-PRIORITY parameter (RFC 6758 3.3)."""
    content, priority = mail.content, mail.envelope.priority
    header_end = content.find(b"\r\n\r\n")
    if priority is None and not _FIELD.search(content, 0, len(content) if header_end < 0 else header_end):
        return content
    fields, body = read_header(content, limits)
    if priority is None and not fields.all(_NAME):
        return content
    if priority is None:  # fields that are faulty or several count for nothing (3.1)
        priority = priority_in(fields, mail.envelope) or 0
    if priority == _in_field(fields):
        return content
    field = b"%b: %d\r\n" % (_NAME.encode(), priority)
    header = _FIELD.sub(b"", content[:body])
    # Last in the header, so that trace stays on top.
    end = len(header) - 2 if header.endswith(b"\r\n\r\n") else 0
    return b"".join((header[:end], field, header[end:], memoryview(content)[body:]))

"""The MT-Priority header field, which carries RFC 6710's priority past MTAs that lack it (RFC 6758)."""

import re

from x400milter.limits import Limits
from x400milter.mail.envelope import Mail
from x400milter.mail.header import read_header

_NAME = "MT-Priority"
_COMMENT = re.compile(r"\((?:[^()\\]|\\.)*+\)")
_MOST_NESTED_COMMENTS = 8
_VALUE = re.compile(r"0|-?[1-9]")
_FIELD = re.compile(rb"^MT-Priority[ \t]*+:.*+(?:\n[ \t].*+)*+\n?", re.I | re.M)


def _in_header(content: bytes, limits: Limits) -> int | None:
    fields = read_header(content, limits)[0].all(_NAME)
    if len(fields) != 1:
        return None
    text = fields[0].value
    for _ in range(_MOST_NESTED_COMMENTS):
        text = _COMMENT.sub(" ", text)
    return int(text) if _VALUE.fullmatch(text.strip()) else None


def priority_of(mail: Mail, limits: Limits) -> int | None:
    """The parameter, or else a single valid field (RFC 6758 3.1)."""
    given = mail.envelope.priority
    return _in_header(mail.content, limits) if given is None else given


def with_priority_field(mail: Mail, limits: Limits) -> bytes:
    """The content for a server that has no MT-PRIORITY parameter (RFC 6758 3.3)."""
    content, priority = mail.content, mail.envelope.priority
    if priority is None or priority == _in_header(content, limits):
        return content
    body = read_header(content, limits)[1]
    field = b"%b: %d\r\n" % (_NAME.encode(), priority)
    header = _FIELD.sub(b"", content[:body])
    # Last in the header, so that trace stays on top.
    end = len(header) - 2 if header.endswith(b"\r\n\r\n") else 0
    return b"".join((header[:end], field, header[end:], memoryview(content)[body:]))

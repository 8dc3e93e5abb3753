"""The MIME structure of a mail (RFC 2045, RFC 2046), as slices of its own bytes.

Nothing is rewritten, so a signed part can be passed on exactly. Broken structure is never an
error: what cannot be split stays one part.
"""

import re
from collections.abc import Iterator

from msgspec import Struct

from x400milter.base.errors import LimitExceeded
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.base.memo import Memo
from x400milter.mail import transfer
from x400milter.mail.charsets import decode_text
from x400milter.mail.header import Field, Header, read_header
from x400milter.mail.parameters import TOKEN, main_value, read_parameters
from x400milter.mail.words import decode_8bit

# Their protection covers the encoded form of their parts (RFC 1847).
SECURITY_MULTIPARTS = frozenset({"multipart/signed", "multipart/encrypted"})

_ALL_HEADERS = 16  # times limits.header_size: a field takes far more memory than its bytes
_MEDIA_TYPE = re.compile(rf"({TOKEN})\s*+/\s*+({TOKEN})(?!/)")
_DELIMITER_END = re.compile(rb"(--)?[ \t\r]*+(?:\n|\Z)")


class Entity(Struct, frozen=True):
    """A message or a part of one: `source[start:end]`."""

    header: Header
    media_type: str  # in lower case
    parameters: dict[str, str]  # of Content-Type, decoded, by lower-case name
    encoding: str  # the transfer encoding, in lower case
    source: bytes
    start: int
    body_start: int
    end: int
    parts: tuple[Entity, ...] = ()  # of a multipart; a message/rfc822 has its message here

    @property
    def fields(self) -> tuple[Field, ...]:
        return self.header.fields

    @property
    def raw(self) -> memoryview:
        return memoryview(self.source)[self.start : self.end]

    @property
    def body(self) -> memoryview:
        return memoryview(self.source)[self.body_start : self.end]

    @property
    def is_multipart(self) -> bool:
        return bool(self.parts) and self.media_type.startswith("multipart/")

    @property
    def disposition(self) -> str:
        return main_value(self.get("Content-Disposition") or "")

    @property
    def file_name(self) -> str:
        names = read_parameters(self.get("Content-Disposition") or "")
        return names.get("filename") or self.parameters.get("name", "")

    def get(self, name: str) -> str | None:
        return self.header.value(name)

    def decoded(self) -> bytes:
        """The body without its transfer encoding."""
        return transfer.decode(self.body, self.encoding)

    def text(self) -> str:
        """The body as text, with a guess where its charset is unknown or wrong."""
        data = self.decoded()
        return decode_text(data, self.parameters.get("charset", "ascii")) or decode_8bit(data)

    def walk(self) -> Iterator[Entity]:
        yield self
        for part in self.parts:
            yield from part.walk()


def parse(content: bytes, limits: Limits = DEFAULT_LIMITS) -> Entity:
    return _Parser(limits).entity(content, 0, len(content), "text/plain", 0)


def _media_type_of(value: str) -> str | None:
    found = _MEDIA_TYPE.match(main_value(value).strip('"'))
    return f"{found[1]}/{found[2]}" if found else None


_media_types = Memo(_media_type_of, lambda value, _: len(value))


def media_type_of(value: str) -> str | None:
    """The type/subtype with which a Content-Type value begins, if it has one."""
    return _media_types[value.partition(";")[0]]


class _Parser:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._parts = 0
        self._decoded = 0
        self._headers = 0

    def entity(self, source: bytes, start: int, end: int, default_type: str, depth: int) -> Entity:
        header, body_start = read_header(source, self._limits, start, end)
        self._count(depth, body_start - start)
        content_type = header.value("Content-Type")
        media_type = default_type if content_type is None else media_type_of(content_type) or "text/plain"
        parameters = read_parameters(content_type or "")
        encoding = main_value(header.value("Content-Transfer-Encoding") or "").strip('"') or "7bit"
        parts: tuple[Entity, ...] = ()
        if media_type == "message/rfc822":
            parts = (self._message(source, body_start, end, encoding, depth + 1),)
        elif media_type.startswith("multipart/") and (boundary := parameters.get("boundary", "").rstrip()):
            inner_type = "message/rfc822" if media_type == "multipart/digest" else "text/plain"
            spans = _spans(source, body_start, end, _boundary_bytes(boundary, header))
            parts = tuple(self.entity(source, *span, inner_type, depth + 1) for span in spans)
        return Entity(header, media_type, parameters, encoding, source, start, body_start, end, parts)

    def _message(self, source: bytes, start: int, end: int, encoding: str, depth: int) -> Entity:
        # RFC 2046 5.2.1 forbids encoding a message, yet mail programs do it. Others only say so.
        if encoding in ("base64", "quoted-printable") and not (
            encoding == "base64" and b":" in source[start : min(end, start + 76)]
        ):
            source = transfer.decode(memoryview(source)[start:end], encoding)
            start, end = 0, len(source)
            self._decoded += end
            if self._decoded > self._limits.message_size:
                raise LimitExceeded(
                    f"enclosed messages decode to over {self._limits.message_size} bytes "
                    "(limits.message_size)"
                )
        return self.entity(source, start, end, "text/plain", depth)

    def _count(self, depth: int, header_size: int) -> None:
        self._headers += header_size
        if self._headers > (most := _ALL_HEADERS * self._limits.header_size):
            raise LimitExceeded(
                f"all headers together are over {most} bytes ({_ALL_HEADERS} times limits.header_size)"
            )
        if depth > self._limits.mime_depth:
            raise LimitExceeded(
                f"MIME parts are nested more than {self._limits.mime_depth} deep (limits.mime_depth)"
            )
        self._parts += depth > 0
        if self._parts > self._limits.parts:
            raise LimitExceeded(f"the mail has more than {self._limits.parts} MIME parts (limits.parts)")


def _boundary_bytes(boundary: str, header: Header) -> bytes:
    """An 8-bit boundary is illegal, but it must be sought in the charset in which it came."""
    utf8 = boundary.encode()
    if boundary.isascii() or any(utf8 in field.raw for field in header.all("Content-Type")):
        return utf8
    return boundary.encode("latin-1", "replace")


def _spans(source: bytes, start: int, end: int, boundary: bytes) -> Iterator[tuple[int, int]]:
    """Where each part lies. Without a closing delimiter the last part runs to the end."""
    part_start: int | None = None
    for line_start, line_end, closing in _delimiters(source, start, end, b"--" + boundary):
        if part_start is not None and line_start > part_start:
            # The line end before a delimiter belongs to the delimiter (RFC 2046 5.1.1).
            line_break = 2 if source.endswith(b"\r\n", part_start, line_start) else 1
            yield part_start, line_start - line_break
        if closing:
            return
        part_start = line_end
    if part_start is not None and part_start < end:
        yield part_start, end


def _delimiters(source: bytes, start: int, end: int, marker: bytes) -> Iterator[tuple[int, int, bool]]:
    after_line_end = b"\n" + marker
    at = start
    if not source.startswith(marker, start, end):
        at = source.find(after_line_end, start, end) + 1 or -1
    while at >= 0:
        if rest := _DELIMITER_END.match(source, at + len(marker), end):
            yield at, rest.end(), bool(rest[1])
        at = source.find(after_line_end, at, end) + 1 or -1

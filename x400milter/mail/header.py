"""A header as ordered fields that keep their bytes, and the one safe way to write a field."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property

from msgspec import Struct

from x400milter.base.errors import LimitExceeded
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.base.memo import Memo
from x400milter.mail.words import decode_8bit, decode_words, encode_words

CRLF = b"\r\n"
PREFERRED_LINE = 78  # RFC 5322 2.1.1
LONGEST_LINE = 998

_NAME = re.compile(r"[!-9;-~]+")
_NOT_IN_NAME = re.compile(r"[^!-9;-~]")
_FIELD = re.compile(rb"([!-9;-~]++)[ \t]*+:([^\n]*+(?>\n[ \t][^\n]*+)*+)\n?")
_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf)?(?:>?From (?![ \t]*:)[^\n]*\n)?")
_BLANK_LINE = re.compile(rb"\r*+\n")
# A few lines that lost their indentation, with more fields after them.
_STRAY_LINES = re.compile(rb"(?:(?!--|\r*+\n)[^\n]*+\n){1,8}?(?=[A-Za-z][A-Za-z0-9-]*+[ \t]*+:[ \t])")
_LINE_END = re.compile(rb"(?<!\r)\r*+\n")
_HEADER_IN_CR_LINES = re.compile(rb"(?>[^\r\n]++\r)++(?:\r(?!\r*+\n)|\Z)")
_BARE_CR = re.compile(rb"\r(?!\n)")
_CONTROLS = re.compile(r"\r\n|[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029]")
_SAFE_BYTES = re.compile(rb"[^\0\r\n]*+(?>\r\n[ \t][^\0\r\n]*+)*+")  # much quicker to test for
_UNSAFE_BYTES = re.compile(rb"\0|\r(?!\n[ \t])|(?<!\r)\n|\n(?![ \t])")
# White space and the word after it. Readers mishandle folds in quotes, comments and angle brackets.
_WORD = re.compile(
    rb"[ \t]*+(?>"
    rb'[^ \t"(<\\]++|\\[^ \t]'
    rb'|"(?>[^"\\]|\\.){0,900}+"'
    rb"|\((?>[^()\\]|\\.|\([^()]*+\)){0,900}+\)"
    rb"|<[^<>]{0,900}+>"
    rb"|[^ \t])++"
)
_BARE_WORD = re.compile(rb"[ \t]*+[^ \t]++")

_written_names: Memo[str, bytes] = Memo(
    lambda name: _NOT_IN_NAME.sub("-", name).encode() + b":", lambda name, _: len(name)
)


class Field(Struct, frozen=True):
    name: str  # as it was spelt
    raw: bytes  # all that follows the colon, folded with CRLF, without the last line end

    @property
    def key(self) -> str:
        return self.name.lower()

    @property
    def unfolded(self) -> bytes:
        return self.raw.replace(CRLF, b"").strip(b" \t")

    @property
    def value(self) -> str:
        """One line. Raw 8-bit bytes are read as UTF-8 or else Latin-1; encoded words stay."""
        return decode_8bit(self.unfolded)

    @property
    def text(self) -> str:
        """What a reader sees of an unstructured field."""
        return decode_words(self.value)

    def to_bytes(self) -> bytes:
        """The field as it came, unless a stray control character could end it early."""
        raw = self.raw if _SAFE_BYTES.fullmatch(self.raw) else _UNSAFE_BYTES.sub(b" ", self.raw)
        return _written_names[self.name] + raw + CRLF


class Header(Struct, frozen=True, dict=True):
    """Names are looked up without regard to case."""

    fields: tuple[Field, ...] = ()

    def __iter__(self) -> Iterator[Field]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)

    @cached_property
    def _first(self) -> dict[str, Field]:
        """A conversion asks for dozens of names, most of which are absent."""
        return {field.name.lower(): field for field in reversed(self.fields)}

    def get(self, name: str) -> Field | None:
        return self._first.get(name.lower())

    def all(self, name: str) -> list[Field]:
        key = name.lower()
        return [field for field in self.fields if field.name.lower() == key] if key in self._first else []

    def value(self, name: str) -> str | None:
        field = self._first.get(name.lower())
        return None if field is None else field.value

    def without(self, *names: str) -> Header:
        if not self.fields:
            return self
        keys = set(map(str.lower, names))
        return Header(tuple([field for field in self.fields if field.name.lower() not in keys]))

    def to_bytes(self) -> bytes:
        """The fields, without the blank line that ends a header."""
        return write_fields(self.fields)


def read_header(
    data: bytes, limits: Limits = DEFAULT_LIMITS, start: int = 0, end: int | None = None
) -> tuple[Header, int]:
    """The header of `data[start:end]`, and the offset in `data` at which the body begins.

    An mbox From line is skipped. A junk line continues the field above it if more fields follow,
    and otherwise begins the body.
    """
    end = len(data) if end is None else end
    stop = min(end, start + limits.header_size + 1)
    preamble = _PREAMBLE.match(data, start, stop)
    at = preamble.end() if preamble else start
    found: list[tuple[bytes, list[bytes]]] = []
    while True:
        if field := _FIELD.match(data, at, stop):
            found.append((field[1], [field[2]]))
            at = field.end()
        elif found and (stray := _STRAY_LINES.match(data, at, stop)):
            found[-1][1].extend(stray[0].split(b"\n")[:-1])
            at = stray.end()
        else:
            break
    if stop < end and (at == stop or (found and _FIELD.match(data, at, min(end, stop + LONGEST_LINE)))):
        raise LimitExceeded(f"a header is longer than {limits.header_size} bytes (limits.header_size)")
    if not found and not _BLANK_LINE.match(data, at, end):
        return Header(), start
    if blank := _BLANK_LINE.match(data, at, end):
        at = blank.end()
    return Header(tuple(Field(name.decode(), _joined(lines)) for name, lines in found)), at


def _joined(lines: list[bytes]) -> bytes:
    raw = b"\n ".join(lines).rstrip(b"\r")
    return _LINE_END.sub(CRLF, raw) if b"\n" in raw else raw


def with_usual_line_ends(data: bytes) -> bytes:
    """A mail saved with a bare CR after each line, as old Macs do, with CRLF. Any other is not touched."""
    return _BARE_CR.sub(CRLF, data) if _HEADER_IN_CR_LINES.match(data) else data


def is_field_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def make_field(name: str, value: str) -> Field:
    """A folded field whose value is already in its field's syntax.

    Control characters become spaces, so no value can start another field. Text beyond ASCII is
    written as UTF-8 (RFC 6532); `text_field` and `encode_words` avoid that.
    """
    raw = one_line(value).encode("utf-8", "replace").strip(b" \t")
    return Field(name, _folded(len(name) + 1, b" " + raw))


def one_line(text: str) -> str:
    """The text with spaces for its line ends and other control characters."""
    return text if text.isprintable() else _CONTROLS.sub(" ", text)


def harmless(text: str) -> str:
    """As `one_line`, for text in which another gateway may have left encoded words that hide a line end."""
    decoded = decode_words(text)
    return one_line(text if one_line(decoded) == decoded else decoded)


def text_field(name: str, text: str) -> Field:
    """An unstructured field that shows `text`, in ASCII."""
    return make_field(name, encode_words(one_line(text)))


def field_from_text(line: str) -> Field | None:
    """The field that "Name: value" spells, if it spells one."""
    name, colon, value = line.partition(":")
    name = name.strip(" \t")
    if not colon or not is_field_name(name) or len(name) >= LONGEST_LINE - 2:
        return None
    return make_field(name, re.sub(r"\r?\n(?=[ \t])", "", value))


def write_fields(fields: Iterable[Field]) -> bytes:
    return b"".join([field.to_bytes() for field in fields])


def _folded(used: int, value: bytes) -> bytes:
    if used + len(value) <= PREFERRED_LINE:
        return value.rstrip(b" ")
    pieces: list[bytes] = []
    for word in _WORD.findall(value.rstrip(b" \t")) if len(value) <= LONGEST_LINE else _words(value):
        if used + len(word) > (PREFERRED_LINE if pieces else LONGEST_LINE):
            pieces.append(CRLF)
            used = 0
        pieces.append(word)
        used += len(word)
    return b"".join(pieces)


def _words(value: bytes) -> Iterator[bytes]:
    """Pieces that each begin with white space and fit on a line."""
    for word in _WORD.findall(value.rstrip(b" \t")):
        if len(word) <= LONGEST_LINE:
            yield word
            continue
        for part in _BARE_WORD.findall(word):
            solid = part.lstrip(b" \t")
            for at in range(0, len(solid), LONGEST_LINE - 1):
                yield b" " + solid[at : at + LONGEST_LINE - 1]

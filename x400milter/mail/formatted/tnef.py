"""Reads winmail.dat, in which Outlook packs a message's text and files (TNEF, [MS-OXTNEF]).

It is a run of attributes. Two of them hold lists of MAPI properties, which say the same things as the
older attributes but in full, so a property goes before an attribute.
"""

from compressed_rtf import decompress
from msgspec import Struct

from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import Limits
from x400milter.mail.charsets import decode_leniently

SIGNATURE = bytes.fromhex("789f3e22")
MEDIA_TYPE = "application/ms-tnef"

# Attributes, without the half of the number that gives their type.
_SUBJECT, _CLASS, _BODY, _DATA, _TITLE = 0x8004, 0x8008, 0x800C, 0x800F, 0x8010
_NEXT_ATTACHMENT, _MESSAGE_PROPERTIES, _ATTACHMENT_PROPERTIES, _CODE_PAGE = 0x9002, 0x9003, 0x9005, 0x9007
# Properties ([MS-OXPROPS]).
_FULL_SUBJECT, _PLAIN, _RTF, _HTML, _HTML_CODE_PAGE, _SENDER = 0x0037, 0x1000, 0x1009, 0x1013, 0x3FDE, 0x5D01
_OBJECT_DATA, _LONG_NAME, _MIME_TYPE = 0x3701, 0x3707, 0x370E
_FIRST_NAMED = 0x8000
# The types of properties.
_OBJECT, _STRING, _UNICODE, _BINARY, _SEVERAL = 0x0D, 0x1E, 0x1F, 0x102, 0x1000
_SIZES = {**dict.fromkeys((1, 2, 3, 4, 10, 11), 4), **dict.fromkeys((5, 6, 7, 0x14, 0x40), 8), 0x48: 16}
_GUID = 16
_SHORTEST_ATTRIBUTE = 11
_VALUES_PER_PART = 100


class Attachment(Struct, frozen=True):
    name: str
    media_type: str  # empty if it is not given
    data: bytes
    is_message: bool  # the data is the TNEF of an enclosed message


class Winmail(Struct, frozen=True):
    subject: str
    sender: str
    text: str
    html: str
    compressed_rtf: bytes
    attachments: tuple[Attachment, ...]
    is_complete: bool  # false if more is in it than is read here, as for an appointment or a linked file


def read(data: bytes, limits: Limits) -> Winmail:
    """Raises DecodeError if it is damaged, and LimitExceeded."""
    stream = _Stream(memoryview(data))
    if stream.take(6)[:4] != SIGNATURE:
        raise DecodeError("this is not TNEF")
    reader = _Reader(limits)
    while len(stream.rest) >= _SHORTEST_ATTRIBUTE:
        level, attribute = stream.number(1), stream.number() & 0xFFFF
        reader.attribute(level, attribute, stream.take(stream.number()))
        stream.take(2)  # a checksum, which some writers get wrong
    if bytes(stream.rest).strip(b"\0\r\n"):
        raise DecodeError("the TNEF is cut short")
    return reader.winmail()


def expand_rtf(compressed: bytes) -> bytes:
    """[MS-OXRTFCP]. Raises DecodeError."""
    try:
        return bytes(decompress(compressed))
    except Exception as error:  # the library raises nothing narrower
        raise DecodeError(f"the compressed RTF is damaged: {error}") from None


class _Stream:
    def __init__(self, data: memoryview) -> None:
        self.rest = data

    def take(self, size: int) -> memoryview:
        if size > len(self.rest):
            raise DecodeError("the TNEF is cut short")
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def number(self, size: int = 4) -> int:
        return int.from_bytes(self.take(size), "little")

    def padded(self) -> memoryview:
        size = self.number()
        return self.take(size + -size % 4)[:size]


# By the number of an attribute or a property, which do not overlap: its type and its value.
_Values = dict[int, tuple[int, memoryview]]


class _Reader:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._values_left = _VALUES_PER_PART * limits.parts
        self._message: _Values = {}
        self._attachments: list[_Values] = []

    def attribute(self, level: int, attribute: int, value: memoryview) -> None:
        self._count()
        if level not in (1, 2):
            raise DecodeError("an attribute of the TNEF belongs to nothing")
        if level == 2 and (attribute == _NEXT_ATTACHMENT or not self._attachments):
            self._attachments.append({})
        owner = self._attachments[-1] if level == 2 else self._message
        if attribute in (_MESSAGE_PROPERTIES, _ATTACHMENT_PROPERTIES):
            self._properties(_Stream(value), owner)
        elif attribute == _DATA and attribute in owner:
            raise DecodeError("an attachment in the TNEF has its data twice")
        else:
            owner[attribute] = _STRING, value

    def _count(self) -> None:
        self._values_left -= 1
        if self._values_left < 0 or len(self._attachments) > self._limits.parts:
            raise LimitExceeded(f"winmail.dat holds too much for {self._limits.parts} parts (limits.parts)")

    def _properties(self, stream: _Stream, owner: _Values) -> None:
        for _ in range(stream.number()):
            self._count()
            kind, number = stream.number(2), stream.number(2)
            if number >= _FIRST_NAMED:
                stream.take(_GUID)
                _name = stream.padded() if stream.number() else stream.take(4)
            size = _SIZES.get(kind & ~_SEVERAL)
            if size is None and kind & ~_SEVERAL not in (_OBJECT, _STRING, _UNICODE, _BINARY):
                raise DecodeError(f"a property in the TNEF has the unknown type {kind:#x}")
            for _ in range(stream.number() if size is None or kind & _SEVERAL else 1):
                self._count()
                value = stream.take(size) if size else stream.padded()
                if number < _FIRST_NAMED:
                    owner[number] = kind, value

    def _text(self, values: _Values, *numbers: int, code_page: int = _CODE_PAGE) -> str:
        """The first of these that is given."""
        page = int.from_bytes(self._message.get(code_page, (0, b""))[1][:4], "little")
        for kind, value in (values[number] for number in numbers if number in values):
            charset = "utf-16-le" if kind == _UNICODE else _charset(page)
            if text := decode_leniently(bytes(value), charset).rstrip("\0"):
                return text
        return ""

    def _attachment(self, values: _Values) -> Attachment | None:
        if (found := values.get(_OBJECT_DATA) or values.get(_DATA)) is None:
            return None
        kind, data = found
        if kind == _OBJECT:
            data = data[_GUID:]
        is_message = kind == _OBJECT and data[:4] == SIGNATURE
        name = self._text(values, _LONG_NAME, _TITLE)
        return Attachment(name, self._text(values, _MIME_TYPE), bytes(data), is_message)

    def winmail(self) -> Winmail:
        message = self._message
        attachments = tuple(filter(None, map(self._attachment, self._attachments)))
        is_mail = "note" in (self._text(message, _CLASS) or "note").lower()
        return Winmail(
            subject=self._text(message, _FULL_SUBJECT, _SUBJECT),
            sender=self._text(message, _SENDER),
            text=self._text(message, _PLAIN, _BODY),
            html=self._text(message, _HTML, code_page=_HTML_CODE_PAGE),
            compressed_rtf=bytes(message.get(_RTF, (0, b""))[1]),
            attachments=attachments,
            is_complete=is_mail and len(attachments) == len(self._attachments),
        )


def _charset(code_page: int) -> str:
    if 28591 <= code_page <= 28605:
        return f"iso-8859-{code_page - 28590}"
    return {20866: "koi8-r", 50220: "iso-2022-jp", 51932: "euc-jp"}.get(code_page, f"cp{code_page}")

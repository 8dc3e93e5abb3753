"""Reading the header of an interchange, and below it nothing but the message types.

Real headers break their standards' lengths and codes, so those are not checked. What is checked is that each
value stands in its place: in a header that has slipped by an element, a password would pass for a reference.
No error quotes the header.
"""

import re
from collections.abc import Callable, Iterator
from datetime import datetime

from msgspec.structs import replace

from x400milter.base.errors import DecodeError
from x400milter.edi.header import Header, Party, Separators
from x400milter.edi.interchange import (
    OCTETS,
    OPENING_OCTETS,
    Standard,
    encoding_of,
    opening,
    recognise,
    text_pieces,
    unfolded,
)

LONGEST_HEADER = 1024  # a UNB that is full in syntax 4 has under 400 characters
LONGEST_VALUE = 70  # twice what the standards allow
MOST_MESSAGE_TYPES = 32
MOST_HEADERS = 100  # of one file

LEVEL_A = Separators(":", "+", "'", ".", "?")
_LEVEL_B = Separators("\x1f", "\x1d", "\x1c", ".")
_LINE_ENDS = ("\r", "\n")
_ISA_ELEMENTS = 16
# More than the start of a UNH takes, up to the end of its message type.
_OVERLAP = 256

# The part of ISO 8859 that each syntax identifier names (ISO 9735, data element 0001).
ISO_8859_PARTS = {
    "UNOC": 1, "UNOD": 2, "UNOE": 5, "UNOF": 7, "UNOG": 3, "UNOH": 4, "UNOI": 6, "UNOJ": 8, "UNOK": 9,
}  # fmt: skip


class _Segment:
    """A header's values by their numbers. As in the standards, the first element and component are 1."""

    def __init__(self, tag: str, elements: list[list[str]], encoding: str) -> None:
        self._tag = tag
        self._elements = elements
        self._encoding = encoding

    def malformed(self, cause: str) -> DecodeError:
        return DecodeError(f"the interchange's {self._tag} header {cause}")

    def value(self, element: int, component: int = 1) -> str:
        try:
            text = self._elements[element - 1][component - 1].strip(" ")
        except IndexError:
            return ""
        if len(text) > LONGEST_VALUE:
            raise self.malformed(f"has more than {LONGEST_VALUE} characters in element {element}")
        return self._decoded(text) if self._encoding == OCTETS else text

    def _decoded(self, text: str) -> str:
        # UTF-8 is common under every syntax identifier, and other text seldom passes for it.
        octets = text.encode(OCTETS)
        try:
            return octets.decode("utf-8")
        except UnicodeDecodeError:
            return octets.decode(f"iso8859-{ISO_8859_PARTS.get(self._elements[0][0], 1)}", "replace")

    def required(self, name: str, element: int, *components: int) -> str:
        for component in components or (1,):
            if text := self.value(element, component):
                return text
        raise self.malformed(f"has no {name} in element {element}")

    def time(self, date: str, time: str, element: int) -> datetime | None:
        if not re.fullmatch(r"\d{6}(\d\d)?:\d{0,8}", f"{date}:{time}", re.ASCII):
            raise self.malformed(f"has no date and time in element {element}")
        layout = "%y%m%d%H%M%S" if len(date) == 6 else "%Y%m%d%H%M%S"
        try:
            return datetime.strptime(date + time[:6].ljust(6, "0"), layout)  # noqa: DTZ007
        except ValueError:
            return None


def _without_end(tag: str, text: str) -> DecodeError:
    if len(text) > LONGEST_HEADER:
        return DecodeError(f"the interchange's {tag} header is longer than {LONGEST_HEADER} characters")
    return DecodeError(f"the interchange ends inside its {tag} header")


def _split(tag: str, text: str, separators: Separators, encoding: str) -> _Segment:
    """`text` begins with the tag and the character after it."""
    if separators.terminator not in _LINE_ENDS:
        text = unfolded(text)
    elements = [[""]]
    characters = iter(text[len(tag) + 1 : LONGEST_HEADER])
    for character in characters:
        if character == separators.terminator:
            return _Segment(tag, elements, encoding)
        if character == separators.element:
            elements.append([""])
        elif character == separators.component:
            elements[-1].append("")
        elif character not in _LINE_ENDS:
            elements[-1][-1] += next(characters, "") if character == separators.release else character
    raise _without_end(tag, text)


def _advice(text: str) -> Separators:
    if len(text) < 9:
        raise _without_end("UNA", text)
    component, element, decimal, release, reserved, terminator = tuple(text[3:9])
    separators = Separators(component, element, terminator, decimal, release.strip(" "), reserved.strip(" "))
    in_use = component + element + terminator + separators.release
    if len(set(in_use)) < len(in_use) or re.search(r"[A-Za-z0-9 ]", in_use):
        raise DecodeError("the separators in the interchange's UNA header are not distinct signs")
    return separators


def _read_unb(text: str, encoding: str) -> Header:
    if text.startswith("UNA"):
        separators = _advice(text)
        text = text[9:].lstrip(" \t\r\n")
        if not unfolded(text).startswith("UNB" + separators.element):
            raise DecodeError("no UNB header follows the interchange's UNA")
    else:
        separators = LEVEL_A if unfolded(text).startswith("UNB+") else _LEVEL_B
    unb = _split("UNB", text, separators, encoding)
    return Header(
        Standard.EDIFACT,
        separators,
        syntax=unb.required("syntax identifier", 1),
        syntax_version=unb.value(1, 2),
        sender=Party(unb.required("sender", 2), unb.value(2, 2), unb.value(2, 3)),
        recipient=Party(unb.required("recipient", 3), unb.value(3, 2), unb.value(3, 3)),
        prepared=unb.time(unb.value(4), unb.value(4, 2), 4),
        control_reference=unb.required("control reference", 5),
        application_reference=unb.value(7),
        priority=unb.value(8),
        acknowledgement_requested=unb.value(9) == "1",
        agreement=unb.value(10),
        test=unb.value(11) not in ("", "0"),
    )


# ISA16, and the terminator after it. That may take several octets, or be the line end itself.
_ISA_END = re.compile(
    r"[\r\n]*([^\r\n])(?:[\r\n]*([\xc2-\xf4][\x80-\xbf]{1,3}|[^A-Za-z0-9\s])|(\r?\n|\r|\t))", re.ASCII
)


def _read_isa(text: str, encoding: str) -> Header:
    separator = unfolded(text)[3]
    _, *values = text[:LONGEST_HEADER].split(separator, _ISA_ELEMENTS)
    if len(values) < _ISA_ELEMENTS and len(text) > LONGEST_HEADER:
        raise _without_end("ISA", text)
    isa = _Segment("ISA", [[unfolded(value)] for value in values[:-1]], encoding)
    end = _ISA_END.match(values[-1]) if len(values) == _ISA_ELEMENTS else None
    if end is None or separator in end[0] or any(len(isa.value(short)) > 2 for short in (3, 5, 7, 14, 15)):
        raise isa.malformed(f"does not have {_ISA_ELEMENTS} elements and a terminator")
    repetition = isa.value(11) if not isa.value(11).isalnum() else ""
    return Header(
        Standard.X12,
        Separators(end[1], separator, end[2] or end[3][-1], reserved=repetition),
        syntax="" if repetition else isa.value(11),
        syntax_version=isa.value(12),
        sender=Party(isa.required("sender", 6), isa.value(5)),
        recipient=Party(isa.required("recipient", 8), isa.value(7)),
        prepared=isa.time(isa.value(9), isa.value(10), 9),
        control_reference=isa.required("control reference", 13),
        acknowledgement_requested=isa.value(14) == "1",
        test=isa.value(15) == "T",
    )


def _read_stx(text: str, encoding: str) -> Header:
    stx = _split("STX", text, LEVEL_A, encoding)
    return Header(
        Standard.TRADACOMS,
        LEVEL_A,
        syntax=stx.value(1),
        syntax_version=stx.value(1, 2),
        # A party has a code, a name or both.
        sender=Party(stx.required("sender", 2, 1, 2)),
        recipient=Party(stx.required("recipient", 3, 1, 2)),
        prepared=stx.time(stx.value(4), stx.value(4, 2), 4),
        control_reference=stx.required("control reference", 5),
        application_reference=stx.value(7),
        priority=stx.value(8),
    )


_READERS: dict[Standard, Callable[[str, str], Header]] = {
    Standard.EDIFACT: _read_unb,
    Standard.X12: _read_isa,
    Standard.TRADACOMS: _read_stx,
}


def _message_type_pattern(header: Header) -> re.Pattern[str]:
    element, terminator = re.escape(header.separators.element), re.escape(header.separators.terminator)
    if header.standard is Standard.X12:
        return re.compile(rf"{terminator}\s{{0,80}}ST{element}([0-9]{{3}}){element}")
    tag = f"UNH{element}" if header.standard is Standard.EDIFACT else "MHD="
    reference = f"[^{element}{terminator}]{{0,{LONGEST_VALUE}}}"
    return re.compile(rf"{terminator}\s{{0,80}}{tag}{reference}{element}([A-Z0-9]{{1,6}})(?=[^A-Z0-9])")


def _message_types(octets: bytes, header: Header) -> tuple[str, ...]:
    """Each type once, in the order of their first use."""
    pattern = _message_type_pattern(header)
    release, terminator = header.separators.release, header.separators.terminator
    types: dict[str, None] = {}
    text = ""
    for piece in text_pieces(octets):
        text = text[-_OVERLAP:] + (piece if terminator in _LINE_ENDS else unfolded(piece))
        if release:
            # A released character is data, so it must not pass for a separator.
            for released in (release, terminator, header.separators.element):
                text = text.replace(release + released, "x")
        types.update(dict.fromkeys(pattern.findall(text)))
        if len(types) >= MOST_MESSAGE_TYPES:
            break
    return tuple(types)[:MOST_MESSAGE_TYPES]


_TRAILERS = {Standard.EDIFACT: "UNZ", Standard.X12: "IEA", Standard.TRADACOMS: "END"}


def _trailer_pattern(header: Header) -> re.Pattern[str]:
    """An interchange's last segment."""
    separators = header.separators
    end = re.escape(separators.terminator)
    after_tag = "=" if header.standard is Standard.TRADACOMS else separators.element
    tag = r"[\r\n]{0,2}".join(map(re.escape, _TRAILERS[header.standard] + after_tag))
    unreleased = f"(?<!{re.escape(separators.release + separators.terminator)})" if separators.release else ""
    return re.compile(rf"{end}{unreleased}\s{{0,80}}{tag}[^{end}]{{0,{_OVERLAP}}}{end}", re.ASCII)


def _following(octets: bytes, header: Header) -> Iterator[Header]:
    """The header after each trailer, up to the first that cannot be read."""
    encoding = encoding_of(octets)[0]
    pieces = text_pieces(octets)
    text = ""
    for _ in range(MOST_HEADERS - 1):
        pattern = _trailer_pattern(header)
        while (trailer := pattern.search(text)) is None:
            if (piece := next(pieces, None)) is None:
                return
            text = text[-2 * _OVERLAP :] + piece
        text = text[trailer.end() :]
        if len(text) < 2 * OPENING_OCTETS:
            text += next(pieces, "")
        # Files that were joined may each have had a byte order mark.
        text = text.lstrip(" \t\r\n").removeprefix("\ufeff").removeprefix("\xef\xbb\xbf")
        rest = text[:OPENING_OCTETS]
        standard = recognise(rest.encode(OCTETS, "replace"))
        if standard is None:
            return
        try:
            header = _READERS[standard](rest, encoding)
        except DecodeError:
            return
        yield header


def read_header(octets: bytes) -> Header:
    """The first header, with those that follow and the message types of all. Raises DecodeError."""
    standard = recognise(octets)
    if standard is None:
        raise DecodeError("the interchange does not begin with a UNA, UNB, ISA or STX header")
    header = _READERS[standard](opening(octets), encoding_of(octets)[0])
    following = tuple(_following(octets, header))
    return replace(header, message_types=_message_types(octets, header), following=following)


def file_name(octets: bytes) -> str:
    """A name for an interchange that has none, even if its header cannot be read."""
    try:
        return read_header(octets).file_name
    except DecodeError:
        return "interchange" + (recognise(octets) or Standard.EDIFACT).suffix

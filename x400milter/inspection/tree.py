"""Any of our frozen values as a tree of labelled lines."""

import re
from collections.abc import Callable, Iterator
from datetime import datetime
from enum import Enum, Flag

import msgspec
from msgspec import Struct

from x400milter.base.errors import DecodeError
from x400milter.edi.interchange import OPENING_OCTETS, recognise
from x400milter.edi.reader import read_header
from x400milter.mixer.edi.references import references_of
from x400milter.mixer.notation import format_domain, format_mts_identifier
from x400milter.x400.address import directory_name
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import GlobalDomain, MTSIdentifier, ORName

_SHOWN_OCTETS = 48
_HEADER_TAG = re.compile(rb"UN[AB]|ISA|STX")


class Line(Struct):
    label: str
    value: str = ""
    children: list[Line] = []

    def lines(self, lead: str = "", indent: str = "") -> Iterator[str]:
        yield f"{lead}{self.label}: {self.value}" if self.value else f"{lead}{self.label}"
        for child in self.children:
            branch, stem = ("└─ ", "   ") if child is self.children[-1] else ("├─ ", "│  ")
            yield from child.lines(indent + branch, indent + stem)


# Gives a better node for some members, such as content that has a structure of its own.
Special = Callable[[object, str, object], Line | None]


def _words(name: str) -> str:
    return name.lower().replace("_", " ")


def _interchange(data: bytes | memoryview) -> str | None:
    """Its first octets may hold a password, so they are never shown. Escapes or BER may come before them."""
    first = bytes(data[: OPENING_OCTETS + _SHOWN_OCTETS])
    starts = (found.start() for found in _HEADER_TAG.finditer(first, 0, _SHOWN_OCTETS))
    start = next((at for at in (0, *starts) if recognise(first[at:])), None)
    if start is None:
        return None
    try:
        header = read_header(bytes(data[start:]))
    except DecodeError as error:
        return str(error)
    said = ", ".join(f"{label.removeprefix('EDI ')} {value}" for label, value in references_of(header))
    return f"{'an interchange' if start == 0 else 'with an interchange'} in {header.standard.name}: {said}"


def octets(data: bytes | memoryview) -> str:
    if interchange := _interchange(data):
        return f"{len(data)} bytes, {interchange}"
    start = bytes(data[:_SHOWN_OCTETS])
    more = "…" if len(data) > _SHOWN_OCTETS else ""
    is_text = start.isascii() and start.translate(None, b"\r\n\t").decode().isprintable()
    return f"{len(data)} bytes, " + (f'"{start.decode()}{more}"' if is_text else start.hex() + more)


def _one_line(value: object) -> str | None:
    match value:
        case ORName(address, name):
            return f"{address} ({directory_name.to_text(name)})" if name else str(address)
        case ORAddress():
            return str(value)
        case GlobalDomain():
            return format_domain(value)
        case MTSIdentifier():
            return format_mts_identifier(value)
        case Flag():
            return ", ".join(_words(flag.name or str(flag.value)) for flag in value) or "none"
        case Enum():
            return _words(value.name)
        case bytes() | memoryview():
            return octets(value)
        case datetime():
            return value.isoformat(" ")
        case frozenset():
            return ", ".join(sorted(value))
        case Struct() | tuple():
            return None
    return str(value)


def describe(label: str, value: object, special: Special) -> Line:
    """Members that are absent or have their default are left out."""
    if (text := _one_line(value)) is not None:
        return Line(label, text)
    if isinstance(value, tuple):
        members = [
            special(value, str(n), one) or describe(str(n), one, special) for n, one in enumerate(value, 1)
        ]
        return Line(label, "" if members else "none", members)
    children = []
    for field in msgspec.structs.fields(value) if isinstance(value, Struct) else ():
        member = getattr(value, field.name)
        if member != field.default or (isinstance(member, Flag) and member):
            name = _words(field.name)
            children.append(special(value, name, member) or describe(name, member, special))
    kind = type(value).__name__
    return Line(label, "" if kind.lower() == label else kind, children)

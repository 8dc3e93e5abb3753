"""Readers and writers made from the parse trees of our ASN.1 modules, for the usual encodings only.

They give what asn1tools gives, in a third of the time. On anything else, be it a fault, an unknown member
or a value past its bounds, they raise, and asn1tools decides. So they need be right only where they
succeed, and a test holds them to asn1tools there.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

from x400milter.asn1 import ber

Node = dict[str, Any]  # a type in a parse tree, as schema.py has adapted it
Types = dict[str, Node]
# From the bytes, where a value starts, and where its contents start and end.
Read = Callable[[bytes, int, int, int], Any]
Write = Callable[[Any], bytes]

_CLASSES = {"UNIVERSAL": 0x00, "APPLICATION": 0x40, None: 0x80}
_TAGS = {
    "BOOLEAN": ber.BOOLEAN,
    "INTEGER": ber.INTEGER,
    "BIT STRING": ber.BIT_STRING,
    "OCTET STRING": ber.OCTET_STRING,
    "NULL": ber.NULL,
    "TeletexString": 0x14,
    "SEQUENCE": ber.SEQUENCE,
    "SEQUENCE OF": ber.SEQUENCE,
    "SET OF": ber.SET,
}
_ONE_OCTET_TAGS = [tag for tag in range(1, 256) if tag & 0x1F != 0x1F]
_OCTETS = [bytes((value,)) for value in range(128)]


class Unusual(Exception):
    pass


def _layers(node: Node, types: Types) -> tuple[list[int], Node, int | None]:
    """The explicit tags from the outside in, the built-in type within them, and its own tag if it has one."""
    if node["type"] in types:
        outer, core, own = _layers(types[node["type"]], types)
    else:
        outer, core, own = [], node, _TAGS.get(node["type"])
    if not (given := node.get("tag")):
        return outer, core, own
    tag = _CLASSES[given.get("class")] | given["number"]
    if given.get("kind") == "EXPLICIT" or (own is None and not outer and core["type"] in ("CHOICE", "ANY")):
        return [tag | ber.CONSTRUCTED, *outer], core, own
    if outer:
        return [tag | ber.CONSTRUCTED, *outer[1:]], core, own
    return outer, core, None if own is None else tag | own & ber.CONSTRUCTED


def _named(node: Node) -> list[Node]:
    return [member for member in node["members"] if member]


def _values(data: bytes, at: int, end: int, readers: dict[int, Read]) -> list[Any]:
    values = []
    while at < end:
        length, start = data[at + 1], at + 2
        if length > 0x7F:
            if length == 0x80:
                raise Unusual
            start += length - 0x80
            length = int.from_bytes(data[at + 2 : start])
        stop = start + length
        if stop > end:
            raise Unusual
        values.append(readers[data[at]](data, at, start, stop))
        at = stop
    return values


def _read_integer(data: bytes, _: int, start: int, end: int) -> int:
    if start == end:
        raise Unusual
    return int.from_bytes(data[start:end], signed=True)


def _read_bits(data: bytes, _: int, start: int, end: int) -> tuple[bytes, int]:
    if start == end:
        raise Unusual
    return data[start + 1 : end], 8 * (end - start - 1) - data[start]


_SIMPLE_READERS: dict[str, Read] = {
    "OCTET STRING": lambda data, _, start, end: data[start:end],
    "TeletexString": lambda data, _, start, end: data[start:end].decode("latin-1"),
    "INTEGER": _read_integer,
    "BIT STRING": _read_bits,
    "BOOLEAN": lambda data, _, start, end: {b"\0": False, b"\1": True, b"\xff": True}[data[start:end]],
    "NULL": lambda data, _, start, end: {b"": None}[data[start:end]],
}


def _with_name(name: str, read: Read) -> Read:
    return lambda data, at, start, end: (name, read(data, at, start, end))


def _read_choice(node: Node, types: Types) -> dict[int, Read]:
    readers: dict[int, Read] = {}
    for member in _named(node):
        readers |= {tag: _with_name(member["name"], read) for tag, read in _readers(member, types).items()}
    return readers


def _read_sequence(node: Node, types: Types) -> Read:
    members = [(member["name"], _readers(member, types), "optional" in member) for member in _named(node)]
    places: dict[int, Read] = dict.fromkeys(_ONE_OCTET_TAGS, lambda *place: place)

    def read(data: bytes, _: int, start: int, end: int) -> dict[str, Any]:
        left = _values(data, start, end, places)[::-1]
        found = {}
        for name, readers, optional in members:
            if left and (reader := readers.get(data[left[-1][1]])):
                found[name] = reader(*left.pop())
            elif not optional:
                raise Unusual
        if left:
            raise Unusual
        return found

    return read


def _read_explicit(readers: dict[int, Read]) -> Read:
    def read(data: bytes, _: int, start: int, end: int) -> Any:
        (value,) = _values(data, start, end, readers)
        return value

    return read


def _readers(node: Node, types: Types) -> dict[int, Read]:
    """By the tags that a value of this type may start with."""
    outer, core, own = _layers(node, types)
    kind = core["type"]
    readers: dict[int, Read]
    if kind == "CHOICE":
        readers = _read_choice(core, types)
    elif kind == "ANY":
        readers = dict.fromkeys(_ONE_OCTET_TAGS, lambda data, at, _, end: data[at:end])
    elif own is None:
        return {}
    elif kind == "SEQUENCE":
        readers = {own: _read_sequence(core, types)}
    elif "element" in core:
        inner = _readers(core["element"], types)
        readers = {own: lambda data, _, start, end: _values(data, start, end, inner)}
    else:
        readers = {own: _SIMPLE_READERS[kind]}
    for tag in reversed(outer):
        readers = {tag: _read_explicit(readers)}
    return readers


def reader(name: str, types: Types) -> Callable[[bytes], Any]:
    read = _read_explicit(_readers(types[name], types))
    return lambda data: read(data, 0, 0, len(data))


def _bounds(node: Node, key: str) -> tuple[float, float]:
    (bounds,) = node.get(key, [(-float("inf"), float("inf"))])
    return bounds if isinstance(bounds, tuple) else (bounds, bounds)


def _write_integer(node: Node, _: Types) -> Write:
    least, most = _bounds(node, "restricted-to")

    def write(value: int) -> bytes:
        if not least <= value <= most:
            raise Unusual
        return _OCTETS[value] if 0 <= value < 0x80 else ber.encode_integer(value)

    return write


def _write_bits(node: Node, _: Types) -> Write:
    least, most = _bounds(node, "size")

    def write(value: tuple[bytes, int]) -> bytes:
        octets, size = value
        unused = 8 * len(octets) - size
        if not (least <= size <= most and 0 <= unused < 8) or (unused and octets[-1] & (1 << unused) - 1):
            raise Unusual
        return _OCTETS[unused] + octets

    return write


def _write_octets(node: Node, _: Types) -> Write:
    least, most = _bounds(node, "size")

    def write(value: bytes) -> bytes:
        if not least <= len(value) <= most:
            raise Unusual
        return value

    return write


def _write_text(node: Node, _: Types) -> Write:
    least, most = _bounds(node, "size")
    parts = node.get("from", [("\0", "\xff")])
    alphabet = "".join("-".join(map(re.escape, p)) if isinstance(p, tuple) else re.escape(p) for p in parts)
    is_legal = re.compile(f"[{alphabet}]*").fullmatch

    def write(value: str) -> bytes:
        if not (least <= len(value) <= most and is_legal(value)):
            raise Unusual
        return value.encode("latin-1")

    return write


def _write_list(node: Node, types: Types) -> Write:
    least, most = _bounds(node, "size")
    element = _writer(node["element"], types)

    def write(values: list[Any]) -> bytes:
        if not least <= len(values) <= most:
            raise Unusual
        return b"".join(map(element, values))

    return write


def _write_sequence(node: Node, types: Types) -> Write:
    members = [(member["name"], _writer(member, types), "optional" not in member) for member in _named(node)]
    return lambda value: b"".join(
        [write(value[name]) for name, write, needed in members if needed or name in value]
    )


def _write_choice(node: Node, types: Types) -> Write:
    choices = {member["name"]: _writer(member, types) for member in _named(node)}
    return lambda value: choices[value[0]](value[1])


def _refuse(_: Any) -> bytes:
    raise Unusual


_WRITERS: dict[str, Callable[[Node, Types], Write]] = {
    "INTEGER": _write_integer,
    "BIT STRING": _write_bits,
    "OCTET STRING": _write_octets,
    "TeletexString": _write_text,
    "SEQUENCE": _write_sequence,
    "SEQUENCE OF": _write_list,
    "SET OF": _write_list,
    "CHOICE": _write_choice,
    "BOOLEAN": lambda *_: lambda value: b"\xff" if value else b"\0",
    "NULL": lambda *_: lambda _: b"",
    "ANY": lambda *_: bytes,
}


def _tagged(tag: int, contents: Write) -> Write:
    short = _short_headers(tag)

    def write(value: Any) -> bytes:
        data = contents(value)
        return (short[len(data)] if len(data) < 0x80 else ber.header(tag, len(data))) + data

    return write


@cache
def _short_headers(tag: int) -> list[bytes]:
    return [bytes((tag, length)) for length in range(0x80)]


def _writer(node: Node, types: Types) -> Write:
    outer, core, own = _layers(node, types)
    write = _WRITERS[core["type"]](core, types) if core["type"] in _WRITERS else _refuse
    for tag in reversed(outer if own is None else [*outer, own]):
        write = _tagged(tag, write)
    return write


def writer(name: str, types: Types) -> Write:
    return _writer(types[name], types)

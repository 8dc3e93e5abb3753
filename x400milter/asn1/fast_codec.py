"""Readers and writers made from the parse trees of our ASN.1 modules, for the usual encodings only.

They give what asn1tools gives, in a third of the time. On anything else, be it a fault, an unknown member
or a value past its bounds, they raise, and asn1tools decides. So they need be right only where they
succeed, and a test holds them to asn1tools there.

Calls are most of the cost, so there is one for each value: a writer adds its own tag, and the reader of a
list names the alternatives of a CHOICE in it.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

from x400milter.asn1 import ber
from x400milter.base.memo import Memo

Node = dict[str, Any]  # a type in a parse tree, as schema.py has adapted it
Types = dict[str, Node]
# From the bytes, where a value starts, and where its contents start and end.
Read = Callable[[bytes, int, int, int], Any]
# By the tags that a value may start with: its name if it is an alternative of a CHOICE, and its reader.
Readers = dict[int, tuple[str | None, Read]]
Write = Callable[[Any], bytes]
Headers = Memo[int, bytes]  # those of one tag, by the length of the contents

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
# A few values of these types fill every envelope, several times over. Their trees are shared.
_DOMAIN = "GlobalDomain"
_RECURRING = (_DOMAIN, "EncodedTypes")
_GROWTH = 16  # a tree takes this many times the room of its encoding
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


def _read_values(readers: Readers, *, just_one: bool = False) -> Read:
    """For the contents of a list, or with `just_one` for those of an explicit tag."""

    def read(data: bytes, _: int, at: int, end: int) -> Any:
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
            name, read_value = readers[data[at]]
            value = read_value(data, at, start, stop)
            values.append(value if name is None else (name, value))
            at = stop
        if not just_one:
            return values
        (value,) = values
        return value

    return read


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


def _with_name(name: str | None, read: Read) -> Read:
    return read if name is None else lambda data, at, start, end: (name, read(data, at, start, end))


def _read_choice(node: Node, types: Types) -> Readers:
    return {
        tag: (member["name"], _with_name(*inner))
        for member in _named(node)
        for tag, inner in _readers(member, types).items()
    }


def _read_sequence(node: Node, types: Types) -> Read:
    members = [(member["name"], _readers(member, types), "optional" in member) for member in _named(node)]
    read_places = _read_values(dict.fromkeys(ber.ONE_OCTET_TAGS, (None, lambda *place: place)))

    def read(data: bytes, at: int, start: int, end: int) -> dict[str, Any]:
        left = read_places(data, at, start, end)[::-1]
        found = {}
        for name, readers, optional in members:
            if left and (reader := readers.get(data[left[-1][1]])):
                found[name] = _with_name(*reader)(*left.pop())
            elif not optional:
                raise Unusual
        if left:
            raise Unusual
        return found

    return read


_trees: Memo[tuple[Read, bytes], Any] = Memo(
    lambda key: key[0](key[1], 0, 0, len(key[1])), lambda key, _: _GROWTH * len(key[1])
)


def _remembering_reader(read: Read) -> Read:
    return lambda data, _, start, end: _trees[read, data[start:end]]


def _readers(node: Node, types: Types) -> Readers:
    outer, core, own = _layers(node, types)
    kind = core["type"]
    readers: Readers
    if kind == "CHOICE":
        readers = _read_choice(core, types)
    elif kind == "ANY":
        readers = dict.fromkeys(ber.ONE_OCTET_TAGS, (None, lambda data, at, _, end: data[at:end]))
    elif own is None:
        return {}
    elif kind == "SEQUENCE":
        readers = {own: (None, _read_sequence(core, types))}
    elif "element" in core:
        read = _read_values(_readers(core["element"], types))
        readers = {own: (None, _remembering_reader(read) if node["type"] in _RECURRING else read)}
    else:
        readers = {own: (None, _SIMPLE_READERS[kind])}
    for tag in reversed(outer):
        readers = {tag: (None, _read_values(readers, just_one=True))}
    return readers


def reader(name: str, types: Types) -> Callable[[bytes], Any]:
    read = _read_values(_readers(types[name], types), just_one=True)
    return lambda data: read(data, 0, 0, len(data))


def _bounds(node: Node, key: str) -> tuple[float, float]:
    (bounds,) = node.get(key, [(-float("inf"), float("inf"))])
    return bounds if isinstance(bounds, tuple) else (bounds, bounds)


@cache
def _headers(tag: int) -> Headers:
    return Memo(lambda length: ber.header(tag, length), lambda length, _: length)


def _write_integer(node: Node, _: Types, headers: Headers) -> Write:
    least, most = _bounds(node, "restricted-to")

    def write(value: int) -> bytes:
        if not least <= value <= most:
            raise Unusual
        data = _OCTETS[value] if 0 <= value < 0x80 else ber.encode_integer(value)
        return headers[len(data)] + data

    return write


def _write_bits(node: Node, _: Types, headers: Headers) -> Write:
    least, most = _bounds(node, "size")

    def write(value: tuple[bytes, int]) -> bytes:
        octets, size = value
        unused = 8 * len(octets) - size
        if not (least <= size <= most and 0 <= unused < 8) or (unused and octets[-1] & (1 << unused) - 1):
            raise Unusual
        return headers[len(octets) + 1] + _OCTETS[unused] + octets

    return write


def _write_octets(node: Node, _: Types, headers: Headers) -> Write:
    least, most = _bounds(node, "size")

    def write(value: bytes) -> bytes:
        if not least <= len(value) <= most:
            raise Unusual
        return headers[len(value)] + value

    return write


def _write_text(node: Node, _: Types, headers: Headers) -> Write:
    least, most = _bounds(node, "size")
    parts = node.get("from", [("\0", "\xff")])
    alphabet = "".join("-".join(map(re.escape, p)) if isinstance(p, tuple) else re.escape(p) for p in parts)
    is_legal = re.compile(f"[{alphabet}]*").fullmatch

    def write(value: str) -> bytes:
        if not (least <= len(value) <= most and is_legal(value)):
            raise Unusual
        return headers[len(value)] + value.encode("latin-1")

    return write


def _write_list(node: Node, types: Types, headers: Headers) -> Write:
    least, most = _bounds(node, "size")
    element = _writer(node["element"], types)

    def write(values: list[Any]) -> bytes:
        if not least <= len(values) <= most:
            raise Unusual
        data = b"".join(map(element, values))
        return headers[len(data)] + data

    return write


def _write_sequence(node: Node, types: Types, headers: Headers) -> Write:
    members = [(member["name"], _writer(member, types), "optional" not in member) for member in _named(node)]

    def write(value: dict[str, Any]) -> bytes:
        data = b""
        for name, write_member, needed in members:
            if needed or name in value:
                data += write_member(value[name])
        return headers[len(data)] + data

    return write


def _write_choice(node: Node, types: Types) -> Write:
    choices = {member["name"]: _writer(member, types) for member in _named(node)}
    return lambda value: choices[value[0]](value[1])


def _write_explicit(inner: Write, headers: Headers) -> Write:
    return lambda value: headers[len(data := inner(value))] + data


_encodings: Memo[tuple[Any, ...], bytes] = Memo(lambda key: key[0](dict(key[1:])), lambda _, data: len(data))


def _remembering_writer(write: Write) -> Write:
    """For a SEQUENCE whose members can be hashed."""
    return lambda value: _encodings[write, *value.items()]


def _refuse(_: Any) -> bytes:
    raise Unusual


_WRITERS: dict[str, Callable[[Node, Types, Headers], Write]] = {
    "INTEGER": _write_integer,
    "BIT STRING": _write_bits,
    "OCTET STRING": _write_octets,
    "TeletexString": _write_text,
    "SEQUENCE": _write_sequence,
    "SEQUENCE OF": _write_list,
    "SET OF": _write_list,
    "BOOLEAN": lambda _, __, headers: lambda value: headers[1] + (b"\xff" if value else b"\0"),
    "NULL": lambda _, __, headers: lambda _: headers[0],
}


def _writer(node: Node, types: Types) -> Write:
    outer, core, own = _layers(node, types)
    write: Write
    if core["type"] == "CHOICE":
        write = _write_choice(core, types)
    elif core["type"] == "ANY":
        write = bytes
    elif own is None:
        return _refuse
    else:
        write = _WRITERS[core["type"]](core, types, _headers(own))
    for tag in reversed(outer):
        write = _write_explicit(write, _headers(tag))
    return _remembering_writer(write) if node["type"] == _DOMAIN else write


def writer(name: str, types: Types) -> Write:
    return _writer(types[name], types)

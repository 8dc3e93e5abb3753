"""The modules in modules/, compiled on first use and once in each process.

asn1tools loses or misreads data when it compiles such modules as they stand, so their parse trees are
adapted first:

- For reading, a SET or an extensible SEQUENCE becomes a list of an extensible CHOICE. An unknown member
  then hides nothing, and `members` finds a repeated or missing one.
- For writing, a SET becomes a SEQUENCE with a SET's tag, since an untagged CHOICE in a SET does not compile.
- IA5, Printable and Numeric strings, and times, are Latin-1 `str`, so that no octet raises.
- Teletex and Graphic strings, and object identifiers, are `bytes`. An ENUMERATED is any `int`.

The usual encodings take a quicker way, which fast_codec.py makes from the same trees.
"""

import copy
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NoReturn

from x400milter.asn1 import ber, fast_codec
from x400milter.asn1.parse_trees import parsed
from x400milter.base.errors import DecodeError, LimitExceeded, Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.limits import Limits

Tree = Any  # what asn1tools takes and gives

_EXTENSIBLE = None  # how asn1tools lists "..." among the members
_LATIN_1 = "TeletexString"
_STAND_INS = {
    "OBJECT IDENTIFIER": (6, "OCTET STRING"),
    "ENUMERATED": (10, "INTEGER"),
    "NumericString": (18, _LATIN_1),
    "PrintableString": (19, _LATIN_1),
    "TeletexString": (20, "OCTET STRING"),
    "IA5String": (22, _LATIN_1),
    "UTCTime": (23, _LATIN_1),
    "GeneralizedTime": (24, _LATIN_1),
    "GraphicString": (25, "OCTET STRING"),
}
_ALPHABETS = {
    "NumericString": [("0", "9"), " "],
    "PrintableString": [("A", "Z"), ("a", "z"), ("0", "9"), " '()+,-./:=?"],
    "IA5String": [("\0", "\x7f")],
}
_BYTES_A_RECIPIENT = 1024


def _stand_in(node: Tree, tag: int, type_name: str) -> None:
    if node.get("tag", {}).get("kind") == "EXPLICIT":
        raise TypeError(f"give the {node['type']} under an EXPLICIT tag a name of its own")
    node["type"] = type_name
    node.setdefault("tag", {"class": "UNIVERSAL", "number": tag, "kind": "IMPLICIT"})


def _adapt(node: Tree, reading: bool) -> None:
    kind = node["type"]
    named = [member for member in node.get("members", ()) if member is not _EXTENSIBLE]
    for inner in [node["element"]] if "element" in node else named:
        _adapt(inner, reading)
    if kind in _ALPHABETS:
        node["from"] = _ALPHABETS[kind]
    if kind == "ENUMERATED":
        numbers = [number for _, number in node.pop("values")]
        node["restricted-to"] = [(min(numbers), max(numbers))]
    if kind in _STAND_INS:
        _stand_in(node, *_STAND_INS[kind])
    elif kind == "SET" or (kind == "SEQUENCE" and _EXTENSIBLE in node["members"]):
        if reading:
            del node["members"]
            node["type"] = f"{kind} OF"
            node["element"] = {"type": "CHOICE", "members": [*named, _EXTENSIBLE]}
        else:
            node["members"] = named
            if kind == "SET":
                _stand_in(node, 17, "SEQUENCE")


def _adapted(module: str, reading: bool) -> dict[str, Tree]:
    modules = copy.deepcopy(parsed(module))
    for one in modules.values():
        for node in one["types"].values():
            _adapt(node, reading)
    return modules


@cache
def _compiled(module: str, reading: bool) -> dict[str, Tree]:
    import asn1tools  # slow to import, and only unusual input needs it

    types: dict[str, Tree] = asn1tools.compile_dict(_adapted(module, reading), "ber").types
    return types


@cache
def _quick(module: str, reading: bool) -> dict[str, Callable[[Any], Any]]:
    types = {name: node for one in _adapted(module, reading).values() for name, node in one["types"].items()}
    return {name: (fast_codec.reader if reading else fast_codec.writer)(name, types) for name in types}


def unwritable(cause: str) -> Refused:
    text = f"X.400 cannot carry this value: {cause}"
    return Refused(Failure("5.6.0", text, Reason.UNABLE_TO_TRANSFER, Diagnostic.SIZE_CONSTRAINT_VIOLATION))


class Schema:
    """The types of the module modules/NAME.asn, and those that it imports."""

    def __init__(self, module: str) -> None:
        self._module = module

    def compile(self) -> None:
        """Do now what the first read and the first write would do."""
        _quick(self._module, True)
        _quick(self._module, False)

    def read(self, type_name: str, encoding: bytes) -> Tree:
        """Decodes a value. It checks no limits, so pass the data through `plain` first."""
        quick = _quick(self._module, True)[type_name]
        try:
            return quick(encoding)
        except Exception:
            return self.read_with_asn1tools(type_name, ber.definite(encoding))

    def read_with_asn1tools(self, type_name: str, encoding: bytes) -> Tree:
        compiled = _compiled(self._module, True)[type_name]
        try:
            tree, length = compiled.decode_with_length(encoding)
        except Exception as error:  # asn1tools lets IndexError, UnicodeError and others through
            raise DecodeError(f"malformed {type_name}: {str(error)[:300]}") from None
        if length != len(encoding):
            raise DecodeError(f"malformed {type_name}: its length does not match its contents")
        return tree

    def write(self, type_name: str, tree: Tree, strict: bool = True) -> bytes:
        """Raises Refused if `strict` and a value breaks its bounds or its alphabet."""
        quick: Callable[[Tree], bytes] = _quick(self._module, False)[type_name]
        try:
            return quick(tree)
        except Exception:
            return self.write_with_asn1tools(type_name, tree, strict)

    def write_with_asn1tools(self, type_name: str, tree: Tree, strict: bool) -> bytes:
        compiled = _compiled(self._module, False)[type_name]
        try:
            if strict:
                compiled.check_constraints(tree)
            return bytes(compiled.encode(tree))
        except Exception as error:  # as above
            raise unwritable(ascii(str(error))[1:-1]) from None


class Members(dict[str, Tree]):
    """The members of a SET or an extensible SEQUENCE."""

    __slots__ = ()

    def __missing__(self, name: str) -> NoReturn:
        raise DecodeError(f"the mandatory member {name!r} is missing")


def members(pairs: list[tuple[str, Tree]]) -> Members:
    found = Members(pairs)
    if len(found) != len(pairs):
        names = [name for name, _ in pairs if name is not None]
        for name in found:
            if names.count(name) > 1:
                raise DecodeError(f"the member {name!r} is repeated")
    return found


def present(**values: Tree) -> dict[str, Tree]:
    """A SET or SEQUENCE to write. None is an absent member."""
    return {name: value for name, value in values.items() if value is not None}


def _check_size(size: int, limits: Limits) -> None:
    allowed = limits.header_size + _BYTES_A_RECIPIENT * limits.recipients
    if size > allowed:
        raise LimitExceeded(
            f"an envelope or heading is over {allowed} bytes "
            f"(limits.header_size, and {_BYTES_A_RECIPIENT} for each of limits.recipients)"
        )


def plain(element: ber.Element, limits: Limits) -> bytes:
    """An envelope, a heading or the like, ready for `Schema.read`."""
    _check_size(len(element.raw), limits)
    return ber.definite(element.raw, element)


def plain_without(element: ber.Element, number: int, limits: Limits) -> tuple[bytes, ber.Element | None]:
    """A SET ready for `Schema.read`, and apart from it the member [number], which may be large."""
    rest, large = bytearray(), None
    for member in ber.children(element):
        if member.tag & ~ber.CONSTRUCTED != 0x80 | number:
            _check_size(len(rest) + len(member.raw), limits)
            rest += member.raw
        elif large is None:
            large = member
        else:
            raise DecodeError(f"the member [{number}] is repeated")
    return ber.definite(ber.tlv(ber.SET, bytes(rest)), element), large


def with_members(tag: int, encoding: bytes, more: Iterable[ber.Octets] = ()) -> list[ber.Octets]:
    """What `Schema.write` gave, under another tag and with more members."""
    return ber.wrap(tag, ber.parse(encoding).value, *more)


def leading_members(sequence: ber.Element, what: str, *tags: int) -> list[ber.Element]:
    """The members of a SEQUENCE that have these tags, in either form. Others are passed over."""
    rest = ber.children(sequence)
    found = []
    for tag in tags:
        member = next((m for m in rest if m.tag | ber.CONSTRUCTED == tag | ber.CONSTRUCTED), None)
        if member is None:
            raise DecodeError(f"malformed {what}: the member with tag {tag:#04x} is missing")
        found.append(member)
    return found

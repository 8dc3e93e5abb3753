"""The BER of the values in common.py. A `Tree` is a value as asn1tools takes and gives it."""

from collections.abc import Callable
from enum import IntEnum

from x400milter.asn1 import ber
from x400milter.asn1.schema import Tree, members, present
from x400milter.base.errors import DecodeError
from x400milter.base.memo import Memo
from x400milter.x400.common import BuiltInType, Criticality, EncodedTypes, Extension, Priority

REVERSED_BITS = bytes(int(f"{octet:08b}"[::-1], 2) for octet in range(256))
_LARGEST_NUMBER = 2**63
FAX_PARAMETER_BITS = 256


def optional[A, B](convert: Callable[[A], B], value: A | None) -> B | None:
    return None if value is None else convert(value)


def read_number(number: int) -> int:
    """An INTEGER that is safe to print and to store."""
    if not -_LARGEST_NUMBER <= number < _LARGEST_NUMBER:
        raise DecodeError("an INTEGER has more than 64 bits")
    return number


def read_enum[E: IntEnum](kind: type[E], number: int | None) -> E | None:
    """None if absent or unknown."""
    if number is None:
        return None
    try:
        return kind(read_number(number))
    except ValueError:
        return None


def read_priority(number: int | None) -> Priority:
    return read_enum(Priority, number) or Priority.NORMAL


def read_bits(tree: Tree, most: int = 16) -> int:
    """Absent bits are zero, and padding does not count. 16 is X.411's ub-bit-options."""
    if tree is None:
        return 0
    octets, size = tree
    size = max(0, min(size, most))
    return int.from_bytes(octets[: (size + 7) // 8].translate(REVERSED_BITS), "little") & ((1 << size) - 1)


def write_bits(bits: int, least: int = 0) -> Tree:
    size = max(bits.bit_length(), least)
    return bits.to_bytes((size + 7) // 8, "little").translate(REVERSED_BITS), size


def write_flags(bits: int) -> Tree:
    """A bit string that is left out when no bit is set."""
    return write_bits(bits) if bits else None


def read_code(tree: Tree) -> str:
    """A choice of NumericString and PrintableString."""
    text: str = tree[1]
    return text


def write_code(text: str) -> Tree:
    return "numeric" if text.isdigit() else "printable", text


def read_content_type(tree: Tree) -> int | str:
    return read_number(tree[1]) if tree[0] == "builtIn" else ber.decode_oid(tree[1])


def write_content_type(content_type: int | str) -> Tree:
    if isinstance(content_type, int):
        return "builtIn", content_type
    return "extended", ber.encode_oid(content_type)


def read_types(tree: Tree) -> EncodedTypes | None:
    if tree is None:
        return None
    found = members(tree)
    return EncodedTypes(
        BuiltInType(read_bits(found.get("builtIn"))),
        tuple(map(ber.decode_oid, found.get("extended", ()))),
        read_bits(found["g3"], FAX_PARAMETER_BITS) if "g3" in found else None,
        tuple(map(bytes, found.get("teletex", ()))),
    )


def _write_types(types: EncodedTypes) -> Tree:
    return present(
        builtIn=write_bits(types.built_in),
        g3=optional(write_bits, types.g3_parameters),
        teletex=types.teletex_parameters or None,
        extended=tuple(map(ber.encode_oid, types.extended)) or None,
    )


# The envelope and both kinds of trace name the same types.
_types_written: Memo[EncodedTypes, Tree] = Memo(_write_types, lambda _, tree: len(repr(tree)))


def write_types(types: EncodedTypes | None) -> Tree:
    return None if types is None else _types_written[types]


def _read_extension(tree: Tree) -> Extension:
    found = members(tree)
    return Extension(
        ber.decode_oid(found["private"]) if "private" in found else read_number(found["standard"]),
        optional(bytes, found.get("value")),
        Criticality(read_bits(found.get("criticality"))),
    )


def read_extensions(tree: Tree) -> tuple[Extension, ...]:
    return tuple(map(_read_extension, tree)) if tree else ()


def write_extensions(extensions: tuple[Extension, ...]) -> Tree:
    return [
        present(
            standard=extension.type if isinstance(extension.type, int) else None,
            private=ber.encode_oid(extension.type) if isinstance(extension.type, str) else None,
            criticality=write_flags(extension.criticality),
            value=extension.value,
        )
        for extension in extensions
    ] or None

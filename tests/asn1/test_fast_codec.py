"""Wherever the quick readers and writers succeed, they give what asn1tools gives, for every type we have."""

import random
from pathlib import Path

import pytest

from x400milter.asn1 import ber, schema
from x400milter.asn1.parse_trees import parse_anew, parsed
from x400milter.asn1.schema import Schema
from x400milter.base.errors import DecodeError, Refused

MODULES = sorted(file.stem for file in (Path(schema.__file__).parent / "modules").glob("*.asn"))
LEFT_TO_ASN1TOOLS = ("BMPString", "UniversalString")


class NotQuick(Exception):
    pass


def within(bounds, chance, beyond):
    (bounds,) = bounds
    least, most = bounds if isinstance(bounds, tuple) else (bounds, bounds)
    if chance.random() < beyond:
        return chance.choice([max(least - 1, 0), most + 1 if most < 600 else least])
    return chance.choice([least, min(least + 1, most), most if most < 600 else least])


def value_of(node, types, chance, beyond):
    """A random value. Each bound and alphabet is broken with the probability `beyond`."""
    kind = node["type"]

    def inner(member):
        return value_of(member, types, chance, beyond)

    size = within(node.get("size", [(0, 200)]), chance, beyond)
    if kind in types:
        return inner(types[kind])
    if kind in LEFT_TO_ASN1TOOLS:
        raise NotQuick
    if kind == "CHOICE":
        member = chance.choice([member for member in node["members"] if member])
        return member["name"], inner(member)
    if kind == "SEQUENCE":
        return {m["name"]: inner(m) for m in node["members"] if "optional" not in m or chance.random() < 0.6}
    if "element" in node:
        return [inner(node["element"]) for _ in range(size if size < 8 else 2)]
    if kind == "INTEGER":
        return (
            within(node["restricted-to"], chance, beyond)
            if "restricted-to" in node
            else chance.randint(-70000, 70000)
        )
    if kind == "BIT STRING":
        return (chance.getrandbits(size) << -size % 8).to_bytes((size + 7) // 8), size
    if kind == "TeletexString":
        return "".join(chance.choices("@ä1z" if chance.random() < beyond else "12 ", k=size))
    return {
        "OCTET STRING": chance.randbytes(size),
        "BOOLEAN": size > 0,
        "NULL": None,
        "ANY": b"\x30\x02\x05\x00",
    }[kind]


def values(module, rounds, beyond):
    chance = random.Random(module)
    types = {n: t for one in schema._adapted(module, False).values() for n, t in one["types"].items()}
    for name in parsed(module)[module]["types"]:
        for _ in range(rounds):
            try:
                yield name, value_of(types[name], types, chance, beyond)
            except NotQuick:
                continue


def test_the_kept_parse_trees_are_those_of_the_modules():
    kept = Path(schema.__file__).parent / "modules/parsed.txt"
    assert kept.read_text() == parse_anew(), "run `make generated`"


def outcome(work, *arguments):
    try:
        return work(*arguments)
    except (DecodeError, Refused) as error:
        return type(error)


@pytest.mark.parametrize("module", MODULES)
def test_legal_values_take_the_quick_way_and_agree(module):
    for name, value in values(module, 12, 0):
        encoding = Schema(module).write_with_asn1tools(name, value, True)
        assert schema._quick(module, False)[name](value) == encoding, name
        assert schema._quick(module, True)[name](encoding) == Schema(module).read_with_asn1tools(
            name, encoding
        ), name


@pytest.mark.parametrize("module", MODULES)
@pytest.mark.parametrize("strict", [True, False])
def test_values_past_their_bounds_fare_alike(module, strict):
    both = Schema(module)
    for name, value in values(module, 12, 0.1):
        assert outcome(both.write, name, value, strict) == outcome(
            both.write_with_asn1tools, name, value, strict
        ), name


@pytest.mark.parametrize("module", MODULES)
def test_damaged_encodings_fare_alike(module):
    both, chance = Schema(module), random.Random(module)
    for name, value in values(module, 40, 0):
        damaged = bytearray(both.write(name, value))
        damaged[chance.randrange(min(len(damaged), 60))] ^= 1 << chance.randrange(8)
        if (encoding := outcome(ber.definite, bytes(damaged))) is not DecodeError:
            assert outcome(both.read, name, encoding) == outcome(both.read_with_asn1tools, name, encoding), (
                name
            )

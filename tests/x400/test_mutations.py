"""Damaged input gives DecodeError or a value, and such a value can be passed on."""

import random

import pytest

from tests.support import x400_values as v
from tests.support.environment import shared
from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, Refused
from x400milter.x400.address.directory_name import to_text
from x400milter.x400.extension import unsupported
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.downgrade import to_1984
from x400milter.x400.p2.content import decode_content, encode_content
from x400milter.x400.p2.ipm import IPM

ROUNDS = 200
KINDS = [*v.ENVELOPE_EXTENSIONS, *v.HEADING_EXTENSIONS]
APDUS = [*map(encode_apdu, (v.MESSAGE, v.PROBE, v.REPORT))]
SAMPLES = ("made-for-pp", "nexor-p772", "pp-delivery-report", "pp-message-84", "pp-message-88")
CONTENTS = [
    *map(encode_content, (v.FULL_IPM, IPM(v.SMALL_IPM.heading, v.TYPED_PARTS + v.OPAQUE_PARTS), *v.IPNS))
]


def with_a_changed_octet(data, chance):
    at = chance.randrange(len(data))
    return data[:at] + chance.choice([b"", b"\0", b"\x80", b"\xff", chance.randbytes(1)]) + data[at + 1 :]


def with_a_changed_value(data, chance):
    """The lengths stay right, so that the damage reaches the layers above BER."""
    element = ber.parse(data)
    inside = [bytes(child.raw) for child in ber.children(element)] if element.constructed else []
    if inside and chance.random() < 0.88:
        [at] = chance.choices(range(len(inside)), [len(member) ** 0.5 for member in inside])
        inside[at] = with_a_changed_value(inside[at], chance)
        return ber.tlv(element.tag, *inside)
    return chance.choice(
        [
            b"",
            data * 2,
            ber.tlv(element.tag),
            ber.tlv(element.tag, chance.randbytes(chance.choice([1, 3, 200]))),
            ber.tlv(
                chance.choice([2, 4, 5, 6, 0x30, 0x31, 0x80, 0xA0, 0xA1, element.tag ^ 0x20]), element.value
            ),
        ]
    )


def survivors(decode, data, rounds):
    chance = random.Random(data)
    for _ in range(rounds):
        try:
            yield decode(chance.choice([with_a_changed_octet, with_a_changed_value])(data, chance))
        except DecodeError as error:
            assert str(error)


@pytest.mark.parametrize("data", APDUS, ids=range(len(APDUS)))
def test_damaged_apdus(data):
    check_damaged(data)


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_samples(name):
    check_damaged(shared(f"samples/x400/{name}.p1").read_bytes())


def check_damaged(data):
    apdus = list(survivors(decode_apdu, data, ROUNDS))
    assert 0 < len(apdus) < ROUNDS
    for apdu in apdus:
        assert decode_apdu(encode_apdu(apdu, strict=False)).identifier == apdu.identifier
        assert set(unsupported(apdu.extensions, KINDS)) <= set(apdu.extensions)
        try:
            assert to_1984(apdu).extensions == ()
        except Refused as refused:
            assert not refused.failure.temporary


@pytest.mark.parametrize("data", CONTENTS, ids=range(len(CONTENTS)))
def test_damaged_contents(data):
    contents = list(survivors(decode_content, data, ROUNDS))
    assert 0 < len(contents) < ROUNDS
    for content in contents:
        assert type(decode_content(encode_content(content, strict=False))) is type(content)
        extensions = content.heading.extensions if isinstance(content, IPM) else content.extensions
        assert set(unsupported(extensions, KINDS)) <= set(extensions)


def test_damaged_directory_names():
    texts = survivors(to_text, v.EVERY_ATTRIBUTE.directory_name, ROUNDS)
    assert sum(isinstance(text, str) for text in texts) == ROUNDS

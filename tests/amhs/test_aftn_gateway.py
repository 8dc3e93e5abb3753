"""What a gateway to the AFTN refuses. Each case names its clause of ICAO Doc 9880 Part IIB."""

import pytest

from tests.support import mixer
from tests.support.amhs import CONTEXT, EXTENDED, HEADER, message, sent, xf
from x400milter.amhs.aftn_gateway import count_refusal, message_refusal, recipient_refusal
from x400milter.base.failure import Diagnostic, Reason
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.x400.charset import iso2022
from x400milter.x400.common import BuiltInType, EncodedTypes
from x400milter.x400.p1.envelope import MessageFlags
from x400milter.x400.p1.mts_extensions import CONVERSION_WITH_LOSS_PROHIBITED
from x400milter.x400.p2.body import BilaterallyDefined, GeneralText, IA5Text

LATIN_1 = EncodedTypes(extended=tuple(f"1.0.10021.7.1.0.{number}" for number in (1, 6, 100)))
NO_LOSS = {"extensions": (CONVERSION_WITH_LOSS_PROHIBITED.make(True),)}


def text(words, **members):
    return message((IA5Text(HEADER + words),), **members)


def general(words, **members):
    return message((GeneralText(*iso2022.encode(HEADER.decode() + words)),), **members)


REFUSED = {
    "4.5.1.1": (message(content_type=2), Diagnostic.CONTENT_TYPE_NOT_SUPPORTED),
    "4.5.2.1.1": (
        message(original_types=EncodedTypes(BuiltInType.TELETEX)),
        Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED,
    ),
    "4.5.2.1.2": (
        general("é", original_types=LATIN_1, flags=MessageFlags.CONVERSION_PROHIBITED),
        Diagnostic.IMPLICIT_CONVERSION_PROHIBITED,
    ),
    "4.5.2.1.3": (message((IA5Text(HEADER), IA5Text(b"A"))), Diagnostic.CONTENT_SYNTAX_ERROR),
    "4.5.2.1.4 type": (message((BilaterallyDefined(HEADER),)), Diagnostic.CONTENT_SYNTAX_ERROR),
    "4.5.2.1.4 repertoire": (general("ж"), Diagnostic.CONTENT_SYNTAX_ERROR),
    "4.5.2.1.5": (message((IA5Text(b"TEXT"),)), Diagnostic.CONTENT_SYNTAX_ERROR),
    "4.5.2.1.5.1 priority": (
        message((IA5Text(HEADER.replace(b"FF", b"QQ")),)),
        Diagnostic.CONTENT_SYNTAX_ERROR,
    ),
    "4.5.2.1.5.1 time": (
        message((IA5Text(HEADER.replace(b"0708", b"2561")),)),
        Diagnostic.CONTENT_SYNTAX_ERROR,
    ),
    "4.5.2.1.6 b": (text(b"A" * 70, **NO_LOSS), Diagnostic.LINE_TOO_LONG),
    "4.5.2.1.6 c": (text(b"A;", **NO_LOSS), Diagnostic.PUNCTUATION_SYMBOL_LOSS),
    "4.5.2.1.6 d": (general("é", **NO_LOSS), Diagnostic.ALPHABETIC_CHARACTER_LOSS),
    "4.5.2.1.6 e": (text(b";" * 70, **NO_LOSS), Diagnostic.MULTIPLE_INFORMATION_LOSS),
    "4.5.2.1.7": (text(b"A" * 1801), Diagnostic.CONTENT_TOO_LONG),
    "4.5.2.2.6.1 d": (message(originator=mixer.name("Joe.Bloggs@x88.example")), Diagnostic.INVALID_ARGUMENTS),
}
TAKEN = {
    "4.5.2.1.4 a 4": general("é", original_types=LATIN_1),
    "4.5.2.1.5 a": sent(profile=EXTENDED),
    "4.5.2.1.5.2": message((IA5Text(HEADER.replace(b"\x02", b"OHI: \r\n\x02A")),)),
    "4.5.2.1.6 a": text(b";" * 70),
    "4.5.2.1.6 b": text(b"a" * 69 + b"\r\n", **NO_LOSS),
    "4.5.2.1.7 c": text(b"A" * 1800),
}


@pytest.mark.parametrize("clause", REFUSED)
def test_it_refuses(clause):
    apdu, diagnostic = REFUSED[clause]
    failure = message_refusal(apdu, CONTEXT.mapper.aftn, DEFAULT_LIMITS)
    converts = clause.startswith(("4.5.2.1.2", "4.5.2.1.6"))
    assert failure.diagnostic == diagnostic
    assert failure.reason == (Reason.CONVERSION_NOT_PERFORMED if converts else Reason.UNABLE_TO_TRANSFER)


@pytest.mark.parametrize("clause", TAKEN)
def test_it_takes(clause):
    assert message_refusal(TAKEN[clause], CONTEXT.mapper.aftn, DEFAULT_LIMITS) is None


def test_the_number_of_recipients_4_5_2_1_8():
    assert count_refusal(512) is None
    assert count_refusal(513).diagnostic == Diagnostic.TOO_MANY_RECIPIENTS


def test_a_recipient_needs_an_aftn_address_4_5_2_2_6_2():
    assert recipient_refusal(xf("EGLLZPZX"), CONTEXT.mapper.aftn) is None
    failure = recipient_refusal(mixer.name("Joe.Bloggs@x88.example").address, CONTEXT.mapper.aftn)
    assert failure.diagnostic == Diagnostic.UNRECOGNISED_OR_NAME

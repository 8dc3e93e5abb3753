"""What an MTA of the age of PP 6.0 needs of our envelopes and reports."""

import pytest
from msgspec.structs import replace

from tests.support import mixer
from tests.support.reports import DSN, MDN, apdus_for
from tests.support.wireshark import assert_dissected
from x400milter.asn1 import ber
from x400milter.base.errors import Refused
from x400milter.base.profile import Profile
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.common import BuiltInType, EncodedTypes, Trace
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.downgrade import to_1984
from x400milter.x400.p1.envelope import RecipientFlags
from x400milter.x400.p1.mixer_marker import without_mixer_marker
from x400milter.x400.p1.report import Report

MARKER = ber.tlv(ber.OBJECT_IDENTIFIER, ber.encode_oid(EIT_MIXER))
OLD = [{"mixer_marker": False}, {"standard": "rfc1327"}, {"standard": "rfc1148"}, {"standard": "1984"}]
PLAIN = b"Subject: Order\r\n\r\nTen.\r\n"
MARKED_BEFORE = (
    b"X400-Received: by mta far in /PRMD=far/ADMD= /C=GB/; converted ((1)(3)(6)(1)(7)(1)(3)(5)); Relayed;\r\n"
    b" 2 Mar 2026 09:00 +0000\r\nOriginal-Encoded-Information-Types: (1)(3)(6)(1)(7)(1)(3)(5)\r\n"
) + PLAIN
MAILS = (PLAIN, MARKED_BEFORE, DSN, MDN)


def test_the_marker_is_sent_by_default():
    assert all(MARKER in encode_apdu(apdu) for mail in MAILS for apdu in apdus_for(mail))


@pytest.mark.parametrize("profile", OLD, ids=str)
def test_neither_the_marker_nor_undefined_is_sent(profile):
    apdus = [apdu for mail in MAILS for apdu in apdus_for(mail, **profile)]
    for apdu in apdus:
        assert MARKER not in encode_apdu(apdu)
        named = {apdu.original_types, *(hop.converted_types for hop in apdu.trace)}
        assert named - {None} == {EncodedTypes(BuiltInType.IA5_TEXT)}
    assert_dissected(apdus)


def test_a_relayed_message_loses_only_the_marker():
    marked = EncodedTypes(BuiltInType.TELETEX, (EIT_MIXER,))
    message = mixer.message(
        original_types=replace(marked, extended=("1.2.3", EIT_MIXER)),
        trace=(Trace(mixer.X88, mixer.NOW, converted_types=marked),),
    )
    assert without_mixer_marker(message).original_types == EncodedTypes(BuiltInType.TELETEX, ("1.2.3",))
    assert to_1984(message).trace[0].converted_types == EncodedTypes(BuiltInType.TELETEX)


@pytest.mark.parametrize("content", [PLAIN, MDN, DSN], ids=["message", "receipt", "report"])
@pytest.mark.parametrize("profile", OLD, ids=str)
def test_a_loop_is_caught_without_the_marker(profile, content):
    envelope, profile = Envelope("", (Recipient("bob@smtp.example"),)), Profile(**profile)

    def once_round(content):
        apdu = to_x400(Mail(envelope, content), mixer.CONTEXT, profile, mixer.NOW).apdus[0].apdu
        return mixer.delivered(apdu).content

    for _ in range(5):
        content = once_round(content)
    with pytest.raises(Refused, match="loop"):
        once_round(content)


@pytest.mark.parametrize("standard", ["1988", "1984"])
def test_a_report_has_the_responsibility_bit_and_names_the_type_of_user(standard):
    (report,) = [apdu for apdu in apdus_for(DSN, standard=standard) if isinstance(apdu, Report)]
    assert [RecipientFlags.RESPONSIBILITY in one.flags for one in report.recipients] == [True, True]
    delivery_time, public = ber.tlv(0x80, b"260302120000Z"), b"\x81\x01\x00"
    assert ber.tlv(0xA0, delivery_time, public) in encode_apdu(report)

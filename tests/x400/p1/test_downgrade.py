import pytest
from msgspec.structs import replace

from tests.support import x400_values as v
from x400milter.asn1 import ber
from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic
from x400milter.x400.address.model import DDA
from x400milter.x400.common import BuiltInType, ContentType, EncodedTypes, ORName
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.downgrade import to_1984
from x400milter.x400.p1.envelope import Recipient, RecipientFlags

NOT_OURS = RecipientFlags.MTA_NON_DELIVERY_REPORT
TOO_LONG_TO_WRAP = v.name("Doe", common_name="Jo", ddas=(DDA("x", "y" * 128),) * 4)
CORRELATOR = (mts.CONTENT_CORRELATOR.make("x"),)


def test_a_plain_message_is_unchanged():
    assert to_1984(v.SMALL_MESSAGE) == v.SMALL_MESSAGE


def test_what_1984_lacks_is_removed_or_respelt():
    for_a_prmd = b"\x30\x0a\x61\x04\x13\x02GB\x30\x00\x05\x00"
    old = to_1984(
        replace(
            v.SMALL_MESSAGE,
            originator=ORName(v.name("Doe", common_name="Jo").address, v.EVERY_ATTRIBUTE.directory_name),
            recipients=(Recipient(v.BOB, 1, extensions=CORRELATOR),),
            trace=v.TRACE,
            original_types=EncodedTypes(extended=("2.6.3.4.2", "1.2.3")),
            bilateral_information=(for_a_prmd, *v.MESSAGE.bilateral_information),
            extensions=CORRELATOR,
        )
    )
    assert old.originator == v.name("Doe", ddas=(DDA("Common", "Jo"),))
    assert old.original_types == EncodedTypes(BuiltInType.IA5_TEXT | BuiltInType.UNDEFINED)
    assert old.bilateral_information == v.MESSAGE.bilateral_information
    assert old.extensions == old.recipients[0].extensions == old.trace[1].converted_types.extended == ()
    assert not old.trace[1].other_actions
    assert decode_apdu(encode_apdu(old)) == old


def test_an_extended_content_type_moves_into_an_external():
    old = to_1984(replace(v.SMALL_MESSAGE, content_type="1.2.3"))
    assert old.content_type == ContentType.EXTERNAL
    assert old.content == ber.tlv(0x28, b"\x06\x02\x2a\x03", ber.tlv(0x81, v.SMALL_MESSAGE.content))


@pytest.mark.parametrize(
    ("change", "diagnostic"),
    [
        ({"extensions": (mts.LATEST_DELIVERY_TIME.make(v.NOON),)}, Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION),
        (
            {"recipients": (Recipient(v.BOB, 1, extensions=(v.PRIVATE,)),)},
            Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION,
        ),
        ({"recipients": (Recipient(TOO_LONG_TO_WRAP, 1),)}, Diagnostic.UNABLE_TO_DOWNGRADE),
    ],
)
def test_refusals(change, diagnostic):
    with pytest.raises(Refused) as refused:
        to_1984(replace(v.SMALL_MESSAGE, **change))
    assert refused.value.failure.diagnostic == diagnostic


def test_recipients_of_other_mtas_never_cause_a_refusal():
    others = (Recipient(TOO_LONG_TO_WRAP, 2, NOT_OURS), Recipient(v.ALICE, 3, NOT_OURS, None, (v.PRIVATE,)))
    old = to_1984(replace(v.SMALL_MESSAGE, recipients=(Recipient(v.BOB, 1), *others)))
    assert [recipient.number for recipient in old.recipients] == [1, 3]


def test_a_report():
    recipient = replace(v.REPORT.recipients[1], name=v.name("Doe", common_name="Jo"), extensions=CORRELATOR)
    old = to_1984(replace(v.REPORT, recipients=(recipient,), extensions=CORRELATOR))
    assert old.recipients[0].name.address.ddas == (DDA("Common", "Jo"),)
    assert old.extensions == old.content_extensions == old.recipients[0].extensions == ()
    assert (old.content_type, old.original_types) == (None, None)
    assert old.returned_content == v.REPORT.returned_content

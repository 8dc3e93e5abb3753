"""Content of type external, and content that is wrapped as RFC 3854 has it."""

import pytest
from msgspec.structs import replace

from tests.support import x400_values as v
from tests.support.mixer import content, message
from tests.support.reports import CONTEXT, NOW, mail_for
from x400milter.asn1 import ber
from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic
from x400milter.base.profile import Profile
from x400milter.mixer.to_mail import to_mail
from x400milter.x400.common import ContentType
from x400milter.x400.p1.downgrade import to_1984
from x400milter.x400.p2.external import write_external
from x400milter.x400.p772.military_extensions import P772

OPAQUE = bytes(range(256))
CONTENT_INFO = "1.2.840.113549.1.9.16.1.6"
DATA, SIGNED, ENVELOPED = (f"1.2.840.113549.1.7.{number}" for number in (1, 2, 3))


def external(oid, value, octet_aligned=True):
    wrapper = b"".join(write_external(oid, value, octet_aligned=octet_aligned))
    return message(wrapper, content_type=ContentType.EXTERNAL)


def test_the_p772_message_in_an_external():
    _, mail = mail_for(external(P772, content()))
    assert mail["X400-Content-Type"] == "(1)(3)(26)(0)(4406)(0)(4)(1)"
    assert mail.get_content_type() == "text/plain"


@pytest.mark.parametrize("octet_aligned", [True, False])
@pytest.mark.parametrize("oid", [P772, "2.6.1.10.0", "2.6.1.10.1"])
def test_an_external_gives_the_mail_of_its_content(oid, octet_aligned):
    _, mail = mail_for(external(oid, content(subject="Orders"), octet_aligned))
    assert (mail["Subject"], mail.get_content()) == ("Orders", "text\r\n")


def test_a_report_returns_the_content_of_an_external():
    failed = replace(v.REPORT.recipients[1], extensions=())
    report = replace(
        v.REPORT,
        extensions=(),
        recipients=(failed,),
        content_type=P772,
        returned_content=content(subject="Orders"),
    )
    old = to_1984(report)
    for each in (old, replace(old, content_type=ContentType.EXTERNAL)):
        assert mail_for(each)[1].get_payload(2).get_payload(0)["Subject"] == "Orders"


@pytest.mark.parametrize(
    ("apdu", "number", "diagnostic"),
    [
        (message(OPAQUE, content_type=ContentType.VOICE), "40", Diagnostic.CONTENT_TYPE_NOT_SUPPORTED),
        (message(OPAQUE, content_type="1.2.3"), "1.2.3", Diagnostic.CONTENT_TYPE_NOT_SUPPORTED),
        (message(OPAQUE, content_type=CONTENT_INFO), CONTENT_INFO, Diagnostic.CONTENT_TYPE_NOT_SUPPORTED),
        (external("1.2.3", OPAQUE), "1.2.3", Diagnostic.CONTENT_TYPE_NOT_SUPPORTED),
        (message(OPAQUE, content_type=ContentType.EXTERNAL), "1", Diagnostic.CONTENT_SYNTAX_ERROR),
    ],
)
def test_unknown_content_is_refused_or_wrapped(apdu, number, diagnostic):
    with pytest.raises(Refused) as caught:
        mail_for(apdu)
    assert caught.value.failure.diagnostic == diagnostic
    envelope, mail = mail_for(apdu, unknown_content="wrap")
    assert mail.get_content_type() == "application/x400-content"
    assert (mail.get_param("content-type"), mail.get_content()) == (number, OPAQUE)
    assert mail["From"].addresses[0].addr_spec == envelope.sender
    assert mail["To"].addresses[0].addr_spec == envelope.recipients[0].address
    assert all(mail[name] for name in ("Date", "Subject", "Message-ID", "MIME-Version"))


@pytest.mark.parametrize(
    ("outer", "inner", "smime_type"),
    [
        (SIGNED, P772, "signed-x400"),
        (ENVELOPED, P772, "enveloped-x400"),
        (ENVELOPED, SIGNED, "signed-x400"),
        (SIGNED, DATA, "signed-data"),
    ],
)
def test_protected_content_is_wrapped_as_smime(outer, inner, smime_type):
    outer, inner = (ber.tlv(ber.OBJECT_IDENTIFIER, ber.encode_oid(oid)) for oid in (outer, inner))
    protected = ber.tlv(ber.SEQUENCE, b"\x02\x01\x03", ber.tlv(ber.SET), ber.tlv(ber.SEQUENCE, inner))
    cms = ber.tlv(ber.SEQUENCE, outer, ber.tlv(0xA0, protected))
    _, mail = mail_for(message(cms, content_type=CONTENT_INFO), unknown_content="wrap")
    assert (mail.get_content_type(), mail.get_param("smime-type")) == ("application/pkcs7-mime", smime_type)
    assert mail.get_content() == cms


def test_a_probe_is_judged_as_its_message_would_be():
    probe = replace(v.PROBE, content_type="1.2.3", extensions=(), recipients=message().recipients)
    with pytest.raises(Refused, match=r"profile\.unknown_content"):
        to_mail(probe, CONTEXT, Profile(), NOW)
    assert to_mail(probe, CONTEXT, Profile(unknown_content="wrap"), NOW).positions == (0,)

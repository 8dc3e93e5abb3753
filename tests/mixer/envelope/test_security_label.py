"""Security labels and SIO-Label (RFC 7444). None is ever dropped silently."""

import base64
import email

import pytest
from msgspec.structs import replace

from tests.support.military import LABEL, SIO_LABEL, label, strings
from tests.support.mixer import (
    CONTEXT,
    NOW,
    content,
    delivered,
    field_list,
    header_of,
    ipm_of,
    mail,
    message,
    name,
    sent,
    values,
)
from x400milter.asn1.ber import tlv
from x400milter.base.errors import Refused
from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.common import Criticality
from x400milter.x400.p1.security_label import label_extensions
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import IPMIdentifier
from x400milter.x400.p2.ipm import DeliveryEnvelope, ForwardedMessage
from x400milter.x400.p2.ipn import IPN, Receipt

ON = replace(CONTEXT, security_labels=True)
OF_1984 = Profile(standard="1984")
CRITICAL = label(Criticality.DELIVERY)
LINE = f"SIO-Label: {SIO_LABEL}"
DISCARDED = "Discarded-X400-MTS-Extensions"
DSN = (
    "Content-Type: multipart/report; report-type=delivery-status; boundary=b",
    b"--b\r\n\r\nDone\r\n--b\r\nContent-Type: message/delivery-status\r\n\r\n"
    b"Reporting-MTA: dns; a.example\r\n"
    b"\r\nFinal-Recipient: rfc822; b@a.example\r\nAction: delivered\r\nStatus: 2.0.0\r\n--b--\r\n",
)


def from_dsn(context, profile=DEFAULT_PROFILE):
    dsn = mail(f"{LINE}\n{DSN[0]}", sender="", body=DSN[1])
    return [one.apdu for one in to_x400(dsn, context, profile, NOW).apdus]


def notification(**members):
    return message(encode_content(IPN(subject_ipm=IPMIdentifier("1"), outcome=Receipt(NOW))), **members)


def report(**members):
    return replace(from_dsn(CONTEXT)[0], **members)


@pytest.mark.parametrize("make", [message, notification, report])
def test_towards_mail_a_label_is_carried_or_listed_or_refused(make):
    for extension in (label(), CRITICAL):
        header = header_of(make(extensions=(extension,)), context=ON)
        assert (values(header, "SIO-Label"), header.get(DISCARDED)) == ([SIO_LABEL], None)
        assert b"message-security-label" not in delivered(make(extensions=(extension,)), context=ON).content
    for context, encoding in ((CONTEXT, LABEL), (ON, b"\x02\x01\x03")):
        header = header_of(make(extensions=(label(0, encoding),)), context=context)
        assert (header.get("SIO-Label"), header.value(DISCARDED)) == (None, "message-security-label (20)")
        with pytest.raises(Refused, match="message-security-label"):
            delivered(make(extensions=(label(Criticality.DELIVERY, encoding),)), context=context)


@pytest.mark.parametrize(
    "value",
    [
        SIO_LABEL,
        'marking="EXAMPLE CONFIDENTIAL"; fgcolor=black; bgcolor=red; type=":x411"; label="MQYGASkCAQM="',
        "marking*=us-ascii'en'EXAMPLE%20CONFIDENTIAL; fgcolor = black ;"
        ' type=":ess"; label*0="MQYG"; label*1="ASkCAQM="',
    ],
)
def test_a_field_becomes_a_critical_label_and_comes_back_as_it_was(value):
    found = sent(f"SIO-Label: {value}", context=ON)
    assert label_extensions(found.extensions) == (CRITICAL,)
    assert values(header_of(found, context=ON), "SIO-Label") == [value]


def test_a_long_label_with_categories_keeps_its_bytes():
    category = tlv(0x30, b"\x80\x01\x2a", tlv(0xA1, strings("x" * 900)))
    encoding = tlv(0x31, b"\x02\x01\x04", strings('EYES "ONLY"\r\n'), tlv(0x31, category))
    header = header_of(message(extensions=(label(0, encoding),)), context=ON)
    read = email.message_from_bytes(header.to_bytes())
    assert base64.b64decode(read.get_param("label", header="SIO-Label")) == encoding
    assert read.get_param("marking", header="SIO-Label") == "SECRET EYES 'ONLY' (with categories)"
    assert label_extensions(sent(header.to_bytes(), context=ON).extensions)[0].value == encoding


def test_the_field_list_cannot_contradict_a_label():
    lower = 'SIO-Label: type=":x411"; label="MQYGASkCAQE="'
    assert values(header_of(message(content([lower]), extensions=(label(),)), context=ON), "SIO-Label") == [
        SIO_LABEL
    ]
    joe = name("Joe.Bloggs@x88.example")
    envelope = DeliveryEnvelope(
        content_type=22, originator=joe, this_recipient=joe, submission_time=NOW, extensions=(label(),)
    )
    inner = ipm_of(message(content([lower, f"{DISCARDED}: (1)(2)"])))
    outer = message(content(body=(ForwardedMessage(inner, None, envelope),)))
    on, off = (
        email.message_from_bytes(delivered(outer, context=s).content).get_payload(0) for s in (ON, CONTEXT)
    )
    assert on.get_all("SIO-Label") == [SIO_LABEL]
    assert off.get_all(DISCARDED) == ["message-security-label (20)"]


@pytest.mark.parametrize(
    "lines",
    [
        'SIO-Label: type=":xml"; label="PGEvPg=="',
        'SIO-Label: type=":x411"; label="AgED"',
        'SIO-Label: type=":x411"; label="\xe9"',
        'SIO-Label: type=":ess"; label="MQYGASkMAUE="',
        f"{LINE}\n{LINE}",
    ],
)
def test_a_label_that_the_envelope_cannot_hold_is_refused(lines):
    with pytest.raises(Refused, match="SIO-Label"):
        sent(lines, context=ON)


@pytest.mark.parametrize(("context", "line"), [(CONTEXT, LINE), (ON, 'SIO-Label: marking="PRIVATE"')])
def test_a_field_that_is_not_mapped_travels_as_text(context, line):
    found = sent(line, context=context)
    assert (label_extensions(found.extensions), field_list(found)) == ((), (line,))
    assert line.encode() in ipm_of(sent(line, OF_1984, context)).body[0].data


def test_a_label_cannot_go_to_1984():
    with pytest.raises(Refused, match="no place for a security label"):
        sent(LINE, OF_1984, ON)
    with pytest.raises(Refused, match="no place for a security label"):
        from_dsn(ON, OF_1984)


def test_a_dsn_and_an_mdn_keep_their_label():
    assert label_extensions(from_dsn(ON)[0].extensions) == (CRITICAL,)
    assert LINE.encode() in from_dsn(CONTEXT, OF_1984)[1].content
    header, _, body = delivered(notification(extensions=(label(),)), context=ON).content.partition(
        b"\r\n\r\n"
    )
    ipn = sent(header, context=ON, sender="", body=body)
    assert isinstance(ipm_of(ipn), IPN) and label_extensions(ipn.extensions) == (CRITICAL,)
    assert LINE in field_list(sent(header, sender="", body=body))

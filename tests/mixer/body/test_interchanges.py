"""Interchanges for the audiences that get more than the interchange, and on the way to mail."""

import pytest

from tests.support.bodies import (
    HEADER,
    NOW,
    attachment,
    context,
    leaves,
    multipart,
    part,
    parts_of,
    receive,
    round_trip,
)
from tests.support.edi import order
from x400milter.base.profile import Profile
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p2.body import BilaterallyDefined, FileTransfer, GeneralText, IA5Text, Teletex

ORDER, LATIN = order(), order(name=b"M\xfcller")
NOTE = part("text/plain", b"Our order.\r\n")
PROFILES = [
    {"audience": audience, **more}
    for audience in ("gateway", "people")
    for more in ({}, {"standard": "1984"}, *({"attachments": one} for one in ("bp14", "bp15", "harpoon")))
]


def files_in(mail):
    return [
        (one.get_content_type(), one.get_filename(), one.get_payload(decode=True))
        for one in leaves(mail)
        if one.get_filename()
    ]


@pytest.mark.parametrize("standard", ["1988", "1984"])
@pytest.mark.parametrize("unmappable", ["encapsulate", "mark", "reject"])
def test_an_edi_type_is_an_attachment_without_a_name(standard, unmappable):
    entity = part("application/EDIFACT", LATIN, encode=True)
    parts = parts_of(entity, attachments="bp14", standard=standard, unmappable=unmappable)
    assert parts == (BilaterallyDefined(LATIN),)


def test_seven_bit_text_stays_text_for_a_gateway():
    assert parts_of(part("text/plain", ORDER)) == (IA5Text(ORDER),)


@pytest.mark.parametrize("profile", PROFILES, ids=str)
@pytest.mark.parametrize("octets", [ORDER, LATIN], ids=["ascii", "latin"])
def test_an_interchange_sent_as_text_keeps_its_octets(octets, profile):
    for entity in (part("text/plain", octets), multipart("mixed", NOTE, part("text/x-edi", octets))):
        [(media_type, _, data)] = files_in(round_trip(entity, **profile))
        assert (media_type, data) == ("application/edifact", octets)


@pytest.mark.parametrize("profile", PROFILES, ids=str)
def test_both_gateways_get_the_references(profile):
    content = HEADER + multipart("mixed", NOTE, attachment("application/octet-stream", "a.dat", LATIN))
    mail = Mail(Envelope("alice@smtp.example", (Recipient("Joe.Bloggs@x88.example"),)), content)
    [there] = to_x400(mail, context(), Profile(**profile), NOW).apdus
    assert ("EDI reference", "4711") in there.references
    assert to_mail(there.apdu, context(), Profile(), NOW).references == there.references


@pytest.mark.parametrize(
    ("body_part", "octets", "name"),
    [
        (IA5Text(ORDER), ORDER, "ORDERS-4711.edi"),
        (BilaterallyDefined(LATIN), LATIN, "ORDERS-4711.edi"),
        (Teletex((ORDER,)), ORDER, "ORDERS-4711.edi"),
        (GeneralText((6, 100), LATIN), LATIN, "ORDERS-4711.edi"),
        (GeneralText((6, 100), b"\x1b-A" + LATIN.replace(b"\n", b"\n\x1b-A\x1b~")), LATIN, "ORDERS-4711.edi"),
        (FileTransfer(data=LATIN), LATIN, "ORDERS-4711.edi"),
        (FileTransfer(data=LATIN, application="1.2.3", pathname=(b"PO.DAT",)), LATIN, "PO.DAT"),
        (IA5Text(ORDER[:30]), ORDER[:30], "interchange.edi"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_mail_gets_the_type_and_a_name(body_part, octets, name):
    assert files_in(receive(body_part)) == [("application/edifact", name, octets)]


def test_no_line_end_is_added():
    assert receive(IA5Text(one_line := order(end=b""))).get_content() == one_line


def test_a_type_that_the_sender_chose_is_kept():
    assert files_in(round_trip(attachment("text/csv", "a.csv", ORDER))) == [("text/csv", "a.csv", ORDER)]


@pytest.mark.parametrize("profile", [one for one in PROFILES if one["audience"] == "gateway"], ids=str)
def test_a_name_that_the_sender_chose_is_kept(profile):
    file = attachment("application/EDIFACT", "po.dat", LATIN)
    for entity in (file, multipart("mixed", NOTE, file)):
        assert files_in(round_trip(entity, **profile)) == [("application/edifact", "po.dat", LATIN)]

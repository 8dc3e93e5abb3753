"""What the audience `edi` gets."""

import binascii
import codecs
import quopri
import re

import pytest

from tests.support.bodies import (
    HEADER,
    NOW,
    attachment,
    context,
    deliver,
    ipm_of,
    multipart,
    part,
    read,
    send,
    tnef,
    tnef_file,
)
from tests.support.edi import EDI_BODIES, PASSWORD, can_hold, media_type, order, samples
from tests.support.wireshark import assert_dissected
from x400milter.base.errors import Refused
from x400milter.base.profile import Profile
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.common import BuiltInType
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import RecipientFlags
from x400milter.x400.p1.report import Report
from x400milter.x400.p2.body import BilaterallyDefined, GeneralText, IA5Text

ORDER = order()
FILE = attachment("application/octet-stream", "order.txt", ORDER)
NOTE = part("text/plain", b"Our order is attached.\r\n")
LOGO = attachment("image/png", "logo.png", b"\x89PNG")
FORWARDED = part("message/rfc822", b"From: bob@smtp.example\r\n" + multipart("mixed", NOTE, FILE))
SIGNATURE = attachment("application/pkcs7-signature", "smime.p7s", b"0\x80")


def converted(entity, sender="alice@smtp.example", notify=None, **profile):
    envelope = Envelope(sender, (Recipient("Joe.Bloggs@x88.example", notify),))
    return to_x400(Mail(envelope, HEADER + entity), context(), Profile(audience="edi", **profile), NOW).apdus


def bodies(entity, **options):
    return [ipm_of(one.apdu).body for one in converted(entity, **options)]


def refusal(entity, **options):
    with pytest.raises(Refused) as raised:
        converted(entity, **options)
    return str(raised.value.failure)


UU_LINES = b"".join(binascii.b2a_uu(ORDER[at : at + 45]) for at in range(0, len(ORDER), 45))
PLACES = {
    "uuencoded": b"\r\nDear all,\r\nbegin 644 order.edi\r\n" + UU_LINES + b"`\r\nend\r\n",
    "text": part("text/plain", ORDER),
    "no MIME": b"\r\n" + ORDER,
    "quoted-printable": part(
        "text/plain", quopri.encodestring(ORDER), "Content-Transfer-Encoding: quoted-printable"
    ),
    "body": part("application/EDIFACT", ORDER, encode=True),
    "attachment": multipart("mixed", NOTE, FILE, LOGO),
    "alternative": multipart("alternative", part("text/plain", ORDER), part("text/html", ORDER + b"<br>")),
    "text and file": multipart("mixed", part("text/plain", order(end=b"\r\n") + b"\r\n"), FILE),
    "signed": multipart("signed", multipart("mixed", NOTE, FILE), SIGNATURE),
    "forwarded": multipart("mixed", NOTE, FORWARDED),
    "winmail.dat": attachment("application/ms-tnef", "winmail.dat", tnef(*tnef_file(b"ORDER.EDI", ORDER))),
    "wrong boundary": multipart("mixed", NOTE, FILE).replace(b"boundary=", b"boundary=other"),
}


@pytest.mark.parametrize("standard", ["1988", "1984"])
@pytest.mark.parametrize("place", PLACES)
def test_the_interchange_is_the_only_part_wherever_it_was(place, standard):
    assert bodies(PLACES[place], standard=standard) == [(BilaterallyDefined(ORDER),)]


@pytest.mark.parametrize(
    "octets",
    [
        codecs.BOM_UTF8 + ORDER,
        b"\r\n\r\n" + ORDER,
        ORDER + b"\r\n",
        order(end=b"\r"),
        order(name=b"M\xfcller"),
    ],
)
def test_nothing_is_trimmed_or_recoded(octets):
    assert bodies(part("text/plain; charset=utf-8", octets)) == [(BilaterallyDefined(octets),)]


def test_each_form():
    latin = order(name=b"M\xfcller")
    assert (
        bodies(FILE, edi_body="ia5") == bodies(FILE, edi_body="ia5", standard="1984") == [(IA5Text(ORDER),)]
    )
    text = GeneralText((6, 100), b"\x1b(B\x1b-A\x1b!A\x1b~" + latin)
    assert bodies(part("application/EDIFACT", latin), edi_body="latin1") == [(text,)]
    for entity, name in ((FILE, b"order.txt"), (PLACES["body"], b"ORDERS-4711.edi")):
        [(file,)] = bodies(entity, edi_body="ftbp")
        assert (file.data, file.pathname, file.extensions) == (ORDER, (name,), ())


@pytest.mark.parametrize("standard", ["1988", "1984"])
def test_the_partner_gets_a_plain_ipm(standard):
    octets = order("17", name=b"M\xfcller")
    parts = part("text/plain", b""), attachment("application/octet-stream", "order.edi", octets)
    entity = b"Subject: ORDERS\r\n" + multipart("mixed", *parts)
    message = send(entity, audience="edi", standard=standard, mixer_marker=False)
    ipm = ipm_of(message)
    assert ([one.data for one in ipm.body], ipm.heading.extensions) == ([octets], ())
    assert (message.content_type, message.content_identifier, ipm.heading.subject) == (2, "17", "ORDERS")
    assert (message.original_types.built_in, message.original_types.extended) == (BuiltInType.UNDEFINED, ())


def test_mmhs_fields_make_no_military_message():
    assert send(b"MMHS-Primary-Precedence: 3\r\n" + FILE, audience="edi").content_type == 2


def test_the_history_gets_the_references_and_what_stayed_behind_but_no_password():
    [one] = converted(
        b"X-Mailer: ERP\r\n" + multipart("signed", multipart("mixed", NOTE, FILE, LOGO), SIGNATURE)
    )
    assert dict(one.references) == {
        "EDI sender": "ACME",
        "EDI recipient": "GLOBEX",
        "EDI reference": "4711",
        "EDI type": "ORDERS",
    }
    assert one.notes == (
        "and left behind: a cover note, the file logo.png, the mail's digital signature",
        "and left behind header fields: X-Mailer",
    )
    assert encode_apdu(one.apdu).count(PASSWORD) == 1
    back = to_mail(one.apdu, context(), Profile(), NOW)
    assert (back.references, PASSWORD in back.mail.content) == (one.references, False)


def test_several_files_become_a_message_each():
    orders = [order("1"), order("2"), order("2")]
    files = [attachment("text/plain", "order.edi", octets) for octets in orders]
    mail = b"Message-ID: <m@smtp.example>\r\n" + multipart("mixed", NOTE, *files)
    assert bodies(mail) == [(BilaterallyDefined(octets),) for octets in orders]
    results = converted(mail)
    identifiers = [ipm_of(one.apdu).heading.this_ipm.local for one in results]
    assert (identifiers[0], len(set(identifiers))) == ("m(a)smtp.example", 3)
    assert len({one.apdu.identifier for one in results}) == 3
    assert [(one.earlier, one.apdu.content_identifier) for one in results] == [(0, "1"), (1, "2"), (2, "2")]
    assert results[1].notes[0] == "as interchange 2 of 3 in the mail"


@pytest.mark.parametrize(
    ("notify", "originators"),
    [
        (None, RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT),
        ({"FAILURE"}, RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT),
        ({"SUCCESS"}, RecipientFlags.ORIGINATOR_REPORT),
        ({"NEVER"}, 0),
    ],
)
def test_a_delivery_report_is_always_asked_for(notify, originators):
    [one] = converted(FILE, notify=notify and frozenset(notify))
    assert (
        one.apdu.recipients[0].flags
        == RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_REPORT | originators
    )


def test_a_format_by_consent_needs_no_header():
    assert bodies(part("application/EDI-consent", b"H;1\nL;2")) == [(BilaterallyDefined(b"H;1\nL;2"),)]


@pytest.mark.parametrize(
    ("entity", "edi_body", "reason"),
    [
        (multipart("mixed", NOTE, LOGO), "bp14", "5.6.1 .* no interchange: no part has an EDI type"),
        (part("text/plain", b"Dear Joe,\r\n" + ORDER), "bp14", "5.6.1 .* no interchange"),
        (attachment("application/pkcs7-mime", "smime.p7m", b"0\x80"), "bp14", "5.6.1 .* encrypted"),
        (b"Auto-Submitted: auto-replied\r\n" + PLACES["forwarded"], "bp14", "5.6.1 .* no interchange"),
        (multipart("report", NOTE, FORWARDED), "bp14", "5.6.1 .* no interchange"),
        (part("application/EDI-consent", b"\r\n"), "bp14", "5.6.0 .* is empty"),
        (
            attachment("application/EDIFACT", "a.edi", b"junk"),
            "bp14",
            "5.6.0 in the file a.edi, .* not begin",
        ),
        (part("text/plain", ORDER[:45]), "bp14", "5.6.0 the interchange ends inside its UNB"),
        (part("text/plain", ORDER[:45] + b"x" * 100_000), "bp14", "5.6.0 .* longer than"),
        (part("text/plain", order(name=b"\xfc")), "ia5", "5.6.3 .* 8-bit octet 0xFC at offset 88, .* IA5"),
        (part("text/plain", codecs.BOM_UTF8 + ORDER), "ia5", "5.6.3 .* byte order mark"),
        (multipart("mixed", FILE, part("text/plain", order("2", name=b"\xfc"))), "ia5", "5.6.3 ORDERS-2.edi"),
        (part("text/plain", order(name=b"\x1b")), "latin1", "5.6.3 .* control octet .* Latin-1"),
        (b"Conversion-With-Loss: Prohibited\r\n" + PLACES["attachment"], "bp14", "5.6.2 .* text/plain"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_refused(entity, edi_body, reason):
    said = refusal(entity, edi_body=edi_body)
    assert re.match(reason, said), said
    assert PASSWORD.decode() not in said


def test_a_bounce_does_not_send_the_partner_its_own_interchange():
    assert "no interchange" in refusal(PLACES["forwarded"], sender="")
    status = b"Reporting-MTA: dns; smtp.example\r\n\r\nFinal-Recipient: rfc822; bob@smtp.example\r\n"
    status += b"Action: failed\r\nStatus: 5.1.1\r\n"
    dsn = multipart(
        "report; report-type=delivery-status", NOTE, part("message/delivery-status", status), FORWARDED
    )
    for standard in ("1988", "1984"):
        assert [type(one.apdu) for one in converted(dsn, sender="", standard=standard)] == [Report]


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"edi_body": "ia5"}, "no effect"),
        ({"audience": "edi", "p772": "always"}, "no military"),
        *(
            ({"audience": "edi", "edi_body": form, "standard": standard}, 'needs the standard "1988"')
            for form in ("latin1", "ftbp", "x435")
            for standard in ("1984", "rfc1327")
        ),
    ],
)
def test_profiles_that_cannot_work(settings, problem):
    [said] = Profile(**settings).problems()
    assert problem in said


def test_every_sample_in_every_form_comes_back_and_passes_wireshark():
    messages = []
    forms = [(form, "1988") for form in EDI_BODIES if form != "x435"] + [("bp14", "1984"), ("ia5", "1984")]
    for octets in samples().values():
        for form, standard in (one for one in forms if can_hold(one[0], octets)):
            message = send(part("text/plain", octets), audience="edi", edi_body=form, standard=standard)
            messages.append(message)
            mail = read(deliver(message))
            assert (mail.get_content_type(), mail.get_content()) == (media_type(octets), octets)
            assert mail.get_filename()
    assert len(messages) == 96
    assert_dissected(messages)


def test_an_interchange_that_a_bounce_quotes_in_its_text_is_not_sent():
    assert refusal(b"\r\nIt failed:\r\n\r\nFrom: bob@smtp.example\r\n" + FILE).startswith("5.6.1")
    assert refusal(PLACES["uuencoded"], sender="").startswith("5.6.1")

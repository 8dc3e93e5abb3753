import email
import subprocess

import pytest

from tests.support.bodies import (
    attachment,
    deliver,
    ipm_of,
    leaves,
    message_with,
    multipart,
    part,
    parts_of,
    read,
    receive,
    round_trip,
    send,
    shape,
)
from tests.support.environment import program
from tests.support.wireshark import assert_dissected
from x400milter.base.errors import Refused
from x400milter.mail.mime import parse
from x400milter.x400.p2.body import BilaterallyDefined, IA5Text
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM, ForwardedMessage
from x400milter.x400.p2.ipm_extensions import MULTIPART, MULTIPART_1495, Multipart

PROFILES = [
    {},
    {"attachments": "bp15"},
    {"attachments": "harpoon"},
    {"standard": "1984"},
    {"standard": "rfc1327"},
    {"standard": "rfc1148"},
]
PLAIN = part("text/plain; charset=utf-8", "Grüße".encode())
HTML = part("text/html", b"<p>Hello")
LOGO = part("image/jpeg", b"\xff\xd8", "Content-ID: <logo@a.example>", encode=True)
PDF = attachment("application/pdf", "a.pdf", b"%PDF\xff")
ALTERNATIVE = multipart("alternative", PLAIN, multipart('related; type="text/html"', HTML, LOGO))


def forwarded(entity, *fields):
    return part("message/rfc822", b"From: bob@b.example\r\nSubject: Inner\r\n" + entity, *fields)


EVERYTHING = multipart(
    "mixed",
    ALTERNATIVE,
    PDF,
    forwarded(ALTERNATIVE, "Content-Disposition: attachment; filename=inner.eml"),
    multipart("digest", forwarded(PLAIN)),
    part("message/delivery-status", b"Reporting-MTA: dns; a.example\r\n\r\nAction: failed\r\n"),
    part("image/g3fax", b"\x01" + bytes.fromhex("001001") * 3, encode=True),
    part("application/oda", b"\x30\x00", encode=True),
    part("text/plain; charset=teletex", b"\xc8u\f", encode=True),
)


def test_a_nested_multipart_is_a_forwarded_ipm():
    nested, _ = parts_of(multipart("mixed", ALTERNATIVE, PDF))
    heading = nested.ipm.heading
    assert heading.subject == "Alternative Body Parts containing the same information"
    assert MULTIPART.get(heading.extensions) == Multipart("alternative", is_a_message=False)
    inner = nested.ipm.body[1].ipm.heading
    assert (inner.subject, inner.this_ipm != heading.this_ipm) == ("Multipart Message (related)", True)


def test_the_outermost_multipart_is_the_body_itself():
    assert MULTIPART.get(ipm_of(send(ALTERNATIVE)).heading.extensions) == Multipart("alternative")
    assert MULTIPART.get(ipm_of(send(multipart("mixed", PLAIN, PDF))).heading.extensions) is None


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize(
    "entity",
    [
        EVERYTHING,
        ALTERNATIVE,
        forwarded(PLAIN),
        multipart("mixed", PLAIN),
        multipart("mixed", ALTERNATIVE),
        multipart("mixed", forwarded(PLAIN), forwarded(PDF)),
    ],
    ids=range(6),
)
def test_structure_comes_back(entity, profile):
    assert shape(round_trip(entity, **profile)) == shape(email.message_from_bytes(entity))


@pytest.mark.parametrize("profile", PROFILES)
def test_parameters_of_multiparts_and_names_of_messages_come_back(profile):
    back = round_trip(EVERYTHING, **profile)
    assert back.get_payload(0).get_payload(1).get_param("type") == "text/html"
    assert back.get_payload(2).get_filename() == "inner.eml"
    assert not [name for each in back.walk() for name in each if name.lower() == "x-mime-part"]


def test_wireshark_passes_each_profile():
    profiles = [*PROFILES, {"attachments": "bp14"}, {"unmappable": "mark"}, {"text_only": True}]
    assert_dissected([send(EVERYTHING, **profile) for profile in profiles])


def test_1984_gets_no_1988_part():
    message = send(EVERYTHING, standard="1984")
    assert message.content_type == 2

    def kinds(ipm):
        assert not ipm.heading.extensions
        for each in ipm.body:
            yield from kinds(each.ipm) if isinstance(each, ForwardedMessage) else [type(each).__name__]

    assert set(kinds(ipm_of(message))) == {"IA5Text", "G3Fax", "Teletex"}


def message_part(*parts, **heading):
    return ForwardedMessage(IPM(Heading(this_ipm=IPMIdentifier("2"), **heading), parts))


def test_several_parts_are_mixed_or_a_digest():
    text = IA5Text(b"x")
    assert receive(text, message_part(text)).get_content_type() == "multipart/mixed"
    assert receive(message_part(text), message_part(text)).get_content_type() == "multipart/digest"
    assert receive().get_payload() == ""


def test_the_extension_of_rfc_1495_is_read_but_gives_way():
    old, new, text = MULTIPART_1495.make(2), MULTIPART.make(Multipart("parallel")), IA5Text(b"x")
    assert receive(text, text, extensions=(old,)).get_content_type() == "multipart/alternative"
    assert receive(text, text, extensions=(old, new)).get_content_type() == "multipart/parallel"


def test_a_header_part_with_a_bad_line_stays_text():
    good = receive(IA5Text(b"RFC-822-Headers:\r\nX-A: one\r\n two\r\n"), IA5Text(b"x\r\n"))
    assert (good["X-A"], good.get_payload()) == ("one two", "x\r\n")
    assert len(leaves(receive(IA5Text(b"RFC-822-Headers:\r\nno field\r\n"), IA5Text(b"x")))) == 2


def test_text_only_drops_the_html_but_no_file():
    assert shape(round_trip(multipart("alternative", PLAIN, HTML), text_only=True)) == "text/plain"
    assert shape(round_trip(ALTERNATIVE, text_only=True)) == ("multipart/mixed", ["text/plain", "image/jpeg"])
    with_file = multipart("alternative", PLAIN, multipart("mixed", HTML, PDF, HTML))
    assert shape(round_trip(with_file, text_only=True)) == (
        "multipart/mixed",
        ["text/plain", "application/pdf"],
    )
    assert shape(round_trip(HTML, text_only=True)) == "text/html"
    prohibited = b"Conversion-With-Loss: Prohibited\r\n" + ALTERNATIVE
    assert len(leaves(round_trip(prohibited, text_only=True))) == 3


def test_a_multipart_without_parts_keeps_its_text():
    assert parts_of(part("multipart/mixed; boundary=absent", b"text\r\n")) == (IA5Text(b"text\r\n"),)


@pytest.mark.parametrize(
    "content_type",
    ['message/partial; id="a@b"; number=1; total=2', "message/external-body; access-type=anon-ftp"],
)
def test_mime_constructs_go_by_harpoon(content_type):
    entity = part(content_type, b"Content-Type: a/b\r\n\r\nx\r\n")
    assert parts_of(entity, unmappable="reject")[0].data.startswith(b"MIME-Version: 1.0\r\n")
    assert deliver(send(entity)).endswith(entity)


RFC_1327_EXAMPLE = b"""\
------------------------------ Start of body part 1

Hope you gentlemen.......

------------------------------ End of body part 1

------------------------------ Start of forwarded message 2

From: Urs Eppenberger <Eppenberger@verw.switch.ch>
Subject: Response to Email link
Message-Type: Multiple Part

- ------------------------------ Start of body part 1

Dear Mr Harrison......
- - - stuffed twice

- ------------------------------ End of body part 1

------------------------------ End of forwarded message 2
""".replace(b"\n", b"\r\n")


def test_rfc_934_is_read():
    text, message = parts_of(b"Message-Type: Multiple Part\r\n\r\n" + RFC_1327_EXAMPLE)
    assert text == IA5Text(b"Hope you gentlemen.......\r\n")
    assert message.ipm.heading.subject == "Response to Email link"
    assert message.ipm.body == (IA5Text(b"Dear Mr Harrison......\r\n- stuffed twice\r\n"),)


@pytest.mark.parametrize("standard", ["rfc1148", "rfc1327"])
def test_rfc_934_is_written_where_it_loses_nothing(standard):
    parts = IA5Text(b"one\r\n-- \r\nJoe\r\n"), message_part(IA5Text(b"two\r\n"), subject="Inner")
    mail = receive(*parts, standard=standard)
    assert (mail["Message-Type"], mail["MIME-Version"]) == ("Multiple Part", None)
    text, message = parts_of(b"Message-Type: Multiple Part\r\n\r\n" + mail.get_payload(decode=True))
    assert (text, message.ipm.body) == (parts[0], parts[1].ipm.body)
    assert receive(parts[0], BilaterallyDefined(b"x"), standard=standard).is_multipart()


def test_rfc_934_parts_count_against_the_limit():
    with pytest.raises(Refused, match=r"limits\.parts"):
        send(b"Message-Type: Multiple Part\r\n\r\n" + b"-\r\nx\r\n" * 10_001)


def test_foreign_harpoon_is_made_legal():
    text = b"MIME-version: 1.0 (generated by gateway)\nContent-type: text/html\n\n" + b"a" * 2000 + b"\n"
    assert read(deliver(message_with(IA5Text(text)))).get_content() == "a" * 2000 + "\r\n"


@pytest.fixture(scope="module")
def openssl(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smime")

    def run(arguments, data=b""):
        command = [program("openssl"), *arguments.split()]
        return subprocess.run(command, input=data, cwd=folder, capture_output=True, check=True).stdout

    run("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=alice -keyout key -out cert")
    return run


@pytest.mark.parametrize("profile", [{}, {"standard": "1984"}, {"attachments": "bp14", "text_only": True}])
@pytest.mark.parametrize("wrap", [lambda e: e, forwarded, lambda e: multipart("mixed", PDF, e)], ids=range(3))
@pytest.mark.parametrize(
    "content",
    [b"Content-Type:text/plain\r\nX:  odd\r\n\r\ntrailing \r\n" + b"a" * 1200 + b"\r\n", ALTERNATIVE],
    ids=["7bit", "8bit"],
)
def test_a_signature_still_verifies(openssl, content, wrap, profile):
    signed = openssl("smime -sign -signer cert -inkey key", content).removeprefix(b"MIME-Version: 1.0\n")
    back = deliver(send(wrap(signed), **profile))
    entity = next(each for each in parse(back).walk() if each.media_type == "multipart/signed")
    assert openssl("smime -verify -CAfile cert", bytes(entity.raw)) == content


def test_encrypted_mail_still_opens(openssl):
    back = deliver(send(openssl("cms -encrypt -aes128 cert", PLAIN)))
    assert openssl("cms -decrypt -inkey key -recip cert", back) == PLAIN


def test_a_binary_signed_part_keeps_every_byte():
    binary = part("a/b", b"\0\r\xff\n", "Content-Transfer-Encoding: binary")
    signed = multipart("signed", binary, part("application/pkcs7-signature", b"x"))
    assert deliver(send(signed)).endswith(signed.partition(b"\r\n\r\n")[2])

import email
import email.policy

import pytest

from tests.support.environment import shared
from x400milter.mail.mime import parse
from x400milter.mail.sevenbit import to_7bit
from x400milter.mail.transfer import is_7bit, with_crlf

SIGNED = b"Content-Type: multipart/signed; boundary=s\r\n\r\n--s\r\nX:y\r\n\r\n%s\r\n--s\r\n\r\nsig\r\n--s--"


def mixed(*parts):
    body = b"".join(b"--b\r\n" + part + b"\r\n" for part in parts)
    return b"MIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n" + body + b"--b--\r\n"


def read(mail):
    assert is_7bit(mail)
    return email.message_from_bytes(mail, policy=email.policy.default)


def test_clean_mail_is_not_touched():
    mail = mixed(b"\r\nhello")
    assert to_7bit(mail) is mail


@pytest.mark.parametrize("body", ["Grüße\r\n".encode(), b"a" * 5000, b"nul\0\r\n", b"bare\r.\rCR\r\n"])
def test_a_body_that_smtp_cannot_carry_is_encoded(body):
    message = read(to_7bit(b"Subject: x\r\n\r\n" + body))
    assert message.get_payload(decode=True) == body
    assert message["MIME-Version"] == "1.0"


def test_unlabelled_text_gets_a_charset():
    assert read(to_7bit("Subject: x\r\n\r\nGrüße\r\n".encode())).get_content() == "Grüße\r\n"


def test_a_binary_part_keeps_its_line_feeds():
    mail = mixed(b"Content-Type: a/b\r\nContent-Transfer-Encoding: binary\r\n\r\n\xff\n\r")
    assert read(to_7bit(mail)).get_payload(0).get_payload(decode=True) == b"\xff\n\r"


def test_an_enclosed_message_is_mended_inside():
    mail = mixed(b"Content-Type: message/rfc822\r\nContent-Transfer-Encoding: 8bit\r\n\r\nA: b\r\n\r\n\xe9")
    enclosed = read(to_7bit(mail)).get_payload(0)
    assert enclosed["Content-Transfer-Encoding"] is None
    assert enclosed.get_payload(0).get_payload(decode=True) == b"\xe9"


@pytest.mark.parametrize("text", [b"short", b"long" * 300])
def test_a_signed_part_is_left_alone(text):
    assert SIGNED % text in to_7bit(mixed(b"\r\n\xe9", SIGNED % text))


def test_a_soft_line_break_cannot_make_a_delimiter():
    for length in range(60, 80):
        text = b"\xe9" + b"a" * length + b"--b"
        assert [part.decoded() for part in parse(to_7bit(mixed(b"\r\n" + text))).parts] == [text]


def test_raw_header_fields_are_encoded_in_their_own_syntax():
    header = (
        'From: "Müller, Jo" <jo@a.example>\r\nTo: Zoë Ash <z@b.example>, c@d.example (Chloé)\r\n'
        'Subject: Grüße\r\nContent-Disposition: attachment; filename="é.txt"\r\n\r\n'
    )
    message = read(to_7bit(header.encode()))
    assert message["From"].addresses[0].display_name == "Müller, Jo"
    assert [each.addr_spec for each in message["To"].addresses] == ["z@b.example", "c@d.example"]
    assert (message["Subject"], message.get_filename()) == ("Grüße", "é.txt")


def test_real_mail_keeps_its_content():
    for path in shared("samples/mail").rglob("*.eml"):
        mail = with_crlf(path.read_bytes())
        mended = to_7bit(mail)
        assert mended.isascii(), path
        before, after = ([p.decoded() for p in parse(m).walk() if not p.parts] for m in (mail, mended))
        assert before == after, path

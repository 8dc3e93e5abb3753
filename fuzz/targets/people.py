"""Bodies for the audience `people`, and the readers of winmail.dat, HTML and RTF."""

from compressed_rtf import compress

from fuzz.common import attempt, samples
from tests.support.bodies import HEADER, attachment, mapi, multipart, part, send_whole, tnef, tnef_file
from x400milter.mail.formatted.html_text import html_to_text
from x400milter.mail.formatted.rtf_text import rtf_to_text
from x400milter.mail.formatted.tnef import SIGNATURE

RTF = rb"{\rtf1\ansicpg1251{\fonttbl{\f0 A;}}\uc1 a\'e0\u-10179?\u-8638?\par}"


def seeds():
    files = tnef_file(b"A.PDF", b"%PDF", (0x1F, 0x3707, "ä.pdf".encode("utf-16-le")))
    winmail = tnef((1, 0x69003, mapi((0x102, 0x1009, compress(RTF)))), *files)
    enclosing = tnef(*tnef_file(b"mail", b"", (0x0D, 0x3701, bytes(16) + winmail)))
    html = part(
        "text/html; charset=utf-8", b'<p>Gr&uuml;n<br><a href="https://a.example">a</a><img src="cid:p">'
    )
    related = multipart("related", html, part("image/png", b"PNG", "Content-ID: <p>", encode=True))
    both = multipart("alternative", part("text/plain; charset=utf-8", "Grün 🙂".encode()), related)
    mixed = multipart("mixed", both, attachment("application/pdf", "a.pdf", b"%PDF"))
    signed = multipart("signed", mixed, attachment("application/pkcs7-signature", "smime.p7s", b"0\0"))
    mails = [
        HEADER + entity for entity in (html, both, mixed, signed, part("message/rfc822", HEADER + mixed))
    ]
    return [*mails * 3, *samples("mail/cpython/*.eml", 2048), RTF, *[winmail, enclosing] * 10]


def check(data):
    html_to_text(data.decode("latin-1")).encode()
    rtf_to_text(data).encode()
    if data.startswith(SIGNATURE):
        data = attachment("application/ms-tnef", "winmail.dat", data)
    for standard in ("1988", "1984"):
        attempt(lambda standard: send_whole(data, audience="people", standard=standard), standard)

"""MIME structure, transfer encodings, character sets, and the downgrade to seven bits."""

from fuzz.common import attempt, samples
from tests.support.bodies import attachment, multipart, part
from x400milter.mail import mime
from x400milter.mail.header import with_usual_line_ends
from x400milter.mail.sevenbit import to_7bit


def seeds():
    text = part("text/plain; charset=utf-8", "Grüße\r\n".encode())
    enclosed = part("message/rfc822", b"Subject: inner\r\n" + text, encode=True)
    return [
        *samples("mail/cpython/*.eml"),
        *samples("mail/mikel-mail/*.eml", 4096),
        multipart("mixed", text, attachment("application/pdf", "a.pdf", bytes(range(256))), enclosed),
        b"Content-Transfer-Encoding: x-uuencode\r\n\r\nbegin 644 a\r\n#86)C\r\n`\r\nend\r\n",
    ]


def check(data):
    if not (mail := attempt(mime.parse, with_usual_line_ends(data))):
        return
    for entity in mail.walk():
        assert entity.start <= entity.body_start <= entity.end <= len(entity.source)
        assert isinstance(entity.file_name + entity.disposition, str)
        entity.text().encode()
    if downgraded := attempt(to_7bit, data):
        assert downgraded.isascii()
        mime.parse(downgraded)

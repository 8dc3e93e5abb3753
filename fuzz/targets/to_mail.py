"""A whole APDU converted to mail, which SMTP must be able to carry."""

from msgspec.structs import replace

from fuzz.common import NOW, assert_one_line, assert_sound_lines, attempt, samples
from tests.support import military, mixer, reports
from tests.support import x400_values as values
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.mail import esmtp, mime
from x400milter.mail.sevenbit import to_7bit
from x400milter.mixer.to_mail import to_mail
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.ipm import IPM

IS_BER = True
CONTEXT = replace(reports.CONTEXT, security_labels=True)


def seeds():
    bodies = [IPM(values.SMALL_IPM.heading, (part,)) for part in values.TYPED_PARTS + values.OPAQUE_PARTS]
    contents = map(encode_content, (IPM(values.HEADING, ()), *bodies, *values.IPNS))
    precedence = military.heading_extension(0, b"\x02\x01\x03")
    carried = ("X-A: b", "Content-Type: text/html", "To: a@b")
    apdus = [
        *map(mixer.message, contents),
        *(
            mixer.message(extensions=(kind.make(value),))
            for kind, value in values.ENVELOPE_EXTENSIONS.items()
        ),
        mixer.message(
            mixer.content(carried, extensions=(precedence,)),
            content_type=military.P772,
            extensions=(military.label(), military.qualifier(1)),
        ),
        replace(values.MESSAGE, extensions=()),
        values.PROBE,
        values.REPORT,
    ]
    return [*map(encode_apdu, apdus), *samples("x400/*.p1")]


def convert(data):
    apdu = attempt(decode_apdu, data)
    return apdu and attempt(to_mail, apdu, CONTEXT, DEFAULT_PROFILE, NOW)


def check(data):
    if not (result := convert(data)) or not (mail := result.mail):
        return
    assert_one_line(esmtp.write_mail_from(mail.envelope, NOW))
    for recipient in mail.envelope.recipients:
        assert_one_line(esmtp.write_rcpt_to(recipient))
    entity = mime.parse(mail.content)
    assert_sound_lines(mail.content[: entity.body_start])
    assert to_7bit(mail.content).isascii()

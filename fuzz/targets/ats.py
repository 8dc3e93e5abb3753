"""ATS messages: mail for the audience `amhs`, and contents in either form."""

from msgspec.structs import replace

from fuzz.common import assert_sound_lines, attempt
from tests.support import amhs
from tests.support.bodies import HEADER, attachment
from tests.support.mixer import NOW
from tests.support.x435 import mdn, multipart, part
from x400milter.agent.formats.x400 import acknowledgements
from x400milter.amhs.aftn_gateway import message_refusal
from x400milter.mixer.convert import apdu_to_mail, mail_to_apdus
from x400milter.mixer.to_mail import to_mail

FIELDS = "X-ATS-Priority: SS\r\nX-ATS-Filing-Time: 312400\r\nX-ATS-OHI: A\r\nDate: 1 May 2024 00:00 +0100\r\n"
SS = amhs.sent(FIELDS, sender=amhs.DUTY)


def seeds():
    file = part("application/gzip", b"\x1f\x8b", "Content-Disposition: attachment; filename=a.gz")
    return [
        bytes(SS.content),
        bytes(amhs.sent(FIELDS, amhs.EXTENDED, sender=amhs.DUTY).content),
        f"{FIELDS}\r\n".encode() + amhs.HEADER + amhs.PLAN,
        FIELDS.encode() + multipart(part("text/plain", amhs.PLAN), file),
        mdn("<1@a.example>", "displayed", author=amhs.DUTY),
        HEADER + attachment("application/pdf", "a.pdf", b"%PDF"),
    ]


def check(data):
    context, message = amhs.CONTEXT, replace(SS, content=data)
    message_refusal(message, context.mapper.aftn, context.limits)
    acknowledgements.to_be_acknowledged(message)
    acknowledgements.receipt_keys(message)
    if result := attempt(to_mail, message, context, amhs.BASIC, NOW):
        assert_sound_lines(result.mail.content.partition(b"\r\n\r\n")[0])
    for profile in (amhs.BASIC, amhs.EXTENDED):
        for apdu in attempt(mail_to_apdus, data, amhs.DUTY, [amhs.HONG_KONG], context, profile, NOW) or ():
            assert apdu_to_mail(apdu, context, profile, NOW).content

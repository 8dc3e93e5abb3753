"""A whole mail converted to X.400, under a profile that its length picks; the result must convert back."""

from msgspec.structs import replace

from fuzz.common import NOW, attempt, samples
from fuzz.targets import header, mime, reports, to_mail
from tests.support.military import SIO_LABEL
from x400milter.base.profile import Profile
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p2.content import decode_content

PROFILES = (
    Profile(),
    Profile(standard="1984", attachments="bp14", unmappable="mark"),
    Profile(attachments="bp15", p772="always", text_only=True),
    Profile(standard="rfc1327", attachments="harpoon"),
    Profile(standard="rfc1148", unmappable="reject"),
)
ENVELOPE = Envelope("a@smtp.example", (Recipient("J.Doe@Widget.COM"),))
_MILITARY = (
    "From: a@smtp.example\r\nTo: J.Doe@Widget.COM\r\nMMHS-Primary-Precedence: 3\r\n"
    "MMHS-Message-Type: 1; identifier=X\r\nMMHS-Subject-Indicator-Codes: ABC; DEF\r\n"
    "MMHS-Extended-Authorisation-Info: 2 Mar 2026 12:00 +0000\r\nMMHS-Exempted-Address: b@smtp.example\r\n"
    f"MMHS-Other-Recipients-Indicator-To: A; B\r\nSIO-Label: {SIO_LABEL}\r\n\r\ntext\r\n"
).encode()


def seeds():
    converted = [
        result.mail.content for result in map(to_mail.convert, to_mail.seeds()) if result and result.mail
    ]
    fields = [field.rstrip() + b"\r\n" for field in header.seeds()[-4:]]
    return [
        _MILITARY,
        *converted,
        *fields,
        *reports.OURS,
        *mime.seeds()[::2],
        *samples("**/sisimai/*.eml", 2000),
    ]


def check(data):
    envelope = replace(ENVELOPE, sender="") if b"multipart/report" in data else ENVELOPE
    result = attempt(to_x400, Mail(envelope, data), to_mail.CONTEXT, PROFILES[len(data) % len(PROFILES)], NOW)
    for converted in result.apdus if result else ():
        encoding = encode_apdu(converted.apdu)
        if isinstance(apdu := decode_apdu(encoding), Message):
            decode_content(apdu.content)
        to_mail.check(encoding)

"""The content of X.435 converted to mail, and that mail's MDN converted to a notification."""

from fuzz.common import NOW, assert_sound_lines, attempt
from tests.support import mixer, x435
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.inspection.files import Inspection
from x400milter.mail import mime
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.x435.content import encode_edi_content

IS_BER = True
BACK = Envelope("", (Recipient("Joe.Bloggs@x88.example"),))


def seeds():
    return list(map(encode_edi_content, x435.EDIMS + x435.EDINS))


def check(data):
    message = mixer.message(data or b"\0", content_type=35)
    Inspection().file(encode_apdu(message))
    if not (result := attempt(to_mail, message, mixer.CONTEXT, DEFAULT_PROFILE, NOW)):
        return
    content = result.mail.content
    entity = mime.parse(content)
    assert_sound_lines(content[: entity.body_start])
    assert content[: entity.body_start].isascii()
    answer = content if entity.media_type == "multipart/report" else x435.mdn(result.message_id, "processed")
    attempt(to_x400, Mail(BACK, answer), mixer.CONTEXT, DEFAULT_PROFILE, NOW)

"""Carries reports and notifications through the entry points of the mixer."""

import email
import email.policy
from datetime import UTC, datetime

from tests.support.addresses import mapper
from x400milter.base.profile import Profile
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.context import MixerContext
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu

NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
_MAPPER = mapper()
CONTEXT = MixerContext("gw.example", _MAPPER.gateway_address, "gw", "postmaster@gw.example", _MAPPER)


DSN = (
    b"From: MAILER-DAEMON@b.example\r\nMessage-ID: <dsn@b.example>\r\n"
    b"Content-Type: multipart/report; report-type=delivery-status; boundary=b\r\n\r\n--b\r\n\r\nSorry.\r\n"
    b"--b\r\nContent-Type: message/delivery-status\r\n\r\nReporting-MTA: dns; mx.b.example\r\n\r\n"
    b"Final-Recipient: rfc822; gone@b.example\r\nAction: failed\r\nStatus: 5.1.1\r\n\r\n"
    b"Final-Recipient: rfc822; here@b.example\r\nAction: delivered\r\nStatus: 2.0.0\r\n\r\n--b--\r\n"
)
MDN = (
    b"From: bob@b.example\r\nMessage-ID: <mdn@b.example>\r\n"
    b"Content-Type: multipart/report; report-type=disposition-notification; boundary=b\r\n\r\n"
    b"--b\r\n\r\nRead.\r\n--b\r\nContent-Type: message/disposition-notification\r\n\r\n"
    b"Final-Recipient: rfc822; bob@b.example\r\nOriginal-Message-ID: <1@a.example>\r\n"
    b"Disposition: manual-action/MDN-sent-manually; displayed\r\n\r\n--b--\r\n"
)


def apdus_for(content, sender="", to=("J.Doe@Widget.COM",), context=CONTEXT, **profile):
    """As a peer would decode them."""
    mail = Mail(Envelope(sender, tuple(map(Recipient, to))), content)
    converted = to_x400(mail, context, Profile(**profile), NOW).apdus
    return [decode_apdu(encode_apdu(one.apdu), context.limits) for one in converted]


def mail_for(apdu, context=CONTEXT, **profile):
    """The envelope, and the content as the standard library reads it."""
    mail = to_mail(apdu, context, Profile(**profile), NOW).mail
    return mail.envelope, email.message_from_bytes(mail.content, policy=email.policy.default)

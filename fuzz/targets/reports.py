"""Delivery status notifications and message disposition notifications."""

from fuzz.common import assert_sound_lines, attempt, samples
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.mail import mime
from x400milter.mail.dsn import read_dsn, write_dsn
from x400milter.mail.mdn import read_mdn, write_mdn
from x400milter.mail.report import returned_fields, returned_part

_REPORT = (
    b"From: a@x88.example\r\nTo: J.Doe@Widget.COM\r\nMIME-Version: 1.0\r\n"
    b"Content-Type: multipart/report; report-type=%b; boundary=b\r\n\r\n--b\r\n\r\ntext\r\n"
    b"--b\r\nContent-Type: message/%b\r\n\r\n%b\r\n"
    b"--b\r\nContent-Type: text/rfc822-headers\r\n\r\nMessage-ID: <1@a.example>\r\n--b--\r\n"
)
_DSN = (
    b"Reporting-MTA: dns; a.example\r\nOriginal-Envelope-Id: X400-MTS-Identifier: [/ADMD= /C=GB/;id]\r\n"
    b"Arrival-Date: 2 Mar 2026 12:00 +0000\r\n\r\nFinal-Recipient: rfc822; b@a.example\r\n"
    b"Original-Recipient: utf-8; \\x{F6}@a.example\r\nAction: failed\r\nStatus: 5.1.1\r\n"
    b"Diagnostic-Code: smtp; 550 no\r\n"
)
_MDN = (
    b"Final-Recipient: rfc822; b@a.example\r\nOriginal-Message-ID: <1@a.example>\r\n"
    b"Disposition: manual-action/MDN-sent-manually; displayed/error\r\n"
)
OURS = [
    _REPORT % (kind, kind, fields)
    for kind, fields in ((b"delivery-status", _DSN), (b"disposition-notification", _MDN))
]


def seeds():
    return [*OURS, *samples("mail/sisimai/*.eml", 3000)]


def check(data):
    if not (mail := attempt(mime.parse, data)):
        return
    returned_fields(mail, DEFAULT_LIMITS)
    if status := read_dsn(mail):
        written = write_dsn((), "text", status)
        assert_sound_lines(written)
        if all(one.final_recipient and one.action and one.status for one in status.recipients):
            assert len(read_dsn(mime.parse(written)).recipients) == len(status.recipients)
        assert_sound_lines(returned_part(data, DEFAULT_LIMITS, header_only=True).to_bytes())
    if disposition := read_mdn(mail):
        written = write_mdn((), "text", disposition)
        assert_sound_lines(written)
        assert read_mdn(mime.parse(written))

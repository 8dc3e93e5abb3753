"""Mail to measure with."""

import base64
import quopri
import random

SENDER, RECIPIENT = "ann@a.example", "bob@b.example"

_ASCII = "Please find our order for the coming month below, and confirm the dates of delivery.\r\n"
_GERMAN = "Anbei unsere Bestellung für März. Bitte bestätigen Sie die Größen und die Termine.\r\n"


def _header(number, sender, recipient):
    return (
        f"Received: from client.a.example (client.a.example [192.0.2.7])\r\n"
        f"\tby mail.a.example (Postfix) with ESMTP id 4Q{number:08X}; Mon, 2 Mar 2026 10:00:01 +0000\r\n"
        f"From: Ann Smith <{sender}>\r\nTo: Bob Jones <{recipient}>\r\nCc: orders@b.example\r\n"
        f"Subject: Order {number}\r\nDate: Mon, 2 Mar 2026 10:00:00 +0000\r\n"
        f"Message-ID: <order.{number}@a.example>\r\nUser-Agent: Example Mail 1.0\r\nMIME-Version: 1.0\r\n"
    ).encode()


def text_mail(number, size=4096, utf8=False, sender=SENDER, recipient=RECIPIENT):
    header = _header(number, sender, recipient)
    if utf8:
        line = quopri.encodestring(_GERMAN.encode())
        header += (
            b"Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n"
        )
    else:
        line = _ASCII.encode()
        header += b"Content-Type: text/plain; charset=us-ascii\r\n\r\n"
    return header + line * round((size - len(header)) / len(line))


def attachment_mail(number, size, sender=SENDER, recipient=RECIPIENT):
    """`size` is that of the attachment."""
    data = base64.encodebytes(random.Random(number).randbytes(size)).replace(b"\n", b"\r\n")
    return _header(number, sender, recipient) + (
        b'Content-Type: multipart/mixed; boundary="b"\r\n\r\n--b\r\nContent-Type: text/plain\r\n\r\n%b'
        b"--b\r\nContent-Type: application/pdf\r\nContent-Transfer-Encoding: base64\r\n"
        b'Content-Disposition: attachment; filename="order.pdf"\r\n\r\n%b--b--\r\n'
    ) % (_ASCII.encode(), data)

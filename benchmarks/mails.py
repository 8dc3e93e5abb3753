"""Mail to measure with."""

import base64
import quopri
import random

SENDER, RECIPIENT = "ann@a.example", "bob@b.example"
_USERS = 1000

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


def html_mail(number, sender, recipient):
    """4 KB, as text and as HTML."""
    paragraphs = b"<p>%b</p>\r\n" % _ASCII.strip().encode() * 20
    return _header(number, sender, recipient) + (
        b'Content-Type: multipart/alternative; boundary="b"\r\n\r\n--b\r\nContent-Type: text/plain\r\n\r\n%b'
        b"--b\r\nContent-Type: text/html; charset=utf-8\r\n\r\n<html><body>\r\n%b</body></html>\r\n--b--\r\n"
    ) % (_ASCII.encode() * 18, paragraphs)


def mixed_mail(number, source, destination):
    """The sender, the recipient and 4 KB of mail: three in five plain, one HTML, one with an attachment.

    Each domain has a thousand users. A pair of them comes again only after a million mails.
    """
    sender = f"ann.smith{number % _USERS}@{source}"
    recipient = f"bob.jones{(7 * number + number // _USERS) % _USERS}@{destination}"
    if number % 5 == 0:
        return sender, recipient, html_mail(number, sender, recipient)
    if number % 5 == 1:
        return sender, recipient, attachment_mail(number, 2500, sender, recipient)
    return sender, recipient, text_mail(number, utf8=number % 5 == 2, sender=sender, recipient=recipient)

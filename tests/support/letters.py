"""Numbered mails, handed to a gateway as an MTA would."""

import re
import smtplib


def letter(number, sender="ann@a.example", to="bob@b.example", filler=0, fields=""):
    header = (
        f"{fields}From: {sender}\nTo: {to}\nSubject: Order {number}\nMessage-ID: <order.{number}@a.example>\n"
    )
    return f"{header}\nOrder number {number}.\n{('x' * 70 + chr(10)) * (filler // 71)}".replace(
        "\n", "\r\n"
    ).encode()


def number_of(received):
    return int(re.search(rb"Order number (\d+)\.", received.content)[1])


def hand_over(gateway, content, sender="ann@a.example", to="bob@b.example"):
    """The code and text of the first refusal, or of the last reply."""
    try:
        with smtplib.LMTP("127.0.0.1", gateway.lmtp_port, "mta.example", timeout=120) as lmtp:
            lmtp.ehlo()
            lmtp.mail(sender)
            code, text = lmtp.rcpt(to)
            if code == 250:
                code, text = lmtp.data(content)
    except OSError as error:
        return 421, str(error)
    return code, text.decode()

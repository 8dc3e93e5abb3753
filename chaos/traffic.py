"""Plays the sites' mail systems: each mail is handed over until it is taken, as an MTA would."""

import random
import smtplib
import time

from chaos.ledger import digest_of_body

_LINE = b"x" * 70 + b"\r\n"
_PATIENCE_SECONDS = 300


def _mail(number, sender, chance):
    size = chance.choices((1500, 40_000, 400_000, 2_500_000), (950, 40, 8, 2))[0]
    header = (
        f"Received: from client by mta.example id Q{number:08}; Mon, 02 Mar 2026 10:00:00 +0000\r\n"
        f"From: {sender}\r\nSubject: Order {number}\r\nMessage-ID: <order.{number}@mta.example>\r\n\r\n"
    )
    return header.encode() + _LINE * (size // len(_LINE)) + b"End of order %d.\r\n" % number


def _hand_over(host, sender, recipients, content, before_data):
    """The reply code for each recipient. Raises OSError if the answer is lost."""
    with smtplib.LMTP("127.0.0.1", host.lmtp_port, "mta.example", timeout=120) as lmtp:
        lmtp.ehlo()
        lmtp.mail(sender)
        codes = {recipient: lmtp.rcpt(recipient)[0] for recipient in recipients}
        if taken := [recipient for recipient, code in codes.items() if code == 250]:
            before_data(taken)
            codes[taken[0]] = lmtp.data(content)[0]
            codes |= {recipient: lmtp.getreply()[0] for recipient in taken[1:]}
        return codes


def send(number, seed, sites, ledger):
    chance = random.Random(f"{seed} {number}")
    source, destination = chance.sample(sites, 2)
    users = chance.choices((["bob"], ["bob", "cy"], ["nobody"], ["bob", "nobody"]), (86, 10, 2, 2))[0]
    sender, waiting = f"ann@{source.domain}", [f"{user}@{destination.domain}" for user in users]
    content, deadline = _mail(number, sender, chance), time.monotonic() + _PATIENCE_SECONDS
    ledger.bodies[number] = digest_of_body(content)
    ledger.sent[number] = source.name, destination.name, users

    def note_submission(recipients):
        for recipient in recipients:
            ledger.submissions[number, recipient.partition("@")[0]] += 1

    while time.monotonic() < deadline:
        try:
            codes = _hand_over(chance.choice(source.hosts), sender, waiting, content, note_submission)
        except OSError:
            codes = dict.fromkeys(waiting, 421)
        if max(codes.values()) >= 500:
            ledger.wrongs.append(f"message {number} was refused for good: {codes}")
        if not (waiting := [recipient for recipient, code in codes.items() if 400 <= code < 500]):
            return
        time.sleep(0.1)

"""Conversion, BER included, beside Python's `email`, by CPU time.

Every mail has a sender and a recipient that this process has not met, so that no cache of addresses helps.
"""

import email
import email.policy
import itertools
import re
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from functools import partial
from pathlib import Path

from benchmarks.figures import in_turns, table, verdict
from benchmarks.mails import RECIPIENT, SENDER, attachment_mail, text_mail
from tests.support.gateway import Gateway as Files
from x400milter import Gateway
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu

_ROUNDS, _MAILS = 21, 50
_LARGE = 30 * 1024 * 1024
_numbers = itertools.count()


def _rewrite(content):
    message = email.message_from_bytes(content, policy=email.policy.default)
    message.items()
    return message.as_bytes()


def _decode(content):
    return [part.get_payload(decode=True) for part in email.message_from_bytes(content).walk()]


def _six_fields(number, sender, recipient):
    """These leave `email` little to do, while a conversion still makes a whole envelope."""
    sent = format_datetime(datetime(2026, 3, 2, tzinfo=UTC) + timedelta(seconds=number))
    header = (
        f"From: Ann Smith <{sender}>\r\nTo: Bob Jones <{recipient}>\r\nSubject: Order {number}\r\n"
        f"Date: {sent}\r\nMessage-ID: <order.{number}@a.example>\r\nMIME-Version: 1.0\r\n\r\n"
    )
    return header.encode() + text_mail(number, 4096 + 210).partition(b"\r\n\r\n")[2]


def _new_mails(make, count):
    """Each with its sender and its recipient."""
    for number in itertools.islice(_numbers, count):
        sender, recipient = f"ann.smith{number}@a.example", f"bob.jones{number}@b.example"
        yield make(number, sender=sender, recipient=recipient), sender, recipient


def _to_x400(gateway, content, sender, recipient):
    return gateway.mail_to_x400(content, sender=sender, recipients=[recipient])[0]


def _timed(work, new_inputs):
    """A measure of the CPU seconds for one input. Making the inputs does not count."""

    def measure():
        inputs = list(new_inputs())
        start = time.process_time()
        for one in inputs:
            work(one)
        return (time.process_time() - start) / len(inputs)

    return measure


def _compare(gateway, make, baseline, rounds=_ROUNDS, count=_MAILS):
    """Seconds for one mail. Each way has its own caches, so making an APDU does not help to read it."""
    mails = partial(_new_mails, make, count)

    def apdus():
        return (_to_x400(gateway, *mail) for mail in mails())

    return in_turns(
        rounds,
        email=_timed(lambda mail: baseline(mail[0]), mails),
        to_x400=_timed(lambda mail: _to_x400(gateway, *mail), mails),
        to_mail=_timed(gateway.x400_to_mail, apdus),
    )


def _envelope_rows(gateway):
    """What the agent pays for every message. The content is not looked into."""
    mails = partial(_new_mails, _six_fields, _MAILS)

    def apdus():
        return [_to_x400(gateway, *mail) for mail in mails()]

    # So many that the names of the first have left the cache of those written.
    messages = iter([decode_apdu(apdu) for _ in range(2 * _ROUNDS) for apdu in apdus()])
    times = in_turns(
        _ROUNDS,
        email=_timed(lambda mail: _rewrite(mail[0]), mails),
        decoding=_timed(decode_apdu, apdus),
        encoding=_timed(encode_apdu, lambda: itertools.islice(messages, _MAILS)),
    )
    theirs = times.pop("email")
    for name, ours in times.items():
        yield f"Its P1 envelope, {name}", _ms(ours), _ms(theirs), f"{ours / theirs:.2f}", "", ""


def _ms(seconds):
    return f"{seconds * 1000:.2f} ms"


def _rows(what, times, most):
    for direction, name in (("to_x400", "to X.400"), ("to_mail", "to mail")):
        ours, theirs = times[direction], times["email"]
        yield f"{what}, {name}", _ms(ours), _ms(theirs), *verdict(ours / theirs, most=most)


def _peak_memory(*arguments):
    """Of a whole `x400milter` process, with the interpreter and the input."""
    code = (
        "import atexit, sys; from x400milter.cli import main;"
        "atexit.register(lambda: print(open('/proc/self/status').read())); main()"
    )
    status = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True
    )
    return int(re.search(r"VmHWM:\s+(\d+) kB", status.stdout)[1]) * 1024


def _memory_rows(config, mail):
    folder = config.parent
    (folder / "large.eml").write_bytes(mail)
    envelope = ("--from", SENDER, "--to", RECIPIENT)
    for name, command in (
        ("to X.400", ("to-x400", *envelope, folder / "large.eml", "--out-dir", folder)),
        ("to mail", ("to-mail", folder / "large.p1", "--out-dir", folder / "back")),
    ):
        peak = _peak_memory("convert", *command, "-c", config)
        sizes = (f"{peak / 2**20:.0f} MB", f"{len(mail) / 2**20:.0f} MB of mail")
        yield (f"30 MB attachment, {name}, peak memory", *sizes, *verdict(peak / len(mail), most=4))


def main():
    with tempfile.TemporaryDirectory() as folder:
        config = Files(Path(folder), "a").write()
        gateway = Gateway(config)
        rows = [*_rows("4 KB with six fields", _compare(gateway, _six_fields, _rewrite), 0.6)]
        rows += _envelope_rows(gateway)
        for what, make in (
            ("4 KB of ASCII text", text_mail),
            ("4 KB of UTF-8 text", partial(text_mail, utf8=True)),
            ("4 KB with an attachment", partial(attachment_mail, size=2500)),
        ):
            rows += _rows(what, _compare(gateway, make, _rewrite), 1.0)
        large = _compare(gateway, partial(attachment_mail, size=_LARGE), _decode, rounds=3, count=1)
        rows += _rows("30 MB attachment", large, 0.5)
        rows += _memory_rows(config, attachment_mail(0, _LARGE))
    table(("Conversion", "Ours", "Baseline", "Ratio", "Aim", ""), rows)


if __name__ == "__main__":
    main()

"""Conversion, BER included, beside Python's `email`."""

import email
import email.policy
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.figures import in_turns, seconds_for, table, verdict
from benchmarks.mails import RECIPIENT, SENDER, attachment_mail, text_mail
from tests.support.gateway import Gateway as Files
from x400milter import Gateway

_MAILS = 200
_LARGE = 30 * 1024 * 1024


def _rewrite(content):
    message = email.message_from_bytes(content, policy=email.policy.default)
    message.items()
    return message.as_bytes()


def _decode(content):
    return [part.get_payload(decode=True) for part in email.message_from_bytes(content).walk()]


def _to_x400(gateway, content):
    return gateway.mail_to_x400(content, sender=SENDER, recipients=[RECIPIENT])[0]


def _compare(gateway, mails, baseline, rounds):
    """Seconds for one mail."""
    apdus = [_to_x400(gateway, mail) for mail in mails]

    def timed(work, inputs):
        return lambda: seconds_for(lambda: [len(work(one)) for one in inputs]) / len(inputs)

    return in_turns(
        rounds,
        email=timed(baseline, mails),
        to_x400=timed(lambda mail: _to_x400(gateway, mail), mails),
        to_mail=timed(lambda apdu: gateway.x400_to_mail(apdu).content, apdus),
    )


def _rows(what, times, most):
    for direction, name in (("to_x400", "to X.400"), ("to_mail", "to mail")):
        ours, theirs = times[direction], times["email"]
        yield (
            f"{what}, {name}",
            f"{ours * 1000:.2f} ms",
            f"{theirs * 1000:.2f} ms",
            *verdict(ours / theirs, most=most),
        )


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
        gateway, rows = Gateway(config), []
        for what, make in (
            ("4 KB of ASCII text", text_mail),
            ("4 KB of UTF-8 text", lambda number: text_mail(number, utf8=True)),
            ("4 KB with an attachment", lambda number: attachment_mail(number, 2500)),
        ):
            rows += _rows(what, _compare(gateway, [make(n) for n in range(_MAILS)], _rewrite, 5), 1.0)
        large = attachment_mail(0, _LARGE)
        rows += _rows("30 MB attachment", _compare(gateway, [large], _decode, 3), 0.5)
        rows += _memory_rows(config, large)
    table(("Conversion", "Ours", "Baseline", "Ratio", "Aim", ""), rows)


if __name__ == "__main__":
    main()

"""How the cost of a conversion grows with each thing that a message can have more of."""

import itertools
import statistics
import time
import tracemalloc
from datetime import UTC, datetime

from benchmarks.figures import table
from benchmarks.mails import RECIPIENT, SENDER, attachment_mail, text_mail
from x400milter.asn1 import ber
from x400milter.base.limits import DEFAULT_LIMITS, MEGABYTE
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.context import MixerContext
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.address.model import ORAddress
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu

_NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
_GATEWAY = ORAddress.from_text("/O=Gateway/PRMD=Example/ADMD= /C=GB/")
_SITE = MixerContext(
    "gw.example", _GATEWAY, "gw", "postmaster@gw.example", AddressMapper("gw.example", _GATEWAY)
)
_SEGMENT = 32  # octets; senders use 1000 or more
_MOST_RUNS, _ENOUGH_SECONDS = 15, 2
_serial = itertools.count()  # addresses are always new, or a cache would flatter the smaller amount


def inward(mail):
    (converted,) = to_x400(mail, _SITE, DEFAULT_PROFILE, _NOW).apdus
    return encode_apdu(converted.apdu)


def outward(apdu):
    return to_mail(decode_apdu(apdu), _SITE, DEFAULT_PROFILE, _NOW).mail


def as_mail(content, addresses=(RECIPIENT,)):
    return Mail(Envelope(SENDER, tuple(map(Recipient, addresses))), content)


def with_recipients(count):
    addresses = [f"user{next(_serial)}@b.example" for _ in range(count)]
    return as_mail(text_mail(1, recipient=">,\r\n <".join(addresses)), addresses)


def with_fields(count):
    return as_mail(b"".join(b"X-Field-%d: a value\r\n" % number for number in range(count)) + text_mail(1))


def with_parts(count):
    part = (
        b"--b\r\nContent-Type: application/pdf\r\nContent-Transfer-Encoding: base64\r\n"
        b'Content-Disposition: attachment; filename="%d.pdf"\r\n\r\nAAAA\r\n'
    )
    parts = b"".join(part % number for number in range(count))
    return as_mail(
        b"MIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n%b--b--\r\n" % parts
    )


def with_attachment(size):
    return as_mail(attachment_mail(1, size))


def with_text(size):
    return as_mail(text_mail(1, size, utf8=True))


def in_segments(count):
    """An APDU whose content comes in that many pieces, under indefinite lengths."""
    envelope, content = ber.children(ber.parse(inward(with_attachment(count * _SEGMENT))))
    pieces = (content.value[at : at + _SEGMENT] for at in range(0, len(content.value), _SEGMENT))
    segments = b"".join(ber.tlv(ber.OCTET_STRING, piece) for piece in pieces)
    return b"\xa0\x80%b\x24\x80%b\0\0\0\0" % (envelope.raw, segments)


# What grows, its maker, a usual amount, and about as much as the default limits let through.
DIMENSIONS = (
    ("Recipients", with_recipients, 5, DEFAULT_LIMITS.recipients),
    ("Header fields", with_fields, 30, 40_000),
    ("Parts", with_parts, 3, DEFAULT_LIMITS.parts),
    ("Bytes of an attachment", with_attachment, 100_000, 70 * MEGABYTE),
    ("Bytes of text", with_text, 4000, 70 * MEGABYTE),
    ("String segments", in_segments, 100, 1_000_000),
)


def cpu_seconds(convert, message):
    start = time.process_time()
    return convert(message), time.process_time() - start


def peak_bytes(convert, message):
    tracemalloc.start()
    try:
        return convert(message), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def costs(measure, message):
    """Of each direction that applies, with a mail's APDU going back out."""
    found = {}
    if isinstance(message, Mail):
        message, found["to X.400"] = measure(inward, message)
    return found | {"to mail": measure(outward, message)[1]}


def time_and_memory(make, amount):
    runs = []
    while len(runs) < _MOST_RUNS and sum(sum(run.values()) for run in runs) < _ENOUGH_SECONDS:
        runs.append(costs(cpu_seconds, make(amount)))
    memory = costs(peak_bytes, make(amount))
    return {way: (statistics.median(run[way] for run in runs), memory[way]) for way in memory}


def rows(name, make, usual, most):
    one, ten, tenth, whole = (time_and_memory(make, n) for n in (usual, 10 * usual, most // 10, most))
    for way in one:
        low, high = (
            [f"{big / small:.1f}" for small, big in zip(less[way], more[way], strict=True)]
            for less, more in ((one, ten), (tenth, whole))
        )
        yield name, way, f"{usual:,}", *low, f"{most:,}", *high, f"{whole[way][0]:.1f} s"


def main():
    outward(inward(with_parts(1)))  # compiles the ASN.1
    print("Each ratio is the cost of ten times as much, so 10 is linear.\n")
    headings = ["What grows", "Way", "From", "CPU", "Memory", "Up to", "CPU", "Memory", "CPU at the top"]
    table(headings, (row for dimension in DIMENSIONS for row in rows(*dimension)))


if __name__ == "__main__":
    main()

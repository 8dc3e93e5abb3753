"""Input far past each default limit, in processes whose memory and CPU time are capped."""

import os
import resource
import subprocess
import sys
import zlib

import pytest

from tests.support import mixer
from tests.support.environment import COMMAND
from tests.support.gateway import Gateway
from tests.support.letters import hand_over
from x400milter.asn1 import ber
from x400milter.base.limits import MEGABYTE
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient

MEMORY, CPU_SECONDS = 600 * MEGABYTE, 20
MULTIPART = b"MIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n"
UNWRAP = (
    "import sys; from x400milter.base import limits; from x400milter.pmul import wrapper; "
    "wrapper.unwrap(sys.stdin.buffer.read(), limits.DEFAULT_LIMITS.message_size)"
)
HEADING, _ = (bytes(member.raw) for member in ber.children(ber.parse(mixer.content())))


def capped(arguments, memory=MEMORY, program=COMMAND, **options):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))

    done = subprocess.run([program, *map(str, arguments)], capture_output=True, preexec_fn=cap, **options)
    return done.returncode, (done.stdout + done.stderr).decode()


def message_with(parts):
    return encode_apdu(mixer.message(ber.tlv(0xA0, HEADING, ber.tlv(ber.SEQUENCE, parts))))


def forwarded(depth):
    return (b"\xa9\x80\x31\x00\x30\x80" + HEADING + b"\x30\x80") * depth + bytes(6 * depth)


def in_segments(segments):
    envelope, _ = ber.children(ber.parse(message_with(b"")))
    return ber.tlv(0xA0, envelope.raw, ber.tlv(0x24, segments))


def in_strings_within_strings(depth, size):
    """Forwarded messages as extended parts, each octet-aligned and in segments: every level is a copy."""
    part = ber.tlv(0x8E, bytes(size))
    for _ in range(depth):
        value = ber.tlv(ber.OCTET_STRING, ber.tlv(ber.SEQUENCE, HEADING, ber.tlv(ber.SEQUENCE, part)))
        oid = ber.tlv(ber.OBJECT_IDENTIFIER, ber.encode_oid("2.6.1.4.7"))
        part = ber.tlv(0xAF, ber.tlv(ber.EXTERNAL, oid, ber.tlv(0xA1, value)))
    return message_with(part)


def to_many(count):
    name = mixer.name("bob@smtp.example")
    return encode_apdu(mixer.message(recipients=tuple(Recipient(name, n + 1) for n in range(count))))


MAILS = {
    "header_size": lambda: b"a:\r\n" * 5_000_000,
    "header_size in all parts": lambda: MULTIPART + (b"--b\r\n" + b"a: %b\r\n" % (b"b" * 60) * 10_000) * 50,
    "parts": lambda: MULTIPART + b"--b\r\n\r\n" * 3_000_000,
    "mime_depth": lambda: b"Content-Type: message/rfc822\r\n\r\n" * 500_000,
}
APDUS = {
    "recipients": lambda: to_many(10_001),
    "header_size": lambda: ber.tlv(0xA2, b"\x05\x00" * 10_000_000),
    "parts": lambda: message_with(b"\x8e\x00" * 10_000_000),
    "mime_depth": lambda: message_with(forwarded(40)),
    "ber_depth": lambda: b"\xa0\x80" * 10_000_000,
    "ber_values in segments": lambda: in_segments(b"\x04\x00" * 50_000_000),
    "ber_values in all parts": lambda: message_with(ber.tlv(0xAE, b"\x04\x00" * 5000) * 9000),
    "ber_values before an end": lambda: b"\xa0\x80" + b"\x05\x00" * 50_000_000,
    "message_size in nested strings": lambda: in_strings_within_strings(20, 30 * MEGABYTE),
}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    with Gateway(tmp_path_factory.mktemp("limits"), "a") as gateway:
        gateway.add_peer("b")
        gateway.start(prefix=("prlimit", f"--data={MEMORY}", f"--cpu={CPU_SECONDS}"))
        yield gateway


@pytest.fixture
def huge(tmp_path):
    """A gigabyte that takes no room on disk."""
    with (tmp_path / "huge").open("w+b") as file:
        file.truncate(1024 * MEGABYTE)
        yield file


def to_x400(gateway, *more):
    return [
        "convert",
        "to-x400",
        "-c",
        gateway.config_path,
        "--from",
        "ann@a.example",
        "--to=bob@b.example",
        *more,
    ]


def assert_names(limit, result):
    assert result[0] == os.EX_DATAERR and f"limits.{limit.split()[0]}" in result[1], result


@pytest.mark.parametrize("limit", MAILS)
def test_a_mail_by_each_way_in(gateway, limit):
    mail = MAILS[limit]()
    assert_names(limit, capped(to_x400(gateway), input=mail))
    assert_names(limit, capped(["pipe", "-c", gateway.config_path, "-f", "", "bob@b.example"], input=mail))
    code, text = hand_over(gateway, mail)
    assert code == 552 and f"limits.{limit.split()[0]}" in text


@pytest.mark.parametrize("limit", APDUS)
def test_an_apdu(gateway, limit):
    assert_names(limit, capped(["convert", "to-mail", "-c", gateway.config_path], input=APDUS[limit]()))


def test_recipients_of_a_mail(gateway):
    more = [f"--to=r{number}@b.example" for number in range(10_000)]
    assert_names("recipients", capped(to_x400(gateway, *more), input=b"\r\ntext\r\n"))


def test_convert_reads_no_more_than_the_limit(gateway, huge):
    assert_names("message_size", capped(to_x400(gateway), stdin=huge))
    assert_names("message_size", capped(["convert", "to-mail", "-c", gateway.config_path], stdin=huge))


def test_neither_pipe_nor_the_engine_holds_an_oversized_mail(gateway, huge):
    huge.truncate(MEMORY + 50 * MEGABYTE)
    arguments = ["pipe", "-c", gateway.config_path, "-f", "", "bob@b.example"]
    assert_names("message_size", capped(arguments, memory=100 * MEGABYTE, stdin=huge))


def test_inflating_stops_at_the_limit():
    deflater = zlib.compressobj()
    first, again = (deflater.compress(bytes(MEGABYTE)) + deflater.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    content = ber.tlv(0xA0, ber.tlv(ber.OCTET_STRING, first, again * 10_000))
    bomb = ber.tlv(ber.SEQUENCE, b"\x80\x01\x00", ber.tlv(ber.SEQUENCE, b"\x80\x01\x02", content))
    assert "limits.message_size" in capped(["-c", UNWRAP], program=sys.executable, input=bomb)[1]

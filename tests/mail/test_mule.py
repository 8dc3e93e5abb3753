import contextlib
from datetime import UTC, datetime, timedelta
from random import Random

from x400milter.base.errors import DecodeError
from x400milter.mail.envelope import Envelope, Recipient
from x400milter.mail.mule import read_payload, read_stored, write_payload, write_stored

NOW = datetime(2030, 1, 1, tzinfo=UTC)
CONTENT = "Subject: a test\r\n\r\n.\r\nThis is worth £100\0\n".encode()
# The envelope of the example in RFC 8494 3.1
EXAMPLE = (
    b"<from@example.com> MT-PRIORITY=4 BODY=8BITMIME RET=HDRS ENVID=QQ314159\r\n"
    b"<to1@example.net> NOTIFY=FAILURE ORCPT=rfc822;Bob@ent.example.net\r\n"
    b"<to2@example.net> NOTIFY=SUCCESS,FAILURE\r\n\r\n"
) + CONTENT


def test_the_example_of_the_rfc_is_read():
    mail = read_payload(EXAMPLE, NOW).mail
    recipients = (
        Recipient("to1@example.net", frozenset({"FAILURE"}), "rfc822;Bob@ent.example.net"),
        Recipient("to2@example.net", frozenset({"SUCCESS", "FAILURE"})),
    )
    assert mail.envelope == Envelope("from@example.com", recipients, "QQ314159", "HDRS", "8BITMIME", 4)
    assert mail.content == CONTENT


def test_time_in_the_queue_counts_against_the_deadline():
    stored = write_stored(read_payload(b'<> by=100;nt\r\n<"a > b"@c>\r\n\r\n', NOW), NOW)
    later = write_payload(read_stored(stored), NOW + timedelta(seconds=130))
    assert later == b'<> BY=-30;NT\r\n<"a > b"@c>\r\n\r\n'


def test_a_damaged_payload_is_refused_or_can_be_passed_on():
    random, read = Random(1), 0
    for _ in range(3000):
        damaged = bytearray(EXAMPLE)
        damaged[random.randrange(190)] = random.choice(b'<>"\\ \r\n=+\0\xff;,9@')
        with contextlib.suppress(DecodeError):
            payload = read_payload(bytes(damaged), NOW)
            read += 1
            again = write_payload(payload, NOW)
            assert again.count(b"\r\n", 0, -len(payload.mail.content)) == len(payload.positions) + 2
    assert read > 500

"""The compression wrapper, and the MULE payload on the wire and in the queue."""

from fuzz.common import NOW, assert_sound_lines, attempt
from x400milter.mail.mule import read_payload, read_stored, write_payload, write_stored
from x400milter.pmul import wrapper

LIMIT = 4096
PAYLOAD = (
    b"<a@b.example> BODY=BINARY BY=60;R MT-PRIORITY=4 ENVID=x+2B RET=FULL X-NEW=1\r\n"
    b'<"c d"@e.example> NOTIFY=FAILURE ORCPT=rfc822;c@e X-MORE\r\n<f@e.example>\r\n\r\n'
    b"Subject: a\r\nMMHS-Primary-Precedence: 3\r\n\r\ntext\r\n"
)


def seeds():
    return [
        PAYLOAD,
        write_stored(read_payload(PAYLOAD, NOW).only([1]), NOW),
        wrapper.wrap(wrapper.MULE, PAYLOAD),
        wrapper.wrap(wrapper.P1, bytes(2 * LIMIT)),
    ]


def check(data):
    if unwrapped := attempt(wrapper.unwrap, data, LIMIT):
        assert len(unwrapped[1]) <= LIMIT
        assert wrapper.unwrap(wrapper.wrap(*unwrapped), LIMIT) == unwrapped
        data = unwrapped[1]
    if payload := attempt(read_payload, data, NOW) or attempt(read_stored, data):
        written = write_payload(payload, NOW)
        assert_sound_lines(written[: len(written) - len(payload.mail.content)])
        for again in (read_payload(written, NOW), read_stored(write_stored(payload, NOW))):
            assert again.mail.content == payload.mail.content
            assert again.mail.envelope.recipients == payload.mail.envelope.recipients

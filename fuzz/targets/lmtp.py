"""The LMTP dialogue, in memory, and the parameters of MAIL and RCPT."""

import asyncio
import re

from fuzz.common import NOW, assert_one_line
from x400milter.base.failure import Failure
from x400milter.base.limits import Limits
from x400milter.engine.lmtp.server import LmtpServer
from x400milter.engine.submission import Queued
from x400milter.link.messages import Reachable
from x400milter.mail import esmtp

LIMITS = Limits(message_size=1024, recipients=3)
_REPLIES = re.compile(rb"(?:[2-5][0-9][0-9][ -][ -~]{1,506}\r\n)+")
_LOOP = asyncio.new_event_loop()


class Submission:
    async def resolve_ahead(self, addresses, sender):
        assert 1 < len(addresses) <= 100

    async def resolve(self, address, sender):
        return Failure("5.1.1", f"no {address}") if address.startswith("n") else Reachable("peer")

    async def submit(self, mail, routes):
        assert len(mail.content) <= LIMITS.message_size and len(routes) <= LIMITS.recipients
        argument = esmtp.write_mail_from(mail.envelope, NOW)
        assert_one_line(argument)
        assert esmtp.read_mail_from(argument, NOW)[0].envid == mail.envelope.envid
        for recipient in mail.envelope.recipients:
            argument = esmtp.write_rcpt_to(recipient)
            assert_one_line(argument)
            assert esmtp.read_rcpt_to(argument).orcpt == recipient.orcpt
        return [Queued("Q")] * len(routes)


class Client:
    """Both ends of a stream, as the server sees them. The input comes in pieces of one size."""

    def __init__(self, data):
        step = 1 + len(data) % 97
        self._pieces = (data[at : at + step] for at in range(0, len(data), step))
        self.replies, self._closed = b"", False

    async def read(self, size):
        return next(self._pieces, b"")

    def write(self, data):
        self.replies += data

    async def drain(self):
        return None

    def close(self):
        self._closed = True

    def is_closing(self):
        return self._closed


def seeds():
    mail = b"MAIL FROM:<@r:a@b> SIZE=10 BY=60;RT MT-PRIORITY=-2 RET=HDRS ENVID=a+2Bb SMTPUTF8 AUTH=<>"
    rcpt = b'RCPT TO:<"c d"@e> NOTIFY=SUCCESS,DELAY ORCPT=rfc822;c+20d@e\r\nRCPT TO:<no@e>\r\n'
    return [
        b"LHLO x\r\n%b BODY=8BITMIME\r\n%bDATA\r\nA: b\r\n\r\n..c\r\n.\r\nQUIT\r\n" % (mail, rcpt),
        b"LHLO x\r\n%b BODY=BINARYMIME\r\n%bBDAT 2\r\nabBDAT 1 LAST\r\ncRSET\r\nVRFY a\r\n" % (mail, rcpt),
        b"LHLO x\r\nMAIL FROM:<>\r\n%bDATA\r\n%b\r\n.\r\nNOOP\r\n" % (rcpt * 4, b"a" * 1030),
    ]


async def converse(client):
    await LmtpServer("gw", Submission(), LIMITS).converse(client, client)


def check(data):
    client = Client(data)
    _LOOP.run_until_complete(converse(client))
    assert _REPLIES.fullmatch(client.replies) and client.is_closing(), client.replies

"""The relay's replies to one transaction, whole and in pieces."""

import asyncio
from unittest import mock

from x400milter.engine.smtp.connection import SmtpConnection, TransactionFull
from x400milter.mail.envelope import Envelope, Recipient

ENVELOPE = Envelope(sender="a@a.example", recipients=(Recipient("b@b.example"), Recipient("c@b.example")))


class Relay(asyncio.Transport):
    """Answers each write with the next part of its script, and hangs up when that is used up."""

    def __init__(self, script, piece):
        self._answers, self._piece = script.split(b"|"), piece

    def set_protocol(self, protocol):
        self._protocol = protocol

    def is_closing(self):
        return False

    def abort(self):
        self._answers = []

    def write(self, data):
        answer = self._answers.pop(0) if self._answers else b""
        for at in range(0, len(answer), self._piece):
            asyncio.get_running_loop().call_soon(self._protocol.data_received, answer[at : at + self._piece])
        if not self._answers:
            asyncio.get_running_loop().call_soon(self._protocol.connection_lost, None)


def seeds():
    return [
        b"250 ok\r\n|250 ok\r\n|251 2.1.5 ok\r\n|354 go on\r\n|250 2.0.0 queued as 1\r\n",
        b"250 ok\r\n250 ok\r\n550-5.1.1 no\r\n550 5.1.1 such user\r\n354\r\n|452 4.3.1 voll \xc3\xbc\n",
        b"250\n|250 \0ok\r\n|452 4.5.3 too many recipients\r\n|554 5.999.1 no\r\n",
        b"250 ok\r\n|530 5.7.0 log in\r\n|421 4.3.2 closing\r\n",
    ]


async def _transact(connection, may_pipeline):
    said = [await connection.begin(ENVELOPE, b"x\r\n.\r\n", may_pipeline)]
    try:
        for recipient in ENVELOPE.recipients:
            said.append(await connection.add(recipient))
    except TransactionFull:
        pass
    said.append(await connection.open_data())
    outcome = await connection.finish(b"x\r\n.\r\n")
    return [*said, outcome.failure], outcome


async def _check(script, may_pipeline):
    relay = Relay(script, 7 if len(script) % 2 else len(script) + 1)
    smtp = mock.Mock(transport=relay)
    transaction = asyncio.create_task(_transact(SmtpConnection(smtp), may_pipeline))
    for _ in range(40):  # more turns than a transaction needs, unless it waits for the rest of a reply
        await asyncio.sleep(0)
    if not transaction.done():
        transaction.cancel()
    elif not isinstance(transaction.exception(), OSError):
        said, outcome = transaction.result()
        for each in filter(None, said):
            assert len(each.text.splitlines()) <= 1 and "\0" not in each.text
        if not outcome.failure:
            assert b"250" in script
            assert len(outcome.reply.splitlines()) == 1


def check(data):
    for may_pipeline in (False, True):
        asyncio.run(_check(data, may_pipeline))

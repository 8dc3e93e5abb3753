"""The dialogue alone, with a stand-in for the path to the agent."""

import asyncio
import contextlib
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from x400milter.base.failure import Failure, try_later
from x400milter.base.limits import Limits
from x400milter.engine.lmtp.entrance import Entrance
from x400milter.engine.lmtp.server import LmtpServer
from x400milter.engine.submission import Queued
from x400milter.link.messages import Reachable

OPENING = b"LHLO x\r\nMAIL FROM:<a@b>\r\n"
ONE_MAIL = b"MAIL FROM:<a@b>\r\nRCPT TO:<c@d>\r\nDATA\r\n%b.\r\n"


class Submission:
    def __init__(self):
        self.mails = []
        self.asked, self.ahead = [], []
        self.proceed = asyncio.Event()
        self.proceed.set()

    async def resolve_ahead(self, addresses, sender):
        self.ahead.append((sender, addresses))

    async def resolve(self, address, sender):
        self.asked.append((sender, address))
        return Failure("5.1.1", "no\r\n250 such üser") if address.startswith("bad") else Reachable("peer")

    async def submit(self, mail, routes):
        self.mails.append(mail)
        await self.proceed.wait()
        return [
            try_later("full") if one.address.startswith("late") else Queued("Q1")
            for one in mail.envelope.recipients
        ]


@contextlib.asynccontextmanager
async def served(entrance=None, **limits):
    """A worker's server. Given the entrance of another, it is the one that relieves it."""
    intake = Submission()
    intake.stop, intake.relieved = asyncio.Event(), asyncio.Event()
    with contextlib.ExitStack() as opened:
        if not entrance:
            listener = socket.create_server(("127.0.0.1", 0))
            intake.address = listener.getsockname()
            entrance = intake.entrance = opened.enter_context(contextlib.closing(Entrance(listener)))
        server = LmtpServer("gw", intake, Limits(**limits))
        intake.serving = asyncio.create_task(server.serve(entrance, intake.stop, intake.relieved))
        yield intake
        intake.stop.set()
        await intake.serving


async def talk(intake, *pieces):
    """The last line of each reply, after the greeting and before the one to QUIT."""
    reader, writer = await asyncio.open_connection(*intake.address)
    for piece in pieces:
        writer.write(piece)
        for _ in range(5):  # so that the server reads each piece on its own
            await asyncio.sleep(0)
    writer.write(b"QUIT\r\n")
    lines = (await reader.read()).decode("ascii").splitlines()
    writer.close()
    return [line for line in lines[1:] if line[3] == " " and not line.startswith("221")]


async def test_each_accepted_recipient_has_its_own_reply():
    async with served() as intake:
        replies = await talk(
            intake, OPENING + b"RCPT TO:<c@d>\r\nRCPT TO:<bad@d>\r\nRCPT TO:<late@d>\r\nDATA\r\nx\r\n.\r\n"
        )
    assert replies[3] == r"550 5.1.1 no\r\n250 such \xfcser"
    assert replies[-2:] == ["250 2.0.0 queued as Q1", "451 4.3.0 full"]
    assert [one.address for one in intake.mails[0].envelope.recipients] == ["c@d", "late@d"]


async def test_pipelined_recipients_are_asked_about_a_hundred_at_a_time():
    addresses = [f"{'bad' if number == 7 else 'r'}{number}@d" for number in range(150)]
    commands = [f"RCPT TO:<{address}> NOTIFY=NEVER\r\n".encode() for address in addresses]
    async with served() as intake:
        replies = await talk(intake, OPENING + b"".join(commands) + b"DATA\r\nRCPT TO:<text@d>\r\n.\r\n")
        await talk(intake, OPENING + b"RCPT TO:<alone@d>\r\n")
    assert intake.ahead == [("a@b", addresses[:100]), ("a@b", addresses[100:])]
    assert [reply[:3] for reply in replies[2:152]] == 7 * ["250"] + ["550"] + 142 * ["250"]


async def test_a_long_quoted_address_keeps_its_quotes_and_parameters():
    address = '"' + "/OU=a b" * 150 + '/"@d'
    rcpt = f"RCPT TO:<{address}> NOTIFY=NEVER ORCPT=rfc822;{'+3D' * 1000}\r\n".encode()
    async with served() as intake:
        await talk(intake, b"LHLO x\r\nMAIL FROM:<> ENVID=e RET=HDRS\r\n" + rcpt + b"DATA\r\n.\r\n")
    [mail] = intake.mails
    [recipient] = mail.envelope.recipients
    assert (mail.envelope.sender, mail.envelope.envid, mail.content) == ("", "e", b"")
    assert (recipient.address, recipient.orcpt) == (address, "rfc822;" + "=" * 1000)


@settings(max_examples=150)
@given(st.lists(st.sampled_from([b"\r\n", b"\r", b"\n", b".", b"x"]), max_size=12), st.integers(1, 5))
def test_content_is_exact_however_it_is_cut(pieces, step):
    content = b"".join(pieces) + b"\r\n"
    wire = (b"\r\n" + content).replace(b"\r\n.", b"\r\n..")[2:] + b".\r\nNOOP\r\n"

    async def check():
        async with served() as intake:
            cuts = (wire[at : at + step] for at in range(0, len(wire), step))
            replies = await talk(intake, OPENING + b"RCPT TO:<c@d>\r\nDATA\r\n", *cuts)
        assert [mail.content for mail in intake.mails] == [content]
        assert replies[-2:] == ["250 2.0.0 queued as Q1", "250 2.0.0 ok"]

    asyncio.run(check())


@pytest.mark.parametrize(
    ("commands", "reply"),
    [
        (b"MAIL FROM:<a@b>\r\n", "503 5.5.1"),
        (b"EHLO x\r\n", "500 5.5.2"),
        (b"LHLO x\r\nRCPT TO:<c@d>\r\n", "503 5.5.1"),
        (OPENING + b"MAIL FROM:<a@b>\r\n", "503 5.5.1"),
        (OPENING + b"RCPT TO:<bad@d>\r\nDATA\r\n", "503 5.5.1"),
        (OPENING + b"RCPT TO:<c@d>\r\nRSET\r\nDATA\r\n", "503 5.5.1"),
        (OPENING + b"RCPT TO:<\xff@d>\r\n", "550 5.1.3"),
        (OPENING + b"RCPT TO:<c@d>\r\n" * 3, "452 4.5.3"),
        (b"LHLO x\r\nMAIL FROM:<a@b> SIZE=2001\r\n", "552 5.3.4"),
        (b"LHLO x\r\n" + ONE_MAIL % (b"x" * 1999 + b"\r\n"), "552 5.3.4"),
        (b"LHLO x\r\n" + ONE_MAIL % (b"x" * 1998 + b"\r\n"), "250 2.0.0"),
        (b"NOOP " + b"x" * 600_000 + b"\r\n", "500 5.5.2"),
    ],
    ids=lambda value: str(value[:60]),
)
async def test_refusals_leave_the_session_in_step(commands, reply):
    async with served(recipients=2, message_size=2000) as intake:
        replies = await talk(intake, commands + b"NOOP\r\n")
    assert replies[-2].startswith(reply)
    assert replies[-1] == "250 2.0.0 ok"


async def test_a_mail_cut_short_is_not_submitted():
    async with served() as intake:
        reader, writer = await asyncio.open_connection(*intake.address)
        writer.write(OPENING + b"RCPT TO:<c@d>\r\nDATA\r\nhalf\r\n")
        writer.write_eof()
        assert b"queued" not in await reader.read()
        writer.close()
    assert not intake.mails


async def test_bulky_mail_waits_its_turn_and_small_mail_does_not():
    bulky = b"LHLO x\r\n" + ONE_MAIL % (b"x" * 3_000_000 + b"\r\n")
    async with served() as intake:
        intake.proceed.clear()
        talks = [asyncio.create_task(talk(intake, bulky)) for _ in range(4)]
        while len(intake.mails) < 2:
            await asyncio.sleep(0.01)
        talks.append(asyncio.create_task(talk(intake, b"LHLO x\r\n" + ONE_MAIL % b"small\r\n")))
        while len(intake.mails) < 3:
            await asyncio.sleep(0.01)
        assert intake.mails[2].content == b"small\r\n"
        intake.proceed.set()
        assert {replies[-1] for replies in await asyncio.gather(*talks)} == {"250 2.0.0 queued as Q1"}


async def test_a_stop_waits_for_the_mail_in_hand():
    async with served() as intake:
        intake.proceed.clear()
        talking = asyncio.create_task(talk(intake, b"LHLO x\r\n" + ONE_MAIL % b"x\r\n"))
        while not intake.mails:
            await asyncio.sleep(0.01)
        intake.stop.set()
        await asyncio.sleep(0.05)
        intake.proceed.set()
        assert (await talking)[-1] == "250 2.0.0 queued as Q1"


async def test_each_recipient_is_resolved_for_its_sender():
    async with served() as intake:
        await talk(intake, OPENING + b"RCPT TO:<c@d>\r\nRSET\r\nMAIL FROM:<>\r\nRCPT TO:<e@d>\r\n")
    assert intake.asked == [("a@b", "c@d"), ("", "e@d")]


@pytest.mark.parametrize("lines_before", range(7))
async def test_a_relieved_server_finishes_the_transaction_and_passes_the_connection_on(lines_before):
    steps = [
        b"LHLO x\r\n",
        b"MAIL FROM:<a@b>\r\n",
        b"RCPT TO:<c@d>\r\n",
        b"DATA\r\n",
        b"x\r\n.\r\n",
        b"RSET\r\n",
    ]
    codes = []

    async def say(*commands):
        for command in commands:
            writer.write(command)
            while (line := await reader.readline())[3:4] == b"-":
                pass
            codes.append(int(line[:3]))

    async with asyncio.timeout(60), served() as old:
        reader, writer = await asyncio.open_connection(*old.address)
        await say(b"", *steps[:lines_before])
        old.relieved.set()
        await asyncio.sleep(0.05)
        async with served(old.entrance) as new:
            await say(*steps[lines_before:])
            await old.serving
            await say(*steps[1:5])
            writer.close()
    assert codes == [220, 250, 250, 250, 354, 250, 250, 250, 250, 354, 250]
    assert (len(old.mails), len(new.mails)) == ((0, 2) if lines_before < 2 else (1, 1))


async def test_a_stop_ends_a_relieved_server_that_waits_for_its_client():
    async with asyncio.timeout(60), served() as intake:
        reader, writer = await asyncio.open_connection(*intake.address)
        writer.write(OPENING)
        await reader.readuntil(b"250 2.1.0")
        intake.relieved.set()
        await asyncio.sleep(0.05)
        assert not intake.serving.done()
    writer.close()

"""The far ends of a benchmark, each as a process of its own: `python -m benchmarks.partners ROLE ...`."""

import asyncio
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.mails import mixed_mail
from tests.support.p1_peer import P1Node
from x400milter import Gateway


class _Sink(P1Node):
    """Prints a line after each `count` messages."""

    def __init__(self, count, *names, **settings):
        super().__init__(*names, **settings)
        self._count, self._seen = count, 0

    async def accept(self, content, peer, form="x400"):
        self._seen += 1
        if self._seen % self._count == 0:
            print("done", flush=True)
        return ""


async def p1_sink(name, port, count):
    async with _Sink(int(count), name, "a", listen=int(port)):
        print("ready", flush=True)
        await asyncio.to_thread(sys.stdin.read)


async def p1_source(config, port, count):
    """For each number on standard input: makes messages from there on, and sends at the next line."""
    gateway = Gateway(Path(config))
    async with P1Node("b", "a", call=int(port)) as node:
        while first := await asyncio.to_thread(sys.stdin.readline):
            mails = (mixed_mail(int(first) + n, "b.example", "a.example") for n in range(int(count)))
            apdus = [gateway.mail_to_x400(mail, sender=sender, recipients=[to]) for sender, to, mail in mails]
            print("ready", flush=True)
            await asyncio.to_thread(sys.stdin.readline)
            for (apdu,) in apdus:
                node.send(apdu)


def smtp_source(count, sessions):
    """As `p1_source`, for a number and a domain. smtp-source cannot vary the sender or the content."""

    def session(mails):
        with socket.create_connection(("127.0.0.1", 25)) as connection, connection.makefile("rb") as replies:

            def say(text, answers):
                connection.sendall(text)
                while answers:
                    line = replies.readline()
                    assert line[:1] in (b"2", b"3"), line
                    answers -= line[3:4] != b"-"

            say(b"", 1)
            say(b"EHLO client.example\r\n", 1)
            for sender, recipient, content in mails:
                say(f"MAIL FROM:<{sender}>\r\nRCPT TO:<{recipient}>\r\nDATA\r\n".encode(), 3)
                say(content + b".\r\n", 1)
            say(b"QUIT\r\n", 1)

    for line in sys.stdin:
        first, domain = line.split()
        mails = iter([mixed_mail(int(first) + number, "a.example", domain) for number in range(int(count))])
        print("ready", flush=True)
        sys.stdin.readline()
        with ThreadPoolExecutor(int(sessions)) as threads:
            list(threads.map(session, [mails] * int(sessions)))


def idle_milter(path):
    """It is shown every step and the mail, and does nothing."""
    import Milter

    steps = ("connect", "hello", "envfrom", "envrcpt", "header", "eoh", "body", "eom")
    Milter.factory = type("Idle", (Milter.Base,), {step: lambda *_: Milter.CONTINUE for step in steps})
    Milter.runmilter("idle", f"unix:{path}")


if __name__ == "__main__":
    role, *arguments = sys.argv[1:]
    roles = {
        "p1-sink": p1_sink,
        "p1-source": p1_source,
        "smtp-source": smtp_source,
        "idle-milter": idle_milter,
    }
    if work := roles[role](*arguments):
        asyncio.run(work)

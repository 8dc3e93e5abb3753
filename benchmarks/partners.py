"""The far ends of a benchmark, each as a process of its own: `python -m benchmarks.partners ROLE ...`."""

import asyncio
import sys
from pathlib import Path

from benchmarks.mails import text_mail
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
    gateway, envelope = Gateway(Path(config)), {"sender": "bob@b.example", "recipient": "ann@a.example"}
    async with P1Node("b", "a", call=int(port)) as node:
        while first := await asyncio.to_thread(sys.stdin.readline):
            mails = (text_mail(int(first) + number, **envelope) for number in range(int(count)))
            apdus = [
                gateway.mail_to_x400(m, sender=envelope["sender"], recipients=[envelope["recipient"]])
                for m in mails
            ]
            print("ready", flush=True)
            await asyncio.to_thread(sys.stdin.readline)
            for (apdu,) in apdus:
                node.send(apdu)


def idle_milter(path, kind):
    """An "idle" one is shown every step and the mail. A "blind" one asks to be shown nothing."""
    import Milter

    steps = (
        ("connect", "hello", "envfrom", "envrcpt", "header", "eoh", "body", "eom") if kind == "idle" else ()
    )
    Milter.factory = type("Idle", (Milter.Base,), {step: lambda *_: Milter.CONTINUE for step in steps})
    Milter.runmilter("idle", f"unix:{path}")


if __name__ == "__main__":
    role, *arguments = sys.argv[1:]
    if work := {"p1-sink": p1_sink, "p1-source": p1_source, "idle-milter": idle_milter}[role](*arguments):
        asyncio.run(work)

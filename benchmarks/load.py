"""A running gateway between a fast LMTP client and sinks that only count."""

import asyncio
import contextlib
import os
import re
import time
from pathlib import Path

from benchmarks.mails import RECIPIENT, SENDER
from tests.support.environment import children, free_port
from tests.support.gateway import Gateway
from tests.support.p1_peer import P1Node

_ORDER = re.compile(rb"Order (\d+)")


class Arrivals:
    """When each numbered mail reached a sink."""

    def __init__(self):
        self.times, self.repeats = {}, 0
        self._changed = asyncio.Event()

    def note(self, content):
        number = int(_ORDER.search(content)[1])
        self.repeats += number in self.times
        self.times[number] = time.perf_counter()
        self._changed.set()

    async def reach(self, count):
        while len(self.times) < count:
            self._changed.clear()
            await asyncio.wait_for(self._changed.wait(), 300)


class P1End(P1Node):
    """The peer b."""

    def __init__(self, gateway):
        port = free_port()
        gateway.add_peer("b", port)
        super().__init__("b", "a", listen=port, call=gateway.p1_port)
        self.arrivals = Arrivals()

    async def accept(self, content, peer, form="x400"):
        self.arrivals.note(content)
        return ""


@contextlib.asynccontextmanager
async def smtp_end(gateway):
    """The gateway's relay. It refuses mail for the one recipient `nobody`."""
    arrivals = Arrivals()

    async def session(reader, writer):
        writer.write(b"220 sink\r\n")
        with contextlib.suppress(asyncio.CancelledError, ConnectionError), contextlib.closing(writer):
            refused = False
            while line := (await reader.readline()).upper():
                refused = b"<NOBODY@" in line or (refused and line.startswith(b"DATA"))
                if refused:
                    writer.write(b"550 5.1.1 unknown\r\n")
                    continue
                if line.startswith(b"DATA"):
                    writer.write(b"354 go on\r\n")
                    arrivals.note(await reader.readuntil(b"\r\n.\r\n"))
                if line.startswith(b"EHLO"):
                    writer.write(b"250-sink\r\n250-PIPELINING\r\n250-DSN\r\n250 8BITMIME\r\n")
                else:
                    writer.write(b"250 2.0.0 ok\r\n")

    server = await asyncio.start_server(session, "127.0.0.1", 0, limit=2**27)
    gateway.settings["mail"]["relay"] = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        yield arrivals
    finally:
        server.close()


class Lmtp:
    def __init__(self, gateway):
        self._port = gateway.lmtp_port

    async def __aenter__(self):
        self._reader, self._writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._writer.write(b"LHLO bench\r\n")
        await self._replies(2)
        return self

    async def __aexit__(self, *_):
        self._writer.close()

    async def _replies(self, count):
        while count:
            line = await self._reader.readline()
            assert line[:1] in (b"2", b"3"), line
            count -= line[3:4] != b"-"

    async def send(self, content, recipient=RECIPIENT):
        self._writer.write(f"MAIL FROM:<{SENDER}>\r\nRCPT TO:<{recipient}>\r\nDATA\r\n".encode())
        await self._replies(3)
        self._writer.write(content + b".\r\n")
        await self._replies(1)


async def send_all(gateway, mails, sessions=10):
    """`mails` gives pairs of content and recipient."""
    mails = iter(mails)

    async def session():
        async with Lmtp(gateway) as lmtp:
            for content, recipient in mails:
                await lmtp.send(content, recipient)

    await asyncio.gather(*(session() for _ in range(sessions)))


def with_defaults(folder, name):
    """As a site would run it, not as the tests do."""
    gateway = Gateway(Path(folder), name)
    gateway.settings["queue"] = {}
    gateway.settings["mail"]["workers"] = 0
    gateway.settings["monitor"] = {"listen": f"127.0.0.1:{free_port()}"}
    return gateway


def pids(process):
    """With its children's."""
    pid = getattr(process, "pid", process)
    return [pid, *children(pid)]


def memory(process):
    """Resident megabytes, with the children's."""
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in pids(process))
    return sum(int(re.search(r"VmRSS:\s+(\d+)", status)[1]) for status in statuses) / 1024


def cpu_seconds(*pids):
    """Of these processes, and of their children that have ended."""
    total = 0
    for pid in pids:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            total += sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]))
    return total / os.sysconf("SC_CLK_TCK")

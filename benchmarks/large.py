"""Large messages: the agent's memory, and the use of a P1 link with long round trips."""

import asyncio
import contextlib
import re
import tempfile
from pathlib import Path

from benchmarks.figures import table, verdict
from benchmarks.load import Lmtp, with_defaults
from benchmarks.mails import attachment_mail
from benchmarks.slow_link import ROUND_TRIP, SlowLink
from tests.support.agent import message
from tests.support.environment import free_port
from tests.support.mixer import content
from tests.support.p1_peer import P1Node
from tests.support.smtp_sink import SmtpSink
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p2.body import BilaterallyDefined

MB = 1_000_000
ATTACHMENTS, OVER_THE_LINK = (60 * MB, 100 * MB), 40 * MB


async def _until(condition):
    async with asyncio.timeout(300):
        while not condition():
            await asyncio.sleep(0.2)


async def _outward(gateway, peer, sink, size):
    count = len(peer.received)
    async with Lmtp(gateway) as lmtp:
        await lmtp.send(attachment_mail(size, size))
    await _until(lambda: len(peer.received) > count and not gateway.queue())
    assert len(peer.received[-1]) > size


async def _inward(gateway, peer, sink, size):
    count = len(sink.received)
    peer.send(encode_apdu(message("ann@a", content=content(body=(BilaterallyDefined(bytes(size)),)))))
    await _until(lambda: len(sink.received) > count and not gateway.queue())
    assert len(sink.received[-1].content) > size


WAYS = {"LMTP to a P1 sink": _outward, "P1 source to an SMTP sink": _inward}


@contextlib.asynccontextmanager
async def _site(slow=False):
    """A new gateway, its peer, its relay, and the two links of which only a `slow` site makes use."""
    with (
        tempfile.TemporaryDirectory() as folder,
        SmtpSink(extensions=("8BITMIME",)) as sink,
        with_defaults(folder, "a") as gateway,
    ):
        port = free_port()
        async with SlowLink(port) as out, SlowLink(gateway.p1_port) as back:
            gateway.add_peer("b", out.port if slow else port)
            gateway.settings["mail"]["relay"] = f"127.0.0.1:{sink.port}"
            gateway.settings["limits"] = {"message_size": 200 * MB}  # 100 MB are 137 in base64
            limits, call = gateway.config().limits, back.port if slow else gateway.p1_port
            async with P1Node("b", "a", listen=port, call=call, limits=limits) as peer:
                yield gateway.start(), peer, sink, {_outward: out, _inward: back}


def _memory(gateway, field):
    status = Path(f"/proc/{gateway.processes['agent'].pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) * 1024


def _has_spools(gateway):
    """Each must give its room on the disk back when its message has gone."""
    maps = Path(f"/proc/{gateway.processes['agent'].pid}/maps").read_text().splitlines()
    return any(str(gateway.folder) in line and line.endswith("(deleted)") for line in maps)


async def _memory_row(name, size):
    async with _site() as (gateway, peer, sink, _):
        await WAYS[name](gateway, peer, sink, 1000)
        at_rest = _memory(gateway, "VmRSS")
        await WAYS[name](gateway, peer, sink, size)
        growth = _memory(gateway, "VmHWM") - at_rest
        await _until(lambda: not _has_spools(gateway))
    cells = (f"{size // MB} MB, {name}", f"{at_rest / MB:.0f} MB", f"{growth / MB:.0f} MB")
    return (*cells, *verdict(growth / size, most=0.5))


async def _link_row(name):
    async with _site(slow=True) as (gateway, peer, sink, links):
        await WAYS[name](gateway, peer, sink, OVER_THE_LINK)
        terms = peer.config.peer["a"]  # the defaults, as the gateway has them
    link = links[WAYS[name]]
    rate = OVER_THE_LINK / link.seconds
    allowed = terms.window * terms.checkpoint_size * 1024 / ROUND_TRIP
    cells = (f"{link.round_trip * 1000:.0f} ms", f"{rate / MB:.1f} MB/s", f"{allowed / MB:.1f} MB/s")
    return (name, *cells, *verdict(rate / allowed, least=0.9))


def main():
    what = f"{OVER_THE_LINK // MB} MB over P1 with {ROUND_TRIP * 1000:.0f} ms round trips"
    rows = [asyncio.run(_link_row(name)) for name in WAYS]
    table((what, "Measured round trip", "Ours", "The window allows", "Ratio", "Aim", ""), rows)
    rows = [asyncio.run(_memory_row(name, size)) for name in WAYS for size in ATTACHMENTS]
    table(("The agent's memory for an attachment", "At rest", "Growth", "Of its size", "Aim", ""), rows)


if __name__ == "__main__":
    main()

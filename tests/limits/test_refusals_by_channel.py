"""The same excess by the milter, P1 and P_Mul, into a gateway whose memory and CPU time are capped."""

import asyncio
import contextlib
import itertools
import mmap
import os
import re
import resource
import time
from pathlib import Path

import pytest

from tests.limits.excess import APDUS, CPU_SECONDS, MAILS, MEMORY, bomb, to_many
from tests.limits.milter_client import MilterClient, listens
from tests.support import mixer, multicast
from tests.support.environment import children, free_port, wait_for
from tests.support.gateway import Gateway, prefix
from tests.support.multicast import PlayedNode, join, loopback_link
from tests.support.p1_peer import P1Thread
from tests.support.smtp_sink import SmtpSink
from x400milter.asn1 import ber
from x400milter.base.limits import MEGABYTE, WIDEST_LIMITS
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import Ack, Address, Data
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p2.body import IA5Text

NUMBERS = itertools.count(1)
FRAGMENT = 60_000
RECIPIENTS = 500  # the one limit that is lowered, since each recipient is an exchange with the milter
# The two channels hand over to the same code, so each input takes one. Compressed, the large ones cross fast.
BY_P1 = ("parts", "mime_depth", "ber_depth")
BY_PMUL = ("ber_values before an end", "message_size in nested strings")


class Site:
    """Its peers are b by P1, c by MULE and d by P1 over P_Mul."""

    def __init__(self, gateway, sink, peer, link, milter):
        self.gateway, self.sink, self.peer, self.link, self.milter = gateway, sink, peer, link, milter
        self._aside = set()

    def pids(self):
        alive = [each.pid for each in self.gateway.processes.values() if each.poll() is None]
        return {*alive, *(child for pid in alive for child in children(pid))}

    def newly_set_aside(self):
        """The reason, if there is such a message."""
        for message in self.gateway.queue():
            if message.recipients[0].state == "aside" and message.id not in self._aside:
                self._aside.add(message.id)
                return f"set aside: {message.recipients[0].last_error}"
        return None


def reported(content, content_type=wrapper.P1):
    """In a report's PrintableString, a hyphen stands for the underscore."""
    if content_type == wrapper.MULE:
        return "reported: " + " ".join(content.decode().split())
    text = decode_apdu(bytes(content), WIDEST_LIMITS).recipients[0].supplementary_information
    return "reported: " + text.replace("-", "_")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    link, milter, port = loopback_link() | {"bit_rate": 10**9}, free_port(), free_port()
    with SmtpSink() as sink, Gateway(tmp_path_factory.mktemp("limits"), "a", sink.port) as gateway:
        gateway.settings["gateway"]["or_address"] = "/O=Gateway/PRMD=Example/ADMD= /C=GB/"
        gateway.settings["mail"].update(milter=f"127.0.0.1:{milter}", milter_mode="divert")
        gateway.settings["mail"]["domains"].append("smtp.example")
        gateway.settings["limits"] = {"recipients": RECIPIENTS}
        gateway.add_peer("b", port, routes=[prefix("b"), prefix("x88")])
        join(join(gateway, link, "c"), link, "d", "p1-pmul").start(prefix=("prlimit", f"--data={MEMORY}"))
        wait_for(lambda: listens(milter), "the milter")
        with P1Thread("b", "a", listen=port, call=gateway.p1_port) as peer:
            yield Site(gateway, sink, peer, link, milter)


@pytest.fixture
def site(running):
    """Each process gets the CPU time anew for each test."""
    pids = running.pids()
    for pid in pids:
        ticks = sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:13]))
        seconds = ticks // os.sysconf("SC_CLK_TCK") + CPU_SECONDS
        resource.prlimit(pid, resource.RLIMIT_CPU, (seconds, resource.RLIM_INFINITY))
    yield running
    assert running.pids() == pids and "Traceback" not in running.gateway.log()


def good_apdu():
    text = f"Good message {next(NUMBERS)}."
    return text, encode_apdu(mixer.message(mixer.content(body=(IA5Text(text.encode()),))))


def assert_good_mail_is_diverted(site):
    text = b"Good mail %d." % next(NUMBERS)
    assert MilterClient(site.milter, text).end() == (1, "a")
    wait_for(lambda: any(text in bytes(each) for each in site.peer.received), "the good mail")


def assert_names(limit, told):
    assert f"limits.{limit.split()[0]}" in told


@pytest.mark.parametrize("limit", ["header_size", "parts", "mime_depth"])
def test_a_mail_by_the_milter(site, limit):
    header, _, body = MAILS[limit]().partition(b"\r\n\r\n")
    # Each field is an exchange, so fewer and longer ones stand for the millions.
    fields = re.findall(rb"(.+?): ?([^\r]*)", header) if body else [(b"a", b"b" * 1000)] * 20_000
    taken, verdict = MilterClient(site.milter, body, fields).end()
    assert (taken, verdict[:10]) == (0, "y552 5.3.4")
    assert_names(limit, verdict)
    assert_good_mail_is_diverted(site)


def test_the_milter_leaves_an_oversized_mail_with_the_mta(site):
    assert MilterClient(site.milter, bytes(MEMORY + 50 * MEGABYTE)).end() == (0, "a")
    assert_good_mail_is_diverted(site)


def test_the_milter_leaves_recipients_past_the_limit_with_the_mta(site):
    recipients = [f"r{number}@b.example" for number in range(3 * RECIPIENTS)]
    assert MilterClient(site.milter, b"text", recipients=recipients).end() == (RECIPIENTS, "a")
    assert_good_mail_is_diverted(site)


def by_p1(site, apdu):
    text, good = good_apdu()
    site.peer.received.clear()
    site.peer.send(apdu)
    site.peer.send(good)
    site.sink.wait_for(text)
    wait_for(lambda: len(site.peer.confirmed) == 2, "both to be confirmed")
    site.peer.confirmed.clear()
    wait_for(lambda: all(each.recipients[0].state == "aside" for each in site.gateway.queue()), "its end")
    return site.newly_set_aside() or reported(*site.peer.received)


@pytest.mark.parametrize("limit", BY_P1)
def test_an_apdu_by_p1(site, limit):
    assert_names(limit, by_p1(site, APDUS[limit]()))


def test_recipients_by_p1(site):
    assert_names("recipients", by_p1(site, to_many(3 * RECIPIENTS)))


def start_of_a_message(size):
    """All but the content's octets."""
    envelope, _ = ber.children(ber.parse(good_apdu()[1]))
    rest = bytes(envelope.raw) + b"\x04\x85" + size.to_bytes(5)
    return b"\xa0\x85" + (len(rest) + size).to_bytes(5) + rest


def test_an_oversized_message_by_p1(site):
    start = start_of_a_message(size := MEMORY + 50 * MEGABYTE)
    apdu = mmap.mmap(-1, len(start) + size, mmap.MAP_PRIVATE)  # its zeros take no memory here
    apdu.write(start)
    assert_names("message_size", by_p1(site, memoryview(apdu)))


def address_pdu(node, message, total):
    return Address(6, node.id, message, total, int(time.time()) + 3600, ((multicast.node("a"), 1),))


async def transmit(node, wrapped):
    """A few fragments at a time, so that the socket's buffer holds them, until the Ack is complete."""
    message, total = next(NUMBERS), -(-len(wrapped) // FRAGMENT)
    missing = range(1, total + 1)
    while missing:
        node.send(address_pdu(node, message, total))
        for number in missing:
            node.send(Data(6, node.id, message, number, wrapped[(number - 1) * FRAGMENT : number * FRAGMENT]))
            await asyncio.sleep(0.002)
        node.skip_unread()
        ack = await node.next(Ack, lambda ack: any(entry.message == message for entry in ack.entries))
        [entry] = [entry for entry in ack.entries if entry.message == message]
        missing = [number for gap in entry.missing for number in gap]


async def by_pmul(site, wrapped, content_type):
    text, good = good_apdu()
    with contextlib.closing(PlayedNode("d" if content_type == wrapper.P1 else "c", site.link)) as node:
        await transmit(node, wrapped)
        if not (told := site.newly_set_aside()):
            address, content_type, content = await node.take()
            node.ack(address.message)
            told = reported(content, content_type)
        await transmit(node, wrapper.wrap(content_type, good if content_type == wrapper.P1 else mule(text)))
    site.sink.wait_for(text)
    return told


def mule(text, recipients=("ann@a.example",)):
    lines = ["<cy@c.example>", *(f"<{each}>" for each in recipients), "", "Subject: Order", "", text, ""]
    return "\r\n".join(lines).encode()


@pytest.mark.parametrize("limit", BY_PMUL)
async def test_an_apdu_by_pmul(site, limit):
    assert_names(limit, await by_pmul(site, wrapper.wrap(wrapper.P1, APDUS[limit]()), wrapper.P1))


async def test_a_header_by_mule(site):
    payload = b"<cy@c.example>\r\n<ann@a.example>\r\n\r\n" + MAILS["header_size"]()
    assert_names("header_size", await by_pmul(site, wrapper.wrap(wrapper.MULE, payload), wrapper.MULE))


async def test_mule_converts_nothing_and_so_delivers_a_mail_of_any_depth(site):
    """With no sender, it is looked into as a possible DSN."""
    mail = MAILS["mime_depth"]()
    with contextlib.closing(PlayedNode("c", site.link)) as node:
        await transmit(node, wrapper.wrap(wrapper.MULE, b"<>\r\n<ann@a.example>\r\n\r\n" + mail))
    [delivered] = site.sink.wait_for("message/rfc822")
    assert delivered.content.endswith(mail)


@pytest.mark.parametrize("count", [3 * RECIPIENTS, 500_000])
async def test_recipients_by_mule(site, count):
    payload = mule("text", ["ann@a.example"] * count)
    assert_names("recipients", await by_pmul(site, wrapper.wrap(wrapper.MULE, payload), wrapper.MULE))


@pytest.mark.parametrize("content_type", [wrapper.P1, wrapper.MULE])
async def test_a_message_that_inflates_to_ten_gigabytes(site, content_type):
    start = start_of_a_message(10_000 * MEGABYTE) if content_type == wrapper.P1 else mule("text")
    assert_names("message_size", await by_pmul(site, bomb(content_type, start), content_type))


async def test_fragments_of_a_message_that_never_ends(site):
    text, good = good_apdu()
    with contextlib.closing(PlayedNode("d", site.link)) as node:
        node.send(address_pdu(node, message := next(NUMBERS), 0xFFFF))
        for number in range(1, 0xFFFF):
            node.send(Data(6, node.id, message, number, bytes(FRAGMENT)))
            await asyncio.sleep(0.001)
            if number % 500 == 0 and "pmul.unfinished_bytes" in site.gateway.log():
                break
        await transmit(node, wrapper.wrap(wrapper.P1, good))
    site.sink.wait_for(text)
    assert f"message {message} from 192.0.2.4 is dropped: there is no room" in site.gateway.log()

"""`x400milter serve` against a peer of another make. The peer uses none of our code."""

import json
import re
import select
import socket
import struct
import time
import zlib
from http.client import HTTPConnection
from itertools import product
from pathlib import Path
from random import Random
from smtplib import LMTP

import pytest

from tests.support.environment import children, free_port, wait_for
from tests.support.gateway import Gateway
from tests.support.multicast import loopback_link
from tests.support.smtp_sink import SmtpSink

GATEWAY, SHIP, OTHER = 0xC0000201, 0xC0000202, 0xC0000209
DATA, ACK, ADDRESS = 0, 1, 2
NOT_FIRST, NOT_LAST = 0x80, 0x40


def internet(octets):
    padded = octets + bytes(len(octets) % 2)
    total = sum(struct.unpack(f">{len(padded) // 2}H", padded))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return (total ^ 0xFFFF).to_bytes(2)


def fletcher(octets):
    size = len(octets)
    a, b = sum(octets) % 255, sum((size - at) * octet for at, octet in enumerate(octets)) % 255
    return bytes((((size - 7) * a - b) % 255, (b - (size - 6) * a) % 255))


def tlv(tag, value):
    return bytes((tag, 0x84)) + len(value).to_bytes(4) + value


def compressed_data(stream, explicit=False):
    def number(value):
        return bytes((0xA0, 3, 2, 1, value) if explicit else (0x80, 1, value))

    return tlv(0x30, number(0) + tlv(0x30, number(25) + tlv(0xA0, tlv(4, stream))))


def inside(octets):
    """The value of the first TLV."""
    count = octets[1] - 0x80 if octets[1] > 0x80 else 0
    size = int.from_bytes(octets[2 : 2 + count]) if count else octets[1]
    return octets[2 + count : 2 + count + size]


def mail(subject, *to):
    lines = ["<bob@ship.example>", *(f"<{one}>" for one in to or ["sam@a.example"]), ""]
    lines += [f"Subject: {subject}", "", *(Random(n).randbytes(30).hex() for n in range(80)), ""]
    return "\r\n".join(lines).encode()


class Ship:
    def __init__(self, link):
        self.link, self.checksum, self.heard = link, internet, []
        self.expiry = int(time.time()) + 3600
        self.own, self.member = self.sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(2)]
        self.member.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.own.bind(("127.0.0.2", link["ack_port"]))
        self.member.bind((link["group"], link["data_port"]))
        loopback = socket.inet_aton("127.0.0.1")
        self.own.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, loopback)
        membership = socket.inet_aton(link["group"]) + loopback
        self.member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)

    def send(self, kind, number, body):
        head = struct.pack(">HBBH", 8 + len(body), 6, kind, number)
        place = (
            ("127.0.0.1", self.link["ack_port"])
            if kind == ACK
            else (self.link["group"], self.link["data_port"])
        )
        self.own.sendto(head + self.checksum(head + bytes(2) + body) + body, place)

    def address(self, message, total, nodes=(GATEWAY,), part=0):
        body = struct.pack(">IIIHH", SHIP, message, self.expiry, len(nodes), 0)
        self.send(ADDRESS | part, total, body + b"".join(struct.pack(">II", node, 1) for node in nodes))

    def data(self, message, pieces, numbers=None):
        for number in numbers or range(1, len(pieces) + 1):
            self.send(DATA, number, struct.pack(">II", SHIP, message) + pieces[number - 1])

    def listen(self):
        while ready := select.select(self.sockets, [], [], 0)[0]:
            octets, (host, _) = ready[0].recvfrom(0xFFFF)
            if host == "127.0.0.1":
                assert internet(octets[:6] + bytes(2) + octets[8:]) == octets[6:8]
                assert struct.unpack_from(">H6xI", octets) == (len(octets), GATEWAY)
                self.heard.append(octets)
        return self.heard

    def acks(self, message):
        """The missing lists that came for it."""
        lists = []
        for octets in (octets for octets in self.listen() if octets[3] == ACK):
            at = 14
            for _ in range(int.from_bytes(octets[12:14])):
                size, *name = struct.unpack_from(">HII", octets, at)
                if name == [SHIP, message]:
                    lists.append(struct.unpack_from(f">{(size - 10) // 2}H", octets, at + 10))
                at += size
        return lists

    def finish(self, message):
        wait_for(lambda: () in self.acks(message), "the complete Ack")
        self.address(message, 1, ())

    def give(self, message, stream):
        pieces = cut(compressed_data(stream), 30_000)
        self.address(message, len(pieces))
        self.data(message, pieces)
        self.finish(message)

    def _whole(self, text):
        for address in (octets for octets in self.listen() if octets[3] == ADDRESS and len(octets) > 24):
            pieces = {o[4:6]: o[16:] for o in self.heard if o[3] == DATA and o[12:16] == address[12:16]}
            if len(pieces) == int.from_bytes(address[4:6]):
                outer = inside(b"".join(pieces[number] for number in sorted(pieces)))
                info = inside(outer[3:])
                assert (outer[:3], info[:3]) == (b"\x80\x01\x00", b"\x80\x01\x19")
                if text in (payload := zlib.decompress(inside(inside(info[3:])))):
                    return address, payload
        return None

    def take(self, text):
        address, payload = wait_for(lambda: self._whole(text), f"a mail with {text}")
        self.send(ACK, 0, struct.pack(">IHHI", SHIP, 1, 10, GATEWAY) + address[12:16])
        return payload


def cut(octets, size=300):
    return [octets[at : at + size] for at in range(0, len(octets), size)]


@pytest.fixture(scope="module")
def shore(tmp_path_factory):
    link = loopback_link()
    del link["latency"]
    with SmtpSink() as sink, Gateway(tmp_path_factory.mktemp("foreign"), "a", sink.port) as site:
        site.settings["pmul"] = {"node_id": "192.0.2.1", "interface": "127.0.0.1", **link}
        peer = {
            "protocol": "mule",
            "node_id": "192.0.2.2",
            "address": "127.0.0.2",
            "routes": ["ship.example"],
        }
        site.settings["peer"]["ship"] = peer
        site.settings |= {
            "limits": {"message_size": 1_000_000},
            "monitor": {"listen": f"127.0.0.1:{free_port()}"},
        }
        site.sink, site.ship = sink, Ship(link)
        with site.ship.own, site.ship.member:
            yield site.start("serve")


def test_each_checksum_tagging_id_and_order_is_delivered_once(shore):
    ship = shore.ship
    cases = list(product((internet, fletcher), (False, True), (0, 1 << 31), ("first", "late", "split")))
    for number, (ship.checksum, explicit, top, order) in enumerate(cases):
        message = top + 100 + number
        pieces = cut(compressed_data(zlib.compress(mail(f"case {number}.")), explicit))
        for _ in range(2):
            if order == "late":
                ship.data(message, pieces, range(len(pieces), 0, -1))
            if order == "split":
                ship.address(message, len(pieces), (1, 2), NOT_LAST)
                ship.address(message, len(pieces), (OTHER,), NOT_FIRST)
            ship.address(message, len(pieces), part=NOT_FIRST | NOT_LAST if order == "split" else 0)
            ship.data(message, pieces)
            wait_for(lambda message=message: () in ship.acks(message), "the complete Ack")
        ship.finish(message)
    wait_for(lambda: not shore.queue(), "the deliveries")
    for number in range(len(cases)):
        (arrived,) = shore.sink.holding(f"case {number}.")
        assert arrived.content.endswith(mail(f"case {number}.").partition(b"\r\n\r\n")[2])


def test_what_is_missing_is_asked_for_with_ranges(shore):
    ship, pieces = shore.ship, cut(compressed_data(zlib.compress(mail("gaps"))), 200)
    ship.address(1, len(pieces))
    ship.data(1, pieces, [1, 3, 4, *range(10, len(pieces) + 1)])
    wait_for(lambda: (2, 5, 0, 9, 2) in ship.acks(1), "the missing list")
    assert () not in ship.acks(1)
    ship.data(1, pieces, [2, *range(5, 10)])
    ship.finish(1)
    assert len(shore.sink.wait_for("gaps")) == 1


@pytest.mark.parametrize("message", [2, 0x8000_0002, 0xFFFF_FFFF])
def test_a_failure_is_reported_whatever_the_message_id(shore, message):
    shore.ship.give(message, zlib.compress(mail(f"id {message}.", "sam@a.example", "x@internet.example")))
    dsn = shore.ship.take(b"id %d." % message)
    assert dsn.startswith(b"<>\r\n<bob@ship.example>\r\n\r\n")
    assert re.findall(rb"Final-Recipient: rfc822; (\S+)", dsn) == [b"x@internet.example"]
    assert shore.sink.wait_for(f"id {message}.")[0].recipients == ["sam@a.example"]


def test_a_zip_bomb_is_reported_and_not_inflated(shore):
    deflater = zlib.compressobj(9)
    start = deflater.compress(mail("bomb")) + deflater.flush(zlib.Z_FULL_FLUSH)
    ten_megabytes = deflater.compress(bytes(10_000_000)) + deflater.flush(zlib.Z_FULL_FLUSH)
    shore.ship.give(3, start + ten_megabytes * 60)
    assert b"Status: 5.3.4" in shore.ship.take(b"Subject: bomb")
    serve = shore.processes["serve"].pid
    agent, engine = children(serve)
    for child in (agent, engine):
        assert int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{child}/status").read_text())[1]) < 300_000


def shown(shore):
    """This node's silence and the ship's state, on which the JSON, the metrics and the page must agree."""
    status = json.loads(shore.run("status", "--json").stdout)
    (state,) = (peer["state"] for peer in status["peers"] if peer["peer"] == "ship")
    pages = ""
    for path in ("/", "/metrics"):
        connection = HTTPConnection(shore.settings["monitor"]["listen"], timeout=60)
        connection.request("GET", path)
        pages += connection.getresponse().read().decode()
        connection.close()
    assert re.search(rf'>ship</a></th>\s*<td><span class="badge {state}">{state}<', pages)
    assert f'x400milter_peer_silent{{peer="ship"}} {state == "silent":.1f}' in pages
    assert f"x400milter_silent {status['silent']:.1f}" in pages
    assert ("This node is silent" in pages) == status["silent"]
    return status["silent"], state


def test_silence_is_kept_and_shown(shore):
    ship = shore.ship
    wait_for(lambda: not shore.queue(), "the earlier mail")
    shore.run("emcon", "on", check=True)
    ship.listen().clear()
    with LMTP("127.0.0.1", shore.lmtp_port, "localhost") as lmtp:
        lmtp.sendmail("sam@a.example", ["bob@ship.example"], b"Subject: outward\r\n\r\n")
    ship.address(4, 1)
    ship.data(4, [compressed_data(zlib.compress(mail("hush")))])
    shore.sink.wait_for("hush")
    assert shown(shore) == (True, "silent")
    assert "This node is silent" in shore.run("status").stdout
    shore.run("emcon", "on", "ship", check=True)
    assert not ship.listen()

    shore.run("emcon", "off", check=True)
    ship.finish(4)
    assert shown(shore) == (False, "silent")
    ping = shore.run("ping", "ship")
    assert (ping.returncode, "it is silent" in ping.stderr) == (75, True)
    assert re.match(rb"<sam@a.example>.*\r\n<bob@ship.example>\r\n\r\nReceived: ", ship.take(b"outward"))
    wait_for(lambda: not shore.queue(), "our Ack to count")
    assert shown(shore) == (False, "up")

"""P_Mul on loopback: an agent's channel in the test's process, and a node that the test plays."""

import asyncio
import contextlib
import os
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

from tests.support.agent import core
from tests.support.environment import free_port
from tests.support.gateway import prefix
from x400milter.agent.channels.pmul.channel import PmulChannel
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import Ack, AckEntry, Address, Data, decode, encode

NUMBERS = {"a": 1, "b": 2, "c": 3, "d": 4}


def node(name):
    return 0xC0000200 + NUMBERS[name]


def host(name):
    return f"127.0.0.{NUMBERS[name]}"


def loopback_link():
    """[pmul] settings that no other test shares."""
    group = "239.{}.{}.{}".format(*os.urandom(3))
    return {"group": group, "data_port": free_port(), "ack_port": free_port(), "latency": 0.02}


def join(gateway, link, others, protocol="mule", host=host):
    name = gateway.name
    gateway.settings["pmul"] = {"node_id": f"192.0.2.{NUMBERS[name]}", "interface": host(name), **link}
    for other in others:
        gateway.settings["peer"][other] = {
            "protocol": protocol,
            "node_id": f"192.0.2.{NUMBERS[other]}",
            "address": host(other),
            "routes": [f"{other}.example" if protocol == "mule" else prefix(other)],
        }
    return gateway


def start_together(*gateways):
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda gateway: gateway.start(), gateways))


@contextlib.asynccontextmanager
async def agent(gateway):
    """The queue manager and the channel of an agent without engines."""
    async with core(gateway) as qmgr:
        channel = PmulChannel(gateway.config(), qmgr, qmgr.store.pmul)
        qmgr.channels.append(channel)
        await channel.start()
        task = asyncio.create_task(channel.run())
        try:
            yield qmgr, channel
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
            await channel.stop()


class PlayedNode:
    """Talks to the gateway "a"."""

    def __init__(self, name, link, host=host):
        self.id, self.link, self._gateway = node(name), link, host("a")
        self.heard, self.octets = [], []
        self._unread = []
        here = socket.inet_aton(host(name))
        places = (
            (host(name), link["ack_port"]),
            (host(name), link["data_port"]),
            (link["group"], link["data_port"]),
        )
        self._sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in places]
        for each, place in zip(self._sockets, places, strict=True):
            each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            each.bind(place)
            asyncio.get_running_loop().add_reader(each, self._read, each)
        self._sockets[0].setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, here)
        self._sockets[2].setsockopt(
            socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(link["group"]) + here
        )

    def _read(self, source):
        octets, (sender, _) = source.recvfrom(0xFFFF)
        if sender == self._gateway:
            self.octets.append(octets)
            self.heard.append(decode(octets))
            self._unread.append(self.heard[-1])

    def close(self):
        for each in self._sockets:
            asyncio.get_running_loop().remove_reader(each)
            each.close()

    def send(self, *pdus):
        for pdu in pdus:
            ack = isinstance(pdu, Ack)
            place = (
                (self._gateway, self.link["ack_port"])
                if ack
                else (self.link["group"], self.link["data_port"])
            )
            self._sockets[0].sendto(pdu if isinstance(pdu, bytes) else encode(pdu), place)

    def pdus(self, message, content, content_type=wrapper.MULE, to="a", size=1000, shared=False):
        wrapped = wrapper.wrap(content_type, content, shared)
        pieces = [wrapped[at : at + size] for at in range(0, len(wrapped), size)]
        listed = tuple((node(name), 1) for name in to)
        address = Address(6, self.id, message, len(pieces), int(time.time()) + 3600, listed)
        return [address, *(Data(6, self.id, message, n, piece) for n, piece in enumerate(pieces, 1))]

    def ack(self, message, *missing):
        self.send(Ack(6, self.id, (AckEntry(node("a"), message, missing),)))

    def skip_unread(self):
        self._unread.clear()

    async def next(self, kind, wanted=lambda pdu: True):
        async with asyncio.timeout(60):
            while True:
                while not self._unread:
                    await asyncio.sleep(0.005)
                if isinstance(pdu := self._unread.pop(0), kind) and wanted(pdu):
                    return pdu

    async def give(self, message, *arguments, **options):
        """Send a message, and wait for its complete Ack."""
        self.send(*self.pdus(message, *arguments, **options))
        await self.next(Ack, lambda ack: AckEntry(self.id, message) in ack.entries)

    async def take(self):
        """The Address PDU, content type and content of the next message for this node."""
        address = await self.next(Address, lambda pdu: self.id in dict(pdu.destinations))
        pieces = {}
        while len(pieces) < address.total:
            data = await self.next(Data, lambda pdu: pdu.message == address.message)
            pieces[data.number] = data.fragment
        return address, *wrapper.unwrap(b"".join(pieces[n] for n in sorted(pieces)), 2**30)


def read_udp(path):
    """The UDP payloads of an Ethernet capture."""
    data, at = path.read_bytes(), 24
    while at < len(data):
        (length,) = struct.unpack_from("<I", data, at + 8)
        ip, at = data[at + 30 : at + 16 + length], at + 16 + length
        yield ip[(ip[0] & 15) * 4 + 8 : int.from_bytes(ip[2:4])]

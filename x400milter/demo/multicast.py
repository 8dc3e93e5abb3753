"""One mail reaches three radio nodes under loss, while one of them keeps silence."""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from random import Random

import click

from x400milter.config.load import load
from x400milter.demo.gateway import DemoGateway, check, free_ports, heading, running, tell_hops
from x400milter.demo.p1 import letter
from x400milter.link.control import ask
from x400milter.link.messages import Done, Emcon
from x400milter.pmul.pdu import Data, decode

_LOSS = 0.2
_SHORE = 1
_CHART = Random(0).randbytes(30_000)


def _host(node: int) -> str:
    return f"127.0.0.{node}"


def _group(node: int) -> str:
    return f"239.255.142.{node}"


class _Air:
    """Loopback loses nothing. So each node has a group of its own, and we pass the shore's PDUs on to it."""

    def __init__(self, ships: range, data_port: int) -> None:
        self.sent = 0
        self.fragments: set[int] = set()
        self.lost: Counter[int] = Counter()
        self._ships, self._port, self._random = ships, data_port, Random(1)

    @contextlib.contextmanager
    def carrying(self) -> Iterator[None]:
        here, loop = socket.inet_aton(_host(_SHORE)), asyncio.get_running_loop()
        with socket.socket(type=socket.SOCK_DGRAM) as ear, socket.socket(type=socket.SOCK_DGRAM) as mouth:
            ear.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            ear.bind((_group(_SHORE), self._port))
            ear.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(_group(_SHORE)) + here
            )
            mouth.bind((_host(_SHORE), 0))
            mouth.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, here)
            loop.add_reader(ear, self._pass_on, ear, mouth)
            try:
                yield
            finally:
                loop.remove_reader(ear)

    def _pass_on(self, ear: socket.socket, mouth: socket.socket) -> None:
        datagram = ear.recv(0xFFFF)
        if isinstance(pdu := decode(datagram), Data):
            self.sent += 1
            self.fragments.add(pdu.number)
        for ship in self._ships:
            if self._random.random() < _LOSS:
                self.lost[ship] += 1
            else:
                mouth.sendto(datagram, (_group(ship), self._port))


def _introduce(gateways: dict[int, DemoGateway], data_port: int, ack_port: int) -> None:
    for node, gateway in gateways.items():
        gateway.more_config = f"""
            [pmul]
            node_id = "192.0.2.{node}"
            interface = "{_host(node)}"
            group = "{_group(node)}"
            data_port = {data_port}
            ack_port = {ack_port}
            latency = 0.05
            emcon_interval = 0.5
            emcon_repeats = 8
        """
        for other in gateways.keys() - {node}:
            gateway.more_config += f"""
                [peer.{gateways[other].name}]
                protocol = "mule"
                node_id = "192.0.2.{other}"
                address = "{_host(other)}"
                routes = ["{gateways[other].domain}"]
            """
        click.echo(f"  {gateway.name:8} {gateway.domain} is node 192.0.2.{node}")


async def _emcon(gateway: DemoGateway, silent: bool, *peers: str) -> None:
    click.echo(f"  {gateway.name:8} x400milter emcon {'on' if silent else 'off'} {' '.join(peers)}".rstrip())
    await asyncio.to_thread(ask, load(gateway.config_path), Emcon(silent, peers), Done)


async def show(root: Path) -> None:
    names = ("shore", "frigate", "tanker", "diver")
    ports = free_ports(len(names))
    gateways = {
        node: DemoGateway(root, name, "Radio.Room", ports[node - 1])
        for node, name in enumerate(names, _SHORE)
    }
    shore, *ships = everyone = list(gateways.values())
    diver = ships[-1]
    data_port, ack_port = free_ports(2, socket.SOCK_DGRAM)
    air = _Air(range(_SHORE + 1, len(gateways) + 1), data_port)
    heading(f"Four gateways start on loopback. Each ship loses {_LOSS:.0%} of what the shore sends")
    _introduce(gateways, data_port, ack_port)
    async with running(everyone):
        with air.carrying():
            heading("1. One node falls silent")
            await _emcon(diver, True)
            await _emcon(shore, True, diver.name)

            heading("2. One mail for all three")
            users = [ship.mailbox.user for ship in ships]
            mail = letter(shore, ", ".join(users), "Ice chart", "Today's chart is attached.")
            mail.add_attachment(_CHART, "application", "octet-stream", filename="ice.grb")
            await shore.send(mail, users)
            arrived = [await ship.mailbox.next_mail() for ship in ships]
            await tell_hops(everyone, settled=False)
            for ship, copy in zip(ships, arrived, strict=True):
                files = [part.get_content() for part in copy.iter_attachments()]
                check(files == [_CHART], f"{ship.name} has the chart, all {len(_CHART):,} bytes")
            check(not shore.is_idle(), f"{diver.name} has said nothing, so the shore still keeps the mail")

            heading("3. The silence ends")
            await _emcon(diver, False)
            await tell_hops(everyone)
            check(shore.is_idle(), "every node has acknowledged, and the shore's queue is empty")
    losses = ", ".join(f"{gateways[node].name} {count}" for node, count in sorted(air.lost.items()))
    click.echo(f"\nThe mail's {len(air.fragments)} fragments took {air.sent} Data PDUs. PDUs lost: {losses}.")

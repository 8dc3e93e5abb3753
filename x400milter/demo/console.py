"""Three gateways trade, one partner is down, and the console of the first stays open."""

import asyncio
import contextlib
import random
import secrets
import signal
from collections.abc import AsyncIterator
from pathlib import Path

import click

from x400milter.agent.admin import queue_actions, queue_list
from x400milter.config.load import load
from x400milter.demo.gateway import DemoGateway, free_ports, heading, running
from x400milter.demo.p1 import letter

_DOCUMENTS = ("Order", "Invoice", "Despatch advice", "Price list", "Remittance advice", "Order response")
_DOWN = "umbrella"


def _configure(root: Path, acme: DemoGateway, partners: list[DemoGateway], ports: dict[str, int]) -> None:
    rules = [(f"{name}.example", f"PRMD${name}.ADMD$ .C$GB") for name in ports]
    (root / "domain-to-or.txt").write_text("".join(f"{domain}#{prefix}#\n" for domain, prefix in rules))
    (root / "or-to-domain.txt").write_text("".join(f"{prefix}#{domain}#\n" for domain, prefix in rules))
    password = secrets.token_hex(8)
    for gateway in (acme, *partners):
        gateway.more_config = f"""
            [mapping]
            domain_to_or = "../domain-to-or.txt"
            or_to_domain = "../or-to-domain.txt"
            [queue]
            archive = 86400
            [p1]
            listen = "127.0.0.1:{ports[gateway.name]}"
        """
        for peer in [name for name in ports if name != acme.name] if gateway is acme else [acme.name]:
            gateway.more_config += f"""
                [peer.{peer}]
                address = "127.0.0.1:{ports[peer]}"
                password = "{password}"
                our_password = "{password}"
                routes = ["/PRMD={peer}/ADMD= /C=GB/"]
            """


async def _send(gateway: DemoGateway, to: str, subject: str) -> None:
    await gateway.send(letter(gateway, to, subject, "With kind regards."), [to], quietly=True)


async def _trade(acme: DemoGateway, partners: list[DemoGateway], count: int) -> None:
    chance = random.Random(400)
    for number in range(count):
        sender, recipient = chance.sample([acme, *chance.choices(partners, (2, 1))], 2)
        await _send(sender, recipient.mailbox.user, f"{chance.choice(_DOCUMENTS)} {4500 + number}")
    while not all(gateway.is_idle() for gateway in (*partners, acme, *partners, acme)):
        await asyncio.sleep(0.05)
    await _send(acme, f"Nobody@{partners[0].domain}", "Invoice 42")
    while (await acme.mailbox.next_mail()).get_content_type() != "multipart/report":
        pass
    await _send(acme, f"orders@{_DOWN}.example", "Order 4711 for Müller")
    config = load(acme.config_path)
    stuck = queue_list.select(config, queue_list.Filter(peer=_DOWN))
    await asyncio.to_thread(queue_actions.request, config, "hold", stuck, "", "alice")
    await _send(acme, f"accounts@{_DOWN}.example", "Invoice 4712")


@contextlib.asynccontextmanager
async def trading(root: Path, count: int) -> AsyncIterator[DemoGateway]:
    """After so many mails, gives the gateway that the others trade with."""
    ports = free_ports(7)
    users = {"acme": "Alice.Smith", "globex": "Bob.Jones", "initech": "orders"}
    acme, *partners = (DemoGateway(root, name, user, ports.pop()) for name, user in users.items())
    _configure(root, acme, partners, dict(zip((*users, _DOWN), ports, strict=True)))
    async with running([acme, *partners]) as patience:
        await _trade(acme, partners, count)
        patience.reschedule(None)
        yield acme


async def show(root: Path) -> None:
    heading("Acme trades with Globex and Initech, on loopback. Umbrella is down.")
    async with trading(root, 20) as acme:
        url = await acme.open_console()
        ended = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, ended.set)
        heading(f"Acme's console is at {url}")
        click.echo("  Find the order for Müller, and see why it waits. Ctrl-C ends the demo.")
        await ended.wait()

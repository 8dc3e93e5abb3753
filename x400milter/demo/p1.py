"""Two gateways carry a mail, a reply and a bounce over P1."""

import secrets
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from pathlib import Path

import click

from x400milter.demo.gateway import DemoGateway, check, free_ports, heading, running, tell_hops

_ORDER = b"UNB+UNOC:3+ACME+GLOBEX+260101:0900+1'UNH+1+ORDERS:D:96A:UN'" + bytes(range(256))


def letter(gateway: DemoGateway, to: str, subject: str, text: str) -> EmailMessage:
    mail = EmailMessage()
    mail["From"], mail["To"], mail["Subject"] = gateway.mailbox.user, to, subject
    mail["Date"], mail["Message-ID"] = formatdate(), make_msgid(domain=gateway.domain)
    mail.set_content(text)
    return mail


def introduce(root: Path, gateways: list[DemoGateway], ports: list[int], audience: str = "gateway") -> None:
    rules = [(gateway.domain, f"PRMD${gateway.name}.ADMD$ .C$GB") for gateway in gateways]
    (root / "domain-to-or.txt").write_text("".join(f"{domain}#{prefix}#\n" for domain, prefix in rules))
    (root / "or-to-domain.txt").write_text("".join(f"{prefix}#{domain}#\n" for domain, prefix in rules))
    passwords = [secrets.token_hex(8) for _ in gateways]
    for us, them in ((0, 1), (1, 0)):
        gateways[us].more_config = f"""
            [mapping]
            domain_to_or = "../domain-to-or.txt"
            or_to_domain = "../or-to-domain.txt"
            [p1]
            listen = "127.0.0.1:{ports[us]}"
            [peer.{gateways[them].name}]
            address = "127.0.0.1:{ports[them]}"
            password = "{passwords[them]}"
            our_password = "{passwords[us]}"
            routes = ["{gateways[them].prefix}"]
            profile.audience = "{audience}"
        """
        click.echo(
            f"  {gateways[us].name:8} {gateways[us].domain} is {gateways[us].prefix}, P1 on port {ports[us]}"
        )


async def show(root: Path) -> None:
    ports = free_ports(4)
    acme, globex = gateways = [
        DemoGateway(root, "acme", "Alice.Smith", ports[0]),
        DemoGateway(root, "globex", "Bob.Jones", ports[1]),
    ]
    alice, bob = acme.mailbox, globex.mailbox
    heading("Two gateways start on loopback")
    introduce(root, gateways, ports[2:])
    async with running(gateways):
        heading("1. A mail with an attachment")
        order = letter(acme, bob.user, "Order 4711 for Müller", "Grüße! The order is attached.")
        order.add_attachment(_ORDER, "application", "EDIFACT", filename="order-4711.edi")
        await acme.send(order, [bob.user])
        arrived = await bob.next_mail()
        await tell_hops(gateways)
        files = {part.get_filename(): part.get_content() for part in arrived.iter_attachments()}
        check(arrived["Subject"] == order["Subject"], f"Bob has the mail “{order['Subject']}”")
        check(files == {"order-4711.edi": _ORDER}, f"order-4711.edi has the same {len(_ORDER)} bytes")

        heading("2. The reply")
        reply = letter(globex, arrived["From"], "Re: Order 4711", "It ships on Monday.")
        reply["In-Reply-To"] = arrived["Message-ID"]
        await globex.send(reply, [arrived["From"].addresses[0].addr_spec])
        arrived = await alice.next_mail()
        await tell_hops(gateways)
        check(arrived["In-Reply-To"] == order["Message-ID"], "Alice has the reply, in the thread of her mail")

        heading("3. A bounce")
        nobody = f"Nobody@{globex.domain}"
        await acme.send(letter(acme, nobody, "Invoice 42", "Is anybody there?"), [nobody])
        arrived = await alice.next_mail()
        await tell_hops(gateways)
        statuses = [part["Status"] for part in arrived.walk() if part["Status"]]
        check(statuses == ["5.1.1"], "the X.400 report has reached Alice as a DSN with status 5.1.1")

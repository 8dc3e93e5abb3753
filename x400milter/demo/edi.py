"""Two gateways carry an EDI order, and its delivery report comes back."""

from pathlib import Path

import click

from x400milter.agent.admin.track import Query, track
from x400milter.config.load import load
from x400milter.demo.gateway import DemoGateway, check, free_ports, heading, running, tell_hops
from x400milter.demo.p1 import introduce, letter

_REFERENCE = "2601010004711"
_ORDER = (
    f"UNB+UNOC:3+4000001000002:14+4000002000001:14+260101:0900+{_REFERENCE}'\n"
    "UNH+1+ORDERS:D:96A:UN'\n"
    "BGM+220+4711+9'\n"
    "NAD+BY+++Müller GmbH'\n"
    "LIN+1++4000862141404:EN'\n"
    "QTY+21:10'\n"
    "UNS+S'\n"
    "UNT+7+1'\n"
    f"UNZ+1+{_REFERENCE}'"
).encode("latin-1")


async def show(root: Path) -> None:
    ports = free_ports(4)
    acme, globex = gateways = [
        DemoGateway(root, "acme", "purchasing", ports[0]),
        DemoGateway(root, "globex", "orders", ports[1]),
    ]
    heading('Two gateways start on loopback, each with audience = "edi" for the other')
    introduce(root, gateways, ports[2:], audience="edi")
    async with running(gateways):
        heading("1. An order with a cover note, and its delivery report")
        mail = letter(acme, globex.mailbox.user, "Order 4711", "Our order is attached.")
        mail.add_attachment(_ORDER, "application", "octet-stream", filename="export.dat")
        await acme.send(mail, [globex.mailbox.user])
        arrived = await globex.mailbox.next_mail()
        await tell_hops(gateways)
        check(
            arrived.get_content_type() == "application/edifact",
            f"Globex has the interchange alone, as {arrived.get_filename()}",
        )
        check(arrived.get_content() == _ORDER, f"it has the same {len(_ORDER)} bytes")

        heading(f"2. Where is order {_REFERENCE}? Acme asks `x400milter track {_REFERENCE}`")
        order = track(load(acme.config_path), Query(what=_REFERENCE), 1)[0]
        for label, value in order.references:
            click.echo(f"  {label + ':':15}{value}")
        events = [step.event for recipient in order.recipients for step in recipient.events]
        click.echo(f"  {'History:':15}{', '.join(events)}")
        check("delivery report" in events, "Acme has the delivery report for the order")

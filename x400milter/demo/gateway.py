"""One gateway of a demonstration: real processes in a temporary folder."""

import asyncio
import contextlib
import secrets
import signal
import smtplib
import socket
from collections.abc import AsyncIterator, Sequence
from email.message import EmailMessage
from email.policy import SMTP
from pathlib import Path

import click

from x400milter.agent.admin import queue_list, track, wording
from x400milter.agent.queue.ids import message_of
from x400milter.agent.queue.model import OWN_REPORT
from x400milter.agent.queue.open import read_queue
from x400milter.base.errors import Error
from x400milter.base.text import printable
from x400milter.config.load import load
from x400milter.demo.mailbox import DemoMailbox
from x400milter.runtime.supervisor import Child

_PATIENCE_SECONDS = 90
_NO_CONSOLE = "enabled = false"


def free_ports(count: int, kind: socket.SocketKind = socket.SOCK_STREAM) -> list[int]:
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.socket(type=kind)) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


def heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def check(holds: bool, what: str) -> None:
    if not holds:
        raise Error(f"the demo failed: it is not so that {what}")
    click.secho(f"  ok: {what}", fg="green")


class DemoGateway:
    def __init__(self, root: Path, name: str, user: str, lmtp_port: int) -> None:
        self.name = name
        self.domain = f"{name}.example"
        self.prefix = f"/PRMD={name}/ADMD= /C=GB/"
        self.mailbox = DemoMailbox(f"{user}@{self.domain}")
        self.folder = root / name
        self.config_path = self.folder / "x400milter.toml"
        self.more_config = ""
        self._lmtp_port = lmtp_port
        self._serve = Child("serve", self.config_path)
        self._told = 0
        self._introduced: set[str] = set()

    async def start(self) -> None:
        self.folder.mkdir()
        self.config_path.write_text(f"""
            [gateway]
            domain = "x400.{self.domain}"
            or_address = "/O=Gateway{self.prefix}"
            mta_name = "{self.name}"
            [mail]
            lmtp = "127.0.0.1:{self._lmtp_port}"
            relay = "127.0.0.1:{await self.mailbox.listen()}"
            domains = ["{self.domain}"]
            workers = 1
            [monitor]
            {_NO_CONSOLE}
            {self.more_config}
        """)
        with (self.folder / "log").open("wb") as log:
            if not await self._serve.start(log.fileno()):
                raise Error(f"the gateway {self.name} did not start")

    async def open_console(self) -> str:
        """Its URL, with a name and the token."""
        (port,), token = free_ports(1), secrets.token_hex(12)
        settings = f'listen = "127.0.0.1:{port}"\ntoken = "{token}"'
        self.config_path.write_text(self.config_path.read_text().replace(_NO_CONSOLE, settings))
        self._serve.signal(signal.SIGHUP)
        async with asyncio.timeout(_PATIENCE_SECONDS):
            while f"console on http://127.0.0.1:{port}/" not in (self.folder / "log").read_text():
                await asyncio.sleep(0.05)
        return f"http://alice:{token}@127.0.0.1:{port}/"

    async def stop(self) -> None:
        await self._serve.stop()
        self.mailbox.server.close()

    async def send(self, mail: EmailMessage, to: Sequence[str], *, quietly: bool = False) -> None:
        """Hand mail to the engine, as Postfix would."""

        def by_lmtp() -> None:
            with smtplib.LMTP("127.0.0.1", self._lmtp_port, "localhost", timeout=_PATIENCE_SECONDS) as lmtp:
                lmtp.sendmail(self.mailbox.user, list(to), mail.as_bytes(policy=SMTP))
                for _ in to[1:]:
                    lmtp.getreply()

        await asyncio.to_thread(by_lmtp)
        if not quietly:
            click.echo(f"  {self.name:8} LMTP: from {self.mailbox.user} to {', '.join(to)}")

    def is_idle(self) -> bool:
        with read_queue(load(self.config_path)) as queue:
            return all(r.state == "aside" for message in queue_list.queued(queue) for r in message.recipients)

    def title(self, queue_id: str) -> str:
        with read_queue(load(self.config_path)) as queue:
            about = queue.message(message_of(queue_id) or 0)
        form = "a MULE" if about.form == "mule" else "an X.400"
        verb = "goes on with" if queue_id in self._introduced else "stores"
        self._introduced.add(queue_id)
        if about.origin.startswith(OWN_REPORT):
            return f"{verb} its own report of {about.size} bytes"
        return f"{verb} {form} {about.kind} of {about.size} bytes from {wording.place(about.origin)}"

    def news(self) -> list[track.TrackEvent]:
        with read_queue(load(self.config_path)) as queue:
            found = track.track_events(queue.events())[self._told :]
        self._told += len(found)
        return found


async def tell_hops(gateways: Sequence[DemoGateway], *, settled: bool = True) -> None:
    """Print what the queues have recorded since the last time."""
    while settled and not all(gateway.is_idle() for gateway in gateways):
        await asyncio.sleep(0.05)
    news = [(event, gateway.name) for gateway in gateways for event in gateway.news()]
    titles = {
        message: gateway.title(message)
        for gateway in gateways
        for message in {h.id for h, name in news if name == gateway.name}
    }
    introduced = set()
    for event, name in sorted(news, key=lambda pair: pair[0].time):
        if event.id not in introduced:
            introduced.add(event.id)
            click.echo(printable(f"  {name:8} {titles[event.id]}"))
        what = event.in_words()
        click.echo(f"  {name:8}   {click.style(printable(event.recipient), dim=True)} {printable(what)}")


@contextlib.asynccontextmanager
async def running(gateways: Sequence[DemoGateway]) -> AsyncIterator[asyncio.Timeout]:
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS) as patience:
            for outcome in await asyncio.gather(
                *(gateway.start() for gateway in gateways), return_exceptions=True
            ):
                if outcome:
                    raise outcome
            yield patience
    except (Error, OSError) as error:
        for gateway in gateways:
            click.echo(f"\nThe log of {gateway.name}:\n{(gateway.folder / 'log').read_text()}", err=True)
        raise Error(str(error) or f"the demo did not end within {_PATIENCE_SECONDS} seconds") from None
    finally:
        await asyncio.gather(*(gateway.stop() for gateway in gateways))

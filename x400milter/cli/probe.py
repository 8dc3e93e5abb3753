"""`x400milter probe`"""

import os
import secrets
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click

from x400milter.agent.admin import emcon, track
from x400milter.agent.admin.track import TrackEvent
from x400milter.agent.formats.x400.checks import traced
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.database import reading
from x400milter.agent.queue.ids import message_of
from x400milter.base.errors import Unavailable
from x400milter.base.text import printable
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json
from x400milter.config.load import load
from x400milter.config.root import Config
from x400milter.directory.mapping.context import open_context
from x400milter.link.control import agent_state, ask
from x400milter.link.messages import Item, Reachable, Submit, Submitted
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ContentType, MTSIdentifier, ORName
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Probe, Recipient, RecipientFlags

_LOOK_SECONDS = 0.1
# Only the originating MTA asks, so that the answer is not also mailed to the postmaster.
_FLAGS = RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_REPORT


def _refuse_mule(config: Config, address: str) -> None:
    if "@" in address and any(peer.protocol == "mule" for peer in config.peer.values()):
        answer = Router(config).resolve(address)
        if isinstance(answer, Reachable) and answer.form == "mule":
            text = f"it goes to {answer.peer} by MULE, which has no probes; send a mail with NOTIFY=SUCCESS"
            raise click.BadParameter(text, param_hint="ADDRESS")


def _probe(config: Config, address: str, size: int | None) -> Probe:
    context = open_context(config)
    recipient = context.mapper.to_x400(address) if "@" in address else ORAddress.from_text(address)
    probe = Probe(
        identifier=MTSIdentifier(config.gateway.global_domain, f"probe.{secrets.token_hex(10)}"),
        originator=ORName(context.mapper.to_x400(context.postmaster, role="sender")),
        recipients=(Recipient(ORName(recipient), 1, _FLAGS),),
        trace=(),
        content_type=ContentType.IPM_1984,  # every MTA knows it
        content_length=size,
    )
    return traced(probe, config.gateway, datetime.now(UTC).replace(microsecond=0))


def _await_answer(config: Config, queue_id: str, seconds: float) -> TrackEvent:
    deadline = datetime.now(UTC) + timedelta(seconds=seconds)
    while True:
        late = datetime.now(UTC) >= deadline
        state = agent_state(config) if late else None
        with reading(config.gateway.state_dir) as db:
            story = track.story(db, message_of(queue_id) or 0, state.hops if state else {})
            silent = emcon.silent_links(db, config)
        for step in (step for recipient in story.recipients for step in recipient.events):
            if step.event in track.REPORTED:
                return step
        if late:
            waiting = story.recipients[0].queued
            where = f"it is {waiting.in_words()}" if waiting else "the peer has taken the probe"
            if waiting and waiting.peer in silent:
                where += ", and the link is silent (x400milter emcon)"
            raise Unavailable(
                f"no answer in {seconds:g} s: {where}; follow it with `x400milter track {queue_id}`"
            )
        time.sleep(_LOOK_SECONDS)


@click.command("probe")
@config_option
@json_option
@click.option(
    "--size", type=click.IntRange(0, 2**31 - 1), metavar="BYTES", help="Ask about a message this long."
)
@click.option(
    "--timeout", type=click.FloatRange(0, 86_400), default=60, show_default=True, help="Seconds to wait."
)
@click.argument("address")
def command(config_path: Path, as_json: bool, size: int | None, timeout: float, address: str) -> None:
    """Ask X.400 whether a message to ADDRESS could be delivered, without sending one.

    The exit code is 0 for yes, 67 for no, and 75 if no answer came in time.

    \b
    Examples:
      x400milter probe Joe.Bloggs@x88.example
      x400milter probe '/S=Bloggs/O=acme/PRMD=x88/ADMD= /C=GB/'
    """
    config = load(config_path)
    _refuse_mule(config, address)
    content = encode_apdu(_probe(config, address, size))
    (receipt,) = ask(config, Submit((Item("x400", os.urandom(16)),)), Submitted, [content]).receipts
    for failure in receipt.refused.values():
        click.echo(f"x400milter: {printable(str(failure))}", err=True)
        sys.exit(os.EX_TEMPFAIL if failure.temporary else os.EX_NOUSER)
    answer = _await_answer(config, receipt.queue_id, timeout)
    deliverable = answer.event == "delivery report"
    if as_json:
        print_json({"address": answer.recipient, "deliverable": deliverable, "detail": answer.detail})
    else:
        verdict = "deliverable" if deliverable else "not deliverable"
        click.echo(
            printable(f"{answer.recipient}: {verdict}" + (f" ({answer.detail})" if answer.detail else ""))
        )
    sys.exit(0 if deliverable else os.EX_NOUSER)

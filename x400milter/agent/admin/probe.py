"""`probe`: asks X.400 whether a message could be delivered, and waits for the report."""

import os
import secrets
import time
from datetime import UTC, datetime, timedelta

from x400milter.agent.admin.emcon import silence_in
from x400milter.agent.admin.track import REPORTED, TrackEvent, result_for
from x400milter.agent.formats.x400.checks import traced
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.ids import message_of
from x400milter.agent.queue.open import read_queue
from x400milter.base.errors import Unavailable
from x400milter.config.root import Config
from x400milter.directory.mapping.context import open_context
from x400milter.link.control import agent_contacts, ask
from x400milter.link.messages import Item, Reachable, Receipt, Submit, Submitted
from x400milter.x400.address.equivalence import without_empty
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ContentType, MTSIdentifier, ORName
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Probe, Recipient, RecipientFlags

_LOOK_SECONDS = 0.1
# Only the originating MTA asks, so that the answer is not also mailed to the postmaster.
_FLAGS = RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_REPORT


def mule_peer_of(config: Config, address: str) -> str | None:
    """MULE has no probes."""
    if "@" in address and any(peer.protocol == "mule" for peer in config.peer.values()):
        answer = Router(config).resolve(address)
        if isinstance(answer, Reachable) and answer.form == "mule":
            return answer.peer
    return None


def send_probe(config: Config, address: str, size: int | None) -> Receipt:
    content = encode_apdu(_probe(config, address, size))
    return ask(config, Submit((Item("x400", os.urandom(16)),)), Submitted, [content]).receipts[0]


def _probe(config: Config, address: str, size: int | None) -> Probe:
    context = open_context(config)
    recipient = context.mapper.to_x400(address) if "@" in address else ORAddress.from_text(address)
    recipient = without_empty(recipient)
    probe = Probe(
        identifier=MTSIdentifier(config.gateway.global_domain, f"probe.{secrets.token_hex(10)}"),
        originator=ORName(context.mapper.to_x400(context.postmaster, role="sender")),
        recipients=(Recipient(ORName(recipient), 1, _FLAGS),),
        trace=(),
        content_type=ContentType.IPM_1984,  # every MTA knows it
        content_length=size,
    )
    return traced(probe, config.gateway, datetime.now(UTC).replace(microsecond=0))


def await_answer(config: Config, queue_id: str, seconds: float) -> TrackEvent:
    deadline = datetime.now(UTC) + timedelta(seconds=seconds)
    while True:
        late = datetime.now(UTC) >= deadline
        hops = agent_contacts(config) if late else {}
        with read_queue(config) as queue:
            result = result_for(queue, config, message_of(queue_id) or 0, hops)
            silence = silence_in(queue, config)
        for step in (step for recipient in result.recipients for step in recipient.events):
            if step.event in REPORTED:
                return step
        if late:
            waiting = result.recipients[0].queued
            where = f"it is {waiting.in_words()}" if waiting else "the peer has taken the probe"
            if waiting and silence.cuts_off(waiting.peer):
                where += ", and the link is silent (x400milter emcon)"
            raise Unavailable(
                f"no answer in {seconds:g} s: {where}; follow it with `x400milter track {queue_id}`"
            )
        time.sleep(_LOOK_SECONDS)

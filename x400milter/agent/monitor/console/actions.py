"""What the buttons do. Each function raises Error if nothing could be done."""

import logging
import time
from collections.abc import Collection
from itertools import batched

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.admin import ping as pinging
from x400milter.agent.admin import resend as resending
from x400milter.agent.admin.queue_actions import APPLIES_TO, act, by
from x400milter.agent.monitor.running import RunningAgent
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.model import Transfer
from x400milter.base import human
from x400milter.base.errors import Error
from x400milter.link.messages import Act, Action, Dismiss, Resend
from x400milter.osi.errors import LayerError

log = logging.getLogger(__name__)

_SECONDS = 120.0
_BATCH = 500
_PAST = {"retry": "Retried", "hold": "Held", "release": "Released", "bounce": "Bounced"}


class Result(Struct, frozen=True):
    """The JSON of an action."""

    ok: bool
    text: str
    done: list[str] = []  # queue IDs; after a resend, that of the copy
    busy: list[str] = []  # being sent at that moment, and so not changed


def only(transfers: list[Transfer], recipients: Collection[str]) -> list[Transfer]:
    """With just these recipients. None stands for all."""
    wanted = {address.lower() for address in recipients}
    narrowed = (
        replace(t, recipients={p: a for p, a in t.recipients.items() if a.lower() in wanted or not wanted})
        for t in transfers
    )
    return [transfer for transfer in narrowed if transfer.recipients]


def change(
    agent: RunningAgent, action: Action, transfers: list[Transfer], reason: str, operator: str
) -> Result:
    if not (transfers := [transfer for transfer in transfers if transfer.state in APPLIES_TO[action]]):
        raise Error(f"there is nothing to {action}")
    done, busy = set[str](), set[str]()
    for some in batched(transfers, _BATCH, strict=False):
        batch = {transfer.id: transfer for transfer in some}
        positions = {number: tuple(transfer.recipients) for number, transfer in batch.items()}
        acted = agent.run(act(agent.manager, Act(action, positions, reason, operator)), _SECONDS)
        done.update(batch[number].queue_id for number in acted.done)
        busy.update(batch[number].queue_id for number in acted.busy)
    text = f"{_PAST[action]} {human.count(len(done), 'message')}."
    if busy:
        text += f" {human.count(len(busy), 'message')} could not be changed while being sent; try again."
    return Result(bool(done) and not busy, text, sorted(done), sorted(busy))


def resend(agent: RunningAgent, message: int, recipients: Collection[str], operator: str) -> Result:
    sent = agent.run(resending.resend(agent.manager, Resend(message, tuple(recipients), operator)), _SECONDS)
    copy = sent.receipts[0].queue_id
    return Result(True, f"Sent again, as {copy}.", [copy])


def dismiss(agent: RunningAgent, message: int, operator: str) -> Result:
    with agent.queue() as queue:
        if not queue.overdue(message):
            raise Error("nothing is overdue for this message")
    agent.run(resending.dismiss(agent.manager, Dismiss((message,), operator)), _SECONDS)
    return Result(True, "No report is awaited any more.", [queue_id(message)])


def ping(agent: RunningAgent, name: str, operator: str) -> Result:
    config = agent.config
    log.info("%s: pinged %s", name, by(operator))
    if name in config.peer and config.peer[name].over_pmul:
        try:
            return Result(True, f"{pinging.last_ack(config, name)}.")
        except Error as error:
            return Result(False, f"{error}.")
    if not (peer := pinging.p1_peers(config, name).get(name)):
        raise Error(f"{name} is not a P1 peer")
    started = time.monotonic()
    try:
        agent.run(pinging.bind_and_release(config, name, peer), _SECONDS)
    except LayerError as error:
        return Result(False, f"{name} does not answer: {error}.")
    agent.look(lambda: agent.manager.hop_up(name))  # with no mail for it, nothing else would find that out
    took = f"{(time.monotonic() - started) * 1000:.0f} ms"
    return Result(True, f"{name} answers: bound and released at {peer.address} in {took}.")

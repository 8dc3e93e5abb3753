"""What an operator may do to queued mail."""

import asyncio
import time
from functools import partial

from msgspec.structs import replace

from x400milter.agent.formats.base import Event, StoredMessage
from x400milter.agent.mta.router import UNROUTED
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.model import Changes, Transfer
from x400milter.base.failure import Diagnostic, Failure
from x400milter.link.messages import Act, Acted, Action, Outcome

_OPEN_AT_ONCE = 8  # a bounce reads the message
APPLIES_TO = {
    "retry": ("ready", "waiting", "aside"),
    "hold": ("ready", "waiting"),
    "release": ("held",),
    "bounce": ("ready", "waiting", "held"),
    "delete": ("ready", "waiting", "held", "aside"),
}
_EVENTS = {"retry": "retried", "hold": "held", "release": "released", "delete": "deleted"}


async def act(custody: QueueManager, request: Act) -> Acted:
    scheduler = custody.scheduler
    done, busy = [], []
    room = asyncio.Semaphore(_OPEN_AT_ONCE if request.action == "bounce" else len(request.transfers))

    async def one(number: int, positions: tuple[int, ...]) -> None:
        async with room:
            if request.action != "release":
                for recall in scheduler.recalls:
                    await recall(number)
            if number in scheduler.reserved:
                busy.append(number)
            elif transfer := scheduler.reserve(number):
                chosen = {p: transfer.recipients[p] for p in positions if p in transfer.recipients}
                if not chosen or transfer.state not in APPLIES_TO[request.action]:
                    scheduler.release(number)
                    return
                if request.action == "bounce":
                    await custody.advance(transfer, partial(_bounce, custody, chosen, request.reason))
                else:
                    await custody.finish(transfer, _change(custody, request.action, transfer, chosen))
                done.append(number)

    await asyncio.gather(*(one(*transfer) for transfer in request.transfers.items()))
    return Acted(tuple(done), tuple(busy))


def _split_off(
    custody: QueueManager, changes: Changes, transfer: Transfer, chosen: dict[int, str]
) -> Transfer:
    """The transfer with just the chosen recipients. The others go on as they were."""
    if others := {p: address for p, address in transfer.recipients.items() if p not in chosen}:
        changes.transfers.append(replace(transfer, id=custody.planner.ids.next(), recipients=others))
    return replace(transfer, recipients=chosen)


async def _bounce(
    custody: QueueManager,
    chosen: dict[int, str],
    reason: str,
    changes: Changes,
    transfer: Transfer,
    stored: StoredMessage,
) -> None:
    text = "returned by the postmaster" + (f": {reason}" if reason else "")
    outcome = Outcome(Failure("5.0.0", text, diagnostic=Diagnostic.RECIPIENT_UNAVAILABLE))
    transfer = _split_off(custody, changes, transfer, chosen)
    await custody.planner.outcomes(changes, transfer, stored, dict.fromkeys(chosen, outcome))


def _change(custody: QueueManager, action: Action, transfer: Transfer, chosen: dict[int, str]) -> Changes:
    changes = Changes()
    transfer = _split_off(custody, changes, transfer, chosen)
    if action == "delete":
        changes.finished.append(transfer)
    elif action == "hold":
        changes.transfers.append(replace(transfer, state="held"))
    else:
        custody.scheduler.end_backoff(transfer.hop)
        # It is routed anew, since a mended route is a usual reason to try again.
        again = replace(transfer, state="ready", hop=UNROUTED, routes=None)
        if transfer.state in ("held", "aside"):  # its time did not run meanwhile
            again = replace(again, expires_at=time.time() + custody.planner.config.queue.lifetime)
        changes.transfers.append(again)
    for address in chosen.values():
        custody.planner.record(changes, transfer.message, Event(address, _EVENTS[action], "by the operator"))
    return changes

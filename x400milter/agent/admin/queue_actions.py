"""`queue retry`, `hold`, `release`, `bounce` and `delete`: the command's request, and what the agent does."""

import asyncio
import time
from functools import partial
from itertools import batched

from msgspec.structs import replace

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.model import MAIL, UNROUTED, Changes, Lease, Transfer
from x400milter.base.failure import Diagnostic, Failure
from x400milter.base.text import printable
from x400milter.config.root import Config
from x400milter.link.control import ask, operator_name
from x400milter.link.messages import Act, Acted, Action, Outcome

APPLIES_TO = {
    "retry": ("ready", "waiting", "aside"),
    "hold": ("ready", "waiting"),
    "release": ("held",),
    "bounce": ("ready", "waiting", "held"),
    "delete": ("ready", "waiting", "held", "aside"),
}
_EVENTS = {"retry": "retried", "hold": "held", "release": "released", "delete": "deleted"}
_BATCH = 500
_OPEN_AT_ONCE = 8  # a bounce reads the message


def by(operator: str) -> str:
    """The detail of an event."""
    return f"by the operator {printable(operator)}".rstrip()


def request(
    config: Config, action: Action, transfers: list[Transfer], reason: str, operator: str = ""
) -> tuple[list[Transfer], list[Transfer]]:
    """Ask the agent. Gives the transfers that were changed, and those that were being sent."""
    done, busy = [], []
    for some in batched(transfers, _BATCH, strict=False):
        batch = {transfer.id: transfer for transfer in some}
        positions = {number: tuple(transfer.recipients) for number, transfer in batch.items()}
        answer = ask(config, Act(action, positions, reason, operator or operator_name()), Acted)
        done += [batch[number] for number in answer.done]
        busy += [batch[number] for number in answer.busy]
    return done, busy


async def act(manager: QueueManager, request: Act) -> Acted:
    done, busy = [], []
    room = asyncio.Semaphore(_OPEN_AT_ONCE if request.action == "bounce" else len(request.transfers))

    async def one(number: int, positions: tuple[int, ...]) -> None:
        async with room:
            if request.action != "release":
                manager.recall(number)
                await manager.store.recall(number)
            if not (lease := await manager.lease_by_id(number)):
                if await manager.is_leased(number):
                    busy.append(number)
                return
            recipients = lease.transfer.recipients
            chosen = {position: recipients[position] for position in positions if position in recipients}
            if not chosen or lease.transfer.state not in APPLIES_TO[request.action]:
                manager.release(lease)
                return
            if request.action == "bounce":
                await manager.try_to_advance(lease, partial(_bounce, manager, chosen, request))
            else:
                await manager.try_to_advance(lease, _change(manager, request, lease, chosen))
            done.append(number)

    await asyncio.gather(*(one(*transfer) for transfer in request.transfers.items()))
    return Acted(tuple(done), tuple(busy))


def _split_off(
    manager: QueueManager, changes: Changes, transfer: Transfer, chosen: dict[int, str]
) -> Transfer:
    """The transfer with just the chosen recipients. The others go on as they were."""
    if others := {p: address for p, address in transfer.recipients.items() if p not in chosen}:
        changes.transfers.append(replace(transfer, id=manager.store.ids.next(), recipients=others))
    return replace(transfer, recipients=chosen)


async def _bounce(
    manager: QueueManager,
    chosen: dict[int, str],
    request: Act,
    changes: Changes,
    lease: Lease,
    stored: StoredMessage,
) -> None:
    for address in chosen.values():
        changes.record(lease.transfer.message, address, "bounced", by(request.operator))
    text = "returned by the postmaster" + (f": {request.reason}" if request.reason else "")
    outcome = Outcome(Failure("5.0.0", text, diagnostic=Diagnostic.RECIPIENT_UNAVAILABLE))
    lease = replace(lease, transfer=_split_off(manager, changes, lease.transfer, chosen))
    await manager.dispatcher.outcomes(changes, lease, stored, dict.fromkeys(chosen, outcome))


def _change(manager: QueueManager, request: Act, lease: Lease, chosen: dict[int, str]) -> Changes:
    changes, action = Changes(), request.action
    transfer = _split_off(manager, changes, lease.transfer, chosen)
    if action == "delete":
        changes.finished.append(transfer)
        if lease.origin == MAIL:
            changes.unseen += [(transfer.message, address) for address in chosen.values()]
    elif action == "hold":
        changes.transfers.append(replace(transfer, state="held"))
    else:
        manager.scheduler.end_backoff(transfer.hop)
        # It is routed anew, since a mended route is a usual reason to try again.
        again = replace(transfer, state="ready", hop=UNROUTED, routes=None)
        if transfer.state in ("held", "aside"):  # its time did not run meanwhile
            again = replace(again, expires_at=time.time() + manager.config.queue.lifetime)
        changes.transfers.append(again)
    for address in chosen.values():
        changes.record(transfer.message, address, _EVENTS[action], by(request.operator))
    return changes

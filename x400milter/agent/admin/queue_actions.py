"""What an operator may do to queued mail."""

import asyncio
import time
from functools import partial

from msgspec.structs import replace

from x400milter.agent.formats.base import Event, Parcel
from x400milter.agent.mta.router import UNROUTED
from x400milter.agent.qmgr.manager import Custody
from x400milter.agent.queue.model import Changes, Leg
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


async def act(custody: Custody, request: Act) -> Acted:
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
            elif leg := scheduler.reserve(number):
                chosen = {p: leg.recipients[p] for p in positions if p in leg.recipients}
                if not chosen or leg.state not in APPLIES_TO[request.action]:
                    scheduler.release(number)
                    return
                if request.action == "bounce":
                    await custody.advance(leg, partial(_bounce, custody, chosen, request.reason))
                else:
                    await custody.finish(leg, _change(custody, request.action, leg, chosen))
                done.append(number)

    await asyncio.gather(*(one(*transfer) for transfer in request.transfers.items()))
    return Acted(tuple(done), tuple(busy))


def _split_off(custody: Custody, changes: Changes, leg: Leg, chosen: dict[int, str]) -> Leg:
    """The transfer with just the chosen recipients. The others go on as they were."""
    if others := {p: address for p, address in leg.recipients.items() if p not in chosen}:
        changes.legs.append(replace(leg, id=custody.planner.ids.next(), recipients=others))
    return replace(leg, recipients=chosen)


async def _bounce(
    custody: Custody, chosen: dict[int, str], reason: str, changes: Changes, leg: Leg, parcel: Parcel
) -> None:
    text = "returned by the postmaster" + (f": {reason}" if reason else "")
    outcome = Outcome(Failure("5.0.0", text, diagnostic=Diagnostic.RECIPIENT_UNAVAILABLE))
    leg = _split_off(custody, changes, leg, chosen)
    await custody.planner.outcomes(changes, leg, parcel, dict.fromkeys(chosen, outcome))


def _change(custody: Custody, action: Action, leg: Leg, chosen: dict[int, str]) -> Changes:
    changes = Changes()
    leg = _split_off(custody, changes, leg, chosen)
    if action == "delete":
        changes.finished.append(leg)
    elif action == "hold":
        changes.legs.append(replace(leg, state="held"))
    else:
        custody.scheduler.end_back_off(leg.hop)
        # It is routed anew, since a mended route is a usual reason to try again.
        again = replace(leg, state="ready", hop=UNROUTED, routes=None)
        if leg.state in ("held", "aside"):  # its time did not run meanwhile
            again = replace(again, expires_at=time.time() + custody.planner.config.queue.lifetime)
        changes.legs.append(again)
    for address in chosen.values():
        custody.planner.record(changes, leg.message, Event(address, _EVENTS[action], "by the operator"))
    return changes

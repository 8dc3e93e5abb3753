"""What the agent does for `archive resend`, and when the operator stops waiting for a report."""

import asyncio
from functools import partial

from x400milter.agent.admin.queue_actions import by
from x400milter.agent.formats.open import open_message
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.model import MAIL, Changes, SearchTerms
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.rows import ContentDamaged
from x400milter.base.errors import DecodeError, Refused
from x400milter.base.failure import Failure
from x400milter.base.limits import WIDEST_LIMITS
from x400milter.config.root import Config
from x400milter.link.messages import Dismiss, Done, Receipt, Resend, Submitted
from x400milter.runtime.offload import offload


def _cannot(message: int, why: str) -> Refused:
    return Refused(Failure("5.0.0", f"{queue_id(message)} cannot be sent again: {why}"))


def _search_terms(config: Config, message: int) -> SearchTerms:
    """Only an engine knows a message's mail addresses, and none sees the copy on its way to X.400."""
    with read_queue(config) as queue:
        addresses = queue.addresses(message)[1:-1].split("><")
        return SearchTerms(subject=queue.subject_line(message), addresses=tuple(addresses))


async def resend(manager: QueueManager, request: Resend) -> Submitted:
    """The copy is routed anew, with the rights of the original's origin. Raises Refused."""
    store, original = manager.store, request.message
    try:
        if not (archived := await store.archived(original)):
            raise _cannot(original, "it is not in the archive")
        record, content = archived
        decode = partial(open_message, record.form, content, WIDEST_LIMITS, from_engine=record.origin == MAIL)
        stored, message = await offload(decode, record.size), store.ids.next()
    except (ContentDamaged, DecodeError) as error:
        raise _cannot(original, str(error)) from None
    wanted = {address.lower() for address in request.recipients}
    chosen = {at: name for at, name in stored.recipients.items() if name.lower() in wanted or not wanted}
    if not chosen:
        raise _cannot(original, "it has no such recipient")
    copy = await offload(partial(stored.resent, message, manager.config), record.size)
    terms = await asyncio.to_thread(_search_terms, manager.config, original)
    changes = Changes(terms=[(message, terms)])
    changes.references += [(message, *reference) for reference in await store.references(original)]
    changes.dismissed += [original] if len(chosen) == len(stored.recipients) else []
    for address in chosen.values():
        changes.record(original, address, "resent", f"as {queue_id(message)} {by(request.operator)}")
        changes.record(message, address, "resent", f"from {queue_id(original)} {by(request.operator)}")
    await manager.dispatcher.own_message(changes, message, copy, list(chosen), record.origin, record.mail_ids)
    await store.admit(changes)
    return Submitted((Receipt(queue_id(message)),))


async def dismiss(manager: QueueManager, request: Dismiss) -> Done:
    changes = Changes(dismissed=list(request.messages))
    for message in request.messages:
        for late in await manager.store.overdue(message):
            changes.record(
                message, late.recipient, "dismissed", f"the overdue {late.what}, {by(request.operator)}"
            )
    await manager.store.admit(changes)
    return Done()

"""The one way into the queue, for every origin and form.

A message is decoded, cut down to this node's recipients, routed, and committed. The commit also looks for
each recipient's digest. If it finds one, the message is a repeat for that recipient, and is planned again
without it.

What is wrong with a message from the mail system goes back as its answer. A peer cannot be answered so, and
a refusal would leave the message at the head of its queue for ever. So a peer's message is always taken, and
then reported on or set aside.
"""

import hashlib
import logging
from collections.abc import Sequence
from functools import partial

from msgspec import Struct

from x400milter.agent.channels.base import Incoming, Multicast, TooLargeToReport
from x400milter.agent.formats.base import StoredMessage, search_terms
from x400milter.agent.formats.open import open_message, open_start
from x400milter.agent.mta.dispatcher import NOBODY, Dispatcher
from x400milter.agent.mta.responsibility import UNKNOWN_OWNER, share_by_routes
from x400milter.agent.qmgr.message_cache import MessageCache
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.model import MAIL, Changes, Event, MailIds, NewMessage
from x400milter.agent.queue.store import QueueStore
from x400milter.asn1.ber import Octets
from x400milter.base.errors import DecodeError, Error, Unavailable
from x400milter.base.text import printable
from x400milter.link.messages import Receipt
from x400milter.runtime.lookups import run_with_lookups
from x400milter.runtime.offload import offload

log = logging.getLogger(__name__)


class _Opened(Struct, frozen=True):
    incoming: Incoming
    stored: StoredMessage
    digests: dict[int, bytes]  # by position, for the recipients that are ours
    left_to_others: list[tuple[str, str]]  # a recipient, and whose it is


def _digests(stored: StoredMessage, fingerprint: bytes) -> dict[int, bytes]:
    """These are stored, so how they are made is part of the queue's format."""
    return {
        position: hashlib.sha256(f"{stored.summary.kind} {address}".encode() + fingerprint).digest()[:20]
        for position, address in stored.recipients.items()
    }


class Admission:
    def __init__(self, store: QueueStore, dispatcher: Dispatcher, cache: MessageCache) -> None:
        self._store, self._dispatcher, self._cache = store, dispatcher, cache

    async def admit(self, origin: str, messages: Sequence[Incoming], mail_ids: MailIds) -> list[Receipt]:
        try:
            return await self._commit(origin, [await self._open(origin, one) for one in messages], mail_ids)
        except Unavailable, TooLargeToReport:
            raise
        except Exception as error:
            if origin == MAIL:
                raise
            if any(one.whole_size is not None for one in messages):  # its start alone is not worth keeping
                raise TooLargeToReport from error
            return [await self._set_aside(origin, one, error) for one in messages]

    async def _open(self, origin: str, incoming: Incoming) -> _Opened:
        if incoming.unreadable:
            raise DecodeError(incoming.unreadable)
        opened = await self._open_our_share(origin, incoming)
        told = map(opened.stored.reportable, opened.digests)
        if incoming.whole_size is not None and not (opened.digests and all(told)):
            raise TooLargeToReport
        return opened

    async def _open_our_share(self, origin: str, incoming: Incoming) -> _Opened:
        stored = await self._decode(origin, incoming, incoming.content)
        if not stored.recipients:
            raise DecodeError(NOBODY)
        left: list[tuple[str, str]] = []
        if multicast := incoming.multicast:
            ours, left = await self._share(origin, stored, multicast)
            if not ours:
                return _Opened(incoming, stored, {}, left)
            if left:
                narrow = partial(stored.encode_for, MAIL, ours, 0, self._dispatcher.config)
                stored = await self._decode(origin, incoming, await offload(narrow, len(stored.content)))
        fingerprint = incoming.fingerprint or await offload(stored.fingerprint, len(stored.content))
        return _Opened(incoming, stored, _digests(stored, fingerprint), left)

    async def _decode(self, origin: str, incoming: Incoming, content: Octets) -> StoredMessage:
        form, limits = incoming.form, self._dispatcher.config.limits
        if incoming.whole_size is not None:
            return await offload(
                partial(open_start, form, bytes(content), incoming.whole_size, limits), len(content)
            )
        decode = partial(open_message, form, content, limits, from_engine=origin == MAIL)
        return await offload(decode, len(content))

    async def _share(
        self, origin: str, stored: StoredMessage, multicast: Multicast
    ) -> tuple[list[int], list[tuple[str, str]]]:
        """Other nodes' recipients are neither relayed nor reported (RFC 8494 3, step 3)."""
        by_routes = partial(share_by_routes, stored, origin, multicast.heard_by, self._dispatcher.router)
        share = multicast.share or await run_with_lookups(by_routes)
        if not share.ours and multicast.has_one_for_us:  # nobody else would notice
            raise DecodeError("it was sent to this node, which serves none of its recipients")
        return share.ours, [(stored.recipients[position], whose) for position, whose in share.others.items()]

    async def _commit(self, origin: str, messages: list[_Opened], mail_ids: MailIds) -> list[Receipt]:
        repeats: dict[bytes, int] = {}
        while True:
            changes = Changes()
            receipts = [await self._plan(changes, origin, one, mail_ids, repeats) for one in messages]
            fresh = [digest for one in messages for digest in one.digests.values() if digest not in repeats]
            if not changes.messages or not (found := await self._store.admit(changes, fresh)):
                break
            repeats |= found
        for first in set(repeats.values()):
            log.info("%s: a repeat from %s is dropped", queue_id(first), origin)
        for opened, receipt in zip(messages, receipts, strict=True):
            if not opened.digests:
                log.warning("%s: sent to this node, which serves none of its recipients", receipt.queue_id)
            elif any(whose == UNKNOWN_OWNER for _, whose in opened.left_to_others):
                log.warning("%s: a recipient is left to others, though %s", receipt.queue_id, UNKNOWN_OWNER)
        return receipts

    async def _plan(
        self, changes: Changes, origin: str, opened: _Opened, mail_ids: MailIds, repeats: dict[bytes, int]
    ) -> Receipt:
        stored, digests = opened.stored, opened.digests
        if fresh := [position for position, digest in digests.items() if digest not in repeats]:
            message, incoming = self._store.ids.next(), opened.incoming
            changes.terms.append((message, search_terms(stored, incoming.as_mail)))
            changes.references += [(message, *reference) for reference in incoming.references]
            for note in incoming.notes:
                changes.events += [(message, Event(stored.recipients[p], "converted", note)) for p in fresh]
            refused = await self._dispatcher.arrival(
                changes, message, stored, fresh, origin, mail_ids, incoming.delay_notice
            )
            changes.seen += [(digests[p], message, stored.recipients[p]) for p in fresh if p not in refused]
            if stored.summary.kind != "report":  # which may have been given a remark
                self._cache.keep(message, stored)
        elif digests:
            return Receipt(queue_id(repeats[next(iter(digests.values()))]))
        else:
            message, refused = self._store.ids.next(), {}
            changes.messages.append(NewMessage(message, origin, stored.summary, mail_ids, stored.content))
        for address, whose in opened.left_to_others:
            changes.record(message, address, "left to others", whose)
        return Receipt(queue_id(message), refused)

    async def _set_aside(self, origin: str, incoming: Incoming, error: Exception) -> Receipt:
        if not isinstance(error, Error):
            log.error("a message from %s failed unexpectedly", origin, exc_info=error)
        changes, why = Changes(), printable(f"cannot be read: {error}")
        message = self._dispatcher.unreadable(changes, incoming.form, incoming.content, origin, why)
        await self._store.admit(changes)
        return Receipt(queue_id(message))

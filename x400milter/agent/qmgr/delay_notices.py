"""Tells the sender of a mail, once, that it has waited for `queue.delay_warning` (RFC 3461 5.2.5).

It needs neither the content nor a lease, so a transfer that hangs is told of too. X.400 has no such report,
so only senders in the local mail system hear.
"""

import asyncio
import contextlib
import hashlib
import logging
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from x400milter.agent.formats.mule import MuleMessage
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.history import Delayed
from x400milter.agent.queue.ids import id_at, moment_of, queue_id
from x400milter.agent.queue.model import DELAY_NOTICE, MAIL, Changes, Transfer
from x400milter.base.errors import Error, Unavailable
from x400milter.base.failure import Failure
from x400milter.mail.dates import format_date
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.header import CRLF, make_field, text_field, write_fields
from x400milter.mail.mule import Payload, write_stored

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_LONGEST_PAUSE = 60.0


def _stand_in(delayed: Delayed, recipients: list[Recipient]) -> MuleMessage:
    """The mail, as far as the history has it."""
    ids = delayed.mail_ids
    fields = [make_field("From", ids.sender)]
    fields += [make_field("Message-ID", ids.message_id)] if ids.message_id else []
    fields += [text_field("Subject", delayed.subject)] if delayed.subject else []
    mail = Mail(Envelope(ids.sender, tuple(recipients), delayed.notice.envid), write_fields(fields) + CRLF)
    return MuleMessage(write_stored(Payload(mail), moment_of(delayed.message)))


class DelayNotices:
    def __init__(self, manager: QueueManager) -> None:
        self._manager, self._store = manager, manager.store
        self._done_until = 0  # a message's id

    async def run(self) -> None:
        looked_at = 0.0
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            after = self._manager.config.queue.delay_warning
            if after and time.monotonic() > looked_at + min(after / 10, _LONGEST_PAUSE):
                looked_at = time.monotonic()
                with contextlib.suppress(Unavailable):
                    await self._tell_all(id_at(time.time() - after))

    async def _tell_all(self, before: int) -> None:
        while batch := await self._store.delayed(self._done_until, before):
            for delayed in batch:
                try:
                    await self._tell(delayed)
                except Unavailable:
                    raise
                except Error as error:
                    log.warning(
                        "%s: its sender cannot be told of the delay: %s", queue_id(delayed.message), error
                    )
                self._done_until = delayed.message
        self._done_until = before - 1

    def _reason(self, transfer: Transfer) -> Failure:
        why = self._manager.scheduler.hops[transfer.hop].last_error or transfer.last_error
        until = format_date(datetime.fromtimestamp(int(transfer.expires_at), UTC))
        return Failure("4.4.7", f"{why or 'it waits for its turn'}; the gateway goes on trying until {until}")

    def _waiting(self, delayed: Delayed) -> Iterator[tuple[str, Recipient, Failure]]:
        """Each recipient as the history spells it and as the mail had it, and why it waits."""
        for transfer in delayed.transfers:
            for position, address in transfer.recipients.items():
                if given := delayed.notice.recipients.get(position):
                    yield address, Recipient(given[0], orcpt=given[1]), self._reason(transfer)

    async def _tell(self, delayed: Delayed) -> None:
        if not (waiting := list(self._waiting(delayed))):
            return
        mail, own_id = _stand_in(delayed, [recipient for _, recipient, _ in waiting]), self._store.ids.next()
        reasons = dict(enumerate(reason for *_, reason in waiting))
        dsn = mail.warning(reasons, delayed.message, own_id, self._manager.config)
        assert dsn
        # As with a repeat, only the first of the agents that try this at once gets its commit through.
        digest = hashlib.sha256(b"delay notice %d" % delayed.message).digest()[:20]
        changes = Changes(seen=[(digest, own_id, "")])
        for address, *_ in waiting:
            changes.record(delayed.message, address, DELAY_NOTICE, f"sent to {delayed.mail_ids.sender}")
        await self._manager.dispatcher.own_report(changes, own_id, dsn, MAIL)
        await self._store.admit(changes, [digest])

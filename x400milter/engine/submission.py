"""The one path from mail to the agent's queue: resolve, convert, submit."""

import logging
from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from x400milter.base.failure import Failure, try_later
from x400milter.base.profile import Profile
from x400milter.engine import history
from x400milter.engine.failures import failure_for
from x400milter.engine.fingerprint import Fingerprint, fingerprint_of
from x400milter.engine.mule import message_id_of, to_mule
from x400milter.link.client import AgentLink
from x400milter.link.messages import AsMail, Form, Item, Reachable, Submit
from x400milter.mail.envelope import Envelope, Mail
from x400milter.mixer.context import MixerContext, References
from x400milter.mixer.size_checks import within_size
from x400milter.mixer.to_x400 import to_x400
from x400milter.runtime.offload import offload_conversion
from x400milter.x400.p1.apdu import encode_apdu

log = logging.getLogger(__name__)

_RECIPIENT_COST = 4096  # converting a recipient takes about as long as this many bytes


class Queued(Struct, frozen=True):
    queue_id: str


class _Content(Struct, frozen=True):
    form: Form
    data: bytes
    positions: tuple[int, ...]  # of its recipients, in the mail's envelope
    references: References = ()
    notes: tuple[str, ...] = ()
    earlier: int = 0


class _Prepared(Struct, frozen=True):
    identity: Fingerprint
    contents: tuple[_Content, ...]
    refused: dict[int, Failure]
    message_id: str
    as_mail: AsMail


def _item(content: _Content, prepared: _Prepared, envelope: Envelope) -> Item:
    recipients = [envelope.recipients[position] for position in content.positions]
    return Item(
        content.form,
        prepared.identity.after(content.earlier),
        content.references + prepared.as_mail.references,
        content.notes,
        history.with_recipients(prepared.as_mail, recipients),
        history.delay_notice(envelope, recipients),
    )


def _severity(outcome: Queued | Failure) -> int:
    return 0 if isinstance(outcome, Queued) else 1 + outcome.temporary


class Submission:
    """Its methods do not raise: whatever goes wrong is some recipient's Failure."""

    def __init__(self, context: MixerContext, link: AgentLink) -> None:
        self._context = context
        self._link = link

    async def resolve_ahead(self, addresses: Sequence[str], sender: str) -> None:
        """For recipients that `resolve` will be asked about next."""
        await self._link.resolve_ahead(addresses, sender)

    async def resolve(self, address: str, sender: str) -> Reachable | Failure:
        """May this envelope sender, which is empty for a report, write to the address, and by which peer?"""
        try:
            answer = await self._link.resolve(address, sender)
        except Exception as error:
            answer = failure_for(error)
        if isinstance(answer, Failure):
            log.info("from=<%s> to=<%s> refused: %s", sender, address, answer)
        return answer

    async def submit(self, mail: Mail, routes: Sequence[Reachable]) -> list[Queued | Failure]:
        """An outcome for each recipient, given what `resolve` said of each."""
        outcomes: dict[int, Queued | Failure] = {}
        unanswered = try_later("the conversion gave no outcome for this recipient")
        mta_queue_id = ""
        try:
            prepared = await offload_conversion(
                lambda: self._prepare(mail, routes), len(mail.content) + _RECIPIENT_COST * len(routes)
            )
            mta_queue_id = prepared.identity.mta_queue_id
            outcomes.update(prepared.refused)
            if prepared.contents:
                outcomes.update(await self._hand_over(prepared, mail.envelope))
        except Exception as error:
            unanswered = failure_for(error)
        results = [outcomes.get(position, unanswered) for position in range(len(routes))]
        for recipient, result in zip(mail.envelope.recipients, results, strict=True):
            if isinstance(result, Failure):
                log.info(
                    "mta_queue_id=%s from=<%s> to=<%s> refused: %s",
                    *(mta_queue_id or "-", mail.envelope.sender, recipient.address, result),
                )
        return results

    def _prepare(self, mail: Mail, routes: Sequence[Reachable]) -> _Prepared:
        groups: dict[tuple[Form, Profile], list[int]] = {}
        for position, route in enumerate(routes):
            groups.setdefault((route.form, route.profile), []).append(position)
        contents: list[_Content] = []
        refused: dict[int, Failure] = {}
        message_id, header = "", None
        now = datetime.now(UTC)
        for (form, profile), positions in groups.items():
            recipients = tuple(mail.envelope.recipients[position] for position in positions)
            share = Mail(replace(mail.envelope, recipients=recipients), mail.content)
            try:
                if form == "mule":
                    contents.append(
                        _Content(form, to_mule(share, self._context.limits, now), tuple(positions))
                    )
                    message_id = message_id or message_id_of(share, self._context.limits)
                    continue
                converted = to_x400(share, self._context, profile, now)
                contents += [
                    _Content(
                        form,
                        within_size(encode_apdu(one.apdu), "X.400", self._context.limits),
                        tuple(positions[at] for at in one.positions),
                        one.references,
                        one.notes,
                        one.earlier,
                    )
                    for one in converted.apdus
                ]
            except Exception as error:
                refused.update(dict.fromkeys(positions, failure_for(error)))
            else:
                refused.update({positions[at]: failure for at, failure in converted.refused.items()})
                message_id, header = converted.message_id, converted.header
        return _Prepared(
            fingerprint_of(mail),
            tuple(contents),
            refused,
            message_id,
            history.as_mail(mail, header) if contents else AsMail(),
        )

    async def _hand_over(self, prepared: _Prepared, envelope: Envelope) -> dict[int, Queued | Failure]:
        request = Submit(
            items=tuple(_item(content, prepared, envelope) for content in prepared.contents),
            sender=envelope.sender,
            message_id=prepared.message_id,
            mta_queue_id=prepared.identity.mta_queue_id,
        )
        submitted = await self._link.submit(request, [content.data for content in prepared.contents])
        outcomes: dict[int, Queued | Failure] = {}
        for content, receipt in zip(prepared.contents, submitted.receipts, strict=True):
            for at, position in enumerate(content.positions):
                # Where a mail becomes several APDUs, the worst outcome counts.
                outcome = receipt.refused.get(at) or Queued(receipt.queue_id)
                outcomes[position] = max(outcomes.get(position, outcome), outcome, key=_severity)
        return outcomes

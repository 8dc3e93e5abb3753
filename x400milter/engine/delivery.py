"""The path from the agent's queue to mail: decode, convert, relay."""

from collections.abc import Awaitable, Callable, Iterable
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from x400milter.base.errors import Unavailable
from x400milter.base.failure import Diagnostic, Failure, try_later
from x400milter.base.limits import WIDEST_LIMITS
from x400milter.config.root import Config
from x400milter.engine import history
from x400milter.engine.domains import is_gateway_address
from x400milter.engine.failures import failure_for
from x400milter.engine.mule import deliver_mule
from x400milter.engine.smtp.relay import Relay
from x400milter.link.messages import Deliver, Delivered, Outcome
from x400milter.mail.envelope import Mail
from x400milter.mixer.context import MixerContext, ToMail
from x400milter.mixer.to_mail import to_mail
from x400milter.runtime.offload import offload_conversion
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.envelope import Message, Probe
from x400milter.x400.p1.report import Report

_LOOP = Failure(
    "5.4.6",
    "the address is in the gateway's own domain, so the mail would come back to X.400",
    diagnostic=Diagnostic.LOOP_DETECTED,
)


def _ours(apdu: Message | Probe | Report) -> list[int]:
    if isinstance(apdu, Report):
        return [0]
    return [at for at, one in enumerate(apdu.recipients) if one.responsible]


class DeliveryToMail:
    def __init__(
        self,
        config: Config,
        context: MixerContext,
        relay: Relay,
        find_message_ids: Callable[[Iterable[str]], Awaitable[dict[str, str]]],
    ) -> None:
        self._config = config
        self._context = context
        self._relay = relay
        self._find_message_ids = find_message_ids

    async def deliver(self, request: Deliver, content: bytes) -> Delivered:
        """The agent tries again whatever has no outcome, and everything if this raises."""
        if request.form == "mule":
            return await deliver_mule(content, self._relay)
        converted = await offload_conversion(partial(self._convert, request, content, {}), len(content))
        if converted.unknown_ids:  # a reply names a Message-ID that was too long for X.400
            try:
                originals = await self._find_message_ids(converted.unknown_ids)
            except Unavailable as error:
                return Delivered(
                    dict.fromkeys((*converted.positions, *converted.refused), Outcome(try_later(str(error))))
                )
            if originals:
                del converted  # so that only one result is in memory
                convert = partial(self._convert, request, content, originals)
                converted = await offload_conversion(convert, len(content))
        outcomes = {position: Outcome(failure) for position, failure in converted.refused.items()}
        if converted.mail is None:  # a probe, or nobody is left to serve
            outcomes.update(dict.fromkeys(converted.positions, Outcome()))
            return Delivered(outcomes, converted.message_id, converted.references)
        seen = history.as_mail(converted.mail, converted.header)
        seen = history.with_recipients(seen, converted.mail.envelope.recipients)
        outcomes.update(await self._send(converted.mail, converted.positions))
        return Delivered(outcomes, converted.message_id, converted.references, seen)

    def _convert(self, request: Deliver, content: bytes, originals: dict[str, str]) -> ToMail:
        apdu = decode_apdu(content, WIDEST_LIMITS)  # `to_mail` holds it to the limits, for a report
        try:
            return to_mail(apdu, self._context, request.profile, datetime.now(UTC), originals)
        except Exception as error:
            return ToMail(None, (), dict.fromkeys(_ours(apdu), failure_for(error)), "")

    async def _send(self, mail: Mail, positions: tuple[int, ...]) -> dict[int, Outcome]:
        onward = {
            position: recipient
            for position, recipient in zip(positions, mail.envelope.recipients, strict=True)
            if not is_gateway_address(recipient.address, self._config)
        }
        envelope = replace(mail.envelope, recipients=tuple(onward.values()))
        outcomes = await self._relay.send(Mail(envelope, mail.content))
        return dict.fromkeys(positions, Outcome(_LOOP)) | dict(zip(onward, outcomes, strict=True))

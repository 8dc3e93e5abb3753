"""Writing the mm-message body part, by which a military message forwards another (STANAG 4406 Annex A)."""

from collections.abc import Iterable

from msgspec.structs import replace

from x400milter.asn1 import ber
from x400milter.x400.oids import MM_MESSAGE, MM_MESSAGE_PARAMETERS
from x400milter.x400.p2.body import ExtendedPart, External
from x400milter.x400.p2.content import encode_body_part
from x400milter.x400.p2.ipm import BodyPart, ForwardedMessage


def with_mm_messages(parts: Iterable[BodyPart]) -> tuple[BodyPart, ...]:
    """An mm-message must have a delivery envelope, so a part without one stays body part 9."""
    return tuple(_mm_message(part) if isinstance(part, ForwardedMessage) else part for part in parts)


def _mm_message(part: ForwardedMessage) -> BodyPart:
    part = replace(part, ipm=replace(part.ipm, body=with_mm_messages(part.ipm.body)))
    if part.envelope is None:
        return part
    # Both members are encoded as those of body part 9.
    parameters, data = ber.children(ber.parse(encode_body_part(part)))
    return ExtendedPart(
        External(MM_MESSAGE, bytes(data.raw)), External(MM_MESSAGE_PARAMETERS, bytes(parameters.raw))
    )

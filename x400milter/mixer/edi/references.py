"""What the history keeps of an interchange's header, so that `track` finds the message by it."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from x400milter.base.errors import DecodeError
from x400milter.base.limits import Limits
from x400milter.edi.header import Header, Party
from x400milter.edi.reader import MOST_MESSAGE_TYPES, read_header
from x400milter.mail.header import one_line
from x400milter.mixer.body.information_types import walk
from x400milter.mixer.body.parts import harpoon
from x400milter.mixer.body.parts.interchange import interchange_in, standard_of
from x400milter.mixer.context import References
from x400milter.x400.p2.body import IA5Text
from x400milter.x400.p2.ipm import BodyPart

_MOST_INTERCHANGES = 100  # of one message


def references_from(
    sender: Party | None, recipient: Party | None, reference: str, types: Sequence[str]
) -> References:
    values = (
        ("EDI sender", sender.identification if sender else ""),
        ("EDI recipient", recipient.identification if recipient else ""),
        ("EDI reference", reference),
        *(("EDI type", kind) for kind in types[:MOST_MESSAGE_TYPES]),
    )
    return tuple((label, one_line(value)) for label, value in values if value)


def references_of(header: Header) -> References:
    references: list[tuple[str, str]] = []
    for one in (header, *header.following):
        references += references_from(one.sender, one.recipient, one.control_reference, one.message_types)
    return tuple(dict.fromkeys(references))


def references_in(parts: Iterable[BodyPart], limits: Limits) -> References:
    """A header that cannot be read gives none, and does not stop the message."""
    references: list[tuple[str, str]] = []
    for octets in islice(_interchanges(parts, limits), _MOST_INTERCHANGES):
        with contextlib.suppress(DecodeError):
            references += references_of(read_header(octets))
    return tuple(dict.fromkeys(references))


def _interchanges(parts: Iterable[BodyPart], limits: Limits) -> Iterator[bytes]:
    for part in walk(parts):
        if octets := interchange_in(part):
            yield octets
        elif isinstance(part, IA5Text):
            with contextlib.suppress(DecodeError):
                if entity := harpoon.find(part, limits):
                    yield from (one.decoded() for one in entity.walk() if not one.parts and standard_of(one))

"""EDI interchanges among the parts of any message (RFC 1767).

An interchange may look like text, but its line ends can be separators or binary data. So it is treated as a
file wherever it is met, and keeps its octets.
"""

import re

from x400milter.edi.interchange import OPENING_OCTETS, Standard, recognise
from x400milter.mail import transfer
from x400milter.mail.mime import Entity
from x400milter.x400.charset import iso2022
from x400milter.x400.p2 import body
from x400milter.x400.p2.ipm import BodyPart

CONSENT = "application/edi-consent"  # any format that the partners have agreed on
MEDIA_TYPES = frozenset(standard.media_type.lower() for standard in Standard)
# ESC and the shifts, which a reader of ISO 2022 obeys and does not pass on.
CODE_EXTENSION = re.compile(rb"[\x1b\x0e\x0f\x8e\x8f]")

_ENCODED_OPENING = 4 * OPENING_OCTETS  # quoted-printable may take over three times the room
_LEADING_ESCAPES = re.compile(rb"(?>\x1b[ -/]{0,3}[0-~]|\x0f)*+")


def standard_of(entity: Entity) -> Standard | None:
    """By the first octets of a part that is not split further. The rest is not decoded."""
    return recognise(transfer.decode(entity.body[:_ENCODED_OPENING], entity.encoding))


def is_interchange(entity: Entity) -> bool:
    return entity.media_type in MEDIA_TYPES or standard_of(entity) is not None


def interchange_in(part: BodyPart) -> bytes | None:
    """The octets of the interchange that a body part holds, if it holds one."""
    match part:
        case body.IA5Text() | body.BilaterallyDefined() | body.FileTransfer() | body.MimePart():
            octets = part.data
        case body.Teletex(pages=(page,)):
            octets = page
        case body.GeneralText():
            return _in_general_text(part)
        case _:
            return None
    return bytes(octets) if recognise(bytes(octets[:OPENING_OCTETS])) else None


def _in_general_text(part: body.GeneralText) -> bytes | None:
    """The escape sequences belong to the body part, and not to the interchange (RFC 2157 6.2)."""
    escapes = _LEADING_ESCAPES.match(part.data)
    start = escapes.end() if escapes else 0
    if not recognise(bytes(part.data[start : start + OPENING_OCTETS])):
        return None
    if not CODE_EXTENSION.search(part.data, start):
        return bytes(part.data[start:])
    # Some systems repeat them on every line.
    text = iso2022.decode(bytes(part.data), part.character_sets)
    if text is None:
        return None
    number = iso2022.single_set(text, part.character_sets)
    return text.encode(iso2022.CHARSETS[number] if number else "utf-8", "replace")

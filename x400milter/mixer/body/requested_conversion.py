"""The sender's say in how a part is converted (RFC 2157 chapter 4)."""

import re
from collections.abc import Iterable
from itertools import islice

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.mail.header import Header
from x400milter.mail.lexer import INNERMOST_COMMENT
from x400milter.mail.mime import media_type_of
from x400milter.mail.parameters import read_parameters
from x400milter.mixer.body.parts import ftbp, oids, x400_bp
from x400milter.mixer.body.parts.leaf import Leaf, make_leaf
from x400milter.x400.p2 import body
from x400milter.x400.p2.external import octets_of
from x400milter.x400.p2.heading import Heading
from x400milter.x400.p2.ipm import BodyPart

FIELD = "Wanted-X400-Conversion"
THIS_PART = ""

_WISH = re.compile(r'(?:from "?([^ "]++)"? )?(?:to ([^ ]++) )?in (bp14|bp15|ftbp|ia5)')
_MOST_CONVERSIONS = 256
_ENCAPSULATING_FTBP = ("application/ftbp", "application/x-ftbp")


class Wish(Struct, frozen=True):
    """One Wanted-X400-Conversion field: the body part that the sender of a mail asks for."""

    carrier: str  # bp14, bp15, ftbp or ia5
    oid: str | None  # the type of part or the application; None asks for encapsulation


class WantedConversion(Struct, frozen=True):
    """One element of wanted-MIME-conversions: the MIME type that an X.400 originator asks for."""

    x400_type: int | str  # a basic part's number, or an object identifier
    ftbp: bool  # the identifier is an application reference
    mime_type: str
    encoding: str
    parameters: str


def read_wishes(header: Header) -> dict[str, Wish]:
    """By the media type that each is for, or THIS_PART. A field that cannot be read is ignored."""
    wishes: dict[str, Wish] = {}
    for field in header.all(FIELD):
        found = _WISH.fullmatch(" ".join(INNERMOST_COMMENT.sub(" ", field.value).lower().split()))
        if found and (found[2] in (None, "tunnel") or oids.is_oid(found[2])):
            wish = Wish(found[3], None if found[2] == "tunnel" else found[2])
            wishes.setdefault(found[1] or THIS_PART, wish)
    return wishes


def read_conversions(heading: Heading) -> list[WantedConversion]:
    """The wanted-MIME-conversion extension (4.2). One that cannot be read is ignored."""
    try:
        return [
            _conversion(element)
            for extension in heading.extensions
            if extension.type == oids.WANTED_MIME_CONVERSIONS and extension.value
            for element in islice(ber.children(ber.parse(extension.value)), _MOST_CONVERSIONS)
        ]
    except DecodeError:
        return []


def _conversion(element: ber.Element) -> WantedConversion:
    members = list(islice(ber.children(element), 3))
    if len(members) != 2:
        raise DecodeError("a wanted conversion is not a pair of types")
    choice, mime = members
    number, value = _tagged(choice)
    strings = {
        0 if member.tag == ber.IA5_STRING else _tagged(member)[0]: _tagged(member)[1].decode("latin-1")
        for member in ber.children(mime)
    }
    x400_type = ber.decode_integer(value) if number == 0 else ber.decode_oid(value)
    return WantedConversion(x400_type, number == 2, *(strings.get(tag, "") for tag in range(3)))


def _tagged(element: ber.Element) -> tuple[int, bytes]:
    """The tag's number and the contents. The RFC does not say whether its tags are implicit."""
    return element.tag & 0x1F, bytes((ber.parse(element.value) if element.constructed else element).value)


def wanted_for(part: BodyPart, conversions: Iterable[WantedConversion]) -> WantedConversion | None:
    application = part.application if isinstance(part, body.FileTransfer) else None
    for conversion in conversions:
        if conversion.x400_type == (application if conversion.ftbp else x400_bp.type_of(part)):
            return conversion
    return None


def as_wanted(part: BodyPart, usual: Leaf | None, conversion: WantedConversion) -> Leaf | None:
    """The part as the MIME type that is asked for, or else `usual`, its own mapping (4.2)."""
    media_type = media_type_of(conversion.mime_type)
    if media_type == x400_bp.MEDIA_TYPE:
        return x400_bp.to_mail(part)
    if media_type is None or media_type.startswith(("multipart/", "message/")):
        return usual
    if usual and usual.media_type == media_type:
        return usual
    parameters = read_parameters(f"; {conversion.parameters}")
    if isinstance(part, body.FileTransfer):
        if media_type in _ENCAPSULATING_FTBP:
            media_type = f"application/x-ftbp.{part.application}"
            if ftbp.application_for(media_type) is None:
                return usual
        return make_leaf(media_type, part.data, parameters, ftbp.to_mail(part).header.without("Content-Type"))
    if isinstance(part, body.ExtendedPart):
        data = octets_of(part.data)
    elif isinstance(part, body.BilaterallyDefined | body.IA5Text | body.MimePart):
        data = part.data
    else:
        data = None
    return usual if data is None else make_leaf(media_type, data, parameters)

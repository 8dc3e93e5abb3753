"""Any X.400 body part in MIME, as application/x400-bp (RFC 2157 3.2)."""

from x400milter.base.errors import DecodeError, LimitExceeded, Refused
from x400milter.base.limits import Limits
from x400milter.mixer.body.parts import oids
from x400milter.mixer.body.parts.leaf import Leaf, make_leaf
from x400milter.x400.p2 import body
from x400milter.x400.p2.content import decode_body_part, encode_body_part
from x400milter.x400.p2.ipm import BodyPart, ForwardedMessage

MEDIA_TYPE = "application/x400-bp"

_TYPES: dict[type, int | str] = {
    body.IA5Text: 0,
    body.G3Fax: 3,
    body.Teletex: 5,
    ForwardedMessage: 9,
    body.BilaterallyDefined: 14,
    body.GeneralText: oids.GENERAL_TEXT,
    body.FileTransfer: oids.FILE_TRANSFER,
    body.MimePart: oids.BP15_MIME,
}


def type_of(part: BodyPart) -> int | str:
    """The tag number of a basic part, or the object identifier of an extended one."""
    if isinstance(part, body.OtherBasicPart):
        return part.number
    return part.data.type if isinstance(part, body.ExtendedPart) else _TYPES[type(part)]


def to_mail(part: BodyPart) -> Leaf:
    return make_leaf(MEDIA_TYPE, encode_body_part(part, strict=False), {"bp-type": str(type_of(part))})


def to_x400(data: bytes, limits: Limits) -> BodyPart | None:
    """None unless the data is a body part that can be written again."""
    try:
        part = decode_body_part(data, limits)
        encode_body_part(part)  # it is about to be written strictly, as part of an IPM
    except LimitExceeded:
        raise
    except DecodeError, Refused:
        return None
    # The decoder keeps a malformed part of a known type as a bare number, and peers would choke on it.
    malformed = isinstance(part, body.OtherBasicPart) and part.number in (*_TYPES.values(), 15)
    return None if malformed else part

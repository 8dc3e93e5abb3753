"""Body part 13: lines of ISO 6937 text. X.420 never had it, but Microsoft Exchange sent text so."""

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import Limits
from x400milter.x400.charset import iso6937
from x400milter.x400.p2.body import OtherBasicPart

_TAG = 0xAD


def iso6937_text(part: OtherBasicPart, limits: Limits) -> str | None:
    """None for a part of another type, or a malformed one."""
    if part.encoding[0] != _TAG:
        return None
    try:
        inside = ber.children(ber.parse(part.encoding, limits))
        _, data = next(inside, None), next(inside, None)
        if data is None or data.tag != ber.SEQUENCE or next(inside, None):
            return None
        lines = bytearray()
        for line in ber.children(data):
            lines += bytes(ber.octets(line)).removesuffix(b"\r\n") + b"\r\n"
    except LimitExceeded:
        raise
    except DecodeError:
        return None
    return iso6937.decode(bytes(lines))

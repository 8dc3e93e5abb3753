"""The content of EDI messaging: an EDIM or an EDIN."""

from x400milter.asn1 import ber
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.x400.p2.content import MESSAGE, NOTIFICATION, read_information_object
from x400milter.x400.x435.body_codec import EDIMReader, write_edim
from x400milter.x400.x435.edim import EDIM
from x400milter.x400.x435.edin import EDIN
from x400milter.x400.x435.notification_codec import read_edin, write_edin


def decode_edi_content(data: ber.Octets, limits: Limits = DEFAULT_LIMITS) -> EDIM | EDIN:
    """Raises DecodeError."""
    content = read_information_object(data, "an EDI", limits)
    if content.tag == MESSAGE:
        return EDIMReader(limits).edim(content)
    return read_edin(ber.inner(content), limits)


def encode_edi_content(content: EDIM | EDIN) -> bytes:
    """Raises Refused for a value outside X.435's bounds and alphabets."""
    if isinstance(content, EDIM):
        return b"".join(write_edim(MESSAGE, content))
    return ber.tlv(NOTIFICATION, *write_edin(content))

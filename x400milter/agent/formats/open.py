"""Opens content by its form."""

from msgspec.structs import replace

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.formats.mule import MuleMessage, OversizedMuleMessage
from x400milter.agent.formats.x400.message import X400Message, X400Report
from x400milter.agent.formats.x400.oversized import open_oversized
from x400milter.asn1.ber import Octets
from x400milter.base.limits import MOST_RECIPIENTS, Limits
from x400milter.link.messages import Form
from x400milter.runtime.spool import in_memory
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.report import Report


def open_message(form: Form, content: Octets, limits: Limits, *, from_engine: bool = False) -> StoredMessage:
    """Raises DecodeError."""
    if form == "mule":
        return MuleMessage(in_memory(content), limits)
    # Too many recipients can be reported on, if they are read.
    apdu = decode_apdu(content, replace(limits, recipients=MOST_RECIPIENTS))
    if isinstance(apdu, Report):
        return X400Report(apdu, content, traced=from_engine)
    return X400Message(apdu, content, traced=from_engine)


def open_start(form: Form, start: bytes, size: int, limits: Limits) -> StoredMessage:
    """The start of a message that is too large, which can only be reported on. Raises DecodeError."""
    return OversizedMuleMessage(start, limits) if form == "mule" else open_oversized(start, size, limits)

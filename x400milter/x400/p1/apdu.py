"""The MTS-APDU of X.419: a message, a report or a probe. The editions of 1984 and 1988 read alike."""

from x400milter.asn1 import ber
from x400milter.asn1.schema import leading_members
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.x400.name_codec import ADDRESS
from x400milter.x400.p1.envelope import Message, Probe
from x400milter.x400.p1.envelope_codec import read_message, read_probe, write_message, write_probe
from x400milter.x400.p1.report import Report
from x400milter.x400.p1.report_codec import read_report, write_report
from x400milter.x400.trace_codec import TRANSFER

APDU = Message | Report | Probe

_MESSAGE = 0xA0
_REPORT = 0xA1
_PROBE = 0xA2


def compile_modules() -> None:
    """Compiles the ASN.1 now, so that a server's first message does not wait and its workers share the
    result.
    """
    ADDRESS.compile()
    TRANSFER.compile()


def decode_apdu(data: ber.Octets, limits: Limits = DEFAULT_LIMITS) -> APDU:
    """Content is not copied or looked into. Raises DecodeError."""
    if len(data) > limits.message_size:
        raise LimitExceeded(f"the APDU is over {limits.message_size} bytes (limits.message_size)")
    if not data or data[0] not in (_MESSAGE, _REPORT, _PROBE):
        raise DecodeError("this is not an X.400 message, report or probe (a BER MTS-APDU)")
    apdu = ber.parse(data, limits)
    if apdu.tag == _MESSAGE:
        envelope, content = leading_members(apdu, "message", ber.SET, ber.OCTET_STRING)
        return read_message(envelope, content, limits)
    if apdu.tag == _REPORT:
        envelope, content = leading_members(apdu, "report", ber.SET, ber.SET)
        return read_report(envelope, content, limits)
    return read_probe(apdu, limits)


def encode_apdu(apdu: APDU, *, strict: bool = True) -> bytes:
    """Raises Refused for a value outside X.411's bounds and alphabets.

    A relay turns `strict` off, so that what a peer wrote past a bound goes on as it came.
    """
    return b"".join(apdu_parts(apdu, strict=strict))


def apdu_parts(apdu: APDU, *, strict: bool = True) -> list[ber.Octets]:
    """What `encode_apdu` joins. The content is one of them, and is not copied."""
    if isinstance(apdu, Message):
        return ber.wrap(_MESSAGE, *write_message(apdu, strict))
    if isinstance(apdu, Report):
        return ber.wrap(_REPORT, *write_report(apdu, strict))
    return [write_probe(apdu, strict)]

"""The content of interpersonal messaging (X.420): an IPM or an IPN. P772 has the same form."""

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.x400.name_codec import ADDRESS
from x400milter.x400.p2.body_reader import BodyReader
from x400milter.x400.p2.body_writer import write_ipm, write_part
from x400milter.x400.p2.file_codec import FILE_TRANSFER
from x400milter.x400.p2.heading_codec import INTERPERSONAL
from x400milter.x400.p2.ipm import IPM, BodyPart
from x400milter.x400.p2.ipn import IPN
from x400milter.x400.p2.ipn_codec import read_ipn, write_ipn

MESSAGE = 0xA0
NOTIFICATION = 0xA1


def compile_modules() -> None:
    """Compiles the ASN.1 now, so that a server's first message does not wait and its workers share the
    result.
    """
    for schema in (ADDRESS, INTERPERSONAL, FILE_TRANSFER):
        schema.compile()


def read_information_object(data: ber.Octets, kind: str, limits: Limits) -> ber.Element:
    """The MESSAGE or NOTIFICATION that a content holds. X.435 has the same two tags."""
    if len(data) > limits.message_size:
        raise LimitExceeded(f"the content is over {limits.message_size} bytes (limits.message_size)")
    if not data or data[0] not in (MESSAGE, NOTIFICATION):
        raise DecodeError(f"the content is not {kind} message or notification")
    content = ber.read(data, limits)
    # Padding does no harm, but anything else would be lost.
    if any(memoryview(data)[len(content.raw) :]):
        raise DecodeError("stray bytes follow the content")
    return content


def decode_content(data: ber.Octets, limits: Limits = DEFAULT_LIMITS) -> IPM | IPN:
    """Raises DecodeError."""
    content = read_information_object(data, "an interpersonal", limits)
    return BodyReader(limits).ipm(content) if content.tag == MESSAGE else read_ipn(content, limits)


def encode_content(content: IPM | IPN, *, strict: bool = True) -> bytes:
    """Raises Refused for a value outside X.420's bounds and alphabets, unless `strict` is off."""
    if isinstance(content, IPM):
        return b"".join(write_ipm(MESSAGE, content, strict))
    return b"".join(write_ipn(NOTIFICATION, content, strict))


def decode_body_part(data: ber.Octets, limits: Limits = DEFAULT_LIMITS) -> BodyPart:
    """One part with its tag, as application/x400-bp carries it."""
    element = ber.parse(data, limits)
    if element.raw[0] & 0xC0 != 0x80:
        raise DecodeError("this is not a body part: its tag is not context-specific")
    return BodyReader(limits).part(element)


def encode_body_part(part: BodyPart, *, strict: bool = True) -> bytes:
    return b"".join(write_part(part, strict))

"""The X.400 content types that the gateway knows: what each is called, and how it becomes mail.

A type converts if its row has a reader, which gives the content as a message or a notification.
So a new type needs a row and a reader. Content of any other type is relayed. Where it would become mail it
is refused, or wrapped as wrapped_content.py says.
"""

from collections.abc import Callable

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.asn1.ber import Octets
from x400milter.base.errors import DecodeError, Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.base.limits import Limits
from x400milter.mixer.notation import format_labelled, format_oid
from x400milter.x400.common import ContentType
from x400milter.x400.p2.content import decode_content
from x400milter.x400.p2.external import read_external
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.p2.ipn import IPN
from x400milter.x400.p772.military_extensions import P772
from x400milter.x400.x435.content import decode_edi_content
from x400milter.x400.x435.edim import EDIM
from x400milter.x400.x435.edin import EDIN

Content = IPM | IPN | EDIM | EDIN
ContentReader = Callable[[Octets, Limits], Content]


class _Row(Struct, frozen=True):
    label: str = ""  # of a built-in type, in X400-Content-Type (RFC 2156 5.3.6)
    known_as: str = ""  # added for people, in the text of a failure
    reader: ContentReader | None = None


def from_external(content: Octets, limits: Limits) -> tuple[str, Octets]:
    """The type and the content that were put in an EXTERNAL to pass an MTA of 1984 (X.419 Annex B)."""
    element = ber.parse(content, limits)
    external = read_external(element) if element.tag == ber.EXTERNAL else None
    if external is None or external.type is None:
        raise DecodeError("it is not an EXTERNAL that names the type of its value")
    return external.type, external.value


def _read_external(content: Octets, limits: Limits) -> Content:
    content_type, inner = from_external(content, limits)
    return reader_for(content_type)(inner, limits)


_CONTENT_TYPES: dict[int | str, _Row] = {
    ContentType.UNIDENTIFIED: _Row("Unidentified"),
    ContentType.EXTERNAL: _Row("External", reader=_read_external),
    ContentType.IPM_1984: _Row("P2-1984", reader=decode_content),
    ContentType.IPM_1988: _Row("P2-1988", reader=decode_content),
    ContentType.EDI: _Row("EDI", known_as="X.435", reader=decode_edi_content),
    ContentType.VOICE: _Row("Voice"),
    "2.6.1.10.0": _Row(known_as="P2 of 1984", reader=decode_content),  # X.420 Annex C
    "2.6.1.10.1": _Row(known_as="P2 of 1988", reader=decode_content),
    "2.6.7.10.0": _Row(known_as="X.435", reader=decode_edi_content),
    P772: _Row(known_as="STANAG 4406 P772", reader=decode_content),
    "1.3.26.0.4406.0.4.2": _Row(known_as="STANAG 4406 compressed data"),
    "1.2.840.113549.1.9.16.1.6": _Row(known_as="CMS, as for signed or encrypted P772"),
    "1.2.840.113549.1.7.2": _Row(known_as="CMS signed data, as for signed P772"),
    "1.2.840.113549.1.7.3": _Row(known_as="CMS enveloped data, as for encrypted P772"),
}


def format_content_type(content_type: int | str) -> str:
    """The value of X400-Content-Type."""
    if isinstance(content_type, str):
        return format_oid(content_type)
    return format_labelled(content_type, _CONTENT_TYPES.get(content_type, _Row()).label)


def describe_content_type(content_type: int | str) -> str:
    """Its name for the text of a failure."""
    name = format_content_type(content_type) if isinstance(content_type, int) else content_type
    known_as = _CONTENT_TYPES.get(content_type, _Row()).known_as
    return f"{name} ({known_as})" if known_as else name


def converts(content_type: int | str) -> bool:
    return _CONTENT_TYPES.get(content_type, _Row()).reader is not None


def reader_for(content_type: int | str) -> ContentReader:
    """Raises Refused for a type that does not convert."""
    if reader := _CONTENT_TYPES.get(content_type, _Row()).reader:
        return reader
    text = f"X.400 content of type {describe_content_type(content_type)} cannot be converted to Internet mail"
    text += " (profile.unknown_content)"
    raise Refused(Failure("5.6.1", text, diagnostic=Diagnostic.CONTENT_TYPE_NOT_SUPPORTED))

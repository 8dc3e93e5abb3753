"""X.400 content that cannot be converted, as a MIME body that holds its exact octets (RFC 3854)."""

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.base.limits import Limits
from x400milter.mail import mime_writer
from x400milter.mail.mime_writer import MimeBody
from x400milter.mail.parameters import parameter_field

_CONTENT_INFO = "1.2.840.113549.1.9.16.1.6"  # RFC 3855 2.2
_MIME_DATA = "1.2.840.113549.1.7.1"
_PROTECTIONS = {"1.2.840.113549.1.7.2": "signed", "1.2.840.113549.1.7.3": "enveloped"}
_CMS_CONTENT = 0xA0


def _member(holder: ber.Element, tag: int) -> ber.Element:
    found = next((member for member in ber.children(holder) if member.tag == tag), None)
    if found is None:
        raise DecodeError("this is not a CMS object")
    return found


def _type_of(holder: ber.Element) -> str:
    return ber.decode_oid(_member(holder, ber.OBJECT_IDENTIFIER).value)


def _smime_type(content: ber.Octets, limits: Limits) -> str | None:
    """None unless the content is a signed or an enveloped CMS object (3.2.1 and 3.3.1)."""
    try:
        info = ber.parse(content, limits)
        protection = _PROTECTIONS.get(_type_of(info))
        protected = _type_of(_member(ber.inner(_member(info, _CMS_CONTENT)), ber.SEQUENCE))
    except DecodeError:
        return None
    if protection is None:
        return None
    if protected == _MIME_DATA:
        return f"{protection}-data"
    return "signed-x400" if protected in _PROTECTIONS else f"{protection}-x400"  # the innermost (3.4.1)


def wrapped(content_type: int | str, content: ber.Octets, limits: Limits) -> MimeBody:
    if content_type == _CONTENT_INFO and (smime_type := _smime_type(content, limits)):
        media_type, parameters, name = "application/pkcs7-mime", {"smime-type": smime_type}, "smime.p7m"
    else:
        number = content_type if isinstance(content_type, str) else f"{content_type:d}"
        media_type, parameters, name = "application/x400-content", {"content-type": number}, "content.x400"
    disposition = parameter_field("Content-Disposition", "attachment", {"filename": name})
    return mime_writer.leaf(media_type, content, parameters, [disposition])

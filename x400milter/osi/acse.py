"""ACSE APDUs (X.227)."""

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.osi.members import TaggedMembers, expect, inner, integer, oid
from x400milter.osi.presentation import DataValue, embedded_value

LAYER = "ACSE"
SYNTAX = "2.2.1.0.1"
_AARQ, _AARE, _RLRQ, _RLRE, _ABRT = range(0x60, 0x65)
_CONTEXT_NAME, _RESULT, _DIAGNOSTIC, _USER_INFORMATION = 0xA1, 0xA2, 0xA3, 0xBE
_FROM_USER = 0xA1
ACCEPTED, REJECTED, REJECTED_FOR_NOW = 0, 1, 2
NO_DIAGNOSTIC, NO_REASON_GIVEN, UNSUPPORTED_CONTEXT = 0, 1, 2
RELEASE_REQUEST = ber.tlv(_RLRQ, integer(0x80, 0))
RELEASE_RESPONSE = ber.tlv(_RLRE, integer(0x80, 0))


class Request(Struct, frozen=True):
    application_context: str
    value: DataValue | None


class Response(Struct, frozen=True):
    result: int
    diagnostic: int  # the user's; the provider's counts as no reason
    value: DataValue | None


def _context_name(name: str) -> bytes:
    return ber.tlv(_CONTEXT_NAME, oid(ber.OBJECT_IDENTIFIER, name))


def user_information(context: int, value: bytes) -> bytes:
    # The transfer syntax is named because some peers need it until the contexts are agreed.
    references = oid(ber.OBJECT_IDENTIFIER, "2.1.1") + integer(ber.INTEGER, context)
    return ber.tlv(_USER_INFORMATION, ber.tlv(ber.EXTERNAL, references, ber.tlv(0xA0, value)))


def encode_request(application_context: str, information: bytes) -> bytes:
    return ber.tlv(_AARQ, _context_name(application_context), information)


def encode_response(application_context: str, result: int, diagnostic: int, information: bytes) -> bytes:
    return ber.tlv(
        _AARE,
        _context_name(application_context),
        ber.tlv(_RESULT, integer(ber.INTEGER, result)),
        ber.tlv(_DIAGNOSTIC, ber.tlv(_FROM_USER, integer(ber.INTEGER, diagnostic))),
        information,
    )


def encode_abort(information: bytes) -> bytes:
    return ber.tlv(_ABRT, integer(0x80, 0), information)


def _value(members: TaggedMembers) -> DataValue | None:
    information = members.get(_USER_INFORMATION)
    return embedded_value(inner(information)) if information and information.value else None


def decode_request(element: ber.Element) -> Request:
    members = TaggedMembers(expect(element, _AARQ, "association request"))
    name = inner(members.need(_CONTEXT_NAME, "application context"))
    return Request(ber.decode_oid(name.value), _value(members))


def decode_response(element: ber.Element) -> Response:
    members = TaggedMembers(expect(element, _AARE, "association response"))
    result = ber.decode_integer(inner(members.need(_RESULT, "result")).value)
    source = inner(found) if (found := members.get(_DIAGNOSTIC)) else None
    from_user = source and source.tag == _FROM_USER
    diagnostic = ber.decode_integer(inner(source).value) if source and from_user else NO_REASON_GIVEN
    return Response(result, diagnostic, _value(members))


def decode_abort(element: ber.Element) -> DataValue | None:
    return _value(TaggedMembers(expect(element, _ABRT, "abort")))

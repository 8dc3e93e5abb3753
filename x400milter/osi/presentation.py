"""Presentation PDUs (X.226): the kernel, with BER as the only transfer syntax."""

from collections.abc import Iterator, Mapping

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.osi.members import TaggedMembers, expect, inner, integer, listed, oid

LAYER = "presentation"
_BER = "2.1.1"
_MODE, _X410_PARAMETERS, _NORMAL_PARAMETERS = 0xA0, 0xA1, 0xA2
_X410_MODE, _NORMAL_MODE = 0, 1
_CALLING, _CALLED, _RESPONDING, _CONTEXTS, _RESULTS, _PROVIDER_REASON = 0x81, 0x82, 0x83, 0xA4, 0xA5, 0x8A
_FULLY_ENCODED, _SINGLE_VALUE, _OCTET_ALIGNED = 0x61, 0xA0, 0x81
_USER_ABORT = 0xA0
_ACCEPTED = ber.tlv(ber.SEQUENCE, integer(0x80, 0), oid(0x81, _BER))
_NO_COMMON_TRANSFER_SYNTAX = ber.tlv(ber.SEQUENCE, integer(0x80, 2), integer(0x82, 2))
_PROVIDER_REASONS = {
    1: "it is congested",
    2: "it has reached a limit",
    3: "the address is unknown; check the presentation selector in the address",
    4: "it does not support the protocol version",
    6: "it cannot read our request; check the mode",
    7: "nothing is attached to that selector; check the presentation selector in the address",
}


class Context(Struct, frozen=True):
    id: int
    syntax: str
    usable: bool = True  # BER is among its transfer syntaxes


class DataValue(Struct, frozen=True):
    """A presentation data value."""

    context: int
    element: ber.Element


class Connect(Struct, frozen=True):
    contexts: tuple[Context, ...]
    called: bytes
    value: DataValue


class Answer(Struct, frozen=True):
    """An accept or a refusal in normal mode."""

    all_accepted: bool
    value: DataValue | None
    provider_reason: str


def encode_value(context: int, *pieces: ber.Octets) -> bytes:
    values = ber.wrap(ber.SEQUENCE, integer(ber.INTEGER, context), *ber.wrap(_SINGLE_VALUE, *pieces))
    return ber.tlv(_FULLY_ENCODED, *values)


def embedded_value(holder: ber.Element) -> DataValue:
    """The value in a PDV-list or an EXTERNAL, which are alike."""
    members = TaggedMembers(holder)
    context = members.integer(ber.INTEGER, 0)
    if single := members.get(_SINGLE_VALUE):
        return DataValue(context, inner(single))
    return DataValue(context, ber.read(ber.octets(members.need(_OCTET_ALIGNED, "data value"))))


def decode_values(user_data: ber.Element) -> Iterator[DataValue]:
    return map(embedded_value, ber.children(expect(user_data, _FULLY_ENCODED, "user data")))


def _first_value(parameters: TaggedMembers) -> DataValue | None:
    user_data = parameters.get(_FULLY_ENCODED)
    return next(decode_values(user_data), None) if user_data else None


def _with_mode(mode: int, parameters: bytes) -> bytes:
    return ber.tlv(ber.SET, ber.tlv(_MODE, integer(0x80, mode)), parameters)


def _selector(tag: int, selector: bytes) -> bytes:
    return ber.tlv(tag, selector) if selector else b""


def _results(contexts: tuple[Context, ...]) -> bytes:
    return ber.tlv(_RESULTS, *(_ACCEPTED if each.usable else _NO_COMMON_TRANSFER_SYNTAX for each in contexts))


def encode_x410(members: bytes) -> bytes:
    """A connect or an accept in X.410 mode, where RTSE's members are the parameters."""
    return _with_mode(_X410_MODE, ber.tlv(_X410_PARAMETERS, members))


def encode_connect(syntaxes: Mapping[int, str], calling: bytes, called: bytes, user_data: bytes) -> bytes:
    transfer_syntaxes = ber.tlv(ber.SEQUENCE, oid(ber.OBJECT_IDENTIFIER, _BER))
    contexts = (
        ber.tlv(ber.SEQUENCE, integer(ber.INTEGER, id), oid(ber.OBJECT_IDENTIFIER, syntax), transfer_syntaxes)
        for id, syntax in syntaxes.items()
    )
    selectors = _selector(_CALLING, calling) + _selector(_CALLED, called)
    parameters = ber.tlv(_NORMAL_PARAMETERS, selectors, ber.tlv(_CONTEXTS, *contexts), user_data)
    return _with_mode(_NORMAL_MODE, parameters)


def encode_accept(connect: Connect, user_data: bytes) -> bytes:
    responding = _selector(_RESPONDING, connect.called)
    parameters = ber.tlv(_NORMAL_PARAMETERS, responding, _results(connect.contexts), user_data)
    return _with_mode(_NORMAL_MODE, parameters)


def encode_refusal(connect: Connect, user_data: bytes) -> bytes:
    return ber.tlv(ber.SEQUENCE, _results(connect.contexts), user_data)


def encode_abort(user_data: bytes) -> bytes:
    return ber.tlv(_USER_ABORT, user_data)


def _context(element: ber.Element) -> Context:
    members = TaggedMembers(element)
    syntax = ber.decode_oid(members.need(ber.OBJECT_IDENTIFIER, "abstract syntax").value)
    offered = listed(members.need(ber.SEQUENCE, "list of transfer syntaxes"))
    usable = any(name.value == ber.encode_oid(_BER) for name in offered)
    return Context(members.integer(ber.INTEGER, 0), syntax, usable)


def decode_mode(data: bytes) -> tuple[bool, TaggedMembers]:
    """Whether a connect or an accept is in normal mode, and its parameters."""
    members = TaggedMembers(expect(ber.read(data), ber.SET, "connect PDU"))
    normal = TaggedMembers(members.need(_MODE, "mode selector")).integer(0x80, _X410_MODE) == _NORMAL_MODE
    return normal, TaggedMembers(
        members.need(_NORMAL_PARAMETERS if normal else _X410_PARAMETERS, "parameter list")
    )


def decode_connect(parameters: TaggedMembers) -> Connect:
    contexts = tuple(map(_context, listed(parameters.need(_CONTEXTS, "list of contexts"))))
    if (value := _first_value(parameters)) is None:
        raise DecodeError("the connect holds no request for an association")
    return Connect(contexts, parameters.octets(_CALLED), value)


def decode_answer(parameters: TaggedMembers) -> Answer:
    results = listed(found) if (found := parameters.get(_RESULTS)) else []
    return Answer(
        all(TaggedMembers(result).integer(0x80, 0) == 0 for result in results),
        _first_value(parameters),
        _PROVIDER_REASONS.get(parameters.integer(_PROVIDER_REASON, 0), "it gave no reason"),
    )


def decode_abort(data: bytes) -> DataValue | None:
    """The value in a user's abort in normal mode; None for the provider's."""
    element = ber.read(data)
    return _first_value(TaggedMembers(element)) if element.tag == _USER_ABORT else None

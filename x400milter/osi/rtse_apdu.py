"""The members of RTSE's APDUs (X.228). The tags around them depend on the mode."""

from typing import Literal

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.osi import bind
from x400milter.osi.members import TaggedMembers, inner, integer, listed
from x400milter.osi.spdu import Reference

LAYER = "RTSE"
OPEN_REQUEST, OPEN_ACCEPT, OPEN_REJECT, ABORT = 0xB0, 0xB1, 0xB2, 0xB6
REASON, REJECT_DATA = 0x80, 0xA1
LOCAL_PROBLEM, TEMPORARY_PROBLEM, PROTOCOL_ERROR = 0, 3, 4
ABORT_REASONS = {
    LOCAL_PROBLEM: "it has a local problem",
    1: "it found an invalid parameter",
    2: "it does not recognise the activity",
    TEMPORARY_PROBLEM: "it has a temporary problem",
    PROTOCOL_ERROR: "it saw a protocol error",
    5: "it has a permanent problem",
    6: "its MTA gave up",
    7: "the transfer was already complete",
}
_CHECKPOINT, _WINDOW, _DIALOGUE, _PROTOCOL = 0x80, 0x81, 0x82, 0x84
_REQUEST_DATA, _ACCEPT_DATA, _OPEN, _RECOVER = 0xA3, 0xA2, 0xA0, 0xA1
_DEFAULT_WINDOW = 3
_T61_STRING, _UTC_TIME = 0x14, 0x17

Mode = Literal["1988", "1988-x410", "1984"]
_PROTOCOLS: dict[Mode, int] = {"1984": 1, "1988-x410": 12}


class Terms(Struct, frozen=True):
    checkpoint_size: int = 0  # in units of 1024 octets
    window: int = _DEFAULT_WINDOW
    two_way: bool = False

    def answer(self, checkpoint_size: int, window: int) -> Terms:
        """The responder's terms, given its own bounds. A proposed size of 0 leaves the choice to it."""
        size = min(self.checkpoint_size or checkpoint_size, checkpoint_size)
        return Terms(size, min(self.window, window), self.two_way)


class OpenRequest(Struct, frozen=True):
    mode: Mode
    reference: Reference
    terms: Terms
    credentials: bind.Credentials | None = None
    recover: Reference | None = None  # the broken connection, in place of credentials


class OpenAccept(Struct, frozen=True):
    terms: Terms
    credentials: bind.Credentials | None = None
    recover: Reference | None = None


def new_reference(mode: Mode, user: str, utc_time: str) -> Reference:
    tag = ber.OCTET_STRING if mode == "1988" else _T61_STRING
    return Reference(ber.tlv(tag, user.encode("ascii")), ber.tlv(_UTC_TIME, utc_time.encode("ascii")))


def _sizes(terms: Terms) -> bytes:
    checkpoint = integer(_CHECKPOINT, terms.checkpoint_size) if terms.checkpoint_size else b""
    return checkpoint + (integer(_WINDOW, terms.window) if terms.window != _DEFAULT_WINDOW else b"")


def _connection_data(pdu: OpenRequest | OpenAccept, mode: Mode, bind_tag: int) -> bytes:
    if old := pdu.recover:
        additional = ber.tlv(0x80, old.contents[2]) if old.additional else b""
        return ber.tlv(_RECOVER, old.user, old.common, additional)
    value = bind.encode(pdu.credentials) if pdu.credentials else ber.tlv(ber.NULL)
    return ber.tlv(_OPEN, ber.tlv(bind_tag, value) if mode == "1988" else value)


def encode_request(request: OpenRequest) -> bytes:
    return (
        _sizes(request.terms)
        + integer(_DIALOGUE, request.terms.two_way)
        + ber.tlv(_REQUEST_DATA, _connection_data(request, request.mode, bind.ARGUMENT))
        + (integer(_PROTOCOL, _PROTOCOLS[request.mode]) if request.mode in _PROTOCOLS else b"")
    )


def encode_accept(accept: OpenAccept, mode: Mode) -> bytes:
    return _sizes(accept.terms) + ber.tlv(_ACCEPT_DATA, _connection_data(accept, mode, bind.RESULT))


def _read_terms(members: TaggedMembers, two_way: bool) -> Terms:
    terms = Terms(members.integer(_CHECKPOINT, 0), members.integer(_WINDOW, _DEFAULT_WINDOW), two_way)
    if terms.checkpoint_size < 0 or terms.window < 1:
        raise DecodeError("the checkpoint size or the window is out of range")
    return terms


def _read_connection_data(
    members: TaggedMembers, tag: int
) -> tuple[bind.Credentials | None, Reference | None]:
    choice = inner(members.need(tag, "connection data"))
    if choice.tag != _RECOVER:
        return bind.decode(inner(choice)) if choice.value else None, None
    parts = listed(choice)
    if len(parts) not in (2, 3):
        raise DecodeError("the identifier of the connection to recover is malformed")
    return None, Reference(*(ber.tlv(part.tag & 0x1F or _T61_STRING, ber.octets(part)) for part in parts))


def decode_request(members: TaggedMembers, reference: Reference, normal: bool) -> OpenRequest:
    protocol = members.integer(_PROTOCOL, _PROTOCOLS["1984"])
    mode = "1988" if normal else next((mode for mode in _PROTOCOLS if _PROTOCOLS[mode] == protocol), None)
    if mode is None:
        raise DecodeError(f"application protocol {protocol} is not P1")
    terms = _read_terms(members, members.integer(_DIALOGUE, 0) == 1)
    return OpenRequest(mode, reference, terms, *_read_connection_data(members, _REQUEST_DATA))


def decode_accept(members: TaggedMembers, proposed: Terms) -> OpenAccept:
    theirs = _read_terms(members, proposed.two_way)
    terms = proposed.answer(theirs.checkpoint_size, theirs.window)
    return OpenAccept(terms, *_read_connection_data(members, _ACCEPT_DATA))

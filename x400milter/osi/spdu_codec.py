"""Session PDUs to TSDUs and back (X.225, clause 8), with basic concatenation."""

from enum import IntEnum

from x400milter.asn1.ber import Octets
from x400milter.osi import spdu
from x400milter.osi.errors import ProtocolError

_LAYER = "session"


class _Si(IntEnum):
    """SPDU identifiers. Three mean something else when they follow a token SPDU."""

    EXCEPTION_REPORT = 0
    GIVE_TOKENS = DATA = 1
    PLEASE_TOKENS = 2
    FINISH = 9
    DISCONNECT = 10
    REFUSE = 12
    CONNECT = 13
    ACCEPT = 14
    GIVE_CONTROL = 21
    GIVE_CONTROL_ACK = 22
    ABORT = INTERRUPT = 25
    INTERRUPT_ACK = 26
    RESUME = 29
    END = 41
    END_ACK = 42
    START = 45
    EXCEPTION_DATA = 48
    SYNC = 49
    SYNC_ACK = 50
    DISCARD = 57
    DISCARD_ACK = 58


class _Pi(IntEnum):
    """Identifiers of parameters and of their groups."""

    CONNECTION = 1
    CONNECT_ITEMS = 5
    CALLED_USER = 9
    CALLING_USER = 10
    COMMON = 11
    ADDITIONAL = 12
    TOKENS = 16
    TRANSPORT_DISCONNECT = 17
    UNITS = 20
    OPTIONS = 19
    VERSIONS = 22
    ENCLOSURE = 25
    TOKEN_SETTING = 26
    LINKING = 33
    ACTIVITY = 41
    SERIAL = 42
    REASON = 50
    CALLING = 51
    CALLED = 52
    USER_DATA = 193
    EXTENDED_USER_DATA = 194


_Parameters = dict[int, bytes]

_GIVE, _PLEASE = bytes((_Si.GIVE_TOKENS, 0)), bytes((_Si.PLEASE_TOKENS, 0))
_DATA = _GIVE + bytes((_Si.DATA, 0))
_LONG = 0xFF
_DEFAULT_UNITS = b"\x03\x49"
_DATA_TOKEN = b"\x01"
_RESPONDER_SIDE = 0x15  # two bits for each of the data, minor and activity tokens
_RELEASE, _USER_ABORT, _PROTOCOL_ABORT = 1, 2, 4
_END_OF_SSDU = 2
_LONGEST_REFERENCE = 64


def _unit(code: int, *pieces: bytes) -> bytes:
    value = b"".join(pieces)
    if len(value) < _LONG:
        return bytes((code, len(value))) + value
    return bytes((code, _LONG)) + len(value).to_bytes(2) + value


def _optional(code: int, *pieces: bytes) -> bytes:
    return _unit(code, *pieces) if any(pieces) else b""


def _octet(code: int, value: int) -> bytes:
    return bytes((code, 1, value))


def _serial(number: int) -> bytes:
    return _unit(_Pi.SERIAL, b"%d" % number)


def _reference(user_code: int, reference: spdu.Reference) -> bytes:
    return (
        _optional(user_code, reference.user)
        + _optional(_Pi.COMMON, reference.common)
        + _optional(_Pi.ADDITIONAL, reference.additional)
    )


def _negotiation(user_code: int, pdu: spdu.Connect | spdu.Accept) -> bytes:
    items = (
        _octet(_Pi.OPTIONS, 0),
        _octet(_Pi.VERSIONS, pdu.versions),
        _octet(_Pi.TOKEN_SETTING, _RESPONDER_SIDE if pdu.responder_has_tokens else 0),
    )
    return (
        _optional(_Pi.CONNECTION, _reference(user_code, pdu.reference))
        + _unit(_Pi.CONNECT_ITEMS, *items)
        + _unit(_Pi.UNITS, pdu.units.to_bytes(2))
    )


def encode(pdu: spdu.Spdu) -> bytes:
    match pdu:
        case spdu.Data(data):
            return _DATA + data
        case spdu.MinorSync(serial):
            return _GIVE + _unit(_Si.SYNC, _serial(serial))
        case spdu.MinorSyncAck(serial):
            return _PLEASE + _unit(_Si.SYNC_ACK, _serial(serial))
        case spdu.ActivityStart(activity):
            return _GIVE + _unit(_Si.START, _unit(_Pi.ACTIVITY, activity))
        case spdu.ActivityEnd(serial):
            return _GIVE + _unit(_Si.END, _serial(serial))
        case spdu.ActivityEndAck(serial):
            return _PLEASE + _unit(_Si.END_ACK, _serial(serial))
        case spdu.ActivityResume(activity, old_activity, serial, old_reference):
            connection = _reference(_Pi.CALLING_USER, old_reference or spdu.Reference())
            linking = _unit(_Pi.LINKING, connection, _unit(_Pi.ACTIVITY, old_activity), _serial(serial))
            return _GIVE + _unit(_Si.RESUME, linking, _unit(_Pi.ACTIVITY, activity))
        case spdu.ActivityInterrupt(reason):
            return _GIVE + _unit(_Si.INTERRUPT, _octet(_Pi.REASON, reason))
        case spdu.ActivityInterruptAck():
            return _PLEASE + _unit(_Si.INTERRUPT_ACK)
        case spdu.ActivityDiscard(reason):
            return _GIVE + _unit(_Si.DISCARD, _octet(_Pi.REASON, reason))
        case spdu.ActivityDiscardAck():
            return _PLEASE + _unit(_Si.DISCARD_ACK)
        case spdu.ExceptionReport(reason):
            return _PLEASE + _unit(_Si.EXCEPTION_DATA, _octet(_Pi.REASON, reason or spdu.NO_REASON))
        case spdu.PleaseTokens(data):
            return _unit(_Si.PLEASE_TOKENS, _unit(_Pi.TOKENS, _DATA_TOKEN), _optional(_Pi.USER_DATA, data))
        case spdu.GiveControl():
            return _unit(_Si.GIVE_CONTROL)
        case spdu.GiveControlAck():
            return _unit(_Si.GIVE_CONTROL_ACK)
        case spdu.Connect():
            selectors = _optional(_Pi.CALLING, pdu.calling) + _optional(_Pi.CALLED, pdu.called)
            data = _optional(_Pi.USER_DATA, pdu.data)
            return _unit(_Si.CONNECT, _negotiation(_Pi.CALLING_USER, pdu), selectors, data)
        case spdu.Accept():
            rest = _optional(_Pi.CALLED, pdu.responding) + _optional(_Pi.USER_DATA, pdu.data)
            return _unit(_Si.ACCEPT, _negotiation(_Pi.CALLED_USER, pdu), rest)
        case spdu.Refuse(reference, reason, data):
            return _unit(
                _Si.REFUSE,
                _optional(_Pi.CONNECTION, _reference(_Pi.CALLED_USER, reference)),
                _octet(_Pi.TRANSPORT_DISCONNECT, _RELEASE),
                _unit(_Pi.UNITS, spdu.RTSE_UNITS.to_bytes(2)) if reason == spdu.REJECTED_BY_USER else b"",
                _unit(_Pi.REASON, bytes((reason,)), data),
            )
        case spdu.Finish(data):
            release = _octet(_Pi.TRANSPORT_DISCONNECT, _RELEASE)
            return _unit(_Si.FINISH, release, _optional(_Pi.USER_DATA, data))
        case spdu.Disconnect(data):
            return _unit(_Si.DISCONNECT, _optional(_Pi.USER_DATA, data))
        case spdu.Abort(by_user, data):
            why = _octet(_Pi.TRANSPORT_DISCONNECT, _RELEASE | (_USER_ABORT if by_user else _PROTOCOL_ABORT))
            return _unit(_Si.ABORT, why, _optional(_Pi.USER_DATA, data))


def _split(data: memoryview) -> tuple[int, memoryview, memoryview]:
    """The identifier and value of the first SPDU or parameter, and what follows it."""
    if len(data) >= 2:
        start, length = (4, int.from_bytes(data[2:4])) if data[1] == _LONG else (2, data[1])
        if start + length <= len(data):
            return data[0], data[start : start + length], data[start + length :]
    raise ProtocolError(_LAYER, "an SPDU or one of its parameters is cut short")


def _parameters(data: Octets) -> _Parameters:
    found, rest = {}, memoryview(data)
    while rest:
        code, value, rest = _split(rest)
        found[code] = bytes(value)
    return found


def _read_serial(found: _Parameters) -> int:
    digits = found.get(_Pi.SERIAL, b"")
    if not digits.isdigit() or len(digits) > 6:
        raise ProtocolError(_LAYER, "a serial number is missing, or is not one to six digits")
    return int(digits)


def _read_octet(found: _Parameters, code: int, default: int = 0) -> int:
    return value[0] if (value := found.get(code)) else default


def _read_reference(found: _Parameters) -> spdu.Reference:
    user = found.get(_Pi.CALLING_USER) or found.get(_Pi.CALLED_USER, b"")
    parts = (user, found.get(_Pi.COMMON, b""), found.get(_Pi.ADDITIONAL, b""))
    if max(map(len, parts)) > _LONGEST_REFERENCE:
        raise ProtocolError(_LAYER, "the connection identifier is too long")
    return spdu.Reference(*parts)


def _read_negotiation(code: int, found: _Parameters) -> spdu.Connect | spdu.Accept:
    items = _parameters(found.get(_Pi.CONNECT_ITEMS, b""))
    common = (
        _read_reference(_parameters(found.get(_Pi.CONNECTION, b""))),
        found.get(_Pi.USER_DATA) or found.get(_Pi.EXTENDED_USER_DATA, b""),
        _read_octet(items, _Pi.VERSIONS, spdu.VERSION_1),
        int.from_bytes(found.get(_Pi.UNITS, _DEFAULT_UNITS)[:2]),
        _read_octet(items, _Pi.TOKEN_SETTING) & 3 == _RESPONDER_SIDE & 3,
    )
    if code == _Si.CONNECT:
        return spdu.Connect(*common, found.get(_Pi.CALLING, b""), found.get(_Pi.CALLED, b""))
    return spdu.Accept(*common, found.get(_Pi.CALLED, b""))


def _read_alone(code: int, found: _Parameters) -> spdu.Spdu:
    data = found.get(_Pi.USER_DATA, b"")
    match code:
        case _Si.CONNECT | _Si.ACCEPT:
            return _read_negotiation(code, found)
        case _Si.REFUSE:
            reference = _read_reference(_parameters(found.get(_Pi.CONNECTION, b"")))
            return spdu.Refuse(reference, _read_octet(found, _Pi.REASON), found.get(_Pi.REASON, b"")[1:])
        case _Si.FINISH:
            return spdu.Finish(data)
        case _Si.DISCONNECT:
            return spdu.Disconnect(data)
        case _Si.ABORT:
            return spdu.Abort(bool(_read_octet(found, _Pi.TRANSPORT_DISCONNECT) & _USER_ABORT), data)
        case _Si.GIVE_CONTROL:
            return spdu.GiveControl()
        case _Si.GIVE_CONTROL_ACK:
            return spdu.GiveControlAck()
    raise ProtocolError(_LAYER, f"an SPDU of type {code} has no place in P1")


def _read_concatenated(tsdu: memoryview) -> spdu.Spdu:
    code, value, rest = _split(tsdu)
    found = _parameters(value)
    if code == _Si.DATA:
        return spdu.Data(rest, bool(_read_octet(found, _Pi.ENCLOSURE, _END_OF_SSDU) & _END_OF_SSDU))
    if rest:
        raise ProtocolError(_LAYER, "the peer used extended concatenation, which was not agreed")
    match code:
        case _Si.SYNC:
            return spdu.MinorSync(_read_serial(found))
        case _Si.SYNC_ACK:
            return spdu.MinorSyncAck(_read_serial(found))
        case _Si.START:
            return spdu.ActivityStart(found.get(_Pi.ACTIVITY, b""))
        case _Si.END:
            return spdu.ActivityEnd(_read_serial(found))
        case _Si.END_ACK:
            return spdu.ActivityEndAck(_read_serial(found))
        case _Si.RESUME:
            linking = _parameters(found.get(_Pi.LINKING, b""))
            reference = _read_reference(linking)
            return spdu.ActivityResume(
                found.get(_Pi.ACTIVITY, b""),
                linking.get(_Pi.ACTIVITY, b""),
                _read_serial(linking),
                reference if any(reference.contents) else None,
            )
        case _Si.INTERRUPT:
            return spdu.ActivityInterrupt(_read_octet(found, _Pi.REASON))
        case _Si.INTERRUPT_ACK:
            return spdu.ActivityInterruptAck()
        case _Si.DISCARD:
            return spdu.ActivityDiscard(_read_octet(found, _Pi.REASON))
        case _Si.DISCARD_ACK:
            return spdu.ActivityDiscardAck()
        case _Si.EXCEPTION_DATA:
            return spdu.ExceptionReport(_read_octet(found, _Pi.REASON))
        case _Si.EXCEPTION_REPORT:
            return spdu.ExceptionReport(None)
    raise ProtocolError(_LAYER, f"an SPDU of type {code} has no place in P1")


def decode(tsdu: bytes | bytearray) -> list[spdu.Spdu]:
    """What a TSDU says, in the order in which it takes effect."""
    code, value, rest = _split(memoryview(tsdu))
    found = _parameters(value)
    if code not in (_Si.GIVE_TOKENS, _Si.PLEASE_TOKENS):
        return [_read_alone(code, found)]
    pdus = [_read_concatenated(rest)] if rest else []
    if _read_octet(found, _Pi.TOKENS):
        if code == _Si.GIVE_TOKENS:
            raise ProtocolError(_LAYER, "the peer gave single tokens, where RTSE gives control")
        pdus.append(spdu.PleaseTokens(found.get(_Pi.USER_DATA, b"")))
    return pdus

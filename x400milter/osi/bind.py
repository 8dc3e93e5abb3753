"""MTA-bind (X.411), with simple credentials. X.410 mode has the same values without their outer tags."""

from enum import Enum

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.osi.members import TaggedMembers, inner, integer

LAYER = "bind"
ARGUMENT, RESULT, _ERROR = 0xB0, 0xB1, 0xB2
_AUTHENTICATED, _NAME, _CREDENTIALS = 0xA1, 0x80, 0xA1


class Credentials(Struct, frozen=True):
    name: str
    password: bytes | None  # None for strong or protected credentials, which we cannot check

    def __repr__(self) -> str:
        return f"Credentials({self.name!r}, ...)"


class Why(Enum):
    """Why a bind is refused: the bind error of normal mode, and RTSE's reason in X.410 mode."""

    BUSY = (0, 0, "it is busy")
    CANNOT_RECOVER = (0, 1, "it cannot recover the association")
    AUTHENTICATION = (2, 2, "it does not accept our name, password or address; check our_password")
    DIALOGUE_MODE = (3, 3, "it does not accept the dialogue mode; check dialogue and poll")
    SECURITY_CONTEXT = (4, 2, "it wants a security context, which we do not support")
    CONFIDENTIALITY = (5, 2, "it wants a confidential association; check tls")

    def __init__(self, bind_error: int, refuse_reason: int, text: str) -> None:
        self.bind_error = bind_error
        self.refuse_reason = refuse_reason
        self.text = text


def encode(credentials: Credentials) -> bytes:
    password = credentials.password or b""
    simple = ber.tlv(ber.IA5_STRING if password.isascii() else ber.OCTET_STRING, password)
    name = ber.tlv(_NAME, credentials.name.encode("ascii", "replace"))
    return ber.tlv(_AUTHENTICATED, name, ber.tlv(_CREDENTIALS, simple))


def decode(element: ber.Element) -> Credentials | None:
    """An argument or a result; None when it holds no authentication."""
    if element.tag in (ARGUMENT, RESULT):
        element = inner(element)
    if element.tag != _AUTHENTICATED:
        return None
    members = TaggedMembers(element)
    name = members.octets(_NAME).decode("ascii", "replace")
    if not (credentials := members.get(_CREDENTIALS)) or (password := inner(credentials)).tag == ber.NULL:
        return Credentials(name, b"")
    # Peers of 1984 may use any type of string; the other kinds of credentials have context tags.
    return Credentials(name, bytes(ber.octets(password)) if password.tag < 0x40 else None)


def encode_error(why: Why) -> bytes:
    return ber.tlv(_ERROR, integer(ber.INTEGER, why.bind_error))


def decode_error(element: ber.Element) -> Why | None:
    if element.tag == _ERROR:  # PP leaves this tag out
        element = inner(element)
    code = ber.decode_integer(element.value) if element.tag == ber.INTEGER else None
    return next((why for why in Why if why.bind_error == code), None)

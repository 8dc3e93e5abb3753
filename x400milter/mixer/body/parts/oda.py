"""The ODA body part and application/oda (RFC 2161)."""

from collections.abc import Mapping

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.mail.header import Field
from x400milter.mail.mime_writer import content_type
from x400milter.mixer.body.parts import oids
from x400milter.mixer.body.parts.leaf import Leaf, make_leaf
from x400milter.x400.p2.body import ExtendedPart, External

MEDIA_TYPE = "application/oda"

_CLASSES = ("formatted", "processable", "formatted-processable")
_PROFILE, _CLASS = 0x80, 0x81
_BARE = {"x-sequence": "added"}


def to_x400(leaf: Leaf) -> ExtendedPart | None:
    """None if a parameter has a value that the body part has no number for."""
    parameters = leaf.parameters
    profile = parameters.get("profile", "Q112").upper().replace("Q112", oids.ODA_PROFILE_Q112)
    kind = parameters.get("class", _CLASSES[-1]).lower()
    if kind not in _CLASSES or not oids.is_oid(profile):
        return None
    members = ber.tlv(_PROFILE, ber.encode_oid(profile)), ber.tlv(_CLASS, bytes([_CLASSES.index(kind)]))
    value = ber.tlv(ber.SEQUENCE, leaf.data) if _is_stream(leaf.data) else leaf.data
    data = External(oids.ODA, value, octet_aligned=not _is_one_sequence(value))
    return ExtendedPart(data, External(oids.ODA, ber.tlv(ber.SET, *members)))


def lost_fields(leaf: Leaf) -> tuple[Field, ...]:
    """What `to_mail` needs to give the same octets back."""
    return (content_type(MEDIA_TYPE, _BARE),) if _is_stream(leaf.data) else ()


def to_mail(part: ExtendedPart, noted: Mapping[str, str]) -> Leaf | None:
    if part.data.type != oids.ODA:
        return None
    profile, kind = read_parameters(part)
    parameters = {}
    if profile:
        parameters["profile"] = "Q112" if profile == oids.ODA_PROFILE_Q112 else profile
    if kind:
        parameters["class"] = kind
    data = part.data.value
    if noted == _BARE and _is_one_sequence(data):
        data = bytes(ber.parse(data).value)
    return make_leaf(MEDIA_TYPE, data, parameters)


def read_parameters(part: ExtendedPart) -> tuple[str | None, str | None]:
    """The document application profile and the name of the class, as far as they can be read."""
    if part.parameters is None:
        return None, None
    try:
        members = {member.tag: member.value for member in ber.children(ber.parse(part.parameters.value))}
        profile = ber.decode_oid(members[_PROFILE]) if _PROFILE in members else None
        number = ber.decode_integer(members[_CLASS]) if _CLASS in members else -1
    except DecodeError:
        return None, None
    return profile, _CLASSES[number] if 0 <= number < len(_CLASSES) else None


def _is_stream(data: bytes) -> bool:
    """Whether it is interchange data elements one after another, without the SEQUENCE that X.400 has."""
    return bool(data) and data[0] & 0xE0 == 0xA0 and _is_one_sequence(ber.tlv(ber.SEQUENCE, data))


def _is_one_sequence(data: bytes) -> bool:
    try:
        return ber.parse(data).tag == ber.SEQUENCE and ber.definite(data) == data
    except DecodeError:
        return False

"""The encoded information types that an envelope announces for a body (RFC 2156 5.1.5)."""

from collections.abc import Iterable, Iterator

from x400milter.mixer.body.parts import oda, oids, x400_bp
from x400milter.x400.common import BuiltInType, EncodedTypes
from x400milter.x400.oids import EIT_CHARACTER_SETS, EIT_FILE_TRANSFER
from x400milter.x400.p2.body import ExtendedPart, FileTransfer, G3Fax, GeneralText
from x400milter.x400.p2.ipm import BodyPart, ForwardedMessage

_BUILT_IN = {
    0: BuiltInType.IA5_TEXT,
    1: BuiltInType.TELEX,
    2: BuiltInType.VOICE,
    3: BuiltInType.G3_FACSIMILE,
    4: BuiltInType.G4_CLASS_1,
    5: BuiltInType.TELETEX,
    6: BuiltInType.VIDEOTEX,
    10: BuiltInType.SFD,
    11: BuiltInType.MIXED_MODE,
}
_MOST_EXTENDED = 1000  # X.411 allows 1024, and the envelope adds its own


def walk(parts: Iterable[BodyPart]) -> Iterator[BodyPart]:
    for part in parts:
        yield part
        if isinstance(part, ForwardedMessage):
            yield from walk(part.ipm.body)


def is_extended(part: BodyPart) -> bool:
    return isinstance(x400_bp.type_of(part), str)


def information_types(parts: Iterable[BodyPart]) -> EncodedTypes:
    built_in, g3_parameters = BuiltInType(0), 0
    extended: list[str] = []
    for part in walk(parts):
        kind = x400_bp.type_of(part)
        if isinstance(kind, str):
            extended += _extended_types(part, kind)
        elif not isinstance(part, ForwardedMessage):
            built_in |= _BUILT_IN.get(kind, BuiltInType.UNDEFINED)
        if isinstance(part, G3Fax):
            g3_parameters |= part.parameters or 0
    return EncodedTypes(built_in, tuple(dict.fromkeys(extended))[:_MOST_EXTENDED], g3_parameters or None)


def _extended_types(part: BodyPart, oid: str) -> list[str]:
    if isinstance(part, GeneralText):
        return [f"{EIT_CHARACTER_SETS}.{number}" for number in part.character_sets]
    if isinstance(part, FileTransfer):
        return [EIT_FILE_TRANSFER]
    if isinstance(part, ExtendedPart) and oid == oids.ODA:
        profile, _ = oda.read_parameters(part)
        return [oids.EIT_ODA, *([profile] if profile else [])]
    return [oid]

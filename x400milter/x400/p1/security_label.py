"""The message-security-label of X.411 8.5.9. It is carried as it came, and read only to be shown."""

from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import replace

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.x400.common import Extension
from x400milter.x400.common_codec import read_number
from x400milter.x400.p1.envelope import Envelope
from x400milter.x400.p1.mts_extensions import SECURITY_LABEL
from x400milter.x400.p1.report import Report

_PRINTABLE_STRING = 0x13
# The policy, the classification, the privacy mark and the categories.
_MEMBERS = {ber.OBJECT_IDENTIFIER, ber.INTEGER, _PRINTABLE_STRING, ber.SET}


class Label(Struct, frozen=True):
    encoding: bytes
    classification: int | None
    privacy_mark: str
    has_categories: bool


def read_label(encoding: bytes) -> Label | None:
    """None if it is malformed."""
    try:
        label = ber.parse(ber.definite(encoding))
        members = list(ber.children(label))
        found = {member.tag: member.value for member in members}
        if label.tag != ber.SET or len(found) != len(members) or not found.keys() <= _MEMBERS:
            return None
        if ber.OBJECT_IDENTIFIER in found:
            ber.decode_oid(found[ber.OBJECT_IDENTIFIER])
        number = read_number(ber.decode_integer(found[ber.INTEGER])) if ber.INTEGER in found else None
    except DecodeError:
        return None
    mark = bytes(found.get(_PRINTABLE_STRING, b"")).decode("latin-1")
    return Label(encoding, number, mark, ber.SET in found)


def label_extensions(extensions: Iterable[Extension]) -> tuple[Extension, ...]:
    """The extensions that are security labels, whether well formed or not."""
    return tuple(extension for extension in extensions if extension.type == SECURITY_LABEL.type)


def with_label_of(subject: Envelope, report: Report) -> Report:
    """Gives a report the label of the message that it is about, whose content it may return."""
    return replace(report, extensions=report.extensions + label_extensions(subject.extensions))


def label_of(extensions: Iterable[Extension]) -> Label | None:
    """None unless there is just one, and it is well formed."""
    found = label_extensions(extensions)
    return read_label(found[0].value or b"") if len(found) == 1 else None

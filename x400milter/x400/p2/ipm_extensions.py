"""The heading and recipient extensions of X.420 Annex A and of MIXER."""

from datetime import datetime

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.asn1.schema import Tree, members, present
from x400milter.x400.common_codec import read_number
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.p2.heading_codec import INTERPERSONAL
from x400milter.x400.times import read_generalized_time, write_generalized_time


class Multipart(Struct, frozen=True):
    """RFC 2157 6.6."""

    subtype: str
    is_a_message: bool = True


def _read_multipart(tree: Tree) -> Multipart:
    found = members(tree)
    return Multipart(found["subtype"], found.get("isAMessage", True))


def _write_multipart(multipart: Multipart, _: bool) -> Tree:
    return present(subtype=multipart.subtype, isAMessage=None if multipart.is_a_message else False)


def _read_text(tree: Tree) -> str | None:
    found = members(tree)
    text: str | None = found.get("twoOctets", found.get("fourOctets"))
    return text


def _write_text(text: str, _: bool) -> Tree:
    return {"twoOctets" if max(text, default="") <= "\uffff" else "fourOctets": text}


INCOMPLETE_COPY = ExtensionKind[bool]("2.6.1.5.0", INTERPERSONAL, "Flag", lambda _: True)
LANGUAGES = ExtensionKind[tuple[str, ...]]("2.6.1.5.1", INTERPERSONAL, "Languages", tuple)
AUTO_SUBMITTED = ExtensionKind[int]("2.6.1.5.2", INTERPERSONAL, "AutoSubmitted", read_number)
AUTHORIZATION_TIME = ExtensionKind[datetime](
    "2.6.1.5.5",
    INTERPERSONAL,
    "AuthorizationTime",
    read_generalized_time,
    lambda time, _: write_generalized_time(time),
)
EXTENDED_SUBJECT = ExtensionKind[str]("2.6.1.5.8", INTERPERSONAL, "ExtendedSubject", _read_text, _write_text)
ORIGINATORS_REFERENCE = ExtensionKind[str](
    "2.6.1.5.11", INTERPERSONAL, "OriginatorsReference", _read_text, _write_text
)
PRECEDENCE_POLICY = ExtensionKind[str](
    "2.6.1.5.12", INTERPERSONAL, "PrecedencePolicy", ber.decode_oid, lambda oid, _: ber.encode_oid(oid)
)
# Of a recipient, not of the heading.
PRECEDENCE = ExtensionKind[int]("2.6.1.20.1", INTERPERSONAL, "Precedence", read_number)

RFC822_FIELDS = ExtensionKind[tuple[str, ...]]("1.3.6.1.7.1.3.2", INTERPERSONAL, "FieldList", tuple)
RFC1327_FIELDS = ExtensionKind[tuple[str, ...]](
    "0.9.2342.234219200300.200.1", INTERPERSONAL, "FieldList", tuple
)
# One extension for each field.
RFC1148_FIELD = ExtensionKind[str]("0.9.2342.234219200300.200.0", INTERPERSONAL, "Field", str)
MULTIPART = ExtensionKind[Multipart](
    "1.3.6.1.7.1.1.3", INTERPERSONAL, "Multipart", _read_multipart, _write_multipart
)
# 1 is mixed, 2 alternative, 3 digest and 4 parallel.
MULTIPART_1495 = ExtensionKind[int]("1.3.6.1.7.1.1.2", INTERPERSONAL, "OldMultipart", read_number)

"""Body parts (X.420 section 7.3, RFC 2157). The forwarded message is in ipm.py.

A basic body part that has a class here is read as that class from its extended form too.
"""

from datetime import datetime
from enum import IntEnum

from msgspec import Struct

from x400milter.x400.common import Extension
from x400milter.x400.p2.heading import IPMIdentifier

UNSTRUCTURED_BINARY = "1.0.8571.5.3"
ITA2 = 2  # the repertoire of telex


class PartTag(IntEnum):
    """The BER tags of the body parts that have a class."""

    IA5_TEXT = 0xA0
    G3_FACSIMILE = 0xA3
    TELETEX = 0xA5
    MESSAGE = 0xA9
    BILATERALLY_DEFINED = 0x8E
    EXTENDED = 0xAF


class IA5Text(Struct, frozen=True):
    data: bytes  # 8-bit octets are read, but not written
    ita2: bool = False


class G3Fax(Struct, frozen=True):
    pages: tuple[bytes, ...]  # each BIT STRING, its first bit in the top of the first octet
    number_of_pages: int | None = None
    parameters: int | None = None  # G3FacsimileNonBasicParameters: ASN.1 bit N is 1 << N


class Teletex(Struct, frozen=True):
    pages: tuple[bytes, ...]  # T.61
    number_of_pages: int | None = None
    telex_compatible: bool = False
    parameters: tuple[bytes, ...] = ()  # the BER of each non-basic parameter


class BilaterallyDefined(Struct, frozen=True):
    """Body part 14."""

    data: bytes


class OtherBasicPart(Struct, frozen=True):
    """Voice (2), G4 (4), videotex (6), national (7), encrypted (8), mixed mode (11), ODA (12) and so on.

    A part of any type whose insides are malformed is also kept in this form.
    """

    number: int
    encoding: bytes  # the BER of the whole part, with its tag


class GeneralText(Struct, frozen=True):
    character_sets: tuple[int, ...]  # ISO-IR registration numbers
    data: bytes  # ISO 2022, with its escape sequences


class MimePart(Struct, frozen=True):
    """The BP15 encapsulation of RFC 2157 section 3.1.2. All strings are IA5."""

    content_type: str
    parameters: tuple[tuple[str, str], ...]
    fields: tuple[str, ...]
    data: bytes


class RelatedFile(Struct, frozen=True, kw_only=True):
    """An element of related-stored-file: a pathname, or else a cross-reference."""

    message: IPMIdentifier | None = None
    application_reference: bytes = b""
    body_part: int | None = None
    pathname: tuple[bytes, ...] = ()
    relationship: int | bytes = 0  # explicit, or a descriptive GraphicString


class FileTransfer(Struct, frozen=True, kw_only=True):
    """An FTBP whose data is plain octets; any other stays an ExtendedPart.

    GraphicStrings are bytes in ISO 2022. Parameters that RFC 2157 section 2.3.3 discards are not kept.
    """

    data: bytes
    related: tuple[RelatedFile, ...] = ()
    application: str | tuple[bytes, ...] | None = None  # a registered identifier, or a descriptive one
    user_visible: tuple[bytes, ...] = ()
    pathname: tuple[bytes, ...] = ()
    complete_pathname: bool = False
    created: datetime | None = None
    modified: datetime | None = None
    read: datetime | None = None
    size: int | None = None
    octet_aligned: bool = False  # the encoding in which to write the data. Either is read
    extensions: tuple[Extension, ...] = ()


class External(Struct, frozen=True):
    """An EXTERNAL. `external.py` makes and opens those that hold an OCTET STRING."""

    type: str
    value: bytes  # the BER of one value, or any octets if `octet_aligned`
    octet_aligned: bool = False


class ExtendedPart(Struct, frozen=True):
    """Body part 15 of a type that has no class here."""

    data: External
    parameters: External | None = None

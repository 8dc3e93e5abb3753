"""The X.411 values that envelopes, reports and IPMs share.

Times are aware datetimes, and object identifiers are dotted strings. In every IntFlag of this package,
ASN.1 bit N is `1 << N`. Bits and codes that have no name here are kept, so codes are typed as `int`.
"""

from datetime import datetime
from enum import IntEnum, IntFlag

from msgspec import Struct

from x400milter.base.memo import Memo
from x400milter.x400.address.model import ORAddress


class ORName(Struct, frozen=True):
    address: ORAddress
    directory_name: bytes | None = None  # the BER of an X.501 Name; see address/directory_name.py


_domain_keys: Memo[tuple[str, ...], tuple[str, ...]] = Memo(
    lambda parts: tuple(" ".join(part.lower().split()) for part in parts),
    lambda parts, _: sum(map(len, parts)),
)


class GlobalDomain(Struct, frozen=True):
    """GlobalDomainIdentifier."""

    country: str
    admd: str
    prmd: str | None = None

    @classmethod
    def of(cls, address: ORAddress) -> GlobalDomain:
        """The management domain in which an address lies."""
        return cls(address.country or "", address.admd or " ", address.prmd or None)

    @property
    def key(self) -> tuple[str, ...]:
        """Equal for two spellings of one domain: case and spacing do not count."""
        return _domain_keys[self.country, self.admd, self.prmd or ""]


class MTSIdentifier(Struct, frozen=True):
    domain: GlobalDomain
    local: str  # IA5, 1 to 32 characters


class BuiltInType(IntFlag):
    UNDEFINED = 1 << 0
    TELEX = 1 << 1
    IA5_TEXT = 1 << 2
    G3_FACSIMILE = 1 << 3
    G4_CLASS_1 = 1 << 4
    TELETEX = 1 << 5
    VIDEOTEX = 1 << 6
    VOICE = 1 << 7
    SFD = 1 << 8
    MIXED_MODE = 1 << 9


class EncodedTypes(Struct, frozen=True):
    """EncodedInformationTypes."""

    built_in: BuiltInType = BuiltInType(0)
    extended: tuple[str, ...] = ()
    g3_parameters: int | None = None  # a bit string
    teletex_parameters: tuple[bytes, ...] = ()  # the BER of each member


class OtherActions(IntFlag):
    REDIRECTED = 1 << 0
    DL_OPERATION = 1 << 1


class Trace(Struct, frozen=True):
    """An element of trace. One of internal trace has `mta`, and may have `attempted_mta`."""

    domain: GlobalDomain
    arrival: datetime
    mta: str | None = None  # IA5, 1 to 32 characters
    rerouted: bool = False
    attempted_domain: GlobalDomain | None = None
    attempted_mta: str | None = None
    deferred: datetime | None = None
    converted_types: EncodedTypes | None = None
    other_actions: OtherActions = OtherActions(0)


class Criticality(IntFlag):
    SUBMISSION = 1 << 0
    TRANSFER = 1 << 1
    DELIVERY = 1 << 2


class Extension(Struct, frozen=True):
    """An extension of X.411 or X.420 as it travels. An `ExtensionKind` reads and makes its value."""

    type: int | str  # a standard extension's number, or an object identifier
    value: bytes | None = None  # BER; None is the default, NULL
    criticality: Criticality = Criticality(0)  # X.411 only


class Priority(IntEnum):
    NORMAL = 0
    NON_URGENT = 1
    URGENT = 2


class ContentType(IntEnum):
    """The built-in content types. An extended one is an object identifier."""

    UNIDENTIFIED = 0
    EXTERNAL = 1
    IPM_1984 = 2
    IPM_1988 = 22
    EDI = 35
    VOICE = 40

"""The attributes of an O/R address (X.411): all those of RFC 2156 4.1.1.

A PrintableString is a `str` and a TeletexString is its `bytes`, never decoded. None means that
an attribute is absent; an empty string is an attribute of length zero (RFC 2156 Appendix B).
"""

from msgspec import Struct

# The extension attribute types whose value is a PDSParameter, and their keys.
PDS_PARAMETER_KEYS = {
    10: "PD-OFFICE",
    11: "PD-OFFICE-NUM",
    12: "PD-EXT-ADDRESS",
    13: "PD-PN",
    14: "PD-O",
    15: "PD-EXT-DELIVERY",
    17: "PD-STREET",
    18: "PD-BOX",
    19: "PD-RESTANTE",
    20: "PD-UNIQUE",
    21: "PD-LOCAL",
}

Levels = tuple[str | None, ...]  # C, ADMD, PRMD, O, OU...; None is an omitted level


class PersonalName(Struct, frozen=True):
    surname: str
    given_name: str | None = None
    initials: str | None = None
    generation_qualifier: str | None = None


class TeletexPersonalName(Struct, frozen=True):
    surname: bytes
    given_name: bytes | None = None
    initials: bytes | None = None
    generation_qualifier: bytes | None = None


class DDA(Struct, frozen=True):
    """A domain-defined attribute."""

    type: str
    value: str


class TeletexDDA(Struct, frozen=True):
    type: bytes
    value: bytes


class PDSParameter(Struct, frozen=True):
    type: int  # one of PDS_PARAMETER_KEYS
    printable: str | None = None
    teletex: bytes | None = None


class PostalAddress(Struct, frozen=True):
    """UnformattedPostalAddress."""

    lines: tuple[str, ...] = ()
    teletex: bytes | None = None


class E163Address(Struct, frozen=True):
    number: str
    sub_address: str | None = None


class PresentationAddress(Struct, frozen=True):
    network_addresses: tuple[bytes, ...]
    p_selector: bytes | None = None
    s_selector: bytes | None = None
    t_selector: bytes | None = None


class UnknownAttribute(Struct, frozen=True):
    """An extension attribute that RFC 2156 does not list."""

    type: int
    value: bytes  # one whole BER value: what the explicit [1] tag holds


class AddressAttributes(Struct, frozen=True, kw_only=True, omit_defaults=True, repr_omit_defaults=True):
    """The fields of `ORAddress`. The numbers are extension attribute types."""

    country: str | None = None  # C, ADMD, PRMD, PD-C and PD-CODE go as NumericString if all digits
    admd: str | None = None
    prmd: str | None = None
    organization: str | None = None
    units: tuple[str, ...] = ()  # the most significant first, as in BER
    personal_name: PersonalName | None = None
    network_address: str | None = None  # X.121
    terminal_id: str | None = None
    numeric_user_id: str | None = None
    ddas: tuple[DDA, ...] = ()
    common_name: str | None = None  # 1
    teletex_common_name: bytes | None = None  # 2
    teletex_organization: bytes | None = None  # 3
    teletex_personal_name: TeletexPersonalName | None = None  # 4
    teletex_units: tuple[bytes, ...] = ()  # 5
    teletex_ddas: tuple[TeletexDDA, ...] = ()  # 6
    pds_name: str | None = None  # 7
    pds_country: str | None = None  # 8
    postal_code: str | None = None  # 9
    pds_parameters: tuple[PDSParameter, ...] = ()  # 10 to 15 and 17 to 21, in that order
    postal_address: PostalAddress | None = None  # 16
    extended_network_address: E163Address | PresentationAddress | None = None  # 22
    terminal_type: int | None = None  # 23
    unknown_attributes: tuple[UnknownAttribute, ...] = ()

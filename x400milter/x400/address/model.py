"""The O/R address of X.411, with every attribute of RFC 2156 4.1.1.

A PrintableString is a `str` and a TeletexString is its `bytes`, never decoded. None means that
an attribute is absent; an empty string is an attribute of length zero (RFC 2156 Appendix B).
The text forms are built on these values, so the methods import them late.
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


class ORAddress(Struct, frozen=True, kw_only=True, omit_defaults=True, repr_omit_defaults=True):
    """An address, or the leading part of one. The numbers are extension attribute types."""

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

    @classmethod
    def from_text(cls, text: str) -> "ORAddress":
        """Reads `/S=Doe/O=Org/ADMD= /C=US/` or `C=US; A= ; O=Org; S=Doe`. Raises AddressError.

        Prefixes such as `/C=GB/` and `/` are read too: `address_rules.fault` says whether the
        result is a whole address within X.411's bounds.
        """
        from x400milter.x400.address.parser import parse_address

        return parse_address(text)

    def __str__(self) -> str:
        """The std-or-address of RFC 2156 4.1.3. It is printable ASCII, whatever the values hold."""
        from x400milter.x400.address.text import format_address

        return format_address(self)

    @property
    def key(self) -> str:
        """Equal for addresses that differ only in letter case, spacing or string type (X.402 18.4)."""
        from x400milter.x400.address.text import comparison_key

        return comparison_key(self)

    @property
    def levels(self) -> Levels:
        """C, ADMD, PRMD, O and the OUs as far as the last one present, ready for comparison.

        An address lies under a prefix when its levels start with those of the prefix.
        """
        from x400milter.x400.address.text import levels

        return levels(self)

    def is_under(self, prefix: "ORAddress") -> bool:
        wanted = prefix.levels
        return self.levels[: len(wanted)] == wanted

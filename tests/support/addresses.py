"""Mappers and generated O/R addresses for the tests of addressing."""

import string
from pathlib import Path

from hypothesis import strategies as st

from x400milter.asn1 import ber
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.address.tables import Tables
from x400milter.x400.address.model import (
    DDA,
    PDS_PARAMETER_KEYS,
    E163Address,
    ORAddress,
    PDSParameter,
    PersonalName,
    PostalAddress,
    PresentationAddress,
    TeletexDDA,
    TeletexPersonalName,
    UnknownAttribute,
)

SMALL_CONFIG = Path(__file__).parent / "small_config/x400milter.toml"
GATEWAY = "/O=Gateway/PRMD=Example/ADMD= /C=GB/"
PAIRS = {
    "Widget.COM": "O$Widget.PRMD$@.ADMD$BTT.C$TC",
    "AC.UK": r"PRMD$UK\.AC.ADMD$GOLD 400.C$GB",
    "lab.AC.UK": "OU$Lab.O$Other.PRMD$Far.ADMD$ .C$GB",
    "HNE.EGM": "O$@.PRMD$HNE.ADMD$ECQ.C$TC",
    "Master400.it": "ADMD$Master400.C$it",
    "ptpostel.it": "ADMD$PtPostel.C$it",
    "fr": "ADMD$atlas.C$fr",
    "xn--mller-kva.example": "O$Mueller.PRMD$@.ADMD$ .C$DE",
}


def mapper(gateway=GATEWAY, **tables):
    """A mapper with the given tables, or else with PAIRS in both directions."""
    tables = tables or {
        "domain_to_or": "\n".join(f"{domain}#{prefix}#" for domain, prefix in PAIRS.items()),
        "or_to_domain": "\n".join(f"{prefix}#{domain}#" for domain, prefix in PAIRS.items()),
    }
    source = Tables()
    assert [problem for name, text in tables.items() for problem in source.read(name, text, name)] == []
    return AddressMapper("gw.example", ORAddress.from_text(gateway), [source])


def _printable(longest):
    awkward = st.text(string.ascii_letters[:3] + "1 '()+,-./:=?", min_size=1, max_size=longest)
    return st.one_of(st.sampled_from(["Lab", "a", "R-D", "/S="]), awkward).filter(str.strip)


def _teletex(longest):
    return st.binary(max_size=longest - 1).map(lambda octets: b"\xc8" + octets)


def _maybe(strategy):
    return st.none() | strategy


def _some(strategy, most):
    return st.lists(strategy, max_size=most).map(tuple)


_DIGITS = st.text(string.digits, min_size=1, max_size=15)
_PREFIXES = [
    ("TC", "BTT", None, "Widget"),
    ("GB", "GOLD 400", "UK.AC"),
    ("GB", " ", "Far", "Other"),
    ("TC", "ECQ", "HNE"),
    ("it", "Master400"),
    ("fr", "atlas"),
    ("US", " "),
]
_NAMES = st.builds(
    PersonalName, _printable(40), _maybe(_printable(16)), _maybe(_printable(5)), _maybe(_printable(3))
)
_RARE = {
    "common_name": _printable(64),
    "teletex_common_name": _teletex(64),
    "teletex_organization": _teletex(64),
    "teletex_ddas": _some(st.builds(TeletexDDA, _teletex(8), _teletex(20)), 2),
    "network_address": _DIGITS,
    "terminal_id": _printable(24),
    "numeric_user_id": _DIGITS,
    "pds_name": _printable(16),
    "pds_country": st.just("GB"),
    "postal_code": _printable(16),
    "pds_parameters": st.tuples(
        st.builds(
            PDSParameter, st.sampled_from(list(PDS_PARAMETER_KEYS)), _printable(30), _maybe(_teletex(30))
        )
    ),
    "postal_address": st.builds(PostalAddress, _some(_printable(30), 6), _teletex(30)),
    "extended_network_address": st.builds(E163Address, _DIGITS, _maybe(_DIGITS))
    | st.builds(PresentationAddress, st.just((b"\x49\x01", b"\x02")), *[_maybe(st.binary(max_size=3))] * 3),
    "terminal_type": st.integers(0, 256),
    "unknown_attributes": st.just((UnknownAttribute(30, b"\x13\x01x"),)),
}


@st.composite
def or_addresses(draw):
    """Legal addresses, most of them under a prefix of PAIRS."""
    prefix = draw(st.sampled_from(_PREFIXES))
    lower = [draw(_maybe(_printable(16))) for _ in range(4 - len(prefix))]
    fields = dict(zip(("country", "admd", "prmd", "organization"), [*prefix, *lower], strict=True))
    fields["units"] = draw(_some(_printable(32), 4))
    fields["ddas"] = draw(st.just(()) | _some(st.builds(DDA, _printable(8), _printable(20)), 4))
    if not fields["units"] or draw(st.booleans()):
        fields["personal_name"] = draw(_NAMES)
    elif draw(st.booleans()):
        fields["teletex_personal_name"] = TeletexPersonalName(draw(_teletex(40)), draw(_maybe(_teletex(16))))
    if draw(st.integers(0, 5)) == 0:
        fields["teletex_units"] = tuple(draw(_teletex(32)) for _ in fields["units"] or [0])
    for name in draw(st.lists(st.sampled_from(list(_RARE)), max_size=2)):
        fields[name] = draw(_RARE[name])
    return ORAddress(**fields)


def bmp(text, tag=ber.SET, more=b""):
    """X.411's UniversalOrBMPString."""
    return ber.tlv(tag, ber.tlv(0x1E, text.encode("utf-16-be")), more)


def universal_dda(kind, value):
    return ber.tlv(ber.SEQUENCE, ber.tlv(ber.SEQUENCE, bmp(kind), bmp(value)))


def extension(number, encoding):
    """An extension attribute in the text form of an address."""
    return f"/EXT-{number}={encoding.hex().upper()}"

"""X.400's small values as the text of header fields (RFC 2156 3.3 and 5.3.3).

Each `parse_` function returns None for text that is not in its syntax.
"""

import re
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache

from x400milter.base.errors import AddressError
from x400milter.base.memo import Memo
from x400milter.base.text import printable_ascii
from x400milter.mail.dates import parse_date
from x400milter.x400.address.model import ORAddress
from x400milter.x400.charset.printable import is_printable
from x400milter.x400.common import BuiltInType, EncodedTypes, GlobalDomain, MTSIdentifier
from x400milter.x400.times import fits_utc_time

UB_LOCAL_IDENTIFIER = 32
_UB_DOMAIN_NAME = 16
_UB_ENCODED_TYPES = 1024

# In the order of their bits.
_TYPE_NAMES = (
    "Undefined",
    "Telex",
    "IA5-Text",
    "G3-Fax",
    "TIF0",
    "Teletex",
    "Videotex",
    "Voice",
    "SFD",
    "TIF1",
)
# The RFC's own examples write "ia5" and "g3fax".
_TYPE_BITS = {name.lower().replace("-", ""): bit for bit, name in enumerate(_TYPE_NAMES)} | {"ia5": 2}
_OID = re.compile(r"(?:[A-Za-z0-9\s-]*+\(\s*+[0-9]{1,40}\s*+\)){2,64}\s*+")
_ARC = re.compile(r"\(\s*([0-9]+)")
_COUNTRY = re.compile(r"[A-Za-z]{2}|[0-9]{3}")
_MTS_IDENTIFIER = re.compile(r"\s*+\[([^;]++);([ -~]{1,32})\]\s*+")


@lru_cache(maxsize=64)
def format_oid(oid: str) -> str:
    return "".join(f"({arc})" for arc in oid.split("."))


def parse_oid(text: str) -> str | None:
    if not _OID.fullmatch(text):
        return None
    arcs = [int(arc) for arc in _ARC.findall(text)]
    if arcs[0] > 2 or (arcs[0] < 2 and arcs[1] > 39):
        return None
    return ".".join(map(str, arcs))


def format_labelled(number: int, label: str = "") -> str:
    return f"{label} ({number:d})".lstrip()


def format_types(types: EncodedTypes) -> str:
    """encoded-info. It is empty if there are no types, which the syntax does not allow."""
    bits = int(types.built_in)
    names = [name for bit, name in enumerate(_TYPE_NAMES) if bits >> bit & 1]
    return ", ".join([*names, *map(format_oid, types.extended)])


def parse_types(text: str) -> EncodedTypes | None:
    bits = 0
    extended: dict[str, None] = {}
    for item in text.split(","):
        if (bit := _TYPE_BITS.get(item.strip().lower().replace("-", ""))) is not None:
            bits |= 1 << bit
        elif oid := parse_oid(item):
            extended[oid] = None
        else:
            return None
    return EncodedTypes(BuiltInType(bits), tuple(extended)) if len(extended) <= _UB_ENCODED_TYPES else None


def joined_types(all_types: Iterable[EncodedTypes]) -> EncodedTypes:
    bits = 0
    extended: dict[str, None] = {}
    for types in all_types:
        bits |= int(types.built_in)
        extended |= dict.fromkeys(types.extended)
    return EncodedTypes(BuiltInType(bits), tuple(extended)[:_UB_ENCODED_TYPES])


def domain_of(address: ORAddress) -> GlobalDomain | None:
    """The management domain in which an address lies, if it names a legal one."""
    if not _COUNTRY.fullmatch(address.country or ""):
        return None
    if any(
        len(name) > _UB_DOMAIN_NAME or not is_printable(name) for name in (address.admd, address.prmd) if name
    ):
        return None
    return GlobalDomain.of(address)


def _domain_text(domain: GlobalDomain) -> str:
    return str(ORAddress(country=domain.country, admd=domain.admd, prmd=domain.prmd))


format_domain = Memo(_domain_text, lambda _, text: len(text)).__getitem__


def parse_domain(text: str) -> GlobalDomain | None:
    try:
        return domain_of(ORAddress.from_text(text))
    except AddressError:
        return None


def format_mts_identifier(identifier: MTSIdentifier) -> str:
    return f"[{format_domain(identifier.domain)};{printable_ascii(identifier.local)}]"


def parse_mts_identifier(text: str) -> MTSIdentifier | None:
    found = _MTS_IDENTIFIER.fullmatch(text)
    domain = parse_domain(found[1]) if found else None
    return MTSIdentifier(domain, found[2]) if found and domain else None


def parse_time(text: str) -> datetime | None:
    """A date-time that UTCTime can hold (RFC 2156 3.3.5)."""
    moment = parse_date(text)
    return moment if moment and fits_utc_time(moment) else None

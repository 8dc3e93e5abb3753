"""The place in a routing tree of a prefix in the route file.

Most prefixes are in the standard form with plain values, and need only be split. That is several times as
fast as reading an address, which decides about all the others and words every error.
"""

import re
from functools import lru_cache

from x400milter.base.errors import DecodeError
from x400milter.routing import values
from x400milter.routing.names import Name, Rdn, address_path, path_address
from x400milter.x400.address.equivalence import plainest
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.universal import universal_pairs

_VALUE = r"[A-Za-z0-9 '()+,.:?-]++/"
_PLAIN = re.compile(
    rf"/((?:G={_VALUE})?(?:I={_VALUE})?S={_VALUE})?"
    rf"((?:OU={_VALUE}){{0,4}}(?:O={_VALUE})?(?:PRMD={_VALUE})?ADMD={_VALUE}C=[A-Za-z]{{2}})/"
)
_WORDS = {"C": "C", "ADMD": "ADMD", "PRMD": "PRMD"} | {
    key: f"MHS-{key}" for key in ("O", "OU", "S", "G", "I")
}


@lru_cache(maxsize=1024)  # so that names share their upper parts
def _rdn(pairs: str) -> Rdn:
    split = [pair.partition("=") for pair in pairs.split("/")]
    return tuple(sorted([(_WORDS[key], value) for key, _, value in split]))


def prefix_path(text: str) -> Name:
    """Raises one of our errors."""
    if not (plain := _PLAIN.fullmatch(text)):
        return _read_as_address(text)
    path = tuple(map(_rdn, reversed(plain[2].split("/"))))
    return (*path, _rdn(plain[1][:-1])) if plain[1] else path


def _read_as_address(text: str) -> Name:
    address = plainest(values.address_of(text))
    path = address_path(address)
    back = path_address(path)
    if back != address and back.key != address.key and not (path and _has_other_forms(address)):
        raise DecodeError("has no place in a tree: start with the country, and leave out postal attributes")
    return path


def _has_other_forms(address: ORAddress) -> bool:
    """A path keeps the text of a teletex or universal attribute, but not its string type."""
    teletex = (getattr(address, field) for field in address.__struct_fields__ if field.startswith("teletex"))
    return any(teletex) or bool(universal_pairs(address))

"""An X.501 distinguished name as text, for comments in header fields (RFC 2156 4.7.1)."""

import re

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.x400.charset import t61

_KEYS = {
    "2.5.4.3": "CN",
    "2.5.4.4": "SN",
    "2.5.4.6": "C",
    "2.5.4.7": "L",
    "2.5.4.8": "ST",
    "2.5.4.9": "STREET",
    "2.5.4.10": "O",
    "2.5.4.11": "OU",
    "0.9.2342.19200300.100.1.1": "UID",
    "0.9.2342.19200300.100.1.25": "DC",
}
_TELETEX_STRING = 20
_ENCODINGS = {12: "utf-8", 18: "latin-1", 19: "latin-1", 22: "latin-1", 28: "utf-32-be", 30: "utf-16-be"}
_SPECIAL = re.compile(r'[,+"\\<>;]|^[ #]| $')


def _value(value: ber.Element) -> str:
    tag = value.tag & ~ber.CONSTRUCTED
    if tag == _TELETEX_STRING:
        text = t61.decode(bytes(ber.octets(value)))
    elif tag in _ENCODINGS:
        text = str(ber.octets(value), _ENCODINGS[tag], "replace")
    else:
        return f"#{value.raw.hex()}"
    return _SPECIAL.sub(r"\\\g<0>", text)


def _assertion(assertion: ber.Element) -> str:
    inside = ber.children(assertion)
    kind, value = next(inside, None), next(inside, None)
    if kind is None or value is None:
        raise DecodeError("an attribute of a directory name lacks its type or value")
    oid = ber.decode_oid(kind.value)
    return f"{_KEYS.get(oid, oid)}={_value(value)}"


def to_text(name: bytes) -> str:
    """The most specific part first, as in "CN=Jo Doe, O=Example, C=GB". A malformed name is given in hex."""
    try:
        parts = [" + ".join(map(_assertion, ber.children(part))) for part in ber.children(ber.parse(name))]
    except DecodeError:
        return f"#{name.hex()}"
    return ", ".join(reversed(parts))

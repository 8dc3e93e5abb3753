"""Reads O/R addresses in every spelling of RFC 2156 4.1. No upper bound is checked here."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from typing import Any

from x400milter.base.errors import AddressError
from x400milter.x400.address import universal
from x400milter.x400.address.attributes import (
    DDA,
    PDS_PARAMETER_KEYS,
    E163Address,
    PDSParameter,
    PersonalName,
    PostalAddress,
    PresentationAddress,
    TeletexDDA,
    TeletexPersonalName,
    UnknownAttribute,
)
from x400milter.x400.address.nsap import parse_nsap
from x400milter.x400.address.pasted import PastedAddress, bare
from x400milter.x400.address.text import TERMINAL_TYPES, UNKNOWN_KEY
from x400milter.x400.charset.printable import complete_encoding, decode_teletex, is_printable

_ALTERNATIVE_KEYS = {
    "A": "ADMD",
    "P": "PRMD",
    "Q": "GQ",
    "X.121": "X121",
    "N-ID": "UA-ID",
    "PD-OFFICE NUMBER": "PD-OFFICE-NUM",
    "PD-OFN": "PD-OFFICE-NUM",
    "PD-EA": "PD-EXT-ADDRESS",
    "PD-ED": "PD-EXT-DELIVERY",
    "PD-OF": "PD-OFFICE",
    "PD-S": "PD-STREET",
    "PD-U": "PD-UNIQUE",
    "PD-L": "PD-LOCAL",
    "PD-R": "PD-RESTANTE",
    "PD-B": "PD-BOX",
    "PD-PC": "PD-CODE",
    "PD-SN": "PD-SERVICE",
    "E.164": "NET-NUM",
    "ISDN": "NET-NUM",
    "PSAP": "NET-PSAP",
    "PD-A": "PD-ADDRESS",
}
_PRINTABLE_FIELDS = {
    "C": "country",
    "ADMD": "admd",
    "PRMD": "prmd",
    "T-ID": "terminal_id",
    "PD-SERVICE": "pds_name",
    "PD-C": "pds_country",
    "PD-CODE": "postal_code",
}
_NUMERIC_FIELDS = {"X121": "network_address", "UA-ID": "numeric_user_id"}
_TWO_FORM_FIELDS = {"O": "organization", "CN": "common_name"}
_NAME_KEYS = ("S", "G", "I", "GQ")
_MAIL_DDA_TYPES = ("RFC-822", "SMTP")
_TERMINAL_NUMBERS = {name: number for number, name in TERMINAL_TYPES.items()}
_KEYS = {
    *_ALTERNATIVE_KEYS, *_ALTERNATIVE_KEYS.values(), *_PRINTABLE_FIELDS, *_TWO_FORM_FIELDS, *_NAME_KEYS,
    *PDS_PARAMETER_KEYS.values(), *universal.KEYS, "PN", "RFC-822", "NET-SUB", "T-TY",
}  # fmt: skip

_NUMBERED_KEY = re.compile(r"OU[1-4]?|PD-A[1-6]")
_PAIR = re.compile(r"((?>[^$/;=]|\$.)*+)=((?>[^$/;]|\$.)*+)([/;]|\Z)", re.DOTALL)
_QUOTED = re.compile(r"\$(.)", re.DOTALL)
_DDA_KEY = re.compile(r"DDA?([1-4])?[.:](.*)", re.IGNORECASE | re.DOTALL)
_UNKNOWN_KEY = re.compile(f"{UNKNOWN_KEY}(0|2[4-9]|[3-9][0-9]|[12][0-9][0-9])")
_NUMERIC = re.compile(r"[0-9 ]*")
_HEX = re.compile(r"(?:[0-9A-Fa-f]{2})*")
_TERMINAL_TYPE = re.compile(r"[A-Za-z0-9 -]*\(([0-9]{1,3})\)|([0-9]{1,3})")
_SELECTOR = re.compile(r"""'([0-9A-Fa-f]*)'H|"([ !#-~]*)"|#([0-9]{1,5})""")
_ENCODED_NAME = re.compile(r"(?:([^.]{2,})\.)?((?:[A-Za-z]\.)*)(.+)", re.DOTALL)

Forms = tuple[str | None, bytes | None]


def parse_personal_name(text: str) -> PersonalName | None:
    """encoded-pn, RFC 2156 4.1.2: `Marshall.M.T.Rose`."""
    found = _ENCODED_NAME.fullmatch(text) if is_printable(text) else None
    if not found:
        return None
    return PersonalName(found[3], found[1], found[2].replace(".", "") or None)


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    at = 1 if text[0] in "/;" else 0
    while at < len(text):
        found = _PAIR.match(text, at)
        if not found:
            raise AddressError(f"expected KEY=VALUE at {text[at : at + 40]!r}")
        key, value, separator = found.groups()
        if separator != "/":
            value = value.strip(" ") or value[:1]  # people pad the business card form
        if "$" in found[0]:
            key, value = _QUOTED.sub(r"\1", key), _QUOTED.sub(r"\1", value)
        yield key.lstrip(" "), value
        at = found.end()


def _printable(key: str, value: str) -> str:
    if not is_printable(value):
        wrong = next(character for character in value if not is_printable(character))
        raise AddressError(f"{key} cannot hold {wrong!r}: only letters, digits, space and '()+,-./:=?")
    return value


def _numeric(key: str, value: str) -> str:
    if not _NUMERIC.fullmatch(value):
        raise AddressError(f"{key} can hold only digits and spaces")
    return value


def _octets(key: str, digits: str) -> bytes:
    if not _HEX.fullmatch(digits):
        raise AddressError(f"{key} needs pairs of hexadecimal digits")
    return bytes.fromhex(digits)


def _forms(key: str, value: str) -> Forms:
    printable, star, teletex = value.partition("*")
    if star:
        return _printable(key, printable) or None, decode_teletex(teletex)
    if "{" in value:
        return None, decode_teletex(value)
    return _printable(key, value), None


def _teletex(forms: Forms) -> bytes:
    """One form written for both stands for both (RFC 2156 4.1.1)."""
    return (forms[0] or "").encode("ascii") if forms[1] is None else forms[1]


def _spell_out_name(values: dict[str, str]) -> None:
    """Replaces PN by S, G and I."""
    if any(key in values for key in _NAME_KEYS[:3]):
        raise AddressError("PN cannot be given with S, G or I")
    for mark, text in zip(("", "*"), values.pop("PN").split("*", 1), strict=False):
        if found := _ENCODED_NAME.fullmatch(text):
            for key, part in (("S", found[3]), ("G", found[1]), ("I", found[2].replace(".", ""))):
                if part:
                    values[key] = values.get(key, "") + mark + part


def _take_name(values: dict[str, str], fields: dict[str, Any]) -> None:
    if "PN" in values:
        _spell_out_name(values)
    parts = [_forms(key, values.pop(key)) if key in values else None for key in _NAME_KEYS]
    surname, *others = parts
    if surname is None:
        if any(others):
            raise AddressError("a personal name needs its surname, S")
        return
    if surname[0] is not None:
        fields["personal_name"] = PersonalName(surname[0], *(part[0] if part else None for part in others))
    if any(part and part[1] is not None for part in parts):
        fields["teletex_personal_name"] = TeletexPersonalName(
            _teletex(surname), *(_teletex(part) if part else None for part in others)
        )


def _take_numbered(values: dict[str, str], stem: str, count: int) -> list[str]:
    return [values.pop(key) for number in range(1, count + 1) if (key := f"{stem}{number}") in values]


def _take_units(units: list[str], values: dict[str, str], fields: dict[str, Any]) -> None:
    numbered = _take_numbered(values, "OU", 4)
    if numbered and units:
        raise AddressError("OU cannot be given with OU1 to OU4")
    forms = [_forms("OU", unit) for unit in units or numbered]
    printable = tuple(takewhile(lambda unit: unit is not None, (form[0] for form in forms)))
    # Part of the list would name another unit, unless it was spelt out beside its teletex form.
    if len(printable) == len(forms) or any(None not in form for form in forms):
        fields["units"] = printable
    if any(form[1] is not None for form in forms):
        fields["teletex_units"] = tuple(map(_teletex, forms))


def _take_ddas(pairs: list[tuple[str, str]], fields: dict[str, Any]) -> None:
    printable, teletex = [], []
    for name, value in pairs:
        if name.upper() in _MAIL_DDA_TYPES:
            name, value = name.upper(), complete_encoding(value) if "@" in value else value
        names, values = _forms("DD", name), _forms(f"DD.{name}", value)
        if names[0] is not None and values[0] is not None:
            printable.append(DDA(names[0], values[0]))
        if names[1] is not None or values[1] is not None:
            teletex.append(TeletexDDA(_teletex(names), _teletex(values)))
    fields["ddas"], fields["teletex_ddas"] = tuple(printable), tuple(teletex)


def _take_postal(values: dict[str, str], fields: dict[str, Any]) -> None:
    fields["pds_parameters"] = tuple(
        PDSParameter(number, *_forms(key, values.pop(key)))
        for number, key in PDS_PARAMETER_KEYS.items()
        if key in values
    )
    numbered = _take_numbered(values, "PD-A", 6)
    if numbered and "PD-ADDRESS" in values:
        raise AddressError("PD-ADDRESS cannot be given with PD-A1 to PD-A6")
    if numbered:
        fields["postal_address"] = PostalAddress(tuple(_printable("PD-A", line) for line in numbered))
    elif "PD-ADDRESS" in values:
        lines, star, teletex = values.pop("PD-ADDRESS").partition("*")
        fields["postal_address"] = PostalAddress(
            tuple(_printable("PD-ADDRESS", line) for line in lines.split("|")) if lines else (),
            decode_teletex(teletex) if star else None,
        )


def _selector(text: str) -> bytes | None:
    if not text:
        return None
    found = _SELECTOR.fullmatch(text)
    if not found or int(found[3] or 0) > 0xFFFF:
        raise AddressError(f"{text!r} is not a selector of RFC 1278")
    if found[3]:
        return int(found[3]).to_bytes(2)
    return found[2].encode() if found[1] is None else _octets("NET-PSAP", found[1])


def _presentation_address(text: str) -> PresentationAddress:
    *selectors, network = text.split("/")
    if len(selectors) > 3:
        raise AddressError("NET-PSAP has at most three selectors")
    return PresentationAddress(
        tuple(map(parse_nsap, network.split("_"))),
        *map(_selector, ["", "", "", *selectors][-3:]),
    )


def _terminal_type(text: str) -> int:
    if found := _TERMINAL_TYPE.fullmatch(text):
        return int(found[1] or found[2])
    if text.lower() not in _TERMINAL_NUMBERS:
        raise AddressError(f"T-TY is a number or one of {', '.join(_TERMINAL_NUMBERS)}")
    return _TERMINAL_NUMBERS[text.lower()]


def _take_terminal(values: dict[str, str], fields: dict[str, Any]) -> None:
    if "NET-NUM" in values:
        if "NET-PSAP" in values:
            raise AddressError("NET-PSAP cannot be given with NET-NUM")
        sub_address = _numeric("NET-SUB", values.pop("NET-SUB")) if "NET-SUB" in values else None
        number = _numeric("NET-NUM", values.pop("NET-NUM").removeprefix("+"))
        fields["extended_network_address"] = E163Address(number, sub_address)
    elif "NET-SUB" in values:
        raise AddressError("NET-SUB needs NET-NUM")
    elif "NET-PSAP" in values:
        fields["extended_network_address"] = _presentation_address(values.pop("NET-PSAP"))
    if "T-TY" in values:
        fields["terminal_type"] = _terminal_type(values.pop("T-TY"))


def _take_unknown(values: dict[str, str], fields: dict[str, Any]) -> None:
    in_unicode = universal.take_universal(values)
    attributes = []
    for key, value in values.items():
        found = _UNKNOWN_KEY.fullmatch(key)
        if not found:
            raise AddressError(f"{key!r} is not an attribute of O/R addresses")
        attributes.append(UnknownAttribute(int(found[1]), _octets(key, value)))
    if in_unicode:
        attributes = sorted(attributes + in_unicode, key=lambda attribute: attribute.type)
    fields["unknown_attributes"] = tuple(attributes)


def _build(values: dict[str, str], units: list[str], ddas: list[tuple[str, str]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key in list(values):
        if key in _PRINTABLE_FIELDS:
            fields[_PRINTABLE_FIELDS[key]] = _printable(key, values.pop(key))
        elif key in _NUMERIC_FIELDS:
            fields[_NUMERIC_FIELDS[key]] = _numeric(key, values.pop(key))
        elif field := _TWO_FORM_FIELDS.get(key):
            fields[field], fields[f"teletex_{field}"] = _forms(key, values.pop(key))
    _take_name(values, fields)
    _take_units(units, values, fields)
    _take_ddas(ddas, fields)
    if values:
        _take_postal(values, fields)
        _take_terminal(values, fields)
        _take_unknown(values, fields)
    return fields


def attributes_from_pairs(pairs: list[tuple[str, str]]) -> dict[str, Any]:
    """The fields of the ORAddress with these keys and values, of which the most significant come last."""
    values: dict[str, str] = {}
    units: list[str] = []
    ddas: list[tuple[str, str]] = []
    numbered_ddas: list[tuple[str, tuple[str, str]]] = []
    inverted = False
    for spelt, value in pairs:
        key = spelt.upper().rstrip(" ")
        key = _ALTERNATIVE_KEYS.get(key, key)
        if key == "OU":
            units.append(value)
            inverted = inverted or "O" in values  # RFC 2156 4.3.4.1
        elif key == "RFC-822":
            ddas.append((key, value))
        elif dda := _DDA_KEY.fullmatch(spelt):
            if dda[1]:
                numbered_ddas.append((dda[1], (dda[2], value)))
            else:
                ddas.append((dda[2], value))
        elif key in values:
            raise AddressError(f"{key!r} is given twice")
        else:
            values[key] = value
    if not inverted:
        units.reverse()
        ddas.reverse()
    if "C" in values and len(pairs) > 1:  # a country alone is a prefix that covers every ADMD
        values.setdefault("ADMD", " ")
    return _build(values, units, [pair for _, pair in sorted(numbered_ddas)] + ddas)


def _is_key(word: str) -> bool:
    key = word.upper()
    return key in _KEYS or any(form.fullmatch(key) for form in (_NUMBERED_KEY, _DDA_KEY, _UNKNOWN_KEY))


def is_meant_as_address(text: str) -> bool:
    """Whether it starts as an O/R address does, whatever may be wrong with the rest."""
    return PastedAddress(bare(text), _is_key).starts_with_key()


def pasted_pairs(text: str) -> list[tuple[str, str]]:
    """The keys and values of an address in any spelling, with ADMD and PRMD for A and P, and so on."""
    text = bare(text)
    pairs = list(PastedAddress(text, _is_key).pairs())
    if not pairs and text != "/":  # which would be the prefix of every address
        raise AddressError("it is empty")
    return [(_ALTERNATIVE_KEYS.get(key.upper(), key), value) for key, value in pairs]


def parse_attributes(text: str, *, pasted: bool) -> dict[str, Any]:
    """The fields of the ORAddress that the text spells. Raises AddressError."""
    text = text.strip()
    try:
        if not text:
            raise AddressError("it is empty")
        if not pasted:
            return attributes_from_pairs(list(_pairs(text)))
        # The standard form is read to the letter. One slash before a whole list does not make it that.
        if text.startswith("/") and (text.count("/") > 2 or text.replace("$=", "").count("=") < 2):
            with suppress(AddressError):
                return attributes_from_pairs(list(_pairs(text)))
        return attributes_from_pairs(pasted_pairs(text))
    except AddressError as error:
        raise AddressError(f"{text[:200]!r} is not an O/R address: {error}") from None

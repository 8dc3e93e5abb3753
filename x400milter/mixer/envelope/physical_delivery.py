"""What a recipient's extensions ask of physical delivery, as comments (RFC 2156 4.6.2.2)."""

from collections.abc import Callable, Iterable, Iterator

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.mixer.notation import format_labelled, format_oid
from x400milter.x400.charset import t61
from x400milter.x400.common import Extension
from x400milter.x400.common_codec import read_bits, read_number

# In the order of their bits or codes.
_MODES = (
    "ordinary mail",
    "special delivery",
    "express mail",
    "counter collection",
    "counter collection with telephone advice",
    "counter collection with telex advice",
    "counter collection with teletex advice",
    "bureau fax delivery",
)
_REGISTRATIONS = ("", "registered mail", "registered mail to addressee in person")
_BASIC_RENDITION = "2.6.3.5.0"
_UB_NUMBER_FOR_ADVICE = 32


def _number(value: ber.Element) -> int:
    return read_number(ber.decode_integer(value.value))


def _modes(value: ber.Element) -> str | None:
    octets, unused = ber.bit_string(value)
    bits = read_bits((octets, 8 * len(octets) - unused))
    names = [name for bit, name in enumerate(_MODES) if bits >> bit & 1]
    return f"Physical Delivery Modes: {', '.join(names)}" if bits > 1 else None


def _registration(value: ber.Element) -> str | None:
    code = _number(value)
    name = _REGISTRATIONS[code] if 0 <= code < len(_REGISTRATIONS) else format_labelled(code)
    return f"Registered Mail Type: {name}" if code else None


def _advice(value: ber.Element) -> str:
    return f"Recipient Number For Advice: {t61.decode(bytes(ber.octets(value)[:_UB_NUMBER_FOR_ADVICE]))}"


def _rendition(value: ber.Element) -> str | None:
    oid = ber.decode_oid(value.value)
    return None if oid == _BASIC_RENDITION else f"Physical Rendition Attributes: {format_oid(oid)}"


def _report(value: ber.Element) -> str | None:
    return "Physical Delivery Report Requested" if _number(value) else None


_SERVICES: dict[int | str, Callable[[ber.Element], str | None]] = {
    9: _modes,
    10: _registration,
    11: _advice,
    12: _rendition,
    14: _report,
}


def paper_remarks(extensions: Iterable[Extension]) -> Iterator[str]:
    """A default value gets no comment. Nor does a malformed one, which is still listed as discarded."""
    for extension in extensions:
        if extension.type in _SERVICES and extension.value:
            try:
                remark = _SERVICES[extension.type](ber.parse(extension.value))
            except DecodeError:
                continue
            if remark:
                yield remark

"""Presentation addresses, in the string form of RFC 1278 and as plain HOST or HOST:PORT."""

import ipaddress
import re
from collections.abc import Iterator

from msgspec import Struct

from x400milter.base.errors import AddressError

DEFAULT_PORT = 102  # RFC 1006, section 5

# Transport, session and presentation, in the order in which they are read from the right.
_LONGEST_SELECTORS = {"transport": 32, "session": 16, "presentation": 16}
_SELECTOR = re.compile(r"""(?:"([ !#-~]*)"|#([0-9]{1,5})|'((?:[0-9a-f]{2})*)'H|)/""", re.I | re.A)
_PLAIN_SELECTOR = re.compile(rb"[0-9A-Za-z+.-]+")
_HOST_NAME = re.compile(r"(?:[0-9a-z_][0-9a-z_-]{0,62}\.)*[a-z_][0-9a-z_-]{0,62}\.?", re.I | re.A)
# The macros are that of RFC 1278, section 6, and ISODE's shorter spelling of it.
_RFC_1006 = re.compile(
    r"(?:TELEX\+00728722\+RFC-1006\+[0-9]{2}\+|Internet-RFC-1006=|Internet=)"
    r"([^+]+)(?:\+([0-9]{1,5})(?:\+([0-9]{1,5}))?)?",
    re.I | re.A,
)
# RFC 1277, section 4.5: the same in decimal digits.
_ENCODED = re.compile(
    r"(?:NS\+5400728722|5400728722\+|TELEX\+00728722\+d)[0-9]{2}([0-9]{12})(?:([0-9]{5})([0-9]{5})?)?f?",
    re.I | re.A,
)
_OTHER_NETWORK = re.compile(r"(?:NS|X121|DCC|TELEX|PSTN|ISDN|ICD|LOCAL|[0-9]+)\+.*|[^=]+=.*", re.I | re.A)
_NEXT_ADDRESS = re.compile(r"[_|](?=[^_|+=]+[+=])")
# An underscore parts two addresses, but may also stand in a host's name: `Internet=mta_1+102` is one.
_PORT_AFTER_NAME = re.compile(r"_[^_|+=]+\+[0-9]{1,5}(?:\+[0-9]{1,5})?(?:[_|]|\Z)")
_TCP = 1


class Selectors(Struct, frozen=True):
    """What picks an application once its host is reached."""

    transport: bytes = b""
    session: bytes = b""
    presentation: bytes = b""

    @classmethod
    def from_text(cls, text: str) -> Selectors:
        selectors, rest = _split_selectors(text.strip().removesuffix("/") + "/")
        if rest:
            raise AddressError(f"""{text!r} is not selectors, such as "x400" or #1/#2/'0a'H""")
        return selectors

    def __str__(self) -> str:
        values = (self.presentation, self.session, self.transport)
        return "".join(f"{_selector_text(value)}/" for value in values).lstrip("/")


class NetworkAddress(Struct, frozen=True):
    host: str
    port: int = DEFAULT_PORT

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class PresentationAddress(Struct, frozen=True):
    """Selectors, and the places to try, in order."""

    networks: tuple[NetworkAddress, ...]
    selectors: Selectors = Selectors()

    @classmethod
    def from_text(cls, text: str) -> PresentationAddress:
        selectors, rest = _split_selectors(text.strip())
        networks = tuple(filter(None, map(_network, _split_networks(rest))))
        if not networks:
            raise AddressError(f"{text!r} holds no TCP/IP address; other networks are out of reach")
        return cls(networks, selectors)

    @property
    def host(self) -> str:
        return self.networks[0].host

    @property
    def port(self) -> int:
        return self.networks[0].port

    def __str__(self) -> str:
        if len(self.networks) == 1:
            return f"{self.selectors}{self.networks[0]}"
        places = (f"Internet-RFC-1006={place.host}+{place.port}" for place in self.networks)
        return f"{self.selectors}{'_'.join(places)}"


def _selector_text(value: bytes) -> str:
    if not value:
        return ""
    return f'"{value.decode()}"' if _PLAIN_SELECTOR.fullmatch(value) else f"'{value.hex()}'H"


def _split_selectors(text: str) -> tuple[Selectors, str]:
    values: list[bytes] = []
    while len(values) < len(_LONGEST_SELECTORS) and (found := _SELECTOR.match(text)):
        quoted, number, hexadecimal = found.groups("")
        if number and int(number) > 0xFFFF:
            raise AddressError(f"the selector #{number} does not fit in 16 bits")
        values.insert(0, int(number).to_bytes(2) if number else quoted.encode() + bytes.fromhex(hexadecimal))
        text = text[found.end() :]
    for value, (layer, longest) in zip(values, _LONGEST_SELECTORS.items(), strict=False):
        if len(value) > longest:
            raise AddressError(f"a {layer} selector has at most {longest} octets, not {len(value)}")
    return Selectors(*values), text


def _split_networks(text: str) -> Iterator[str]:
    start = 0
    for found in _NEXT_ADDRESS.finditer(text):
        so_far = _RFC_1006.fullmatch(text, start, found.start())
        if not (so_far and so_far[2] is None and _PORT_AFTER_NAME.match(text, found.start())):
            yield text[start : found.start()]
            start = found.end()
    yield text[start:]


def _network(text: str) -> NetworkAddress | None:
    """None for a network that is not TCP/IP."""
    if found := _RFC_1006.fullmatch(text):
        host, port, transports = found.groups()
    elif found := _ENCODED.fullmatch(text):
        digits, port, transports = found.groups()
        host = ".".join(str(int(digits[at : at + 3])) for at in range(0, 12, 3))
        port = port if port and int(port) else None
    elif _OTHER_NETWORK.fullmatch(text):
        return None
    elif found := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", text):
        (host, port), transports = found.groups(), None
    else:
        host, port, transports = text, None, None
    if transports and int(transports) and not int(transports) & _TCP:
        return None
    if port is not None and not 0 < int(port) < 65536:
        raise AddressError(f"port {port} is not between 1 and 65535")
    return NetworkAddress(_host(host), int(port or DEFAULT_PORT))


def _host(text: str) -> str:
    if _HOST_NAME.fullmatch(text):
        return text
    try:
        return str(ipaddress.ip_address(text[1:-1] if text[:1] + text[-1:] == "[]" else text))
    except ValueError:
        raise AddressError(
            f"{text!r} is not HOST, HOST:PORT or an RFC 1278 address,"
            ' such as "x400"/Internet-RFC-1006=192.0.2.1+102'
        ) from None

"""Network addresses in the spellings of RFC 1278, as the binary form of ISO 8348 (RFC 1277 4)."""

import re

from x400milter.base.errors import AddressError

# The digits of the IDI, the AFI for a decimal DSP, and the same for an IDI that begins with a zero.
# The AFI for a binary DSP is one more.
_AUTHORITIES = {
    "X121": (14, 36, 52),
    "DCC": (3, 38, 38),
    "TELEX": (8, 40, 54),
    "PSTN": (12, 42, 56),
    "ISDN": (15, 44, 58),
    "ICD": (4, 46, 46),
    "LOCAL": (0, 48, 48),
}
_LOCAL_TEXT = b"\x50"
_LONGEST = 20
# RFC 1278 6, which misspells X.25(80) and takes IXI for a TCP/IP network.
_MACROS = {
    "INT-X25(80)": "TELEX+00728722+X.25(80)+01+",
    "JANET-X25(80)": "TELEX+00728722+X.25(80)+02+",
    "INTERNET-RFC-1006": "TELEX+00728722+RFC-1006+03+",
    "IXI": "TELEX+00728722+X.25(80)+06+",
}

_FLAGS = re.ASCII | re.IGNORECASE
_HEX = r"(?:[0-9a-f]{2})"
_DOTTED = re.compile(r"\d{1,3}(?:\.\d{1,3})+", _FLAGS)
_OCTETS = re.compile(f"{_HEX}*", _FLAGS)
_BY_IDP = re.compile(rf"(\d+)\+({_HEX}*)", _FLAGS)
_BY_AUTHORITY = re.compile(rf"({'|'.join(_AUTHORITIES)})\+(\d*)(?:\+(.+))?", _FLAGS)
_DECIMAL = re.compile(r"d(\d+)", _FLAGS)
_TEXT = re.compile(r"l([0-9a-z+.-]+)", _FLAGS)
_TCP = re.compile(r"RFC-1006\+(\d\d)\+((?:\d{1,3}\.){3}\d{1,3})(?:\+(\d{1,5})(?:\+(\d{1,5}))?)?", _FLAGS)
_X25 = re.compile(rf'X\.?25\(80\)\+(\d\d)\+(\d+)(?:\+(PID|CUDF)\+"?({_HEX}{{1,9}})"?)?', _FLAGS)


def _packed(digits: str) -> bytes:
    return bytes.fromhex(digits + "f" * (len(digits) % 2))


def _octets(text: str) -> bytes:
    if _DOTTED.fullmatch(text) and max(numbers := list(map(int, text.split(".")))) < 256:
        return bytes(numbers)
    if not _OCTETS.fullmatch(text):
        raise AddressError(f"{text!r} is neither pairs of hexadecimal digits nor dotted octets")
    return bytes.fromhex(text)


def _in_threes(octets: bytes) -> str:
    return "".join(f"{octet:03}" for octet in octets)


def _decimal_dsp(text: str) -> str:
    if found := _DECIMAL.fullmatch(text):
        return found[1]
    if found := _TCP.fullmatch(text):
        prefix, host, *numbers = found.groups("")
        return prefix + _in_threes(_octets(host)) + "".join(number.zfill(5) for number in numbers if number)
    if found := _X25.fullmatch(text):
        prefix, dte, kind, data = found.groups("")
        call = f"{1 if kind.upper() == 'PID' else 2}{len(data) // 2}" if kind else "0"
        return prefix + call + _in_threes(bytes.fromhex(data)) + dte
    raise AddressError(f"{text!r} is not dDIGITS, xHEX, X.25(80), or RFC-1006 with an IPv4 address")


def _by_authority(authority: str, idi: str, dsp: str) -> bytes:
    length, afi, afi_with_zero = _AUTHORITIES[authority]
    if len(idi) > length or (length and not idi):
        raise AddressError(f"{authority} takes {f'1 to {length}' if length else 'no'} digits")
    if not length and (found := _TEXT.fullmatch(dsp)):
        return _LOCAL_TEXT + found[1].encode()
    padding = "0"
    if idi.startswith("0") and afi_with_zero != afi:
        afi, padding = afi_with_zero, "1"
    idi = idi.rjust(length, padding)
    if dsp.startswith(("x", "X")) and not _X25.fullmatch(dsp):
        return _packed(f"{afi + 1}{idi}") + _octets(dsp[1:])
    return _packed(f"{afi}{idi}{_decimal_dsp(dsp) if dsp else ''}")


def parse_nsap(text: str) -> bytes:
    """Raises AddressError."""
    name, equals, rest = text.partition("=")
    if equals and name.upper() in _MACROS:
        text = _MACROS[name.upper()] + rest
    if text[:3].upper() == "NS+":
        return _octets(text[3:])
    if found := _BY_IDP.fullmatch(text):
        nsap = _packed(found[1]) + bytes.fromhex(found[2])
    elif found := _BY_AUTHORITY.fullmatch(text):
        nsap = _by_authority(found[1].upper(), found[2], found[3] or "")
    else:
        raise AddressError(f"{text!r} is not a network address of RFC 1278")
    if len(nsap) > _LONGEST:
        raise AddressError(f"a network address has at most {_LONGEST} octets, not {len(nsap)}")
    return nsap

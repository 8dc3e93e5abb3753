"""GeneralString and GraphicString: text in ISO 2022 (RFC 1502, RFC 2157 6.2 and Appendix A).

Character sets are known by their numbers in the ISO-IR register.
"""

import codecs
import re
from collections.abc import Collection
from functools import cache

from x400milter.x400.charset import t61_octets

ASCII = 6
JAPANESE = (6, 14, 42, 87)
# Number: the part of ISO 8859, and the last byte of its escape sequence. In order of preference,
# with the parts that RFC 1502 recommends first, except that a euro sign should not make text Greek.
_ISO_8859 = {
    100: (1, b"A"),
    101: (2, b"B"),
    144: (5, b"L"),
    203: (15, b"b"),
    126: (7, b"F"),
    148: (9, b"M"),
    138: (8, b"H"),
    127: (6, b"G"),
    179: (13, b"Y"),
    110: (4, b"D"),
    109: (3, b"C"),
    157: (10, b"V"),
    199: (14, b"_"),
    226: (16, b"f"),
    166: (11, b"T"),
}
CHARSETS = {number: f"ISO-8859-{part}" for number, (part, _) in _ISO_8859.items()}

_T61_SUPPLEMENT = 103
_KATAKANA = 13
# National variants of ISO 646, by what they have in place of these ASCII characters.
_VARIABLE = "#$@[\\]^`{|}~"
_ISO_646 = {
    2: _VARIABLE,  # its currency sign is read as a dollar (RFC 2157 6.1)
    4: "£$@[\\]^`{|}‾",
    ASCII: _VARIABLE,
    10: "#¤@ÄÖÅ^`äöå‾",
    11: "#¤ÉÄÖÅÜéäöåü",
    14: "#$@[¥]^`{|}‾",
    15: "£$§°çé^ùàòèì",
    16: "#$§ÃÇÕ^`ãçõ°",
    17: "£$§¡Ñ¿^`°ñç~",
    21: "#$§ÄÖÜ^`äöüß",
    25: "£$à°ç§^`éùè¨",
    60: "#$@ÆØÅ^`æøå‾",
    69: "£$à°ç§^µéùè¨",
    102: _VARIABLE,
}
_TWO_BYTE = {42: "euc_jp", 87: "euc_jp", 58: "gb2312", 149: "euc_kr"}
_SETS_OF_94 = dict(zip(b"@ABGHJYLZKR`fuIv", (*_ISO_646, _KATAKANA, _T61_SUPPLEMENT), strict=True))
_SETS_OF_96 = {final[0]: number for number, (_, final) in _ISO_8859.items()}
# Later editions of Greek and Hebrew, which Python's codecs are.
_SETS_OF_96 |= dict(zip(b"i^j", (126, 138, 138), strict=True))
_ADDED_LATER = "\u20ac\u20af\u037a\u200e\u200f"
_SETS_OF_94_BY_94 = dict(zip(b"@BAC", _TWO_BYTE, strict=True))

_ESC = b"\x1b"
_ASCII_IN_G0 = b"\x1b(B"
_CONTROLS = b"\x1b!A"  # as RFC 2157 6.2 has it
_DESIGNATE_96 = (b"\x1b-", b"\x1b.", b"\x1b/")  # G1, G2, G3
_SHIFT_RIGHT = (b"\x1b~", b"\x1b}", b"\x1b|")
# The sets of Latin-1 text, and what stands before it.
LATIN_1 = (ASCII, 100)
LATIN_1_ESCAPES = _ASCII_IN_G0 + _DESIGNATE_96[0] + _ISO_8859[100][1] + _CONTROLS + _SHIFT_RIGHT[0]
_LEFT_SHIFTS = {b"\x0f": 0, b"\x0e": 1, b"\x1bn": 2, b"\x1bo": 3}
_RIGHT_SHIFTS = {sequence: slot for slot, sequence in enumerate(_SHIFT_RIGHT, 1)}
_SINGLE_SHIFTS = {b"\x8e": 2, b"\x1bN": 2, b"\x8f": 3, b"\x1bO": 3}
_UTF_8 = frozenset({b"\x1b%G", b"\x1b%/G", b"\x1b%/H", b"\x1b%/I"})
_UTF_8_NUMBERS = frozenset({190, 191, 192, 196})
_END_OF_UTF_8 = b"\x1b%@"

_FUNCTION = re.compile(rb"\x1b[ -/]{0,3}[0-~]|[\x0e\x0f\x8e\x8f]")
_RUN = re.compile(rb"([!-~]++)|([\xa0-\xff]++)|[^!-~\xa0-\xff]++")
_READ_AS_FUNCTIONS = "\x1b\x0e\x0f\x8e\x8f"
_KANA_OR_KANJI = re.compile("[\u3040-\u9fff]")
_HIGH = bytes(byte | 0x80 for byte in range(256))
_ASCII_BYTES = bytes(range(0x80))
_UNDEFINED = "\ufffe"


@cache
def _upper_half(number: int) -> str:
    """The characters of a one-byte set, at the places A0 to FF."""
    if number in CHARSETS:
        text = bytes(range(0xA0, 0x100)).decode(CHARSETS[number], "replace")
        return text.replace("\ufffd", _UNDEFINED)
    if number == _KATAKANA:
        return (_UNDEFINED + "".join(map(chr, range(0xFF61, 0xFFA0)))).ljust(96, _UNDEFINED)
    variant = str.maketrans(_VARIABLE, _ISO_646[number])
    return "".join(map(chr, range(0x20, 0x7F))).translate(variant) + _UNDEFINED


@cache
def _repertoire(number: int) -> frozenset[str]:
    """Only what was registered under the number: a reader of set 126 has no euro sign."""
    return frozenset(_upper_half(number)).difference(_UNDEFINED, _ADDED_LATER if number in (126, 138) else "")


def _is_ascii(number: int | None) -> bool:
    return number in (2, ASCII, 102)


def _characters(data: bytes, number: int | None, errors: str) -> str:
    high = data.translate(_HIGH)
    if number is None:
        return high.decode("ascii", errors)  # no character of an unknown set can be read
    if number in _TWO_BYTE:
        return high.decode(_TWO_BYTE[number], errors)
    if number == _T61_SUPPLEMENT:
        return t61_octets.decode(high)
    return codecs.charmap_decode(high, errors, _UNDEFINED * 0xA0 + _upper_half(number))[0]


class _Decoder:
    def __init__(self, g0: int, g1: int | None, g2: int | None = None, errors: str = "strict") -> None:
        self._sets: list[int | None] = [g0, g1, g2, None]
        self._errors = errors
        self._left, self._right = 0, 1

    def decode(self, data: bytes) -> str:
        pieces = []
        at = 0
        while function := _FUNCTION.search(data, at):
            pieces.append(self._text(data[at : function.start()]))
            sequence, at = function[0], function.end()
            if sequence in _UTF_8:
                end = data.find(_END_OF_UTF_8, at)
                end = len(data) if end < 0 else end
                pieces.append(data[at:end].decode("utf-8", self._errors))
                at = end + len(_END_OF_UTF_8)
            elif sequence in _SINGLE_SHIFTS and (number := self._sets[_SINGLE_SHIFTS[sequence]]):
                width = 2 if number in _TWO_BYTE else 1
                pieces.append(_characters(data[at : at + width], number, self._errors))
                at += width
            elif not self._obey(sequence):
                pieces.append(sequence.decode("latin-1"))
        return "".join(pieces) + self._text(data[at:])

    def _obey(self, sequence: bytes) -> bool:
        """Carries out a shift or a designation. False for any other control function."""
        kind, final = sequence[1:-1], sequence[-1]
        if sequence in _LEFT_SHIFTS:
            self._left = _LEFT_SHIFTS[sequence]
        elif sequence in _RIGHT_SHIFTS:
            self._right = _RIGHT_SHIFTS[sequence]
        elif not kind:
            return False
        elif kind.startswith(b"$"):
            known = kind[1:] in (b"", b"(", b")", b"*", b"+")
            self._sets[kind[1] & 3 if kind[1:] else 0] = _SETS_OF_94_BY_94.get(final) if known else None
        elif kind[0] in b"()*+-./":
            table = _SETS_OF_94 if kind[0] in b"()*+" else _SETS_OF_96
            self._sets[kind[0] & 3] = None if kind[1:] else table.get(final)
        elif kind.startswith(b"%") and sequence != _END_OF_UTF_8:
            self._sets = [None] * len(self._sets)  # the text leaves ISO 2022 for an unknown coding
        return True

    def _text(self, data: bytes) -> str:
        left, right = self._sets[self._left], self._sets[self._right]
        if _is_ascii(left):
            if data.isascii():
                return data.decode("ascii")
            if right in CHARSETS:
                return data.decode(CHARSETS[right], self._errors)
            if right == _T61_SUPPLEMENT:
                return t61_octets.decode(data)
        return "".join(
            _characters(run[0], left if run[1] else right, self._errors)
            if run.lastindex
            else run[0].decode("latin-1")
            for run in _RUN.finditer(data)
        )


def decode(data: bytes, declared: Collection[int] = ()) -> str | None:
    """The text, or None if it uses a set that is not known here.

    Deployed systems leave out the escape sequences, or the sets from the list. So a declared set
    is in force from the start, and 8-bit text in no set at all is taken as UTF-8 or Latin-1.
    """
    variants = [number for number in declared if number in _ISO_646]
    left = variants[0] if len(variants) == 1 else ASCII
    right = next((number for number in declared if number in (*CHARSETS, _T61_SUPPLEMENT, *_TWO_BYTE)), None)
    try:
        if _ESC not in data and not _UTF_8_NUMBERS.isdisjoint(declared):
            return data.decode("utf-8")
        if right is None and not _has_unknown_set(declared):
            right = 100
            if _ESC not in data and _is_ascii(left) and _is_utf_8(data):
                return data.decode("utf-8")
        return _Decoder(left, right).decode(data)
    except ValueError:
        return None


def decode_teletex(data: bytes, errors: str) -> str:
    """Text that starts in the sets of T.61. `errors` is as for a codec."""
    # T.61 has its supplement in G2, but senders designate G1 and expect it in force without a shift.
    return _Decoder(ASCII, _T61_SUPPLEMENT, _T61_SUPPLEMENT, errors).decode(data)


def _has_unknown_set(declared: Collection[int]) -> bool:
    control_sets = (1, 7, 77, 104, 105, 106, 107)
    return any(number not in _ISO_646 and number not in control_sets for number in declared)


def _is_utf_8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def single_set(text: str, preferred: Collection[int] = ()) -> int | None:
    """The best part of ISO 8859 that has every character of the text."""
    needed = _beyond_ascii(text)
    candidates = [number for number in (*preferred, *CHARSETS) if number in CHARSETS]
    return next((number for number in candidates if needed <= _repertoire(number)), None)


def _beyond_ascii(text: str) -> set[str]:
    # UTF-8 has no ASCII byte inside a character, and bytes are deleted far faster than characters.
    rest = (
        text.encode("utf-8", "surrogatepass").translate(None, _ASCII_BYTES).decode("utf-8", "surrogatepass")
    )
    return {character for character in set(rest) if character >= "\xa0"}


def encode(
    text: str, preferred: Collection[int] = (), *, graphic: bool = False
) -> tuple[tuple[int, ...], bytes] | None:
    """The sets that the text needs and its bytes, or None if it does not fit.

    A `graphic` string may name no control set.
    """
    if any(character in text for character in _READ_AS_FUNCTIONS):
        return None
    start = _ASCII_IN_G0
    if numbers := _covering_sets(text, preferred):
        for designate, number in zip(_DESIGNATE_96, numbers, strict=False):
            start += designate + _ISO_8859[number][1]
        start += (b"" if graphic else _CONTROLS) + _SHIFT_RIGHT[0]
        return (ASCII, *sorted(numbers)), start + _shifted(text, numbers)
    # JIS X 0208 has dashes and Greek too, but only a Japanese reader could show them.
    if _KANA_OR_KANJI.search(text):
        try:
            data = start + text.encode("iso-2022-jp")
        except UnicodeEncodeError:
            return None
        return (JAPANESE, data) if decode(data) == text else None
    return None


def _covering_sets(text: str, preferred: Collection[int]) -> list[int]:
    """One set if possible, and at most one each for G1, G2 and G3 (RFC 1502 3.3, 5.1)."""
    if number := single_set(text, preferred):
        return [number]
    needed = _beyond_ascii(text)
    numbers: list[int] = []
    while needed and len(numbers) < len(_DESIGNATE_96):
        numbers.append(max(CHARSETS, key=lambda number: len(needed & _repertoire(number))))
        needed -= _repertoire(numbers[-1])
    return [] if needed else numbers


def _shifted(text: str, numbers: list[int]) -> bytes:
    if len(numbers) == 1:
        return text.encode(CHARSETS[numbers[0]])
    shifted = bytearray()
    at = slot = 0
    while stranger := _outside(numbers[slot]).search(text, at):
        shifted += text[at : stranger.start()].encode(CHARSETS[numbers[slot]])
        at = stranger.start()
        slot = next(slot for slot, number in enumerate(numbers) if stranger[0] in _repertoire(number))
        shifted += _SHIFT_RIGHT[slot]
    return bytes(shifted) + text[at:].encode(CHARSETS[numbers[slot]])


@cache
def _outside(number: int) -> re.Pattern[str]:
    return re.compile(f"[^\0-\x9f{''.join(_repertoire(number))}]")

"""Splits an O/R address, as people paste it from a sheet, a signature or Exchange, into keys and values.

In the form that starts with a slash, an empty value is an attribute of length zero (RFC 2156 Appendix B).
In any other it is a field that was left blank.
"""

import re
from collections.abc import Callable, Iterator

from x400milter.base.errors import AddressError

_LOOK_ALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", "")
    | dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u0085\u2028\u2029", "\n")
    | {"\u2011": "-"}
)
_OTHER_KEYS = {"SN": "S", "GN": "G", "UAID": "UA-ID"}
_BRACKETS = {'"': '"', "'": "'", "`": "`", "<": ">", "[": "]", "(": ")", "{": "}"}
_MOST_WRAPPINGS = 4

LABEL = re.compile(r"X\.?400\s*[:;]\s*", re.IGNORECASE)
_BETWEEN = re.compile(r"[\s;,/]*")
_KEY = re.compile(r"((?>[^$/;=]|\$.)*+)=", re.DOTALL)
_NEXT_KEY = re.compile(r"([A-Za-z][A-Za-z0-9.:-]{0,40})[ \t]{0,40}=")
_IN_QUOTES = re.compile(r'\s*+"([^"]*+)"(?=\s*+(?:[;,/]|\Z)|\s)')
_PIECE = re.compile(r"\$.|[;/]|[\s,]++", re.DOTALL)  # all that may end a value, and what must not
_ESCAPED = re.compile(r"\$(.)", re.DOTALL)
_WHITE_SPACE = re.compile(r"\s+")


def bare(text: str) -> str:
    """Without what a word processor has put in, an `X400:` label, and quotes or brackets around the whole."""
    text = text.translate(_LOOK_ALIKES).strip()
    for _ in range(_MOST_WRAPPINGS):
        closed = text.rstrip(".,;")
        if label := LABEL.match(text):
            text = text[label.end() :]
        elif len(closed) > 1 and _BRACKETS.get(closed[0]) == closed[-1]:
            text = closed[1:-1].strip()
    return text


def _one_line(key: str, value: str) -> str:
    def joined(space: re.Match[str]) -> str:
        if not space[0].strip("\r\n"):
            raise AddressError(
                f"{key} cannot hold {space[0][0]!r}: a line ends inside its value, "
                "and may or may not stand for a space"
            )
        return " " if space[0].strip(" ") else space[0]

    return _WHITE_SPACE.sub(joined, value.strip()) or " " * bool(value)


class PastedAddress:
    """`is_key` says whether a word is the key of an attribute. That tells a separator from a value's own
    comma, slash or space.
    """

    def __init__(self, text: str, is_key: Callable[[str], bool]) -> None:
        self._text = text
        self._is_standard_key = is_key
        self._slashes = text.startswith("/") and text.count("/") > 2
        self._semicolons = ";" in text.strip("; ")
        self._only_spaces = not re.search(r"[;,/\t\r\n]", text.strip("/; "))

    def starts_with_key(self) -> bool:
        found = _NEXT_KEY.match(self._text.lstrip("/; "))
        return found is not None and self._is_key(found[1])

    def pairs(self) -> Iterator[tuple[str, str]]:
        """Raises AddressError."""
        text, at = self._text, self._skip(0)
        while at < len(text):
            found = _KEY.match(text, at)
            if not found:
                raise AddressError(f"expected KEY=VALUE at {text[at : at + 40]!r}")
            key = _ESCAPED.sub(r"\1", found[1].strip())
            key = _OTHER_KEYS.get(key.upper(), key)
            if quoted := _IN_QUOTES.match(text, found.end()):
                value, end = _one_line(key, quoted[1]), quoted.end()
            else:
                end = self._end_of_value(key, found.end())
                value = _ESCAPED.sub(r"\1", _one_line(key, text[found.end() : end]))
            if key.upper() in ("A", "ADMD"):
                yield key, " " if value == "' '" else value
            elif value.strip() or self._slashes or not self._is_key(key):
                yield key, value
            at = self._skip(end)

    def _is_key(self, word: str) -> bool:
        return word.upper() in _OTHER_KEYS or self._is_standard_key(word)

    def _skip(self, at: int) -> int:
        between = _BETWEEN.match(self._text, at)
        return between.end() if between else at

    def _end_of_value(self, key: str, start: int) -> int:
        text, following = self._text, start
        for piece in _PIECE.finditer(text, start):
            if piece[0].startswith("$"):
                continue
            if piece.start() >= following:
                following = self._skip(piece.start())
            if self._ends_value(key, piece[0], piece.end(), following):
                # Space before the separator stays, since it may be a blank ADMD.
                return piece.start() + len(piece[0].partition(",")[0] if piece[0] not in ";/" else "")
        return len(text)

    def _ends_value(self, key: str, mark: str, end: int, following: int) -> bool:
        """`mark` runs up to `end`, and the next word starts at `following`."""
        if mark == ";" or (mark == "/" and self._slashes):
            return True
        if following == len(self._text):
            return mark == "/" or ("," in mark and end == following and not self._semicolons)
        word = _NEXT_KEY.match(self._text, following)
        if not word or (mark != "/" and end < following):
            return False
        if mark == "/" or mark.strip(", "):  # the second is a tab or a line break
            return True
        if "," not in mark:
            return self._only_spaces and self._is_key(word[1])
        if self._slashes:
            return False
        # Beside semicolons, a domain-defined attribute may hold a name such as cn=a,o=b.
        return not self._semicolons or (self._is_key(word[1]) and not key.upper().startswith(("DD", "RFC")))

"""The tokens of structured header fields (RFC 5322 3.2), with nothing thrown away."""

import re
from typing import Literal, cast

from msgspec import Struct

from x400milter.base.errors import AddressError

# Characters beyond ASCII count as atom text, as in RFC 6532.
ATOM = r'[^\x00-\x20\x7f()<>\[\]:;@\\,."]++'
QUOTED_STRING = r'"(?>[^"\\]|\\.)*+"'
INNERMOST_COMMENT = re.compile(r"\([^()]*+\)")  # for values that are not worth tokenizing

Kind = Literal["atom", "quoted", "comment", "literal", "special"]

_TOKEN = re.compile(
    rf"[ \t\r\n]*+(?:(?P<atom>{ATOM})|(?P<quoted>{QUOTED_STRING})|(?P<literal>\[(?>[^\[\]\\]|\\.)*+\])"
    r"|(?P<special>[<>:;@,.])|(?P<comment>\()|\Z)",
    re.DOTALL,
)
_IN_COMMENT = re.compile(r"\\.|[()]", re.DOTALL)
_QUOTED_PAIR = re.compile(r"\\(.)", re.DOTALL)
_FOLD = re.compile(r"\r?\n(?=[ \t])")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_ATOMS = re.compile(rf"{ATOM}(?> {ATOM})*+")


class Token(Struct, frozen=True):
    kind: Kind
    text: str  # without its quotes or outer parentheses, and without quoted pairs
    raw: str
    spaced: bool  # white space came before it

    def is_special(self, character: str) -> bool:
        return self.kind == "special" and self.text == character


def unescape(text: str) -> str:
    return _QUOTED_PAIR.sub(r"\1", text) if "\\" in text else text


def _comment_end(text: str, start: int) -> int:
    depth = 0
    for found in _IN_COMMENT.finditer(text, start):
        depth += (found[0] == "(") - (found[0] == ")")
        if depth == 0:
            return found.end()
    raise AddressError("a comment is not closed")


def tokenize(text: str) -> list[Token]:
    """Raises AddressError on an open quote or comment, or a character that fits no token."""
    if "\n" in text:
        text = _FOLD.sub("", text)
    tokens: list[Token] = []
    at = 0
    while found := _TOKEN.match(text, at):
        if found.lastgroup is None:
            return tokens
        kind = cast(Kind, found.lastgroup)
        start = found.start(kind)
        end = _comment_end(text, start) if kind == "comment" else found.end()
        raw = text[start:end]
        inner = unescape(raw[1:-1]) if kind in ("quoted", "comment") else raw
        tokens.append(Token(kind, inner, raw, start > at))
        at = end
    character = text[at:].lstrip(" \t\r\n")[0]
    fault = "is not closed" if character in '"[' else "is out of place"
    raise AddressError(f"{character!r} {fault}")


def _escaped(text: str, specials: str) -> str:
    text = _CONTROL.sub(" ", text)
    for special in "\\" + specials:
        text = text.replace(special, "\\" + special)
    return text


def quote(text: str) -> str:
    """A quoted string. Control characters become spaces, so it cannot end a header field."""
    return '"' + _escaped(text, '"') + '"'


def phrase(text: str) -> str:
    """A display name, quoted only if it has to be."""
    return text if _ATOMS.fullmatch(text) else quote(text)


def _balanced(text: str) -> bool:
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return False
    return depth == 0


def comment(text: str) -> str:
    """A comment. Parentheses that pair up stay as nested comments."""
    return f"({_escaped(text, '' if _balanced(text) else '()')})"

"""The text of the RTF in which Outlook writes a message's body."""

import re

from x400milter.mail.charsets import decode_leniently

_TOKEN = re.compile(
    rb"\\(?P<word>[a-z]++)(?P<number>-?[0-9]{1,9})? ?"
    rb"|(?P<octets>(?>\\'[0-9a-fA-F]{2})++)"
    rb"|\\(?P<symbol>.)|(?P<brace>[{}])|(?P<text>[^\\{}\r\n]++)",
    re.DOTALL,
)
# Groups that hold no text of the message.
_UNSEEN = frozenset(b"* fonttbl colortbl stylesheet info pict object listtable".split())
_CHARACTERS = {
    **dict.fromkeys((b"par", b"line", b"row", b"\n", b"\r"), "\n"),
    **dict(zip(b"tab cell ~ _ \\ { }".split(), "\t\t -\\{}", strict=True)),
    **dict(zip(b"lquote rquote ldblquote rdblquote endash emdash bullet".split(), "‘’“”–—•", strict=True)),
}


def rtf_to_text(rtf: bytes) -> str:
    pieces: list[str] = []
    outer: list[tuple[bool, int]] = []
    charset = "cp1252"
    # After a Unicode character come `fallback` octets for readers that lack it.
    seen, fallback, to_skip = True, 1, 0
    for token in _TOKEN.finditer(rtf.rstrip(b"\0")):
        word, number = token["word"] or token["symbol"], int(token["number"] or 0)
        if token["brace"] == b"{":
            outer.append((seen, fallback))
        elif token["brace"]:
            (seen, fallback), to_skip = outer.pop() if outer else (seen, fallback), 0
        elif word in _UNSEEN or not seen:
            seen = False
        elif word == b"ansicpg":
            charset = f"cp{number}"
        elif word == b"uc":
            fallback = max(number, 0)
        elif word == b"u":
            pieces.append(chr(number & 0xFFFF))
            to_skip = fallback
        elif word:
            pieces.append(_CHARACTERS.get(word, ""))
        else:
            octets = token["text"] or bytes.fromhex(token["octets"].replace(b"\\'", b"").decode())
            pieces.append(decode_leniently(octets[to_skip:], charset))
            to_skip = max(to_skip - len(octets), 0)
    return "".join(pieces).encode("utf-16", "surrogatepass").decode("utf-16", "replace")

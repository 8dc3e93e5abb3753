"""Values with parameters, as in Content-Type and Content-Disposition (RFC 2045 5.1, RFC 2231)."""

import re
from collections.abc import Iterable, Mapping
from urllib.parse import quote, unquote_to_bytes

from x400milter.mail.charsets import decode_text
from x400milter.mail.header import Field, make_field
from x400milter.mail.lexer import INNERMOST_COMMENT
from x400milter.mail.words import decode_8bit, decode_words

TOKEN = r"[!#-'*+\-.0-9A-Z^-~]++"
_TOKEN = re.compile(TOKEN)
_QUOTED = re.compile(r'"((?>[^"\\]|\\.)*+)"')
_LAST_COMMENT = re.compile(r"\s\([^()]*+\)\Z")
# Real mail leaves out semicolons and quotes, so a bare value runs on to the next parameter.
_PARAMETER = re.compile(
    rf'(?<![^;\s")])({TOKEN})\s*+=\s*+'
    r'("(?>[^"\\]|\\.)*+"(?=[;\s(]|\Z)|(?>[^;\s]++|\s++(?![A-Za-z-]++=))*+)'
)
_SECTION = re.compile(r"([^*]++)(?:\*(\d{1,5}))?(\*)?")
# Other backslashes stay, for they are nearly always those of a Windows path.
_ESCAPE = re.compile(r'\\(["\\])')
_FILE_NAMES = frozenset({"name", "filename"})
_LONGEST_PLAIN_VALUE = 400
_SECTION_LENGTH = 60


def is_token(text: str) -> bool:
    return _TOKEN.fullmatch(text) is not None


def main_value(value: str) -> str:
    """What stands before the parameters, in lower case and without comments."""
    main = value.partition(";")[0]
    return (INNERMOST_COMMENT.sub("", main) if "(" in main else main).strip().lower()


def written_parameters(value: str) -> list[tuple[str, str]]:
    """Each parameter as it was written, quotes included."""
    return [(name, _LAST_COMMENT.sub("", text.rstrip()).rstrip()) for name, text in _PARAMETER.findall(value)]


def unquoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] == '"':
        return _ESCAPE.sub(r"\1", text[1:-1])
    return text


def quoted(text: str) -> str:
    """A token or a quoted string. What is one already stays as it is."""
    return text if is_token(text) or _QUOTED.fullmatch(text) else _in_quotes(text)


def _in_quotes(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def read_parameters(value: str) -> dict[str, str]:
    """Decoded values by lower-case name. The first of a name counts, and RFC 2231's form wins."""
    if "=" not in value:
        return {}
    plain: dict[str, str] = {}
    sectioned: dict[str, dict[int, tuple[str, bool]]] = {}
    for name, text in written_parameters(value):
        section = _SECTION.fullmatch(name.lower()) if "*" in name else None
        if section:
            sections = sectioned.setdefault(section[1], {})
            sections.setdefault(int(section[2] or 0), (unquoted(text), bool(section[3])))
        else:
            plain.setdefault(name.lower(), unquoted(text))
    found = plain | {name: _joined(sections) for name, sections in sectioned.items()}
    for name in _FILE_NAMES & found.keys():
        found[name] = decode_words(found[name])
    return found


def _joined(sections: dict[int, tuple[str, bool]]) -> str:
    charset = ""
    pieces: list[bytes] = []
    for _, (text, extended) in sorted(sections.items()):
        if extended and not pieces and text.count("'") >= 2:
            charset, _, text = text.split("'", 2)
        pieces.append(unquote_to_bytes(text) if extended else text.encode())
    data = b"".join(pieces)
    return decode_text(data, charset) or decode_8bit(data)


def parameter_field(name: str, value: str, parameters: Mapping[str, str]) -> Field:
    """A field in ASCII, whatever the parameters' values hold."""
    written = [piece for key, text in parameters.items() for piece in _written(key, text)]
    return make_field(name, "; ".join([value, *written]))


def _written(name: str, text: str) -> Iterable[str]:
    if text.isascii() and text.isprintable() and len(text) <= _LONGEST_PLAIN_VALUE:
        # Readers take a bare * or ' for RFC 2231's.
        bare = is_token(text) and "*" not in text and "'" not in text
        return [f"{name}={text if bare else _in_quotes(text)}"]
    sections = ["utf-8''"]
    for character in text:
        unit = quote(character, safe="", errors="replace")
        if len(sections[-1]) + len(unit) > _SECTION_LENGTH:
            sections.append("")
        sections[-1] += unit
    if len(sections) == 1:
        return [f"{name}*={sections[0]}"]
    return [f"{name}*{number}*={section}" for number, section in enumerate(sections)]

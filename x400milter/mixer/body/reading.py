"""What a person reads in a MIME part, and which of several alternatives to read (RFC 2046 5.1.4)."""

import re
from collections.abc import Iterable, Iterator, Mapping

from x400milter.mail.charsets import decode_leniently
from x400milter.mail.formatted.html_text import declared_charset, html_to_text
from x400milter.mail.formatted.rtf_text import rtf_to_text
from x400milter.mail.mime import SECURITY_MULTIPARTS, Entity
from x400milter.mixer.body.parts.leaf import is_attachment
from x400milter.x400.charset import t61

PLAIN, HTML = "text/plain", "text/html"
_ENRICHED = ("text/enriched", "text/richtext")
# In the order in which they are preferred.
FORMATTED = (HTML, *_ENRICHED, "text/x-amp-html", "text/watch-html")

_ENRICHED_COMMAND = re.compile(r"<param>[^<]*+|<(<)|</?[A-Za-z0-9-]{1,60}>", re.IGNORECASE)  # RFC 1896
_UNSPACED = "\u0e00-\u0e7f\u3040-\u9fff"  # Thai, Japanese and Chinese put no space between words
_WORD = re.compile(rf"<[^<>\s]*+>|([{_UNSPACED}]|[^\W{_UNSPACED}]++)")  # not those of a link's target
_FEW_WORDS = 4
_SENTENCE = 3


def text_of(media_type: str, parameters: Mapping[str, str], data: bytes) -> str:
    """Without markup, and with a guess where the charset is unknown or wrong."""
    if media_type == "text/rtf":
        return rtf_to_text(data)
    is_html = media_type in FORMATTED and media_type not in _ENRICHED
    charset = parameters.get("charset") or (declared_charset(data) if is_html else None) or "utf-8"
    text = t61.decode(data) if charset.lower() == "teletex" else decode_leniently(data, charset)
    if media_type in _ENRICHED:
        return _ENRICHED_COMMAND.sub(lambda found: found[1] or "", text)
    return html_to_text(text) if is_html else text


def entity_text(entity: Entity) -> str:
    return text_of(entity.media_type, entity.parameters, entity.decoded())


def is_body_text(part: Entity, *media_types: str) -> bool:
    return part.media_type in media_types and not is_attachment(part.header)


def without_repeats(alternative: Entity) -> list[Entity]:
    """The parts in all its branches, plain text first, without formatted text that says the same again.

    Formatted text is kept where the plain text is blank, or is a stub such as "Please view this as HTML".
    """
    parts = list(leaves(alternative))
    kept = [part for part in parts if is_body_text(part, PLAIN)]
    known = "\n".join(map(entity_text, kept))
    for media_type in FORMATTED:
        formatted = [part for part in parts if is_body_text(part, media_type)]
        text = "\n".join(map(entity_text, formatted))
        if formatted and says_more(text, known):
            kept += formatted
            known += text
    return kept + [part for part in parts if not is_body_text(part, PLAIN, *FORMATTED)]


def left_out(alternative: Entity, kept: Iterable[Entity]) -> list[Entity]:
    known = set(map(id, kept))
    return [part for part in leaves(alternative) if id(part) not in known]


def says_more(text: str, known: str) -> bool:
    """Whether most of its words are new, or all those of a short sentence, or there is no other text."""
    words = _words(text)
    new = len(words - _words(known))
    return not known.strip() or new > max(_FEW_WORDS, len(words) // 2) or new == len(words) >= _SENTENCE


def _words(text: str) -> set[str]:
    return set(_WORD.findall(text.lower())) - {""}


def leaves(entity: Entity) -> Iterator[Entity]:
    if entity.is_multipart and entity.media_type not in SECURITY_MULTIPARTS:
        for part in entity.parts:
            yield from leaves(part)
    else:
        yield entity

"""Multiparts as headings (RFC 2157 6.6), and the choice of plain text from alternatives."""

from msgspec.structs import replace

from x400milter.mail.header import Header
from x400milter.mail.mime import SECURITY_MULTIPARTS, Entity, media_type_of
from x400milter.mail.mime_writer import CONTENT_TYPE
from x400milter.mail.parameters import is_token
from x400milter.mixer.body import embedded, reading
from x400milter.mixer.body.parts import text
from x400milter.mixer.body.rules import with_loss_noted
from x400milter.x400.charset import t61
from x400milter.x400.p2.heading import Heading
from x400milter.x400.p2.ipm_extensions import MULTIPART, MULTIPART_1495

_SUBJECTS = {
    "mixed": "Multipart Message",
    "alternative": "Alternative Body Parts containing the same information",
    "digest": "Message Digest",
    "parallel": "Body Parts interpreted in parallel",
}
_SUBTYPES_OF_RFC_1495 = dict(enumerate(_SUBJECTS, 1))
_LONGEST_SUBJECT = 128
_LONGEST_SUBTYPE = 127  # RFC 6838 4.2


def subject_for(subtype: str) -> str:
    return _SUBJECTS.get(subtype) or t61.fit(f"Multipart Message ({subtype})", _LONGEST_SUBJECT)


def subtype_of(heading: Heading, carried: Header) -> str | None:
    """From the heading extension, that of RFC 1495, or the field that stands in for them in 1984."""
    if extension := MULTIPART.get(heading.extensions):
        subtype = extension.subtype.lower()
    elif (number := MULTIPART_1495.get(heading.extensions)) is not None:
        subtype = _SUBTYPES_OF_RFC_1495.get(number, "mixed")
    else:
        main, _, subtype = (media_type_of(carried.value(CONTENT_TYPE) or "") or "").partition("/")
        if main != "multipart":
            return None
    # Parts that were mapped one by one no longer have the bytes that were signed.
    usable = is_token(subtype) and len(subtype) <= _LONGEST_SUBTYPE
    return subtype if usable and f"multipart/{subtype}" not in SECURITY_MULTIPARTS else "mixed"


def is_only_a_multipart(heading: Heading, carried: Header) -> bool:
    """Whether a forwarded IPM stands for a nested multipart, and not for a message."""
    if extension := MULTIPART.get(heading.extensions):
        return not extension.is_a_message
    subtype = subtype_of(heading, carried)
    return subtype is not None and heading.originator is None and heading.subject == subject_for(subtype)


def without_html(entity: Entity) -> Entity:
    """An alternative as its plain text. Files, pictures and invitations in its other branches are kept."""
    if entity.media_type != "multipart/alternative":
        return entity
    if not any(reading.is_body_text(part, reading.PLAIN) for part in entity.walk()):
        return entity
    kept = tuple(map(_in_plain_text, reading.without_repeats(entity)))
    kept = tuple(part for part in kept if not _is_blank(part)) or kept[:1]
    kept += tuple(one for part in reading.leaves(entity) for one in embedded.pictures_in(part))
    if len(kept) < 2:
        return kept[0] if kept else entity
    return _mixed(entity, entity.header.without(CONTENT_TYPE), kept)


def with_pictures(entity: Entity) -> Entity:
    """HTML of which only the words will be kept, as those words and the pictures that it holds."""
    pictures = tuple(embedded.pictures_in(entity))
    if not pictures:
        return entity
    words = reading.entity_text(entity)
    kept = [_text_entity(with_loss_noted(words, entity.media_type))] if words.strip() else []
    return _mixed(entity, Header(), (*kept, *pictures))


def _mixed(entity: Entity, header: Header, parts: tuple[Entity, ...]) -> Entity:
    return replace(entity, header=header, media_type="multipart/mixed", parameters={}, parts=parts)


def _is_blank(part: Entity) -> bool:
    return reading.is_body_text(part, reading.PLAIN) and not part.decoded().strip()


def _in_plain_text(part: Entity) -> Entity:
    is_formatted = reading.is_body_text(part, *reading.FORMATTED)
    return _text_entity(reading.entity_text(part)) if is_formatted else part


def _text_entity(words: str) -> Entity:
    leaf = text.utf_8_leaf(words)
    return Entity(leaf.header, leaf.media_type, leaf.parameters, "binary", leaf.data, 0, 0, len(leaf.data))

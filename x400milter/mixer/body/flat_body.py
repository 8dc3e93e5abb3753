"""A body for people with an X.400 client: one text part first, and the files and forwarded mails beside it.

The mail's MIME structure is given up, so it does not come back whole. HARPOON is never used, for a person
would see base64. Where files travel without names, the text lists them.
"""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from x400milter.base.errors import AddressError, Refused
from x400milter.mail.header import Header, one_line
from x400milter.mail.mime import Entity
from x400milter.mail.parameters import parameter_field
from x400milter.mixer.body import readable_copy
from x400milter.mixer.body.choice import Chooser, MappedPart
from x400milter.mixer.body.parts import file_names, text
from x400milter.mixer.body.parts.leaf import DISPOSITION, file_entity, has_private_encoding
from x400milter.mixer.body.unpacking import Contents
from x400milter.x400.charset.stand_ins import in_ascii
from x400milter.x400.p2.body import BilaterallyDefined, ExtendedPart

_EXACT_TEXT = "message.txt"


def flat_body(
    contents: Contents, chooser: Chooser, forward: Callable[[Entity], MappedPart]
) -> list[MappedPart]:
    """`forward` maps a message/rfc822."""
    if not chooser.can_carry_octets:
        chooser = replace(chooser, profile=replace(chooser.profile, attachments="bp14"))
    notes = list(dict.fromkeys(contents.notes))
    files: list[tuple[str, MappedPart]] = []
    for entity in contents.files:
        name = entity.file_name or file_names.made_up(entity.media_type, len(files) + 1)
        mapped = _forwarded(entity, forward) or chooser.as_file(_named(entity, name))
        if has_private_encoding(entity):
            notes.append(f"The file {one_line(name)} is still in the encoding {one_line(entity.encoding)}.")
        if mapped.part == BilaterallyDefined(b""):
            notes.append(f"The file {one_line(name)} was empty.")
        else:
            files.append((name, mapped))
    if not (files or notes or any(contents.texts)):
        notes.append("This message has no text.")  # a client may not open a body without parts
    texts = _text_parts(contents.texts, notes, files, chooser)
    return [*texts[:1], *(mapped for _, mapped in files), *texts[1:]]


def header_notes(header: Header, *, is_forwarded: bool) -> list[str]:
    """What a reader must know of the fields for which a heading of 1984 has no place."""
    names = {"SIO-Label": "Security label", **({"Date": "Sent"} if is_forwarded else {})}
    return [f"{label}: {one_line(field.text)}" for name, label in names.items() for field in header.all(name)]


def _forwarded(entity: Entity, forward: Callable[[Entity], MappedPart]) -> MappedPart | None:
    if entity.media_type != "message/rfc822":
        return None
    try:
        return forward(entity)
    except Refused, AddressError:
        return None


def _named(entity: Entity, name: str) -> Entity:
    if entity.file_name:
        return entity
    disposition = parameter_field(DISPOSITION, "attachment", {"filename": name})
    return replace(entity, header=Header((*entity.header.without(DISPOSITION), disposition)))


def _text_parts(
    texts: Sequence[str], notes: Sequence[str], files: Sequence[tuple[str, MappedPart]], chooser: Chooser
) -> list[MappedPart]:
    """The text. A second is the exact text as a nameless file, which goes last so that the list holds."""
    general_text = chooser.profile.has_extended_parts
    listed = [
        f"Attachment {number}: {one_line(name)}"
        for number, (name, mapped) in enumerate(files, 1)
        if isinstance(mapped.part, BilaterallyDefined | ExtendedPart)
    ]
    # A name is not worth a second copy of the text.
    lines = [line if text.from_text(line, general_text=general_text) else in_ascii(line) for line in listed]
    whole = _joined([*texts, "".join(f"[{line}]\r\n" for line in (*notes, *lines))])
    if not whole:
        return []
    if part := text.from_text(whole, general_text=general_text):
        return [MappedPart(part)]
    if chooser.profile.unmappable == "mark":
        return [MappedPart(readable_copy.with_stand_ins(whole, general_text=general_text))]
    if chooser.can_carry_octets:
        return [chooser.with_copy(text.utf_8_leaf(whole))]
    remark = " The last part is the exact text in UTF-8."
    exact = file_entity(_EXACT_TEXT, text.PLAIN, text.utf_8_leaf(_joined(texts) or whole).data, "utf-8")
    copy = readable_copy.with_stand_ins(whole, general_text=general_text, remark=remark)
    return [MappedPart(copy), chooser.as_file(exact)]


def _joined(texts: Sequence[str]) -> str:
    """With a blank line between them."""
    *first, last = [each for each in texts if each] or [""]
    return "".join(each.rstrip("\r\n") + "\r\n\r\n" for each in first) + last

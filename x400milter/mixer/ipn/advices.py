"""Advices of absence and of a change of address, in words. RFC 2156 is older, and has no such mapping."""

from collections.abc import Sequence

from x400milter.base.errors import DecodeError, Refused
from x400milter.base.profile import Profile
from x400milter.mail import mime, mime_writer
from x400milter.mail.dates import format_date
from x400milter.mail.mime_writer import MimeBody
from x400milter.mail.words import decode_words
from x400milter.mixer.context import MixerContext
from x400milter.mixer.heading.descriptors import to_mailbox
from x400milter.mixer.ipm.to_mail import IPMToMail
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM, BodyPart
from x400milter.x400.p2.ipn_advices import Absence, Advice, ChangeOfAddress


def _absence_note(part: BodyPart, context: MixerContext, profile: Profile) -> str | MimeBody:
    """Its text, or else a part to attach. X.420 allows any body part, such as a voice message."""
    try:
        _, body = IPMToMail(context, profile).convert(IPM(Heading(this_ipm=IPMIdentifier("")), (part,)))
        entity = mime.parse(body.to_bytes(), context.limits)
    except DecodeError, Refused:
        return "The recipient left a note, in a form that cannot be converted."
    if entity.media_type == "text/plain":
        return entity.text()
    return MimeBody(tuple(field for field in body.fields if field.key.startswith("content-")), body.chunks)


def _change_lines(change: ChangeOfAddress, context: MixerContext) -> list[str]:
    address = decode_words(to_mailbox(change.new_address, context.mapper))
    since = [f"from {format_date(change.effective_from)}"] if change.effective_from else []
    return ["The recipient has a new address:", f"  {address}", *since]


def describe_advices(
    advices: Sequence[Advice], context: MixerContext, profile: Profile
) -> tuple[list[str], MimeBody | None]:
    """Lines for a person, and what is to be attached to them."""
    lines: list[str] = []
    attached: list[MimeBody] = []
    for advice in advices:
        lines.append("")
        if not isinstance(advice, Absence):
            lines += _change_lines(advice, context)
            continue
        until = f" until {format_date(advice.next_available)}" if advice.next_available else ""
        lines.append(f"The recipient is absent{until}.")
        note = _absence_note(advice.advice, context, profile) if advice.advice else ""
        if isinstance(note, MimeBody):
            attached.append(note)
            lines.append("The recipient's note is attached.")
        elif note.strip():
            lines += ("", *note.rstrip().expandtabs().splitlines())
    if len(attached) > 1:
        return lines, mime_writer.multipart("mixed", attached)
    return lines, attached[0] if attached else None

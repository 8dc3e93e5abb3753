"""An IPM, and the messages that it forwards, as mail (RFC 2156 5.3.4)."""

from collections.abc import Sequence

from x400milter.base.profile import Profile
from x400milter.mail.dates import format_date
from x400milter.mail.header import CRLF, Field, make_field, write_fields
from x400milter.mail.mime_writer import MimeBody
from x400milter.mail.transfer import Chunk
from x400milter.mixer.body.parts.header_part import split_header_part
from x400milter.mixer.body.rules import NO_PROHIBITIONS, Prohibitions
from x400milter.mixer.body.to_mail import BodyToMail
from x400milter.mixer.context import MixerContext
from x400milter.mixer.envelope import security_label
from x400milter.mixer.envelope.to_header import delivery_fields
from x400milter.mixer.field_list import FieldPool, from_extensions, set_aside, with_signatures_set_aside
from x400milter.mixer.heading.rule import HeaderScope
from x400milter.mixer.heading.table import to_fields
from x400milter.mixer.original_ids import OriginalIds
from x400milter.mixer.p772.heading import rules_for
from x400milter.x400.p2.ipm import IPM, ForwardedMessage

# A carried field of another name goes before that of an enclosed envelope.
_NOT_TO_HIDE = ("discarded-x400-mts-extensions",)


class IPMToMail:
    """Converts one IPM."""

    def __init__(
        self,
        context: MixerContext,
        profile: Profile,
        prohibitions: Prohibitions = NO_PROHIBITIONS,
        *,
        ids: OriginalIds | None = None,
    ) -> None:
        self._ids = ids or OriginalIds({})
        self._scope = HeaderScope(context.mapper, profile, context.security_labels)
        self._bodies = BodyToMail(profile, context.limits, self._forwarded, prohibitions)

    def convert(self, ipm: IPM) -> tuple[list[Field], MimeBody]:
        """The fields of the heading; and the body, with its own fields and the other carried ones."""
        in_part, parts = split_header_part(ipm.body)
        carried = FieldPool([*from_extensions(ipm.heading.extensions), *in_part])
        fields = to_fields(ipm.heading, carried, rules_for(ipm.heading), self._scope)
        # Before the body, so that this heading's identifiers are asked for before those of forwarded ones.
        fields = self._ids.in_fields(fields, ipm.heading)
        body = self._bodies.convert(parts, ipm.heading, carried.rest())
        return fields, MimeBody(tuple(with_signatures_set_aside(body.fields)), body.chunks)

    def whole(self, ipm: IPM, envelope_fields: Sequence[Field] = ()) -> tuple[Chunk, ...]:
        """The pieces of a message that is enclosed in another, so that no MTA acts on its header."""
        fields, body = self.convert(ipm)
        carried = FieldPool(body.fields)
        carried.add(set_aside(carried.take(*(f.name for f in envelope_fields if f.key in _NOT_TO_HIDE))))
        envelope_fields = security_label.with_carried(envelope_fields, carried)
        known = carried.names
        trace = carried.take("Return-Path", "Received", "X400-Received")
        unsaid = [field for field in envelope_fields if field.key not in known]
        return write_fields([*trace, *unsaid, *fields, *carried.rest()]), CRLF, *body.chunks

    def _forwarded(self, part: ForwardedMessage) -> Sequence[Chunk]:
        fields = delivery_fields(part.envelope, self._scope) if part.envelope else []
        if part.delivery_time:
            fields.append(make_field("Delivery-Date", format_date(part.delivery_time)))
        return self.whole(part.ipm, fields)

"""The body of a mail as an IPM body (RFC 2157 2.1, 6.5, 6.6)."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain

from msgspec import Struct
from msgspec.structs import replace

from x400milter.base.errors import AddressError, Refused
from x400milter.base.limits import Limits
from x400milter.base.profile import Profile
from x400milter.mail.header import Field, Header
from x400milter.mail.mime import SECURITY_MULTIPARTS, Entity
from x400milter.mail.mime_writer import CONTENT_TYPE, content_type
from x400milter.mixer.body import multipart, part_fields, requested_conversion, rfc934
from x400milter.mixer.body.choice import Chooser, MappedPart
from x400milter.mixer.body.flat_body import flat_body, header_notes
from x400milter.mixer.body.information_types import information_types, is_extended, walk
from x400milter.mixer.body.parts.header_part import header_part
from x400milter.mixer.body.parts.leaf import ENCODING_FIELDS, is_content_field, part_header, to_lines
from x400milter.mixer.body.rules import NO_PROHIBITIONS, Nesting, Prohibitions
from x400milter.mixer.body.unpacking import Unpacker
from x400milter.x400.common import EncodedTypes, Extension
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM, BodyPart, ForwardedMessage
from x400milter.x400.p2.ipm_extensions import MULTIPART, RFC822_FIELDS, Multipart

_WANTED = requested_conversion.FIELD.lower()


class X400Body(Struct, frozen=True):
    parts: tuple[BodyPart, ...]
    fields: tuple[Field, ...]  # those that are left for the heading
    extensions: tuple[Extension, ...] = ()  # for the heading


class BodyToX400:
    """Converts the bodies of one mail.

    `forward` maps an enclosed message, and calls `convert` for its body. The identifiers of nested
    multiparts are derived from `seed`.
    """

    def __init__(
        self,
        profile: Profile,
        limits: Limits,
        forward: Callable[[Entity], ForwardedMessage],
        seed: str,
        prohibitions: Prohibitions = NO_PROHIBITIONS,
    ) -> None:
        self._chooser = Chooser(profile, prohibitions, limits)
        self._limits = limits
        self._forward = forward
        self._seed = seed
        self._text_only = profile.text_only and not prohibitions.forbid_loss
        self._marks = profile.unmappable == "mark" and not prohibitions.forbid_loss
        self._nesting = Nesting(limits)
        self._flat = profile.wants_flat_body and not prohibitions.forbid_loss
        self._unpacker = Unpacker(
            limits, self._nesting, keep_formatted=not profile.text_only, opens_texts=True
        )
        self._wishes: list[dict[str, requested_conversion.Wish]] = []
        self._multiparts = 0
        self._extended_heading = False
        self._converted: list[BodyPart] = []

    @property
    def information_types(self) -> EncodedTypes:
        return information_types(self._converted)

    @property
    def needs_1988(self) -> bool:
        return self._extended_heading or any(map(is_extended, walk(self._converted)))

    def convert(self, message: Entity) -> X400Body:
        message = rfc934.read(message, self._limits)
        own = [field for field in message.fields if is_content_field(field) or field.key == _WANTED]
        # X-MIME-Part fields left by an earlier conversion would be about other parts.
        others = message.header.without(part_fields.NAME, *ENCODING_FIELDS, *(field.name for field in own))
        entity = replace(message, header=Header(tuple(own)))
        body = self._flat_body(entity, others) if self._flat else self._mime_body(entity)
        if self._nesting.depth == 0:
            self._converted += body.parts
        return replace(body, fields=(*others, *body.fields))

    def given(self, part: BodyPart) -> BodyPart:
        """Counts a part that was made elsewhere among those of this mail."""
        self._converted.append(part)
        return part

    def _mime_body(self, entity: Entity) -> X400Body:
        with self._wishing(entity):
            entity = self._simplified(entity)
            return self._multipart(entity, is_a_message=True) if _is_split(entity) else self._single(entity)

    def _flat_body(self, entity: Entity, header: Header) -> X400Body:
        contents = self._unpacker.unpack(entity)
        if not self._chooser.profile.has_extensions:
            contents.notes += header_notes(header, is_forwarded=self._nesting.depth > 0)
        with self._nesting.enter(0):
            mapped = flat_body(contents, self._chooser, self._forwarded)
        fields = (part_fields.write_notes(number, each.left_over) for number, each in enumerate(mapped, 1))
        return X400Body(tuple(part for each in mapped for part in each.parts), tuple(chain(*fields)))

    @contextmanager
    def _wishing(self, entity: Entity) -> Iterator[None]:
        self._wishes.append(requested_conversion.read_wishes(entity.header))
        try:
            yield
        finally:
            self._wishes.pop()

    def _wish_for(self, entity: Entity) -> requested_conversion.Wish | None:
        """A part's own field goes before those of the multiparts around it, innermost first."""
        own = requested_conversion.read_wishes(entity.header).get(requested_conversion.THIS_PART)
        inherited = (wishes.get(entity.media_type) for wishes in reversed(self._wishes))
        return own or next(filter(None, inherited), None)

    def _simplified(self, entity: Entity) -> Entity:
        entity = multipart.without_html(entity) if self._text_only else entity
        return multipart.with_pictures(entity) if self._marks else entity

    def _single(self, entity: Entity) -> X400Body:
        """A body of one part. Its Content- fields go in the heading (RFC 2157 2.4), its type in
        X-MIME-Part.
        """
        with self._nesting.enter(0):
            mapped = self._part(entity)
        left_over = Header(mapped.left_over)
        plain = [field for field in left_over.without(CONTENT_TYPE) if is_content_field(field)]
        noted = part_fields.write_notes(1, left_over.without(*(field.name for field in plain)))
        return X400Body(mapped.parts, (*plain, *noted))

    def _multipart(self, entity: Entity, is_a_message: bool) -> X400Body:
        fields = list(part_header(entity).without(CONTENT_TYPE, requested_conversion.FIELD))
        parts: list[BodyPart] = []
        with self._nesting.enter(len(entity.parts)):
            for number, child in enumerate(entity.parts, 1):
                with self._wishing(child):
                    mapped = self._part(self._simplified(child))
                parts += mapped.parts
                fields += part_fields.write_notes(number, mapped.left_over)
        parameters = {name: value for name, value in entity.parameters.items() if name != "boundary"}
        if parameters:
            fields += part_fields.write_notes(0, [content_type(entity.media_type, parameters)])
        subtype = entity.media_type.partition("/")[2]
        all_forwarded = all(isinstance(part, ForwardedMessage) for part in parts)
        if is_a_message and subtype == "mixed" and len(entity.parts) > 1 and not all_forwarded:
            return X400Body(tuple(parts), tuple(fields))
        if not self._chooser.profile.has_extended_parts:
            return X400Body(tuple(parts), (content_type(entity.media_type), *fields))
        self._extended_heading = True
        return X400Body(tuple(parts), tuple(fields), (MULTIPART.make(Multipart(subtype, is_a_message)),))

    def _part(self, entity: Entity) -> MappedPart:
        if _is_split(entity):
            return MappedPart(self._nested_multipart(entity))
        wish = self._wish_for(entity)
        entity = replace(entity, header=entity.header.without(requested_conversion.FIELD))
        if entity.media_type == "message/rfc822" and wish is None:
            return self._message(entity)
        return self._chooser.choose(entity, wish)

    def _message(self, entity: Entity) -> MappedPart:
        try:
            return self._forwarded(entity)
        except Refused, AddressError:
            if self._chooser.profile.unmappable != "encapsulate":
                raise
            return self._chooser.choose(entity, None)

    def _forwarded(self, entity: Entity) -> MappedPart:
        part = self._forward(entity.parts[0])
        header = part_header(entity)
        return MappedPart(part, (header if entity.parameters else header.without(CONTENT_TYPE)).fields)

    def _nested_multipart(self, entity: Entity) -> ForwardedMessage:
        self._multiparts += 1
        identifier = hashlib.sha256(f"{self._multiparts} {self._seed}".encode(errors="replace")).hexdigest()
        body = self._multipart(entity, is_a_message=False)
        parts, extensions = body.parts, body.extensions
        if not self._chooser.profile.has_extended_parts:
            parts = (header_part(body.fields), *parts)
        elif body.fields:
            extensions += (RFC822_FIELDS.make(to_lines(body.fields)),)
        subject = multipart.subject_for(entity.media_type.partition("/")[2])
        heading = Heading(this_ipm=IPMIdentifier(identifier[:32]), subject=subject, extensions=extensions)
        return ForwardedMessage(IPM(heading, parts))


def _is_split(entity: Entity) -> bool:
    return entity.is_multipart and entity.media_type not in SECURITY_MULTIPARTS

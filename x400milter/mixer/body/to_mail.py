"""An IPM body as the body of a mail (RFC 2157 2.2, 5.4)."""

from collections.abc import Callable, Iterable, Sequence

from x400milter.base.limits import Limits
from x400milter.base.profile import Profile
from x400milter.mail import mime_writer
from x400milter.mail.header import CRLF, Field, Header
from x400milter.mail.mime import Entity, media_type_of, parse
from x400milter.mail.mime_writer import CONTENT_TYPE, MIME_VERSION, TRANSFER_ENCODING, MimeBody
from x400milter.mail.parameters import read_parameters
from x400milter.mail.transfer import Chunk
from x400milter.mixer.body import multipart, part_fields, readable_copy, requested_conversion, rfc934
from x400milter.mixer.body.parts import bp15, ftbp, g3fax, harpoon, oda, oids, text, x400_bp
from x400milter.mixer.body.parts.header_part import split_header_part
from x400milter.mixer.body.parts.interchange import MEDIA_TYPES as EDI_TYPES
from x400milter.mixer.body.parts.interchange import interchange_in, is_interchange
from x400milter.mixer.body.parts.interchange_file import labelled
from x400milter.mixer.body.parts.leaf import (
    DISPOSITION,
    ENCODING_FIELDS,
    OCTET_STREAM,
    Leaf,
    first_of_each,
    from_lines,
    has_private_encoding,
    make_leaf,
    read_leaf,
    write_leaf,
)
from x400milter.mixer.body.rules import NO_PROHIBITIONS, Nesting, Prohibitions, marker_for
from x400milter.x400.p2 import body
from x400milter.x400.p2.heading import Heading
from x400milter.x400.p2.ipm import BodyPart, ForwardedMessage
from x400milter.x400.p2.ipm_extensions import (
    MULTIPART,
    MULTIPART_1495,
    RFC822_FIELDS,
    RFC1327_FIELDS,
)

HEADING_EXTENSIONS = frozenset({MULTIPART.type, MULTIPART_1495.type, oids.WANTED_MIME_CONVERSIONS})

_NO_FIELDS = Header()
_US_ASCII = mime_writer.content_type(text.PLAIN, {"charset": "US-ASCII"})


class BodyToMail:
    """Converts the bodies of one IPM.

    `forward` maps a forwarded message to the pieces of a mail, and calls `convert` for its body.
    """

    def __init__(
        self,
        profile: Profile,
        limits: Limits,
        forward: Callable[[ForwardedMessage], Sequence[Chunk]],
        prohibitions: Prohibitions = NO_PROHIBITIONS,
    ) -> None:
        self._profile = profile
        self._limits = limits
        self._forward = forward
        self._prohibitions = prohibitions
        self._nesting = Nesting(limits)
        self._wanted: tuple[requested_conversion.WantedConversion, ...] = ()

    def convert(self, parts: Sequence[BodyPart], heading: Heading, carried: Iterable[Field]) -> MimeBody:
        """The body, and the `carried` fields with those that describe it."""
        header = Header(tuple(carried))
        outer = self._wanted
        self._wanted = (*requested_conversion.read_conversions(heading), *outer)
        try:
            written = self._body(readable_copy.without_copies(parts, self._limits), heading, header)
        finally:
            self._wanted = outer
        own, chunks = written.fields, written.chunks
        if own == (_US_ASCII,):
            own = ()  # RFC 2157 6.1
        elif own != (rfc934.MESSAGE_TYPE,):
            own = (MIME_VERSION, *own)
        others = header.without(
            part_fields.NAME, CONTENT_TYPE, *ENCODING_FIELDS, *(field.name for field in own)
        )
        last = next((chunk for chunk in reversed(chunks) if chunk), CRLF)
        if self._nesting.depth == 0 and last[-2:] != CRLF:
            chunks += (CRLF,)
        return MimeBody((*others, *own), chunks)

    def _body(self, parts: Sequence[BodyPart], heading: Heading, carried: Header) -> MimeBody:
        if len(parts) == 1 and (entity := self._tunnelled(parts[0], carried)):
            return harpoon.to_mail(entity)
        subtype = multipart.subtype_of(heading, carried)
        noted = part_fields.read_notes(carried)
        if subtype is None and len(parts) == 1 and interchange_in(parts[0]):
            # The name of a sole part travels with the message's fields, and goes before one that we make up.
            noted[1] = Header((*noted.get(1, _NO_FIELDS), *carried.all(DISPOSITION)))
        written = self._parts(parts, noted)
        types = [media_type_of(part.fields[0].value) for part in written]
        before_mime = not self._profile.reads_mime and subtype in (None, "mixed", "digest")
        if (
            before_mime
            and (len(written) > 1 or types == ["message/rfc822"])
            and (old := rfc934.write(written))
        ):
            return old
        # A part's other fields, such as a From, must not pass for those of the message.
        if (
            subtype is None
            and len(written) == 1
            and all(f.key.startswith("content-") for f in written[0].fields)
        ):
            return written[0]
        if subtype is None:
            subtype = "digest" if len(parts) > 1 and set(types) == {"message/rfc822"} else "mixed"
        return mime_writer.multipart(
            subtype, written, _noted_parameters(noted.get(0), f"multipart/{subtype}")
        )

    def _parts(self, parts: Sequence[BodyPart], noted: dict[int, Header]) -> list[MimeBody]:
        """The parts as MIME, each with its Content-Type first. An empty body gives one empty text."""
        with self._nesting.enter(len(parts)):
            numbered = enumerate(parts or [body.IA5Text(b"")], 1)
            return [self._part(part, noted.get(number, _NO_FIELDS)) for number, part in numbered]

    def _tunnelled(self, part: BodyPart, carried: Header) -> Entity | None:
        """MIME that a gateway from before MIME took for text, with its fields in the field list."""
        fields = Header((*carried.all(CONTENT_TYPE)[:1], *carried.all(TRANSFER_ENCODING)[:1]))
        if not fields or not isinstance(part, body.IA5Text) or harpoon.find(part, self._limits):
            return None
        entity = parse(fields.to_bytes() + CRLF + part.data, self._limits)
        return None if entity.media_type.startswith("multipart/") and not entity.parts else entity

    def _part(self, part: BodyPart, noted: Header) -> MimeBody:
        conversion = requested_conversion.wanted_for(part, self._wanted)
        if isinstance(part, ForwardedMessage):
            return self._forwarded(part, noted, conversion)
        if isinstance(part, body.IA5Text) and (entity := harpoon.find(part, self._limits)):
            return self._harpooned(entity)
        leaf = self._equivalent(part, noted)
        encoding = None
        if conversion:
            leaf = requested_conversion.as_wanted(part, leaf, conversion)
            asked = conversion.encoding.strip().lower()
            encoding = asked if asked in ("base64", "quoted-printable") else None
        if leaf is None:
            leaf = self._unmappable(part)
        if leaf.media_type.startswith("multipart/"):
            return self._encapsulated_multipart(leaf)
        if isinstance(part, text.TextPart | body.OtherBasicPart) and leaf.media_type == text.PLAIN:
            if parameters := _noted_parameters(noted, text.PLAIN):
                leaf = text.with_parameters(leaf, parameters)
            encoding = encoding or text.encoding_for(leaf)
        leaf = Leaf(Header((*leaf.header, *noted)), leaf.data)
        return write_leaf(leaf if conversion else labelled(leaf), self._limits, encoding)

    def _equivalent(self, part: BodyPart, noted: Header) -> Leaf | None:
        if isinstance(part, text.TextPart) and (octets := interchange_in(part)):
            return make_leaf(OCTET_STREAM, octets)
        match part:
            case body.IA5Text() | body.GeneralText() | body.Teletex():
                return text.to_mail(part, recode=not self._prohibitions.conversion)
            case body.FileTransfer():
                return ftbp.to_mail(part)
            case body.BilaterallyDefined():
                return make_leaf(OCTET_STREAM, part.data)
            case body.MimePart():
                return bp15.decapsulate(part)
            case body.G3Fax():
                return g3fax.to_mail(part)
            case body.ExtendedPart():
                return bp15.octets_to_mail(part) or oda.to_mail(
                    part, _noted_parameters(noted, oda.MEDIA_TYPE)
                )
            case body.OtherBasicPart() if not self._prohibitions.conversion:
                return text.from_iso6937(part, self._limits)
        return None

    def _unmappable(self, part: BodyPart) -> Leaf:
        if self._profile.unmappable == "encapsulate":
            return x400_bp.to_mail(part)
        marker = marker_for(f"X.400 {x400_bp.type_of(part)}", self._profile, self._prohibitions)
        return text.to_mail(body.IA5Text(marker), recode=False)

    def _harpooned(self, entity: Entity) -> MimeBody:
        if entity.media_type == x400_bp.MEDIA_TYPE:
            inner = x400_bp.to_x400(entity.decoded(), self._limits)
            if isinstance(inner, body.MimePart):
                return self._part(inner, _NO_FIELDS)
        if (
            entity.media_type in (OCTET_STREAM, *EDI_TYPES)
            and is_interchange(entity)
            and not has_private_encoding(entity)
        ):
            return write_leaf(labelled(read_leaf(entity)), self._limits)
        return harpoon.to_mail(entity)

    def _encapsulated_multipart(self, leaf: Leaf) -> MimeBody:
        header = leaf.header.without(*ENCODING_FIELDS)
        entity = parse(header.to_bytes() + CRLF + leaf.data, self._limits)
        if entity.parts:
            return harpoon.to_mail(entity)
        return write_leaf(make_leaf(OCTET_STREAM, leaf.data, {}, header), self._limits)

    def _forwarded(
        self, part: ForwardedMessage, noted: Header, conversion: requested_conversion.WantedConversion | None
    ) -> MimeBody:
        if conversion and media_type_of(conversion.mime_type) == x400_bp.MEDIA_TYPE:
            return write_leaf(x400_bp.to_mail(part), self._limits)
        heading = part.ipm.heading
        in_part, parts = split_header_part(part.ipm.body)
        listed = RFC822_FIELDS.get(heading.extensions) or RFC1327_FIELDS.get(heading.extensions) or ()
        carried = Header((*from_lines(listed), *in_part))
        if multipart.is_only_a_multipart(heading, carried):
            return self._nested_multipart(readable_copy.without_copies(parts, self._limits), heading, carried)
        written = mime_writer.message(self._forward(part), noted.without(CONTENT_TYPE))
        own = mime_writer.content_type("message/rfc822", _noted_parameters(noted, "message/rfc822"))
        return MimeBody(first_of_each((own, *written.fields)), written.chunks)

    def _nested_multipart(self, parts: Sequence[BodyPart], heading: Heading, carried: Header) -> MimeBody:
        subtype = multipart.subtype_of(heading, carried) or "mixed"
        noted = part_fields.read_notes(carried)
        parameters = _noted_parameters(noted.get(0), f"multipart/{subtype}")
        others = carried.without(part_fields.NAME, CONTENT_TYPE, *ENCODING_FIELDS)
        return mime_writer.multipart(subtype, self._parts(parts, noted), parameters, first_of_each(others))


def _noted_parameters(noted: Header | None, media_type: str) -> dict[str, str]:
    value = (noted.value(CONTENT_TYPE) if noted else None) or ""
    return read_parameters(value) if media_type_of(value) == media_type else {}

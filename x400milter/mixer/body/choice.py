"""Chooses the X.400 body part for one MIME part that is not split further (RFC 2157 5.3).

A signed or encrypted part is always passed on exactly. Otherwise the order is: what the sender asked for,
an X.400 part that means the same, the profile's part for attachments, and last the profile's rule for what
has no mapping.
"""

from msgspec import Struct
from msgspec.structs import replace

from x400milter.base.limits import Limits
from x400milter.base.profile import Profile
from x400milter.mail.header import Field
from x400milter.mail.mime import SECURITY_MULTIPARTS, Entity
from x400milter.mail.mime_writer import CONTENT_TYPE, content_type
from x400milter.mail.parameters import parameter_field
from x400milter.mixer.body import readable_copy, reading
from x400milter.mixer.body.information_types import is_extended, walk
from x400milter.mixer.body.parts import bp15, ftbp, g3fax, harpoon, oda, oids, text, x400_bp
from x400milter.mixer.body.parts.leaf import (
    DISPOSITION,
    OCTET_STREAM,
    Leaf,
    has_private_encoding,
    is_attachment,
    part_header,
    read_leaf,
)
from x400milter.mixer.body.requested_conversion import Wish
from x400milter.mixer.body.rules import Prohibitions, marker_for, with_loss_noted
from x400milter.mixer.body.unpacking import interchange_as_file
from x400milter.x400.p2.body import BilaterallyDefined, IA5Text
from x400milter.x400.p2.ipm import BodyPart

# RFC 2157 chapter 7: any other mapping would ruin these.
_ALWAYS_EXACT = frozenset({*SECURITY_MULTIPARTS, "message/external-body", "message/partial"})


class MappedPart(Struct, frozen=True):
    part: BodyPart
    left_over: tuple[Field, ...] = ()  # fields for which the part has no place
    copy: BodyPart | None = None  # the same for people to read, which goes first

    @property
    def parts(self) -> tuple[BodyPart, ...]:
        return (self.copy, self.part) if self.copy else (self.part,)


class Chooser(Struct, frozen=True):
    profile: Profile
    prohibitions: Prohibitions
    limits: Limits

    def choose(self, entity: Entity, wish: Wish | None) -> MappedPart:
        if entity.media_type in _ALWAYS_EXACT:
            return self._exactly(entity)
        if entity.media_type.startswith("multipart/"):
            # It has no parts, so its text is all that there is to read.
            entity = replace(entity, media_type="text/plain", parameters={})
        elif has_private_encoding(entity) and (part := harpoon.encapsulate_exactly(entity)):
            return MappedPart(part)
        interchange = interchange_as_file(entity)
        entity = interchange or entity
        leaf = read_leaf(entity)
        if wish and (self.profile.has_extended_parts or wish.carrier in ("bp14", "ia5")):
            return self._as_wished(leaf, wish)
        if interchange and leaf.data.isascii():
            return MappedPart(IA5Text(leaf.data), _beside_the_type(leaf))
        if mapped := self._equivalent(leaf):
            return mapped
        if is_attachment(leaf.header) or ftbp.application_for(leaf.media_type):
            return self._attached(entity, leaf)
        if self.profile.unmappable == "mark" and leaf.media_type.startswith("image/"):
            return self._attached(entity, leaf)
        if self.profile.unmappable != "encapsulate":
            return self._instead_of_encapsulating(leaf)
        if leaf.media_type.startswith("message/"):
            # Delivery and disposition reports are text that an X.400 reader can read as it is.
            return self._exactly(entity)
        return self.with_copy(leaf)

    def as_file(self, entity: Entity) -> MappedPart:
        """For an attachment whose reader wants the file, and not MIME."""
        leaf = read_leaf(entity)
        return self._equivalent(leaf) or self._attached(entity, leaf)

    def with_copy(self, leaf: Leaf) -> MappedPart:
        """The leaf encapsulated, after a readable copy if it is plain text."""
        mapped = self._encapsulated(leaf)
        if self.prohibitions.conversion:
            return mapped
        return replace(mapped, copy=readable_copy.make(leaf, general_text=self.profile.has_extended_parts))

    def _instead_of_encapsulating(self, leaf: Leaf) -> MappedPart:
        """For a profile that marks or rejects what has no mapping. Marking keeps the words of any text."""
        general_text = self.profile.has_extended_parts
        if not general_text and leaf.media_type == text.PLAIN:
            return self.with_copy(leaf)  # HARPOON is how RFC 1496 maps GeneralText
        marker = marker_for(leaf.media_type, self.profile, self.prohibitions)
        is_text = leaf.media_type.startswith(("text/", "message/"))
        words = reading.text_of(leaf.media_type, leaf.parameters, leaf.data) if is_text else ""
        if not words.strip():
            return MappedPart(IA5Text(marker))
        if leaf.media_type != text.PLAIN:
            words = with_loss_noted(words, leaf.media_type)
        part = text.from_text(words, general_text=general_text)
        return MappedPart(part or readable_copy.with_stand_ins(words, general_text=general_text))

    def _equivalent(self, leaf: Leaf) -> MappedPart | None:
        media_type = leaf.media_type
        part: BodyPart | None = None
        if media_type == text.PLAIN and not is_attachment(leaf.header):
            return self._text(leaf, recode=not self.prohibitions.conversion)
        if media_type == x400_bp.MEDIA_TYPE:
            part = x400_bp.to_x400(leaf.data, self.limits)
        elif media_type == g3fax.MEDIA_TYPE:
            part = g3fax.to_x400(leaf, self.limits.parts)
            if part and is_attachment(leaf.header) and g3fax.to_mail(part).data != leaf.data:
                return None
        elif media_type == oda.MEDIA_TYPE and self.profile.attachments in ("ftbp", "bp15"):
            part = oda.to_x400(leaf)
        if part is None:
            return None
        if not self.profile.has_extended_parts and any(map(is_extended, walk([part]))):
            return None
        lost = oda.lost_fields(leaf) if media_type == oda.MEDIA_TYPE else ()
        return MappedPart(part, (*lost, *_beside_the_type(leaf)))

    def _text(self, leaf: Leaf, recode: bool) -> MappedPart | None:
        part = text.to_x400(
            leaf,
            general_text=self.profile.has_extended_parts,
            recode=recode,
            most_pages=self.limits.parts,
            allow_c1=self._refuses_unmappable,
        )
        if part is None:
            return None
        parameters = text.lost_parameters(leaf, part)
        own = (content_type(text.PLAIN, parameters),) if parameters else ()
        return MappedPart(part, (*own, *leaf.header.without(CONTENT_TYPE)))

    @property
    def _refuses_unmappable(self) -> bool:
        rule = self.profile.unmappable
        return rule == "reject" or (rule == "mark" and self.prohibitions.forbid_loss)

    def _attached(self, entity: Entity, leaf: Leaf) -> MappedPart:
        carrier = self.profile.attachments
        # Body part 14 loses the type, unless the type says nothing.
        loses = self.prohibitions.forbid_loss and leaf.media_type != OCTET_STREAM
        if carrier == "bp14" and not loses:
            return MappedPart(BilaterallyDefined(leaf.data), _beside_the_type(leaf))
        if carrier == "bp15" and self.profile.has_extended_parts and leaf.media_type in bp15.OWN_PARTS:
            return MappedPart(
                bp15.octets_to_x400(bp15.OWN_PARTS[leaf.media_type], leaf.data), _beside_the_type(leaf)
            )
        if leaf.media_type.startswith("message/") and not self.can_carry_octets:
            return self._exactly(entity)
        return self._encapsulated(leaf)

    @property
    def can_carry_octets(self) -> bool:
        return self.profile.has_extended_parts and self.profile.attachments in ("ftbp", "bp15")

    def _encapsulated(self, leaf: Leaf) -> MappedPart:
        if not self.can_carry_octets:
            return MappedPart(harpoon.encapsulate(leaf))
        return MappedPart(
            ftbp.to_x400(leaf) if self.profile.attachments == "ftbp" else bp15.encapsulate(leaf)
        )

    def _exactly(self, entity: Entity) -> MappedPart:
        """HARPOON, or where IA5 cannot hold the bytes and they may not be encoded, body part 15."""
        if part := harpoon.encapsulate_exactly(entity):
            return MappedPart(part)
        if entity.media_type in SECURITY_MULTIPARTS:
            whole = bp15.encapsulate(Leaf(part_header(entity), harpoon.exact_body(entity)))
        else:
            whole = bp15.encapsulate(read_leaf(entity))
        # RFC 1496 3.2 takes any 1988 part to 1984 as application/x400-bp.
        return MappedPart(
            whole if self.profile.has_extended_parts else harpoon.encapsulate(x400_bp.to_mail(whole))
        )

    def _as_wished(self, leaf: Leaf, wish: Wish) -> MappedPart:
        """A wish overrides the profile's choice and the prohibitions (RFC 2157 chapter 4)."""
        if wish.carrier == "bp14":
            return MappedPart(BilaterallyDefined(leaf.data), _beside_the_type(leaf))
        if wish.carrier == "ia5":
            return MappedPart(harpoon.encapsulate(leaf))
        if wish.carrier == "ftbp":
            return MappedPart(ftbp.to_x400(leaf, wish.oid or oids.FTBP_MIME))
        if wish.oid == oids.FILE_TRANSFER:
            return MappedPart(ftbp.to_x400(leaf))
        mapped: MappedPart | None = None
        if wish.oid == oids.GENERAL_TEXT:
            mapped = self._text(leaf, recode=True) if leaf.media_type == text.PLAIN else None
        elif wish.oid == oids.ODA:
            left_over = (*oda.lost_fields(leaf), *_beside_the_type(leaf))
            mapped = MappedPart(part, left_over) if (part := oda.to_x400(leaf)) else None
        elif wish.oid and wish.oid != oids.BP15_MIME and not wish.oid.startswith(oids.X420_PARTS):
            mapped = MappedPart(bp15.octets_to_x400(wish.oid, leaf.data), _beside_the_type(leaf))
        return mapped or MappedPart(bp15.encapsulate(leaf))


def _beside_the_type(leaf: Leaf) -> tuple[Field, ...]:
    """The leaf's other fields. A file name that only the type had gets a field of its own."""
    fields = leaf.header.without(CONTENT_TYPE).fields
    name = leaf.parameters.get("name")
    if name and not leaf.header.get(DISPOSITION):
        return (*fields, parameter_field(DISPOSITION, "attachment", {"filename": name}))
    return fields

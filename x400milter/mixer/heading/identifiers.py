"""The identifiers of a heading (RFC 2156 5.1.3 and 5.3.4)."""

from collections.abc import Iterable

from x400milter.mail.header import Field, make_field
from x400milter.mixer.heading.rule import Fields, HeaderScope, HeadingRule, MappedFields, named
from x400milter.mixer.identifiers import (
    in_ascii,
    split_references,
    to_ipm_identifier,
    to_msg_id,
    to_reference,
)
from x400milter.x400.p2.heading import Heading, IPMIdentifier

_NO_SEPARATORS = str.maketrans("", "", " \t,")


def _identifiers(fields: Fields) -> tuple[IPMIdentifier, ...]:
    return tuple(to_ipm_identifier(item) for field in fields for item in split_references(field.value))


def _same(fields: Fields, written: Iterable[str]) -> bool:
    """Whether the fields say just what would be written for them, separators aside."""
    given = "".join(field.value for field in fields)
    return given.translate(_NO_SEPARATORS) == "".join(written).translate(_NO_SEPARATORS)


def _in_ascii(fields: Fields) -> list[Field]:
    return [make_field(field.name, in_ascii(field.value)) for field in fields]


def msg_id_of(field: Field) -> str:
    """What a Message-ID field holds, without its comments."""
    msg_ids = [item for item in split_references(field.value) if item.startswith("<")]
    return msg_ids[0] if msg_ids else field.value


class ThisMessage(HeadingRule):
    names = ("Message-ID",)

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        first = fields[:1]
        identifier = to_ipm_identifier(msg_id_of(fields[0]))
        if identifier == IPMIdentifier(""):
            return MappedFields(as_text=fields)
        originals = () if _same(first, [to_msg_id(identifier)]) else _in_ascii(first)
        return MappedFields({"this_ipm": identifier}, originals=originals, as_text=fields[1:])

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        # An empty identifier would make all such messages duplicates of one another.
        if heading.this_ipm == IPMIdentifier(""):
            return []
        return [make_field("Message-ID", to_msg_id(heading.this_ipm))]


class Thread(HeadingRule):
    names = ("In-Reply-To", "References")

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        reply_fields, related_fields = named(fields, "In-Reply-To"), named(fields, "References")
        replied, related = _identifiers(reply_fields), _identifiers(related_fields)
        if len(replied) > 1:
            return MappedFields(
                {"related": tuple(dict.fromkeys(related + replied))}, originals=_in_ascii(fields)
            )
        exact = _same(reply_fields, map(to_reference, replied)) and _same(
            related_fields, map(to_reference, related)
        )
        return MappedFields(
            {"replied_to": replied[0] if replied else None, "related": related},
            originals=() if exact else _in_ascii(fields),
        )

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        fields = [make_field("In-Reply-To", to_reference(heading.replied_to))] if heading.replied_to else []
        if heading.related:
            fields.append(make_field("References", " ".join(map(to_reference, heading.related))))
        return fields


class Superseded(HeadingRule):
    names = ("Supersedes", "Obsoletes")

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        obsoleted = _identifiers(fields)
        originals = () if _same(fields, map(to_msg_id, obsoleted)) else _in_ascii(fields)
        return MappedFields({"obsoleted": obsoleted}, originals=originals)

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        name, between = ("Supersedes", " ") if scope.profile.reads_mixer_fields else ("Obsoletes", ", ")
        return (
            [make_field(name, between.join(map(to_msg_id, heading.obsoleted)))] if heading.obsoleted else []
        )

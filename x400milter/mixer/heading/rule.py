"""The shape of a mapping between some header fields and some parts of a heading."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from msgspec import Struct

from x400milter.base.profile import Profile
from x400milter.mail.header import Field
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.field_list import keys_in_any_form
from x400milter.x400.common import Extension
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.p2.heading import Heading

Fields = Sequence[Field]


class HeaderScope(Struct, frozen=True):
    """What the mapping of header fields may consult: the address mapper, and what the far side can read."""

    mapper: AddressMapper
    profile: Profile
    security_labels: bool = False
    transliterate: bool = True  # false to map as gateways do that write "?" for what T.61 lacks


class MappedFields(Struct, frozen=True):
    """What a rule made of its fields."""

    values: Mapping[str, object] = {}  # by the name of the Heading's member
    extensions: tuple[Extension, ...] = ()
    originals: Fields = ()  # in ASCII: fields that the values hold only in part
    as_text: Fields = ()  # fields that have no mapping (RFC 2156 5.1.3, "Other Fields")


class HeadingRule(ABC):
    """Maps a few header fields to members or extensions of a heading, and back. table.py lists the rules."""

    names: tuple[str, ...]  # the header fields that it maps
    kinds: tuple[ExtensionKind[Any], ...] = ()  # the heading extensions that it maps
    renames_originals = True  # false where the RFC carries them under their own names
    believes_carried = False  # whether a carried field counts where the heading says nothing

    @cached_property
    def keys(self) -> frozenset[str]:
        return keys_in_any_form(self.names)

    @abstractmethod
    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        """`fields` are all that the header has of `names`, in order, and at least one."""

    @abstractmethod
    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]: ...

    def left_out(self, heading: Heading) -> Iterable[str]:
        """The types of any extensions within those of `kinds` that its fields cannot show."""
        return ()


def named(fields: Fields, name: str) -> list[Field]:
    return [field for field in fields if field.key == name.lower()]

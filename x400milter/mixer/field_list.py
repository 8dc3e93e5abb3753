"""Header fields that X.400 has no place for, and the extension that carries them (RFC 2156 5.1.2).

That extension is the "field list", and a field in it is "carried". An "original" is a carried copy of a
field that was also mapped, but with loss. A carried field that would contradict the heading or the envelope
is "set aside": it is written under another name, so that no program acts on it.
"""

from collections.abc import Callable, Iterable, Sequence

from x400milter.base.profile import Profile
from x400milter.mail.header import Field, field_from_text, text_field
from x400milter.mail.sevenbit import ascii_field
from x400milter.x400.common import Extension
from x400milter.x400.p2.ipm_extensions import RFC822_FIELDS, RFC1148_FIELD, RFC1327_FIELDS

FIELD_LIST_KINDS = (RFC822_FIELDS, RFC1327_FIELDS, RFC1148_FIELD)
# Begins the name of a field that the heading holds only in part. Other gateways pass it on as it is.
ORIGINAL = "X-MIXER-Original-"
_ORIGINAL_KEY = ORIGINAL.lower()
# Begins the name of a carried field that would contradict the heading or the envelope.
_SET_ASIDE = "X-MIXER-Carried-"
_LONGEST_NAME = 900
_ARC_SET = ("arc-seal", "arc-message-signature", "arc-authentication-results")  # RFC 8617
_SIGNATURES = frozenset({"dkim-signature", "domainkey-signature", *_ARC_SET})


class FieldPool:
    """The fields of a header that no mapping has taken yet."""

    def __init__(self, fields: Iterable[Field]) -> None:
        self._fields: list[Field] = []
        self._places: dict[str, list[int]] = {}
        self._has_originals = False
        self.add(fields)

    def add(self, fields: Iterable[Field]) -> None:
        for field in fields:
            key = field.name.lower()
            self._has_originals |= key.startswith(_ORIGINAL_KEY)
            self._places.setdefault(key, []).append(len(self._fields))
            self._fields.append(field)

    @property
    def names(self) -> set[str]:
        """In lower case."""
        return set(self._places)

    def has_any(self, keys: frozenset[str]) -> bool:
        """Whether a field has one of these names, which are in lower case."""
        return not self._places.keys().isdisjoint(keys)

    def peek(self, name: str) -> list[Field]:
        return [self._fields[place] for place in self._places.get(name.lower(), ())]

    def take(self, *names: str) -> list[Field]:
        places: list[int] = []
        for name in names if self._places else ():
            places += self._places.pop(name.lower(), ())
        return [self._fields[place] for place in sorted(places)] if places else []

    def read[T](self, name: str, parse: Callable[[str], T | None]) -> T | None:
        """Takes the field if there is just one and `parse` can read it. Otherwise it travels as text."""
        places = self._places.get(name.lower(), ())
        value = parse(self._fields[places[0]].value) if len(places) == 1 else None
        if value is not None:
            del self._places[name.lower()]
        return value

    def add_originals(self, fields: Sequence[Field]) -> None:
        self.take(*(ORIGINAL + field.name for field in fields))
        self.add(Field(ORIGINAL + field.name, field.raw) for field in fields)

    def take_originals(self, *names: str) -> list[Field]:
        if not self._has_originals:
            return []
        fields = self.take(*(ORIGINAL + name for name in names))
        return [Field(field.name[len(ORIGINAL) :], field.raw) for field in fields]

    def take_set_aside(self, *names: str) -> list[Field]:
        """Those that an earlier conversion set aside, under their own names again."""
        fields = self.take(*(_SET_ASIDE + name for name in names))
        return [Field(field.name[len(_SET_ASIDE) :], field.raw) for field in fields]

    def rest(self) -> list[Field]:
        return [
            self._fields[place] for place in sorted(p for places in self._places.values() for p in places)
        ]


def keys_in_any_form(names: Iterable[str]) -> frozenset[str]:
    """In lower case, the names that these fields have as they are, as originals, and when set aside."""
    return frozenset((prefix + name).lower() for name in names for prefix in ("", ORIGINAL, _SET_ASIDE))


def set_aside(fields: Iterable[Field]) -> list[Field]:
    return [Field(_SET_ASIDE + field.name, field.raw) for field in fields]


def with_signatures_set_aside(fields: Iterable[Field]) -> list[Field]:
    """Conversion rewrites the header and the body, and a signature that fails looks like a forgery."""
    return [set_aside([field])[0] if field.key in _SIGNATURES else field for field in fields]


def to_extensions(fields: Sequence[Field], profile: Profile) -> tuple[Extension, ...]:
    lines = tuple(_line(field) for field in fields)
    if profile.mapping_rfc == 1148:
        return tuple(RFC1148_FIELD.make(line) for line in lines)
    kind = RFC1327_FIELDS if profile.mapping_rfc == 1327 else RFC822_FIELDS
    return (kind.make(lines),) if lines else ()


def _line(field: Field) -> str:
    value = field.unfolded
    if not value.isascii():
        value = ascii_field(field).unfolded
    return f"{field.name[:_LONGEST_NAME]}: {value.decode()}".rstrip(" ")


def from_extensions(extensions: tuple[Extension, ...]) -> list[Field]:
    lists = (*RFC822_FIELDS.get_all(extensions), *RFC1327_FIELDS.get_all(extensions))
    lines = [line for lines in (*lists, RFC1148_FIELD.get_all(extensions)) for line in lines]
    return [_field(line) for line in lines if line.strip()]


def _field(line: str) -> Field:
    field = field_from_text(line) or text_field(_SET_ASIDE + "Text", line)
    return field if line.isascii() else ascii_field(field)

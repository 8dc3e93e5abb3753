"""The MMHS header fields (RFC 6477) as the heading extensions of a military message, and back."""

import re
from collections.abc import Callable, Iterable, Sequence

from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, make_field
from x400milter.mail.precedence import COPY, PRECEDENCES, PRIMARY, format_code, parse_code
from x400milter.mail.sevenbit import ascii_field
from x400milter.mixer.heading.addresses import address_field, read_people
from x400milter.mixer.heading.rule import Fields, HeaderScope, HeadingRule, MappedFields, named
from x400milter.mixer.heading.table import IPM_RULES
from x400milter.mixer.notation import parse_time
from x400milter.x400.charset.printable import is_printable, readable
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.p2.heading import Heading
from x400milter.x400.p772 import military_extensions as mm

AUTHORISATION = "MMHS-Extended-Authorisation-Info"

_UB_STRING = 69
_SIC_LENGTHS = range(3, 9)
_MOST_SICS = 8
_MESSAGE_TYPES = ("exercise", "operation", "project", "drill")
_MESSAGE_TYPE = re.compile(
    r'(?P<code>(?>[^;(]|\(.*?\))++)(?:;\s*+identifier\s*+=\s*+(?:"(?P<quoted>[^"]++)"|(?P<bare>[^";]++)))?;?',
    re.IGNORECASE,
)


class _Value[T](HeadingRule):
    """One field as one extension. Where `fit` must change the value, the original travels too."""

    def __init__(
        self,
        name: str,
        kind: ExtensionKind[T],
        parse: Callable[[Field], T | None],
        write: Callable[[T], str],
        fit: Callable[[T, HeaderScope], T | None] = lambda value, _: value,
    ) -> None:
        self.names = (name,)
        self.kinds = (kind,)
        self._kind = kind
        self._parse = parse
        self._write = write
        self._fit = fit

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        given = self._parse(fields[0])
        value = None if given is None else self._fit(given, scope)
        if value is None:
            return MappedFields(as_text=fields)
        originals = () if value == given else [ascii_field(fields[0])]
        return MappedFields(extensions=(self._kind.make(value),), originals=originals, as_text=fields[1:])

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        texts = map(self._write, self._kind.get_all(heading.extensions))
        return [make_field(self.names[0], text) for text in texts if text]


def _plain(field: Field) -> str:
    return field.text.replace("\t", " ")


def _split(field: Field) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, _plain(field).split(";"))))


def _fitted(text: str, scope: HeaderScope) -> str | None:
    """A military-string."""
    if len(text) > _UB_STRING or not is_printable(text):
        text = readable(text, _UB_STRING, transliterate=scope.transliterate)
    return text or None


def _all_fitted(texts: Iterable[str], scope: HeaderScope) -> tuple[str, ...] | None:
    return tuple(filter(None, (_fitted(text, scope) for text in texts))) or None


def _shown(text: str) -> str:
    """A peer's string, which must not bring a separator or a quote into the field."""
    return text.strip() if is_printable(text) else readable(text, 4 * len(text))


def _joined(texts: Iterable[str]) -> str:
    return "; ".join(filter(None, map(_shown, texts)))


def _legal_codes(distribution: mm.Distribution, _: HeaderScope) -> mm.Distribution | None:
    """A code that was cut or changed would name another subject, so it is left out."""
    codes = [code for code in distribution.codes if len(code) in _SIC_LENGTHS and is_printable(code)]
    return mm.Distribution(tuple(codes[:_MOST_SICS])) if codes else None


def _parse_type(field: Field) -> mm.MessageType | None:
    found = _MESSAGE_TYPE.fullmatch(_plain(field))
    code = parse_code(found["code"], _MESSAGE_TYPES) if found else None
    return mm.MessageType(code, found["quoted"] or found["bare"]) if found and code is not None else None


def _fit_type(kind: mm.MessageType, scope: HeaderScope) -> mm.MessageType:
    return mm.MessageType(kind.code, _fitted(kind.name or "", scope))


def _format_type(kind: mm.MessageType) -> str:
    name = _shown(kind.name or "")
    return format_code(kind.code, _MESSAGE_TYPES) + (f'; identifier="{name}"' if name else "")


def _code(name: str, kind: ExtensionKind[int], names: Sequence[str] = ()) -> HeadingRule:
    return _Value(name, kind, lambda field: parse_code(field.value, names), lambda n: format_code(n, names))


def _string(name: str, kind: ExtensionKind[str]) -> HeadingRule:
    return _Value(name, kind, _plain, _shown, _fitted)


def _strings(name: str, kind: ExtensionKind[tuple[str, ...]]) -> HeadingRule:
    return _Value(name, kind, _split, _joined, _all_fitted)


class _SubjectCodes(_Value[mm.Distribution]):
    def __init__(self) -> None:
        super().__init__(
            "MMHS-Subject-Indicator-Codes",
            mm.DISTRIBUTION_CODES,
            lambda field: mm.Distribution(_split(field)),
            lambda distribution: _joined(distribution.codes),
            _legal_codes,
        )

    def left_out(self, heading: Heading) -> Iterable[str]:
        return (oid for found in self._kind.get_all(heading.extensions) for oid in found.extension_types)


class _ExemptedAddresses(HeadingRule):
    names = ("MMHS-Exempted-Address",)
    kinds = (mm.EXEMPTED_ADDRESSES,)

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        people = read_people(fields, scope)
        if people is None or not people.descriptors:
            return MappedFields(as_text=fields)
        originals = () if people.exact else people.in_ascii()
        return MappedFields(extensions=(mm.EXEMPTED_ADDRESSES.make(people.descriptors),), originals=originals)

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        lists = mm.EXEMPTED_ADDRESSES.get_all(heading.extensions)
        return address_field(self.names[0], (one for descriptors in lists for one in descriptors), scope)


class _OtherRecipients(HeadingRule):
    names = ("MMHS-Other-Recipients-Indicator-To", "MMHS-Other-Recipients-Indicator-CC")
    kinds = (mm.OTHER_RECIPIENTS,)

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        given = [
            mm.OtherRecipient(text, bool(is_copy))
            for is_copy, name in enumerate(self.names)
            for field in named(fields, name)
            for text in _split(field)
        ]
        others = [mm.OtherRecipient(name, one.is_copy) for one in given if (name := _fitted(one.name, scope))]
        if not others:
            return MappedFields(as_text=fields)
        originals = [] if others == given else [ascii_field(field) for field in fields]
        return MappedFields(extensions=(mm.OTHER_RECIPIENTS.make(tuple(others)),), originals=originals)

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        others = [one for found in mm.OTHER_RECIPIENTS.get_all(heading.extensions) for one in found]
        values = (_joined(one.name for one in others if one.is_copy == is_copy) for is_copy in (False, True))
        return [make_field(name, value) for name, value in zip(self.names, values, strict=True) if value]


_MMHS_RULES: tuple[HeadingRule, ...] = (
    _code(PRIMARY, mm.PRIMARY_PRECEDENCE, PRECEDENCES),
    _code(COPY, mm.COPY_PRECEDENCE, PRECEDENCES),
    _Value("MMHS-Message-Type", mm.MESSAGE_TYPE, _parse_type, _format_type, _fit_type),
    _Value(AUTHORISATION, mm.EXTENDED_AUTHORISATION, lambda field: parse_time(field.value), format_date),
    _SubjectCodes(),
    _ExemptedAddresses(),
    _OtherRecipients(),
    _strings("MMHS-Handling-Instructions", mm.HANDLING_INSTRUCTIONS),
    _strings("MMHS-Message-Instructions", mm.MESSAGE_INSTRUCTIONS),
    _code("MMHS-Codress-Message-Indicator", mm.CODRESS_MESSAGE),
    _string("MMHS-Originator-Reference", mm.ORIGINATOR_REFERENCE),
    _string("MMHS-Acp127-Message-Identifier", mm.ACP127_IDENTIFIER),
    _string("MMHS-Originator-PLAD", mm.ORIGINATOR_PLAD),
)
MILITARY_RULES = IPM_RULES + _MMHS_RULES
_KEYS = frozenset(name.lower() for rule in _MMHS_RULES for name in rule.names)


def has_mmhs_fields(fields: Iterable[Field]) -> bool:
    return any(field.key in _KEYS for field in fields)


def rules_for(heading: Heading) -> tuple[HeadingRule, ...]:
    """The rules for a heading, chosen by the extensions that it holds.

    The content type cannot decide, since a forwarded or returned message may not state one.
    """
    military = any(str(extension.type).startswith(mm.HEADING_ARC) for extension in heading.extensions)
    return MILITARY_RULES if military else IPM_RULES

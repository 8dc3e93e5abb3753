"""The subject, the single values and the standard extensions of a heading (RFC 2156 5.1.3 and 5.3.4)."""

import re
from collections.abc import Callable, Mapping

from x400milter.mail.header import Field, harmless, make_field, one_line, text_field
from x400milter.mail.lexer import INNERMOST_COMMENT
from x400milter.mail.sevenbit import ascii_field
from x400milter.mail.words import decode_words
from x400milter.mixer.heading.rule import Fields, HeaderScope, HeadingRule, MappedFields
from x400milter.x400.charset import t61
from x400milter.x400.p2.heading import Heading
from x400milter.x400.p2.ipm_extensions import AUTO_SUBMITTED, EXTENDED_SUBJECT, INCOMPLETE_COPY, LANGUAGES

_UB_SUBJECT = 128
_LANGUAGE = re.compile(r"\s*([A-Za-z]{2})(?:-[A-Za-z0-9-]+)?\s*")
_LANGUAGE_TAG = re.compile(r"[A-Za-z]{2,8}(?:[ -][A-Za-z0-9]{1,8})*")
# In the order of their codes.
_AUTO_SUBMITTED = ("not-auto-submitted", "auto-generated", "auto-replied", "auto-forwarded")
_AUTO_FORWARDED = 3  # RFC 2156 has it, but X.420 does not, so it is read and never written


class Keywords[T]:
    """The words that a field may hold, and what each means."""

    def __init__(self, words: Mapping[T, str]) -> None:
        self._words = words
        self._values = {word.lower(): value for value, word in words.items()}

    def parse(self, text: str) -> T | None:
        return self._values.get(INNERMOST_COMMENT.sub("", text).strip().lower())

    def format(self, value: T) -> str | None:
        return self._words.get(value)


class Subject(HeadingRule):
    names = ("Subject",)
    kinds = (EXTENDED_SUBJECT,)

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        field = fields[0]
        text = field.text.replace("\t", " ")
        subject = t61.fit(one_line(text), _UB_SUBJECT, transliterate=scope.transliterate)
        if decode_words(subject) == text:
            return MappedFields({"subject": subject}, as_text=fields[1:])
        original = field if field.raw.isascii() else text_field(field.name, text)
        return MappedFields({"subject": subject}, originals=[original], as_text=fields[1:])

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        subject = EXTENDED_SUBJECT.get(heading.extensions) or heading.subject
        if subject is None:
            return []
        subject = harmless(subject).strip()
        # Other gateways leave encoded words in a subject (3.5), and those must not be encoded again.
        return [make_field("Subject", subject) if subject.isascii() else text_field("Subject", subject)]


class SingleValue[T](HeadingRule):
    """One member of the heading as one field.

    The first of `names` is written, or the second for a gateway of RFC 1327. All of them are read.
    """

    believes_carried = True

    def __init__(
        self,
        member: str,
        names: tuple[str, ...],
        parse: Callable[[str], T | None],
        write: Callable[[T], str | None],
    ) -> None:
        self.names = names
        self._member = member
        self._parse = parse
        self._write = write

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        value = self._parse(fields[0].value)
        return (
            MappedFields(as_text=fields)
            if value is None
            else MappedFields({self._member: value}, as_text=fields[1:])
        )

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        value: T | None = getattr(heading, self._member)
        text = None if value is None else self._write(value)
        name = self.names[0] if scope.profile.reads_mixer_fields else self.names[:2][-1]
        return [] if text is None else [make_field(name, text)]


class IncompleteCopy(HeadingRule):
    names = ("Incomplete-Copy",)
    kinds = (INCOMPLETE_COPY,)

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        if any(field.unfolded for field in fields):
            return MappedFields(as_text=fields)
        return MappedFields(extensions=(INCOMPLETE_COPY.make(True),))

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        return [make_field("Incomplete-Copy", "")] if INCOMPLETE_COPY.get(heading.extensions) else []


class Languages(HeadingRule):
    names = ("Content-Language", "Language")
    kinds = (LANGUAGES,)
    renames_originals = False

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        tags = [tag for field in fields for tag in field.value.split(",")]
        # A code of three letters is not cut to two, which would name another language.
        codes = [found[1] for tag in tags if (found := _LANGUAGE.fullmatch(INNERMOST_COMMENT.sub("", tag)))]
        if not codes:
            return MappedFields(as_text=fields)
        languages = tuple(dict.fromkeys(codes))
        exact = languages == tuple(tag.strip() for tag in tags)
        originals = [] if exact else [ascii_field(field) for field in fields]
        return MappedFields(extensions=(LANGUAGES.make(languages),), originals=originals)

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        # They are a SET OF, so their order means nothing. X.420 puts a space before a country.
        languages = sorted(LANGUAGES.get(heading.extensions) or ())
        tags = [language.replace(" ", "-") for language in languages if _LANGUAGE_TAG.fullmatch(language)]
        if not scope.profile.reads_mixer_fields:
            codes = dict.fromkeys(tag.partition("-")[0] for tag in tags)  # RFC 1327 5.3.4 has no countries
            return [make_field("Language", code) for code in codes]
        return [make_field("Content-Language", ", ".join(tags))] if tags else []


class AutoSubmitted(HeadingRule):
    """Autosubmitted, and also the Auto-Submitted of RFC 3834, which is what stops automatic replies today."""

    names = ("Autosubmitted", "Auto-Submitted")
    kinds = (AUTO_SUBMITTED,)
    renames_originals = False
    _words = Keywords(dict(enumerate(_AUTO_SUBMITTED)))

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        code = self._words.parse(fields[0].value.partition(";")[0])
        if code is None or code == _AUTO_FORWARDED or not scope.profile.reads_mixer_fields:
            return MappedFields(as_text=fields)
        exact = [field.key for field in fields] == ["autosubmitted"]
        originals = [] if exact else [ascii_field(field) for field in fields]
        return MappedFields(extensions=(AUTO_SUBMITTED.make(code),), originals=originals)

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        code = AUTO_SUBMITTED.get(heading.extensions)
        word = None if code is None else self._words.format(code)
        if word is None:
            return []
        return [make_field(name, word) for name in (self.names if code else self.names[:1])]

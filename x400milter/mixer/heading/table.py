"""A header as a heading and back (RFC 2156 5.1.3 and 5.3.4), by a table of rules.

Where a rule cannot keep all of a field, the original travels in the field list. On the way back an
original is used only if mapping it again gives what the heading now says. So a stale one never
overrides the heading, and a forged one can say no more than the heading could.
"""

from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, make_field
from x400milter.mixer.body.to_mail import HEADING_EXTENSIONS
from x400milter.mixer.field_list import FIELD_LIST_KINDS, FieldPool, set_aside
from x400milter.mixer.heading.addresses import Authors, Recipients, ReplyRecipients
from x400milter.mixer.heading.identifiers import Superseded, ThisMessage, Thread
from x400milter.mixer.heading.rule import Fields, HeaderScope, HeadingRule
from x400milter.mixer.heading.simple_fields import (
    AutoSubmitted,
    IncompleteCopy,
    Keywords,
    Languages,
    SingleValue,
    Subject,
)
from x400milter.mixer.notation import format_oid, parse_time
from x400milter.x400.common import Extension
from x400milter.x400.extension import unsupported
from x400milter.x400.p2.heading import Heading, Importance, IPMIdentifier, Sensitivity

_IMPORTANCE = Keywords({Importance.LOW: "low", Importance.NORMAL: "normal", Importance.HIGH: "high"})
_SENSITIVITY = Keywords(
    {
        Sensitivity.PERSONAL: "Personal",
        Sensitivity.PRIVATE: "Private",
        Sensitivity.COMPANY_CONFIDENTIAL: "Company-Confidential",
    }
)
_BOOLEAN = Keywords({True: "TRUE", False: "FALSE"})
_SEPARATORS = {
    **dict.fromkeys(("from", "reply-to", "to", "cc", "bcc"), ", "),
    **dict.fromkeys(("in-reply-to", "references", "supersedes"), " "),
}
_MAY_REPEAT = ("language", "content-language")

# In the order in which their fields are written. A content type that extends the IPM adds its own.
IPM_RULES: tuple[HeadingRule, ...] = (
    Authors(),
    ReplyRecipients(),
    Recipients("To", "primary_recipients"),
    Recipients("Cc", "copy_recipients"),
    Recipients("Bcc", "blind_copy_recipients", may_be_empty=True),
    ThisMessage(),
    Thread(),
    Superseded(),
    Subject(),
    SingleValue("expiry_time", ("Expires", "Expiry-Date"), parse_time, format_date),
    SingleValue("reply_time", ("Reply-By",), parse_time, format_date),
    SingleValue("importance", ("Importance",), _IMPORTANCE.parse, _IMPORTANCE.format),
    SingleValue("sensitivity", ("Sensitivity",), _SENSITIVITY.parse, _SENSITIVITY.format),
    SingleValue(
        "auto_forwarded",
        ("Autoforwarded", "Autoforwarded", "Auto-Forwarded"),
        _BOOLEAN.parse,
        _BOOLEAN.format,
    ),
    IncompleteCopy(),
    Languages(),
    AutoSubmitted(),
)


def to_heading(
    pool: FieldPool, this_ipm: IPMIdentifier, rules: Sequence[HeadingRule], scope: HeaderScope
) -> Heading:
    """Takes the fields that `rules` map, and leaves in the pool what is to travel in the field list.

    `this_ipm` is for a header without a Message-ID.
    """
    values: dict[str, Any] = {"this_ipm": this_ipm}
    extensions: list[Extension] = []
    for rule in rules:
        if not pool.has_any(rule.keys):
            continue
        fields = pool.take(*rule.names) or (pool.take_set_aside(*rule.names) if rule.believes_carried else [])
        if not fields:
            continue
        mapped = rule.to_x400(fields, scope)
        if mapped.extensions and not scope.profile.has_extensions:  # RFC 2156 Appendix B
            pool.add(fields)
            continue
        values |= mapped.values
        extensions += mapped.extensions
        pool.add(mapped.as_text)
        (pool.add_originals if rule.renames_originals else pool.add)(mapped.originals)
    return Heading(**values, extensions=tuple(extensions))


def to_fields(
    heading: Heading, carried: FieldPool, rules: Sequence[HeadingRule], scope: HeaderScope
) -> list[Field]:
    """The heading's fields. Takes from `carried` every field that would speak for the heading."""
    fields: list[Field] = []
    for rule in rules:
        if carried.has_any(rule.keys):
            written = _fields_of(rule, heading, carried, scope)
        else:
            written = rule.to_mail(heading, scope)
        if written:
            fields += _each_once(written)
    if discarded := _discarded(heading, rules):
        fields.append(make_field("Discarded-X400-IPMS-Extensions", ", ".join(discarded)))
        fields += set_aside(carried.take("Discarded-X400-IPMS-Extensions"))
    return fields


def _fields_of(rule: HeadingRule, heading: Heading, carried: FieldPool, scope: HeaderScope) -> list[Field]:
    originals, plain = carried.take_originals(*rule.names), carried.take(*rule.names)
    if originals and _stand_for(originals, rule, heading, scope):
        written = originals
    elif plain and _stand_for(plain, rule, heading, scope):
        return plain
    else:
        written = rule.to_mail(heading, scope)
    if not plain or (rule.believes_carried and not written):
        return written or plain
    repeated = {field.key for field in written} & {field.key for field in plain}
    could_be_in_heading = any(rule.to_x400(plain, scope).values.values())
    return written + (set_aside(plain) if repeated or could_be_in_heading else plain)


def _each_once(fields: list[Field]) -> list[Field]:
    """RFC 5322 3.6 allows one of each. Lists are joined, and any other repeat is set aside."""
    if len(fields) < 2:
        return fields
    by_name: dict[str, list[Field]] = {}
    for field in fields:
        by_name.setdefault(field.key, []).append(field)
    once: list[Field] = []
    for key, same in by_name.items():
        if len(same) == 1 or key in _MAY_REPEAT:
            once += same
        elif key in _SEPARATORS:
            once.append(make_field(same[0].name, _SEPARATORS[key].join(f.value for f in same if f.value)))
        else:
            once += [same[0], *set_aside(same[1:])]
    return once


def _stand_for(fields: Fields, rule: HeadingRule, heading: Heading, scope: HeaderScope) -> bool:
    """Whether the carried originals say what the heading says.

    They are compared as mail, since a gateway with other tables may have made the O/R addresses.
    """
    scope = replace(scope, profile=DEFAULT_PROFILE)
    for transliterate in (True, False):  # the first release did not, and its messages are still about
        mapped = rule.to_x400(fields, replace(scope, transliterate=transliterate))
        values: dict[str, Any] = {"this_ipm": heading.this_ipm, **mapped.values}
        again = Heading(**values, extensions=mapped.extensions)
        if not mapped.as_text and rule.to_mail(again, scope) == rule.to_mail(heading, scope):
            return True
    return False


def _discarded(heading: Heading, rules: Sequence[HeadingRule]) -> list[str]:
    """The extensions that no rule maps, or that are malformed."""
    if not heading.extensions and not any(specifier.extensions for specifier in heading.recipients):
        return []
    kinds: tuple[Any, ...] = (*FIELD_LIST_KINDS, *(kind for rule in rules for kind in rule.kinds))
    oids = [e.type for e in unsupported(heading.extensions, kinds) if e.type not in HEADING_EXTENSIONS]
    oids += [e.type for specifier in heading.recipients for e in specifier.extensions]
    oids += [oid for rule in rules for oid in rule.left_out(heading)]
    return [format_oid(str(oid)) for oid in dict.fromkeys(oids)]

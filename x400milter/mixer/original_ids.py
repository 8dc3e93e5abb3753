"""Puts back the Message-IDs that X.400 had no room for, so that a reply or a report joins its thread.

Only the agent's history knows them, and a conversion does no I/O. So it is given those that are known, and
notes the keys of the others. The caller may then look them up, and convert again.
"""

import re
from collections.abc import Mapping, Sequence

from x400milter.mail.header import Field, make_field
from x400milter.mixer.identifiers import (
    could_be_ours,
    in_ascii,
    short_form,
    short_form_in,
    to_msg_id,
    to_reference,
)
from x400milter.mixer.notation import format_mts_identifier
from x400milter.x400.common import MTSIdentifier
from x400milter.x400.p2.heading import Heading, IPMIdentifier

MOST_UNKNOWN_IDS = 100
_FIELDS = ("message-id", "in-reply-to", "references", "supersedes", "obsoletes")
_MSG_ID = re.compile(r"<?([^<>]+)>?")


def _as_msg_id(text: str) -> str | None:
    found = _MSG_ID.fullmatch(in_ascii(text.strip()))
    return f"<{found[1]}>" if found else None


class OriginalIds:
    """For one conversion.

    `known` gives Message-IDs by their `short_form`, and by the MTS identifier under which a mail was sent,
    spelt as in an X400-MTS-Identifier field.
    """

    def __init__(self, known: Mapping[str, str]) -> None:
        self._known = known
        self._unknown: dict[str, None] = {}

    @property
    def unknown(self) -> tuple[str, ...]:
        return tuple(self._unknown)[:MOST_UNKNOWN_IDS]

    def _look_up(self, key: str) -> str | None:
        if key not in self._known:
            self._unknown[key] = None
            return None
        return _as_msg_id(self._known[key])

    def add(self, msg_id: str) -> None:
        """One that the APDU itself tells."""
        if key := short_form(msg_id):
            self._known = {**self._known, key: msg_id}

    def sent_as(self, identifier: MTSIdentifier) -> str | None:
        """The Message-ID of the mail that was given this MTS identifier."""
        return self._look_up(format_mts_identifier(identifier)) if could_be_ours(identifier.local) else None

    def of(self, identifier: IPMIdentifier) -> str | None:
        """The Message-ID that an identifier was shortened from."""
        key = short_form_in(identifier)
        return self._look_up(key) if key else None

    def in_fields(self, fields: Sequence[Field], heading: Heading) -> list[Field]:
        """The fields that were written for `heading`, with the originals in place."""
        # Mail programs thread by the parent, the first of a thread, and then the nearest others.
        related = (*heading.related[:1], *reversed(heading.related))
        named = dict.fromkeys((heading.this_ipm, heading.replied_to, *related, *heading.obsoleted))
        shortened = [one for one in named if one and short_form_in(one)][:MOST_UNKNOWN_IDS]
        if not shortened:
            return list(fields)
        return [self._in_field(field, shortened) if field.key in _FIELDS else field for field in fields]

    def _in_field(self, field: Field, shortened: Sequence[IPMIdentifier]) -> Field:
        value = field.value
        for identifier in shortened:
            # Neither spelling is there if the original field came along in the field list.
            for spelling in (to_msg_id(identifier), to_reference(identifier)):
                if spelling in value and (original := self.of(identifier)):
                    value = value.replace(spelling, original)
        return field if value == field.value else make_field(field.name, value)
